"""Co-add the exposures of one star into its template, and measure each against all the others.

Only running sums are kept, and exposures are read again for each pass, so memory does not grow with
their number.
"""

import hashlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlccf_cli.analysis import Analysis
from mlccf_cli.choosing import choose
from mlccf_cli.doppler import to_kms, to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.measuring import Request, examined, measured, prepared
from mlccf_cli.results import Measurement, Note
from mlccf_cli.settings import BUILT_IN_TEMPLATES
from mlccf_cli.spectrum import Provenance, Spectrum
from mlccf_cli.templates.gridded import Gridded
from mlccf_cli.templates.merge import merge
from mlccf_cli.templates.stacking import Canvas, Companion, Layer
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
_LIKE = 0.4
"""A correlation that the smeared lines of a second star cannot give."""


@dataclass(frozen=True)
class Member:
    lag: float
    error: float
    result: Measurement
    other: Companion | None = None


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
    """The template that gave it."""

    @property
    def star(self) -> Gridded:
        return self._star(self.sums)

    def template(self, layer: Layer | None = None) -> Template:
        return Template.of(self._star(layer or self.sums), self.guide.label)

    def for_exposure(self, spectrum: Spectrum) -> tuple[Template, float]:
        """The sum of the others, since an exposure would also match its own noise, and their share
        of the whole."""
        member = self.members.get(spectrum.name)
        if member is None:
            return self.template(), 1.0
        own = self.layer(spectrum, member)
        others = 1 - own.weight.sum() / self.sums.weight.sum()
        return self.template(self.sums.without(own)), float(others)

    def referred(self, result: Measurement, others: float) -> Measurement:
        """A result against the others, as one against all.

        Against the others, an exposure's offset from the mean of all looks 1 / others as large, and
        its noise has theirs added.
        """
        if result.rv_kms is None or result.rv_err_kms is None or result.file not in self.members:
            return result
        before = self.members[result.file].lag + self.zero
        lag = before + others * (to_lag(result.rv_kms) - before)
        return replace(result, rv_kms=to_kms(lag), rv_err_kms=result.rv_err_kms * others**0.5)

    def measure(self, spectrum: Spectrum, request: Request) -> tuple[Measurement, Analysis | None]:
        template, others = self.for_exposure(spectrum)
        result, analysis = examined(spectrum, template, request)
        return self.referred(result, others), analysis

    def layer(self, spectrum: Spectrum, member: Member) -> Layer:
        pieces = prepared(spectrum, self.guide, self.request).selection.pieces
        return self.canvas.layer(pieces, member.lag, self.guide, member.other)

    def next_pass(self, found: Iterable[tuple[Spectrum, Member | Measurement]]) -> "CoAdd":
        """New sums, guided by these. An exposure that comes with its failed row is left out."""
        guide = replace(self, zero=0.0).template() if self.members else self.guide
        state = CoAdd(self.request, self.canvas, guide, self.sums, None, {}, {})
        halves = [self.canvas.blank(), self.canvas.blank()]
        for spectrum, member in found:
            if isinstance(member, Member):
                state.members[spectrum.name] = member
                halves[len(state.members) % 2] += state.layer(spectrum, member)
            else:
                state.left_out[spectrum.name] = member
        if not state.members:
            name, row = next(iter(state.left_out.items()))
            raise MlccfError(
                f"No exposure matches the best one, {name}. {row.message}", "no_template"
            )
        return replace(state, sums=halves[0] + halves[1], cutoff=self.canvas.noise_cutoff(*halves))

    def member(self, result: Measurement, other: Companion | None = None) -> Member | Measurement:
        if result.rv_kms is None or result.rv_err_kms is None:
            return result
        lag, error = to_lag(result.rv_kms) - self.zero, to_lag(result.rv_err_kms)
        return Member(lag, error, replace(result, orders=()), other)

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
    state = CoAdd(request, canvas, guide, canvas.blank(), None, {})

    def found(state: CoAdd, counted: bool) -> Iterator[tuple[Spectrum, Member | Measurement]]:
        for spectrum in map(read, names):
            if state.members:
                yield spectrum, state.member(state.measure(spectrum, request)[0])
            else:
                yield spectrum, state.member(measured(spectrum, guide, request))
            advance(counted / len(names) / MIN_PASSES)

    for done in range(MAX_PASSES):
        earlier, state = state, state.next_pass(found(state, done < MIN_PASSES))
        if len(state.members) == 1 or moved(earlier, state) < SETTLED_SIGMAS:
            break
    return tied(state, reference)


def _first_guide(reference: Spectrum, request: Request, margin: float) -> tuple[Template, Canvas]:
    """The best exposure alone, exactly as ``measure`` would prepare it."""
    ready = prepared(reference, None, request)
    label = Label(name="self", checksum="", medium=ready.spectrum.medium)
    pieces = ready.selection.pieces
    return Template.of(merge(pieces), label), Canvas.around(pieces, margin)


def moved(before: CoAdd, after: CoAdd) -> float:
    if before.members.keys() != after.members.keys():
        return np.inf
    steps = np.array([m.lag - before.members[name].lag for name, m in after.members.items()])
    errors = np.array([member.error for member in after.members.values()])
    return float(np.std(steps / errors - np.median(steps) / errors))


def _is_doubtful(result: Measurement) -> bool:
    return result.rv_kms is None or bool(_DOUBTFUL & set(result.flags))


def tied(state: CoAdd, reference: Spectrum, spares: Sequence[Template] = ()) -> CoAdd:
    """Put the template at rest by the better built-in one; else by a spare that is much like it;
    else at the mean of the exposures."""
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
    built_in = [Template.built_in(name) for name in BUILT_IN_TEMPLATES]
    result = measured(whole, choose(whole, built_in, request, "auto").template, request)
    for spare in spares if _is_doubtful(result) else ():
        guess = reference.provenance.likely_medium or spare.label.meets or spare.label.medium
        same = replace(whole, provenance=Provenance(likely_medium=guess))
        other = measured(same, spare, request)
        if not _is_doubtful(other) and (other.peak or 0) > _LIKE:
            result, whole = other, same
            break
    digest = hashlib.sha256(state.sums.total.astype("<f4").tobytes()).hexdigest()
    if result.rv_kms is None or _is_doubtful(result):
        zero = -float(np.mean([member.lag for member in state.members.values()]))
        guide = state.guide.relabelled(checksum=digest, notes=(RELATIVE,))
        return replace(state, guide=guide, zero=zero)
    notes: tuple[Note, ...] = ()
    if label.medium is None and whole.provenance.likely_medium:
        text = (
            f"The zero point takes the spectra to be in {whole.provenance.likely_medium}; if "
            "wrong, that is 83 km/s. Give --medium."
        )
        notes = (Note("medium_assumed", text),)
    guide = state.guide.relabelled(checksum=digest, notes=notes)
    return replace(state, guide=guide, zero=to_lag(result.rv_kms), zero_point=result.template)
