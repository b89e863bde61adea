"""The orders' correlation functions: sampled over a window of lags, or exact at one lag."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mlccf_cli.arrays import Bools, Floats, Ints, column, ratio, row_dot

# Eight-point polynomial interpolation. A cubic would move a peak by centimetres a second.
_NODES = np.arange(-3, 5)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES.astype(float), increasing=True))


@dataclass(frozen=True)
class Local:
    """Each order's C, C' and C'' at one lag, with what its error needs."""

    value: Floats
    slope: Floats
    curvature: Floats
    n_pixels: Floats
    """N: independent good pixels of the file, less the fitted parameters."""
    sharpness: Floats
    """sum w g'^2 / sum w g^2. It equals -C''/C at the peak if the template is the star's."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def select(self, rows: Bools) -> Self:
        return type(self)(*(getattr(self, f.name)[rows] for f in fields(self)))

    def patched(self, rows: Bools, other: Self) -> Self:
        """These values, with those of ``other`` in the given rows."""
        return type(self)(
            *(np.where(rows, getattr(other, f.name), getattr(self, f.name)) for f in fields(self))
        )

    def moved(self, step: Floats | float) -> Self:
        """The same parabolas, a small step further on."""
        slope = self.slope + self.curvature * step
        return replace(self, value=self.value + 0.5 * step * (self.slope + slope), slope=slope)


def local_correlation(
    flux: Floats, weight: Floats, g: Floats, g1: Floats, g2: Floats, n_pixels: Floats
) -> Local:
    """C = P / sqrt(F Q) and its derivatives, with P = sum w f g, F = sum w f^2, Q = sum w g^2.

    ``g``, ``g1`` and ``g2`` are the shifted template and its derivatives at the pixels of ``flux``.
    """
    weighted = weight * g
    power = row_dot(weighted, g)
    # Writing f = a g + r leaves only small sums to be rounded, so 1 - C^2 survives near C = 1.
    a = column(ratio(row_dot(weighted, flux), power), g)
    rest = flux - a * g
    weighted_rest = weight * rest
    inverse = ratio(1.0, power)
    q1, q2, steepness, r0, r1, r2, rr = inverse * np.array(
        [
            row_dot(weighted, g1),
            row_dot(weighted, g2),
            row_dot(weight * g1, g1),
            *(row_dot(weighted_rest, x) for x in (g, g1, g2, rest)),
        ]
    )
    a = a[:, 0].astype(float)
    scale = ratio(1.0, np.sqrt(np.abs(a * a + 2 * a * r0 + rr)))
    p0, p1, p2 = scale * (a + r0), scale * (a * q1 + r1), scale * (a * q2 + r2)
    return Local(
        value=p0,
        slope=p1 - p0 * q1,
        curvature=p2 - 2 * p1 * q1 + p0 * (3 * q1**2 - steepness - q2),
        n_pixels=n_pixels,
        sharpness=steepness - q1**2,
    )


@dataclass(frozen=True)
class Functions:
    """C(s), a row an order, at s = ``start + step * column``. NaN where there is no overlap."""

    start: float
    step: float
    values: Floats
    expected: Floats
    """The C that each order would reach at its S/N if its lines were the template's."""

    @property
    def lags(self) -> Floats:
        return self.start + self.step * np.arange(self.values.shape[1], dtype=float)

    def column(self, lag: float) -> int:
        return int(np.clip(round((lag - self.start) / self.step), 0, self.values.shape[1] - 1))

    def select(self, rows: Bools) -> Self:
        return replace(self, values=self.values[rows], expected=self.expected[rows])

    def derivatives(self, lags: Floats) -> tuple[Floats, Floats, Floats]:
        """C, C' and C'' of row i at ``lags[i]``; zero where the row has no values."""
        columns, u = self._stencil(np.nan_to_num(lags))
        samples = np.take_along_axis(self.values, columns, axis=1)
        polynomial = np.nan_to_num(samples @ _TO_POLYNOMIAL.T).T
        value, slope, curvature = (
            np.polynomial.polynomial.polyval(
                u, np.polynomial.polynomial.polyder(polynomial, n), tensor=False
            )
            for n in range(3)
        )
        return value, slope / self.step, curvature / self.step**2

    def resampled(self, lags: Floats) -> Floats:
        """All rows at other lags; NaN outside the window."""
        columns, u = self._stencil(lags)
        taps = np.vander(u, len(_NODES), increasing=True) @ _TO_POLYNOMIAL
        values: Floats = np.einsum("rlk,lk->rl", self.values[:, columns], taps)
        return np.where((u >= _NODES[0]) & (u <= _NODES[-1]), values, np.nan)

    def _stencil(self, lags: Floats) -> tuple[Ints, Floats]:
        position = (lags - self.start) / self.step
        below = np.clip(np.floor(position), -_NODES[0], self.values.shape[1] - 1 - _NODES[-1])
        return below.astype(np.intp)[:, None] + _NODES, position - below
