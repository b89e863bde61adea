"""The orders' CCFs: sampled over a window of lags, or exact at one lag."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Ints, column, ratio, row_dot
from mlccf_cli.base.statistics import TINY
from mlccf_cli.kernels.interpolation import interpolation_taps, resample


@dataclass(frozen=True)
class LocalCcf:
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
        """The rows of all the parts."""
        return cls(*(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(cls)))

    def select(self, rows: Bools) -> Self:
        """Only these rows."""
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
) -> LocalCcf:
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
    curvature = p2 - 2 * p1 * q1 + p0 * (3 * q1**2 - steepness - q2)
    return LocalCcf(p0, p1 - p0 * q1, curvature, n_pixels, steepness - q1**2)


@dataclass(frozen=True)
class Ccfs:
    """C(s), a row an order, at s = ``start + step * column``. NaN where there is no overlap."""

    start: float
    step: float
    values: Floats
    expected: Floats
    """The C that each order would reach at its S/N if its lines were the template's."""

    @property
    def lags(self) -> Floats:
        """The lag of each column."""
        return self.start + self.step * np.arange(self.values.shape[1], dtype=float)

    def column(self, lag: float) -> int:
        """The column nearest to a lag."""
        return int(np.clip(round((lag - self.start) / self.step), 0, self.values.shape[1] - 1))

    def select(self, rows: Bools) -> Self:
        """Only these rows."""
        return replace(self, values=self.values[rows], expected=self.expected[rows])

    def pooled(self, n_pixels: Floats | Ints) -> Self:
        """The rows as one, each weighted by its signal."""
        weights = n_pixels * self.expected
        shares = weights[None] / (weights.sum() + TINY)
        is_known = np.isfinite(self.values).any(axis=0)
        values = np.where(is_known, shares @ np.nan_to_num(self.values), np.nan)
        return replace(self, values=values, expected=shares @ self.expected)

    def derivatives(self, lags: Floats) -> tuple[Floats, Floats, Floats]:
        """C, C' and C'' of row i at ``lags[i]``; zero where the row has no values."""
        position = (np.nan_to_num(lags) - self.start) / self.step
        results = []
        for order in range(3):
            columns, taps = interpolation_taps(position, self.values.shape[1], order)
            samples = np.take_along_axis(self.values, columns, axis=1)
            results.append(np.nan_to_num(row_dot(samples, taps)) / self.step**order)
        return results[0], results[1], results[2]

    def resampled(self, lags: Floats) -> Floats:
        """All rows at other lags; NaN outside the window."""
        return resample(self.values, (lags - self.start) / self.step, np.nan)
