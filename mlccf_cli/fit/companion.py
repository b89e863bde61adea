"""Add a second star to a fit: take starts from TODCOR's surface, refine, and test each."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.core.presence import PROMISING, Presence
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.fit.evidence import Evidence
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.solver import Likelihood
from mlccf_cli.model.components import Model
from mlccf_cli.model.light import Light, further_light, stars_of, without_light

BRIGHT_SHARE = 0.1
"""A second star with this share of the first's signal outweighs any misfit of the line shape."""
NOISE_LIKE = 1.2
"""A residual with up to this many times the noise's rms at the lines' frequencies is noise."""
_SWAP_SIGMAS = 4.0
"""The stars' labels are sure only if exchanging them fits worse by this many sigmas."""
_SURFACE_ERROR = 0.015
"""Far from its two cuts, TODCOR's surface may be off by this share of its height."""


@dataclass(frozen=True)
class PairTrial:
    """A fit of two stars, and how far the weaker stands above chance."""

    fit: Fit
    evidence: Evidence

    @property
    def lags(self) -> tuple[float, float]:
        """Those of the first and the second star."""
        return self.fit.model["star1.lag"].value, self.fit.model["star2.lag"].value

    @property
    def separation(self) -> float:
        """The distance between the two stars, in lag."""
        return abs(self.lags[1] - self.lags[0])

    @property
    def is_near(self) -> bool:
        """Whether the weaker star lies where the stronger's misfit could pass for it."""
        return self.separation < self.evidence.zone

    @property
    def is_blended(self) -> bool:
        """Whether the stars' lines overlap: within about 1.2 of their full width at half depth."""
        widths = [x.scale for x in self.evidence.templates]
        # Under a template that misfits, the peak may be wider than the template's.
        seen = self.evidence.peak_width if self.presence.excess > NOISE_LIKE else 0.0
        return self.separation < 2 * max(math.hypot(*widths) / math.sqrt(2), seen)

    @cached_property
    def strengths(self) -> list[float]:
        """The S/N of each star's lines."""
        return [self.fit.strength(x) + TINY for x in stars_of(self.fit.model)]

    @property
    def strong(self) -> int:
        """The star whose lines are the stronger: 0 or 1."""
        return int(np.argmax(self.strengths))

    @property
    def ratio(self) -> LightRatio:
        """The light ratio, with its covariance."""
        law = stars_of(self.fit.model)[1].light_ratio(self.fit.model)
        errors = self.fit.likelihood.covariance_of("star2.ratio", "star2.slope")
        return replace(
            law,
            covariance=errors
            * (1 if self.fit.model["star2.ratio"].is_held else self.presence.excess**2),
        )

    @cached_property
    def presence(self) -> Presence:
        """That of the weaker star."""
        return self.evidence.presence(self.fit, stars_of(self.fit.model)[1 - self.strong])

    @property
    def outside(self) -> float | None:
        """The lag of a star that the fit has taken beyond the search range."""
        low, high = self.evidence.lag_range
        return next((x for x in self.lags if not low <= x <= high), None)

    @cached_property
    def own_light(self) -> tuple[float, float]:
        """The light that the weaker star has here over what the ratio gives it, and its error."""
        freed = self.fit.model.changed("star2.ratio", is_held=False, prior=(0.0, np.inf))
        change, error = Likelihood(freed, self.fit.likelihood.equations).linear_step("star2.ratio")
        return 1 + change * (-1 if self.strong else 1), error * self.presence.excess


@dataclass(frozen=True)
class Companion:
    """What the search for a second star found."""

    trial: PairTrial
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
        """Search beside the star of this fit."""
        todcor, trials = self.evidence.todcor(first), []
        surface = todcor.surface(axes := todcor.search_axes(self.evidence.lag_range))
        # With one template, half of the surface is the other's mirror image, and known less well.
        one, two = (np.abs(axis - todcor.sums.anchors[0]) for axis in axes)
        half = (one[:, None] <= two) | (not (self.alike or self.keeps_first))
        apart = np.abs(surface.separations) > self.evidence.zone
        far, near = surface.best(apart & half), surface.best(~apart & half)
        gain = near[0] - surface.explained[np.argmin(one), np.argmin(two)]
        # Both sides get their turn: a misfit of the first star's line shape may outdo a faint star
        # further off, and noise further off may outdo a pair at its conjunction.
        starts = [far] * bool(apart.any())
        if gain > PROMISING**2 or self.prior.ratio or not starts:
            held = self.prior.ratio and todcor.surface(axes, self._alpha(first))
            starts.insert(near[0] < far[0], (held or surface).best(~apart & (half | bool(held))))
        for _, lags, alpha in starts:
            trials.append(self._tried(first, lags, alpha))
            if trials[-1].presence.margin >= 1 and trials[-1].outside is None:
                return self._labelled(trials[-1])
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
        return float(self.prior.ratio.at(np.array(_pivot(fit)))) if self.prior.ratio else None

    def _tried(
        self, start: Fit, lags: tuple[float, float], alpha: float, *, again: bool = True
    ) -> PairTrial:
        held = self.prior.ratio
        # With one template for both, the first star is the brighter, unless the ratio says no.
        if self.alike and math.log(alpha) * (-held.log if held else 1) > 0:
            lags, alpha = lags[::-1], 1 / alpha
        trial = PairTrial(
            self.evidence.refine(self._model(start, lags, alpha), start), self.evidence
        )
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

    def _model(self, start: Fit, lags: tuple[float, float], alpha: float) -> Model:
        """The model of a fit with these two stars in place of its own."""
        one, two = self.evidence.templates
        law = self.prior.ratio or LightRatio(math.log(alpha), 0.0, _pivot(start))
        # Two like stars in one place are a saddle, from which no slope leads away.
        parting = max(0.3 * min(one.scale, two.scale) - abs(lags[1] - lags[0]), 0) / (1 + alpha)
        first = replace(
            start.model["star1.lag"], value=lags[0] - alpha * parting, offsets=0.0, scale=one.scale
        )
        second = replace(first, value=lags[1] + parting, scale=two.scale)
        centres, depth = start.likelihood.equations.centres, start.model["depth"]
        depths = sum(x.amplitude(start.values, centres) for x in stars_of(start.model)) / (
            1 + law.at(centres)
        )
        model = without_light(start.model, "star2").changed("depth", offsets=depths - depth.value)
        return (
            model
            + Model((), {"star1.lag": first})
            + further_light(Light("star2", two), second, law, is_held=bool(self.prior.ratio))
        )

    def _must_be_here(self, trial: PairTrial, elsewhere: float) -> bool:
        """A star that is known to exist, and would show anywhere else, lies within the other.

        ``elsewhere`` is the highest significance that it has away from the other.
        """
        presence = trial.presence
        would_show = presence.alone > min(elsewhere, presence.needed) + PROMISING
        if self.prior.ratio is None or not trial.is_near or trial.outside or not would_show:
            return False
        is_bright = min(trial.strengths) > BRIGHT_SHARE * max(trial.strengths)
        light, error = trial.own_light
        return (
            (is_bright or presence.excess < NOISE_LIKE)
            and abs(light - 1) < abs(light) / 2 + presence.needed * error
            and (self.prior.seen or presence.plain > presence.needed)
        )

    def _labelled(self, trial: PairTrial) -> Companion:
        """The trial or its mirror image, whichever fits better, and whether that is in doubt."""
        found, law = Companion(trial, True, trial.presence.significance), trial.ratio
        if self.alike and not self.prior.ratio:
            return replace(
                found, is_swappable=abs(law.log) < _SWAP_SIGMAS * abs(law.covariance[0, 0]) ** 0.5
            )
        if (start := self._mirror(trial, self.evidence.todcor(trial.fit))) is None:
            return found
        mirror = PairTrial(
            self.evidence.refine(self._model(trial.fit, *start), trial.fit, weigh=False),
            self.evidence,
        )
        if np.abs(np.subtract(mirror.lags, trial.lags)).max() < self.evidence.peak_width / 10:
            return found
        own, other = (x.fit.likelihood for x in (trial, mirror))
        variances = [x.squares / x.equations.n_pixels for x in (own, other)]
        lead = float(own.equations.n_pixels @ np.log(variances[1] / variances[0]))
        is_doubtful = abs(lead) < (_SWAP_SIGMAS * trial.presence.excess) ** 2
        if lead > 0:
            return replace(found, is_swappable=is_doubtful)
        mirror = PairTrial(self.evidence.refine(mirror.fit.model, mirror.fit), self.evidence)
        if mirror.outside or np.isinf(mirror.presence.needed):
            return replace(found, is_swappable=True)
        return Companion(mirror, True, mirror.presence.significance, is_doubtful)

    def _mirror(self, trial: PairTrial, todcor: Todcor) -> tuple[tuple[float, float], float] | None:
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
            value + (2 * _SWAP_SIGMAS * trial.presence.excess) ** 2
            < (1 - _SURFACE_ERROR) * here.best()[0]
        ):
            return None
        return (tuple(targets[-1]) if trial.is_near and self.prior.ratio else start), alpha


def _pivot(fit: Fit) -> float:
    """The ln(lambda) around which a fit has its information."""
    weights = sum(fit.information(x) for x in stars_of(fit.model)) + TINY
    return float(np.average(fit.likelihood.equations.centres, weights=weights))
