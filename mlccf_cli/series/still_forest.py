"""A gas cell that nobody mentioned: dense lines that stand still in the observer's frame.

Each of two exposures is cleared of the star by subtracting the other, shifted by the star's motion.
What the two differences then have in common has not moved.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats, sorted_median
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.exposure.preparation import prepare_spectrum
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.cell_search import relative_flux
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.records.results import Measurement
from mlccf_cli.series.cache import Read
from mlccf_cli.series.still_lines import follows_observer

_MIN_EXPOSURES = 3
"""Of two, one cannot tell a cell from a star that moved with the Earth by chance."""
_LEAST_SHIFT, _COARSEST_PIXEL = to_lag(4.0), to_lag(12.0)
"""The star must have moved by the first. Pixels wider than the second show no forest."""
_LEAST_RMS, _LEAST_SHARE, _SIGMAS = 0.015, 0.15, 6.0
"""A forest has this rms, this share of the flux's variance, and this significance. Unmasked
tellurics and errors of the flat field stay under the first."""
_CONTINUUM_PIXELS, _CLIPPED = 25, 3.0
"""Fringes are broader than the first. A few strong lines are clipped at so many median sizes."""
_MOST_ROWS, _LEAST_ROWS = 16, 2
"""So many rows are compared, evenly spread; and so many of those must show it, if there are."""


@dataclass(frozen=True)
class _ObservedRows:
    name: str
    frame: ObserverFrame
    pieces: list[Piece]


def forest_notes(
    names: Sequence[str], read: Read, request: Request, measure: Callable[[str], Measurement]
) -> list[Note]:
    """A flag, if the first, middle and last exposure share a forest. ``measure`` gives the rows."""
    if request.cell or len(names) < _MIN_EXPOSURES:
        return []
    ordered, seen = sorted(names), []
    for name in (ordered[0], ordered[len(names) // 2], ordered[-1], ordered[len(names) // 4]):
        with suppress(MlccfError):
            prepared = prepare_spectrum(read(name), None, replace(request, corrects=False))
            selection, frame = (
                prepared.selection,
                ObserverFrame.of(prepared.spectrum, prepared.selection),
            )
            is_fine = selection.pieces[0].pixel < _COARSEST_PIXEL
            if not (frame.is_known and is_fine) or selection.notes:
                return []
            seen.append(_ObservedRows(name, frame, selection.pieces))
        if len(seen) >= _MIN_EXPOSURES and np.ptp([x.frame.lag for x in seen]) > 2 * _LEAST_SHIFT:
            break
    if len(seen) < _MIN_EXPOSURES:
        return []
    one, *_, two = sorted(seen, key=lambda x: x.frame.lag)
    if not (span := _still_span(one, two, one.frame.lag - two.frame.lag)):
        return []
    # The star has a motion of its own, unless it is the gas that was measured.
    rows = {x.name: measure(x.name) for x in seen}
    first, second = rows[one.name].rv_kms, rows[two.name].rv_kms
    if first is not None and second is not None and not follows_observer(list(rows.values())):
        moved = to_lag(second) - two.frame.lag - (to_lag(first) - one.frame.lag)
        if not (span := _still_span(one, two, moved)):
            return []
    text = (
        f"A dense forest of lines stands still in the observer's frame, at {span[0]:.0f}-"
        f"{span[1]:.0f} A or more, as a gas cell's does. It pulls the velocity."
    )
    return [Flag.GAS_CELL.note(text)]


def _still_span(one: _ObservedRows, two: _ObservedRows, star: float) -> tuple[float, float] | None:
    """The Angstroms at which both have a forest, if the star lies so much further on in ``two``."""
    if abs(star) < _LEAST_SHIFT:
        return None
    ends, sigmas, sample = [], [], one.pieces[:: 1 + len(one.pieces) // _MOST_ROWS]
    for piece in sample:
        at = piece.log_wave - one.frame.lag + two.frame.lag
        other = min(two.pieces, key=lambda x: abs(x.log_wave[len(x.flux) // 2] - at[len(at) // 2]))
        own, its = (relative_flux(x, _CONTINUUM_PIXELS) for x in (piece, other))
        own, its = np.where(piece.good, own, np.nan), np.where(other.good, its, np.nan)
        still, moved = (np.interp(at + x, other.log_wave, its, np.nan, np.nan) for x in (0, star))
        first, second = own - moved, still - np.interp(at - star, at, own, np.nan, np.nan)
        # A pixel is held against its neighbours, since the flat field's noise stands still too.
        second = np.convolve(second, [0.5, 0, 0.5], "same")
        if (count := int(np.count_nonzero(both := np.isfinite(first + second)))) < MIN_PIXELS:
            continue
        a, b = _clipped(first[both]), _clipped(second[both])
        power, whole = a @ b / count, float(np.std(a) * np.std(b))
        if power > max(_LEAST_RMS**2, whole * _LEAST_SHARE):
            ends += piece.log_wave[[0, -1]].tolist()
            # About four pixels are one sample.
            sigmas.append(float(power / whole) * (count / 4) ** 0.5)
    if len(sigmas) < min(_LEAST_ROWS, len(sample)) or sum(sigmas) < _SIGMAS * len(sigmas) ** 0.5:
        return None
    return float(np.exp(min(ends))), float(np.exp(max(ends)))


def _clipped(lines: Floats) -> Floats:
    limit = _CLIPPED * sorted_median(np.abs(lines))
    return lines.clip(-limit, limit)


def little_motion_notes(rows: Sequence[Measurement], line_width: float) -> list[Note]:
    """A flag for ``-t self`` under a cell, if the star has hardly moved against the gas.

    What the cell's model leaves then stays in the star's sum, and holds the velocities to the gas.
    """
    seen = [to_lag(x.rv_kms - (x.berv_kms or 0.0)) for x in rows if x.rv_kms is not None]
    if np.std(seen) > line_width / 2:
        return []
    text = (
        f"The star has moved by only {np.ptp(seen) / to_lag(1.0):.1f} km/s against the cell's "
        "lines, too little for -t self to tell the two apart."
    )
    remedy = "Give an exposure without the cell to -t, or no template, or add other seasons."
    return [Flag.LITTLE_MOTION.note(text, remedy)]
