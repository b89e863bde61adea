"""Add a second star to a fit: take starts from TODCOR's surface, refine, and test each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.core.presence import PROMISING
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.fit.evidence import Evidence
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.trial import NOISE_LIKE, SWAP_SIGMAS, Trial, pivot_of, with_stars
from mlccf_cli.model.components import Model

_SURFACE_ERROR = 0.015
"""Far from its two cuts, TODCOR's surface may be off by this share of its height."""


@dataclass(frozen=True)
class Companion:
    """What the search for a further star found."""

    trial: Trial
    """The best fit that was tried."""
    is_found: bool
    significance: float
    is_swappable: bool = False
    """Whether the stars' places can be exchanged with little loss."""


@dataclass(frozen=True)
class CompanionSearch:
    """The search for a second star, in an exposure's pixels or in its saved sums alike."""

    evidence: Evidence
    prior: PairPrior
    alike: bool
    """Whether the two templates are one."""
    keeps_first: bool = False
    """Whether the first star is by definition the one that the first template finds alone."""

    def run(self, first: Fit) -> Companion:
        """Search beside the star of this fit: as the orbit has the two stars, and else anywhere."""
        found = self._searched(first := self.evidence.start_from(first))
        if found.is_found or self.prior.orbit is None:
            return found
        anywhere = replace(self, prior=replace(self.prior, orbit=None))._searched(first)
        return anywhere if anywhere.is_found else found

    def _searched(self, first: Fit) -> Companion:
        todcor, trials = self.evidence.todcor(first), []
        surface = todcor.surface(axes := todcor.search_axes(self.evidence.lag_range))
        # With one template, half of the surface is the other's mirror image, and known less well.
        one, two = (np.abs(axis - todcor.sums.anchors[0]) for axis in axes)
        half = (one[:, None] <= two) | (not (self.alike or self.keeps_first))
        if orbit := self.prior.orbit:
            half = surface.separations * (orbit.lags[1] - orbit.lags[0]) >= 0
        apart = np.abs(surface.separations) > self.evidence.zone
        far, near = surface.best(apart & half), surface.best(~apart & half)
        gain = near[0] - surface.explained[np.argmin(one), np.argmin(two)]
        # Both sides get their turn: a misfit of the first star's line shape may outdo a faint star
        # further off, and noise further off may outdo a pair at its conjunction.
        starts = [far] * bool(apart.any())
        if gain > PROMISING**2 or self.prior.ratio or not starts:
            held = self.prior.ratio and todcor.surface(axes, self._alpha(first))
            starts.insert(
                near[0] < far[0], (held or surface).best(~apart & (half | bool(held and not orbit)))
            )
        for _, lags, alpha in starts:
            trials.append(trial := self._tried(first, lags, alpha))
            if trial.presence.margin >= 1 and trial.outside is None and not self.is_ghost(trial):
                return self._labelled(trial)
            # A bright star elsewhere would have raised the surface far more than a blend can.
            if self.prior.seen and trial.is_bright and self._must_be_here(trial, np.inf):
                return self._labelled(trial)
        elsewhere = max((x.presence.significance for x in trials if not x.is_near), default=np.inf)
        if known := next((x for x in trials if self._must_be_here(x, elsewhere)), None):
            return self._labelled(known)
        blend = max(
            trials,
            key=lambda x: (
                x.presence.margin >= 1,
                x.is_near and x.presence.plain > x.presence.needed,
                x.presence.margin,
            ),
        )
        return Companion(blend, False, max(x.presence.significance for x in trials))

    def _alpha(self, fit: Fit) -> float | None:
        return float(self.prior.ratio.at(np.array(pivot_of(fit)))) if self.prior.ratio else None

    def _tried(
        self, start: Fit, lags: Sequence[float], alpha: float, *, again: bool = True
    ) -> Trial:
        held = self.prior.ratio
        if self.prior.orbit:
            return Trial(
                self.evidence.refine(self._model(start, lags, alpha), start), self.evidence
            )
        # With one template for both, the first star is the brighter, unless the ratio says no.
        if self.alike and math.log(alpha) * (-held.log if held else 1) > 0:
            lags, alpha = lags[::-1], 1 / alpha
        trial = Trial(self.evidence.refine(self._model(start, lags, alpha), start), self.evidence)
        alpha = math.exp(trial.fit.model["star2.ratio"].value)
        if again and self.alike and not held and alpha > 1:
            return self._tried(trial.fit, trial.lags, alpha, again=False)
        moved = abs(trial.lags[trial.strong] - start.model["star1.lag"].value) > self.evidence.zone
        if (
            again
            and (trial.strong == 1 or moved)
            and not self.keeps_first
            and trial.presence.margin < 1
        ):
            # The first search was blind to a faint star beside one that it had not yet taken out.
            todcor = self.evidence.todcor(trial.fit)
            _, lags, alpha = todcor.surface(todcor.search_axes(self.evidence.lag_range)).best()
            if np.abs(np.subtract(lags, trial.lags)).max() > self.evidence.peak_width:
                return self._tried(trial.fit, lags, alpha, again=False)
        return trial

    def _model(self, start: Fit, lags: Sequence[float], alpha: float) -> Model:
        return with_stars(start, self.evidence, list(lags), [alpha], [self.prior.ratio])

    def is_ghost(self, trial: Trial) -> bool:
        """Whether its second star is where the series has shown a flaw of the first's template."""
        apart, ghost = trial.lags[1] - trial.lags[0], self.prior.ghost
        return ghost is not None and abs(apart - ghost) < self.evidence.peak_width

    def _must_be_here(self, trial: Trial, elsewhere: float) -> bool:
        """A star that is known to exist, and would show anywhere else, lies within the other.

        ``elsewhere`` is the highest significance that it has away from the other.
        """
        presence = trial.presence
        would_show = presence.alone > min(elsewhere, presence.needed) + PROMISING
        if self.prior.ratio is None or not trial.is_near or trial.outside or not would_show:
            return False
        light, error = trial.own_light
        return (
            (trial.is_bright or presence.excess < NOISE_LIKE)
            and abs(light - 1) < abs(light) / 2 + presence.needed * error
            and (self.prior.seen or presence.plain > presence.needed)
        )

    def _labelled(self, trial: Trial) -> Companion:
        """The trial or its mirror image, whichever fits better, and whether that is in doubt."""
        found, law = Companion(trial, True, trial.presence.significance), trial.ratio()
        if self.prior.orbit:
            return found
        if self.alike and not self.prior.ratio:
            return replace(
                found, is_swappable=abs(law.log) < SWAP_SIGMAS * abs(law.covariance[0, 0]) ** 0.5
            )
        if self.alike and not trial.is_near:
            # Exchanging like stars moves the difference of their light, and costs its square twice.
            loss = 2 * np.ptp(trial.strengths) ** 2 / trial.presence.excess**2
            if (
                loss > self.prior.sure_lead(4 * SWAP_SIGMAS)
                and abs(trial.own_light[0] - 1) < abs(law.log) / 2
            ):
                return found
        if (start := self._mirror(trial, self.evidence.todcor(trial.fit))) is None:
            return found
        mirror = Trial(
            self.evidence.refine(self._model(trial.fit, *start), trial.fit, weigh=False),
            self.evidence,
        )
        if np.abs(np.subtract(mirror.lags, trial.lags)).max() < self.evidence.peak_width / 10:
            return found
        is_doubtful = abs(lead := trial.lead_over(mirror)) < self.prior.sure_lead(SWAP_SIGMAS)
        if lead > 0:
            return replace(found, is_swappable=is_doubtful)
        mirror = Trial(self.evidence.refine(mirror.fit.model, mirror.fit), self.evidence)
        if mirror.outside or np.isinf(mirror.presence.needed):
            return replace(found, is_swappable=True)
        return Companion(mirror, True, mirror.presence.significance, is_doubtful)

    def _mirror(self, trial: Trial, todcor: Todcor) -> tuple[Sequence[float], float] | None:
        """The best start with the stars on each other's sides, if it is any good."""
        lags, reach = np.array(trial.lags), max(x.scale for x in self.evidence.templates)
        steps = reach * np.linspace(-1, 1, 11)
        targets = [lags[::-1], 2 * np.average(lags, weights=trial.strengths) - lags][
            self.keeps_first : 1 + trial.is_near
        ]
        here, *others = (
            todcor.surface((x + steps, y + steps), self._alpha(trial.fit))
            for x, y in (lags, *targets)
        )
        value, start, alpha = max(
            (x.best(x.separations * (lags[1] - lags[0]) < 0) for x in others),
            default=(-np.inf, trial.lags, 1.0),
        )
        if (
            value + self.prior.sure_lead(2 * SWAP_SIGMAS) * trial.presence.excess**2
            < (1 - _SURFACE_ERROR) * here.best()[0]
        ):
            return None
        return (tuple(targets[-1]) if trial.is_near and self.prior.ratio else start), alpha
