"""A template, prepared once and used for any number of exposures."""

from collections.abc import Iterable, Iterator

import numpy as np

from mlccf_cli.core.grid import Grid
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.frames.correction import correction_for
from mlccf_cli.frames.evidence import settle_template
from mlccf_cli.prepare.pieces import MIN_PIXELS, cut
from mlccf_cli.results import Note
from mlccf_cli.settings import MAX_VELOCITY_KMS
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.merge import merge


class Template:
    """A spectrum made ready to correlate against.

    ``rv_kms`` is the template's own barycentric velocity. A template in the observer's frame is
    first moved by its own barycentric correction. Raises ``MlccfError`` if it cannot serve.
    """

    def __init__(self, spectrum: Spectrum, *, rv_kms: float = 0.0) -> None:
        if not abs(rv_kms) <= MAX_VELOCITY_KMS:
            raise MlccfError(f"A template velocity must be within {MAX_VELOCITY_KMS:g} km/s of 0.")
        self.checksum = spectrum.checksum()
        spectrum = settle_template(spectrum, rv_kms)
        self.name = spectrum.name
        self.medium = spectrum.medium
        self.likely_medium = spectrum.provenance.likely_medium
        self.rv_kms = rv_kms

        correction = correction_for(spectrum, "auto")
        self.notes = tuple(_as_template(correction.notes, observed=spectrum.observed))
        lag = correction.lag - to_lag(rv_kms)
        pieces = [
            piece
            for number, wave, flux, error, blaze in spectrum.orders()
            for piece in cut(number, wave, flux, error, blaze, lag=lag)
        ]
        if not pieces:
            raise MlccfError(
                f"The template has no stretch of {MIN_PIXELS} good pixels that vary. Use another."
            )
        merged = merge(pieces)
        if merged is None:
            raise MlccfError("The template is flat, with no lines to match. Use another template.")
        self.log = merged
        self._coarse: dict[int, Grid] = {}
        lines = merged.lines
        ends = np.flatnonzero(merged.covered)[[0, -1]] if merged.covered.any() else np.zeros(2)
        self.span_angstrom = tuple(np.exp(lines.start + lines.step * ends))

    def search_grid(self, pixel: float) -> Grid:
        """Three points to the width of a peak, but no more than two to the spectrum's pixel."""
        step = max(self.log.scale / 3, pixel / 2)
        every = max(1, int(step / self.log.lines.step))
        if every not in self._coarse:
            self._coarse[every] = self.log.coarse(every)
        return self._coarse[every]


def _as_template(notes: Iterable[Note], *, observed: bool) -> Iterator[Note]:
    """The doubts about a template that bear on the velocities measured with it."""
    for note in notes:
        if note.flag in ("no_berv", "frame_unknown"):
            if observed:
                yield Note(
                    "template_no_berv",
                    "The template is an observation but got no barycentric correction, so the zero "
                    "point may be off by that. See mlccf info, and set SPECSYS in its header.",
                )
        elif note.flag != "heliocentric":
            yield Note(f"template_{note.flag}", f"Of the template: {note.message}", note.status)
