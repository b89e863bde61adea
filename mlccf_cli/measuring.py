"""One exposure, from its spectrum to its row in the result table."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.analysis import Analysis, analyse
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.frames.correction import Correction, correction_for
from mlccf_cli.frames.evidence import settle
from mlccf_cli.order_table import Source
from mlccf_cli.prepare import tellurics as air
from mlccf_cli.prepare.selection import Media, Selection, select
from mlccf_cli.results import Correlations, Exposure, Measurement, Note
from mlccf_cli.settings import BARY_SOURCES, DEFAULT_RV_RANGE, METHODS, check_choice, check_rv_range
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to measure: the keywords of ``measure``."""

    method: str = "ml"
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE
    orders: Collection[int] | None = None
    exclude: Sequence[tuple[float, float]] = ()
    bary: str = "auto"
    tellurics: air.Tellurics | None
    keep: bool = False
    shape: bool = True

    @property
    def lag_range(self) -> tuple[float, float]:
        return to_lag(self.rv_range[0]), to_lag(self.rv_range[1])


@dataclass(frozen=True)
class Framed:
    """A spectrum with its medium and frame decided."""

    spectrum: Spectrum
    media: Media
    correction: Correction
    notes: tuple[Note, ...]

    def exposure(self, template: Template) -> Exposure:
        return Exposure(
            file=self.spectrum.name,
            object=self.spectrum.object,
            bjd_tdb=self.correction.bjd_tdb,
            frame=self.correction.frame,
            berv_kms=self.correction.berv_kms,
            berv_source=self.correction.source,
            template=template.label.name,
        )


@dataclass(frozen=True)
class Prepared(Framed):
    selection: Selection

    def doubts(self, template: Template) -> tuple[Note, ...]:
        return (*self.notes, *template.label.notes, *self.selection.notes)


def measure(
    spectrum: Spectrum,
    template: Template | Spectrum,
    *,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
    exclude: Sequence[tuple[float, float]] = (),
    bary: str = "auto",
    tellurics: air.Choice = "auto",
    keep_correlations: bool = False,
) -> Measurement:
    """The velocity of one exposure. One that cannot be measured gives a ``failed`` result.

    ``orders`` count from 1; ``exclude`` holds Angstrom ranges as the spectrum gives them. With
    ``keep_correlations`` the result carries the functions that ``combine`` takes.
    """
    request = request_of(method, rv_range, orders, exclude, bary, tellurics, keep_correlations)
    if isinstance(template, Spectrum):
        template = Template(template, tellurics=request.tellurics)
    return measured(spectrum, template, request)


def request_of(
    method: str,
    rv_range: tuple[float, float],
    orders: Collection[int] | None,
    exclude: Sequence[tuple[float, float]],
    bary: str,
    tellurics: air.Choice,
    keep: bool,
) -> Request:
    check_choice("method", method, METHODS)
    check_choice("bary", bary, BARY_SOURCES)
    check_rv_range(rv_range)
    return Request(
        method=method,
        rv_range=rv_range,
        orders=orders,
        exclude=exclude,
        bary=bary,
        tellurics=air.chosen(tellurics),
        keep=keep,
    )


def measured(spectrum: Spectrum, template: Template, request: Request) -> Measurement:
    return examined(spectrum, template, request)[0]


def examined(
    spectrum: Spectrum, template: Template, request: Request
) -> tuple[Measurement, Analysis | None]:
    """The row, and the analysis behind it if there were pixels to analyse."""
    framed = framed_for(spectrum, template, request)
    try:
        ready = selected(framed, template, request)
    except MlccfError as error:
        return refused(framed, template, request, error), None
    analysis = analyse(ready.selection.pieces, template, request.lag_range)
    return concluded(ready, template, request, analysis), analysis


def refused(framed: Framed, template: Template, request: Request, error: MlccfError) -> Measurement:
    doubts = (*framed.notes, *template.label.notes)
    return verdict.failure(framed.exposure(template), request.method, error, doubts)


def concluded(
    ready: Prepared, template: Template, request: Request, analysis: Analysis
) -> Measurement:
    spectrum, selection, label = ready.spectrum, ready.selection, template.label
    exposure, doubts = ready.exposure(template), ready.doubts(template)
    solution = analysis.solve(request.method)
    rows = selection.rows(analysis.pieces)
    result = verdict.conclude(
        exposure,
        request.method,
        request.rv_range,
        analysis.detection,
        solution if analysis.detection.star else None,
        sources=[Source(spectrum.name, rows, selection.left_out)],
        n_pixels=analysis.pixels.counts,
        doubts=doubts,
    )
    if solution and result.rv_kms is not None and request.shape:
        shape = analysis.line_shape(template, solution)
        result = replace(result, vsini_kms=label.vsini_kms, **asdict(shape))
    if not request.keep:
        return result
    functions, local = analysis.exact_functions()
    correlations = Correlations(
        exposure=exposure,
        notes=doubts,
        template_checksum=label.checksum,
        template_rv_kms=label.rv_kms,
        rows=rows,
        functions=functions,
        n_pixels=local.n_pixels,
        sharpness=local.sharpness,
        rejected=solution.rejected if solution else np.zeros(len(rows.order), bool),
    )
    return replace(result, correlations=correlations)


def prepared(spectrum: Spectrum, template: Template | None, request: Request) -> Prepared:
    """The pixels that ``measured`` would use. Raises ``MlccfError`` if there are none."""
    return selected(framed_for(spectrum, template, request), template, request)


def framed_for(spectrum: Spectrum, template: Template | None, request: Request) -> Framed:
    spectrum = settle(spectrum)
    media, assumed = media_of(spectrum, template) if template else ((spectrum.medium,) * 2, [])
    correction = correction_for(spectrum, request.bary)
    return Framed(spectrum, media, correction, (*correction.notes, *assumed))


def selected(framed: Framed, template: Template | None, request: Request) -> Prepared:
    selection = select(
        framed.spectrum,
        template,
        framed.media,
        framed.correction.lag,
        lag_range=request.lag_range,
        orders=request.orders,
        exclude=request.exclude,
        tellurics=request.tellurics,
    )
    return Prepared(**vars(framed), selection=selection)


def media_of(
    spectrum: Spectrum, template: Template, option: str = "--template-medium"
) -> tuple[Media, list[Note]]:
    """The spectrum's and the template's. An unknown one is the conventional, else the other's."""
    own, its, likely = spectrum.medium, template.label.medium, spectrum.provenance.likely_medium
    if own is not None and its is not None:
        return (own, its), []
    if own is None and its is None:
        text = "Neither spectrum nor template says air or vacuum; they were taken to agree."
        return (None, None), [Note("medium_assumed", text, "ok")] if likely else []
    which, option = ("spectrum", "--medium") if own is None else ("template", option)
    theirs = template.label.likely_medium
    guess = (likely or template.label.meets or its) if own is None else (theirs or own)
    text = (
        f"The {which} does not say air or vacuum and was taken as {guess}; if wrong, that is "
        f"83 km/s. Give {option}."
    )
    return (own or guess, its or guess), [Note("medium_assumed", text)]
