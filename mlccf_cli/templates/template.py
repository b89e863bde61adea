"""A template, prepared once and used for any number of exposures."""

import copy
import hashlib
import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import DOUBTED_FACT, Flag, Note
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.settings import (
    LIMB_DARKENING,
    MAX_VELOCITY_KMS,
    MEDIA,
    check_broadening,
    check_choice,
)
from mlccf_cli.base.star_types import is_built_in
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.line_shape import isolated_lines
from mlccf_cli.fit.atmosphere_removal import Air, without_deep_lines
from mlccf_cli.fit.telluric_zero_point import read_ruler
from mlccf_cli.formats.spectrum.foreign import SpectrumLike, as_spectrum
from mlccf_cli.formats.tables.line_lists import TelluricChoice, load_tellurics, read_mask
from mlccf_cli.frames.correction import Correction, choose_correction
from mlccf_cli.frames.evidence import locate_oxygen
from mlccf_cli.frames.medium import customary_medium, is_always_vacuum
from mlccf_cli.frames.template_frame import check_at_rest, settle_template
from mlccf_cli.frames.wave_unit import factor_to_meet, unit_note, whole_span
from mlccf_cli.model.airglow import subtract_sky
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.prepare.pieces import Piece, cut_order
from mlccf_cli.prepare.tellurics import Tellurics, mask_spans, observer_offset, signal_lost
from mlccf_cli.records.quantities import plain_number
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates import line_list
from mlccf_cli.templates.broadening import broaden
from mlccf_cli.templates.catalogue import FIRST_EDITIONS, first_edition_lines, nearest_type
from mlccf_cli.templates.drawing import Drawing
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.mask_medium import settle_mask
from mlccf_cli.templates.merge import central_parts, merge_pieces


@dataclass(frozen=True, kw_only=True)
class TemplateLabel:
    """All of a template but its spectrum."""

    name: str
    checksum: str
    medium: str | None
    likely_medium: str | None = None
    medium_hinted: bool = False
    unit_guessed: bool = False
    """Both as in the provenance of its spectrum."""
    remarks: tuple[str, ...] = ()
    """What a run says once of its file."""
    meets: str | None = None
    """The medium to assume for a spectrum that gives no hint of its own, if not the template's."""
    rv_kms: float = 0.0
    vsini_kms: float | None = None
    resolution: float | None = None
    notes: tuple[Note, ...] = ()
    is_hot: bool = False
    """Whether it is a built-in type whose few lines interstellar ones could outweigh."""
    choices: int = 1
    """About how many unlike templates it was picked from, which gives chance as many tries."""


class Template:
    """A template spectrum, prepared once for cross-correlation with any number of exposures.

    The orders are normalised, merged and moved to the star's rest frame. An observed spectrum gets
    its own barycentric correction, and is cleared of telluric lines. `Template.built_in`,
    `Template.from_mask` and `coadd` also make templates.

    Parameters
    ----------
    spectrum : Spectrum, str, path-like, or specutils Spectrum or SpectrumCollection
        A model or an observed spectrum, its file, or the name of a built-in template.
    rv_kms : float or astropy.units.Quantity, default 0
        The barycentric velocity of the template's own star, in km/s. It is taken out, so that
        velocities measured against the template are absolute. It must be 0 for a built-in one.
    tellurics : {"auto", "model", "none"} or path-like, default "auto"
        How to treat the telluric lines of an observed spectrum, as in `measure`. A model is left
        whole.

    Raises
    ------
    MlccfError
        If an argument is invalid, the file cannot be read, or the spectrum is flat or has too few
        good pixels.

    Examples
    --------
    Use one exposure, whose velocity is known, as the template for another:

    >>> import mlccf_cli as mlccf
    >>> template = mlccf.Template("sample_data/exposure_001.fits", rv_kms=12.16)
    >>> result = mlccf.measure("sample_data/exposure_006.fits", template)
    >>> print(f"{result.rv_kms:.1f} km/s")
    11.9 km/s
    """

    drawing: Drawing | None = None
    """Of a built-in one, which is drawn only when and where it is needed."""

    _masked: list[Piece] | None = None
    """Of an observed one that was cleared of sky or atmosphere: its pieces, only masked."""

    _sharp: "Template | None" = None
    """Of one that was broadened: itself before that."""

    _orders: list[Piece] | None = None
    """Of an observed one whose orders were merged: those orders."""

    def __init__(
        self, spectrum: SpectrumLike, *, rv_kms: float = 0.0, tellurics: TelluricChoice = "auto"
    ) -> None:
        rv_kms = plain_number(rv_kms, "rv_kms", "km/s")
        if isinstance(spectrum, str) and is_built_in(spectrum):
            if rv_kms:
                raise MlccfError(f"{spectrum} is built in, and at rest. Drop rv_kms.")
            vars(self).update(vars(self.built_in(spectrum)))
            return
        spectrum = as_spectrum(spectrum)
        if not abs(rv_kms) <= MAX_VELOCITY_KMS:
            raise MlccfError(f"A template velocity must be within {MAX_VELOCITY_KMS:g} km/s of 0.")
        checksum = spectrum.checksum()
        spectrum = check_at_rest(settle_template(spectrum, rv_kms), rv_kms)
        correction = choose_correction(spectrum, "auto")
        lag = correction.lag - to_lag(rv_kms)
        light = subtract_sky(spectrum) if spectrum.provenance.sky else spectrum
        pieces = [piece for order in light.orders() for piece in cut_order(*order, lag=lag)]
        if not pieces:
            raise MlccfError(
                f"The template has no stretch of {MIN_PIXELS} good pixels that vary. Use another."
            )
        label = TemplateLabel(
            name=spectrum.name,
            checksum=checksum,
            medium=spectrum.medium,
            likely_medium=spectrum.provenance.likely_medium,
            medium_hinted=spectrum.provenance.medium_hinted,
            unit_guessed=spectrum.provenance.unit_guessed,
            remarks=spectrum.provenance.remarks,
            rv_kms=rv_kms,
            notes=tuple(_as_template(correction, spectrum)),
        )
        ranges = load_tellurics(tellurics)
        clear, is_modelled = _clear_of(ranges, pieces, spectrum, lag)
        self._set(merge_pieces(clear), label)
        self._orders = clear if spectrum.observed and len(clear) > 1 else None
        if is_modelled or light is not spectrum:
            pieces = [piece for order in spectrum.orders() for piece in cut_order(*order, lag=lag)]
            self._masked = _clear_of(ranges and ranges.only_masked(), pieces, spectrum, lag)[0]

    @classmethod
    def built_in(cls, name: str) -> Self:
        """Return the built-in template of this name, or the nearest to a spectral type.

        ``mlccf template --list`` shows them all, with their wavelength ranges and the errors of
        their zero points. They are at rest, and no rotation is added: see `broadened`.

        Parameters
        ----------
        name : str
            A spectral type such as ``"A0V"``, ``"K3III"`` or ``"DA3"``, or one of ``"sun"``,
            ``"m-dwarf"``, ``"metal-poor"``, ``"metal-poor-giant"`` and ``"white-dwarf"``.

        Returns
        -------
        Template
            The template. A result's ``template`` column names the one that was taken.

        Raises
        ------
        MlccfError
            If `name` is neither a spectral type nor a built-in name.

        Examples
        --------
        >>> import mlccf_cli as mlccf
        >>> template = mlccf.Template.built_in("G2V")
        >>> mlccf.measure("sample_data/exposure_001.fits", template).template
        'sun'
        """
        kind = nearest_type(name)
        label = TemplateLabel(
            name=kind.name, checksum=kind.checksum, medium="vacuum", meets="air", is_hot=kind.is_hot
        )
        return cls._undrawn(Drawing(kind.name), label)

    @classmethod
    @lru_cache(maxsize=2)
    def first_edition(cls, checksum: str) -> Self:
        """A built-in template as the first release had it."""
        name = FIRST_EDITIONS[checksum]
        label = TemplateLabel(name=name, checksum=checksum, medium="vacuum", meets="air")
        return cls.of(line_list.to_gridded(first_edition_lines(name)), label)

    @classmethod
    def _undrawn(cls, drawing: Drawing, label: TemplateLabel) -> Self:
        template = cls.__new__(cls)
        template.drawing, template.label, template._moved = drawing, label, {}
        return template

    @cached_property
    def star(self) -> GriddedSpectrum:
        """The normalised spectrum."""
        assert self.drawing is not None
        return self.drawing.draw()

    @cached_property
    def log(self) -> LogTemplate:
        """That spectrum as the engine takes it."""
        prepared = self.star.to_log_template()
        if prepared is None or not prepared.covered.any():
            raise MlccfError("The template is flat, or too short for its lines. Use another.")
        return prepared

    def around(self, spectrum: Spectrum, lag_range: tuple[float, float]) -> "Template":
        """The part that this spectrum can meet, if it is built in; else all of it."""
        if self.drawing is None:
            return self._in_unit_that_meets(spectrum) if self.label.unit_guessed else self
        low, high = (math.log(max(x, 1.0)) for x in whole_span(spectrum))
        return self.within(low - lag_range[1], high - lag_range[0])

    def _in_unit_that_meets(self, spectrum: Spectrum) -> "Template":
        """In another unit than the guessed one, if only that overlaps a spectrum of known unit."""
        span = whole_span(spectrum)
        factor = factor_to_meet(self.log.span_angstrom, span)
        if factor == 1 or (spectrum.provenance.unit_guessed and factor > 1):
            return self
        label = replace(
            self.label,
            medium=self.label.medium or ("vacuum" if is_always_vacuum(span) else None),
            likely_medium=customary_medium(span),
            unit_guessed=False,
            notes=(*self.label.notes, unit_note("template", factor)),
        )
        return self.of(replace(self.star, start=self.star.start + math.log(factor)), label)

    def within(self, low: float, high: float) -> "Template":
        """A built-in one, drawn between these ln(lambda)."""
        assert self.drawing is not None
        return _drawn(self.drawing, self.drawing.window(low, high)).relabelled(**vars(self.label))

    @classmethod
    def from_mask(cls, path: str | os.PathLike[str], *, medium: str | None = None) -> Self:
        """Make a template from a line mask.

        Each line of the mask becomes a narrow Gaussian, as deep as its weight. Use `broadened` to
        match the width of the star's lines.

        Parameters
        ----------
        path : str or path-like
            A table with the start, end and weight of each hole, or with a wavelength and a weight.
            If it gives no unit, that of the wavelengths is inferred from their size.
        medium : {"air", "vacuum"}, optional
            The medium of the mask's wavelengths. By default it is found by matching the lines with
            those of the built-in stars, or else from the table. Failing both, it is taken as air,
            or as vacuum if the mask begins beyond 9000 Angstrom, and results are flagged.

        Returns
        -------
        Template
            The mask as a spectrum of narrow lines.

        Raises
        ------
        MlccfError
            If the file cannot be read, has fewer than three lines of positive weight, or is
            sampled as densely as a spectrum.

        Examples
        --------
        Make a mask from the deep lines of a model spectrum:

        >>> import numpy as np
        >>> import mlccf_cli as mlccf
        >>> from scipy.signal import find_peaks
        >>> model = mlccf.read("sample_data/template.fits")
        >>> cores, _ = find_peaks(1 - model.flux, height=0.2)
        >>> np.savetxt("mask.txt", np.c_[model.wave[cores], 1 - model.flux[cores]])
        >>> mask = mlccf.Template.from_mask("mask.txt", medium="vacuum")
        >>> template = mask.broadened(resolution=50_000)
        >>> result = mlccf.measure("sample_data/exposure_001.fits", template)
        >>> print(f"{result.rv_kms:.0f} km/s")
        12 km/s
        """
        check_choice("medium", medium, (*MEDIA, None))
        mask = read_mask(path)
        lines = line_list.mask_to_lines(mask.wave, mask.weight)
        medium, notes = settle_mask(mask, medium)
        label = TemplateLabel(
            name=os.fspath(path),
            checksum=_sum(mask.wave, mask.weight),
            medium=medium,
            remarks=mask.remarks,
            notes=notes,
        )
        template = cls.of(line_list.to_gridded(lines), label)
        template.lines = lines.log_wave, mask.weight
        return template

    @classmethod
    def of(cls, star: GriddedSpectrum, label: TemplateLabel) -> Self:
        """From a spectrum that is normalised and gridded already."""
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
        """Return a copy of the template, broadened by rotation, an instrumental profile or both.

        The broadening adds to the width that the template's lines already have.

        Parameters
        ----------
        vsini_kms : float or astropy.units.Quantity, optional
            The projected rotational velocity, from 0 to 600 km/s. By default, no rotation.
        resolution : float, optional
            A resolving power R, from 200 to 1e7: the template is convolved with a Gaussian of
            FWHM c / R. By default, with none.
        limb_darkening : float, default 0.6
            The linear limb-darkening coefficient of the rotation profile, from 0 to 1.

        Returns
        -------
        Template
            The broadened template. The original is unchanged.

        Raises
        ------
        MlccfError
            If a value is outside its range.

        Examples
        --------
        >>> import mlccf_cli as mlccf
        >>> template = mlccf.Template("sample_data/template.fits").broadened(vsini_kms=5)
        >>> result = mlccf.measure("sample_data/exposure_001.fits", template)
        >>> print(f"{result.rv_kms:.0f} km/s, with vsini {result.vsini_kms:.0f} km/s added")
        12 km/s, with vsini 5 km/s added
        """
        if vsini_kms is not None:
            vsini_kms = plain_number(vsini_kms, "vsini_kms", "km/s")
        check_broadening(vsini_kms, resolution, limb_darkening)
        label = self.label if vsini_kms is None else replace(self.label, vsini_kms=vsini_kms)
        if not vsini_kms and not resolution:
            return self.relabelled(vsini_kms=label.vsini_kms)
        label = replace(label, resolution=resolution or label.resolution)
        if self.drawing and not (vsini_kms and self.drawing.vsini_kms):
            return self._undrawn(
                self.drawing.broadened(vsini_kms, resolution, limb_darkening), label
            )
        template = self.of(broaden(self.star, vsini_kms or 0.0, resolution, limb_darkening), label)
        template.lines, template._masked = self.lines, self._masked
        template._sharp = self if vsini_kms else None
        return template

    def unspun(self) -> "Template":
        """Without the rotation that was added to it."""
        if self.drawing:
            return self._undrawn(
                replace(self.drawing, vsini_kms=0.0), replace(self.label, medium="vacuum")
            )
        return self._sharp or self

    def only_masked(self) -> "Template | None":
        """Not broadened, with no sky or atmosphere taken out of it; None if none was."""
        return self.of(merge_pieces(self._masked), self.label) if self._masked else None

    def for_cell(self) -> LogTemplate:
        """The lines for the fit of a gas cell: where orders overlap, from the nearer one alone.

        The cell corrects an exposure's wavelengths, but not a template's, which are at their worst
        at the orders' ends.
        """
        if self._orders is None:
            return self.log
        if "central" not in self._moved:
            self._moved["central"] = self.of(merge_pieces(central_parts(self._orders)), self.label)
        return self._moved["central"].log

    @cached_property
    def cleared_exposures(self) -> dict[Any, Any]:
        """The exposures that were cleared of a gas cell with this as their star."""
        return {}

    def in_medium(self, medium: str | None, own: str | None) -> "Template":
        """With its wavelengths moved from the medium ``own`` to ``medium``."""
        if medium is None or own is None or medium == own:
            return self
        if medium not in self._moved:
            self._moved[medium] = moved = self.of(self.star.converted(own, medium), self.label)
            moved._sharp = self.unspun().relabelled(medium=own)
        return self._moved[medium].relabelled(**{**vars(self.label), "medium": medium})

    def relabelled(self, **changes: Any) -> Self:
        """The same lines, with these fields of the label changed."""
        template = copy.copy(self)
        template.label = replace(self.label, **changes)
        return template

    def _set(self, star: GriddedSpectrum, label: TemplateLabel) -> None:
        self.star, self.label = star, label
        self._moved: dict[str, Template] = {}
        _ = self.log  # A template that cannot serve is refused at once.

    @cached_property
    def lines(self) -> tuple[Floats, Floats]:
        """ln(lambda) and weight of the lines whose mean profile gives the line shape."""
        return isolated_lines(self.log)


@lru_cache(maxsize=6)
def _drawn(drawing: Drawing, window: tuple[float, float]) -> Template:
    """Both stars of a binary are kept, each with a broader one, and sunlight."""
    template = Template.of(drawing.draw(window), TemplateLabel(name="", checksum="", medium=None))
    template._sharp = Template._undrawn(
        replace(drawing, vsini_kms=0.0), replace(template.label, medium="vacuum")
    )
    _ = template.lines  # Its relabelled copies then share them.
    return template


def _sum(*arrays: Floats) -> str:
    return hashlib.sha256(np.round(arrays, 9).astype("<f8").tobytes()).hexdigest()


def _clear_of(
    tellurics: Tellurics | None, pieces: list[Piece], spectrum: Spectrum, lag: float
) -> tuple[list[Piece], bool]:
    """A model has no tellurics, and those of an observation can be taken out only if placed.

    Also returns whether masking them would cost too much.
    """
    if tellurics is None:
        return pieces, False
    spectrum = locate_oxygen(spectrum)
    offset_kms, origin = observer_offset(spectrum), spectrum.provenance
    if offset_kms is None or not (spectrum.observed or origin.oxygen_kms is not None):
        return pieces, False
    spans = np.log(tellurics.seen_by(pieces).spans(spectrum, spectrum.medium)) + lag
    clear = [mask_spans(piece, spans) for piece in pieces]
    if is_costly := signal_lost(pieces, clear) > tellurics.most_loss:
        medium = spectrum.medium or origin.likely_medium or "air"
        places = ObserverFrame(lag + to_lag(offset_kms), medium, is_known=True).places
        air = Air.fitted(pieces, places)
        if air and air.fit.is_seen:
            air = replace(air, fit=air.fit.fine())
            clear = air.divided()[0]
            if origin.zero_point == "tellurics":
                clear = air.moved(clear, read_ruler(air.fit))
        else:
            clear = [without_deep_lines(x, places(x.log_wave)) for x in pieces]
    return [x for x in clear if np.count_nonzero(x.good) >= MIN_PIXELS] or pieces, is_costly


def _as_template(correction: Correction, spectrum: Spectrum) -> Iterator[Note]:
    """The doubts about a template that bear on the velocities measured with it."""
    timed = correction.source == "computed" and spectrum.frame != "heliocentric"
    for note in correction.notes:
        if note.flag in (Flag.NO_BERV, Flag.FRAME_UNKNOWN):
            if spectrum.observed:
                yield Flag.TEMPLATE_NO_BERV.note(
                    "The template is an observation but got no barycentric correction, so the zero "
                    "point may be off by that."
                )
        elif note.flag in (Flag.RELATIVE, Flag.TEMPLATE_NOT_AT_REST):
            yield note
        elif note.flag not in (Flag.HELIOCENTRIC, Flag.REST_FRAME) and (
            timed or DOUBTED_FACT.get(note.flag) != "time"
        ):
            yield Note(f"template_{note.flag}", f"Of the template: {note.message}", note.status)
