"""The plan of an object whose template is made from its own exposures."""

from collections.abc import Sequence
from contextlib import suppress

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import Read
from mlccf_cli.series.coaddition import coadd_exposures
from mlccf_cli.series.disentangling import disentangle_pair
from mlccf_cli.series.planners import MAX_FIRST_EXPOSURES, Detail, Planner
from mlccf_cli.series.plans import ObjectPlan


class SelfTemplatePlanner(Planner):
    """The first star against the sum of the object's other exposures."""

    def plan(self, names: Sequence[str], read: Read) -> ObjectPlan:
        """Co-add the exposures; for a binary, with the second star taken out."""
        title = read(names[0]).object or "unnamed exposures"
        for skip in range(min(MAX_FIRST_EXPOSURES, len(names) - 1)):
            names = [*names[1:], names[0]] if skip else names
            with suppress(MlccfError):
                sums = coadd_exposures(names, read, self.request, final_velocities=False)
                if len(sums.members) > 1:
                    break
        else:
            raise MlccfError(
                f"-t self needs two exposures of {title} that match each other. Give more, or "
                "another template.",
                Flag.NO_TEMPLATE,
            )
        pair = None
        if len(self.libraries) > 1:
            pair = disentangle_pair(sums, names, read, self.libraries[1], self.given, self.request)
            sums = pair.sums
        log = (
            f"Template for {title}: {len(sums.members)} of {len(names)} exposures; zero point "
            f"{sums.zero_point}."
        )
        return ObjectPlan(checksums=(sums.guide.label.checksum,), log=(log,), sums=pair or sums)

    def plan_and_measure(self, spectrum: Spectrum) -> tuple[ObjectPlan, Measurement, Detail]:
        """Raises ``MlccfError``, since one exposure cannot be its own template."""
        return (plan := self.plan([spectrum.name], lambda name: spectrum)), *self.measure(
            spectrum, plan
        )

    def measure(self, spectrum: Spectrum, plan: ObjectPlan) -> tuple[Measurement, Detail]:
        """Against the sum of the others."""
        assert plan.sums is not None
        return plan.sums.measure(spectrum, self.request)
