"""The one-dimensional CCFs from which R(s1, s2) follows, so that its grid need not be kept.

With P = sum w f g, Q = sum w g^2 and X = sum w g1 g2, an order's correlation is

    R = (P1(s1) + alpha P2(s2)) / sqrt(F (Q1(s1) + 2 alpha X(s1, s2) + alpha^2 Q2(s2)))

X is a function of s2 - s1 alone but for the ends of the order and the weights. It is taken exactly
along the two cuts through an anchor near the peak, and carried along the diagonals from there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.kernels.interpolation import interpolation_taps, resample

KINDS = POWER, CROSS, OWN, OTHER, DRIFT, BEND = range(6)
"""The products of one template at each lag with: itself; the spectrum; itself at its anchor; the
other at its anchor. Exact sums add the first two derivatives of the last along the diagonal."""


@dataclass(frozen=True)
class TemplateProducts:
    """One template's products: [kind, row, lag], at ``anchor + step * (column - middle)``."""

    anchor: float
    step: float
    middle: int
    values: Floats
    width: float
    """The template's scale."""
    steepness: Floats
    """sum w g'^2 / sum w g^2 of each row."""

    @property
    def offsets(self) -> Floats:
        """Each column's lag from the anchor."""
        return self.step * (np.arange(self.values.shape[2], dtype=float) - self.middle)

    def position(self, offsets: Floats) -> Floats:
        """The fractional columns of these lags from the anchor."""
        return offsets / self.step + self.middle

    def derivatives(self, lag: float) -> Floats:
        """[order of the derivative, kind, row]; zero outside the window."""
        size, position = self.values.shape[2], self.position(np.array([lag - self.anchor]))
        result = np.zeros((3, *self.values.shape[:2]))
        for order in range(3 if 0 <= position[0] <= size - 1 else 0):
            columns, taps = interpolation_taps(position, size, order)
            result[order] = self.values[..., columns[0]] @ taps[0] / self.step**order
        return result


@dataclass(frozen=True)
class PairSums:
    """Each row's products of both templates, and of the spectrum with itself."""

    stars: tuple[TemplateProducts, TemplateProducts]
    total: Floats
    """F = sum w f^2."""
    n_pixels: Floats
    centres: Floats

    @property
    def anchors(self) -> tuple[float, float]:
        """The lags of the two stars through which the cuts run."""
        return self.stars[0].anchor, self.stars[1].anchor

    def select(self, rows: Bools) -> "PairSums":
        """Only these rows."""
        one, two = (
            replace(c, values=c.values[:, rows], steepness=c.steepness[rows]) for c in self.stars
        )
        return PairSums((one, two), self.total[rows], self.n_pixels[rows], self.centres[rows])

    @classmethod
    def join(cls, parts: Sequence[Self], anchors: tuple[float, float]) -> Self:
        """The rows of all, on one grid about other anchors."""
        curves = []
        for k, anchor in enumerate(anchors):
            own = [part.stars[k] for part in parts]
            step = min(c.step for c in own)
            middle = max(int(max(anchor - c.anchor - c.offsets[0] for c in own) / step), 8)
            last = max(int(max(c.anchor + c.offsets[-1] - anchor for c in own) / step), 8)
            offsets = step * np.arange(-middle, last + 1.0)
            values = np.concatenate([part._about(anchors, k, offsets) for part in parts], axis=1)
            steepness = np.concatenate([c.steepness for c in own])
            width = float(np.median([c.width for c in own]))
            curves.append(TemplateProducts(anchor, step, middle, values, width, steepness))
        rest = ("total", "n_pixels", "centres")
        arrays = (np.concatenate([getattr(part, name) for part in parts]) for name in rest)
        return cls((curves[0], curves[1]), *arrays)

    def _about(self, anchors: tuple[float, float], k: int, offsets: Floats) -> Floats:
        own, moves = self.stars[k], np.subtract(anchors, self.anchors)
        other = own.values[OTHER]
        if abs(move := moves[1 - k]) < self.stars[1 - k].width:
            other = other + move * (own.values[DRIFT] + 0.5 * move * own.values[BEND])
        curves = (
            (own.values[POWER], offsets + moves[k]),
            (own.values[CROSS], offsets + moves[k]),
            (own.values[OWN], offsets),
            (other, offsets + moves[k] - move),
        )
        return np.array([resample(y, own.position(x), 0.0) for y, x in curves])

    def gram(self, lags: tuple[float, float]) -> Floats:
        """Each row's products of g1, g1', g1'', g2, g2', g2'' and f at these lags, from exact sums.

        Those of high derivatives are rough, so they serve for small steps only.
        """
        gram = np.zeros((len(self.total), 7, 7))
        gram[:, 6, 6] = self.total
        for k, (curves, lag) in enumerate(zip(self.stars, lags, strict=True)):
            values, i = curves.derivatives(lag), 3 * k
            power, steep = values[:, POWER], curves.steepness * values[0, POWER]
            gram[:, i : i + 3, 6] = values[:, CROSS].T
            gram[:, i, i : i + 3] = np.transpose([power[0], power[1] / 2, power[2] / 2 - steep])
            gram[:, i + 1, i + 1] = steep
            gram[:, i + 2, i + 2] = 3 * steep * curves.steepness
        # X comes from the cut of the star that has moved less.
        moves = np.subtract(lags, self.anchors)
        near = int(np.argmin(np.abs(moves) / [c.width for c in self.stars]))
        move, block = moves[near], np.zeros((len(gram), 3, 3))
        values = self.stars[1 - near].derivatives(lags[1 - near] - move)
        drift, bend = values[:, [DRIFT, BEND]].swapaxes(0, 1) * (abs(move) < self.stars[near].width)
        x, along = values[:, OTHER] + move * (drift + 0.5 * move * bend), drift + move * bend
        block[:, 0] = x.T
        block[:, 1, 0], block[:, 1, 1] = along[0] - x[1], along[1] - x[2]
        block[:, 2, 0] = x[2] - 2 * along[1] + bend[0]
        gram[:, :3, 3:6] = block.transpose(0, 2, 1) if near else block
        gram += np.triu(gram, 1).transpose(0, 2, 1)
        return gram
