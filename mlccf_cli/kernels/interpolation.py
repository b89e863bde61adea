"""Interpolation on uniform grids: B-splines that shift continuously, and eight-point taps."""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Floats, Ints

# Eight-point polynomial interpolation. A cubic would move a peak by centimetres a second.
_NODES = np.arange(-3, 5)
_TO_POLYNOMIAL = np.linalg.inv(np.vander(_NODES.astype(float), increasing=True))


def interpolation_taps(position: Floats, size: int, order: int = 0) -> tuple[Ints, Floats]:
    """The columns, of ``size``, and their weights for a derivative at fractional columns."""
    below = np.clip(np.floor(position), -_NODES[0], size - 1 - _NODES[-1])
    polynomials = (
        np.polynomial.polynomial.polyder(_TO_POLYNOMIAL, order) if order else _TO_POLYNOMIAL
    )
    taps = np.vander(position - below, len(polynomials), increasing=True) @ polynomials
    return below.astype(np.intp)[:, None] + _NODES, taps


def resample(values: Floats, position: Floats, fill: float) -> Floats:
    """Along the last axis, at fractional columns."""
    size = values.shape[-1]
    columns, taps = interpolation_taps(position, size)
    result: Floats = np.einsum("...lk,lk->...l", values[..., columns], taps)
    return np.where((position >= 0) & (position <= size - 1), result, fill)


@dataclass(frozen=True)
class Grid:
    """B-spline coefficients at ``start + step * k``. Beyond both ends the function is zero."""

    start: float
    step: float
    coefficients: Floats
    degree: int
    """1 (the coefficients are samples, joined by straight lines) or 3."""

    def locate(self, log_wave: Floats, lag: Floats | float = 0.0) -> tuple[Ints, Floats]:
        """The grid point at or below each x - s, and the fraction of a step past it."""
        position = log_wave - (self.start + lag)
        position *= 1 / self.step
        below = np.floor(position)
        fraction = np.empty(position.shape, self.coefficients.dtype)
        return below.astype(np.intp), np.subtract(
            position, below, out=fraction, casting="same_kind"
        )

    def at(self, log_wave: Floats, lag: float = 0.0) -> Floats:
        """g(x - s)."""
        index, fraction = self.locate(log_wave, lag + self.degree // 2 * self.step)
        terms = [
            tap * self.coefficients[k:].take(index, mode="clip")
            for k, tap in enumerate(self.taps(fraction))
        ]
        return sum(terms[1:], terms[0])

    def derivatives(self, log_wave: Floats, lag: Floats | float) -> tuple[Floats, Floats, Floats]:
        """g(x - s) of a cubic spline, and its first two derivatives by s."""
        return cubic_terms(self.coefficients, *self.locate(log_wave, lag + self.step), self.step)

    def taps(self, fraction: Floats) -> list[Floats]:
        """Weights of consecutive coefficients; the first is ``degree // 2`` below the point."""
        rest = 1 - fraction
        if self.degree == 1:
            return [rest, fraction]
        left, right = rest * rest * rest / 6, fraction * fraction * fraction / 6
        return [
            left,
            2 / 3 - fraction * fraction + 3 * right,
            2 / 3 - rest * rest + 3 * left,
            right,
        ]


def cubic_terms(
    coefficients: Floats, index: Ints, u: Floats, step: float
) -> tuple[Floats, Floats, Floats]:
    """A cubic B-spline ``u`` steps past the points ``index + 1``, and two derivatives by shift."""
    c0, c1, c2, c3 = (coefficients[k:].take(index, mode="clip") for k in range(4))
    # Between two grid points the cubic is c1 + p2 / 6 + p1 u + p2 u^2 / 2 + p3 u^3 / 6.
    rise, next_rise = c1 - c0, c2 - c1
    p1, p2 = 0.5 * (next_rise + rise), next_rise - rise
    p3u = (c3 - c2 - next_rise - p2) * u
    values = c1 + p2 * (1 / 6) + u * (p1 + u * (0.5 * p2 + p3u * (1 / 6)))
    return values, (p1 + u * (p2 + 0.5 * p3u)) * (-1 / step), (p2 + p3u) * step**-2
