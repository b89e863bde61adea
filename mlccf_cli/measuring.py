"""One exposure, from its spectrum to its row in the result table."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.analysis import analyse
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.frames.correction import correction_for
from mlccf_cli.order_table import Source
from mlccf_cli.prepare.selection import select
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
    if template.uncorrected:
        text = (
            "The template is an observation, but got no barycentric correction, so the zero point "
            "may be off by that. Set SPECSYS in its header, and BERV if that is TOPOCENT."
        )
        notes.append(Note("template_no_berv", text))
    return notes
