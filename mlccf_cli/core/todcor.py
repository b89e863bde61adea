"""TODCOR's surface over the lags s1 and s2 of two stars (Zucker & Mazeh 1994).

    R(s1, s2) = (P1(s1) + alpha P2(s2)) / sqrt(F (Q1(s1) + 2 alpha X(s1, s2) + alpha^2 Q2(s2)))

Each order's depth and noise are held at their present values. The orders then add up to one
linear fit, whose best light ratio alpha is known in closed form at every point.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mlccf_cli.base.arrays import Bools, Floats, ratio, row_dot
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.settings import RATIO_RANGE
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.ccf import Ccfs
from mlccf_cli.core.pair_sums import CROSS, OTHER, OWN, POWER, PairSums
from mlccf_cli.kernels.correlation import MIN_OVERLAP
from mlccf_cli.kernels.interpolation import resample

MAX_SEPARATION = to_lag(1000.0)
"""More than the stars of any but the most compact binaries ever differ by."""
_MAX_AXIS = 1200
"""Points along each axis. It bounds the memory, to some 10 MB an array."""
_ALIKE = 1 - 1e-5
"""Templates that correlate this well are one star."""


@dataclass(frozen=True)
class Surface:
    """The fall in chi-square at each [s1, s2], which is F R^2, and the light ratio there."""

    axes: tuple[Floats, Floats]
    explained: Floats
    alphas: Floats

    @property
    def separations(self) -> Floats:
        """s2 - s1 at each point."""
        return self.axes[1] - self.axes[0][:, None]

    def best(self, allowed: Bools | bool = True) -> tuple[float, tuple[float, float], float]:
        """The highest value among the points allowed, its lags, and its light ratio."""
        values = np.where(allowed, self.explained, -1)
        i, j = np.unravel_index(np.argmax(values), values.shape)
        lags = float(self.axes[0][i]), float(self.axes[1][j])
        return float(values[i, j]), lags, float(np.clip(self.alphas[i, j], *RATIO_RANGE))


def two_star_fit(z1: Floats, z2: Floats, rho: Floats) -> tuple[Floats, Floats, Floats]:
    """The fall in chi-square from two unit templates, and their amounts, which are not negative.

    ``z1`` and ``z2`` are their products with the data, and ``rho`` that with each other.
    """
    rho = rho.clip(-_ALIKE, _ALIKE)
    one, two = (z1 - rho * z2) / (1 - rho**2), (z2 - rho * z1) / (1 - rho**2)
    alone = np.maximum(np.maximum(z1, z2), 0) ** 2
    are_both = (one > 0) & (two > 0) & (rho < _ALIKE)
    return np.where(are_both, one * z1 + two * z2, alone), one.clip(TINY), two.clip(TINY)


@dataclass(frozen=True)
class Todcor:
    """An exposure's sums about a fit of one or two stars, with the orders added up."""

    sums: PairSums
    amplitudes: Floats
    """[star, row]: the fitted depth of each star's lines."""
    scales: Floats
    """[star, row]: the depths that are held, for a light ratio of 1."""
    noise: Floats
    """Each row's variance."""

    def surface(self, axes: tuple[Floats, Floats], alpha: float | None = None) -> Surface:
        """At these evenly spaced lags of the two stars, for a given light ratio or the best."""
        stars, roots, heights, cuts = self.sums.stars, [], [], []
        apart = np.r_[axes[1][0] - axes[0][:0:-1], axes[1] - axes[0][0]]
        for k, (star, axis) in enumerate(zip(stars, axes, strict=True)):
            power, cross, other = (self._curve(k, kind) for kind in (POWER, CROSS, OTHER))
            both = resample(np.array([power, cross]), star.position(axis - star.anchor), 0.0)
            roots.append(np.sqrt(np.where(both[0] > MIN_OVERLAP * power.max(), both[0], 0)))
            heights.append(ratio(both[1], roots[-1]))
            # Along each diagonal, the templates' likeness is that on the nearer of the two cuts.
            held = stars[1 - k]
            likeness = ratio(other, np.sqrt(np.abs(power * self._curve(1 - k, POWER)[held.middle])))
            at = star.position(held.anchor + (apart if k else -apart) - star.anchor)
            cuts.append(sliding_window_view(resample(likeness, at, 0.0), len(axes[1]))[::-1])
        moves = [np.abs(axis - star.anchor) for axis, star in zip(axes, stars, strict=True)]
        rho = np.where(moves[0][:, None] <= moves[1], cuts[1], cuts[0])
        z1, z2, q = heights[0][:, None], heights[1], roots[1] * ratio(1.0, roots[0])[:, None]
        if alpha is not None:
            q *= alpha
            explained = np.maximum(z1 + q * z2, 0) ** 2 / (1 + q * (2 * rho.clip(-_ALIKE) + q))
            return Surface(axes, explained, np.broadcast_to(alpha, q.shape))
        explained, one, two = two_star_fit(z1, z2, rho)
        return Surface(axes, explained, two / np.maximum(one * q, TINY))

    def search_axes(self, lag_range: tuple[float, float]) -> tuple[Floats, Floats]:
        """Lags through the anchors that cover the range, so close that no peak falls between."""
        around = self.sums.anchors[self.strong]
        low = max(lag_range[0], min(around, lag_range[1]) - MAX_SEPARATION)
        high = min(lag_range[1], max(around, lag_range[0]) + MAX_SEPARATION)
        step = max(min(x.width for x in self.sums.stars) / 2.5, (high - low) / _MAX_AXIS)
        one, two = (
            a + step * np.arange(math.floor((low - a) / step), math.ceil((high - a) / step) + 1.0)
            for a in self.sums.anchors
        )
        return one, two

    @property
    def total(self) -> float:
        """F: the chi-square with no lines at all."""
        return float(self.weights @ self.sums.total)

    @cached_property
    def strong(self) -> int:
        """The star whose lines are the stronger: 0 or 1."""
        power = np.array([x.values[POWER, :, x.middle] for x in self.sums.stars])
        return int(np.argmax((self.amplitudes**2 * power) @ (1 / self.noise)))

    @cached_property
    def weights(self) -> Floats:
        """Of each row. One in which the templates leave more than noise counts less."""
        away = self.away(weak := 1 - self.strong)
        power = self.sums.stars[weak].values[POWER][:, away]
        rest = self._rest(weak)[:, away] * (power > 0)
        excess = ratio(row_dot(rest, rest), power.sum(axis=1) * self.noise, fill=1.0)
        return 1 / (self.noise * np.maximum(excess, 1))

    def away(self, k: int) -> Bools:
        """Template k's lags that are clear of both stars."""
        star = self.sums.stars[k]
        apart = np.abs(star.offsets + star.anchor - np.array(self.sums.anchors)[:, None]).min(
            axis=0
        )
        return np.asarray(
            (apart > 2 * sum(x.width for x in self.sums.stars)) & star.values[POWER].any(axis=0)
        )

    def residual_ccf(self, k: int) -> Floats:
        """The correlation of template k with what the fit leaves, in units of the noise."""
        return ratio(
            (self.weights * self.scales[k]) @ self._rest(k), np.sqrt(self._curve(k, POWER))
        )

    def heights(self, k: int) -> tuple[float, float]:
        """Star k's fitted height in those units: beside the other star, and if it stood alone."""
        middle, other = self.sums.stars[k].middle, self.sums.stars[1 - k].middle
        power, shared = self._curve(k, POWER)[middle] + TINY, self._curve(k, OTHER)[middle]
        free = math.sqrt(
            max(1 - shared**2 / (power * self._curve(1 - k, POWER)[other] + TINY), TINY)
        )
        alone = float(self.amplitudes[k].sum() / (self.scales[k].sum() + TINY) * math.sqrt(power))
        return float(alone * free + self.residual_ccf(k)[middle] / max(free, MIN_OVERLAP)), alone

    def isolated(self, k: int) -> Ccfs:
        """Star k's CCFs, in a spectrum from which the other is taken out."""
        star, partner, depth = self.sums.stars[k], self.sums.stars[1 - k], self.amplitudes[1 - k]
        power, cross = partner.values[[POWER, CROSS], :, partner.middle]
        total = np.maximum(self.sums.total - depth * (2 * cross - depth * power), 0)
        own = star.values[CROSS] - depth[:, None] * star.values[OTHER]
        values = ratio(own, np.sqrt(np.abs(star.values[POWER] * total[:, None])), fill=np.nan)
        expected = self.amplitudes[k] * np.sqrt(
            np.abs(ratio(star.values[POWER, :, star.middle], total))
        )
        return Ccfs(star.anchor + float(star.offsets[0]), star.step, values, expected.clip(TINY, 1))

    def _rest(self, k: int) -> Floats:
        values, depths = self.sums.stars[k].values, self.amplitudes[..., None]
        return np.asarray(values[CROSS] - depths[k] * values[OWN] - depths[1 - k] * values[OTHER])

    def _curve(self, k: int, kind: int) -> Floats:
        """A product of template k, summed over the rows."""
        partner = {CROSS: 1.0, OTHER: self.scales[1 - k]}.get(kind, self.scales[k])
        return np.asarray(
            (self.weights * self.scales[k] * partner) @ self.sums.stars[k].values[kind]
        )
