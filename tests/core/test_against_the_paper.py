"""The fast code against the slow, literal formulas."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar

from mlccf_cli.core.ccf import Ccfs, LocalCcf, local_correlation
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.peak import average_velocities, locate_peak
from mlccf_cli.core.schemes import ML, SCHEMES
from mlccf_cli.kernels.correlation import sum_products
from mlccf_cli.kernels.interpolation import Grid
from tests.support import literal

ROUNDING = 1e-12


def correlate(log_wave, flux, weight, grid, lags):
    power, cross = sum_products(log_wave, [flux], weight, grid, lags)
    total = np.sum(weight * flux**2, axis=1, keepdims=True)
    return cross / np.sqrt(np.where(power > 0, power * total, np.nan))


def smooth_noise(rng, size, sigma=3.0):
    kernel = np.exp(-0.5 * (np.arange(-15, 16) / sigma) ** 2)
    return np.convolve(rng.standard_normal(size), kernel, mode="same")


def test_fft_correlation_is_the_papers_sum():
    rng = np.random.default_rng(0)
    g = np.pad(smooth_noise(rng, 200), 30)
    g[30:-30] -= g[30:-30].mean()
    f = np.roll(g, 7) + rng.standard_normal((3, len(g)))
    f -= f.mean(axis=1, keepdims=True)
    bins, lags = np.tile(np.arange(len(g), dtype=float), (3, 1)), range(-25, 26)

    fast = correlate(bins, f, np.ones_like(f), Grid(0.0, 1.0, g, degree=1), lags)

    slow = [[literal.correlation(row, g, s) for s in lags] for row in f]
    np.testing.assert_allclose(fast, slow, rtol=0, atol=ROUNDING)


@pytest.fixture
def uneven():
    """Two orders on uneven pixels with uneven weights, and a template as scipy's own B-spline."""
    rng = np.random.default_rng(1)
    coefficients = np.pad(smooth_noise(rng, 500), 10)
    x = np.cumsum(rng.uniform(0.4, 1.2, (2, 90)), axis=1) + np.array([[30.0], [110.0]])

    def spline(degree):
        knots = 5.0 + 0.4 * (np.arange(len(coefficients) + degree + 1) - (degree + 1) / 2)
        return BSpline(knots, coefficients, degree)

    f = spline(3)(x - 1.3) + 0.3 * rng.standard_normal(x.shape)
    return x, f, rng.uniform(0, 2, x.shape), coefficients, spline


@pytest.mark.parametrize("degree", [1, 3])
def test_fft_correlation_is_exact_on_uneven_weighted_pixels(uneven, degree):
    x, f, w, coefficients, spline = uneven
    lags = range(-21, 31, 3)
    fast = correlate(x, f, w, Grid(5.0, 0.4, coefficients, degree), lags)
    slow = [
        [literal.weighted_correlation(*row, spline(degree), 0.4 * k) for k in lags]
        for row in zip(x, f, w, strict=True)
    ]
    np.testing.assert_allclose(fast, slow, rtol=0, atol=ROUNDING)


def test_value_and_derivatives_at_any_lag(uneven):
    x, f, w, coefficients, spline = uneven
    grid = Grid(5.0, 0.4, coefficients, 3)
    template = LogTemplate(grid, 0 * coefficients, np.ones(len(coefficients), bool), 1.0)
    g, h = template.shifted(x, 0.9), 1e-4
    fast = local_correlation(f, w, g.lines, g.slope, g.curvature, np.full(2, 90.0))
    below, at, above = np.array(
        [
            [literal.weighted_correlation(*row, spline(3), s) for row in zip(x, f, w, strict=True)]
            for s in (0.9 - h, 0.9, 0.9 + h)
        ]
    )
    np.testing.assert_allclose(fast.value, at, atol=ROUNDING, rtol=0)
    np.testing.assert_allclose(fast.slope, (above - below) / (2 * h), rtol=1e-6)
    np.testing.assert_allclose(fast.curvature, (above - 2 * at + below) / h**2, rtol=1e-4)


def test_a_lag_without_overlap_has_no_value():
    g = np.pad(smooth_noise(np.random.default_rng(2), 60), (10, 300))
    x = np.arange(200.0, 260.0)[None]
    values = correlate(x, g[None, 10:70], np.ones_like(x), Grid(0.0, 1.0, g, 1), range(0, 200))[0]
    assert np.isnan(values[:120]).all()
    assert values[190] == pytest.approx(1)


@pytest.mark.parametrize("name", ["sa", "dc", "ml"])
def test_schemes_are_the_papers(name):
    values = np.random.default_rng(3).uniform(0, 0.999, (7, 40))
    slow = [getattr(literal, name)(list(at_lag)) for at_lag in values.T]
    fast = SCHEMES[name].combine(values, np.full(7, 1920.0))
    np.testing.assert_allclose(fast, slow, rtol=0, atol=ROUNDING)


def test_an_order_counts_by_its_length_and_an_anticorrelation_not_at_all():
    twice = ML.combine(np.array([0.9, 0.2]), np.array([2000.0, 1000.0]))
    assert twice == pytest.approx(literal.ml([0.9, 0.9, 0.2]))
    assert ML.combine(np.array([0.5, -0.9]), np.ones(2)) == pytest.approx(literal.ml([0.5, 0]))


def gaussian_peaks(heights, centres, width=3.0, bins=1920.0):
    def evaluate(lags):
        u = (lags - centres) / width
        c = heights * np.exp(-0.5 * u**2)
        same = np.ones(len(heights))
        return LocalCcf(c, -c * u / width, c * (u**2 - 1) / width**2, bins * same, same / width**2)

    return evaluate


@pytest.mark.parametrize("name", ["sa", "dc", "ml"])
def test_the_peak_is_the_maximum_of_the_literal_function(name):
    evaluate = gaussian_peaks(np.array([0.99, 0.6, 0.3]), np.array([0.21, 0.4, -0.3]))
    slow = minimize_scalar(
        lambda s: -getattr(literal, name)(list(evaluate(s).value)), (-1, 1), tol=1e-10
    )
    peak = locate_peak(SCHEMES[name], evaluate, np.ones(3, bool), 2.5, evaluate(2.5), 3.0)
    assert peak.lag == pytest.approx(slow.x, abs=1e-4)
    assert peak.height == pytest.approx(-slow.fun, abs=1e-6)


def test_the_ml_error_is_the_papers_for_a_matching_template():
    evaluate = gaussian_peaks(np.array([0.95, 0.6, 0.3]), np.zeros(3))
    peak = locate_peak(ML, evaluate, np.ones(3, bool), 0.0, evaluate(0.0), 3.0)
    slow = literal.ml_error(lambda s: literal.ml(list(evaluate(s).value)), 0.0, 3 * 1920, 1e-3)
    assert peak.error == pytest.approx(slow, rel=1e-5)


def test_velocity_average():
    mean, error = average_velocities(np.array([1.0, 6.0]), np.array([1.0, 2.0]))
    assert (mean, error) == pytest.approx((2.0, 1.25**-0.5))


def test_sampled_functions_interpolate_to_a_centimetre_a_second():
    evaluate = gaussian_peaks(np.array([0.9]), np.array([0.37]), width=5.0)
    values = evaluate(np.arange(-40.0, 41.0)[:, None]).value.T
    ccfs = Ccfs(-40.0, 1.0, values, np.ones(1))
    value, slope, curvature = ccfs.derivatives(np.array([0.37]))
    assert abs(slope / curvature) < 1e-5  # in km/s, for a peak 5 km/s wide
    assert (value[0], curvature[0]) == pytest.approx((0.9, -0.9 / 25), rel=1e-4)
    resampled = ccfs.resampled(np.array([-45.0, 0.37]))[0]
    assert np.isnan(resampled[0]) and resampled[1] == pytest.approx(0.9, rel=1e-6)
