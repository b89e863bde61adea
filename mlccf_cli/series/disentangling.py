"""The first star's template from a binary's own exposures, with the second star taken out."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.flags import Flag
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.exposure.flags import add_notes
from mlccf_cli.exposure.measurement import ExposureFit, measure_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.companion import PairTrial
from mlccf_cli.model.light import stars_of
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.leave_one_out import AlignedExposure, LeaveOneOutTemplates
from mlccf_cli.series.pair_plan import plan_pair
from mlccf_cli.series.template_choice import TemplateChooser
from mlccf_cli.series.zero_point import set_zero_point
from mlccf_cli.templates.library import TemplateLibrary
from mlccf_cli.templates.stacking import MAX_SHARE, OtherLight
from mlccf_cli.templates.template import Template

MAX_PASSES = 5
"""A bound for a ratio that does not settle."""
SETTLED = 0.03
"""A pass that changes ln(ratio) by less than this, or than its error, is the last."""
CROWDED_WIDTHS, MAX_CROWDING = 3.0, 0.4
"""In simulated series, the second star's errors hold up to this share within this many widths."""
LITTLE_MOTION = Flag.LITTLE_MOTION.note(
    "The second star stands at about this place in much of the series, so -t self "
    "holds its lines too: its velocity may be off by km/s, and the ratio too small."
)


@dataclass(frozen=True)
class DisentangledPair:
    """The first star's co-added templates, the second's template, and their light ratio."""

    sums: LeaveOneOutTemplates
    second: Template
    prior: PairPrior

    def measure(
        self, spectrum: Spectrum, request: Request
    ) -> tuple[Measurement, ExposureFit | None]:
        """Both velocities of one exposure, the first against the sum of the others."""
        first, others = self.sums.for_exposure(spectrum)
        row, fit = measure_exposure(
            spectrum, (first, self.second), self.sums.like_the_sums(request), self.prior
        )
        row = self.sums.refer_to_mean(row, others)
        is_crowded = fit and fit.stars.pair and self._crowding(row, fit.stars.pair) > MAX_CROWDING
        return add_notes(row, [LITTLE_MOTION] if is_crowded else [], to_ccfs=True), fit

    def _crowding(self, row: Measurement, pair: PairTrial) -> float:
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
                moves.append(to_lag(two) - to_lag(one) - (pair.lags[1] - pair.lags[0]))
        close = np.abs(moves) < CROWDED_WIDTHS * pair.evidence.templates[1].scale
        return float(np.average(close, weights=[member.error**-2 for member in others]))


def disentangle_pair(
    sums: LeaveOneOutTemplates,
    names: Sequence[str],
    read: Callable[[str], Spectrum],
    library: TemplateLibrary,
    given: PairPrior,
    request: Request,
) -> DisentangledPair:
    """``sums`` hold the second star's lines too, smeared by its motion. Each pass measures that
    star against them, and adds the exposures up again without it."""
    request = replace(sums.like_the_sums(request), method="ml", keep=False, shape=False)
    notes = sums.notes
    earlier: LightRatio | None = None
    if sums.zero_point == "relative":
        # Blends can be told only if both stars' velocities have one zero point.
        sums = set_zero_point(replace(sums, zero=0.0), read(names[0]), library.templates)
    for done in range(MAX_PASSES + 1):
        # Until the second star is out, its light dilutes the first's lines: the ratio must be free.
        libraries = TemplateLibrary([]), library
        chooser = TemplateChooser(libraries, request, _own_templates(sums))
        picks, prior = plan_pair(chooser, names, read, PairPrior())
        state, law = DisentangledPair(sums, library.template(picks[1]), prior), prior.ratio
        if law is None or done == MAX_PASSES or _settled(earlier, law):
            break
        if len(library.templates) > 1:
            library = library.only([picks[1].index])
        sums = set_zero_point(
            sums.next_pass(_members(state, names, read, request)), read(names[0]), library.templates
        )
        earlier = law
    state = replace(state, sums=replace(state.sums, notes=notes))
    return replace(state, prior=replace(prior, ratio=given.ratio or law))


def _own_templates(sums: LeaveOneOutTemplates) -> Callable[[Spectrum], Template]:
    """Each exposure's template. The last is kept, since it is asked for many times running."""
    last: dict[str, Template] = {}

    def own_template(spectrum: Spectrum) -> Template:
        if spectrum.name not in last:
            last.clear()
            last[spectrum.name] = sums.for_exposure(spectrum)[0]
        return last[spectrum.name]

    return own_template


def _settled(earlier: LightRatio | None, law: LightRatio) -> bool:
    allowed = max(SETTLED, math.sqrt(law.covariance[0, 0]))
    return earlier is not None and abs(earlier.about(law.pivot).log - law.log) < allowed


def _members(
    state: DisentangledPair, names: Sequence[str], read: Callable[[str], Spectrum], request: Request
) -> Iterator[tuple[Spectrum, AlignedExposure | Measurement]]:
    assert state.prior.ratio is not None
    for spectrum in map(read, names):
        row, fit = state.measure(spectrum, request)
        others = [_companion(fit, state.prior.ratio, "blended" in row.flags)] if fit else []
        yield spectrum, state.sums.member(row, fit, *others)


def _companion(fit: ExposureFit, law: LightRatio, blended: bool) -> OtherLight:
    """Its lines go as deep as each order shows them. What the law took out beyond that would stand
    in the sum as emission, and every other exposure would then show a star at that place."""
    stars, template = fit.stars, fit.templates[1].log
    share = partial(_share, law, stars.pair.fit.usual_depth if stars.pair else None)
    if stars.companion is None or not (stars.pair or blended):
        return OtherLight(template, None, share, share)
    trial = stars.companion.trial
    centres = trial.fit.likelihood.equations.centres
    (seen, information) = trial.fit.own_depths(stars_of(trial.fit.model)[1])
    trust = information * (expected := share(centres)) ** 2
    depths = (trust * seen + expected) / (trust + 1)
    return replace(OtherLight.by_rows(template, trial.lags[1], centres, depths), share=share)


def _share(law: LightRatio, depth: float | None, log_wave: Floats) -> Floats:
    alpha = law.at(log_wave)
    return np.asarray(np.clip(alpha * (depth or 1 / (1 + alpha)), 0, MAX_SHARE))
