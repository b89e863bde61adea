"""Co-add the exposures of one star into its template, in passes that each align them better.

Only running sums are kept, and each pass asks for the exposures again, so memory is bounded.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import TypeGuard

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.exposure.measurement import ExposureFit, make_row
from mlccf_cli.exposure.preparation import prepare_spectrum
from mlccf_cli.exposure.request import Request, ShapeWeights
from mlccf_cli.exposure.stars import fit_stars
from mlccf_cli.exposure.sunlight import SkyOfExposure
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.model.atmosphere.series_residuals import MIN_EXPOSURES, Habits
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import Read
from mlccf_cli.series.leave_one_out import AlignedExposure, LeaveOneOutTemplates
from mlccf_cli.series.still_forest import forest_notes, little_motion_notes
from mlccf_cli.series.still_lines import (
    BLIND_WIDTH,
    follows_observer,
    has_two_widths,
    narrow_lines_frame,
    still_lines_note,
)
from mlccf_cli.series.template_choice import choose_template
from mlccf_cli.series.zero_point import is_doubtful, measure_by_type, set_zero_point
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.loading import TemplateOptions
from mlccf_cli.templates.merge import merge_pieces
from mlccf_cli.templates.stacking import StackingGrid
from mlccf_cli.templates.template import Template, TemplateLabel

MIN_PASSES, MAX_PASSES = 2, 4
"""The first goes by one noisy exposure, so it is never the last."""
SETTLED_SIGMAS = 3.0
"""A pass that moves the exposures by fewer errors than this, in the rms, leaves no visible blur."""
PROBED_EXPOSURES, STILL_SIGMAS = 4, 1.0
"""If so many that are well aligned move by less than this, the others keep their places."""
MIN_PROBED_SERIES = 3 * PROBED_EXPOSURES
"""In a shorter series, the probes would save next to nothing."""
QUICK_THINNING = 4
"""After the probes, one row in so many may align an exposure. Its error is twice as large."""
GUIDE_EXPOSURES = 48
"""If so many are well aligned, their sum guides the second pass as well as that of all would."""
MAX_UNGUIDED = 1e-3
"""Unless more than this share of the weight then falls where they had none, as between seasons."""
ALIGNED_WIDTHS = 1e-3
"""Well aligned: to this share of the lines' width, which is a blur of one part in a million."""
HABIT_ROUNDS = 2
"""Each about halves what the atmosphere's misfit leaves in the sum. A third gains little."""
MAX_MARGIN_KMS = 1000.0
"""The grid runs this far past the best exposure, or as far as the others may lie from it."""


def coadd_exposures(
    names: Sequence[str],
    read: Read,
    request: Request,
    advance: Callable[[float], None] = lambda amount: None,
    *,
    final_velocities: bool = True,
) -> LeaveOneOutTemplates:
    """``names`` begin with the best exposure. ``advance`` hears of each share of the work done.

    A caller that measures each exposure afterwards needs no ``final_velocities``. An exposure that
    is well aligned is then measured only once here, and in a long series is added only once.
    """
    reach = request.rv_range[1] - request.rv_range[0]
    request = replace(
        request,
        method="ml",
        rv_range=(-reach, reach),
        keep=False,
        shape=False,
        indicators=False,
        lines=None,
    )
    reference, notes = read(names[0]), []
    first = prepare_spectrum(reference, None, request)
    add_up = partial(_add_up, names, read, advance=advance, final_velocities=final_velocities)
    if first.air.is_fitted or request.cell:
        request = _with_star_and_habits(names, read, request)
    state = None
    if len(names) > 1 and not request.cell and has_two_widths(first.selection.pieces):
        with suppress(MlccfError):
            blind = add_up(replace(request, blind_to=BLIND_WIDTH))
            if (
                2 * len(blind.members) > len(names)
                and (frame := narrow_lines_frame(blind, read)) != "star"
            ):
                state, notes = blind, [still_lines_note(frame)]
    state = state or _most_members(partial(add_up, request), len(names))
    rows = {name: member.result for name, member in state.members.items()}
    if request.cell and request.star:
        request.star.cleared_exposures.clear()  # Workers are sent the sums, and need none of it.
        notes += little_motion_notes(list(rows.values()), state.guide.log.scale)
    elif follows_observer(list(rows.values())):
        text = (
            "These velocities follow the Earth's motion: the lines are the sky's or a gas cell's."
        )
        notes.append(Flag.FOLLOWS_OBSERVER.note(text))
    elif not first.air.is_fitted:
        notes += forest_notes(list(rows), read, request, rows.__getitem__)
    weights = ShapeWeights.of(first.selection.pieces, state.guide.log.peak_width)
    return replace(set_zero_point(state, reference), notes=tuple(notes), shape_weights=weights)


def _most_members(add_up: Callable[..., LeaveOneOutTemplates], count: int) -> LeaveOneOutTemplates:
    """One faint exposure of a broad-lined star may be too poor a guide. Its type is a better."""
    try:
        state = add_up()
    except MlccfError:
        with suppress(MlccfError):
            return add_up(by_type=True)
        raise
    if 2 * len(state.members) <= count:
        with suppress(MlccfError):
            return max(state, add_up(by_type=True), key=lambda x: len(x.members))
    return state


def _with_star_and_habits(names: Sequence[str], read: Read, request: Request) -> Request:
    """The atmosphere is fitted beside the star: first a built-in one, and then the star's own sum.

    What the fits leave in the observer's frame goes into the next, and so out of the next sum.
    """
    best, names = read(names[0]), names[:GUIDE_EXPOSURES]
    star = choose_template(best, TemplateOptions().load(Reader(), None), request)
    request = replace(request, star=star.around(best, request.lag_range))
    sums = _add_up(names, read, request)
    request = replace(request, star=sums.template)
    for _ in range(HABIT_ROUNDS if len(sums.members) >= MIN_EXPOSURES else 0):
        fits = (prepare_spectrum(read(name), None, request).air for name in sums.members)
        request = replace(request, habits=Habits.of(x for fit in fits for x in fit.residuals))
        placed = ((read(name), member) for name, member in sums.members.items())
        sums = replace(sums, request=request).next_pass(placed)
        request = replace(request, star=sums.template)
    return request


def _add_up(
    names: Sequence[str],
    read: Read,
    request: Request,
    advance: Callable[[float], None] = lambda amount: None,
    *,
    final_velocities: bool = False,
    by_type: bool = False,
) -> LeaveOneOutTemplates:
    margin = to_lag(min(request.rv_range[1], MAX_MARGIN_KMS))
    guide, canvas = _first_guide(read(names[0]), request, margin, by_type)
    state = LeaveOneOutTemplates(request, canvas, guide, canvas.blank(), None, {})

    def align(
        state: LeaveOneOutTemplates, done: int
    ) -> Iterator[tuple[Spectrum, AlignedExposure | Measurement]]:
        placed = {} if final_velocities else _keep_places(state, read)
        all_sharp = not (final_velocities or done)
        for count, name in enumerate(names):
            spectrum, member = read(name), placed.get(name)
            if all_sharp and count > PROBED_EXPOSURES and len(names) >= MIN_PROBED_SERIES:
                member = _align_quickly(state, spectrum)
            yield spectrum, (member := member or state.align(spectrum))
            advance((done < MIN_PASSES) / len(names) / MIN_PASSES)
            all_sharp = all_sharp and _is_sharp(member, state)
            if all_sharp and count + 1 == GUIDE_EXPOSURES:
                return

    for done in range(MAX_PASSES):
        earlier, state = state, state.next_pass(align(state, done))
        # Double lines match one exposure in two ways, but a single star's template in one.
        flags = {flag for member in state.members.values() for flag in member.result.flags}
        if not (done or by_type) and flags & {Flag.SECOND_PEAK, Flag.FEW_LINES}:
            with suppress(MlccfError):
                return _add_up(
                    names, read, request, final_velocities=final_velocities, by_type=True
                )
        if len(state.members) == 1 or (done and _is_settled(earlier, state)):
            break
    return state


def _first_guide(
    reference: Spectrum, request: Request, margin: float, by_type: bool
) -> tuple[Template, StackingGrid]:
    """The best exposure alone, exactly as ``measure`` would prepare it; or its built-in type."""
    prepared = prepare_spectrum(reference, None, request)
    label = TemplateLabel(name="self", checksum="", medium=prepared.spectrum.medium)
    pieces = prepared.selection.pieces
    star = _type_in_place(prepared.spectrum, request) if by_type else merge_pieces(pieces)
    return Template.of(star, label), StackingGrid.around(pieces, margin)


def _type_in_place(reference: Spectrum, request: Request) -> GriddedSpectrum:
    """The likeliest built-in one, at this exposure's velocity and in its medium."""
    kind, row = measure_by_type(reference, request)
    if row.rv_kms is None or is_doubtful(row):
        raise MlccfError(f"No built-in template matches {reference.name}.", Flag.NO_TEMPLATE)
    medium = reference.medium or reference.provenance.likely_medium or "air"
    star = kind.around(reference, request.lag_range).in_medium(medium, "vacuum").star
    return replace(star, start=star.start + to_lag(row.rv_kms))


def _is_sharp(member: object, state: LeaveOneOutTemplates) -> TypeGuard[AlignedExposure]:
    limit = ALIGNED_WIDTHS * state.guide.log.scale
    return isinstance(member, AlignedExposure) and member.error < limit


def _align_quickly(state: LeaveOneOutTemplates, spectrum: Spectrum) -> AlignedExposure | None:
    """An exposure's place against the guide from a few of its rows, if that aligns it well."""
    try:
        prepared = prepare_spectrum(spectrum, state.guide, state.request)
    except MlccfError:
        return None
    some = PieceStack(prepared.selection.pieces[::QUICK_THINNING])
    lag_range, sky = state.request.lag_range, SkyOfExposure.of(prepared)
    sunlight = sky.sunlight if sky else None
    stars = fit_stars(some, [state.guide], lag_range, prepared.medium, sunlight=sunlight)
    fit = ExposureFit(prepared, [state.guide], stars, sky)
    member = state.member(make_row(fit, state.request), fit)
    return member if _is_sharp(member, state) else None


def _keep_places(
    state: LeaveOneOutTemplates, read: Read
) -> Mapping[str, AlignedExposure | Measurement]:
    """The exposures that the next pass need not measure, or has now measured as a probe."""
    sharp = {name: member for name, member in state.members.items() if _is_sharp(member, state)}
    if state.left_out or len(sharp) < MIN_PROBED_SERIES:
        return {}
    # Not the best exposure, whose place came from a match with itself.
    probes = {name: state.align(read(name)) for name in list(sharp)[1 : PROBED_EXPOSURES + 1]}
    still = _rms_shift({name: sharp[name] for name in probes}, probes) < STILL_SIGMAS
    return sharp if still else probes


def _is_settled(before: LeaveOneOutTemplates, after: LeaveOneOutTemplates) -> bool:
    """Whether no exposure came or went, and they moved too little to blur the sum."""
    if after.members.keys() & before.left_out.keys():
        return False
    weight = after.sums.weight
    guided_by_some = len(after.members) > len(before.members)
    if guided_by_some and weight[before.sums.weight == 0].sum() > MAX_UNGUIDED * weight.sum():
        return False
    return _rms_shift(before.members, after.members) < SETTLED_SIGMAS


def _rms_shift(
    before: Mapping[str, AlignedExposure], after: Mapping[str, AlignedExposure | Measurement]
) -> float:
    """In errors, about the common shift. Infinite if one of ``before`` has lost its velocity."""
    moved = [x for name in before if isinstance(x := after.get(name), AlignedExposure)]
    if len(moved) < len(before):
        return np.inf
    steps = np.array([new.lag - old.lag for old, new in zip(before.values(), moved, strict=True)])
    errors = np.array([new.error for new in moved])
    return float(np.std(steps / errors - np.median(steps) / errors))
