"""One exposure of a binary, from its spectrum to its row."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.analysis import (
    Analysis,
    analyse,
    exact_grid,
    lag_window,
    scatter_reach,
    search_grid,
)
from mlccf_cli.binary import verdict
from mlccf_cli.binary.likelihood import Point, Prior, Ratio
from mlccf_cli.binary.pixels import PairPixels
from mlccf_cli.binary.search import Finding, Search
from mlccf_cli.errors import MlccfError
from mlccf_cli.fitting import refine
from mlccf_cli.measuring import (
    Framed,
    Prepared,
    Request,
    concluded,
    framed_for,
    media_of,
    refused,
    request_of,
    selected,
)
from mlccf_cli.order_table import Source
from mlccf_cli.prepare import tellurics as air
from mlccf_cli.prepare.selection import overlaps
from mlccf_cli.results import Measurement, Note, SavedPair
from mlccf_cli.settings import DEFAULT_RV_RANGE, check_ratio
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template

Templates = tuple[Template, Template]


@dataclass(frozen=True)
class Outcome:
    """All that the engine made of one exposure."""

    ready: Prepared
    templates: Templates
    """In the medium of the pixels."""
    single: Analysis
    start: PairPixels
    search: Search
    finding: Finding
    pair: verdict.Pair | None

    @property
    def pixels(self) -> PairPixels:
        """As they were prepared for the result."""
        if self.pair is None or self.finding.trial is None:
            return self.start
        assert isinstance(self.finding.trial.evidence, PairPixels)
        return self.finding.trial.evidence


def todcor(
    spectrum: Spectrum,
    template: Template | Spectrum,
    template2: Template | Spectrum | None = None,
    *,
    ratio: float | None = None,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
    exclude: Sequence[tuple[float, float]] = (),
    bary: str = "auto",
    tellurics: air.Choice = "auto",
    keep_correlations: bool = False,
) -> Measurement:
    """The two velocities of one exposure of a binary. The keywords are those of ``measure``.

    ``ratio`` fixes the light of the second star over the first's. If no second star is found,
    ``rv2_kms`` is None and the result is that of the first star alone.
    """
    request = request_of(method, rv_range, orders, exclude, bary, tellurics, keep_correlations)
    check_ratio(ratio)
    one, two = (
        Template(x, tellurics=request.tellurics) if isinstance(x, Spectrum) else x
        for x in (template, template2)
    )
    assert one is not None
    return measured_pair(spectrum, (one, two or one), fixed(ratio), request)[0]


def fixed(ratio: float | None) -> Prior:
    return Prior(None if ratio is None else Ratio(math.log(ratio)))


def measured_pair(
    spectrum: Spectrum, templates: Templates, prior: Prior, request: Request
) -> tuple[Measurement, Outcome | None]:
    framed = framed_for(spectrum, templates[0], request)
    try:
        outcome = examined(framed, templates, prior, request)
    except MlccfError as error:
        row = refused(framed, templates[0], request, error)
        return replace(row, template2=templates[1].label.name), None
    return row_of(outcome, request), outcome


def examined(framed: Framed, templates: Templates, prior: Prior, request: Request) -> Outcome:
    """Raises ``MlccfError`` if there are no pixels that both templates cover."""
    ready, (one, two), single, start, search = begun(framed, templates, prior, request)
    finding = search.run(start)
    pair = verdict.solved(finding, search, request.method)
    return Outcome(ready, (one, two), single, start, search, finding, pair)


def begun(
    framed: Framed, templates: Templates, prior: Prior, request: Request
) -> tuple[Prepared, Templates, Analysis, PairPixels, Search]:
    """The steps before the search: the pixels are prepared for the first star alone."""
    ready, (one, two) = _for_both(framed, templates, request)
    widest = max(one.log.scale, two.log.scale)
    single = analyse(ready.selection.pieces, one, request.lag_range, widest)
    pieces, best = single.pieces, single.detection.best
    pixels, width = single.pixels, best.width if best else one.log.scale
    if single.start is not None and single.detection.star:
        solution = single.solve("ml")
        lag = solution.peak.lag if solution and solution.peak else single.start.lag
    else:
        # Two stars together may be significant where neither is alone.
        lag, rows = best.lag if best else sum(request.lag_range) / 2, np.ones(len(pieces), bool)
        pixels, lag, _ = refine(pixels, lag, rows, min(width, 3 * one.log.scale))
    reach = scatter_reach(max(one.log.scale, two.log.scale, width / 1.5))
    start = PairPixels(
        pixels,
        (one.log, two.log),
        (search_grid(pieces, one), search_grid(pieces, two)),
        lag_window(request.lag_range, reach),
        Point((lag, lag), None),
        centre=lag,
    )
    alike = (one.label.checksum, one.label.rv_kms, one.log.scale) == (
        two.label.checksum,
        two.label.rv_kms,
        two.log.scale,
    )
    return ready, (one, two), single, start, Search(request.lag_range, prior, alike, width)


def row_of(outcome: Outcome, request: Request) -> Measurement:
    ready, (one, two), pair = outcome.ready, outcome.templates, outcome.pair
    if pair is None:
        row = verdict.alone(
            concluded(ready, one, request, outcome.single), outcome.finding, outcome.search
        )
    else:
        rows = ready.selection.rows(outcome.single.pieces)
        row = verdict.conclude(
            ready.exposure(one),
            request.method,
            request.rv_range,
            outcome.finding,
            pair,
            sources=[Source(ready.spectrum.name, rows, ready.selection.left_out)],
            n_pixels=outcome.pixels.pixels.counts,
            doubts=ready.doubts(one),
        )
        if request.keep:
            alone = concluded(ready, one, replace(request, shape=False), outcome.single)
            assert alone.correlations is not None
            saved = replace(alone.correlations, rejected=pair.solutions[0].rejected)
            row = replace(row, correlations=saved)
    row = verdict.with_labels(row, two.label.name, (one.label.vsini_kms, two.label.vsini_kms))
    if row.correlations is None:
        return row
    trial = outcome.finding.trial
    saved_pair = SavedPair(
        sums=outcome.pixels.sums((exact_grid(one.log), exact_grid(two.log))),
        prior=outcome.search.prior,
        template2=two.label.name,
        template2_checksum=two.label.checksum,
        vsini_kms=(one.label.vsini_kms, two.label.vsini_kms),
        alike=outcome.search.alike,
        blend_significance=trial.significance if trial and trial.near else 0.0,
    )
    return replace(row, correlations=replace(row.correlations, pair=saved_pair))


def _for_both(framed: Framed, templates: Templates, request: Request) -> tuple[Prepared, Templates]:
    """The pixels that both templates cover, and the second template in the medium of the first."""
    one, two = templates
    (own, its), assumed = media_of(framed.spectrum, two, "--template2-medium")
    two = two.in_medium(framed.media[1] or own, its)
    known = {note.flag for note in (*framed.notes, *one.label.notes)}
    notes = [
        Note(note.flag, f"Second template: {note.message}", note.status)
        for note in (*assumed, *two.label.notes)
        if note.flag not in known
        or (note.flag == "medium_assumed" and framed.spectrum.medium and one.label.medium)
    ]
    ready = selected(replace(framed, notes=(*framed.notes, *notes)), one, request)
    selection = ready.selection
    pieces = [p for p in selection.pieces if overlaps(p.log_wave, two.log, request.lag_range)]
    if not pieces:
        low, high = two.span_angstrom
        raise MlccfError(
            f"The second template ({low:.0f}-{high:.0f} A) covers none of what the spectrum and "
            "the first have in common. Use another, and check its unit.",
            "no_overlap",
        )
    lost = {piece.order for piece in selection.pieces} - {piece.order for piece in pieces}
    left_out = selection.left_out | dict.fromkeys(lost, "no_overlap")
    return replace(ready, selection=replace(selection, pieces=pieces, left_out=left_out)), (
        one,
        two,
    )
