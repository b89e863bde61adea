"""Choose the pixels to measure, and put them in the template's medium and the result's frame."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.settings import DEFAULT_RV_RANGE
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.frames.medium import convert_medium, converted
from mlccf_cli.prepare.blocks import split_long_pieces
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.prepare.pieces import Piece, cut_order
from mlccf_cli.prepare.tellurics import (
    Tellurics,
    mask_spans,
)
from mlccf_cli.records.results import RowLabels
from mlccf_cli.records.spectrum import MAX_BERV_KMS, Spectrum

Media = tuple[str | None, str | None]
"""The spectrum's and the template's."""

MIN_CLEAR = 0.1
"""With less than this share free of tellurics, a row goes; a whole spectrum keeps them instead."""
MIN_CLEAR_ALL_YEAR = 0.6
"""If a year's tellurics would leave less than this share, only the night's are left out."""
MIN_GAP = to_lag(100.0)
"""Across a wider gap in wavelength, an order's continuum is fitted apart on the two sides."""


@dataclass(frozen=True)
class Selection:
    """The pixels of one exposure that will be fitted, and why any orders are left out."""

    pieces: list[Piece]
    left_out: dict[int, str]
    """Orders that were asked for and cannot serve: ``no_data``, ``no_overlap`` or ``tellurics``."""
    lag: float
    media: Media
    overlapping: list[tuple[Floats, bool]]
    """The ends of each stretch that was considered, and whether the template reached it."""
    notes: tuple[Note, ...] = ()

    @cached_property
    def stack(self) -> PieceStack:
        """The pieces, as the fit takes them."""
        return PieceStack(self.pieces)

    @cached_property
    def n_pixels(self) -> int:
        """Those that are good."""
        return sum(int(np.count_nonzero(piece.good)) for piece in self.pieces)

    def keeping(self, pieces: Sequence[Piece]) -> "Selection":
        """With these in place of its pieces, less any of which the atmosphere has left too
        little."""
        kept = [
            x
            for x, own in zip(pieces, self.pieces, strict=True)
            if np.count_nonzero(x.good) >= max(MIN_PIXELS, MIN_CLEAR * np.count_nonzero(own.good))
        ]
        lost = {piece.order for piece in pieces} - {piece.order for piece in kept}
        return replace(self, pieces=kept, left_out=self.left_out | dict.fromkeys(lost, "tellurics"))

    def overlapping_too(self, second: LogTemplate, lag_range: tuple[float, float]) -> "Selection":
        """Less the pieces that a second template lacks. Raises ``MlccfError`` if that is all."""
        pieces = [x for x in self.pieces if overlaps(x.log_wave, second, lag_range)]
        if not pieces:
            low, high = second.span_angstrom
            raise MlccfError(
                f"The second template ({low:.0f}-{high:.0f} A) covers none of what the spectrum "
                "and the first have in common. Use another, and check its unit.",
                Flag.NO_OVERLAP,
            )
        lost = {x.order for x in self.pieces} - {x.order for x in pieces}
        left_out = self.left_out | dict.fromkeys(lost, "no_overlap")
        return (
            self
            if len(pieces) == len(self.pieces)
            else replace(self, pieces=pieces, left_out=left_out)
        )

    def suits(self, template: LogTemplate | None, lag_range: tuple[float, float]) -> bool:
        """Whether another template, in the same medium, would select the same pixels."""
        return all(overlaps(ends, template, lag_range) == met for ends, met in self.overlapping)

    def rows(self, pieces: Sequence[Piece]) -> RowLabels:
        """Label pieces with their wavelengths as the file gives them."""
        ends = np.exp(np.array([piece.log_wave[[0, -1]] for piece in pieces]) - self.lag)
        ends = convert_medium(ends, self.media[1], self.media[0])
        return RowLabels(np.array([piece.order for piece in pieces]), ends[:, 0], ends[:, 1])


def select_pieces(
    spectrum: Spectrum,
    template: LogTemplate | None,
    media: Media,
    lag: float,
    *,
    lag_range: tuple[float, float],
    orders: Collection[int] | None,
    exclude: Sequence[tuple[float, float]],
    emission: Sequence[tuple[float, float]] = (),
) -> Selection:
    """Raises ``MlccfError`` if nothing is left to measure."""
    pieces: list[Piece] = []
    apart: list[Piece] = []
    left_out = {}
    overlapping: list[tuple[Floats, bool]] = []
    for number, wave, flux, error, blaze in spectrum.orders(orders):
        unwanted = np.zeros(len(wave) if exclude else 0, bool)
        for low, high in exclude:
            unwanted |= (wave >= low) & (wave <= high)
        if unwanted.any():
            if np.count_nonzero(~unwanted) < MIN_PIXELS:
                continue
            flux = np.where(unwanted, np.nan, flux)
        rows = list(
            split_long_pieces(cut_order(number, wave, flux, error, blaze, lag=lag, min_gap=MIN_GAP))
        )
        rows = [_in_medium(row, lag, media) for row in rows]
        if emission:
            rows = [mask_spans(row, np.array(sorted(emission))) for row in rows]
            rows = [row for row in rows if np.count_nonzero(row.good) >= MIN_PIXELS]
        met = [overlaps(row.log_wave, template, lag_range) for row in rows]
        overlapping += zip((row.log_wave[[0, -1]] for row in rows), met, strict=True)
        near = list(compress(rows, met))
        pieces += near
        if not near:
            left_out[number] = "no_overlap" if rows else "no_data"
            apart += rows
    if not pieces:
        raise _nothing_left(spectrum, template, apart, left_out)
    return Selection(pieces, left_out, lag, media, overlapping)


def _in_medium(piece: Piece, lag: float, media: Media) -> Piece:
    if media[0] is None or media[1] is None or media[0] == media[1]:
        return piece
    return replace(piece, log_wave=converted(piece.log_wave - lag, media[0], media[1]) + lag)


def telluric_spans(
    selection: Selection, spectrum: Spectrum, tellurics: Tellurics, *, all_year: bool
) -> Floats:
    """The starts and ends of the ranges, in the selection's ln(lambda)."""
    media, seen = selection.media, replace(tellurics.seen_by(selection.pieces), all_year=all_year)
    return np.log(convert_medium(seen.spans(spectrum, media[0]), *media)) + selection.lag


def without_tellurics(selection: Selection, spectrum: Spectrum, tellurics: Tellurics) -> Selection:
    """Less the ranges, unless that would leave next to nothing."""
    spans = telluric_spans(selection, spectrum, tellurics, all_year=tellurics.all_year)
    clear = selection.keeping([mask_spans(piece, spans) for piece in selection.pieces])
    share = clear.n_pixels / selection.n_pixels
    if tellurics.all_year and share < MIN_CLEAR_ALL_YEAR:
        tonight = without_tellurics(selection, spectrum, replace(tellurics, all_year=False))
        text = (
            "A year's telluric ranges would cover too much, so only this night's were left out. "
            "Lines then come and go with the season, which moves the velocity within its error."
        )
        wave = selection.pieces[0].log_wave
        if tonight.notes or np.ptp(wave) / len(wave) > to_lag(MAX_BERV_KMS):  # They hardly move.
            return tonight
        return replace(tonight, notes=(Flag.TELLURICS_SEASONAL.note(text),))
    if share < MIN_CLEAR:
        text = (
            f"Telluric lines cover {1 - share:.0%} of the spectrum, so they were left in and may "
            "pull the velocity."
        )
        note = Flag.TELLURICS_KEPT.note(text, "Correct for them, and give --tellurics none.")
        return replace(selection, notes=(note,))
    return clear


def no_data_error() -> MlccfError:
    """The error for a spectrum with nothing to measure."""
    return MlccfError(
        f"No order has {MIN_PIXELS} good pixels along a steady wavelength scale: the rest is NaN, "
        "constant or out of sequence. Check the reduction.",
        Flag.NO_DATA,
    )


def overlaps(
    log_wave: Floats, template: LogTemplate | None, lag_range: tuple[float, float]
) -> bool:
    """Whether any part of the template can fall on these pixels, in a search of the usual size."""
    if template is None:
        return True
    reach = to_lag(DEFAULT_RV_RANGE[1])
    low, high = log_wave[0] - max(lag_range[1], reach), log_wave[-1] - min(lag_range[0], -reach)
    first, last = (
        max(int((x - template.lines.start) / template.lines.step), 0) for x in (low, high)
    )
    return bool(template.covered[first:last].any())


def _nothing_left(
    spectrum: Spectrum, template: LogTemplate | None, apart: list[Piece], left_out: dict[int, str]
) -> MlccfError:
    if apart and template:
        low = np.exp(min(piece.log_wave[0] for piece in apart))
        high = np.exp(max(piece.log_wave[-1] for piece in apart))
        first, last = template.span_angstrom
        return MlccfError(
            f"The spectrum ({low:.0f}-{high:.0f} A) and the template ({first:.0f}-{last:.0f} A) "
            "do not overlap. Use a template that covers the spectrum, and check both units.",
            Flag.NO_OVERLAP,
        )
    if left_out:
        return no_data_error()
    return MlccfError(
        f"--orders, --include and --exclude leave none of the file's {spectrum.n_orders} orders. "
        "Loosen them.",
        Flag.NO_DATA,
    )
