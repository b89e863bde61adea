"""An exposure through a gas cell: fit the cell with the stars, and hand on pixels without it."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.exposure.air_findings import AirFindings, CellFindings
from mlccf_cli.exposure.atmosphere import is_too_costly, without_glow
from mlccf_cli.exposure.request import Request
from mlccf_cli.exposure.stars import fit_stars
from mlccf_cli.fit.cell import CellFit
from mlccf_cli.fit.cell_removal import cleared, pixel_shifts, residuals, roughly_cleared
from mlccf_cli.fit.cell_search import find_cell, lines_absent, same_rows
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.model.atmosphere.series_residuals import RowResidual
from mlccf_cli.model.light import stars_of
from mlccf_cli.model.sharp_stars import SharpStars
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.selection import Selection, without_tellurics
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates.template import Template

_DARKEST_STAR = 0.2
"""Of its continuum. Dividing by less would only raise the noise."""
_KEPT_FITS = 48
"""So many exposures' cleared pixels are kept while a series is co-added: some 100 MB."""


def clear_of_cell(
    selection: Selection, spectrum: Spectrum, template: Template | None, request: Request
) -> tuple[Selection, AirFindings]:
    """The pixels that the cell calibrates, on its wavelengths, with it and the air taken out.

    Raises ``MlccfError`` if the cell's spectrum does not overlap them, or its lines do not show.
    """
    if request.star is None or not request.fits_star:
        return _cleared(selection, spectrum, template, request)
    # A final row is fitted anew, for its picture: the fits themselves are too large to keep.
    kept, key = request.star.cleared_exposures, (spectrum.name, selection.lag, request.habits)
    if key in kept and not request.lines_of:
        return kept[key]  # type: ignore[no-any-return]
    selection, air = _cleared(selection, spectrum, request.star, request)
    if spectrum.name and air.cell and len(kept) < _KEPT_FITS:
        kept[key] = selection, replace(air, cell=replace(air.cell, fit=None))
    return selection, air


def _cleared(
    selection: Selection, spectrum: Spectrum, template: Template | None, request: Request
) -> tuple[Selection, AirFindings]:
    assert request.cell is not None
    frame = ObserverFrame.of(spectrum, selection)
    if not frame.is_known:
        raise MlccfError(
            "The wavelengths were moved from the observer's frame by an unknown amount, which the "
            "cell's lines would undo. Give --frame observer, or the time, --coords and --site.",
            Flag.BAD_INPUT,
        )
    tellurics = None if spectrum.provenance.in_space else request.tellurics
    masked = without_tellurics(selection, spectrum, tellurics) if tellurics else selection
    divides = tellurics is not None and is_too_costly(selection, masked, spectrum, tellurics)
    selection = without_glow(selection if divides else masked, frame)
    fit, frame = _rough_fit(selection, frame, template, request, by_air=divides)
    left: list[RowResidual] = []
    pieces, findings = roughly_cleared(fit, frame.undone), CellFindings()
    if template is not None and request.fits_star:
        given = [x.in_medium(frame.medium, x.label.medium) for x in (template, *request.others)]
        stack = PieceStack(_usable(pieces))
        found = fit_stars(stack, given, request.lag_range, frame.medium).model
        if found is not None:
            given = given[: len(stars_of(found))]
            stars = SharpStars([x.for_cell() for x in given], frame.undone, request.warp)
            fit = fit.with_habits(request.habits)
            fit = fit.with_stars(stars, found, frees_scale=request.learns_warp)
            pieces, shared = cleared(fit, [x.log for x in given], frame.undone)
            shifts = pixel_shifts(fit, stars) if request.learns_warp else None
            left = residuals(fit) if divides and (request.star or request.learns_warp) else []
            findings = CellFindings(True, C_KMS * shared, shifts, fit)
    pieces = _usable(pieces)
    lost = {x.order for x in selection.pieces} - {x.order for x in pieces}
    # An order that the template lacks is no loss, unless the cell could have calibrated it.
    beyond = {order for order, why in selection.left_out.items() if why == "no_overlap"}
    left_out = selection.left_out | dict.fromkeys(lost | beyond, "no_cell")
    corrections = (*("atmosphere",) * divides, "cell")
    return replace(selection, pieces=pieces, left_out=left_out), AirFindings(
        corrections, residuals=left, cell=findings
    )


def _rough_fit(
    selection: Selection,
    frame: ObserverFrame,
    template: Template | None,
    request: Request,
    *,
    by_air: bool,
) -> tuple[CellFit, ObserverFrame]:
    """The cell alone, and the frame in which it was found. Raises ``MlccfError`` if it was not."""
    assert request.cell is not None
    # If nothing says air or vacuum, of spectrum or template, the cell's lines may.
    other = replace(frame, medium="vacuum" if frame.medium == "air" else "air")
    frames, errors = [frame] if any(selection.media) else [frame, other], []
    for pieces in _with_and_without_star(selection, frame, template, request):
        for its in frames:
            try:
                lines = find_cell(request.cell, pieces, its.places, by_air=by_air)
            except MlccfError as error:
                errors.append(error)
                continue
            if (fit := CellFit.rough(lines, with_air=by_air)).is_seen:
                if pieces is not selection.pieces:
                    rows = same_rows(lines, selection.pieces, its.places, by_air=by_air)
                    fit = fit.moved_to(rows)
                return fit, its
    raise errors[0] if errors else lines_absent(request.cell)


def _with_and_without_star(
    selection: Selection, frame: ObserverFrame, template: Template | None, request: Request
) -> Iterator[list[Piece]]:
    """The pieces; and then the same over the star, whose lines may hide a cell's few weak ones."""
    yield selection.pieces
    if template is None:
        return
    star = template.in_medium(frame.medium, template.label.medium)
    if found := fit_stars(selection.stack, [star], request.lag_range, frame.medium).model:
        depth, pieces = np.median(found["depth"].value + found["depth"].offsets), []
        for piece in selection.pieces:
            lines = star.log.shifted(piece.log_wave, found["star1.lag"].value).lines
            pieces.append(replace(piece, flux=piece.flux / (1 + depth * lines).clip(_DARKEST_STAR)))
        yield pieces


def _usable(pieces: list[Piece]) -> list[Piece]:
    """Raises ``MlccfError`` if no piece has pixels enough and steadily rising wavelengths."""
    kept = [
        x
        for x in pieces
        if np.count_nonzero(x.good) >= MIN_PIXELS and np.all(np.diff(x.log_wave) > 0)
    ]
    if not kept:
        raise MlccfError(
            "No pixels are left where both the cell's spectrum and the template have data. Use a "
            "template that covers the cell's lines.",
            Flag.NO_OVERLAP,
        )
    return sorted(kept, key=lambda x: (x.order, x.log_wave[0]))
