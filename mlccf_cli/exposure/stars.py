"""The lights of one exposure: the first star, sunlight if it shows, and a second star if asked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.fit.companion import Companion, CompanionSearch, PairTrial
from mlccf_cli.fit.evidence import PixelEvidence
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.search import StarSearch, find_star
from mlccf_cli.fit.sunlight import Sunlight
from mlccf_cli.model.components import Model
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

    @property
    def pair(self) -> PairTrial | None:
        """The fit of two stars, if the second was found."""
        return self.companion.trial if self.companion and self.companion.is_found else None

    @property
    def fit(self) -> Fit:
        """The fit of all the lights that were found."""
        return self.pair.fit if self.pair else self.search.fit

    @property
    def model(self) -> Model | None:
        """The model of those lights; None if there is no star."""
        return self.fit.model if self.pair or self.search.detection.star else None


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
    evidence = PixelEvidence(lines, lag_range, width, search, templates[-1].label.choices)
    if sunlight and search.detection.star:
        search = sunlight.beside_first_star(search, evidence)
    if len(templates) == 1:
        return StarsFit(search, evidence)

    alike = len({(x.label.checksum, x.label.rv_kms, x.log.scale) for x in templates}) == 1
    pair_search = CompanionSearch(evidence, prior, alike, templates[0].label.name == "self")
    companion = pair_search.run(search.fit)
    if not companion.is_found and prior.seen and search is not plain:
        # What passed for sunlight may be the star that other exposures have shown.
        if (other := pair_search.run(plain.fit)).is_found:
            return StarsFit(plain, evidence, pair_search, other)
    elif sunlight and companion.is_found:
        # Sunlight may show only now, or prove to have been the second star's flank.
        fit = sunlight.settled(companion.trial.fit, width)
        if fit is not companion.trial.fit:
            companion = replace(companion, trial=PairTrial(fit, evidence))
    return StarsFit(search, evidence, pair_search, companion)
