"""Trials of co-added, broadened and built-in templates: small in tests, full in validation."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mlccf_cli import Spectrum, Template, measure, read
from mlccf_cli.exposure.preparation import prepare_spectrum
from mlccf_cli.exposure.request import Request
from mlccf_cli.prepare import tellurics
from mlccf_cli.series.coaddition import coadd_exposures
from mlccf_cli.series.template_choice import choose_template
from mlccf_cli.templates.library import TemplateLibrary
from tests.support.files import run
from tests.support.sky import ECHELLE, STAR, C, Lines, Spectrograph, spectrum
from tests.support.trials import DATA, only, rms

REQUEST = Request(tellurics=tellurics.built_in_tellurics())


def against_self(spectra, request=REQUEST):
    named = {str(i): replace(one, name=str(i)) for i, one in enumerate(spectra)}
    sums = coadd_exposures(list(named), named.get, request)
    return [sums.measure(one, request)[0] for one in named.values()]


def velocities(results):
    return np.array([[result.rv_kms, result.rv_err_kms] for result in results]).T


def recovered_amplitude(count, seed, snr=150.0, k_kms=0.005):
    """Fitted over true K; the same for the ideal estimator; and the errors over sigma."""
    rng = np.random.default_rng(seed)
    shape = np.sin(2 * np.pi * np.arange(count) / count + 0.3)
    spectra = [ECHELLE.observe(rng, STAR, 7 + k_kms * x, snr) for x in shape]
    ideal = [
        ECHELLE.ideal_error(one.flux, STAR, 7 + k_kms * x, snr)
        for one, x in zip(spectra, shape, strict=True)
    ]
    rv, sigma = velocities(against_self(spectra, replace(REQUEST, tellurics=None)))
    errors = rv - k_kms * shape
    pulls = (errors - errors.mean()) / sigma * np.sqrt(count / (count - 1))
    ours, best = (np.polyfit(shape, y, 1)[0] / k_kms for y in (rv, k_kms * shape + ideal))
    return ours, best, pulls


M_DWARF = Lines(seed=5, low=6700, high=7500, per_angstrom=4, sigma=2.5, depth=(0.03, 0.45))
RED = Spectrograph(n_orders=7, n_pixels=2048, pixel_kms=1.5, start=6800.0)


def real_sky():
    """The standard atmosphere's optical depth at R = 80,000."""
    air = read(only("masks/telluric/stdatmos*"))
    log_wave = np.arange(np.log(6700), np.log(7500), 0.3 / C)
    seen = gaussian_filter1d(
        np.interp(log_wave, np.log(air.wave), air.flux), C / 80_000 / 2.355 / 0.3
    )
    return np.interp(np.log(RED.wave), log_wave, -np.log(seen))


def constant_star_over_a_year(seed, optical_depth, snr=100.0):
    """Corrections; errors about their mean; reported errors; the ideal ones for the pixels used."""
    rng, spectra, ideal = np.random.default_rng(seed), [], []
    bervs = 25 * np.cos(2 * np.pi * (np.arange(10) + 0.2) / 10)
    for berv in bervs:
        seen, sky = (10 - berv) / (1 + berv / C), np.exp(-rng.uniform(0.5, 1.8) * optical_depth)
        mean = RED.counts(M_DWARF, seen, snr) * sky
        spectra.append(Spectrum(RED.wave, RED.noisy(rng, mean), medium="vacuum", berv_kms=berv))
        used = np.zeros(mean.shape, bool)
        for piece in prepare_spectrum(spectra[-1], None, REQUEST).selection.pieces:
            used[piece.order - 1, : len(piece.good)] = piece.good
        slope = (
            sky
            * (RED.counts(M_DWARF, seen + 0.01, snr) - RED.counts(M_DWARF, seen - 0.01, snr))
            / 0.02
        )
        weight = used * slope / (mean + RED.read_noise**2)
        ideal.append(np.sum(weight * (spectra[-1].flux - mean)) / np.sum(weight * slope))
    rv, sigma = velocities(against_self(spectra))
    return bervs, rv - rv.mean(), sigma, np.array(ideal) - np.mean(ideal)


def summary_of_years(years):
    """Scatter over the ideal; std of error / sigma; slope with the correction and its error."""
    bervs, errors, sigmas, ideal = map(np.concatenate, zip(*years, strict=True))
    slope, slope_error = bervs @ errors / (bervs @ bervs), rms(errors) / np.sqrt(bervs @ bervs)
    return rms(errors) / rms(ideal), rms(errors / sigmas) * np.sqrt(10 / 9), slope, slope_error


class Rotating:
    """A star as the sum over strips of its limb-darkened disc, with no convolution."""

    def __init__(self, vsini, star=STAR, darkening=0.6):
        x, y = np.meshgrid(*[np.linspace(-1, 1, 402)[1:-1]] * 2)
        mu = np.sqrt(np.clip(1 - x**2 - y**2, 0, 1))
        light = ((1 - darkening + darkening * mu) * (mu > 0)).sum(axis=0).reshape(-1, 4).sum(axis=1)
        speeds = vsini * x[0].reshape(-1, 4).mean(axis=1)
        self.wave = np.arange(4990, 5440, 0.01)
        sharp = star(self.wave)
        shifted = (np.interp(self.wave / (1 + v / C), self.wave, sharp) for v in speeds)
        self.flux = sum(
            share * flux for share, flux in zip(light / light.sum(), shifted, strict=True)
        )

    def __call__(self, wave, rv=0.0):
        return np.interp(wave / (1 + rv / C), self.wave, self.flux)


def fitted_rotation(vsini, draws, snr=100.0):
    """The largest relative error of vsini, fitted on every tenth draw; and std of error / sigma."""
    rng, star, misses, pulls = np.random.default_rng(round(vsini)), Rotating(vsini), [], []
    for draw, rv in enumerate(rng.uniform(-100, 100, draws)):
        exposure = ECHELLE.observe(rng, star, rv, snr)
        if draw % 10 == 0:
            template = choose_template(exposure, TemplateLibrary([STAR.template], "auto"), REQUEST)
            misses.append(abs(template.label.vsini_kms / vsini - 1))
        result = measure(exposure, template)
        pulls.append((result.rv_kms - rv) / result.rv_err_kms)
    return max(misses), rms(pulls)


def skewed_profile(skew_kms):
    """Our FWHM, contrast and bisector span of skewed lines, and the span of the true profile."""

    def dip(v):
        return 0.35 * np.exp(-0.5 * (v / 3.5) ** 2) + 0.15 * np.exp(
            -0.5 * ((v - skew_kms) / 4.5) ** 2
        )

    centres = np.arange(4990, 5440, 1.7) + np.random.default_rng(0).uniform(0, 0.6, 265)

    def lines(wave, profile):
        nearest = centres[np.abs(wave[..., None] - centres).argmin(axis=-1)]
        return 1 - profile(C * (wave / nearest - 1))

    wave = np.arange(4995, 5435, 0.02)
    template = Template(spectrum(wave, lines(wave, lambda v: 0.5 * np.exp(-0.5 * (v / 3.8) ** 2))))
    counts = 300**2 * ECHELLE.blaze * lines(ECHELLE.wave / (1 + 12 / C), dip)
    result = measure(
        spectrum(ECHELLE.wave, ECHELLE.noisy(np.random.default_rng(1), counts)), template
    )

    v = np.linspace(-20, 20, 40_001)
    depth = dip(v) / dip(v).max()

    def middle(low, high):
        return np.mean([v[depth > level][[0, -1]].mean() for level in np.linspace(low, high, 50)])

    return result, middle(0.1, 0.4) - middle(0.55, 0.9)


def command_velocities(*arguments):
    rows = run("ccf", *arguments).rows
    return rows, np.array([float(row["rv_kms"] or "nan") for row in rows])


def with_no_template(case):
    (row,), (rv_kms,) = command_velocities(only(f"formats/{case.pattern}"))
    return rv_kms, row["template"]


def mask_on_phase_3():
    spectrum_file, mask = only("formats/eso-phase3-harps/*"), DATA / "masks/ceres/G2.mas"
    (row,), (rv_kms,) = command_velocities(spectrum_file, "--mask", mask)
    return rv_kms, float(row["fwhm_kms"]), float(row["contrast"])
