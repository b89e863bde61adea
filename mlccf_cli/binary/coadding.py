"""The first star's template from a binary's own exposures, with the second star taken out."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.binary.choosing import Chooser
from mlccf_cli.binary.likelihood import Prior, Ratio
from mlccf_cli.binary.measuring import Outcome, measured_pair
from mlccf_cli.binary.verdict import Pair
from mlccf_cli.coadding import CoAdd, Member, tied
from mlccf_cli.doppler import to_lag
from mlccf_cli.measuring import Request
from mlccf_cli.results import Measurement, Note
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.bank import Bank, Pick
from mlccf_cli.templates.stacking import Companion
from mlccf_cli.templates.template import Template
from mlccf_cli.verdict import noted

MAX_PASSES = 5
SETTLED = 0.03
"""A pass that changes ln(ratio) by less than this, or than its error, is the last."""
CROWDED_WIDTHS, MAX_CROWDING = 3.0, 0.4
"""In simulated series, the second star's errors hold up to this share within this many widths."""
LITTLE_MOTION = Note(
    "little_motion",
    "The second star stands at about this place in much of the series, so -t self holds its lines "
    "too: its velocity may be off by km/s, and the ratio too small. Add other phases, or give "
    "another template.",
)
_MAX_SHARE = 0.8


@dataclass(frozen=True)
class Disentangled:
    sums: CoAdd
    second: Template
    prior: Prior

    def measure(self, spectrum: Spectrum, request: Request) -> tuple[Measurement, Outcome | None]:
        first, others = self.sums.for_exposure(spectrum)
        row, outcome = measured_pair(spectrum, (first, self.second), self.prior, request)
        row = self.sums.referred(row, others)
        if outcome and outcome.pair and self._crowding(row, outcome.pair) > MAX_CROWDING:
            row = noted(row, [LITTLE_MOTION])
            if saved := row.correlations:
                row = replace(row, correlations=replace(saved, notes=(*saved.notes, LITTLE_MOTION)))
        return row, outcome

    def _crowding(self, row: Measurement, pair: Pair) -> float:
        """The share of the first star's template that may hold the second's lines at this place.

        An error that such exposures have in common is taken out with the star, and is found again.
        """
        others = [member for name, member in self.sums.members.items() if name != row.file]
        if row.rv_kms is None or row.rv2_kms is None or not others:
            return 0.0
        moves = []
        for member in others:
            one, two = member.result.rv_kms, member.result.rv2_kms
            if one is None or two is None:
                # The separation changes by at least as much as the first star's velocity does.
                moves.append(member.lag + self.sums.zero - to_lag(row.rv_kms))
            else:
                moves.append(to_lag(two) - to_lag(one) - pair.point.separation)
        close = np.abs(moves) < CROWDED_WIDTHS * pair.stars[1].width
        return float(np.average(close, weights=[member.error**-2 for member in others]))


def disentangle(
    sums: CoAdd,
    names: Sequence[str],
    read: Callable[[str], Spectrum],
    bank: Bank,
    given: Prior,
    request: Request,
) -> Disentangled:
    """``sums`` hold the second star's lines too, smeared by its motion. Each pass measures that
    star against them, and adds the exposures up again without it."""
    request = replace(request, method="ml", keep=False, shape=False)
    earlier: Ratio | None = None
    if sums.zero_point == "relative":
        # Blends can be told only if both stars' velocities have one zero point.
        sums = tied(replace(sums, zero=0.0), read(names[0]), bank.templates)
    for done in range(MAX_PASSES + 1):
        by_name = lru_cache(maxsize=2)(partial(_template_for, sums, read))
        # Until the second star is out, its light dilutes the first's lines: the ratio must be free.
        chooser = Chooser((Bank([]), bank), Prior(), request, lambda s, of=by_name: of(s.name))  # type: ignore[misc]
        picks, prior = chooser.decide(names, read)
        state, law = Disentangled(sums, bank.template(picks[1]), prior), prior.ratio
        if law is None or done == MAX_PASSES or _settled(earlier, law):
            break
        if len(bank.templates) > 1:
            bank = bank.narrowed(Pick(picks[1].index))
        sums = tied(
            sums.next_pass(_members(state, names, read, request)), read(names[0]), bank.templates
        )
        earlier = law
    return replace(state, prior=replace(prior, ratio=given.ratio or law))


def _template_for(sums: CoAdd, read: Callable[[str], Spectrum], name: str) -> Template:
    return sums.for_exposure(read(name))[0]


def _settled(earlier: Ratio | None, law: Ratio) -> bool:
    allowed = max(SETTLED, math.sqrt(law.covariance[0, 0]))
    return earlier is not None and abs(earlier.about(law.pivot).log - law.log) < allowed


def _members(
    state: Disentangled, names: Sequence[str], read: Callable[[str], Spectrum], request: Request
) -> Iterator[tuple[Spectrum, Member | Measurement]]:
    assert state.prior.ratio is not None
    for spectrum in map(read, names):
        row, outcome = state.measure(spectrum, request)
        other = _companion(outcome, state.prior.ratio, "blended" in row.flags) if outcome else None
        yield spectrum, state.sums.member(row, other)


def _companion(outcome: Outcome, law: Ratio, blended: bool) -> Companion:
    """Its lines go as deep as each order shows them. What the law took out beyond that would stand
    in the sum as emission, and every other exposure would then show a star at that place."""
    pair, trial, template = outcome.pair, outcome.finding.trial, outcome.templates[1].log
    share = partial(_share, law, pair.depth if pair else None)
    if trial is None or not (pair or blended):
        return Companion(template, None, share, share)
    centres = trial.pooled.sums.centres
    (seen, information), expected = trial.pooled.own_depths(1), share(centres)
    trust = information * expected**2
    depths, order = np.maximum((trust * seen + expected) / (trust + 1), 0), np.argsort(centres)
    depth = partial(_between, centres[order], depths[order])
    return Companion(template, (pair or trial.evidence).point.lags[1], share, depth)


def _between(centres: Floats, depths: Floats, log_wave: Floats) -> Floats:
    return np.asarray(np.interp(log_wave, centres, depths))


def _share(law: Ratio, depth: float | None, log_wave: Floats) -> Floats:
    alpha = law.at(log_wave)
    return np.asarray(np.clip(alpha * (depth or 1 / (1 + alpha)), 0, _MAX_SHARE))
