"""Find a gas cell's lines in an exposure, and the stretches that they can calibrate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from mlccf_cli.base.arrays import Floats, ratio
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY
from mlccf_cli.model.atmosphere.lines import STEP, optical_depths
from mlccf_cli.model.cell import GasCell, LaboratorySpectrum
from mlccf_cli.prepare.blocks import CELL
from mlccf_cli.prepare.pieces import Piece

FURTHEST_KMS = 40.0
"""How far off the file's wavelengths may be: under half of what parts air from vacuum."""
_ROW_SPAN = to_lag(7000.0)
"""A piece is cut into rows of about this span, which one polynomial serves."""
_LEAST_INFORMATION = 0.02
"""A row whose lines give less than this share of the best row's information is not calibrated."""
_CHANCE_REACH = to_lag(600.0)
"""The correlation runs this far, to show what chance gives."""
_FOUND_SIGMAS = 4.5
"""Of the correlation's peak, over its scatter at other shifts. The fit must then confirm it."""
_CONTINUUM_SIGMAS = 24
"""For the search, all that is broader than so many widths of the profile is continuum."""


@dataclass(frozen=True)
class CellLines:
    """A cell, the rows that hold its lines, and how far to the red of their place those lie."""

    cell: GasCell
    rows: Sequence[Piece]
    """In vacuum and in the observer's frame."""
    shift_kms: float
    significance: float
    sigma_kms: float
    """A first guess at the profile's width."""


def find_cell(
    laboratory: LaboratorySpectrum,
    pieces: Sequence[Piece],
    places: Callable[[Floats], Floats],
    *,
    by_air: bool,
) -> CellLines:
    """Try each reading of the laboratory's axis. Raises ``MlccfError`` if none shows the lines.

    ``by_air``: rows in which only the atmosphere has lines are kept too.
    """
    pieces = [replace(x, log_wave=places(x.log_wave)) for x in pieces]
    low, high = np.exp([min(x.log_wave[0] for x in pieces), max(x.log_wave[-1] for x in pieces)])
    sigma = max(float(np.median([x.pixel for x in pieces])), 2 * STEP)
    found = []
    for reading in laboratory.readings:
        first, last = laboratory.span(reading)
        cell = laboratory.cell(reading) if first < high and last > low else None
        if cell and (rows := _telling_rows(cell, pieces, sigma, by_air)):
            found.append(CellLines(cell, rows, *_locate(cell, rows, sigma), C_KMS * sigma))
    if not found:
        first, last = laboratory.span(laboratory.readings[0])
        raise MlccfError(
            f"The cell's spectrum {laboratory.name} ({first:.0f}-{last:.0f} A) does not overlap "
            f"the pixels in use ({low:.0f}-{high:.0f} A), in any unit. Give another --cell, and "
            "check --orders and --exclude.",
            Flag.NO_OVERLAP,
        )
    best = max(found, key=lambda x: x.significance)
    if best.significance < _FOUND_SIGMAS:
        raise lines_absent(laboratory)
    return best


def same_rows(
    lines: CellLines, pieces: Sequence[Piece], places: Callable[[Floats], Floats], *, by_air: bool
) -> list[Piece]:
    """The rows of ``lines``, cut from pieces that differ from its own only in their flux."""
    pieces = [replace(x, log_wave=places(x.log_wave)) for x in pieces]
    return _telling_rows(lines.cell, pieces, lines.sigma_kms / C_KMS, by_air)


def lines_absent(laboratory: LaboratorySpectrum) -> MlccfError:
    """The error for an exposure that does not show this cell."""
    return MlccfError(
        f"The lines of {laboratory.name} are not in this exposure, within {FURTHEST_KMS:g} km/s of "
        f"their place. {Flag.NO_CELL_LINES.remedy}",
        Flag.NO_CELL_LINES,
    )


def _telling_rows(
    cell: GasCell, pieces: Sequence[Piece], sigma: float, by_air: bool
) -> list[Piece]:
    rows, merits = [], []
    for piece in pieces:
        piece = piece.without(~cell.covers(piece.log_wave, {}))
        if np.count_nonzero(piece.good) < 2 * MIN_PIXELS:
            continue
        start, stop = np.flatnonzero(piece.good)[[0, -1]]
        span = piece.log_wave[stop] - piece.log_wave[start]
        count = max(1, min(round(span / _ROW_SPAN), (stop - start) // (3 * CELL)))
        for a, b in pairwise(np.linspace(start, stop + 1, count + 1).astype(int)):
            if np.count_nonzero((row := piece[a:b]).good) >= 2 * MIN_PIXELS:
                first, size = int(row.log_wave[0] / STEP), int(np.ptp(row.log_wave) / STEP) + 1
                air = optical_depths(first, size).sum(axis=0) if by_air else np.zeros(2)
                rows.append(row)
                merits.append([_wiggle(x, sigma) for x in (cell.optical_depth(first, size), air)])
    least = _LEAST_INFORMATION * max((x[0] for x in merits), default=0)
    return [row for row, its in zip(rows, merits, strict=True) if sum(its) > least]


def _wiggle(depth: Floats, sigma: float) -> float:
    """The sum of squared slopes of the blurred transmission: its information on a shift."""
    return float(np.sum(ndimage.gaussian_filter1d(np.exp(-depth), sigma / STEP, order=1) ** 2))


def _locate(cell: GasCell, rows: Sequence[Piece], sigma: float) -> tuple[float, float]:
    """The shift in km/s at which the rows correlate best with the cell, and its significance."""
    reach = math.ceil(max(_CHANCE_REACH, 60 * sigma) / STEP)
    total, lags = np.zeros(2 * reach + 1), STEP * np.arange(-reach, reach + 1)
    for row in rows:
        first = int(row.log_wave[0] / STEP) - reach
        size = fft.next_fast_len(int(np.ptp(row.log_wave) / STEP) + 2 * reach, True)
        lines = np.exp(-cell.optical_depth(first, size))
        lines -= ndimage.uniform_filter1d(lines, int(_CONTINUUM_SIGMAS * sigma / STEP) | 1)
        dips = relative_flux(row, int(_CONTINUUM_SIGMAS * sigma / row.pixel) | 1)
        dips /= np.mean(dips**2) + TINY
        seen = np.interp(STEP * np.arange(first, first + size), row.log_wave, dips, 0, 0)
        echo = fft.irfft(fft.rfft(seen) * fft.rfft(lines).conj(), size)
        total += np.r_[echo[-reach:], echo[: reach + 1]]
    top = int(np.argmax(np.where(np.abs(lags) <= to_lag(FURTHEST_KMS), total, -np.inf)))
    chance = SIGMA_PER_MAD * np.median(np.abs(total[np.abs(lags - lags[top]) > 6 * sigma]))
    return float(C_KMS * lags[top]), float(total[top] / (chance + TINY))


def relative_flux(piece: Piece, width: int) -> Floats:
    """The flux over its running mean of so many pixels, less 1; zero at bad pixels."""
    good = piece.good.astype(float)
    mean = ratio(*(ndimage.uniform_filter1d(x, width) for x in (piece.flux * good, good + TINY)))
    return np.asarray((ratio(piece.flux, mean, 1.0) - 1).clip(-1, 1 / 2) * good)
