"""From the options that name templates to the planner that they call for."""

import os
from dataclasses import dataclass, replace

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.request import Request
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.formats.tables.targets import TargetEntry
from mlccf_cli.series.planners import Planner
from mlccf_cli.templates.library import TemplateLibrary
from mlccf_cli.templates.loading import TemplateOptions


@dataclass(frozen=True)
class SeriesSetup:
    """The options from which a planner is made."""

    stars: tuple[TemplateOptions, ...]
    """A further star has no sources and no mask if it is to be like the first."""
    request: Request
    ratio: float | None = None
    may_drop_third: bool = False

    def make_planner(self, reader: Reader) -> Planner:
        """Load the templates. Raises ``MlccfError`` if they or the options cannot serve."""
        one, tellurics, given = self.stars[0], self.request.tellurics, PairPrior.given(self.ratio)
        if one.is_self:
            own = (one.medium, one.resolution) if len(self.stars) == 1 else ()
            if len(one.sources) > 1 or one.mask or one.rv_kms or any(own) or one.vsini is not None:
                raise MlccfError(
                    "-t self is made from the exposures. Drop the other template options."
                )
        elif len(self.stars) == 1:
            return Planner((one.load(reader, tellurics),), self.request)
        from mlccf_cli.series.self_planner import SelfTemplatePlanner

        if len(self.stars) == 1:
            return SelfTemplatePlanner((TemplateLibrary([]),), self.request)
        others = [self._like_the_first(x) for x in self.stars[1:]]
        if any(x.is_self for x in others):
            raise MlccfError("Only the first star's template can be self. Give another for -T.")
        # Stars with the same options share one library, by which they are known to be alike.
        options, libraries = [one, *others], [TemplateLibrary([])] * one.is_self
        sharp = None if one.is_self else one.unbroadened().load(reader, tellurics)
        for k, star in list(enumerate(options))[one.is_self :]:
            like = sharp if star.unbroadened() == one.unbroadened() else None
            first = options.index(star)
            libraries.append(libraries[first] if first < k else star.load(reader, tellurics, like))
        kind = SelfTemplatePlanner if one.is_self else Planner
        return kind(tuple(libraries), self.request, given, self.may_drop_third)

    def for_target(self, entry: TargetEntry, folder: str = "") -> "SeriesSetup":
        """With what ``--targets`` says of one object. Its paths count from ``folder``."""
        stars = list(self.stars)
        for k, name in enumerate((entry.template, entry.template2)[: len(stars)]):
            if name:
                path = os.path.join(folder, name)
                sources = (path if os.path.exists(path) else name,)
                rv_kms = 0.0 if k else entry.template_rv_kms
                stars[k] = replace(stars[k], sources=sources, mask=None, rv_kms=rv_kms)
        request = replace(self.request, rv_range=entry.rv_range or self.request.rv_range)
        return replace(self, stars=tuple(stars), request=request)

    def _like_the_first(self, two: TemplateOptions) -> TemplateOptions:
        one = self.stars[0]
        if not two.sources and not one.is_self:
            two = replace(two, sources=one.sources, mask=one.mask)
        if (two.sources, two.mask) == (one.sources, one.mask):
            two = replace(two, rv_kms=two.rv_kms or one.rv_kms)
        if not two.is_built_in:
            two = replace(two, medium=two.medium or one.medium)
        return replace(two, vsini="auto") if two.vsini is None and one.vsini == "auto" else two
