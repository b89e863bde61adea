"""Weighted least-squares cubic splines for many rows at once.

Knots are evenly spaced in pixels and shared by all rows, which turns the normal equations into
two matrix products and one banded solve. scipy's spline fitters take a row at a time.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import lapack

from mlccf_cli.base.arrays import Floats

_PAIRS = [(i, j) for i in range(4) for j in range(i, 4)]
_ROUNDING = 1e-13
"""On the diagonal, it keeps a stiff spline's equations positive definite."""

_PENALTIES = ((1e-7, (-1.0, 3.0, -3.0, 1.0)), (1e-11, (-1.0, 1.0)), (1e-14, (1.0,)))
"""Faint penalties on differences of coefficients. They carry the curve across empty stretches."""
_ENVELOPE_STIFFNESS, _BELOW_ENVELOPE, _ENVELOPE_PASSES = 0.3, 0.003, 10
"""Of an upper envelope: in a segment's weight; the share of its weight that a point below keeps;
and the passes in which it rises."""


@lru_cache(maxsize=64)
def _basis(length: int, dtype: np.dtype[Any]) -> tuple[Floats, Floats]:
    """The four B-splines that reach into one segment, and their products in pairs."""
    u = (np.arange(length) + 0.5) / length
    v = 1 - u
    basis = np.stack([v**3, 4 - 6 * u**2 + 3 * u**3, 4 - 6 * v**2 + 3 * v**3, u**3], axis=1) / 6
    products = np.stack([basis[:, i] * basis[:, j] for i, j in _PAIRS], axis=1)
    return basis.astype(dtype), products.astype(dtype)


@lru_cache(maxsize=64)
def _penalty(n_coefficients: int) -> Floats:
    bands = np.zeros((4, 1, n_coefficients))
    for strength, stencil in _PENALTIES:
        count = n_coefficients - len(stencil) + 1
        for i, j in _PAIRS:
            if j < len(stencil):
                bands[j - i, 0, i : i + count] += strength * stencil[i] * stencil[j]
    return bands


@lru_cache(maxsize=64)
def _roughness(n_coefficients: int) -> Floats:
    """The bands of the sum of squared third differences, which a parabola does not feel."""
    bands, stencil = np.zeros((4, 1, n_coefficients)), _PENALTIES[0][1]
    for i, j in _PAIRS:
        bands[j - i, 0, i : i + n_coefficients - 3] += stencil[i] * stencil[j]
    bands[0] += _ROUNDING
    return bands


def roughness_slope(coefficients: Floats) -> Floats:
    """Half the gradient of the sum of the coefficients' squared third differences."""
    return -np.diff(np.pad(np.diff(coefficients, 3), ((0, 0), (3, 3))), 3)


def subdivided(coefficients: Floats) -> Floats:
    """The same splines, with a knot added in the middle of each segment."""
    finer = np.empty((len(coefficients), 2 * coefficients.shape[1] - 3))
    finer[:, ::2] = (coefficients[:, :-1] + coefficients[:, 1:]) / 2
    finer[:, 1::2] = (coefficients[:, :-2] + 6 * coefficients[:, 1:-1] + coefficients[:, 2:]) / 8
    return finer


class SplineFit:
    """The normal equations for given weights. The row length is a multiple of ``n_segments``.

    Pixels keep the precision of ``weight``; coefficients are always double.
    """

    def __init__(self, weight: Floats, n_segments: int) -> None:
        self._n_rows, self._n_segments = len(weight), n_segments
        self._basis, products = _basis(weight.shape[1] // n_segments, weight.dtype)
        sums = self._by_segment(weight, products)
        bands = np.zeros((4, self._n_rows, n_segments + 3))
        for k, (i, j) in enumerate(_PAIRS):
            bands[j - i, :, i : i + n_segments] += sums[:, :, k]
        typical = bands[0].sum(axis=1, keepdims=True) / n_segments
        # The rounding of the sums must not cost the matrix its positive definiteness.
        bands[0] *= 1 + 50 * float(np.finfo(weight.dtype).eps)
        self.typical = np.where(typical > 0, typical, 1)[:, 0]
        """Each row's weight in a segment."""
        self._bands = bands + self.typical[:, None] * _penalty(n_segments + 3)
        self._factorise(self._bands)

    def stiffen(self, stiffness: Floats) -> Floats:
        """Penalise each row's roughness by this factor. Returns ln of each row's determinant."""
        self._factorise(self._bands + stiffness[:, None] * _roughness(self._n_segments + 3))
        return np.asarray(2 * np.log(self._factor[0]).reshape(self._n_rows, -1).sum(axis=1))

    def _factorise(self, bands: Floats) -> None:
        self._factor, failed = lapack.dpbtrf(bands.reshape(4, -1), lower=True)
        if failed:
            raise np.linalg.LinAlgError("the continuum's normal equations are singular")

    def moments(self, weighted: Floats) -> Floats:
        """The right-hand side, from weighted data. A leading axis may hold several sets."""
        sums = self._by_segment(weighted, self._basis)
        moments = np.zeros((*weighted.shape[:-1], self._n_segments + 3))
        for i in range(4):
            moments[..., i : i + self._n_segments] += sums[..., i]
        return moments

    def solve(self, moments: Floats) -> Floats:
        """The coefficients that fit data with these moments."""
        sides = moments.reshape(-1, self._factor.shape[1]).T
        return np.reshape(lapack.dpbtrs(self._factor, sides, lower=True)[0].T, moments.shape)

    def curve(self, coefficients: Floats) -> Floats:
        """The splines at each pixel."""
        local = coefficients[:, np.arange(self._n_segments)[:, None] + np.arange(4)]
        segments = local.reshape(-1, 4).astype(self._basis.dtype) @ self._basis.T
        return segments.reshape(self._n_rows, -1)

    def _by_segment(self, values: Floats, columns: Floats) -> Floats:
        sums = values.reshape(-1, len(columns)) @ columns
        return sums.reshape(*values.shape[:-1], self._n_segments, -1).astype(float)


def smooth(
    values: Floats, weight: Floats, n_segments: int, stiffness: Floats | None = None
) -> Floats:
    """The spline closest to each row of ``values``. Stiffness counts in a segment's weight."""
    fit = SplineFit(weight, n_segments)
    if stiffness is not None:
        fit.stiffen(stiffness * fit.typical)
    return fit.curve(fit.solve(fit.moments(weight * values)))


def upper_envelope(values: Floats, weight: Floats, noise: Floats, n_segments: int) -> Floats:
    """A stiff spline along the top of each row: points over ``noise`` below it hardly count."""
    shares, stiffness = weight, np.full(len(values), _ENVELOPE_STIFFNESS)
    for _ in range(_ENVELOPE_PASSES):
        level = smooth(values, shares, n_segments, stiffness)
        shares = np.where(values > level - noise, weight, _BELOW_ENVELOPE * weight)
    return level
