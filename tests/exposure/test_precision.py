"""Precision and honesty, in quick seeded form. ``make validate`` has the full figures."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from mlccf_cli import Template, measure
from tests.support.sky import BASE_WAVE, ECHELLE, ONE_ORDER, STAR, Lines, base_flux, spectrum
from tests.support.trials import false_velocities, noise_free_bias_ms, photon_limit

SMALL = replace(ECHELLE, n_orders=3)
QUICK_PULL = pytest.approx(1, abs=0.15)
"""Two and a half standard errors of 150 draws."""


@pytest.mark.parametrize("snr", [5, 50, 500])
def test_photon_limit_with_honest_errors(snr):
    over_ideal, pull = photon_limit(snr, 700)
    assert over_ideal <= 1.05
    assert 0.93 <= pull <= 1.07


@pytest.mark.parametrize("method", ["sa", "dc", "va"])
@pytest.mark.parametrize("snr", [10, 200])
def test_every_scheme_has_honest_errors(method, snr):
    over_ideal, pull = photon_limit(snr, 150, method, echelle=SMALL)
    assert over_ideal < 1.2
    assert pull == QUICK_PULL


def add_cosmic_rays(rng, exposure):
    flux = exposure.flux.copy()
    for _ in range(10 * len(flux)):
        hit = flux[rng.integers(len(flux)), rng.integers(2040) :][: rng.integers(1, 5)]
        hit += exposure.flux.max() * 10 ** rng.uniform(-1.5, 1.7) * rng.uniform(0.3, 1, len(hit))
    return replace(exposure, flux=flux)


def divide_by_blaze(rng, exposure):
    return replace(exposure, flux=exposure.flux / SMALL.blaze)


def subtract_continuum(rng, exposure):
    flat = exposure.flux / SMALL.blaze
    return replace(exposure, flux=flat - flat.mean(axis=1, keepdims=True))


def attach_errors_and_blaze(rng, exposure):
    return replace(exposure, error=np.sqrt(np.abs(exposure.flux) + 9), blaze=SMALL.blaze)


def mark_noisy_pixels(rng, exposure):
    error = np.sqrt(np.abs(exposure.flux) + 9)
    noisy = rng.random(error.shape) < 0.03
    flux = exposure.flux + 30 * error * noisy * rng.standard_normal(error.shape)
    return replace(exposure, flux=flux, error=np.where(noisy, 30 * error, error))


def resample_finer(rng, exposure):
    waves = [np.linspace(wave[0], wave[-1], 5000) for wave in exposure.wave]
    pairs = zip(exposure.wave, exposure.flux, waves, strict=True)
    return replace(exposure, wave=waves, flux=[CubicSpline(w, f)(new) for w, f, new in pairs])


@pytest.mark.parametrize(
    "alter",
    [
        add_cosmic_rays,
        divide_by_blaze,
        subtract_continuum,
        attach_errors_and_blaze,
        mark_noisy_pixels,
        resample_finer,
    ],
)
def test_what_pipelines_and_detectors_do_costs_little(alter):
    over_ideal, pull = photon_limit(30, 300, echelle=SMALL, alter=alter)
    assert over_ideal < 1.12
    assert pull == QUICK_PULL


@pytest.mark.parametrize(
    "star",
    [
        Lines(sigma=30, depth=(0.02, 0.1)),
        Lines(per_angstrom=5, depth=(0.1, 0.95)),
        Lines(per_angstrom=0.3, depth=(-5, -1)),
    ],
    ids=["fast rotator", "crowded", "emission"],
)
def test_other_stars(star):
    over_ideal, pull = photon_limit(150, 150, star=star, echelle=SMALL)
    assert over_ideal < 1.1
    assert pull == QUICK_PULL


def test_a_noisy_template_does_not_pull_towards_its_pixels():
    wave = np.exp(np.arange(np.log(4990), np.log(5300), 1 / 299_792.458))
    noisy = STAR(wave) + np.random.default_rng(0).standard_normal(len(wave)) / 30
    template = Template(spectrum(wave, noisy))
    errors = [
        measure(spectrum(wave, STAR(wave, rv)), template).rv_kms - rv
        for rv in np.linspace(10, 11, 9)
    ]
    assert np.ptp(errors) < 0.003


def test_lines_wider_than_the_templates_are_flagged_and_not_overrated():
    rng, star = np.random.default_rng(0), Lines(sigma=40, depth=(0.01, 0.06))
    results = [measure(ECHELLE.observe(rng, star, 30.0, 30), STAR.template) for _ in range(30)]
    assert all("broad_lines" in result.flags for result in results)
    assert np.std([(result.rv_kms - 30) / result.rv_err_kms for result in results]) < 1.2


@pytest.mark.parametrize("method", ["ml", "sa", "dc", "va"])
def test_noise_free_bias(method):
    assert noise_free_bias_ms(5, method) < 0.2


@pytest.mark.parametrize(
    "template",
    [
        STAR.spectrum(step=0.05),
        spectrum(BASE_WAVE, STAR(BASE_WAVE)),
        spectrum(ECHELLE.wave, ECHELLE.counts(STAR, 0, 10)),
    ],
    ids=["coarse", "orders end to end", "overlapping orders with blaze"],
)
def test_noise_free_bias_with_other_templates(template):
    assert noise_free_bias_ms(3, template=Template(template)) < 0.2


def test_three_metres_a_second_survive_single_precision():
    first, second = (
        measure(spectrum(BASE_WAVE, STAR(BASE_WAVE, rv).astype(np.float32)), STAR.template).rv_kms
        for rv in (20.0, 20.003)
    )
    assert second - first == pytest.approx(0.003, abs=2e-5)


@pytest.mark.parametrize("scale", [1.0, 1e-15])
def test_error_bars_over_a_thousand_flat_spectra(scale):
    fluxes = (scale * base_flux(seed=seed) for seed in range(1000))
    results = [measure(spectrum(BASE_WAVE, flux), STAR.template) for flux in fluxes]
    scatter = np.std([result.rv_kms for result in results])
    assert 0.9 < scatter / np.mean([result.rv_err_kms for result in results]) < 1.1


def test_range_and_flux_scale_change_nothing():
    flux = base_flux(snr=10)
    usual = measure(spectrum(BASE_WAVE, flux), STAR.template)
    for scale, rv_range in ((1e-15, (15, 25)), (1e30, (-3000, 3000)), (1e-60, (-20, 900))):
        other = measure(spectrum(BASE_WAVE, scale * flux), STAR.template, rv_range=rv_range)
        assert other.rv_kms == pytest.approx(usual.rv_kms, abs=0.01 * usual.rv_err_kms)
        assert other.rv_err_kms == pytest.approx(usual.rv_err_kms, rel=0.002)


@pytest.mark.parametrize("kind", ["noise", "inverted", "outside", "far outside"])
@pytest.mark.parametrize("echelle", [SMALL, ONE_ORDER], ids=["three orders", "one order"])
def test_no_star_no_velocity(kind, echelle):
    assert false_velocities(kind, 200, echelle) <= 2
