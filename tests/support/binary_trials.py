"""The statistical trials of two stars. The tests run them small; ``make validate`` in full."""

import csv
from dataclasses import replace

import numpy as np

from mlccf_cli import todcor
from tests.support.files import plain_file, run
from tests.support.sky import ECHELLE, STAR, Lines, spectrum
from tests.support.trials import DATA, SYNTHETIC, rms

SECOND = replace(STAR, seed=2)


def counts(rv1, rv2, ratio, snr, stars=(STAR, SECOND), echelle=ECHELLE):
    one, two = (echelle.counts(star, rv, snr) for star, rv in zip(stars, (rv1, rv2), strict=True))
    return (one + ratio * two) / (1 + ratio)


def observe(rng, rv1, rv2, ratio, snr, stars=(STAR, SECOND), echelle=ECHELLE, **fields):
    flux = echelle.noisy(rng, counts(rv1, rv2, ratio, snr, stars, echelle))
    return spectrum(echelle.wave, flux, **fields)


def ideal_errors(flux, truth, snr, stars, *, fitted=True, depths=False):
    """What the best unbiased estimator errs by on this draw: its variance is the Cramer-Rao bound.

    It knows the blaze and the noise, and fits the ratio if ``fitted``. With ``depths`` it must fit
    the depth of each order's lines, as the two-star model does; else it knows them.
    """
    mean = counts(*truth, snr, stars)
    steps = np.diag([0.01, 0.01, 1e-4])[: 3 if fitted else 2]
    slopes = np.array(
        [
            (counts(*(truth + h), snr, stars) - counts(*(truth - h), snr, stars)).ravel() / h.sum()
            for h in steps
        ]
    )
    if depths:
        continuum = snr**2 * ECHELLE.blaze
        lines = mean - continuum * (mean.sum(axis=1) / continuum.sum(axis=1))[:, None]
        slopes = np.vstack([slopes, *((lines * row[:, None]).ravel() for row in np.eye(len(mean)))])
    weighted = slopes / 2 / (mean + ECHELLE.read_noise**2).ravel()
    return np.linalg.solve(weighted @ slopes.T / 2, weighted @ (flux - mean).ravel())[:2]


def pair_limit(
    ratio, separation, draws, snr=200.0, stars=(STAR, SECOND), given=False, depths=False
):
    """For both stars: rms error over the ideal estimator's, and std of error / sigma. Then the
    share of draws with a second star."""
    rng = np.random.default_rng([round(1000 * ratio), round(separation)])
    errors, ideal, sigmas = [], [], []
    for rv in rng.uniform(-100, 100, draws):
        truth = np.array([rv, rv + rng.choice([-1, 1]) * separation, ratio])
        exposure = observe(rng, *truth, snr, stars)
        templates = (star.template for star in stars)
        row = todcor(exposure, *templates, ratio=ratio if given else None)
        if row.rv2_kms is None:
            continue
        found = [(row.rv_kms, row.rv_err_kms), (row.rv2_kms, row.rv2_err_kms)]
        if "swap_possible" in row.flags and (row.rv2_kms - row.rv_kms) * (truth[1] - rv) < 0:
            found.reverse()
        errors.append(np.array(found)[:, 0] - truth[:2])
        sigmas.append(np.array(found)[:, 1])
        ideal.append(
            ideal_errors(exposure.flux, truth, snr, stars, fitted=not given, depths=depths)
        )
    if not errors:
        return [np.nan] * 2, [np.nan] * 2, 0.0
    limits = [rms(np.array(errors)[:, k]) / rms(np.array(ideal)[:, k]) for k in range(2)]
    return limits, np.std(np.divide(errors, sigmas), axis=0).tolist(), len(errors) / draws


def spun(star, vsini):
    """The star's disc in strips, with a limb darkening of 0.6."""
    x = np.linspace(-1, 1, 25)[1:-1]
    kernel = 0.8 * np.sqrt(1 - x * x) + 0.3 * np.pi * (1 - x * x)
    strips = list(zip(vsini * x, kernel / kernel.sum(), strict=True))
    return lambda wave, rv: sum(share * star(wave, rv + shift) for shift, share in strips)


MISMATCHES = ("none", "broader", "much broader", "narrower", "other depths", "lopsided")


def lone_star(kind, rng):
    """A single star's flux as a function of wavelength and velocity, unlike STAR in one way."""
    if kind in ("broader", "narrower"):
        factor = rng.uniform(1.02, 1.6) if kind == "broader" else rng.uniform(0.7, 0.98)
        return replace(STAR, sigma=STAR.sigma * factor)
    if kind == "much broader":
        return spun(STAR, rng.uniform(8, 40))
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


GIANT = Lines(seed=11, per_angstrom=3.0, sigma=3.0, depth=(0.05, 0.8))


def like_giant(rng, sigma, spread):
    """A dwarf with half the giant's lines at other depths, and lines of its own."""
    star, (centres, depths) = replace(GIANT, sigma=sigma), GIANT.table
    kept = np.random.default_rng(12).random(len(centres)) < 0.5
    centres, depths = (
        np.r_[centres[kept], SECOND.table[0]],
        np.r_[0.6 * depths[kept], SECOND.table[1]],
    )
    depths = np.clip(depths * rng.lognormal(0, spread, len(depths)), 0, 0.9)
    vars(star)["table"] = np.sort(centres), depths[np.argsort(centres)]
    return star


def giant_series(folder, seed=0, ratio=0.015, count=20, snr=120.0, merged=False):
    """The rows of ``todcor -t self``, with a template for the companion whose lines are a third
    too narrow and off in depth by half; and the true velocities."""
    rng = np.random.default_rng(seed)
    stars, model = (GIANT, like_giant(rng, 5.0, 0.0)), like_giant(rng, 3.5, 0.5).spectrum()
    plain_file(folder / "dwarf.fits", model.wave, model.flux, {"SPECSYS": "SOURCE"})
    swing = np.sin(2 * np.pi * (np.arange(count) + rng.random()) / count)
    truth = np.transpose([25 * swing, -35 * swing])
    wave = np.geomspace(4990, 5510, 200_000)
    for i, (rv1, rv2) in enumerate(truth):
        if merged:
            flux = (stars[0](wave, rv1) + ratio * stars[1](wave, rv2)) / (1 + ratio)
            exposure = spectrum(wave, flux + np.sqrt(flux) * rng.standard_normal(len(wave)) / snr)
        else:
            exposure = observe(rng, rv1, rv2, ratio, snr, stars)
        cards = {"OBJECT": "giant", "SPECSYS": "BARYCENT"}
        plain_file(folder / f"giant_{i:02d}.fits", exposure.wave, exposure.flux, cards)
    return run("todcor", folder, "-t", "self", "-T", folder / "dwarf.fits", "-j", 1).rows, truth


def against_itself(folder, rng, phases, ratio, snr, *options, lined=True, width=5.0, spread=0.0):
    """The rows of ``todcor -t self`` for the giant and a dwarf, and the errors of the dwarf's
    velocities. It has lines only in the orders that are ``lined``; its template has them in all."""
    dwarf, model = like_giant(rng, 5.0, 0.0), like_giant(rng, width, spread).spectrum()
    plain_file(folder / "dwarf.fits", model.wave, model.flux, {"SPECSYS": "SOURCE"})
    swing = np.sin(2 * np.pi * np.asarray(phases))
    for i, x in enumerate(swing):
        second = np.where(lined, ECHELLE.counts(dwarf, -50 * x, snr), snr**2 * ECHELLE.blaze)
        mean = (ECHELLE.counts(GIANT, 30 * x, snr) + ratio * second) / (1 + ratio)
        cards = {"OBJECT": "giant", "SPECSYS": "BARYCENT"}
        plain_file(folder / f"giant_{i:02d}.fits", ECHELLE.wave, ECHELLE.noisy(rng, mean), cards)
    rows = run("todcor", folder, "-t", "self", "-T", folder / "dwarf.fits", "-j", 1, *options).rows
    return rows, column(rows, "rv2_kms") + 50 * swing


def awkward_series(folder, seed):
    """Few exposures, often bunched in phase, of a companion that may lack lines in half the orders.
    Each row's flags, and its second velocity's error in km/s and in sigmas."""
    rng = np.random.default_rng([78, seed])
    count, place = rng.choice([2, 3, 4, 6, 10]), np.linspace(0, 1, len(ECHELLE.wave))[:, None]
    astray = rng.random(count) < rng.choice([0.0, 0.25, 1.0])
    phases = rng.normal(rng.random(), 10 ** rng.uniform(-2.5, -1), count) + astray * rng.random(
        count
    )
    rows, errors = against_itself(
        folder,
        rng,
        phases,
        10 ** rng.uniform(-1.7, -0.2),
        10 ** rng.uniform(1.6, 2.5),
        lined=[True, place > 0.5, abs(place - 0.5) < 0.25][rng.integers(3)],
        width=rng.choice([3.5, 5.0]),
        spread=rng.choice([0.0, 0.5]),
    )
    return [row["flags"] for row in rows], errors, errors / column(rows, "rv2_err_kms")


def column(rows, name):
    return np.array([float(row[name] or "nan") for row in rows])


def real_binary(name):
    """The rows of the real binary, and their errors from truth.csv; NaN where it has none."""
    folder = DATA / f"series/kic6778289_{name}_sb2"
    template = ["-t", SYNTHETIC]
    if name == "apogee":
        template = ["-t", DATA / "templates/phoenix_hband", "--template-medium", "air"]
    rows = run("todcor", folder, *template, "--vsini", "auto", "--vsini2", "auto", "-j", 1).rows
    truth = list(csv.DictReader((folder / "truth.csv").read_text().splitlines()))
    assert [row["file"] for row in rows] == [str(folder / row["file"]) for row in truth]
    return rows, np.transpose([column(rows, x) - column(truth, x) for x in ("rv_kms", "rv2_kms")])
