"""Cut orders into pieces with rising wavelengths, and mark the pixels that hold no data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import numpy as np

from mlccf_cli.arrays import Bools, Floats

MIN_PIXELS = 48
"""A shorter piece cannot carry a continuum, a noise level and a line."""
GARBAGE = 1e4
"""A pixel this many times the order's typical flux is a fill value, not light."""
JUMP_STEPS = 8
"""A wavelength step this many times its neighbours' is a gap in the data."""


@dataclass(frozen=True)
class Piece:
    """A stretch of one order. Bad pixels hold zero flux."""

    order: int
    log_wave: Floats
    flux: Floats
    good: Bools
    error: Floats | None
    blaze: Floats | None

    def __getitem__(self, part: slice | Bools) -> Self:
        return replace(
            self,
            log_wave=self.log_wave[part],
            flux=self.flux[part],
            good=self.good[part],
            error=None if self.error is None else self.error[part],
            blaze=None if self.blaze is None else self.blaze[part],
        )


def cut(
    order: int,
    wave: Floats,
    flux: Floats,
    error: Floats | None,
    blaze: Floats | None,
    *,
    min_gap: float = 0.0,
) -> Iterator[Piece]:
    """The usable pieces of one order, split where the wavelength jumps by over ``min_gap``."""
    good = np.isfinite(flux) & ~_zero_runs(flux)
    error, blaze = _if_sound(error, good), _if_sound(blaze, good)
    for extra in (error, blaze):
        if extra is not None:
            good &= extra > 0
    if np.count_nonzero(good) < MIN_PIXELS:
        return
    size = np.abs(flux)
    sample = size[good][:: max(1, np.count_nonzero(good) // 256)]
    typical = np.sort(sample)[len(sample) // 2]
    if typical > 0:
        good &= size < GARBAGE * typical

    piece = Piece(order, wave, np.where(good, flux, 0), good, error, blaze)
    placed = (wave > 0) & (wave < np.inf)
    if not placed.all():
        piece = piece[placed]
    if len(piece.flux) < MIN_PIXELS:
        return
    piece = replace(piece, log_wave=np.log(piece.log_wave))
    steps = np.diff(piece.log_wave)
    if 2 * np.count_nonzero(steps < 0) > len(steps):
        piece, steps = piece[::-1], -steps[::-1]
    for start, stop in pairwise([0, *_breaks(steps, min_gap), len(piece.flux)]):
        kept = np.flatnonzero(piece.good[start:stop])
        if len(kept) >= MIN_PIXELS:
            yield piece[start + kept[0] : start + kept[-1] + 1]


def _breaks(steps: Floats, min_gap: float) -> list[int]:
    if steps.min() > 0 and steps.max() <= max(min_gap, JUMP_STEPS * steps.min()):
        return []
    padded = np.pad(np.abs(steps), 1, mode="reflect")
    usual = np.minimum(padded[:-2], padded[2:])
    jumps = steps > np.maximum(min_gap, JUMP_STEPS * usual)
    return [int(i) + 1 for i in np.flatnonzero((steps <= 0) | jumps)]


def _zero_runs(flux: Floats) -> Bools:
    """Pipelines pad with zeros. One or two in a row may be honest counts; three are padding."""
    zero = flux == 0
    middle = zero[:-2] & zero[1:-1] & zero[2:]
    runs = np.zeros(len(flux), bool)
    for offset in range(3):
        runs[offset : offset + len(middle)] |= middle
    return runs


def _if_sound(values: Floats | None, good: Bools) -> Floats | None:
    """An error or blaze array with zeros for its bad pixels; None if most of it is bad."""
    if values is None:
        return None
    sound = (values > 0) & (values < np.inf)
    if 2 * np.count_nonzero(sound & good) <= np.count_nonzero(good):
        return None
    return np.where(sound, values, 0)
