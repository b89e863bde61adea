"""Keep ``-t self`` on the star, when other lines stand still: gas between the stars, or the sky.

Their narrow lines would outweigh a hot star's broad ones. So the exposures are first aligned blind
to all that is narrow, and the narrow lines are let back in only if they prove to move with the
star.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, ratio, sorted_median
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.statistics import SIGMA_PER_MAD
from mlccf_cli.exposure.preparation import prepare_spectrum
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.prepare.narrow import (
    MIN_WIDTH_PIXELS,
    narrow_features,
    running_median,
    width_in_pixels,
    without_narrow,
)
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.records.results import Measurement
from mlccf_cli.series.cache import Read
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates

BLIND_WIDTH = to_lag(240.0)
"""Interstellar, nebular and sky lines are under half as wide, even at R = 5,000."""

_MOST_NARROW = 0.15
"""Of the pixels. Narrow lines that cover more are a cool star's own forest."""

_LEAST_BROAD = 0.02
"""In depth. Lesser dips may be the continuum's."""

_SAMPLED_ROWS = 6
"""A forest shows in so many rows, which spares a cool star the search of the rest."""

_COHERENT = 1.3
"""Lines belong to the frame in which their sum has this many times the power that it has in
others."""

_MOST_JUDGED = 24
"""So many exposures tell a frame as well as more would."""

_TRACKING = 0.15
"""Velocities follow the observer if they keep within this share of the correction's own spread."""


def has_two_widths(pieces: Sequence[Piece]) -> bool:
    """Whether an exposure has a few narrow features, and broad lines beneath them."""
    by_wavelength = sorted(pieces, key=lambda piece: piece.log_wave[0])
    sample = by_wavelength[:: max(1, len(pieces) // _SAMPLED_ROWS)]
    if np.median([_narrow_share(piece) for piece in sample]) > _MOST_NARROW:
        return False
    blind = [without_narrow(piece, BLIND_WIDTH) for piece in pieces]
    if all(np.array_equal(x.good, y.good) for x, y in zip(pieces, blind, strict=True)):
        return False
    return any(map(_has_broad_line, blind))


def _narrow_share(piece: Piece) -> float:
    """Of the pixels; or all, if they are rougher on the scale of narrow lines than noise is."""
    width = width_in_pixels(piece.log_wave, BLIND_WIDTH)
    if width < MIN_WIDTH_PIXELS or (flux := piece.flux[piece.good]).size < 2 * width:
        return 0.0
    rough = ndimage.gaussian_filter1d(flux - running_median(flux, width), 1.0)
    noise = (
        sorted_median(np.abs(flux[4:] + flux[:-4] - 2 * flux[2:-2])) * SIGMA_PER_MAD / np.sqrt(6)
    )
    return float(np.mean(np.abs(rough) > np.maximum(2 * noise, _LEAST_BROAD * np.median(flux))))


def _has_broad_line(piece: Piece) -> bool:
    width = width_in_pixels(piece.log_wave, BLIND_WIDTH)
    flux = (piece.flux if piece.blaze is None else ratio(piece.flux, piece.blaze))[piece.good]
    if width < MIN_WIDTH_PIXELS or len(flux) < 4 * width:
        return False
    smooth = running_median(flux, width)
    depth = ndimage.grey_closing(smooth, 8 * width) - smooth
    noise = sorted_median(np.abs(np.diff(flux))) / np.sqrt(width)
    return bool(np.any(depth > np.maximum(_LEAST_BROAD * np.abs(smooth).max(), 10 * noise)))


def narrow_lines_frame(blind: LeaveOneOutTemplates, read: Read) -> str | None:
    """``star``, ``barycentre`` or ``observer``; None if the exposures do not move enough to
    tell."""
    request, canvas = replace(blind.request, blind_to=0.0), blind.canvas
    grid = canvas.start + canvas.step * np.arange(canvas.size)
    sums, counts = np.zeros((2, 3, canvas.size))
    observers: list[float] = []
    for name, member in list(blind.members.items())[:_MOST_JUDGED]:
        prepared = prepare_spectrum(read(name), None, request)
        observers.append(ObserverFrame.of(prepared.spectrum, prepared.selection).lag)
        for piece in prepared.selection.pieces:
            heights = _narrow_heights(piece)
            for k, lag in enumerate((member.lag, 0.0, observers[-1] - observers[0])):
                span = slice(*grid.searchsorted(piece.log_wave[[0, -1]] - lag))
                sums[k, span] += np.interp(grid[span] + lag, piece.log_wave, heights)
                counts[k, span] += 1
    star, *others = np.sum(ratio(sums, counts) ** 2, axis=1)
    if star > _COHERENT * max(others):
        return "star"
    return (
        None
        if max(others) < _COHERENT * star
        else ("barycentre", "observer")[int(np.argmax(others))]
    )


def _narrow_heights(piece: Piece) -> Floats:
    width = max(width_in_pixels(piece.log_wave, BLIND_WIDTH), MIN_WIDTH_PIXELS)
    found, heights = narrow_features(
        piece.log_wave, piece.flux, piece.good, (width + 0.1) * piece.pixel
    )
    level = running_median(
        np.abs(np.where(piece.good, piece.flux, np.median(piece.flux[piece.good]))), width
    )
    return np.asarray(np.clip(ratio(heights * found, level), -1, 1))


def still_lines_note(frame: str | None) -> Note:
    """For the rows of a series that is measured blind to its narrow lines."""
    if frame is None:
        return Flag.STILL_LINES.note(
            "Narrow lines were left out. The exposures move too little to tell whether they are "
            "the star's, or stand still like interstellar gas."
        )
    like = "interstellar or nebular gas" if frame == "barycentre" else "the sky"
    return Flag.STILL_LINES.note(f"Narrow lines that stand still, like {like}, were left out.")


def follows_observer(rows: Sequence[Measurement]) -> bool:
    """Whether these velocities are those of something that moves with the Earth."""
    known = [
        (x.berv_kms, x.rv_kms, x.rv_err_kms)
        for x in rows
        if x.frame == "barycentric" and x.berv_kms is not None and x.rv_kms is not None
    ]
    if len(known) < 3:
        return False
    berv, rv, errors = np.array(known, float).T
    # A star's own motion may rise with the correction by chance, but not without scatter about it.
    scatter = max(float(np.std(rv - berv)), float(np.median(errors)))
    return bool(scatter < _TRACKING * np.std(berv))
