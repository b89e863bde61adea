"""Cut orders into pieces with rising wavelengths, and mark the pixels that hold no data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, sorted_median
from mlccf_cli.base.limits import MIN_PIXELS

GARBAGE = 1e4
"""A pixel this many times the order's typical flux is a fill value, not light."""
MIN_STEP, MAX_STEP = 1e-8, 3e-3
"""Pixels narrower than 3 m/s or wider than 900 km/s betray a false wavelength scale."""
_NEGATIVE_SIGMAS = 10
"""Noise takes no pixel so far below zero, even where it is twice the usual."""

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
    doubt: Floats | None = None
    """What a pixel's variance is to be multiplied by, for a correction that was made to it."""
    wave_error: float = 0.0
    """Of its ln(lambda), as a whole."""

    @property
    def pixel(self) -> float:
        """The mean width of its pixels, in ln(lambda)."""
        return float(self.log_wave[-1] - self.log_wave[0]) / len(self.flux)

    def without(self, pixels: Bools) -> "Piece":
        """The piece with these pixels marked bad."""
        return replace(self, good=self.good & ~pixels, flux=self.flux * ~pixels)

    @classmethod
    def joined(cls, parts: Sequence["Piece"]) -> "Piece":
        """Stretches of one order, end to end."""
        arrays = ([getattr(part, x.name) for part in parts] for x in fields(cls)[1:-1])
        joined: list[Any] = [None if x[0] is None else np.concatenate(x) for x in arrays]
        return replace(cls(parts[0].order, *joined), wave_error=parts[0].wave_error)

    def __getitem__(self, part: slice | Bools) -> "Piece":
        error, blaze, doubt = (
            None if x is None else x[part] for x in (self.error, self.blaze, self.doubt)
        )
        arrays = self.log_wave[part], self.flux[part], self.good[part]
        return Piece(self.order, *arrays, error, blaze, doubt, self.wave_error)


def cut_order(
    order: int,
    wave: Floats,
    flux: Floats,
    error: Floats | None,
    blaze: Floats | None,
    *,
    lag: float = 0.0,
    min_gap: float = 0.0,
) -> Iterator[Piece]:
    """The usable pieces of one order, moved by ``lag`` and split at jumps of over ``min_gap``."""
    if len(flux) < MIN_PIXELS:
        return
    with np.errstate(all="ignore"):
        log_wave = np.log(wave)
        log_wave += lag
        steps = log_wave[1:] - log_wave[:-1]
        least, most, low, high = steps.min(), steps.max(), flux.min(), flux.max()
    # Most orders are flawless, which their extremes show at a third of the cost of a closer look.
    if (
        least > 0
        and most <= max(min_gap, JUMP_STEPS * least) < np.inf
        and 0 < low < high < GARBAGE * low
        and all(x is None or 0 < x.min() <= x.max() < np.inf for x in (error, blaze))
    ):
        if MIN_STEP < (log_wave[-1] - log_wave[0]) / len(flux) < MAX_STEP:
            yield Piece(order, log_wave, flux, np.ones(len(flux), bool), error, blaze)
    elif piece := _with_flaws_marked(order, log_wave, flux, error, blaze):
        yield from _steady_parts(piece, min_gap)


def _with_flaws_marked(
    order: int, log_wave: Floats, flux: Floats, error: Floats | None, blaze: Floats | None
) -> Piece | None:
    good = np.isfinite(flux)
    if not flux.all():
        good &= ~_zero_runs(flux)
    error, blaze = _if_sound(error, good), _if_sound(blaze, good)
    for extra in (error, blaze):
        if extra is not None:
            good &= extra > 0
    if not (placed := np.isfinite(log_wave)).all():
        log_wave, flux, good = log_wave[placed], flux[placed], good[placed]
        error, blaze = (None if x is None else x[placed] for x in (error, blaze))
    count = np.count_nonzero(good)
    if count < MIN_PIXELS:
        return None
    size = np.abs(flux)
    sample = np.sort((size if count == len(size) else size[good])[:: max(1, count // 128)])
    if sample[0] == sample[-1] and np.ptp(size[good]) == 0:
        return None
    typical = float(sample[len(sample) // 2])
    if typical > 0 and not size.max() < GARBAGE * typical:
        good &= size < GARBAGE * typical
    if flux.min(initial=0, where=good) < -typical / 2:
        good &= ~_far_below_zero(flux, good)
    return Piece(
        order, log_wave, flux if good.all() else np.where(good, flux, 0), good, error, blaze
    )


def _steady_parts(piece: Piece, min_gap: float) -> Iterator[Piece]:
    steps = piece.log_wave[1:] - piece.log_wave[:-1]
    if 2 * np.count_nonzero(steps < 0) > len(steps):
        piece, steps = piece[::-1], -steps[::-1]
    for start, stop in pairwise([0, *_breaks(steps, min_gap), len(piece.flux)]):
        kept = piece.good[start:stop]
        span = piece.log_wave[stop - 1] - piece.log_wave[start]
        if np.count_nonzero(kept) >= MIN_PIXELS and MIN_STEP < span / len(kept) < MAX_STEP:
            yield piece[start + int(kept.argmax()) : stop - int(kept[::-1].argmax())]


def _breaks(steps: Floats, min_gap: float) -> list[int]:
    if (least := steps.min()) > 0 and steps.max() <= max(min_gap, JUMP_STEPS * least):
        return []
    padded = np.pad(np.abs(steps), 1, mode="reflect")
    usual = np.minimum(padded[:-2], padded[2:])
    jumps = steps > np.maximum(min_gap, JUMP_STEPS * usual)
    return [int(i) + 1 for i in np.flatnonzero((steps <= 0) | jumps)]


def _far_below_zero(flux: Floats, good: Bools) -> Bools:
    """No light is negative, unless a continuum was subtracted: then much of it is."""
    sound = flux[good]
    if np.count_nonzero(sound < 0) > len(sound) / 10:
        return np.zeros(len(flux), bool)
    noise, level = sorted_median(np.abs(np.diff(sound))), sorted_median(sound)
    return flux < -max(_NEGATIVE_SIGMAS * noise, level / 2)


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
