"""Trials of the line shape and of the velocities by line."""

from dataclasses import replace
from functools import cache

import numpy as np
from astropy.io import fits
from scipy import interpolate, ndimage

from mlccf_cli import Spectrum, measure, measure_series, read
from tests.support.sky import ECHELLE, STAR, C, Lines
from tests.support.star_trials import blurred, log_grid
from tests.support.trials import only

SHAPES = ("fwhm_kms", "bis_kms", "contrast")
ERRORS = ("fwhm_err_kms", "bis_err_kms", "contrast_err")


@cache
def harps():
    """Its pixels and their light, GJ 581 smoothed as a star, and a standard atmosphere; in air."""
    orders, merged = (read(only(f"formats/harps-{x}")) for x in ("e2ds/*2003*e2ds*", "s1d/*2010*"))
    wave, flux = np.ravel(merged.wave), np.nan_to_num(np.ravel(merged.flux)).astype(float)
    level = ndimage.uniform_filter1d(flux, 3000)
    star = np.where(flux == 0, 1, flux / np.maximum(level, 1e-9))
    star = interpolate.CubicSpline(wave, ndimage.gaussian_filter1d(star, 1.5).clip(0.02, 2))
    counts = ndimage.uniform_filter1d(np.nan_to_num(orders.flux).astype(float), 600).clip(1)
    air, fine = fits.getdata(only("masks/telluric/stdatmos*")), log_grid(4900, 7000, 0.3)
    passed = np.interp(fine * 1.000277, air["wave"], air["flux"])
    return np.array(orders.wave)[30:-1], counts[30:-1] / np.median(counts[30:]), star, fine, passed


def m_dwarf_year(template, count=12, snr=60.0, seed=0):
    """The rows of a quiet star over 50 km/s of BERV, with changing colour and water."""
    rng, (wave, light, star, fine, passed), exposures = np.random.default_rng(seed), harps(), []
    for k, berv in enumerate(np.linspace(-25, 25, count)):
        air = blurred(fine, passed ** rng.uniform(0.7, 1.8), resolution=115_000)
        colour = (wave / 5500) ** rng.uniform(-1, 1)
        mean = snr**2 * light * colour * star(wave * (1 + berv / C)) * np.interp(wave, fine, air)
        flux = rng.poisson(np.nan_to_num(mean).clip(0, 1e7)).astype(float)
        exposures.append(
            Spectrum(wave, flux, medium="air", berv_kms=berv, object="a", name=f"{k:02}")
        )
    return measure_series(exposures, template)


def width_trend(rows):
    """In m/s: the FWHM's scatter, its mean error, and its change over the range of BERV."""
    berv, fwhm, error = np.transpose([(x.berv_kms, x.fwhm_kms, x.fwhm_err_kms) for x in rows])
    return 1000 * np.array(
        [fwhm.std(ddof=1), error.mean(), np.polyfit(berv, fwhm, 1)[0] * np.ptp(berv)]
    )


def shape_errors(snr, draws):
    """For each of the three shapes: the mean quoted error over the scatter."""
    rng = np.random.default_rng(round(snr))
    rows = [measure(ECHELLE.observe(rng, STAR, 20.0, snr), STAR.template) for _ in range(draws)]
    values, errors = ([[getattr(x, y) for y in names] for x in rows] for names in (SHAPES, ERRORS))
    return np.mean(errors, axis=0) / np.std(values, axis=0, ddof=1)


DEEP = Lines(21, per_angstrom=0.3, sigma=3.0, depth=(0.5, 0.7))
SHALLOW = Lines(22, per_angstrom=0.5, sigma=3.0, depth=(0.1, 0.25))


def shallow_lines_moved(seed, snr=500.0, shift_kms=0.05):
    """In m/s: shallow lines less deep ones; all lines less ``rv_kms``. And error / sigma."""

    def star(wave, rv=0.0, apart=shift_kms):
        return DEEP(wave, rv) * SHALLOW(wave, rv + apart)

    model = DEEP.spectrum()
    model = replace(model, flux=star(model.wave, apart=0.0))
    exposure = ECHELLE.observe(np.random.default_rng(seed), star, 20.0, snr)
    row = measure(exposure, model, per_line=True)
    wave, depth, rv, error = np.transpose(
        [(x.wave_angstrom, x.depth, x.rv_kms, x.rv_err_kms) for x in row.lines]
    )
    shallow, deep, whole = (
        np.average(rv[x], weights=error[x] ** -2) for x in (depth < 0.3, depth > 0.45, depth > 0)
    )
    # The truth is plain only where a line has no neighbour of the other kind.
    nearest = [C * np.abs(wave[:, None] / x.table[0] - 1).min(axis=1) for x in (DEEP, SHALLOW)]
    alone = (np.maximum(*nearest) > 20) & (np.minimum(*nearest) < 3)
    pulls = (rv - 20 - shift_kms * (nearest[1] < nearest[0])) / error
    return 1000 * (shallow - deep), 1000 * (whole - row.rv_kms), float(np.std(pulls[alone]))
