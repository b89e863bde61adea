"""Trials of hot pairs, triples and disentangling: small in the tests, full in ``make validate``."""

import csv
from dataclasses import replace
from functools import cache

import numpy as np
from astropy.io import fits
from astropy.time import Time
from scipy import ndimage

from mlccf_cli import OrbitFit, disentangle, fit_orbit, to_table, todcor_series
from mlccf_cli.templates.catalogue import type_lines
from tests.support.binary_trials import SECOND, column
from tests.support.files import plain_file, run
from tests.support.sky import ECHELLE, STAR, C
from tests.support.star_trials import log_grid
from tests.support.trials import DATA

THREE_ORDERS = replace(ECHELLE, n_orders=3)
THIRD = replace(STAR, seed=3, sigma=3.5)
UNLIKE = STAR, replace(SECOND, sigma=6.0, per_angstrom=0.7)
PERIOD, START = 9.3, 2_460_000.0
CARDS = {"SPECSYS": "BARYCENT", "AIRORVAC": "vac", "EXPTIME": 1.0, "OBSERVAT": "lasilla"}
CARDS |= {"RA": 90.0, "DEC": -66.5607}
"""At the pole of the ecliptic, light reaches the Earth and the barycentre at one time."""
VFTS_PERIOD, VFTS_AMPLITUDES = 1.1241452, np.array([324.9, 315.6])
"""Almeida et al. (2015)."""
VFTS_COLUMNS = "orbit_rv1_kms", "orbit_rv2_kms"
DELTA_CEP = "22:29:10.27 +58:24:54.7"


def write_series(
    folder, seed, stars, lights, amplitudes, phases, snr=100.0, name="pair", gamma=10.0
):
    """Exposures of stars on one circular orbit; one with no amplitude stands 6 km/s off. Returns
    the true velocities, [exposure, star]."""
    rng, phases = np.random.default_rng(seed), np.asarray(phases)
    folder.mkdir(exist_ok=True)
    truth = gamma + np.outer(np.cos(2 * np.pi * phases), amplitudes) + 6.0 * np.equal(amplitudes, 0)
    for i, (phase, velocities) in enumerate(zip(phases, truth, strict=True)):
        parts = zip(stars, velocities, lights, strict=True)
        mean = sum(x * THREE_ORDERS.counts(star, rv, snr) for star, rv, x in parts) / sum(lights)
        cards = _cards(name, phase)
        plain_file(
            folder / f"{name}_{i:03d}.fits", THREE_ORDERS.wave, THREE_ORDERS.noisy(rng, mean), cards
        )
    return truth


def write_hot_pair(folder, seed, count=14, amplitudes=(210, -290), vsini=(140, 90), snr=150):
    """Two B stars in the Large Magellanic Cloud at R = 6,500, from the library's own lines."""
    rng, phases, wave = (
        np.random.default_rng(seed),
        random_phases(seed, count),
        np.arange(3990, 4580, 0.2),
    )
    truth, fine = 270 + np.outer(np.cos(2 * np.pi * phases), amplitudes), log_grid(3950, 4620, 2.0)
    folder.mkdir()
    stars = []
    for name, speed in zip(("B0V", "B2V"), vsini, strict=True):
        disc = np.sqrt(1 - np.linspace(-1, 1, round(speed) | 1) ** 2)
        spun = ndimage.convolve1d(type_lines(name).flux(np.log(fine)), disc / disc.sum())
        stars.append(ndimage.gaussian_filter1d(spun, 10))
    for i, (phase, both) in enumerate(zip(phases, truth, strict=True)):
        one, two = (
            np.interp(wave / (1 + rv / C), fine, x) for rv, x in zip(both, stars, strict=True)
        )
        flux = (0.65 * one + 0.35 * two + rng.standard_normal(len(wave)) / snr) * (
            wave / 4000
        ) ** -3
        plain_file(folder / f"made-up_{i:03d}.fits", wave, flux, _cards("made-up", phase))
    return truth


def _cards(name, phase):
    middle = Time(START + PERIOD * phase, format="jd", scale="tdb").utc.isot
    return {**CARDS, "OBJECT": name, "DATE-OBS": middle}


def random_phases(seed, count, cycles=6):
    """At night in La Silla."""
    rng = np.random.default_rng([5, seed])
    nights = rng.choice(round(cycles * PERIOD), count, replace=False)
    return (np.sort(nights) + rng.uniform(0.55, 0.85, count)) / PERIOD


def template_of(star):
    return replace(star.spectrum(), medium="vacuum")


def velocities(rows, count=2):
    names = ("rv_kms", "rv2_kms", "rv3_kms")[:count]
    return np.array([[getattr(row, x) for x in names] for row in rows], float)


def separated(folder, seed, **options):
    """Two made-up stars that no template fits. Returns the result, each spectrum's correlation with
    the truth and its rms misfit in errors, and the amplitudes over the true ones."""
    write_series(folder, seed, UNLIKE, (1, 0.6), (40, -55), random_phases(seed, 18))
    found = disentangle(folder, **options)
    likeness, pulls = [], []
    for star, own in zip(UNLIKE, found.spectra, strict=True):
        seen = np.isfinite(own.flux)
        wave, flux, error = own.wave[seen], own.flux[seen], own.error[seen]
        # With no template, a spectrum is at rest only against the systemic velocity.
        true = star(wave, 10.0 - found.orbit.gamma_kms)
        likeness.append(np.corrcoef(flux, true)[0, 1])
        fitted = np.polyval(np.polyfit(true, flux, 1), true)
        pulls.append(np.sqrt(np.mean(((flux - fitted) / error) ** 2)))
    return found, likeness, pulls, np.array([found.orbit.k_kms / 40, found.orbit.k2_kms / 55])


def triple(folder, seed, kinds=(STAR, STAR, STAR), count=10, **options):
    """The rows of a made-up triple, their errors, and where all three stand 20 km/s apart."""
    truth = write_series(
        folder, seed, kinds, (1, 0.6, 0.45), (45, -62, 0), random_phases(seed, count)
    )
    names = ("template", "template2", "template3")[: 2 + ("stars" in options)]
    given = dict(
        zip(names, map(template_of, kinds if kinds[0] != kinds[1] else kinds[:1]), strict=False)
    )
    rows = todcor_series(folder, **given, **options)
    return rows, velocities(rows, 3) - truth, np.diff(np.sort(truth)).min(axis=1) > 20


def twins(folder, seed, count=10, **options):
    """The rows of true twins under an orbit whose amplitudes are 4% off, and the truth."""
    truth = write_series(folder, seed, (STAR, STAR), (1, 1), (50, -50), random_phases(seed, count))
    elements = {
        "period_d": PERIOD,
        "t_peri_bjd": START,
        "e": 0.0,
        "omega_deg": 0.0,
        "gamma_kms": 10.0,
    }
    orbit = OrbitFit(object="pair", k_kms=52.0, k2_kms=48.0, status="ok", **elements)
    table = folder.with_name(f"{folder.name}_orbit.ecsv")
    to_table([orbit]).write(table)
    return todcor_series(folder, template_of(STAR), orbit=table, **options), truth


def profile_peaks(path, places):
    """The centroid and the area of a saved broadening function around each of these velocities."""
    table = fits.getdata(path)
    parts = [table[np.abs(table["rv_kms"] - x) < 15] for x in places]
    centres = [np.average(x["rv_kms"], weights=x["profile"]) for x in parts]
    return np.array(centres), np.array([np.trapezoid(x["profile"], x["rv_kms"]) for x in parts])


def bright_companion(folder, seed, ratio):
    """The simulator's pair of Suns. For no template and for ``-t self``: the number of ``ok`` rows,
    and the largest error in one."""
    options = "-t", "sun", "-n", 10, "--span", 28, "--period", 30, "--k", 40, "--ratio", ratio
    run("simulate", "spectra", folder, *options, "--seed", seed, "-q")
    truth = list(csv.DictReader((folder / "truth.csv").read_text().splitlines()))
    truth, results = np.transpose([column(truth, x) for x in ("rv_kms", "rv2_kms")]), []
    for template in (None, "self"):
        rows = todcor_series(sorted(folder.glob("exposure*")), template)
        errors = np.abs(velocities(rows) - truth)[[row.status == "ok" for row in rows]]
        results.append((len(errors), errors.max(initial=0)))
    return results


@cache
def real(name, columns, **options):
    """The rows of a real system, and these columns of its published velocities."""
    folder = DATA / "multiples" / name
    truth = list(csv.DictReader((folder / "truth.csv").read_text().splitlines()))
    rows = todcor_series([folder / x["file"] for x in truth], **options)
    return rows, np.transpose([column(truth, x) for x in columns])


def where_apart(rows, truth, apart, tolerance):
    """Whichever star is which: the share of the rows so far apart that is within the tolerance, and
    the number of ``ok`` rows beyond both it and four errors."""
    measured = velocities(rows, truth.shape[1])
    errors = np.array([[x.rv_err_kms, x.rv2_err_kms] for x in rows], float).max(axis=1)
    off = np.abs(np.sort(measured) - np.sort(truth)).max(axis=1)
    wanted, is_ok = np.diff(np.sort(truth)).min(axis=1) > apart, [x.status == "ok" for x in rows]
    return np.mean(off[wanted] < tolerance), int(
        np.sum(is_ok & (off > tolerance) & (off > 4 * errors))
    )


def vfts_amplitudes(orbit):
    """Over the published ones. The two stars are so alike that either may come first."""
    return np.sort([orbit.k_kms, orbit.k2_kms])[::-1] / VFTS_AMPLITUDES


def vfts_orbit(**options):
    rows, _ = real("vfts352_giraffe", VFTS_COLUMNS, **options)
    return fit_orbit(rows, period=VFTS_PERIOD, circular=True)[0]
