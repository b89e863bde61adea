"""What the Earth's air does to one exposure: mask or fit it, and read the wavelengths by it."""

import math
import operator
from dataclasses import dataclass, replace

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.exposure.air_findings import AirFindings
from mlccf_cli.exposure.request import Request
from mlccf_cli.exposure.stars import fit_stars
from mlccf_cli.fit.atmosphere_removal import Air, without_deep_lines
from mlccf_cli.fit.telluric_zero_point import Ruler, read_ruler
from mlccf_cli.frames.markers import covers_oxygen
from mlccf_cli.model.airglow import may_glow, without_airglow
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.prepare.selection import Selection, without_tellurics
from mlccf_cli.prepare.tellurics import Tellurics, signal_lost
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates.template import Template

_RULER_ROWS = 2
"""Where the lines are masked, so many rows are fitted to find their place."""

_FINE_PIXEL = to_lag(4.0)
"""With finer pixels, a spectrum that has a band of oxygen and does not show it has no lines."""


def clear_of_air(
    selection: Selection, spectrum: Spectrum, template: Template | None, request: Request
) -> tuple[Selection, AirFindings]:
    """The pixels without the atmosphere's lines or its glow, on the wavelengths that were asked
    for."""
    if spectrum.provenance.in_space:
        return selection, AirFindings()
    tellurics = request.tellurics
    masked = selection if tellurics is None else without_tellurics(selection, spectrum, tellurics)
    if tellurics and max(x.log_wave[-1] for x in masked.pieces) > math.log(
        1.01 * tellurics.end_angstrom
    ):
        text = "This series began with no fit of the atmosphere, whose lines may pull the velocity."
        masked = replace(
            masked, notes=(Flag.TELLURICS_KEPT.note(text, "Measure it anew, with --overwrite."),)
        )
    by_lines = (request.zero_point or spectrum.provenance.zero_point) == "tellurics"
    if not request.corrects or not (tellurics or by_lines):
        return masked, AirFindings()

    frame = ObserverFrame.of(spectrum, selection)
    # Once it is fitted for the wavelengths, it may as well be divided out.
    divides = tellurics is not None and (
        (by_lines and tellurics.most_loss < 1)
        or is_too_costly(selection, masked, spectrum, tellurics)
    )
    moves = by_lines and frame.is_known
    air = (
        Air.fitted(selection.pieces, frame.places, None, request.habits)
        if divides or moves
        else None
    )
    if air and air.fit.is_seen:
        removal = _Removal(air, selection, spectrum, frame, tellurics, divides, moves)
        result, findings = removal.settled(request.star or template, request)
    elif divides:
        result, findings = _lines_unseen(selection, masked, spectrum, frame), AirFindings()
    else:
        ruler = None if moves else _only_ruler(selection, spectrum, frame, request)
        result, findings = masked, AirFindings(ruler=ruler)
    if by_lines and not findings.is_fitted:
        text = "The atmosphere's lines do not show, so the file's wavelengths were kept."
        result = replace(result, notes=(*result.notes, Flag.NO_TELLURIC_ZERO.note(text)))
    return without_glow(result, frame), findings


@dataclass(frozen=True)
class _Removal:
    """A fit of the atmosphere, which ``divides`` the flux, ``moves`` the wavelengths, or both."""

    air: Air
    selection: Selection
    spectrum: Spectrum
    frame: ObserverFrame
    tellurics: Tellurics | None
    divides: bool
    moves: bool

    def settled(self, star: Template | None, request: Request) -> tuple[Selection, AirFindings]:
        """The star is found in the rough fit's pixels, and is then part of the fine fit."""
        stars = None
        if star is not None and (rough := self._applied()[0]).pieces:
            both = [
                x.in_medium(self.frame.medium, x.label.medium) for x in (star, *request.others[:1])
            ]
            # So far, the stars' own lines have counted as the model's misfit.
            stack = PieceStack([replace(piece, doubt=None) for piece in rough.pieces])
            stars = fit_stars(stack, both, request.lag_range, self.frame.medium).model
        air = replace(self.air, fit=self.air.fit.fine(stars, self.frame, moved=self.moves))
        result, findings = replace(self, air=air)._applied()
        if not result.pieces:
            raise MlccfError(
                "The atmosphere is opaque wherever the spectrum has data.", Flag.NO_DATA
            )
        return result, replace(
            findings, residuals=air.residuals() if request.star and stars else ()
        )

    def _applied(self) -> tuple[Selection, AirFindings]:
        ruler = read_ruler(self.air.fit)
        pieces, passed = self.air.divided() if self.divides else (self.selection.pieces, [])
        if self.moves:
            pieces = self.air.moved(pieces, ruler)
        result = self.selection.keeping(pieces)
        if self.tellurics and not self.divides and result.pieces:
            result = without_tellurics(result, self.spectrum, self.tellurics)
        return result, AirFindings(
            ("atmosphere",) * self.divides + ("zero_point",) * self.moves,
            ruler if self.frame.is_known else None,
            [(piece.log_wave, its) for piece, its in zip(pieces, passed, strict=False)],
        )


def _lines_unseen(
    selection: Selection, masked: Selection, spectrum: Spectrum, frame: ObserverFrame
) -> Selection:
    """They were taken out before, or a correction has moved them further than they were sought."""
    if not frame.is_known:
        return masked if spectrum.frame == "rest" and spectrum.observed else selection
    clear = selection.keeping(
        [without_deep_lines(x, frame.places(x.log_wave)) for x in selection.pieces]
    )
    return clear if clear.pieces else selection


def is_too_costly(
    whole: Selection, masked: Selection, spectrum: Spectrum, tellurics: Tellurics
) -> bool:
    """Whether masking the atmosphere's lines would lose so much that they should be fitted."""
    if any(note.flag == Flag.TELLURICS_KEPT for note in masked.notes):
        return tellurics.most_loss < 1
    if signal_lost(whole.pieces, masked.pieces) <= tellurics.most_loss:
        return False
    if not tellurics.all_year:
        return True
    tonight = replace(tellurics, all_year=False)
    return is_too_costly(whole, without_tellurics(whole, spectrum, tonight), spectrum, tonight)


def _only_ruler(
    selection: Selection, spectrum: Spectrum, frame: ObserverFrame, request: Request
) -> Ruler | None:
    """The lines' place, from a few rows. Oxygen has been sought already, where it could show."""
    is_fine = selection.pieces[0].pixel < _FINE_PIXEL
    is_absent = spectrum.provenance.oxygen_kms is None and is_fine and covers_oxygen(spectrum)
    if is_absent or not frame.is_known:
        return None
    air = Air.fitted(selection.pieces, frame.places, _RULER_ROWS, request.habits)
    return read_ruler(air.fit) if air and air.fit.is_seen else None


def without_glow(selection: Selection, frame: ObserverFrame) -> Selection:
    """Less the pixels that hold airglow."""
    if not frame.is_known:
        return selection
    pieces = [without_airglow(x, frame) if may_glow(x) else x for x in selection.pieces]
    if all(map(operator.is_, pieces, selection.pieces)):
        return selection
    clear = selection.keeping(pieces)
    return clear if clear.pieces else selection
