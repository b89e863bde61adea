"""What the power spectrum of a fit's residual tells: correlated noise, and template mismatch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from mlccf_cli.base.arrays import Floats, Single, ratio, row_dot
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import TINY_DOUBLE
from mlccf_cli.prepare.blocks import CELL, cells
from mlccf_cli.prepare.normalisation import NormalisedBlock

_TOP_BAND, _LOWER_BAND = slice(26, 32), slice(16, 22)
"""Of a cell's power spectrum. Interpolation drains the top one, where mismatch adds nothing."""
_DRAINED = 0.8
"""A resampled spectrum has under this share of the lower band's power in the top one."""
_DRAINED_AWAY = 0.3
"""With under this share left, the pixels were smoothed by more than linear interpolation."""
_UNDRAINED = 1.8
"""Linear interpolation takes this many times as much from the lower band as again from there to
the top."""
_PLATEAU, _LEVEL = 6, 0.85
"""A band of so many frequencies is level if its upper half has this share of the lower's power."""
_ABOVE_LINES = 0.6
"""In cycles to a peak's sigma: above this, a line has a thousandth of its power."""


@dataclass(frozen=True)
class ResidualNoise:
    """The noise in a residual, told apart from the template's mismatch."""

    pixels_per_sample: float
    """The pixels that are worth one independent sample, to a velocity."""
    share: Floats
    """Of the variance that each row's error rests on. The rest is mismatch."""
    variance: Floats
    """Of each row's noise, where the weight is 1."""

    @classmethod
    def of(
        cls, blocks: Sequence[NormalisedBlock], slopes: Sequence[Floats], line_width: float
    ) -> "ResidualNoise":
        """From blocks whose ``flux`` is a residual, and the template's slope at their pixels."""
        count = max(sum(int(x.count.sum()) for x in blocks), 1)
        every = 1 + count // 100_000  # Some of many cells tell as much as all.
        power = np.concatenate([_cell_power(x.flux, x.weight, every) for x in blocks])
        shape, worth, cells_seen = _mean_shape(power), 1.0, max(count / every / CELL, 1)
        # Chance drains a band by less than three over the root of the cells.
        least = min(_DRAINED, 1 - 3 / math.sqrt(cells_seen))
        is_resampled = shape[_TOP_BAND].mean() < least * shape[_LOWER_BAND].mean()
        if is_resampled or blocks[0].is_broad:
            powers = [_cell_power(g, x.weight, every) for g, x in zip(slopes, blocks, strict=True)]
            lines = _mean_shape(np.concatenate(powers))[1:]
            worth = float(shape[1:] @ lines / max(lines.sum() * shape[1:].mean(), TINY_DOUBLE))
            worth = worth if worth > 1 + (0 if is_resampled else 3 / math.sqrt(cells_seen)) else 1.0

        # Mismatch has the width of a line, so the noise is judged from just above such frequencies.
        pixel = np.median([np.median(np.diff(x.block.log_wave[0, :MIN_PIXELS])) for x in blocks])
        first = int(np.clip(_ABOVE_LINES * CELL * pixel / line_width, 2, 20))
        density = power[:, first : first + 12].mean(axis=1)
        if is_resampled:
            top, below = power[:, _TOP_BAND].mean(axis=1), power[:, _LOWER_BAND].mean(axis=1)
            undrained = np.maximum(density, below + _UNDRAINED * (below - top))
            plateau = _plateau(shape, first)
            level = power[:, plateau].mean(axis=1) if plateau else 0.0
            density = np.where(top > _DRAINED_AWAY * below, undrained, level)
        variance = np.concatenate([row_dot(x.weight * x.flux, x.flux) / x.n_pixels for x in blocks])
        share = np.where(density > 0, ratio(density, worth * variance, fill=1.0), 1.0)
        return cls(worth, share, variance * np.minimum(share * worth, 1))


def _plateau(shape: Floats, first: int) -> slice | None:
    """The level band between the lines' power and the fall that resampling makes, if there is one.

    A merged spectrum has finer pixels than the detector, and its noise is white up to their scale.
    Smoothing leaves no such band, or only a lobe behind a gap.
    """
    for start in range(first, _LOWER_BAND.start + 1):
        lower, upper = shape[start : start + _PLATEAU].reshape(2, -1).mean(axis=1)
        if upper > _LEVEL * lower:
            has_gap = shape[first : start + 1].min() < _LEVEL * upper
            return None if has_gap else slice(start, start + _PLATEAU)
    return None


def _cell_power(values: Floats, weight: Floats, every: int) -> Floats:
    """Each row's mean power spectrum in every n-th whole cell: of white noise, its variance."""
    values, weight = cells(values)[:, ::every], cells(weight)[:, ::every]
    whole = np.asarray((weight > 0).all(axis=-1))  # A hole would add white power.
    taper = np.hanning(CELL).astype(Single)
    power = np.abs(fft.rfft(values * np.sqrt(weight) * taper)) ** 2
    by_row = (whole[:, None].astype(Single) @ power)[:, 0].astype(float)
    return ratio(by_row, whole.sum(axis=1, keepdims=True) * float(taper @ taper))


def _mean_shape(power: Floats) -> Floats:
    """The sum of the rows' power spectra, scaled to equal power."""
    return np.asarray(ratio(1.0, power.sum(axis=1)) @ power)
