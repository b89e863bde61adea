"""``todcor -t self`` on a series that shows no pair to separate."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.flags import add_notes
from mlccf_cli.exposure.measurement import ExposureFit, measure_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates
from mlccf_cli.series.separated_stars import LITTLE_MOTION
from mlccf_cli.templates.template import Template


@dataclass(frozen=True)
class SumBesideTemplates:
    """The series' own sum as the first star, and templates for the others."""

    sums: LeaveOneOutTemplates
    others: Sequence[Template]
    prior: PairPrior

    def measure(
        self, spectrum: Spectrum, request: Request
    ) -> tuple[Measurement, ExposureFit | None]:
        """Against the sum of the other exposures, which would hold any second star too."""
        first, share = self.sums.for_exposure(spectrum)
        request = self.sums.like_the_sums(request)
        row, fit = measure_exposure(spectrum, (first, *self.others), request, self.prior)
        notes = [] if row.rv2_kms is None else [LITTLE_MOTION]
        return add_notes(self.sums.refer_to_mean(row, share), notes, to_ccfs=True), fit
