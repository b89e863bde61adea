"""The fit and TODCOR's surface, against least squares written out on the pixels."""

from functools import cache

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.optimize import minimize_scalar, nnls

from mlccf_cli.core.pair_sums import KINDS, PairSums, TemplateProducts
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.exposure.measurement import fit_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.search import exact_grid
from mlccf_cli.kernels.correlation import sum_products
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.model.light import stars_of
from tests.support.binary_trials import SECOND, observe
from tests.support.sky import STAR, C

NAMES = ("star1.lag", "star2.lag", "star2.ratio", "star2.slope")


def literal(flux, weight, one, two, alpha):
    """R, from the residual of a weighted fit of a (g1 + alpha g2)."""
    root = np.sqrt(weight.astype(float))
    (a,), (squares,), *_ = np.linalg.lstsq((root * (one + alpha * two))[:, None], root * flux)
    return np.sign(a) * np.sqrt(1 - squares / np.sum((root * flux) ** 2))


def function_of(grid):
    knots = grid.start + grid.step * np.arange(-2, len(grid.coefficients) + 2)
    return BSpline(knots, grid.coefficients.astype(float), 3)


@pytest.mark.parametrize("alpha", [0.4, 1.7, None])
def test_the_surface_from_three_correlations_is_the_fit_at_every_point(alpha):
    """Zucker and Mazeh's premise holds here: even weights, and no line crosses an end."""
    rng, x, lags = np.random.default_rng(0), np.arange(400.0), range(-24, 25)
    lines = np.zeros((2, 600))
    lines[:, 160:440] = rng.standard_normal((2, 280))
    grids = [Grid(-100.0, 1.0, row, 3) for row in lines]
    g = [function_of(grid) for grid in grids]
    flux, ones = g[0](x - 3) + 0.4 * g[1](x + 5) + 0.3 * rng.standard_normal(400), np.ones((1, 400))
    curves = []
    for k, grid in enumerate(grids):
        values = np.zeros((len(KINDS), 1, len(lags)))
        values[:4] = sum_products(x[None], [flux, g[k](x), g[1 - k](x)], ones, grid, lags)
        curves.append(TemplateProducts(0.0, 1.0, 24, values, 1.0, np.ones(1)))
    sums = PairSums(tuple(curves), np.array([flux @ flux]), np.full(1, 400.0), np.zeros(1))
    todcor, axis = Todcor(sums, np.ones((2, 1)), np.ones((2, 1)), np.ones(1)), np.arange(-9.0, 10)
    surface = todcor.surface((axis, axis), alpha)

    def slow(a, b):
        if alpha is None:
            return 1 - nnls(np.c_[g[0](x - a), g[1](x - b)], flux)[1] ** 2 / (flux @ flux)
        return max(literal(flux, ones[0], g[0](x - a), g[1](x - b), alpha), 0) ** 2

    expected = np.array([[slow(a, b) for b in axis] for a in axis])
    assert surface.explained / todcor.total == pytest.approx(expected, abs=1e-13)
    assert surface.best()[1:] == ((3, -5), pytest.approx(alpha or 0.4, abs=0.05))


@pytest.fixture(scope="module")
def outcome():
    exposure = observe(np.random.default_rng(1), 11.0, -9.0, 0.3, 100.0)
    return fit_exposure(exposure, (STAR.template, SECOND.template), Request(tellurics=None))


def slow_log_l(outcome, lag1, lag2, log_ratio, slope):
    """With the stars in closed form, and each row's depth and continuum fitted by scipy."""
    fit, pivot, total = outcome.stars.fit, outcome.stars.pair.ratio().pivot, -((slope / 3) ** 2) / 2
    for data, i in fit.rows:
        x, size = data.block.log_wave[i], data.n_segments
        root = np.sqrt(data.inverse_variance[i] * data.kept[i], dtype=float)
        at = (np.arange(len(x)) + 0.5) / len(x) * size
        basis = BSpline.design_matrix(at, np.arange(-3.0, size + 4), 3).toarray()
        alpha = np.exp(log_ratio + slope * ((x[0] + x[-1]) / 2 - pivot))
        lines = STAR(np.exp(x - lag1)) - 1 + alpha * (SECOND(np.exp(x - lag2)) - 1)

        design, y = basis * root[:, None], root * data.block.flux[i]

        def squares(depth, design=design, lines=lines, y=y):
            return np.linalg.lstsq(design * (1 + depth * lines)[:, None], y)[1][0]

        total -= data.n_pixels[i] / 2 * np.log(minimize_scalar(squares, (0.7, 0.8), tol=1e-7).fun)
    return total


def test_the_result_is_the_summit_and_the_errors_are_its_curvature(outcome):
    fit = outcome.stars.fit
    covariance, top = fit.likelihood.covariance_of(*NAMES), [fit.model[x].value for x in NAMES]
    sigmas, unit = np.sqrt(np.diagonal(covariance)), np.eye(4)

    @cache
    def log_l(*step):
        return slow_log_l(outcome, *(top + np.array(step) * sigmas))

    assert [(log_l(*a) - log_l(*-a)) / 2 for a in unit] == pytest.approx([0] * 4, abs=0.05)
    bend = [
        [(log_l(*a - b) + log_l(*b - a) - log_l(*a + b) - log_l(*-a - b)) / 4 for b in unit]
        for a in unit
    ]
    assert np.linalg.inv(bend) == pytest.approx(covariance / np.outer(sigmas, sigmas), abs=0.03)


def test_saved_sums_are_exact_on_the_cuts_and_close_off_them(outcome):
    fit, templates = outcome.stars.fit, [x.log for x in outcome.templates]
    sums = outcome.stars.evidence.sums(fit, [exact_grid(x) for x in templates])
    g, alpha = [function_of(x.lines) for x in templates], 0.3
    amounts = [x.amplitude(fit.values, sums.centres) for x in stars_of(fit.model)]
    for moves, tolerance in (
        ((0, 37.3), 2e-6),
        ((-52.1, 0), 2e-6),
        ((0.3, 0.2), 2e-6),
        ((40, -70), 5e-3),
    ):
        lags, slow = sums.anchors + np.divide(moves, C), []
        for row, (data, i) in enumerate(fit.rows):
            x = data.block.log_wave[i]
            flux = data.flux[i] + sum(amounts[k][row] * g[k](x - sums.anchors[k]) for k in (0, 1))
            slow.append(literal(flux, data.weight[i], g[0](x - lags[0]), g[1](x - lags[1]), alpha))
        gram, both = sums.gram(tuple(lags)), np.array([1, 0, 0, alpha, 0, 0, 0])
        fast = gram[:, 6] @ both / np.sqrt(both @ gram @ both * gram[:, 6, 6])
        assert fast == pytest.approx(slow, abs=tolerance)
