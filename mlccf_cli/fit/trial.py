"""A fit of two or three stars, and how far each of the fainter ones stands above chance."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.light_ratio import LightRatio
from mlccf_cli.core.presence import Presence
from mlccf_cli.fit.evidence import Evidence
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.solver import Likelihood
from mlccf_cli.model.components import Model
from mlccf_cli.model.light import Light, further_light, stars_of, without_light

_BRIGHT_SHARE = 0.1
"""A star with this share of the strongest's signal outweighs any misfit of the line shape."""
NOISE_LIKE = 1.2
"""A residual with up to this many times the noise's rms at the lines' frequencies is noise."""
SWAP_SIGMAS = 4.0
"""The stars' labels are sure only if exchanging them fits worse by this many sigmas."""


@dataclass(frozen=True)
class Trial:
    """A fit of several stars. They are counted from 0."""

    fit: Fit
    evidence: Evidence
    tested: "Trial | None" = None
    """The same stars in more pixels, where their presence was tested."""

    @property
    def lags(self) -> tuple[float, ...]:
        """Each star's shift in ln(lambda)."""
        return tuple(self.fit.model[x.lag].value for x in stars_of(self.fit.model))

    @property
    def closest(self) -> tuple[int, int]:
        """The two stars that stand closest together."""
        lags = self.lags
        return min(combinations(range(len(lags)), 2), key=lambda x: abs(lags[x[1]] - lags[x[0]]))

    @property
    def separation(self) -> float:
        """The distance between the closest two stars, in lag."""
        return float(np.ptp(np.take(self.lags, self.closest)))

    @property
    def is_near(self) -> bool:
        """Whether a weaker star lies where a stronger one's misfit could pass for it."""
        return self.separation < self.evidence.zone

    @property
    def is_blended(self) -> bool:
        """Whether two stars' lines overlap: within about 1.2 of their full width at half depth."""
        widths = [self.evidence.templates[k].scale for k in self.closest]
        # Under a template that misfits, the peak may be wider than the template's.
        seen = self.evidence.peak_width if self.presence.excess > NOISE_LIKE else 0.0
        return self.separation < 2 * max(math.hypot(*widths) / math.sqrt(2), seen)

    @cached_property
    def strengths(self) -> list[float]:
        """The S/N of each star's lines."""
        return [self.fit.strength(x) + TINY for x in stars_of(self.fit.model)]

    @cached_property
    def strong(self) -> int:
        """The star whose lines are the strongest. It is the one that is not tested."""
        if self.tested:
            return self.tested.strong
        strengths, fit = np.array(self.strengths), self.fit
        if fit.model["star2.ratio"].is_held and not self.is_near:
            # A held ratio gives a star its light even where it has none.
            for k, star in enumerate(stars_of(fit.model)):
                own, weight = fit.own_depths(star)
                given = star.amplitude(fit.values, fit.likelihood.equations.centres)
                strengths[k] *= min(weight @ (own * given) / (weight @ given**2 + TINY), 1)
        return int(strengths.argmax())

    @property
    def is_bright(self) -> bool:
        """Whether even the faintest star outweighs any misfit of the strongest's line shape."""
        return min(self.strengths) > _BRIGHT_SHARE * max(self.strengths)

    def ratio(self, k: int = 1) -> LightRatio:
        """Star k's light over the first's, with its covariance."""
        model, star = self.fit.model, stars_of(self.fit.model)[k]
        errors = self.fit.likelihood.covariance_of(f"{star.name}.ratio", f"{star.name}.slope")
        growth = 1 if model[f"{star.name}.ratio"].is_held else self.presence.excess**2
        return replace(star.light_ratio(model), covariance=errors * growth)

    @cached_property
    def presences(self) -> dict[int, Presence]:
        """That of each star but the strongest."""
        if self.tested:
            return self.tested.presences
        stars = enumerate(stars_of(self.fit.model))
        return {k: self.evidence.presence(self.fit, x) for k, x in stars if k != self.strong}

    @property
    def presence(self) -> Presence:
        """That of the least significant star."""
        return min(self.presences.values(), key=lambda x: x.margin)

    @property
    def outside(self) -> float | None:
        """The lag of a star that the fit has taken beyond the search range."""
        low, high = self.evidence.lag_range
        return next((x for x in self.lags if not low <= x <= high), None)

    @cached_property
    def own_light(self) -> tuple[float, float]:
        """The light that the weaker of the first two stars has here over what the ratio gives it,
        and the error of that."""
        freed = self.fit.model.changed("star2.ratio", is_held=False, prior=(0.0, np.inf))
        change, error = Likelihood(freed, self.fit.likelihood.equations).linear_step("star2.ratio")
        return 1 + change * (-1 if self.strong == 1 else 1), error * self.presence.excess

    def lead_over(self, other: "Trial") -> float:
        """By how much its chi-square is below another's, in units of what mismatch gives."""
        own, its = (x.fit.likelihood for x in (self, other))
        variances = [x.squares / x.equations.n_pixels for x in (own, its)]
        lead = float(own.equations.n_pixels @ np.log(variances[1] / variances[0]))
        return lead / self.presence.excess**2


def pivot_of(fit: Fit) -> float:
    """The ln(lambda) around which a fit has its information."""
    weights = sum(fit.information(x) for x in stars_of(fit.model)) + TINY
    return float(np.average(fit.likelihood.equations.centres, weights=weights))


def with_stars(
    start: Fit,
    evidence: Evidence,
    lags: list[float],
    ratios: list[float],
    held: list[LightRatio | None],
) -> Model:
    """The model of a fit, with a star at each of these lags in place of its own.

    ``ratios`` and ``held`` are for all but the first: a start for the light ratio, and the law
    that takes its place if there is one.
    """
    templates, pivot = evidence.templates, pivot_of(start)
    laws = [law or LightRatio(math.log(x), 0.0, pivot) for law, x in zip(held, ratios, strict=True)]
    # Two like stars in one place are a saddle, from which no slope leads away.
    lags, lights = list(lags), [1.0, *ratios]
    for i, j in combinations(range(len(lags)), 2):
        lacking = 0.3 * min(templates[i].scale, templates[j].scale) - abs(lags[j] - lags[i])
        parting = math.copysign(max(lacking, 0), lags[j] - lags[i]) / (lights[i] + lights[j])
        lags[i], lags[j] = lags[i] - lights[j] * parting, lags[j] + lights[i] * parting
    first, *others = (
        replace(start.model["star1.lag"], value=lag, offsets=0.0, scale=template.scale)
        for lag, template in zip(lags, templates, strict=True)
    )
    centres, depth = start.likelihood.equations.centres, start.model["depth"]
    whole = sum(x.amplitude(start.values, centres) for x in stars_of(start.model))
    depths = whole / (1 + sum(law.at(centres) for law in laws))
    model = without_light(without_light(start.model, "star2"), "star3")
    model = model.changed("depth", offsets=depths - depth.value) + Model((), {"star1.lag": first})
    for k, (lag, law) in enumerate(zip(others, laws, strict=True), start=1):
        light = Light(f"star{k + 1}", templates[k])
        model += further_light(light, lag, law, is_held=bool(held[k - 1]))
    return model
