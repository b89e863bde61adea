"""A star, or sunlight: a template with a shift and a share of the light.

    sum of lights = 1 + depth x sum_k ratio_k(lambda) [T_k(x - lag_k) - mean T_k]

Each row has a depth of its own, as in the paper. The first light's ratio is 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats, column, ratio, row_dot
from mlccf_cli.base.settings import RATIO_RANGE
from mlccf_cli.core.grid import LogTemplate, ShiftedTemplate
from mlccf_cli.core.light_ratio import SLOPE_PRIOR, LightRatio
from mlccf_cli.model.components import Component, Model, ModelFlux, Parameter, Values
from mlccf_cli.prepare.normalisation import NormalisedBlock

_FREE_SCATTER = 100.0
"""The prior on a row's depth, in usual depths: so wide that the depth is free."""


@dataclass(frozen=True)
class Light(Component):
    """Its parameters are ``NAME.lag``, and but for the first ``NAME.ratio`` and ``NAME.slope``."""

    name: str
    template: LogTemplate
    pivot: float | None = None
    """The ln(lambda) at which its ratio is given. None for the first light."""
    is_optional: bool = False
    """Whether a row that the template hardly covers is fitted without it, and not dropped."""

    @property
    def lag(self) -> str:
        """The name of its shift in ln(lambda)."""
        return f"{self.name}.lag"

    def amplitude(self, values: Values, centres: Floats) -> Floats:
        """What its template's lines are multiplied by in each row."""
        if self.pivot is None:
            return values["depth"]
        log, slope = values[f"{self.name}.ratio"], values[f"{self.name}.slope"]
        return np.asarray(values["depth"] * np.exp(log + slope * (centres - self.pivot)))

    def apply(self, light: ModelFlux, data: NormalisedBlock, values: Values) -> ModelFlux:
        """Add the template's lines. Its curves are those lines, their slope and their curvature."""
        shape = self.template.shifted(light.log_wave, values[self.lag][:, None])
        weight, known = data.weight * shape.covered, shape.covered
        mean = ratio(row_dot(weight, shape.baseline), weight.sum(axis=1))
        lines = shape.lines + (shape.baseline - column(mean, weight))
        if self.is_optional:
            lines, known = lines * known, known | (known.mean(axis=1, keepdims=True) < 1 / 2)
        # A supple continuum takes up the shift of the baseline, but a stiff one does not.
        slope = (
            shape.slope - shape.baseline_rise / self.template.lines.step
            if data.is_broad
            else shape.slope
        )
        amplitude = column(self.amplitude(values, data.centres), lines)
        return ModelFlux(
            light.log_wave,
            light.flux + amplitude * lines,
            known if light.known is True else known & light.known,
            (*light.curves, lines, slope, shape.curvature),
            {**light.lights, self.name: (amplitude, shape)},
        )

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> list[Floats]:
        """Taylor's series of the shifted template, to the second order."""
        amplitude, step = self.amplitude(values, centres), values[self.lag] - origin[self.lag]
        return [amplitude, amplitude * step, amplitude * step**2 / 2]

    def light_ratio(self, model: Model) -> LightRatio:
        """Its light over the first's, as the model has it."""
        if self.pivot is None:
            return LightRatio(0.0)
        log, slope = (model[f"{self.name}.{x}"].value for x in ("ratio", "slope"))
        return LightRatio(log, slope, self.pivot)


@dataclass(frozen=True)
class LineChange(Component):
    """A small change in one light's lines, such as a blur, of which the amount is fitted."""

    name: str
    light: Light
    curve: Callable[[ShiftedTemplate, Floats], Floats]
    """The change for an amount of 1, from the shifted template and its rest ln(lambda)."""

    def apply(self, light: ModelFlux, data: NormalisedBlock, values: Values) -> ModelFlux:
        """Add the change to the light's lines."""
        amplitude, shape = light.lights[self.light.name]
        curve = self.curve(shape, light.log_wave - values[self.light.lag][:, None])
        flux = light.flux + amplitude * (column(values[self.name], light.flux) * curve)
        return replace(light, flux=flux.astype(light.flux.dtype), curves=(*light.curves, curve))

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> list[Floats]:
        """The amount, times the light's amplitude."""
        return [self.light.amplitude(values, centres) * values[self.name]]

    def fitted(self, scale: float, sigma: float = np.inf) -> Model:
        """The model of this change, which starts at zero and has a prior of this sigma."""
        return Model((self,), {self.name: Parameter(0.0, scale, (0.0, sigma), is_amplitude=True)})


def blur(name: str, light: Light) -> LineChange:
    """A convolution of the lines, whose amount is half its variance in ln(lambda)."""
    return LineChange(name, light, lambda shape, _: shape.curvature)


def first_light(light: Light, lag: Parameter, depths: Floats, deepest: float = np.inf) -> Model:
    """The model of one light, whose lines have about these depths and at most ``deepest``."""
    depths = depths.clip(0, deepest)
    usual = float(np.median(depths[depths > 0])) if depths.any() else 1.0
    depth = Parameter(
        usual,
        usual,
        (0.0, 0.0),
        is_held=True,
        is_amplitude=True,
        bounds=(0.0, deepest),
        offsets=depths - usual,
        scatter=_FREE_SCATTER * usual,
    )
    return Model((light,), {"depth": depth, light.lag: lag})


def further_light(light: Light, lag: Parameter, law: LightRatio, *, is_held: bool) -> Model:
    """The model of another light, with this ratio to the first as a start, or held."""
    law = law.about(law.best_pivot if is_held else law.pivot)
    errors = np.sqrt(np.diagonal(law.covariance)) if is_held else (np.inf, SLOPE_PRIOR)
    bounds = math.log(RATIO_RANGE[0]), math.log(RATIO_RANGE[1])
    parameters = {
        light.lag: lag,
        f"{light.name}.ratio": Parameter(law.log, 1.0, (0.0, errors[0]), is_held, True, bounds),
        f"{light.name}.slope": Parameter(law.slope, SLOPE_PRIOR, (0.0, errors[1]), is_held, True),
    }
    return Model((replace(light, pivot=law.pivot),), parameters)


def lights_of(model: Model) -> list[Light]:
    """The model's lights, the first one first."""
    return [x for x in model.components if isinstance(x, Light)]


def stars_of(model: Model) -> list[Light]:
    """The model's lights but sunlight, the first star first."""
    return sorted((x for x in lights_of(model) if x.name.startswith("star")), key=lambda x: x.name)


def without_light(model: Model, name: str) -> Model:
    """The model less one further light, and any changes of its lines."""
    return Model(
        tuple(x for x in model.components if getattr(x, "name", "").split(".")[0] != name),
        {key: x for key, x in model.parameters.items() if key.split(".")[0] != name},
    )
