"""A template, prepared once and used for any number of exposures."""

import copy
import hashlib
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.core.grid import Grid
from mlccf_cli.core.profile import isolated_lines
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.formats.line_lists import read_mask
from mlccf_cli.frames.correction import correction_for
from mlccf_cli.frames.evidence import settle_template, with_oxygen
from mlccf_cli.prepare import tellurics as air
from mlccf_cli.prepare.pieces import MIN_PIXELS, Piece, cut
from mlccf_cli.results import Note
from mlccf_cli.settings import (
    BUILT_IN_TEMPLATES,
    LIMB_DARKENING,
    MAX_VELOCITY_KMS,
    check_broadening,
    check_choice,
)
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates import line_list
from mlccf_cli.templates.broadening import broaden
from mlccf_cli.templates.gridded import Gridded
from mlccf_cli.templates.merge import merge


@dataclass(frozen=True, kw_only=True)
class Label:
    """All of a template but its spectrum."""

    name: str
    checksum: str
    medium: str | None
    likely_medium: str | None = None
    meets: str | None = None
    """The medium to assume for a spectrum that gives no hint of its own, if not the template's."""
    rv_kms: float = 0.0
    vsini_kms: float | None = None
    notes: tuple[Note, ...] = ()


class Template:
    """A spectrum made ready to correlate against.

    ``rv_kms`` is the template's own barycentric velocity. An observed template is moved by its own
    barycentric correction and loses its ``tellurics``. Raises ``MlccfError`` if it cannot serve.
    """

    def __init__(
        self, spectrum: Spectrum, *, rv_kms: float = 0.0, tellurics: air.Choice = "auto"
    ) -> None:
        if not abs(rv_kms) <= MAX_VELOCITY_KMS:
            raise MlccfError(f"A template velocity must be within {MAX_VELOCITY_KMS:g} km/s of 0.")
        checksum = spectrum.checksum()
        spectrum = settle_template(spectrum, rv_kms)
        correction = correction_for(spectrum, "auto")
        lag = correction.lag - to_lag(rv_kms)
        pieces = [piece for order in spectrum.orders() for piece in cut(*order, lag=lag)]
        if not pieces:
            raise MlccfError(
                f"The template has no stretch of {MIN_PIXELS} good pixels that vary. Use another."
            )
        label = Label(
            name=spectrum.name,
            checksum=checksum,
            medium=spectrum.medium,
            likely_medium=spectrum.provenance.likely_medium,
            rv_kms=rv_kms,
            notes=tuple(_as_template(correction.notes, observed=spectrum.observed)),
        )
        self._set(merge(_clear_of(air.chosen(tellurics), pieces, spectrum, lag)), label)

    @classmethod
    def built_in(cls, name: str) -> Self:
        """``sun`` or ``m-dwarf``."""
        check_choice("name", name, BUILT_IN_TEMPLATES)
        lines = line_list.built_in(name)
        return cls.of(
            lines.gridded(),
            Label(name=name, checksum=_sum(lines.log_wave), medium="vacuum", meets="air"),
        )

    @classmethod
    def from_mask(cls, path: str | os.PathLike[str], *, medium: str | None = None) -> Self:
        """A line mask, as narrow lines: broaden it. It is in air unless it or ``medium`` says."""
        mask = read_mask(path)
        lines = line_list.from_mask(mask.wave, mask.weight)
        medium = medium or mask.medium or ("air" if mask.wave[0] < 9000 else "vacuum")
        label = Label(name=os.fspath(path), checksum=_sum(mask.wave, mask.weight), medium=medium)
        template = cls.of(lines.gridded(), label)
        template.lines = lines.log_wave, mask.weight
        return template

    @classmethod
    def of(cls, star: Gridded, label: Label) -> Self:
        template = cls.__new__(cls)
        template._set(star, label)
        return template

    def broadened(
        self,
        *,
        vsini_kms: float | None = None,
        resolution: float | None = None,
        limb_darkening: float = LIMB_DARKENING,
    ) -> Self:
        """Convolved with a rotation profile, and with a Gaussian of FWHM c / ``resolution``."""
        check_broadening(vsini_kms, resolution, limb_darkening)
        label = self.label if vsini_kms is None else replace(self.label, vsini_kms=vsini_kms)
        if not vsini_kms and not resolution:
            return self.relabelled(vsini_kms=label.vsini_kms)
        template = self.of(broaden(self.star, vsini_kms or 0.0, resolution, limb_darkening), label)
        template.lines = self.lines
        return template

    def in_medium(self, medium: str | None, own: str | None) -> "Template":
        """With its wavelengths moved from the medium ``own`` to ``medium``."""
        if medium is None or own is None or medium == own:
            return self
        if medium not in self._moved:
            self._moved[medium] = self.of(self.star.converted(own, medium), self.label)
        return self._moved[medium].relabelled(**{**vars(self.label), "medium": medium})

    def relabelled(self, **changes: Any) -> Self:
        template = copy.copy(self)
        template.label = replace(self.label, **changes)
        return template

    def _set(self, star: Gridded, label: Label) -> None:
        prepared = star.prepared()
        if prepared is None or not prepared.covered.any():
            raise MlccfError("The template is flat, or too short for its lines. Use another.")
        self.star, self.label, self.log = star, label, prepared
        self._coarse: dict[int, Grid] = {}
        self._moved: dict[str, Template] = {}

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """ln(lambda) and weight of the lines whose mean profile gives the line shape."""
        return isolated_lines(self.log)

    @cached_property
    def span_angstrom(self) -> tuple[float, float]:
        grid = self.log.lines
        low, high = np.exp(grid.start + grid.step * np.flatnonzero(self.log.covered)[[0, -1]])
        return float(low), float(high)

    def search_grid(self, pixel: float) -> Grid:
        """Three points to the width of a peak, but no more than two to the spectrum's pixel."""
        step = max(self.log.scale / 3, pixel / 2)
        every = max(1, int(step / self.log.lines.step))
        if every not in self._coarse:
            self._coarse[every] = self.log.coarse(every)
        return self._coarse[every]


def _sum(*arrays: Floats) -> str:
    return hashlib.sha256(np.round(arrays, 9).astype("<f8").tobytes()).hexdigest()


def _clear_of(
    tellurics: air.Tellurics | None, pieces: list[Piece], spectrum: Spectrum, lag: float
) -> list[Piece]:
    """A model has no tellurics, and those of an observation can be left out only if placed."""
    if tellurics is None:
        return pieces
    spectrum = with_oxygen(spectrum)
    placed = air.observer_offset(spectrum) is not None
    if not placed or not (spectrum.observed or spectrum.provenance.oxygen_kms is not None):
        return pieces
    spans = np.log(tellurics.spans(spectrum, spectrum.medium)) + lag
    clear = [air.masked(piece, spans) for piece in pieces]
    return [piece for piece in clear if np.count_nonzero(piece.good) >= MIN_PIXELS] or pieces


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
        elif note.flag == "relative":
            yield note
        elif note.flag != "heliocentric":
            yield Note(f"template_{note.flag}", f"Of the template: {note.message}", note.status)
