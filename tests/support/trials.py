"""The statistical trials. The tests run them small; ``make validate`` runs them in full."""

import csv
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mlccf_cli import Template, combine, measure, read
from tests.support.sky import ECHELLE, ONE_ORDER, STAR, spectrum

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"
SUN = DATA / "templates/observed/Sun_HARPS.fits"
SYNTHETIC = DATA / "templates/synthetic_hires/templateBF.fits"
TRANSIT = DATA / "series/hd189733_harps"


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def photon_limit(snr, draws, method="ml", star=STAR, echelle=ECHELLE, alter=None, template=None):
    """rms error over the ideal estimator's on the same draws, and std of error / sigma."""
    rng = np.random.default_rng(round(10 * snr))
    errors, ideal, sigmas = [], [], []
    for rv in rng.uniform(-300, 300, draws):
        exposure = echelle.observe(rng, star, rv, snr)
        ideal.append(echelle.ideal_error(exposure.flux, star, rv, snr))
        exposure = alter(rng, exposure) if alter else exposure
        result = measure(exposure, template or star.template, method=method)
        assert result.rv_kms is not None, result.message
        errors.append(result.rv_kms - rv)
        sigmas.append(result.rv_err_kms)
    return rms(errors) / rms(ideal), float(np.std(np.divide(errors, sigmas)))


def noise_free_bias_ms(n_phases, method="ml", star=STAR, echelle=ECHELLE, template=None):
    """The largest error over sub-pixel phase, shift, search range and flux scale."""
    rng, worst = np.random.default_rng(2), 0.0
    for centre, scale in ((0.0, 1.0), (-287.0, 1e-15), (113.0, 1e12)):
        for rv in centre + np.linspace(0, echelle.pixel_kms, n_phases):
            flux = scale * echelle.counts(star, rv, 1.0)
            reach = 10 ** rng.uniform(0.5, 3.3, 2)
            result = measure(
                spectrum(echelle.wave, flux),
                template or star.template,
                method=method,
                rv_range=(rv - reach[0], rv + reach[1]),
            )
            worst = max(worst, 1000 * abs(result.rv_kms - rv))
    return worst


def false_velocities(kind, draws, echelle=ECHELLE, method="ml"):
    """How many of ``draws`` spectra with no star in the range get a velocity all the same."""
    rng, count = np.random.default_rng(3), 0
    stars = [replace(STAR, seed=100 + i) for i in range(1 + draws // 25)]
    for draw in range(draws):
        star = stars[draw % len(stars)]
        snr, rv, rv_range = 10 ** rng.uniform(0.5, 2.7), rng.uniform(-300, 300), (-500, 500)
        if kind == "noise":
            counts = snr**2 * echelle.blaze
        elif kind == "inverted":
            counts = 2 * snr**2 * echelle.blaze - echelle.counts(star, rv, snr)
        elif kind == "outside":
            rv_range = (-100, 100)
            counts = echelle.counts(star, rng.choice([-1, 1]) * rng.uniform(105, 700), snr)
        else:
            assert kind == "far outside"
            counts = echelle.counts(star, rng.choice([-1, 1]) * rng.uniform(900, 3000), snr)
        exposure = spectrum(echelle.wave, echelle.noisy(rng, counts))
        count += (
            measure(exposure, star.template, rv_range=rv_range, method=method).rv_kms is not None
        )
    return count


def combine_against_ccf(snr, draws, method="ml"):
    """The largest difference in sigmas, and the largest relative difference of the errors."""
    rng, shifts, errors = np.random.default_rng(4), [], []
    for rv in rng.uniform(-300, 300, draws):
        exposure = ECHELLE.observe(rng, STAR, rv, snr)
        direct = measure(exposure, STAR.template, method=method, keep_correlations=True)
        again = combine([direct], method=method)
        shifts.append(abs(again.rv_kms - direct.rv_kms) / direct.rv_err_kms)
        errors.append(abs(again.rv_err_kms / direct.rv_err_kms - 1))
    return max(shifts), max(errors)


def faint_series(seed, snr=1.9, rv=42.0):
    """30 one-order exposures over a year: how many stand alone, and the result of them all."""
    rng, results = np.random.default_rng(seed), []
    for berv in rng.uniform(-30, 30, 30):
        seen = (rv - berv) / (1 + berv / 299_792.458)
        exposure = ONE_ORDER.observe(rng, STAR, seen, snr, frame="observer", berv_kms=berv)
        results.append(measure(exposure, STAR.template, keep_correlations=True))
    return sum(result.rv_kms is not None for result in results), combine(results)


def transit_truth():
    with (TRANSIT / "truth.csv").open() as table:
        rows = list(csv.DictReader(table))
    return {key: np.array([float(row[key]) for row in rows]) for key in list(rows[0])[1:]}


def only(pattern):
    (path,) = DATA.glob(pattern)
    return path


class Known(NamedTuple):
    name: str
    pattern: str
    rv_kms: float
    template: str = "GJ 581"
    tolerance_kms: float = 0.5


TEMPLATES = {
    "Sun": ("templates/observed/Sun_HARPS.fits", 0.0),
    "Aldebaran": ("templates/observed/*alfTau*", 0.0),
    "GJ 581": ("formats/harps-s1d/*2010*", -9.199),
    "GJ 273": ("formats/harps-e2ds/*2003*e2ds*", 18.402),
    "Barnard's star, TRES": ("formats/iraf-tres/Gls699.fits", -110.28),
}
KNOWN_VELOCITIES = [
    Known("GJ 273, HARPS e2ds", "harps-e2ds/*2003*e2ds*", 18.402),
    Known("GJ 273, HARPS s1d", "harps-s1d/*2003*", 18.402),
    Known("GJ 581, HARPS s1d", "harps-s1d/*2010*", -9.199, "GJ 273"),
    Known("IC 4651 9122, HARPS Phase 3", "eso-phase3-harps/*", -30.404, "Aldebaran"),
    Known("HD 41248, ESPRESSO S2D", "espresso-s2d/*", 3.390, "Sun"),
    Known("HD 41248, ESPRESSO S1D", "espresso-s1d/*", 3.390, "Sun"),
    Known("Barnard's star, HARPS e2ds", "harps-e2ds/*2007-04-04*", -110.28),
    Known("Barnard's star, TRES", "iraf-tres/Gls699.fits", -110.28),
    Known("Barnard's star, CHIRON slicer", "chiron/tchi15*", -110.28),
    Known("Barnard's star, CHIRON fibre", "chiron/tchi14*", -110.28, tolerance_kms=1.2),
    Known("Barnard's star, HPF", "hpf-psu/*", -110.28, "Barnard's star, TRES"),
]


@cache
def real_template(name):
    pattern, rv_kms = TEMPLATES[name]
    return Template(read(only(pattern)), rv_kms=rv_kms)


def known_velocity(case):
    spectrum = read(only(f"formats/{case.pattern}"))
    return measure(spectrum, real_template(case.template))
