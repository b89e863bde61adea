"""The sum of an object's exposures, which gives each the sum of the others as its template."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mlccf_cli.base.arrays import Floats, ratio
from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.exposure.flags import add_notes
from mlccf_cli.exposure.measurement import ExposureFit, measure_exposure
from mlccf_cli.exposure.preparation import prepare_spectrum
from mlccf_cli.exposure.request import Request, ShapeWeights
from mlccf_cli.fit.refine import Fit
from mlccf_cli.model.light import lights_of
from mlccf_cli.records.results import LineVelocity, Measurement, OrderVelocity
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.stacking import OtherLight, StackingGrid, WeightedSums
from mlccf_cli.templates.template import Template

LAYER_BYTES = 125 * 2**20
"""Room for what each exposure added, which its own template must lack: some 36 from HARPS."""

_BRIGHT_QUANTILE = 0.9

_AGAINST_TEMPLATE = ("crx_kms", "crx_err_kms", "dlw_km2s2", "dlw_err_km2s2")

Result = TypeVar("Result", Measurement, OrderVelocity, LineVelocity)


@dataclass(frozen=True)
class AlignedExposure:
    """An exposure's place in the sum, the row that gave it, and the lights to take out."""

    lag: float
    error: float
    result: Measurement
    others: tuple[OtherLight, ...] = ()


@dataclass(frozen=True)
class LeaveOneOutTemplates:
    """The outcome of one pass. Lags count from the reference exposure."""

    request: Request
    canvas: StackingGrid
    guide: Template
    """The template whose continuum and outliers this pass went by."""
    sums: WeightedSums
    cutoff: float | None
    members: dict[str, AlignedExposure]
    left_out: dict[str, Measurement] = field(default_factory=dict)
    zero: float = 0.0
    """The lag of the reference exposure from rest."""
    zero_point: str = "relative"
    """The template that gave it."""
    zero_checksum: str = ""
    notes: tuple[Note, ...] = ()
    """For each row that is measured against it."""
    shape_weights: ShapeWeights | None = None
    layers: dict[str, WeightedSums] = field(default_factory=dict, repr=False)
    """Those for which there was room. The others are worked out again, to the same bits."""

    def __getstate__(self) -> dict[str, Any]:
        # A worker makes its own layer sooner than it could receive them all.
        return {**{x.name: getattr(self, x.name) for x in fields(self)}, "layers": {}}

    @property
    def star(self) -> GriddedSpectrum:
        """The mean of all the exposures, at rest."""
        return self._star(self.sums)

    @cached_property
    def template(self) -> Template:
        """The sum of all."""
        return Template.of(self.star, self.guide.label)

    def for_exposure(self, spectrum: Spectrum) -> tuple[Template, float]:
        """The sum of the others, lest an exposure match its own noise; and their share of all."""
        member = self.members.get(spectrum.name)
        if member is None:
            return self.template, 1.0
        own = self.layers.get(spectrum.name) or self.layer(spectrum, member)
        others = 1 - own.weight @ self._share_weights
        return Template.of(self._star(self.sums.without(own)), self.guide.label), float(others)

    @cached_property
    def _share_weights(self) -> Floats:
        """An exposure's weights times these make its share of the sum. No stretch counts for more
        than a bright one does, since one with no light in it may have any weight at all."""
        total = self.sums.weight
        counted = np.minimum(total, np.quantile(total[total > 0], _BRIGHT_QUANTILE))
        return ratio(counted / counted.sum(), total)

    def like_the_sums(self, request: Request) -> Request:
        """For the same pixels as went into them."""
        return replace(
            request,
            star=self.request.star,
            habits=self.request.habits,
            blind_to=self.request.blind_to,
            shape_weights=self.shape_weights,
            lines_of=self.template if request.shape else None,
        )

    def refer_to_mean(self, row: Measurement, others: float) -> Measurement:
        """A result against the others, as one against all: the row, its orders and its CCFs.

        Against the others, an exposure's offset from the mean of all looks 1 / others as large, and
        its noise has theirs added.
        """
        row = add_notes(row, self.notes if row.rv_kms is not None else ())
        if row.rv_kms is None or row.file not in self.members:
            return row
        place = self.members[row.file].lag + self.zero

        def refer(result: Result) -> Result:
            if result.rv_kms is None or result.rv_err_kms is None:
                return result
            rv_kms = to_kms(place + others * (to_lag(result.rv_kms) - place))
            return replace(result, rv_kms=rv_kms, rv_err_kms=result.rv_err_kms * others**0.5)

        shift = (others - 1) * (to_lag(row.rv_kms) - place)
        ccfs = row.correlations and row.correlations.moved(shift, others)
        noise = row.rv_noise_kms and row.rv_noise_kms * others**0.5
        row = replace(
            row,
            **{
                x: value * others ** (1 / 2 if "_err" in x else 1)
                for x in _AGAINST_TEMPLATE
                if (value := getattr(row, x))
            },
        )
        orders, lines = tuple(map(refer, row.orders)), tuple(map(refer, row.lines))
        return replace(
            refer(row), rv_noise_kms=noise, orders=orders, lines=lines, correlations=ccfs
        )

    def measure(
        self, spectrum: Spectrum, request: Request
    ) -> tuple[Measurement, ExposureFit | None]:
        """An exposure's velocity against the others, referred to the mean of all."""
        template, others = self.for_exposure(spectrum)
        row, fit = measure_exposure(spectrum, [template], self.like_the_sums(request))
        return self.refer_to_mean(row, others), fit

    def align(self, spectrum: Spectrum) -> AlignedExposure | Measurement:
        """An exposure's place in the next pass, or its failed row. The first goes by the guide."""
        if not self.members:
            return self.member(*measure_exposure(spectrum, [self.guide], self.request))
        return self.member(*self.measure(spectrum, self.request))

    def layer(self, spectrum: Spectrum, member: AlignedExposure) -> WeightedSums:
        """What one exposure adds to the sums of this pass."""
        stack = prepare_spectrum(spectrum, self.guide, self.request).selection.stack
        return self.canvas.layer(stack, member.lag, self.guide, member.others)

    def next_pass(
        self, found: Iterable[tuple[Spectrum, AlignedExposure | Measurement]]
    ) -> "LeaveOneOutTemplates":
        """New sums, guided by these. An exposure that comes with its failed row is left out."""
        guide = (
            (replace(self, zero=0.0) if self.zero else self).template
            if self.members
            else self.guide
        )
        state = LeaveOneOutTemplates(self.request, self.canvas, guide, self.sums, None, {}, {})
        halves = [self.canvas.blank(), self.canvas.blank()]
        for spectrum, member in found:
            if isinstance(member, AlignedExposure):
                state.members[spectrum.name] = member
                halves[len(state.members) % 2] += (layer := state.layer(spectrum, member))
                self.layers.pop(spectrum.name, None)
                room = LAYER_BYTES / (2 * layer.weight.nbytes)
                if len(state.members) <= room:
                    state.layers[spectrum.name] = layer
                elif len(state.members) > 2 * room:  # They would spare too few to be worth it.
                    state.layers.clear()
            else:
                state.left_out[spectrum.name] = member
        if not state.members:
            name, row = next(iter(state.left_out.items()))
            raise MlccfError(
                f"No exposure matches the best one, {name}. {row.message}", Flag.NO_TEMPLATE
            )
        return replace(state, sums=halves[0] + halves[1], cutoff=self.canvas.noise_cutoff(*halves))

    def member(
        self, result: Measurement, fit: ExposureFit | None = None
    ) -> AlignedExposure | Measurement:
        """The place that a row gives its exposure; the row itself if it has no velocity."""
        if result.rv_kms is None or result.rv_err_kms is None:
            return result
        lag, error = to_lag(result.rv_kms) - self.zero, to_lag(result.rv_err_kms)
        others = (sunlight_in(fit.stars.fit),) if fit and "sunlight" in result.corrections else ()
        return AlignedExposure(lag, error, replace(result, orders=()), others)

    def _star(self, layer: WeightedSums) -> GriddedSpectrum:
        star = self.canvas.star(layer, self.cutoff)
        return replace(star, start=star.start - self.zero)


def sunlight_in(fit: Fit) -> OtherLight:
    """The sunlight of a fit that has some."""
    sun = next(x for x in lights_of(fit.model) if x.name == "sun")
    centres = fit.likelihood.equations.centres
    depths = sun.amplitude(fit.values, centres)
    return OtherLight.by_rows(sun.template, fit.model[sun.lag].value, centres, depths)
