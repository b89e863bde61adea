"""The lights of one exposure: the first star, sunlight if it shows, and further stars if asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlccf_cli.base.arrays import Bools
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.fit.companion import Companion, CompanionSearch
from mlccf_cli.fit.evidence import PixelEvidence
from mlccf_cli.fit.refine import Fit, refine
from mlccf_cli.fit.search import StarSearch, find_star
from mlccf_cli.fit.sunlight import Sunlight
from mlccf_cli.fit.trial import Trial
from mlccf_cli.fit.triple import TripleSearch
from mlccf_cli.model.components import Model
from mlccf_cli.model.line_windows import LineWindows
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.templates.template import Template

NO_PRIOR = PairPrior()


@dataclass(frozen=True)
class StarsFit:
    """All that was fitted to an exposure's pixels."""

    search: StarSearch
    """Its fit is of the first star, with any sunlight."""
    evidence: PixelEvidence
    pair_search: CompanionSearch | None = None
    companion: Companion | None = None
    triple: Companion | None = None
    """What the search for three stars found, if they were asked for and anything spoke for it."""

    @property
    def pair(self) -> Trial | None:
        """The fit of two stars, if the second was found."""
        return self.companion.trial if self.companion and self.companion.is_found else None

    @property
    def found(self) -> Companion | None:
        """The outcome with the most stars, if more than one was found."""
        return next((x for x in (self.triple, self.companion) if x and x.is_found), None)

    @property
    def fit(self) -> Fit:
        """The fit of all the lights that were found."""
        return self.found.trial.fit if self.found else self.search.fit

    @property
    def model(self) -> Model | None:
        """The model of those lights; None if there is no star."""
        return self.fit.model if self.found or self.search.detection.star else None

    @cached_property
    def unasked_third(self) -> Trial | None:
        """The fit of a pair and one more star like its sharper one, if that is significant."""
        if (pair := self.pair) is None:
            return None
        one, two = self.evidence.templates
        three = replace(self.evidence, templates=[one, two, min(two, one, key=lambda x: x.scale)])
        found = TripleSearch(three, NO_PRIOR, (False, False)).run(pair.fit, labels=False)
        return found.trial if found and found.is_found else None

    def within(self, windows: LineWindows) -> "StarsFit":
        """Fitted again in these windows alone. What was found stays as significant as it was."""

        def narrowed(fit: Fit, stray: Bools | bool = False) -> Fit:
            blocks = [
                replace(x, kept=x.kept & ~windows.outside(x.block.log_wave)) for x in fit.blocks
            ]
            return refine(fit.model + Model((windows,)), blocks, np.logical_not(stray))

        def again(outcome: Companion | None) -> Companion | None:
            if outcome is None or outcome is not self.found:
                return outcome
            trial = outcome.trial
            return replace(outcome, trial=Trial(narrowed(trial.fit), trial.evidence, trial))

        search = replace(self.search, fit=narrowed(self.search.fit, self.search.stray))
        return replace(
            self, search=search, companion=again(self.companion), triple=again(self.triple)
        )


def fit_stars(
    stack: PieceStack,
    templates: Sequence[Template],
    lag_range: tuple[float, float],
    medium: str = "air",
    prior: PairPrior = NO_PRIOR,
    sunlight: Sunlight | None = None,
) -> StarsFit:
    """Fit a star for each template, as far as they are there. Templates are in ``medium``."""
    lines = [x.log for x in templates]
    search = plain = find_star(stack, lines, lag_range, medium, templates[0].label.choices)
    width = search.detection.best.width if search.detection.best else lines[0].scale
    evidence = PixelEvidence(lines[:2], lag_range, width, search, templates[-1].label.choices)
    if sunlight and search.detection.star:
        search = sunlight.beside_first_star(search, evidence)
    if len(templates) == 1:
        return StarsFit(search, evidence)

    kinds = [(x.label.checksum, x.label.rv_kms, x.log.scale) for x in templates]
    is_sum = templates[0].label.name == "self" and not prior.seen
    # Of three stars, the two that are found first may be any two.
    pair_search = CompanionSearch(
        evidence, NO_PRIOR if prior.third else prior, kinds[0] == kinds[1], is_sum
    )
    companion = pair_search.run(search.fit)
    if not companion.is_found and prior.seen and search is not plain:
        # What passed for sunlight may be the star that other exposures have shown.
        if (other := pair_search.run(plain.fit)).is_found:
            search, companion = plain, other
    elif sunlight and companion.is_found:
        companion = _with_sunlight_settled(companion, sunlight)
    stars = StarsFit(search, evidence, pair_search, companion)
    if len(templates) == 2 or stars.model is None:
        return stars

    alike = kinds[0] == kinds[1], kinds[1] == kinds[2]
    triple = TripleSearch(replace(evidence, templates=lines), prior, alike).run(stars.fit)
    if sunlight and triple and triple.is_found:
        triple = _with_sunlight_settled(triple, sunlight)
    return replace(stars, triple=triple)


def _with_sunlight_settled(outcome: Companion, sunlight: Sunlight) -> Companion:
    """Sunlight may show only beside all the stars, or prove to have been the flank of one."""
    trial = outcome.trial
    fit = sunlight.settled(trial.fit, trial.evidence.peak_width)
    return outcome if fit is trial.fit else replace(outcome, trial=Trial(fit, trial.evidence))
