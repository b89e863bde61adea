"""How an object's plan is made from given or built-in templates, and its exposures measured."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from mlccf_cli.base.arrays import row_dot
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.flags import add_notes
from mlccf_cli.exposure.measurement import ExposureFit, measure_exposure
from mlccf_cli.exposure.request import Request, ShapeWeights
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import Read
from mlccf_cli.series.pair_plan import UNASKED_THIRD, StarsPlan, plan_stars
from mlccf_cli.series.plans import Footing, ObjectPlan
from mlccf_cli.series.still_forest import forest_notes
from mlccf_cli.series.template_choice import TemplateChooser
from mlccf_cli.templates.library import TemplateLibrary

MAX_FIRST_EXPOSURES = 3
"""The exposure that looks best may be a lamp's or a cloud's. So many are tried in its place."""

Detail = ExposureFit | None
"""What lies behind a row, for its pictures."""


@dataclass(frozen=True)
class Planner:
    """Makes an object's plan from libraries of templates, and measures its exposures by it."""

    libraries: tuple[TemplateLibrary, ...]
    """One for each star. An empty one stands for ``-t self``."""
    request: Request
    given: PairPrior = field(default_factory=PairPrior)
    may_drop_third: bool = False
    """``--stars auto``: an object that shows no third star is measured as a pair."""

    is_final: ClassVar[bool] = False
    """Whether it holds for any exposure, whatever ``--targets`` says."""

    @property
    def needs_survey(self) -> bool:
        """Whether a plan depends on which exposures the object has."""
        return (
            len(self.libraries) > 1
            or self.libraries[0].has_choice
            or not self.libraries[0].templates
            or self.request.cell is not None
        )

    def plan(self, names: Sequence[str], read: Read) -> ObjectPlan:
        """The plan for an object whose exposures have these names, the best first."""
        if len(self.libraries) > 1:
            return self._with_lessons(self._chosen(names, read), names, read)
        quick = replace(self, request=replace(self.request, keep=False, shape=False))
        for name in names[:MAX_FIRST_EXPOSURES]:
            plan, _, fit = quick._plan_from(read(name))
            if fit is not None and fit.stars.model is not None:
                break
        if plan.all_year and fit and not fit.prepared.air.is_fitted:

            def row_of(name: str) -> Measurement:
                return quick._measured(read(name), plan)[0]

            plan = replace(
                plan, notes=(*plan.notes, *forest_notes(names, read, self.request, row_of))
            )
        return quick._with_lessons(plan, names, read)

    def _with_lessons(self, plan: ObjectPlan, names: Sequence[str], read: Read) -> ObjectPlan:
        """Under a gas cell, the plan with what the fits of its exposures leave alike."""
        if self.request.cell is None or len(names) < 2:
            return plan
        from mlccf_cli.series.cell_lessons import with_lessons

        learner = replace(self, request=replace(self.request, learns_warp=True, keep=False))

        return with_lessons(plan, names, lambda name, its: learner._measured(read(name), its)[1])

    def revised(self, earlier: ObjectPlan, names: Sequence[str], read: Read) -> ObjectPlan:
        """The plan that new exposures give: with the earlier templates, if those are sound."""
        if earlier.footing == Footing.POOR:
            return self.plan(names, read)
        picks = tuple(
            map(TemplateLibrary.located, self.libraries, earlier.picks, earlier.checksums)
        )
        emission = {str(k): x for k, x in enumerate(earlier.emission)}
        chooser = TemplateChooser(self.libraries, self.request, emission=emission)
        stars = plan_stars(chooser, names, read, self.given, picks)
        return replace(earlier, picks=picks, prior=stars.prior, footing=stars.footing)

    def plan_and_measure(self, spectrum: Spectrum) -> tuple[ObjectPlan, Measurement, Detail]:
        """Plan from one exposure, and measure it. One fit serves both, if it can."""
        plan, row, fit = self._plan_from(spectrum)
        return (plan, *self.measure(spectrum, plan)) if plan.all_year else (plan, row, fit)

    def measure(self, spectrum: Spectrum, plan: ObjectPlan) -> tuple[Measurement, Detail]:
        """One exposure's row, and the fit behind it."""
        picks = tuple(map(TemplateLibrary.located, self.libraries, plan.picks, plan.checksums))
        plan = replace(plan, picks=picks)
        if (
            len(picks) == 1
            and self.libraries[0].auto
            and not spectrum.object
            and spectrum.pointing.target is None
        ):
            # Nothing says that these are one star, so each gets its own rotation.
            own = self._chosen([spectrum.name], lambda name: spectrum, picks[0].index)
            plan = replace(own, all_year=plan.all_year, warp=plan.warp, habits=plan.habits)
        return self._measured(spectrum, plan)

    def _chosen(self, names: Sequence[str], read: Read, favourite: int | None = None) -> ObjectPlan:
        chooser = TemplateChooser(self.libraries, self.request, favourite=favourite)
        best = read(names[0])
        is_pair, notes = len(self.libraries) > 1, []
        stars = (
            plan_stars(chooser, names, read, self.given)
            if is_pair
            else StarsPlan(chooser.choose([best]), self.given, Footing.FIRM)
        )
        picks, prior = stars.picks, stars.prior
        if len(picks) < len(self.libraries) and not self.may_drop_third:
            picks = (*picks, chooser.like(picks[1], 1, 2))
        if stars.has_unasked_third and len(picks) == 2:
            notes.append(UNASKED_THIRD)
        if chooser.emission:
            notes.append(
                Flag.EMISSION.note(f"Left out for emission: {', '.join(chooser.emission)}.")
            )
        if chooser.apart_kms:
            apart = f"{chooser.apart_kms:.0f} km/s apart"
            text = f"The star's lines are double, {apart} in its best exposure."
            notes.append(Flag.DOUBLE_LINES.note(text))
        chosen = list(zip(self.libraries, picks, strict=False))
        log = [
            f"  log L {x.log_likelihood:12.1f}  {self.libraries[0].describe(x.pick)}"
            for x in chooser.scores
        ]
        log += [f"  chosen: {library.describe(pick)}" for library, pick in chosen if log or is_pair]
        log += [f"  light ratio {np.exp(prior.ratio.log):.4g}"] if prior.ratio else []
        return ObjectPlan(
            picks,
            prior=prior,
            footing=stars.footing
            if any(x.has_choice for x in self.libraries)
            else max(stars.footing, Footing.NO_RATIO),
            emission=tuple(chooser.emission.values()),
            notes=tuple(notes),
            checksums=tuple(library.checksums[pick.index] for library, pick in chosen),
            log=(
                f"Templates for {best.object or 'unnamed exposures'}, judged on {best.name}:",
                *log,
            )
            if log
            else (),
        )

    def _plan_from(self, spectrum: Spectrum) -> tuple[ObjectPlan, Measurement, Detail]:
        plan = self._chosen([spectrum.name], lambda name: spectrum)
        row, fit = self._measured(spectrum, plan)
        # Where star and template differ, each line has its own offset. Lines that came and went
        # with the season, as the tellurics move over them, would then move the velocity.
        all_year = (
            self.request.tellurics is not None and len(self.libraries) == 1 and _is_mismatched(fit)
        )
        if (
            len(self.libraries) == 1
            and self.libraries[0].has_choice
            and Flag.WEAK_PEAK in row.flags
        ):
            plan = replace(plan, footing=Footing.POOR)
        # With no survey, each worker guesses the plan from its own exposure, and must guess right.
        peak = fit.stars.search.detection.star if fit and self.needs_survey else None
        weights = (
            ShapeWeights.of(fit.prepared.selection.pieces, peak.width) if fit and peak else None
        )
        return replace(plan, all_year=all_year, shape_weights=weights), row, fit

    def _measured(self, spectrum: Spectrum, plan: ObjectPlan) -> tuple[Measurement, Detail]:
        tellurics = self.request.tellurics
        tellurics = replace(tellurics, all_year=True) if tellurics and plan.all_year else tellurics
        templates = [x.template(pick) for x, pick in zip(self.libraries, plan.picks, strict=False)]
        request = replace(
            self.request,
            emission=plan.emission,
            tellurics=tellurics,
            warp=plan.warp,
            habits=plan.habits,
            shape_weights=plan.shape_weights,
        )
        row, fit = measure_exposure(spectrum, templates, request, plan.prior)
        return add_notes(row, [x for x in plan.notes if x.flag not in row.flags], to_ccfs=True), fit


def _is_mismatched(exposure: Detail) -> bool:
    """Whether the residual has half as much variance again as the noise, in most rows.

    An unexplained hundredth of the lines' variance cannot move a velocity, and is not counted.
    """
    if exposure is None or exposure.stars.model is None:
        return False
    search = exposure.stars.search
    noise = np.concatenate([x.sigma**2 * x.count for x in search.fit.blocks])
    total = np.concatenate(
        [
            row_dot(x.weight * (y.flux - 1 + x.flux), y.flux - 1 + x.flux)
            for x, y in zip(search.fit.blocks, search.fit.fluxes, strict=True)
        ]
    )
    return bool(np.median((search.fit.likelihood.squares - total / 100) / (noise + TINY)) > 1.5)
