"""Normalise a template's pieces and merge them on one fine ln(lambda) grid."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, Ints, ratio
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import TINY
from mlccf_cli.kernels.spline_fit import smooth
from mlccf_cli.prepare.blocks import (
    CELL,
    KNOT_SPACING,
    KNOT_SPACING_IN_WIDTHS,
    cell_quantiles,
    spline_layout,
    to_block,
)
from mlccf_cli.prepare.normalisation import level_block
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.templates.denoise import low_pass, noise_cutoff
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.septic import interpolate_septic

ENVELOPE_SPACING = to_lag(3000.0)
"""Far stiffer than a spectrum's continuum, which can then absorb whatever this one gets wrong."""
_MIN_SEGMENTS = 4
"""Of an envelope that has a blaze to follow."""

_BLAZE_LEFT = 1.7
"""A stiffer envelope leaves more of broad lines, but under this many times their variance."""

EDGE_PIXELS = 3
"""Interpolation is not trusted this close to an end or a gap."""
POINTS_PER_SCALE = 8
"""To the width of the lines, so that a cubic spline does not move them."""
MAX_POINTS = 8_000_000
"""It bounds the memory of a template, to some 150 MB."""
_STRAY_ENVELOPE, _FLAT_ENVELOPE = 0.02, 1.04
"""An envelope that, but for this share at each extreme, varies by less than this factor is that of
a normalised spectrum."""
_FINE_PIXELS = 0.25
"""The grid follows the pixels at this quantile of width, so that few are undersampled."""
_SPIKE_SHARE = 0.8
"""A spike stands above its nearest pixels by this share of its whole height; a line does not."""
_DARK, _BLACK = 0.02, 1e-3
"""Shares of the median envelope: below the first the flux is noise, and the second keeps it from
zero."""
_CELL_TOP, _IN_LINE, _IN_LINE_WEIGHT = 0.9, 0.97, 0.1
"""A cell's top is this quantile. One below this share of the envelope lies in a line, and has this
weight."""
_FADE_SHARE = 0.25
"""An order fades in and out over this share of its length, about its overlap with the next."""


@dataclass(frozen=True)
class _Levelled:
    log_wave: Floats
    flux: Floats
    envelope: Floats
    trusted: Bools
    light: Floats
    """Grows with the S/N: the weight of this piece where two overlap."""


def merge_pieces(pieces: Sequence[Piece]) -> GriddedSpectrum:
    """One normalised spectrum from a template's pieces, with its noise filtered out."""
    parts = [_level(piece, ENVELOPE_SPACING, _MIN_SEGMENTS) for piece in pieces]
    fluxes, width = _normalised(parts)
    pixels = np.concatenate([np.diff(part.log_wave) for part in parts])
    ends = np.array(sorted(part.log_wave[[0, -1]].tolist() for part in parts))
    spacing = KNOT_SPACING_IN_WIDTHS * width * float(np.median(pixels))
    # An envelope that can follow the lines takes their wings. But orders that overlap need theirs.
    if spacing > min(ENVELOPE_SPACING, np.ptp(ends, axis=1).max() / _MIN_SEGMENTS) and np.all(
        ends[1:, 0] > ends[:-1, 1]
    ):
        parts = [_level(piece, max(2 * spacing, ENVELOPE_SPACING), 1) for piece in pieces]
        fluxes, _ = _normalised(parts)
    elif spacing > KNOT_SPACING and not _is_level(parts):
        parts, fluxes = _stiffest_orders(pieces, max(spacing, ENVELOPE_SPACING))

    first, last = ends.min(), ends.max()
    refinement = np.clip(math.ceil(POINTS_PER_SCALE / width), 1, 4)
    step = max(float(np.quantile(pixels, _FINE_PIXELS) / refinement), (last - first) / MAX_POINTS)
    grid = first + step * np.arange(math.ceil((last - first) / step), dtype=float)
    return GriddedSpectrum(
        float(first), step, *_co_add(parts, fluxes, grid), float(np.median(pixels))
    )


def central_parts(pieces: Sequence[Piece]) -> list[Piece]:
    """The pieces, each ending just past the middle of its overlap with the next."""
    parts = sorted(pieces, key=lambda piece: piece.log_wave[0])
    for k in range(len(parts) - 1):
        one, two = parts[k : k + 2]
        middle = (one.log_wave[-1] + two.log_wave[0]) / 2
        stop, start = one.log_wave.searchsorted(middle) + CELL, two.log_wave.searchsorted(middle)
        if min(one.good[:stop].sum(), two.good[start:].sum()) > 4 * CELL and start > CELL:
            parts[k : k + 2] = one[:stop], two[start - CELL :]
    return parts


def _seamless(parts: Sequence[_Levelled], fluxes: list[Floats]) -> list[Floats]:
    """Tilted so that each order meets the next. Beside broad lines, a step would pass for one."""
    ends = np.ones((len(parts), 2))
    for one, two in pairwise(np.argsort([part.log_wave[0] for part in parts])):
        shared = parts[one].trusted & (parts[one].log_wave > parts[two].log_wave[0])
        shared &= parts[one].log_wave < parts[two].log_wave[-1]
        if shared.any():
            other = np.interp(parts[one].log_wave[shared], parts[two].log_wave, fluxes[two])
            step = np.clip(np.median(fluxes[one][shared] / other.clip(_DARK)), 1 / 2, 2)
            ends[one, 1], ends[two, 0] = step**-0.5, step**0.5
    return [flux * np.linspace(a, b, len(flux)) for flux, (a, b) in zip(fluxes, ends, strict=True)]


def _stiffest_orders(
    pieces: Sequence[Piece], spacing: float
) -> tuple[list[_Levelled], list[Floats]]:
    """Orders with broad lines, each over the stiffest envelope that follows its blaze."""
    trials = []
    for n_segments in (1, 2, _MIN_SEGMENTS):
        parts = [_level(piece, spacing, n_segments, by_tops=False) for piece in pieces]
        trials.append(
            (parts, fluxes := _normalised(parts)[0], sum(float(np.var(x)) for x in fluxes))
        )
    parts, fluxes, _ = next(x for x in trials if x[2] <= _BLAZE_LEFT * trials[-1][2])
    return parts, _seamless(parts, fluxes)


def _is_level(parts: Sequence[_Levelled]) -> bool:
    envelope = np.concatenate([part.envelope for part in parts])
    low, high = np.quantile(envelope, [_STRAY_ENVELOPE, 1 - _STRAY_ENVELOPE])
    return bool(high < _FLAT_ENVELOPE * low)


def _normalised(parts: Sequence[_Levelled]) -> tuple[list[Floats], float]:
    """Their fluxes over their envelopes, without noise; and the lines' width in pixels."""
    # A template that comes normalised is left exactly as it is.
    level = np.median(np.concatenate([p.envelope for p in parts])) if _is_level(parts) else None
    fluxes: list[Floats] = [p.flux / (p.envelope if level is None else level) for p in parts]
    # An order with next to no light is all noise, and must not speak for the rest.
    lights = np.array([np.mean(p.light) for p in parts])
    shares = np.minimum(lights / np.median(lights), 1)
    cutoff = noise_cutoff([x * f[p.trusted] for x, f, p in zip(shares, fluxes, parts, strict=True)])
    if cutoff is not None:
        fluxes = [low_pass(flux, cutoff) for flux in fluxes]
    spread = steepness = 0.0
    for share, flux, part in zip(shares, fluxes, parts, strict=True):
        if len(seen := share * flux[part.trusted]):
            spread += float(np.var(seen)) * len(seen)
            steepness += float(np.sum((share * np.diff(flux)[part.trusted[1:]]) ** 2))
    return fluxes, math.sqrt((spread + TINY) / (steepness + TINY))


def _level(piece: Piece, spacing: float, min_segments: int, *, by_tops: bool = True) -> _Levelled:
    """Bridge bad pixels and narrow spikes, and find the upper envelope or else the mean one.

    The upper one rides over a blaze's falling ends, by more than broad lines are deep.
    """
    n_segments, segment = spline_layout(piece, spacing, min_segments)
    block, clipped, _ = level_block(to_block([piece], n_segments, segment))
    length, unit = len(piece.flux), block.unit[0]
    if by_tops:
        envelope = unit * _envelope(clipped.astype(float), block.good, n_segments)[:length]
    else:
        envelope = unit * smooth(clipped.astype(float), 1.0 * block.good, n_segments)[0, :length]
    chord = np.linspace(envelope[0], envelope[-1], length)
    if by_tops and n_segments < _MIN_SEGMENTS and envelope.sum() < chord.sum():
        envelope = chord  # A blaze bulges. What sags over so short a piece is a line.
    flux = unit * block.flux[0, :length].astype(float)
    beyond = (clipped != block.flux)[0, :length]
    # Wide excursions, and the tips of wide ones, are lines that belong to the template.
    spike = beyond & ~ndimage.binary_opening(beyond, np.ones(4, bool))
    at = np.flatnonzero(spike)
    near, far = (_median_around(flux, at, reach) for reach in (3, 16))
    spike[at] = np.abs(flux[at] - near) > _SPIKE_SHARE * np.abs(flux[at] - far)
    good = piece.good & ~spike
    gaps = ndimage.binary_opening(~good, np.ones(3, bool))
    gaps[[0, -1]] = True
    trusted = ~ndimage.binary_dilation(gaps, iterations=EDGE_PIXELS)
    trusted &= envelope > _DARK * np.median(envelope)
    trusted &= envelope > _BLACK * unit
    envelope = np.maximum(envelope, _BLACK * max(float(np.median(envelope)), unit))
    # In a long gap the envelope may sink to nothing, so the bridge is built after dividing by it.
    flux = envelope * np.interp(piece.log_wave, piece.log_wave[good], (flux / envelope)[good])
    light = envelope if block.blaze is None else envelope * block.blaze[0, :length]
    return _Levelled(piece.log_wave, flux, envelope, trusted, light)


def _median_around(flux: Floats, at: Ints, reach: int) -> Floats:
    around = flux.take(at[:, None] + np.arange(-reach, reach + 1), mode="clip")
    return np.sort(around, axis=1)[:, reach]


def _envelope(flux: Floats, good: Bools, n_segments: int) -> Floats:
    """A stiff spline along the tops of the cells, with little regard for cells inside lines."""
    tops = np.repeat(np.nan_to_num(cell_quantiles(flux, good, _CELL_TOP)[0]), CELL, axis=1)
    weight = good.astype(float)
    for _ in range(4):
        envelope = smooth(tops, weight, n_segments)
        weight = good * np.where(tops < _IN_LINE * envelope, _IN_LINE_WEIGHT, 1.0)
    return np.asarray(envelope[0])


def _co_add(parts: list[_Levelled], fluxes: list[Floats], grid: Floats) -> tuple[Floats, Bools]:
    total, weights = np.zeros(len(grid)), np.zeros(len(grid))
    brightest = max(float(part.light.max()) for part in parts)
    for part, flux in zip(parts, fluxes, strict=True):
        where = slice(*np.searchsorted(grid, part.log_wave[[0, -1]]))
        # Fade each order in and out, so that no step is left where one hands over to the next.
        from_end = np.minimum(np.arange(len(flux)), np.arange(len(flux))[::-1]) + 1
        fade = np.minimum(from_end / (_FADE_SHARE * len(flux)), 1) * part.light / brightest
        weight = np.interp(grid[where], part.log_wave, fade)
        weight *= np.interp(grid[where], part.log_wave, part.trusted.astype(float)) == 1
        total[where] += weight * interpolate_septic(part.log_wave, flux, grid[where])
        weights[where] += weight
    return ratio(total, weights), weights > 0
