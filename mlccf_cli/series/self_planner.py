"""The plan of an object whose template is made from its own exposures."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import Read
from mlccf_cli.series.coaddition import coadd_exposures
from mlccf_cli.series.disentangling import Disentangling, for_planning, separate_stars
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates
from mlccf_cli.series.pair_plan import plan_stars
from mlccf_cli.series.planners import MAX_FIRST_EXPOSURES, Detail, Planner
from mlccf_cli.series.plans import ObjectPlan
from mlccf_cli.series.separated_stars import SeparatedTemplates
from mlccf_cli.series.series_fit import Advance
from mlccf_cli.series.series_start import chooser_beside, start_by_templates
from mlccf_cli.series.sum_beside import SumBesideTemplates
from mlccf_cli.series.zero_point import set_zero_point


class SelfTemplatePlanner(Planner):
    """One star against the sum of the object's other exposures; several against their spectra."""

    def plan(self, names: Sequence[str], read: Read) -> ObjectPlan:
        """Co-add the exposures, or separate their stars."""
        title = read(names[0]).object or "unnamed exposures"
        found = (
            self.separated(names, read) if len(self.libraries) > 1 else self._coadded(names, read)
        )
        if isinstance(found, Disentangling):
            templates = found.templates()
            log = (
                f"Spectra for {title}: {len(templates.lags)} of {len(names)} exposures; zero "
                f"points {' and '.join(found.zero_points)}."
            )
            return ObjectPlan(checksums=(templates.checksum,), log=(log,), sums=templates)
        sums = found.sums if isinstance(found, SumBesideTemplates) else found
        log = (
            f"Template for {title}: {len(sums.members)} of {len(names)} exposures; zero point "
            f"{sums.zero_point}."
        )
        return ObjectPlan(checksums=(sums.guide.label.checksum,), log=(log,), sums=found)

    def separated(
        self, names: Sequence[str], read: Read, advance: Advance = lambda amount: None
    ) -> Disentangling | SumBesideTemplates:
        """The fit of the series, if it shows a second star. A faint one shows beside the sum."""
        found = None
        if len(names) > 1:
            found = separate_stars(
                self.libraries,
                names,
                read,
                self.given,
                self.request,
                lambda amount: advance(amount / 2),
            )
        if found is None:
            sums, others = self._coadded(names, read), self.libraries[1:]
            if sums.zero_point == "relative":
                # Blends can be told only if both stars' velocities have one zero point.
                sums = set_zero_point(replace(sums, zero=0.0), read(names[0]), others[0].templates)
            chooser = chooser_beside(sums, others, for_planning(self.request))
            # Until the second star is out, its light dilutes the first's lines: the ratio is free.
            plan = plan_stars(chooser, names, read, PairPrior())
            if (start := start_by_templates(chooser, plan, names, read)) is None:
                second = others[0].template(plan.picks[1])
                return SumBesideTemplates(
                    sums, [second], replace(plan.prior, ratio=self.given.ratio or plan.prior.ratio)
                )
            start = replace(start, notes=(*start.notes, *sums.notes))
            found = Disentangling.begun(
                start, names, read, self.given, lambda amount: advance(amount / 2)
            )
            found.zero_points[0] = sums.zero_point
        found.place_all(lambda amount: advance(amount / 2))
        if len(found.zeros) < len(self.libraries) and not self.may_drop_third:
            found.start = replace(
                found.start,
                notes=(*found.start.notes, Flag.NO_THIRD_STAR.note("No third star was found.")),
            )
        return found

    def _coadded(self, names: Sequence[str], read: Read) -> LeaveOneOutTemplates:
        for skip in range(min(MAX_FIRST_EXPOSURES, len(names) - 1)):
            names = [*names[1:], names[0]] if skip else names
            with suppress(MlccfError):
                sums = coadd_exposures(names, read, self.request, final_velocities=False)
                if len(sums.members) > 1:
                    return sums
        raise MlccfError(
            f"-t self needs two exposures of {read(names[0]).object or 'unnamed exposures'} that "
            "match each other. Give more, or another template.",
            Flag.NO_TEMPLATE,
        )

    def plan_and_measure(self, spectrum: Spectrum) -> tuple[ObjectPlan, Measurement, Detail]:
        """Raises ``MlccfError``, since one exposure cannot be its own template."""
        return (plan := self.plan([spectrum.name], lambda name: spectrum)), *self.measure(
            spectrum, plan
        )

    def measure(self, spectrum: Spectrum, plan: ObjectPlan) -> tuple[Measurement, Detail]:
        """Against the sum of the others."""
        assert plan.sums is not None
        return plan.sums.measure(spectrum, self.request)


@dataclass(frozen=True, kw_only=True)
class SeparatedPlanner(Planner):
    """Measures every exposure against spectra that have been separated already."""

    spectra: SeparatedTemplates
    is_final = True

    @property
    def needs_survey(self) -> bool:
        """No plan is left to make."""
        return False

    def plan(self, names: Sequence[str], read: Read) -> ObjectPlan:
        """An empty one."""
        return ObjectPlan()

    def plan_and_measure(self, spectrum: Spectrum) -> tuple[ObjectPlan, Measurement, Detail]:
        """An empty plan, and the exposure's row."""
        return ObjectPlan(), *self.measure(spectrum, ObjectPlan())

    def measure(self, spectrum: Spectrum, plan: ObjectPlan) -> tuple[Measurement, Detail]:
        """Against the spectra that lack this exposure."""
        return self.spectra.measure(spectrum, self.request)
