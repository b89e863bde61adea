"""The banded solver of a series, against dense matrices built with scipy's B-splines."""

import numpy as np
import pytest
from scipy.interpolate import BSpline

from mlccf_cli.fit.separation import LevelledExposure, Separation, SpectrumPrior

SIZE, POWERS, LENGTHS = 260, np.array([0.05, 0.01]), np.array([1.2, 2.0])


@pytest.fixture(scope="module")
def problem():
    """On a grid whose step is 1: the problem, the dense design by exposure, the prior, the data."""
    rng = np.random.default_rng(0)
    lags, means = rng.uniform(-9, 9, (5, 2)), 0.05 * np.sin(np.arange(2 * SIZE).reshape(2, -1) / 5)
    places = [np.sort(rng.uniform(60, 200, 230)) for _ in lags]
    exposures = [
        LevelledExposure(x, rng.normal(0, 0.1, 230), rng.uniform(20, 60, 230)) for x in places
    ]
    designs = [design(x, own) for x, own in zip(exposures, lags, strict=True)]
    third = np.diff(np.eye(SIZE), 3, axis=0)
    prior = np.zeros((2, SIZE, 2, SIZE))
    for k in range(2):
        prior[k, :, k] = (np.eye(SIZE) + LENGTHS[k] ** 6 * third.T @ third) / POWERS[k]
    series = Separation(exposures, lags, 0.0, 1.0, SpectrumPrior(means, POWERS, LENGTHS))
    return series, designs, prior.reshape(2 * SIZE, -1), [x.flux * x.root for x in exposures]


def design(exposure, lags):
    knots = np.arange(-2.0, SIZE + 2)
    parts = [BSpline.design_matrix(exposure.log_wave - lag, knots, 3).toarray() for lag in lags]
    return np.hstack(parts) * exposure.root[:, None]


def solved(series, designs, prior, data):
    """The coefficients, their covariance, and chi-square with the prior's."""
    matrix, means = np.vstack(designs), series.prior.means.ravel()
    covariance, rest = np.linalg.inv(matrix.T @ matrix + prior), np.hstack(data) - matrix @ means
    change = covariance @ matrix.T @ rest
    return (means + change).reshape(2, -1), covariance, rest @ (rest - matrix @ change)


def test_the_spectra_are_those_of_dense_least_squares_with_and_without_a_fold(problem):
    series, designs, prior, data = problem
    whole, without = series.spectra([np.array([0, 1])])
    assert whole.known[:, 80:180].all() and not whole.known[:, :40].any()
    for found, part in ((whole, slice(None)), (without, slice(2, None))):
        expected = solved(series, designs[part], prior, data[part])[0]
        assert found.coefficients[:, 60:200] == pytest.approx(expected[:, 60:200], abs=1e-5)


def test_the_errors_are_the_posteriors(problem):
    taps = sum(x * np.eye(2 * SIZE, k=k) for k, x in ((-1, 1 / 6), (0, 2 / 3), (1, 1 / 6)))
    expected = np.sqrt(np.diagonal(taps @ solved(*problem)[1] @ taps.T)).reshape(2, -1)
    assert np.mean((problem[0].errors() / expected)[:, 80:180]) == pytest.approx(1, abs=0.12)


def test_the_pull_on_a_lag_is_the_slope_of_the_least_chi_square(problem):
    series, designs, prior, data = problem
    moved = (design(series.exposures[2], series.lags[2] + [0, x]) for x in (-1e-4, 1e-4))
    low, high = (solved(series, [*designs[:2], x, *designs[3:]], prior, data)[2] for x in moved)
    assert series.lag_equations().pull[5] == pytest.approx((low - high) / 4e-4, rel=1e-3)
