"""One exposure of one star or two, from its spectrum to its row in the result table."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.core.line_shape import LineShape, measure_line_shape
from mlccf_cli.exposure.companion_flags import flag_lone_star, flag_pair, label_pair
from mlccf_cli.exposure.flags import RowContext, add_notes, failed_row, flag_result
from mlccf_cli.exposure.indicators import fit_indicators, line_indices
from mlccf_cli.exposure.preparation import PreparedSpectrum, frame_spectrum, prepare_for_all
from mlccf_cli.exposure.request import Request
from mlccf_cli.exposure.stars import NO_PRIOR, StarsFit, fit_stars
from mlccf_cli.exposure.sunlight import SkyOfExposure
from mlccf_cli.fit.search import exact_grid
from mlccf_cli.fit.sunlight import has_sunlight
from mlccf_cli.fit.velocities import MeasuredStar, measure_pair, measure_star
from mlccf_cli.model.light import stars_of
from mlccf_cli.prepare.noise_spectrum import ResidualNoise
from mlccf_cli.prepare.normalisation import row_slices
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


def measure_exposure(
    spectrum: Spectrum, templates: Sequence[Template], request: Request, prior: PairPrior = NO_PRIOR
) -> tuple[Measurement, ExposureFit | None]:
    """The row of a star for each template, and the fit behind it if there were pixels to fit."""
    try:
        fit = fit_exposure(spectrum, templates, request, prior)
    except MlccfError as error:
        framed = frame_spectrum(spectrum, templates[0], request)
        doubts = (*framed.notes, *templates[0].label.notes)
        row = failed_row(framed.exposure(templates[0]), request.method, error, doubts)
        return replace(row, template2="".join(x.label.name for x in templates[1:])), None
    return make_row(fit, request), fit


def fit_exposure(
    spectrum: Spectrum, templates: Sequence[Template], request: Request, prior: PairPrior = NO_PRIOR
) -> ExposureFit:
    """Select the pixels and fit the lights. Raises ``MlccfError`` if there are no pixels."""
    prepared, templates = prepare_for_all(spectrum, templates, request)
    sky, stack = SkyOfExposure.of(prepared), prepared.selection.stack
    stars = fit_stars(
        stack, templates, request.lag_range, prepared.medium, prior, sky.sunlight if sky else None
    )
    return ExposureFit(prepared, templates, stars, sky)


def make_row(exposure: ExposureFit, request: Request) -> Measurement:
    """Combine the orders and flag the result; add line shape, indicators and CCFs if wanted."""
    prepared, stars, template = exposure.prepared, exposure.stars, exposure.templates[0]
    search, method, first = stars.search, request.method, None
    pair = stars.pair and measure_pair(stars.pair, np.zeros_like(search.stray), method)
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
        prepared.doubts(template),
    )
    if pair and stars.companion:
        row = flag_pair(context, stars.companion, *pair)
    else:
        row = flag_result(
            context, search.detection, first.solution if first and search.detection.star else None
        )
        if stars.pair_search and stars.companion:
            row = flag_lone_star(row, stars.companion, stars.pair_search)
    sunlight = exposure.sky.notes(fit, row) if exposure.sky else []
    row = add_notes(prepared.air.onto(row), sunlight)
    row = replace(row, corrections=row.corrections + ("sunlight",) * has_sunlight(fit))

    if row.rv_kms is not None and first and not pair and request.shape:
        shape = asdict(_line_shape(first, template))
        row = replace(
            row, vsini_kms=template.label.vsini_kms, resolution=template.label.resolution, **shape
        )
    if row.rv_kms is not None and request.indicators:
        changes = (
            fit_indicators(fit, first.light, first.solution.used) if first and not pair else {}
        )
        row = replace(row, **changes, **line_indices(prepared, to_lag(row.rv_kms)))
    for second in exposure.templates[1:]:
        row = label_pair(row, second.label.name, (template.label.vsini_kms, second.label.vsini_kms))
    if request.keep:
        notes = (*context.doubts, *prepared.air.notes(row), *sunlight)
        saved = _saved_ccfs(exposure, first, measured, replace(context, doubts=notes), row)
        row = replace(row, correlations=replace(saved, pair=_saved_pair(exposure, bool(pair))))
    return row


def _line_shape(star: MeasuredStar, template: Template) -> LineShape:
    """The mean profile of the template's isolated lines, in this exposure."""
    pixels, peak, (places, weights) = star.ccfs.pixels, star.solution.peak, template.lines
    assert pixels and peak and star.detection.best
    # Rows count by their light, as in the pipelines' mask correlations.
    light = star.solution.used * np.concatenate([x.block.unit for x in pixels.blocks])
    rows = (
        (
            x.block.log_wave,
            x.block.flux / x.continuum - others,
            x.weight > 0,
            light[own] / light.max(),
        )
        for x, own, others in zip(
            pixels.blocks, row_slices(pixels.blocks), pixels.other_lights, strict=True
        )
    )
    return measure_line_shape(rows, places + peak.lag, weights, star.detection.best.width)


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
    trial, grids = stars.companion.trial, [exact_grid(x.log) for x in exposure.templates]
    return SavedPair(
        sums=stars.evidence.sums(trial.fit if is_measured else stars.search.fit, grids),
        prior=stars.pair_search.prior,
        template2=labels[1].name,
        template2_checksum=labels[1].checksum,
        vsini_kms=(labels[0].vsini_kms, labels[1].vsini_kms),
        alike=stars.pair_search.alike,
        blend_significance=trial.presence.significance * trial.is_near,
        excess=trial.presence.excess,
    )
