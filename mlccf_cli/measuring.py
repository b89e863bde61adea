"""One exposure, from its spectrum to its row in the result table."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.analysis import analyse
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.frames.correction import correction_for
from mlccf_cli.frames.evidence import settle
from mlccf_cli.order_table import Source
from mlccf_cli.prepare.selection import Media, select
from mlccf_cli.results import Correlations, Exposure, Measurement, Note
from mlccf_cli.settings import BARY_SOURCES, DEFAULT_RV_RANGE, METHODS, check_choice, check_rv_range
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template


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

    spectrum = settle(spectrum)
    media, assumed = _media(spectrum, template)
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
    doubts = (*correction.notes, *assumed, *template.notes)
    lag_range = to_lag(rv_range[0]), to_lag(rv_range[1])
    try:
        selection = select(spectrum, template, media, correction.lag, lag_range, orders, exclude)
    except MlccfError as error:
        return verdict.failure(exposure, method, error, doubts)

    analysis = analyse(selection.pieces, template, lag_range)
    solution = analysis.solve(method)
    rows = selection.rows(analysis.pieces)
    result = verdict.conclude(
        exposure,
        method,
        rv_range,
        analysis.detection,
        solution if analysis.detection.star else None,
        sources=[Source(spectrum.name, rows, selection.left_out)],
        n_pixels=analysis.pixels.counts,
        doubts=doubts,
    )
    if not keep_correlations:
        return result
    functions, local = analysis.exact_functions()
    correlations = Correlations(
        exposure=exposure,
        notes=doubts,
        template_checksum=template.checksum,
        template_rv_kms=template.rv_kms,
        rows=rows,
        functions=functions,
        n_pixels=local.n_pixels,
        sharpness=local.sharpness,
        rejected=solution.rejected if solution else np.zeros(len(rows.order), bool),
    )
    return replace(result, correlations=correlations)


def _media(spectrum: Spectrum, template: Template) -> tuple[Media, list[Note]]:
    """The spectrum's and the template's. An unknown one is the conventional, else the other's."""
    own, its, likely = spectrum.medium, template.medium, spectrum.provenance.likely_medium
    if own is not None and its is not None:
        return (own, its), []
    if own is None and its is None:
        text = "Neither spectrum nor template says air or vacuum; they were taken to agree."
        return (None, None), [Note("medium_assumed", text, "ok")] if likely else []
    which, option = ("spectrum", "--medium") if own is None else ("template", "--template-medium")
    guess = (likely or its) if own is None else (template.likely_medium or own)
    text = (
        f"The {which} does not say air or vacuum and was taken as {guess}; if wrong, that is "
        f"83 km/s. Give {option}."
    )
    return (own or guess, its or guess), [Note("medium_assumed", text)]
