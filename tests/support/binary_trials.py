"""The statistical trials of two stars. The tests run them small; ``make validate`` in full."""

from dataclasses import replace

import numpy as np

from mlccf_cli import todcor
from tests.support.sky import ECHELLE, STAR, spectrum
from tests.support.trials import rms

SECOND = replace(STAR, seed=2)


def counts(rv1, rv2, ratio, snr, stars=(STAR, SECOND), echelle=ECHELLE):
    one, two = (echelle.counts(star, rv, snr) for star, rv in zip(stars, (rv1, rv2), strict=True))
    return (one + ratio * two) / (1 + ratio)


def observe(rng, rv1, rv2, ratio, snr, stars=(STAR, SECOND), echelle=ECHELLE, **fields):
    flux = echelle.noisy(rng, counts(rv1, rv2, ratio, snr, stars, echelle))
    return spectrum(echelle.wave, flux, **fields)


def ideal_errors(flux, truth, snr, stars, *, fitted=True):
    """What the best unbiased estimator errs by on this draw: its variance is the Cramer-Rao bound.

    It knows the blaze and the noise, and fits the ratio if ``fitted``.
    """
    mean = counts(*truth, snr, stars)
    steps = np.diag([0.01, 0.01, 1e-4])[: 3 if fitted else 2]
    slopes = np.array(
        [
            (counts(*(truth + h), snr, stars) - counts(*(truth - h), snr, stars)).ravel() / h.sum()
            for h in steps
        ]
    )
    weighted = slopes / 2 / (mean + ECHELLE.read_noise**2).ravel()
    return np.linalg.solve(weighted @ slopes.T / 2, weighted @ (flux - mean).ravel())[:2]


def pair_limit(ratio, separation, draws, snr=200.0, stars=(STAR, SECOND), given=False, method="ml"):
    """For both stars: rms error over the ideal estimator's, and std of error / sigma. Then the
    share of draws with a second star."""
    rng = np.random.default_rng([round(1000 * ratio), round(separation)])
    errors, ideal, sigmas = [], [], []
    for rv in rng.uniform(-100, 100, draws):
        truth = np.array([rv, rv + rng.choice([-1, 1]) * separation, ratio])
        exposure = observe(rng, *truth, snr, stars)
        templates = (star.template for star in stars)
        row = todcor(exposure, *templates, ratio=ratio if given else None, method=method)
        if row.rv2_kms is None:
            continue
        found = [(row.rv_kms, row.rv_err_kms), (row.rv2_kms, row.rv2_err_kms)]
        if "swap_possible" in row.flags and (row.rv2_kms - row.rv_kms) * (truth[1] - rv) < 0:
            found.reverse()
        errors.append(np.array(found)[:, 0] - truth[:2])
        sigmas.append(np.array(found)[:, 1])
        ideal.append(ideal_errors(exposure.flux, truth, snr, stars, fitted=not given))
    if not errors:
        return [np.nan] * 2, [np.nan] * 2, 0.0
    limits = [rms(np.array(errors)[:, k]) / rms(np.array(ideal)[:, k]) for k in range(2)]
    return limits, np.std(np.divide(errors, sigmas), axis=0).tolist(), len(errors) / draws


MISMATCHES = ("none", "broader", "much broader", "narrower", "other depths", "lopsided")


def lone_star(kind, rng):
    """A single star's flux as a function of wavelength and velocity, unlike STAR in one way."""
    if kind in ("broader", "narrower"):
        factor = rng.uniform(1.02, 1.6) if kind == "broader" else rng.uniform(0.7, 0.98)
        return replace(STAR, sigma=STAR.sigma * factor)
    if kind == "much broader":
        vsini, x = rng.uniform(8, 40), np.linspace(-1, 1, 25)[1:-1]
        kernel = np.sqrt(1 - x * x) / np.sqrt(1 - x * x).sum()
        return lambda wave, rv: sum(
            w * STAR(wave, rv + vsini * u) for u, w in zip(x, kernel, strict=True)
        )
    if kind == "none":
        return STAR
    star = replace(STAR, sigma=STAR.sigma * rng.uniform(0.9, 1.15))
    centres, depths = STAR.table
    depths = np.clip(depths * rng.lognormal(0, 0.35, len(depths)), 0, 0.9)
    if kind == "lopsided":  # Convection moves weak lines further than strong ones.
        centres = centres * (1 + depths / 299_792.458)
    vars(star)["table"] = centres, depths
    extra = replace(STAR, seed=int(rng.integers(100, 10_000)), per_angstrom=0.3, depth=(0.03, 0.4))
    return lambda wave, rv: star(wave, rv) * extra(wave, rv)


def false_companions(kind, draws, second=STAR):
    rng, count = np.random.default_rng(5), 0
    for _ in range(draws):
        snr, rv = 10 ** rng.uniform(1, 2.7), rng.uniform(-100, 100)
        exposure = ECHELLE.observe(rng, lone_star(kind, rng), rv, snr)
        count += todcor(exposure, STAR.template, second.template).rv2_kms is not None
    return count
