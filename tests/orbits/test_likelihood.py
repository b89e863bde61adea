"""The parts of the fit, each against a literal formula or another library."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.timeseries import LombScargle
from scipy.stats import multivariate_normal

from mlccf_cli.base.orbit_settings import Estimate
from mlccf_cli.orbits.activity import SpotProcess
from mlccf_cli.orbits.fit import constant_fit
from mlccf_cli.orbits.kepler import velocity_shape
from mlccf_cli.orbits.keplerian import Geometry, Keplerian
from mlccf_cli.orbits.model import OrbitModel
from mlccf_cli.orbits.noise import Noise
from mlccf_cli.orbits.periodogram import frequency_grid, sinusoid_power
from mlccf_cli.orbits.points import Points
from mlccf_cli.records.orbits import Epoch
from tests.support.orbit_trials import keplerian, nights

RNG = np.random.default_rng(0)
BJD = (nights(RNG, 14, 60)[:, None] + [0, 0.02, 0.05]).ravel()
RV = np.repeat(RNG.normal(0, 3, 14), 3) + RNG.standard_normal(42)
ERROR = RNG.uniform(0.5, 1.5, 42)


def points_of(instruments="ab", stars=1):
    rows = zip(BJD, RV, ERROR, np.repeat(list(instruments), 42 // len(instruments)), strict=True)
    return Points.of(
        [
            Epoch(label="", bjd=t, rv_kms=v, error_kms=e, instrument=name, **second)
            for t, v, e, name in rows
            for second in [{"rv2_kms": -v, "error2_kms": e} if stars == 2 else {}]
        ]
    )


def noise_and_matrix(activity):
    points, levels = points_of(), np.array([0.5, 2.0, 4.0, 1.0])
    lag, which = points.time[:, None] - points.time, points.instrument
    matrix = np.diag(points.error**2 + levels[which])
    matrix += (np.abs(lag) < 0.3) * (which[:, None] == which) * levels[2 + which]
    noise = replace(Noise.of(points, nightly=True), levels=levels)
    if activity:
        matrix += 9 * np.exp(-(lag**2) / (2 * 25**2) - np.sin(np.pi * lag / 10) ** 2 / (2 * 0.5**2))
        levels = np.r_[levels, 9, np.log([10, 2.5, 0.5])]
        noise = replace(noise, levels=levels, process=SpotProcess(points))
    return noise, matrix


@pytest.mark.parametrize("e", [0, 0.4, 0.9, 0.995])
def test_kepler_s_equation_against_bisection(e):
    phase = np.r_[np.linspace(-2, 2, 999), np.geomspace(1e-8, 0.1, 500)]
    shape = velocity_shape(2 * np.pi * phase + 1, e * np.cos(1), e * np.sin(1))
    assert shape == pytest.approx(
        keplerian(phase, 1, 1, e, 1 if e else 0, 0 if e else -0.5 / np.pi), abs=1e-8
    )


@pytest.mark.parametrize("known", ["", "e", "t_conj_bjd", "t_peri_bjd", "t_conj_bjd omega_deg"])
def test_the_model_and_its_derivatives_in_every_basis(known):
    companion = Keplerian((1, 99), dict.fromkeys(known.split(), Estimate(0.5, 1.0)))
    model = OrbitModel(points := points_of(stars=2), (companion,), gamma2=True, trend=True)
    slots = companion.slots_for(Geometry(*np.array([7.0, 2.0, 0.6, 2.2])))
    values = np.r_[1, 2, 3, 0.1, slots[:4], 10, 15]
    orbit = keplerian(points.time, 7, 1, 0.6, 2.2, 2) * np.where(points.star, -15, 10)
    velocities, jacobian = model.linearised(values)
    assert velocities == pytest.approx(
        orbit + 1 + points.instrument + 3 * points.star + points.time / 10
    )
    steps = 1e-6 * np.eye(len(values))
    differences = (model.velocities(values + steps) - model.velocities(values - steps)) / 2e-6
    assert jacobian == pytest.approx(differences, abs=1e-4)


@pytest.mark.parametrize("activity", [False, True])
def test_the_likelihood_is_the_gaussian_of_the_literal_matrix(activity):
    noise, matrix = noise_and_matrix(activity)
    expected = -2 * multivariate_normal(cov=matrix).logpdf(RV) - 42 * np.log(2 * np.pi)
    assert noise.cost(RV) == pytest.approx(expected)
    assert noise.covariance.solve(RV) == pytest.approx(np.linalg.solve(matrix, RV))


@pytest.mark.parametrize("activity", [False, True])
def test_the_fitted_noise_is_at_a_minimum(activity):
    best = noise_and_matrix(activity)[0].fitted(RV)
    for step in 0.05 * np.r_[np.eye(len(best.levels)), -np.eye(len(best.levels))]:
        if (best.levels + step)[: best.n_variances].min() >= 0:
            assert best.cost(RV, best.levels + step) > best.cost(RV) - 0.005


def test_the_periodogram_of_white_noise_is_astropy_s():
    points = points_of("a")
    fit = constant_fit(OrbitModel(points), Noise.of(points, nightly=False))
    frequency = frequency_grid((0.3, 100), points.span)
    expected = LombScargle(points.time, points.rv, fit.noise.covariance.diagonal**0.5)
    power = sinusoid_power(fit, frequency, np.ones(42))
    assert power == pytest.approx(expected.power(frequency, method="slow"), abs=1e-3)


@pytest.mark.parametrize("activity", [False, True])
def test_the_periodogram_of_correlated_noise_is_least_squares(activity):
    noise, matrix = noise_and_matrix(activity)
    points, lower = noise.points, np.linalg.cholesky(matrix)
    fit = replace(constant_fit(OrbitModel(points), Noise.of(points, nightly=True)), noise=noise)

    def squares(*terms):
        design = np.linalg.solve(lower, np.column_stack([*fit.model.baseline, *terms]))
        return np.linalg.lstsq(design, np.linalg.solve(lower, points.rv))[1][0]

    frequency = frequency_grid((0.5, 50), points.span)
    angles = 2 * np.pi * frequency[::7, None] * points.time
    gains = [squares() - squares(np.cos(x), np.sin(x)) for x in angles]
    power = sinusoid_power(fit, frequency, np.ones(42))[::7]
    assert power * (fit.residual @ np.linalg.solve(matrix, fit.residual)) == pytest.approx(
        gains, rel=0.2, abs=0.1
    )
