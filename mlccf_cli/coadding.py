"""Co-add the exposures of one star into its template, and measure each against all the others.

Only running sums are kept, and exposures are read again for each pass, so memory does not grow with
their number.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlccf_cli.choosing import choose
from mlccf_cli.doppler import to_kms, to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.measuring import Request, measured, prepared
from mlccf_cli.results import Measurement, Note
from mlccf_cli.settings import BUILT_IN_TEMPLATES
from mlccf_cli.spectrum import Provenance, Spectrum
from mlccf_cli.templates.gridded import Gridded
from mlccf_cli.templates.merge import merge
from mlccf_cli.templates.stacking import Canvas, Layer
from mlccf_cli.templates.template import Label, Template

MIN_PASSES, MAX_PASSES = 2, 4
SETTLED_SIGMAS = 3.0
"""A pass that moves the exposures by fewer errors than this, in the rms, leaves no visible blur."""
RELATIVE = Note(
    "relative",
    "No built-in template matches this star, so its velocities are relative, with a mean near "
    "zero. For absolute ones, measure one exposure against a template at rest.",
)
_DOUBTFUL = {"few_lines", "weak_peak", "orders_disagree"}


@dataclass(frozen=True)
class Member:
    lag: float
    error: float
    result: Measurement


@dataclass(frozen=True)
class CoAdd:
    """The outcome of one pass. Lags count from the reference exposure."""

    request: Request
    canvas: Canvas
    guide: Template
    """The template whose continuum and outliers this pass went by."""
    sums: Layer
    cutoff: float | None
    members: dict[str, Member]
    left_out: dict[str, Measurement] = field(default_factory=dict)
    zero: float = 0.0
    """The lag of the reference exposure from rest."""
    zero_point: str = "relative"
    """The built-in template that gave it."""

    @property
    def star(self) -> Gridded:
        return self._star(self.sums)

    def template(self, layer: Layer | None = None) -> Template:
        return Template.of(self._star(layer or self.sums), self.guide.label)

    def measure(self, spectrum: Spectrum, request: Request) -> Measurement:
        """Against the sum of the others, since an exposure would also match its own noise."""
        member = self.members.get(spectrum.name)
        if member is None:
            return measured(spectrum, self.template(), request)
        own = _layer(spectrum, member.lag, self.guide, self.canvas, self.request)
        result = measured(spectrum, self.template(self.sums.without(own)), request)
        if result.rv_kms is None or result.rv_err_kms is None:
            return result
        # Against the others, an exposure's offset from the mean of all looks 1 / (1 - share) as
        # large, and its noise has theirs added.
        others = 1 - own.weight.sum() / self.sums.weight.sum()
        before = member.lag + self.zero
        lag = before + others * (to_lag(result.rv_kms) - before)
        return replace(
            result, rv_kms=to_kms(lag), rv_err_kms=float(result.rv_err_kms * others**0.5)
        )

    def _star(self, layer: Layer) -> Gridded:
        star = self.canvas.star(layer, self.cutoff)
        return replace(star, start=star.start - self.zero)


def co_add(
    names: Sequence[str],
    read: Callable[[str], Spectrum],
    request: Request,
    advance: Callable[[float], None] = lambda amount: None,
) -> CoAdd:
    """``names`` begin with the best exposure. ``advance`` hears of each share of the work done."""
    reach = request.rv_range[1] - request.rv_range[0]
    request = replace(request, method="ml", rv_range=(-reach, reach), keep=False, shape=False)
    reference = read(names[0])
    guide, canvas = _first_guide(reference, request, to_lag(min(reach, 1000.0)))
    state: CoAdd | None = None
    for done in range(1, MAX_PASSES + 1):
        halves, members, left_out = [canvas.blank(), canvas.blank()], {}, {}
        for name in names:
            spectrum = read(name)
            result = (
                state.measure(spectrum, request) if state else measured(spectrum, guide, request)
            )
            if result.rv_kms is None or result.rv_err_kms is None:
                left_out[name] = result
            else:
                lag = to_lag(result.rv_kms)
                members[name] = Member(lag, to_lag(result.rv_err_kms), replace(result, orders=()))
                halves[len(members) % 2] += _layer(spectrum, lag, guide, canvas, request)
            advance(1 / len(names) / MIN_PASSES if done <= MIN_PASSES else 0)
        if not members:
            cause = next(iter(left_out.values())).message
            raise MlccfError(
                f"No exposure matches the best one, {names[0]}. {cause}", "no_template"
            )
        earlier = state
        cutoff = canvas.noise_cutoff(*halves)
        state = CoAdd(request, canvas, guide, halves[0] + halves[1], cutoff, members, left_out)
        if len(members) == 1 or (earlier and _moved(earlier, state) < SETTLED_SIGMAS):
            break
        guide = state.template()
    assert state is not None
    return _tied(state, reference)


def _first_guide(reference: Spectrum, request: Request, margin: float) -> tuple[Template, Canvas]:
    """The best exposure alone, exactly as ``measure`` would prepare it."""
    ready = prepared(reference, None, request)
    label = Label(name="self", checksum="", medium=ready.spectrum.medium)
    pieces = ready.selection.pieces
    return Template.of(merge(pieces), label), Canvas.around(pieces, margin)


def _layer(
    spectrum: Spectrum, lag: float, guide: Template, canvas: Canvas, request: Request
) -> Layer:
    return canvas.layer(prepared(spectrum, guide, request).selection.pieces, lag, guide)


def _moved(before: CoAdd, after: CoAdd) -> float:
    if before.members.keys() != after.members.keys():
        return np.inf
    steps = np.array([m.lag - before.members[name].lag for name, m in after.members.items()])
    errors = np.array([member.error for member in after.members.values()])
    return float(np.std(steps / errors - np.median(steps) / errors))


def _tied(state: CoAdd, reference: Spectrum) -> CoAdd:
    """Put the template at rest by the better built-in one; else at the mean of the exposures."""
    star = state.star
    label = state.guide.label
    # Every other grid point gives back the pixels, whose noise is independent.
    whole = Spectrum(
        np.exp(star.log_wave[::2]),
        np.where(star.known, star.flux, np.nan)[::2],
        medium=label.medium,
        frame="rest",
        provenance=Provenance(likely_medium=reference.provenance.likely_medium or "air"),
    )
    request = Request(rv_range=state.request.rv_range, tellurics=None, shape=False)
    choice = choose(
        whole, [Template.built_in(name) for name in BUILT_IN_TEMPLATES], request, "auto"
    )
    result = measured(whole, choice.template, request)
    digest = hashlib.sha256(state.sums.total.astype("<f4").tobytes()).hexdigest()
    if result.rv_kms is None or _DOUBTFUL & set(result.flags):
        zero = -float(np.mean([member.lag for member in state.members.values()]))
        guide = state.guide.relabelled(checksum=digest, notes=(RELATIVE,))
        return replace(state, guide=guide, zero=zero)
    notes: tuple[Note, ...] = ()
    if label.medium is None:
        text = (
            f"The zero point takes the spectra to be in {whole.provenance.likely_medium}; if "
            "wrong, that is 83 km/s. Give --medium."
        )
        notes = (Note("medium_assumed", text),)
    guide = state.guide.relabelled(checksum=digest, notes=notes)
    return replace(state, guide=guide, zero=to_lag(result.rv_kms), zero_point=result.template)
