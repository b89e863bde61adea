"""One exposure, from its spectrum to its row in the result table."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.arrays import Bools
from mlccf_cli.core.detection import detect
from mlccf_cli.core.orders import strays
from mlccf_cli.core.solution import solve
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.fitting import Pixels, refine
from mlccf_cli.frames.correction import correction_for
from mlccf_cli.prepare.blocks import stack
from mlccf_cli.prepare.continuum import normalise
from mlccf_cli.prepare.selection import select
from mlccf_cli.results import Correlations, Exposure, Measurement, Note
from mlccf_cli.settings import BARY_SOURCES, DEFAULT_RV_RANGE, METHODS, check_choice, check_rv_range
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template

MIN_WINDOW = to_lag(800.0)
"""Functions reach at least this far from zero, so that a narrow range still has a scatter."""
MAX_WINDOW = to_lag(5000.0)
WINDOW_IN_WIDTHS = 40
SAVED_POINTS_PER_WIDTH = 5


def measure(
    spectrum: Spectrum,
    template: Template | Spectrum,
    *,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
    exclude: Sequence[tuple[float, float]] = (),
    bary: str = "auto",
    keep_correlations: bool = False,
) -> Measurement:
    """The velocity of one exposure. One that cannot be measured gives a ``failed`` result.

    ``orders`` count from 1; ``exclude`` holds Angstrom ranges as the spectrum gives them. With
    ``keep_correlations`` the result carries the functions that ``combine`` takes.
    """
    check_choice("method", method, METHODS)
    check_choice("bary", bary, BARY_SOURCES)
    check_rv_range(rv_range)
    if isinstance(template, Spectrum):
        template = Template(template)

    correction = correction_for(spectrum, bary)
    exposure = Exposure(
        file=spectrum.name,
        object=spectrum.object,
        bjd_tdb=correction.bjd_tdb,
        frame=correction.frame,
        berv_kms=correction.berv_kms,
        berv_source=correction.source,
        template=template.name,
    )
    doubts = (*correction.notes, *_template_doubts(spectrum, template))
    lag_range = to_lag(rv_range[0]), to_lag(rv_range[1])
    try:
        selection = select(spectrum, template, correction.lag, lag_range, orders, exclude)
    except MlccfError as error:
        return verdict.failure(exposure, method, error, doubts)

    pieces, blocks = stack(selection.pieces)
    rows = selection.rows(pieces)
    pixels = Pixels([normalise(block) for block in blocks], template._log)
    pixel = min((p.log_wave[-1] - p.log_wave[0]) / len(p.flux) for p in pieces)
    grid = template._search_grid(pixel)
    window = _window(lag_range, template._log.scale)
    functions = pixels.functions(grid, window)
    detection = detect(functions, lag_range)

    # A star outside the range gets no velocity, but its saved functions deserve the full fit.
    star = detection.star or (detection.rival if keep_correlations else None)
    solution = None
    if star is not None:
        width = min(star.width, 3 * template._log.scale)
        stray = strays(functions, star)
        pixels, lag, local = refine(pixels, star.lag, ~stray, width)
        solution = solve(
            method, pixels.evaluate, functions, lag=lag, local=local, stray=stray, width=width
        )
    elif keep_correlations:
        lag = (lag_range[0] + lag_range[1]) / 2
        pixels = pixels.with_noise_correlation([data.flux for data in pixels.blocks], lag)
        local = pixels.evaluate(np.full(len(pieces), lag))

    result = verdict.conclude(
        exposure,
        method,
        rv_range,
        detection,
        solution if detection.star else None,
        sources=[verdict.Source(spectrum.name, rows, selection.left_out)],
        n_pixels=np.concatenate([np.count_nonzero(b.weight, axis=1) for b in pixels.blocks]),
        doubts=doubts,
    )
    if not keep_correlations:
        return result
    fine = template._log.lines
    every = max(1, math.floor(template._log.scale / SAVED_POINTS_PER_WIDTH / fine.step))
    rejected: Bools = solution.rejected if solution else np.zeros(len(pieces), bool)
    correlations = Correlations(
        exposure=exposure,
        notes=doubts,
        template_checksum=template.checksum,
        template_rv_kms=template.rv_kms,
        rows=rows,
        functions=replace(pixels.functions(fine, window, every), expected=functions.expected),
        n_pixels=local.n_pixels,
        sharpness=local.sharpness,
        rejected=rejected,
    )
    return replace(result, correlations=correlations)


def _window(lag_range: tuple[float, float], scale: float) -> tuple[float, float]:
    """The lags to correlate over: the same for every ordinary search range."""
    reach = min(max(MIN_WINDOW, WINDOW_IN_WIDTHS * scale), MAX_WINDOW)
    return min(-reach, lag_range[0] - reach / 4), max(reach, lag_range[1] + reach / 4)


def _template_doubts(spectrum: Spectrum, template: Template) -> list[Note]:
    notes = []
    if (spectrum.medium is None) != (template.medium is None):
        which, option = ("spectrum", "--medium")
        if template.medium is None:
            which, option = ("template", "--template-medium")
        text = (
            f"The {which} does not say air or vacuum and was taken as "
            f"{spectrum.medium or template.medium}; if wrong, that is 83 km/s. Give {option}."
        )
        notes.append(Note("medium_assumed", text))
    if template._uncorrected:
        text = (
            "The template is an observation, but got no barycentric correction, so the zero point "
            "may be off by that. Set SPECSYS in its header, and BERV if that is TOPOCENT."
        )
        notes.append(Note("template_no_berv", text))
    return notes
