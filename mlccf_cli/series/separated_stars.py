"""Separated spectra as templates: each exposure is measured against those that others give."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.flags import add_notes
from mlccf_cli.exposure.measurement import ExposureFit, measure_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.separation import Spectra
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.series_fit import StarGuess, shares_of
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.template import Template, TemplateLabel

CROWDED_WIDTHS, MAX_CROWDING, ENOUGH_APART = 4.0, 0.4, 3
"""In simulated series, the errors hold while at most this share of the other exposures has the
stars as far apart as here, within so many sigmas of the line cores; or so many have not."""
LITTLE_MOTION = Flag.LITTLE_MOTION.note(
    "The stars stand about equally far apart in much of the series, so each one's spectrum may "
    "hold the other's lines: the velocities may be off by km/s, and the ratio too."
)


@dataclass(frozen=True, eq=False)
class SeparatedTemplates:
    """The spectra from all exposures and from all but each fold, and how to measure by them."""

    start: float
    step: float
    spectra: Sequence[Spectra]
    folds: Mapping[str, int]
    """For each exposure that is in the spectra, the index of those that lack it."""
    lags: Mapping[str, Floats]
    """Each such exposure's stars, from their places at rest."""
    zeros: Floats
    """The lag by which each spectrum on the grid lies off its rest."""
    added_variances: Mapping[str, Floats]
    guesses: Sequence[StarGuess]
    labels: Sequence[TemplateLabel]
    prior: PairPrior
    request: Request
    notes: tuple[Note, ...] = ()
    _made: dict[int, list[Template]] = field(default_factory=dict, init=False)

    def __getstate__(self) -> dict[str, Any]:
        # A worker makes its own templates sooner than it could receive them.
        return {**{x.name: getattr(self, x.name) for x in fields(self)}, "_made": {}}

    @property
    def checksum(self) -> str:
        """Of the spectra."""
        return hashlib.sha256(self.spectra[0].coefficients.astype("<f4").tobytes()).hexdigest()

    def star(self, k: int, spectra: Spectra, finer: int = 1) -> GriddedSpectrum:
        """Star k's own spectrum at rest, at so many points to each of the grid's."""
        size = finer * spectra.coefficients.shape[1]
        x = self.start + self.step / finer * np.arange(size, dtype=float)
        lines = Grid(self.start, self.step, spectra.coefficients[k], 3).at(x)
        flux, known = 1 + lines / shares_of(self.guesses, x)[k], np.repeat(spectra.known[k], finer)
        return GriddedSpectrum(
            self.start - self.zeros[k], self.step / finer, flux, known, self.step
        )

    def templates(self, name: str) -> list[Template]:
        """Each star's for this exposure, which has no part in them, lest it match its own noise."""
        if (fold := self.folds.get(name, 0)) not in self._made:
            self._made[fold] = [
                Template.of(
                    self.star(k, self.spectra[fold], 2),
                    replace(label, checksum=f"{self.checksum}:{k}"),
                )
                for k, label in enumerate(self.labels)
            ]
        return self._made[fold]

    def measure(
        self, spectrum: Spectrum, request: Request
    ) -> tuple[Measurement, ExposureFit | None]:
        """One exposure's velocities."""
        own = self.request
        request = replace(
            request, emission=own.emission, star=own.star, habits=own.habits, blind_to=own.blind_to
        )
        row, fit = measure_exposure(spectrum, self.templates(spectrum.name), request, self.prior)
        if row.rv_kms is None:
            return row, fit
        notes = [x for x in self.notes if x.flag not in row.flags]
        if row.rv2_kms is not None:
            apart, row = to_lag(row.rv2_kms) - to_lag(row.rv_kms), self._with_added_errors(row)
            notes += [LITTLE_MOTION] * (self._moves_little or self._is_crowded(row.file, apart))
        return add_notes(row, notes, to_ccfs=True), fit

    def _with_added_errors(self, row: Measurement) -> Measurement:
        usual = np.median(list(self.added_variances.values()), axis=0)
        errors: dict[str, Any] = {}
        for mark, variance in zip(
            ("", "2", "3"), self.added_variances.get(row.file, usual), strict=False
        ):
            if error := getattr(row, name := f"rv{mark}_err_kms"):
                errors[name] = math.hypot(error, to_kms(math.sqrt(variance)))
        return replace(row, **errors)

    @property
    def _moves_little(self) -> bool:
        """Whether most exposures are crowded, which casts doubt on the spectra themselves."""
        crowded = [self._is_crowded(name, x[1] - x[0]) for name, x in self.lags.items()]
        return 2 * sum(crowded) > len(crowded)

    def _is_crowded(self, name: str, apart: float) -> bool:
        """Whether most other exposures have the first two stars about this far apart.

        An error that such exposures have in common goes into the spectra, and is found again.
        Nor can the others separate the stars if all of them have one separation, whichever it is.
        """
        others = np.array([x[1] - x[0] for other, x in self.lags.items() if other != name])
        reach = CROWDED_WIDTHS * min(x.core_width for x in self.guesses)
        near = np.abs(others - apart) < reach
        is_common = near.mean() > MAX_CROWDING and np.sum(~near) < ENOUGH_APART
        return bool(is_common or np.ptp(others) < reach)
