"""Choose the pixels to measure, and put them in the template's medium and the result's frame."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.frames.medium import convert
from mlccf_cli.prepare.blocks import rows_of
from mlccf_cli.prepare.pieces import MIN_PIXELS, Piece, cut
from mlccf_cli.results import Rows
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template

Media = tuple[str | None, str | None]
"""The spectrum's and the template's."""

MIN_GAP = to_lag(100.0)
"""Across a wider gap in wavelength, an order's continuum is fitted apart on the two sides."""


@dataclass(frozen=True)
class Selection:
    pieces: list[Piece]
    left_out: dict[int, str]
    """Orders that were asked for and cannot serve: ``no_data`` or ``no_overlap``."""
    lag: float
    media: Media

    def rows(self, pieces: Sequence[Piece]) -> Rows:
        """Label pieces with their wavelengths as the file gives them."""
        ends = np.exp(np.array([piece.log_wave[[0, -1]] for piece in pieces]) - self.lag)
        ends = convert(ends, self.media[1], self.media[0])
        return Rows(np.array([piece.order for piece in pieces]), ends[:, 0], ends[:, 1])


def select(
    spectrum: Spectrum,
    template: Template,
    media: Media,
    lag: float,
    lag_range: tuple[float, float],
    orders: Collection[int] | None,
    exclude: Sequence[tuple[float, float]],
) -> Selection:
    """Raises ``MlccfError`` if nothing is left to measure."""
    pieces: list[Piece] = []
    apart: list[Piece] = []
    left_out = {}
    for number, wave, flux, error, blaze in spectrum.orders():
        if orders is not None and number not in orders:
            continue
        unwanted = np.zeros(len(wave), bool)
        for low, high in exclude:
            unwanted |= (wave >= low) & (wave <= high)
        if unwanted.any():
            if np.count_nonzero(~unwanted) < MIN_PIXELS:
                continue
            flux = np.where(unwanted, np.nan, flux)
        wave = convert(wave, *media)
        rows = list(rows_of(cut(number, wave, flux, error, blaze, lag=lag, min_gap=MIN_GAP)))
        near = [row for row in rows if _overlaps(row.log_wave, template.log, lag_range)]
        pieces += near
        if not near:
            left_out[number] = "no_overlap" if rows else "no_data"
            apart += rows
    if not pieces:
        raise _nothing_left(spectrum, template, apart, left_out)
    return Selection(pieces, left_out, lag, media)


def no_data() -> MlccfError:
    return MlccfError(
        f"No order has {MIN_PIXELS} good pixels along a steady wavelength scale: the rest is NaN, "
        "constant or out of sequence. Check the reduction.",
        "no_data",
    )


def _overlaps(log_wave: Floats, template: LogTemplate, lag_range: tuple[float, float]) -> bool:
    """Whether any part of the template can fall on these pixels, in a search of the usual size."""
    reach = to_lag(500.0)
    low, high = log_wave[0] - max(lag_range[1], reach), log_wave[-1] - min(lag_range[0], -reach)
    first, last = (
        max(int((x - template.lines.start) / template.lines.step), 0) for x in (low, high)
    )
    return bool(template.covered[first:last].any())


def _nothing_left(
    spectrum: Spectrum, template: Template, apart: list[Piece], left_out: dict[int, str]
) -> MlccfError:
    if apart:
        low = np.exp(min(piece.log_wave[0] for piece in apart))
        high = np.exp(max(piece.log_wave[-1] for piece in apart))
        first, last = template.span_angstrom
        return MlccfError(
            f"The spectrum ({low:.0f}-{high:.0f} A) and the template ({first:.0f}-{last:.0f} A) "
            "do not overlap. Use a template that covers the spectrum, and check both units.",
            "no_overlap",
        )
    if left_out:
        return no_data()
    return MlccfError(
        f"--orders and --exclude leave none of the file's {spectrum.n_orders} orders. Loosen them.",
        "no_data",
    )
