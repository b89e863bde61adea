"""Before the fit: an exposure's frame and medium, and the pixels that will be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from mlccf_cli.base.arrays import Single, sorted_median
from mlccf_cli.base.flags import OK, Flag, Note
from mlccf_cli.base.settings import DEFAULT_RV_RANGE
from mlccf_cli.exposure.air_findings import AirFindings, Curve
from mlccf_cli.exposure.atmosphere import clear_of_air
from mlccf_cli.exposure.order_table import FileRows
from mlccf_cli.exposure.request import Request
from mlccf_cli.frames.correction import (
    Correction,
    choose_correction,
    without_secular,
)
from mlccf_cli.frames.evidence import settle_frame
from mlccf_cli.frames.medium import convert_medium
from mlccf_cli.frames.wave_unit import in_unit_that_meets
from mlccf_cli.model.airglow import subtract_sky
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.model.gas import without_interstellar
from mlccf_cli.prepare.narrow import without_narrow
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.selection import Media, Selection, select_pieces
from mlccf_cli.records.results import Exposure
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates.template import Template

_CELL_MENDS = {Flag.IODINE, Flag.GAS_CELL, Flag.TELLURIC_OFFSET, Flag.STOCK_WAVELENGTHS}
"""The doubts that a fit of the cell answers."""


@dataclass(frozen=True)
class FramedSpectrum:
    """A spectrum with its medium and frame decided."""

    spectrum: Spectrum
    media: Media
    correction: Correction
    notes: tuple[Note, ...]

    def exposure(self, template: Template, snr: float | None = None) -> Exposure:
        """The columns of its row that do not depend on the velocity."""
        origin, secular = self.spectrum.provenance, self.correction.secular
        target = self.spectrum.pointing.target if origin.position_of != "field" else None
        return Exposure(
            file=self.spectrum.name,
            object=self.spectrum.object,
            bjd_tdb=self.correction.bjd_tdb,
            frame=self.correction.frame,
            berv_kms=self.correction.berv_kms,
            berv_source=self.correction.source,
            template=template.label.name,
            instrument=origin.instrument,
            snr=snr,
            exptime_s=origin.exposure_s,
            ra_deg=target.ra_deg if target else None,
            dec_deg=target.dec_deg if target else None,
            secular_kms_yr=secular.kms_yr if secular else None,
            secular_epoch=secular.epoch if secular else None,
        )


@dataclass(frozen=True)
class PreparedSpectrum(FramedSpectrum):
    """A framed spectrum, with the pixels that will be fitted."""

    selection: Selection
    air: AirFindings
    with_air: Selection
    """The selection before the atmosphere was masked or fitted."""

    @property
    def medium(self) -> str:
        """That of the selected pixels; the likeliest, if nothing says."""
        return ObserverFrame.of(self.spectrum, self.selection).medium

    def doubts(self, template: Template) -> tuple[Note, ...]:
        """All that is flagged before the fit."""
        return (*self.notes, *template.label.notes, *self.selection.notes)

    def file_rows(self, pieces: Sequence[Piece]) -> FileRows:
        """The orders behind the rows of a fit, and those that were left out."""
        return FileRows(self.spectrum.name, self.selection.rows(pieces), self.selection.left_out)


@dataclass(frozen=True, eq=False)
class ReusedSpectrum(Spectrum):
    """A spectrum that will meet several templates, and so keeps its last preparation."""

    last: dict[tuple[Any, ...], PreparedSpectrum] = field(default_factory=dict, init=False)
    """Under the options that it rests on."""

    @classmethod
    def of(cls, spectrum: Spectrum) -> Self:
        """With the same arrays, and nothing kept yet."""
        return cls(**{x.name: getattr(spectrum, x.name) for x in fields(Spectrum)})


def prepare_spectrum(
    spectrum: Spectrum, template: Template | None, request: Request
) -> PreparedSpectrum:
    """Settle frame and medium, and select the pixels. Raises ``MlccfError`` if there are none."""
    if not isinstance(spectrum, ReusedSpectrum):
        return select_pixels(frame_spectrum(spectrum, template, request), template, request)
    label = template and template.label
    media = label and (label.medium, label.likely_medium, label.meets, label.is_hot)
    key = (
        media,
        replace(
            request,
            method="",
            rv_range=DEFAULT_RV_RANGE,
            keep=False,
            shape=False,
            shape_weights=None,
            lines_of=request.lines_of if request.cell else None,
            per_line=False,
            indicators=False,
            others=(),
            lines=None,
            orbit=None,
        ),
    )
    prepared, log = spectrum.last.get(key), template.log if template else None
    # A fit of the atmosphere holds the star, so it serves no other template.
    if prepared and request.star is None and prepared.air.is_fitted:
        prepared = None
    if prepared is None or not prepared.selection.suits(log, request.lag_range):
        spectrum.last.clear()
        # Of a copy, lest the two hold each other in memory.
        framed = frame_spectrum(replace(spectrum), template, request)
        prepared = spectrum.last[key] = select_pixels(framed, template, request)
    return prepared


def frame_spectrum(
    spectrum: Spectrum, template: Template | None, request: Request
) -> FramedSpectrum:
    """Hold medium and frame against the lines, and choose the barycentric correction."""
    if template and not template.drawing:
        spectrum = in_unit_that_meets(spectrum, template.log.span_angstrom)
    if request.cell and spectrum.provenance.drift_kms:  # The cell's lines have drifted alike.
        spectrum = replace(spectrum, provenance=replace(spectrum.provenance, drift_kms=0.0))
    spectrum = settle_frame(spectrum)
    media, assumed = match_media(spectrum, template) if template else ((spectrum.medium,) * 2, [])
    correction = choose_correction(spectrum, request.bary)
    if request.remove_secular:
        correction = without_secular(correction, spectrum.pointing)
    return FramedSpectrum(spectrum, media, correction, (*correction.notes, *assumed))


def select_pixels(
    framed: FramedSpectrum, template: Template | None, request: Request
) -> PreparedSpectrum:
    """Take out sky and atmosphere. Leave out bad pixels, and what options or template exclude."""
    has_sky = request.corrects and framed.spectrum.provenance.sky is not None
    light = subtract_sky(framed.spectrum) if has_sky else framed.spectrum
    selection = select_pieces(
        light,
        template.log if template else None,
        framed.media,
        framed.correction.lag,
        lag_range=request.lag_range,
        orders=request.orders,
        exclude=request.exclude,
        emission=request.emission,
    )
    if template and template.label.is_hot:
        selection = selection.keeping(list(map(without_interstellar, selection.pieces)))
    if request.blind_to:
        selection = selection.keeping(
            [without_narrow(x, request.blind_to) for x in selection.pieces]
        )
    with_air = selection
    if request.cell:
        from mlccf_cli.exposure.cell import clear_of_cell

        selection, air = clear_of_cell(selection, framed.spectrum, template, request)
        framed = replace(framed, notes=tuple(x for x in framed.notes if x.flag not in _CELL_MENDS))
    else:
        selection, air = clear_of_air(selection, framed.spectrum, template, request)
    if has_sky:
        air = replace(
            air,
            corrections=("sky", *air.corrections),
            sky=_sky_curves(framed.spectrum, light, selection),
        )
    if "zero_point" in air.corrections:
        framed = replace(
            framed, notes=tuple(x for x in framed.notes if x.flag != Flag.TELLURIC_OFFSET)
        )
    if framed.spectrum.provenance.drift_kms:
        air = replace(air, corrections=(*air.corrections, "drift"))
    return PreparedSpectrum(**vars(framed), selection=selection, air=air, with_air=with_air)


def _sky_curves(whole: Spectrum, light: Spectrum, selection: Selection) -> list[Curve]:
    curves: list[Curve] = []
    for (_, wave, flux, *_), (_, _, star, *_) in zip(whole.orders(), light.orders(), strict=True):
        if (good := np.isfinite(wave + star) & (wave > 0)).any() and (
            level := sorted_median(star[good])
        ) > 0:
            at = np.log(convert_medium(wave[good], *selection.media)) + selection.lag
            curves.append((at, ((flux - star)[good] / level).astype(Single)))
    return curves


def match_media(
    spectrum: Spectrum, template: Template, option: str = "--template-medium"
) -> tuple[Media, list[Note]]:
    """The spectrum's and the template's. An unknown one is the conventional, else the other's."""
    label = template.label
    own, its, likely = spectrum.medium, label.medium, spectrum.provenance.likely_medium
    if own is not None and its is not None:
        return (own, its), []
    if own is None and its is None and spectrum.provenance.medium_hinted != label.medium_hinted:
        guesses = likely or "air", label.likely_medium or "air"
        if guesses[0] != guesses[1]:
            text = (
                f"The spectrum was taken as {guesses[0]} and the template as {guesses[1]}, since "
                "one has CTYPE1 = WAVE and the other says nothing; if wrong, that is 83 km/s."
            )
            return guesses, [Flag.MEDIUM_ASSUMED.note(text, f"Give --medium and {option}.")]
    if own is None and its is None:
        text = "Neither spectrum nor template says air or vacuum; they were taken to agree."
        return (None, None), [Flag.MEDIUM_ASSUMED.note(text, "", status=OK)] if likely else []
    which, option = ("spectrum", "--medium") if own is None else ("template", option)
    theirs = template.label.likely_medium
    guess = (likely or template.label.meets or its) if own is None else (theirs or own)
    text = (
        f"The {which} does not say air or vacuum and was taken as {guess}; if wrong, that is "
        "83 km/s."
    )
    return (own or guess, its or guess), [Flag.MEDIUM_ASSUMED.note(text, f"Give {option}.")]


def prepare_for_all(
    spectrum: Spectrum, templates: Sequence[Template], request: Request
) -> tuple[PreparedSpectrum, list[Template]]:
    """The pixels that all templates cover, and the templates in the medium of those pixels."""
    first, *others = (x.around(spectrum, request.lag_range) for x in templates)
    prepared = prepare_spectrum(spectrum, first, replace(request, others=tuple(others)))
    found = [first]
    for (k, which), other in zip(((2, "Second"), (3, "Third")), others, strict=False):
        (own, its), assumed = match_media(prepared.spectrum, other, f"--template{k}-medium")
        found.append(other := other.in_medium(prepared.media[1] or own, its))
        known = {note.flag for note in (*prepared.notes, *first.label.notes)}
        notes = [
            Note(note.flag, f"{which} template: {note.message}", note.status)
            for note in (*assumed, *other.label.notes)
            if note.flag not in known
            or (
                note.flag == Flag.MEDIUM_ASSUMED and prepared.spectrum.medium and first.label.medium
            )
        ]
        selection = prepared.selection.overlapping_too(other.log, request.lag_range)
        prepared = replace(prepared, notes=(*prepared.notes, *notes), selection=selection)
    return prepared, found
