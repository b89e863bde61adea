"""One exposure of one to three stars, from its spectrum to its row in the result table."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.settings import DEFAULT_RV_RANGE, HOT_PAIR_RV_RANGE
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.companion_flags import (
    flag_lone_star,
    flag_stars,
    label_stars,
    orbit_notes,
    third_star_notes,
)
from mlccf_cli.exposure.flags import RowContext, add_notes, failed_row, flag_result
from mlccf_cli.exposure.indicators import fit_indicators, line_indices
from mlccf_cli.exposure.iodine import iodine_notes
from mlccf_cli.exposure.line_shapes import measure_shape
from mlccf_cli.exposure.line_velocities import measure_lines
from mlccf_cli.exposure.preparation import PreparedSpectrum, frame_spectrum, prepare_for_all
from mlccf_cli.exposure.request import Request
from mlccf_cli.exposure.stars import NO_PRIOR, StarsFit, fit_stars
from mlccf_cli.exposure.sunlight import SkyOfExposure
from mlccf_cli.fit.search import exact_grid
from mlccf_cli.fit.sunlight import has_sunlight
from mlccf_cli.fit.velocities import MeasuredStar, measure_star, measure_stars
from mlccf_cli.model.light import stars_of
from mlccf_cli.model.line_windows import LineWindows
from mlccf_cli.prepare.blocks import is_broad
from mlccf_cli.prepare.noise_spectrum import ResidualNoise
from mlccf_cli.records.results import Correlations, Measurement, PixelFindings, SavedPair
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates.template import Template


@dataclass(frozen=True)
class ExposureFit:
    """An exposure's pixels, the templates in their medium, and the lights that were fitted."""

    prepared: PreparedSpectrum
    templates: Sequence[Template]
    stars: StarsFit
    sky: SkyOfExposure | None
    prior: PairPrior = NO_PRIOR


def measure_exposure(
    spectrum: Spectrum, templates: Sequence[Template], request: Request, prior: PairPrior = NO_PRIOR
) -> tuple[Measurement, ExposureFit | None]:
    """The row of a star for each template, and the fit behind it if there were pixels to fit."""
    try:
        request = with_room(request, spectrum, templates)
        fit = fit_exposure(spectrum, templates, request, prior)
    except MlccfError as error:
        framed = frame_spectrum(spectrum, templates[0], request)
        doubts = (*framed.notes, *templates[0].label.notes)
        row = failed_row(framed.exposure(templates[0]), request.method, error, doubts)
        return label_stars(row, [x.label.name for x in templates[1:]], ()), None
    return make_row(fit, request), fit


def fit_exposure(
    spectrum: Spectrum, templates: Sequence[Template], request: Request, prior: PairPrior = NO_PRIOR
) -> ExposureFit:
    """Select the pixels and fit the lights. Raises ``MlccfError`` if there are no pixels."""
    prepared, templates = prepare_for_all(spectrum, templates, request)
    if request.orbit and len(templates) > 1:
        orbit = request.orbit(spectrum.object, prepared.correction.bjd_tdb)
        prior = replace(prior, orbit=orbit, seen=prior.seen or bool(orbit and orbit.is_double))
    if lines := request.lines:
        width = max(x.log.bend_width for x in templates)
        media = prepared.selection.media[0] or prepared.medium, prepared.medium
        if not lines.metals:
            prepared = _only(prepared, lines.windows([request.lag_range], width, media))
    sky, stack = SkyOfExposure.of(prepared), prepared.selection.stack
    stars = fit_stars(
        stack, templates, request.lag_range, prepared.medium, prior, sky.sunlight if sky else None
    )
    if lines and (model := stars.model):
        windows = lines.windows([(model[x.lag].value,) * 2 for x in stars_of(model)], width, media)
        _only(prepared, windows)
        stars = stars.within(windows)
    return ExposureFit(prepared, templates, stars, sky, prior)


def with_room(request: Request, spectrum: Spectrum, templates: Sequence[Template]) -> Request:
    """The request, with a wider range in place of the default for hot or broad-lined stars."""
    if len(templates) == 1 or request.rv_range != DEFAULT_RV_RANGE:
        return request
    drawn = (x.around(spectrum, request.lag_range) for x in templates)
    is_fast = any(x.label.is_hot or is_broad(x.log.scale) for x in drawn)
    return replace(request, rv_range=HOT_PAIR_RV_RANGE) if is_fast else request


def _only(prepared: PreparedSpectrum, windows: LineWindows) -> PreparedSpectrum:
    """With only the pixels in these windows. Raises ``MlccfError`` if those are too few."""
    pieces = (x.without(windows.outside(x.log_wave)) for x in prepared.selection.pieces)
    if not (kept := [x for x in pieces if np.count_nonzero(x.good) >= MIN_PIXELS / 2]):
        raise MlccfError(
            "The spectrum holds none of the lines of --lines. Choose others, or drop it.",
            Flag.NO_DATA,
        )
    return replace(prepared, selection=replace(prepared.selection, pieces=kept))


def make_row(exposure: ExposureFit, request: Request) -> Measurement:
    """Combine the orders and flag the result; add line shape, indicators and CCFs if wanted."""
    prepared, stars, template = exposure.prepared, exposure.stars, exposure.templates[0]
    search, method, first = stars.search, request.method, None
    found = stars.found
    pair = found and measure_stars(found.trial, np.zeros_like(search.stray), method)
    # A star outside the range gets no velocity, but its saved CCFs deserve the full fit.
    if (search.detection.star or search.detection.rival) and (request.keep or not pair):
        first = measure_star(
            stars.evidence,
            search.fit,
            stars_of(search.fit.model)[0],
            search.detection,
            search.stray,
            method,
        )
    fit = stars.fit if pair else search.fit
    measured = pair[0][0] if pair else first
    pixels = (measured.ccfs.pixels if measured else None) or search.pixels
    context = RowContext(
        prepared.exposure(template, pixels.snr(fit.noise if measured else None)),
        method,
        request.rv_range,
        [prepared.file_rows(search.pieces)],
        pixels.counts,
        _doubts(prepared, template, request),
    )
    if pair and found:
        row = flag_stars(context, found, *pair)
    else:
        row = flag_result(
            context, search.detection, first.solution if first and search.detection.star else None
        )
        if stars.pair_search and stars.companion:
            row = flag_lone_star(row, stars.companion, stars.pair_search)
    if stars.companion and row.rv_kms is not None and row.rv3_kms is None:
        is_asked = len(exposure.templates) > 2
        row = add_notes(row, list(third_star_notes(stars, exposure.prior, is_asked=is_asked)))
    row = add_notes(row, list(orbit_notes(row, exposure.prior.orbit)))
    sunlight = exposure.sky.notes(fit, row) if exposure.sky else []
    row = add_notes(prepared.air.onto(row), sunlight)
    row = replace(row, corrections=row.corrections + ("sunlight",) * has_sunlight(fit))

    if row.rv_kms is not None and first and not pair and request.shape:
        # The fit of a cell takes up any change in the lines' width or depth.
        shape = (
            {} if request.cell else asdict(measure_shape(first, fit, prepared, template, request))
        )
        row = replace(
            row, vsini_kms=template.label.vsini_kms, resolution=template.label.resolution, **shape
        )
    if row.rv_kms is not None and request.indicators:
        changes = (
            fit_indicators(fit, first.light, first.solution.used) if first and not pair else {}
        )
        row = replace(row, **changes, **line_indices(prepared, to_lag(row.rv_kms)))
        if request.cell:  # Its fit takes up a change of width, and iodine lies over Na D.
            row = replace(row, dlw_km2s2=None, dlw_err_km2s2=None, na_d=None, na_d_err=None)
    if row.rv_kms is not None and measured and request.per_line and request.shape:
        row = replace(
            row, lines=measure_lines(measured, (request.lines_of or template).log, row.file)
        )
    if len(labels := [x.label for x in exposure.templates]) > 1:
        row = label_stars(row, [x.name for x in labels[1:]], [x.vsini_kms for x in labels])
    if request.keep:
        notes = (*context.doubts, *prepared.air.notes(row), *sunlight)
        saved = _saved_ccfs(exposure, first, measured, replace(context, doubts=notes), row)
        row = replace(row, correlations=replace(saved, pair=_saved_pair(exposure, bool(pair))))
    return row


def _doubts(prepared: PreparedSpectrum, template: Template, request: Request) -> tuple[Note, ...]:
    """Those from before the fit; and for a final row, iodine that nothing has mentioned."""
    doubts = prepared.doubts(template)
    if request.cell or not request.shape or any(x.flag == Flag.IODINE for x in doubts):
        return doubts
    return (*doubts, *iodine_notes(prepared))


def _saved_ccfs(
    exposure: ExposureFit,
    first: MeasuredStar | None,
    measured: MeasuredStar | None,
    context: RowContext,
    row: Measurement,
) -> Correlations:
    """The first template's CCFs, fine enough to interpolate, with all that ``combine`` needs."""
    prepared, search, label = exposure.prepared, exposure.stars.search, exposure.templates[0].label
    lag, pixels, star = search.fit.model["star1.lag"].value, search.pixels, search.detection.star
    if first and first.ccfs.pixels:
        pixels, local = first.ccfs.pixels, first.ccfs.local
    else:
        # A fit to a chance peak has drawn the continuum towards it, so the first guess serves.
        slopes = [x.lights["star1"][1].slope for x in search.fit.fluxes]
        worth = ResidualNoise.of(pixels.blocks, slopes, pixels.template.scale).pixels_per_sample
        local = pixels.evaluate(np.full(len(search.pieces), lag))
        local = replace(local, n_pixels=local.n_pixels / worth)
    grid, every = exact_grid(pixels.template)
    solution = measured and measured.solution
    return Correlations(
        exposure=context.exposure,
        notes=tuple(context.doubts),
        template_checksum=label.checksum,
        template_rv_kms=label.rv_kms,
        rows=prepared.selection.rows(search.pieces),
        functions=replace(
            pixels.correlate(grid, search.window, every, lag), expected=search.ccfs.expected
        ),
        n_pixels=local.n_pixels,
        sharpness=local.sharpness,
        rejected=solution.rejected if solution else np.zeros(len(search.pieces), bool),
        findings=PixelFindings(
            star.presence.significance if star else 0.0,
            first.own_width if first else 0.0,
            *((solution.mismatch, solution.noise_share) if solution else (0.0, 1.0)),
            to_lag(prepared.air.added_error_kms),
        ),
        corrections=row.corrections,
    )


def _saved_pair(exposure: ExposureFit, is_measured: bool) -> SavedPair | None:
    stars, labels = exposure.stars, [x.label for x in exposure.templates]
    if stars.pair_search is None or stars.companion is None:
        return None
    trial = (stars.found or stars.companion).trial
    grids = [exact_grid(x.log) for x in exposure.templates[:2]]
    return SavedPair(
        sums=stars.evidence.sums(trial.fit if is_measured else stars.search.fit, grids),
        prior=PairPrior(exposure.prior.ratio, exposure.prior.seen),
        template2=labels[1].name,
        template2_checksum=labels[1].checksum,
        vsini_kms=(labels[0].vsini_kms, labels[1].vsini_kms),
        alike=stars.pair_search.alike,
        blend_significance=trial.presence.significance * trial.is_near,
        excess=trial.presence.excess,
    )
