"""The interface of the model's components, and the model that they make together.

    flux = continuum x absorbers x sum of lights + noise

Light passes through the components in turn. Each adds to it or multiplies it, and names the curves
along which its parameters change it. The fit knows no component by name.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.core.grid import ShiftedTemplate
from mlccf_cli.prepare.normalisation import NormalisedBlock

Values = Mapping[str, Floats]
"""Each parameter's value in each row. The fit may add leading axes, to try many at once."""


@dataclass(frozen=True)
class Parameter:
    """A number that all rows share, and from which each row may differ by a Gaussian offset."""

    value: float
    scale: float
    """A change that alters the model markedly: for a shift, the width of a line."""
    prior: tuple[float, float] = (0.0, np.inf)
    """Mean and sigma of a Gaussian."""
    is_held: bool = False
    """Whether it is known from elsewhere. The prior's sigma is then its error."""
    is_amplitude: bool = False
    """Whether it only scales curves, which so need not be drawn again when it changes."""
    bounds: tuple[float, float] = (-np.inf, np.inf)
    offsets: Floats | float = 0.0
    """Each row's value, less the shared one."""
    scatter: Floats | float = 0.0
    """The sigma of the offsets. With zero, all rows have the shared value."""
    usual: Floats | float = 0.0
    """The offsets that other exposures lead one to expect."""
    fits_scatter: bool = False


@dataclass(frozen=True)
class ModelFlux:
    """The model at the pixels of one block, in units of the continuum."""

    log_wave: Floats
    flux: Floats
    known: Bools | bool = True
    """False where a template has no data."""
    curves: tuple[Floats, ...] = ()
    """A small change of the parameters adds a sum of these to the flux."""
    lights: Mapping[str, tuple[Floats, ShiftedTemplate]] = field(default_factory=dict)
    """Each light's amplitude, as a column, and its shifted template."""
    passed: Floats = field(default_factory=lambda: np.ones(1))
    """The share of the light that the absorbers have let through."""


class Component:
    """One physical effect. A subclass overrides those steps in which it has a part."""

    def calibrate(self, log_wave: Floats, values: Values) -> Floats:
        """The true ln(lambda) of pixels that the file puts at ``log_wave``."""
        return log_wave

    def apply(self, light: ModelFlux, data: NormalisedBlock, values: Values) -> ModelFlux:
        """The light after this component, with the component's own curves appended."""
        return light

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> list[Floats]:
        """How much of each of its curves, as drawn at ``origin``, the flux holds at ``values``.

        ``centres`` are the rows' ln(lambda). Only differences between two calls matter.
        """
        return []

    def left_out(self, data: NormalisedBlock, model: ModelFlux) -> Bools | bool:
        """The pixels that it spoils and cannot model. ``data.flux`` is the residual of a fit."""
        return False


@dataclass(frozen=True)
class Model:
    """Components in the sequence in which the light meets them, and their parameters by name."""

    components: tuple[Component, ...] = ()
    parameters: Mapping[str, Parameter] = field(default_factory=dict)

    def __add__(self, other: "Model") -> "Model":
        return Model(self.components + other.components, {**self.parameters, **other.parameters})

    def __getitem__(self, name: str) -> Parameter:
        return self.parameters[name]

    def changed(self, name: str, **changes: Any) -> "Model":
        """The model with these fields of one parameter replaced."""
        return self + Model((), {name: replace(self[name], **changes)})

    def values(self, n_rows: int) -> dict[str, Floats]:
        """Each parameter's value in each row."""
        return {name: np.zeros(n_rows) + x.value + x.offsets for name, x in self.parameters.items()}

    def draw(self, data: NormalisedBlock, values: Values) -> ModelFlux:
        """The model at the pixels of a block, whose rows have these values."""
        log_wave = data.block.log_wave
        for component in self.components:
            log_wave = component.calibrate(log_wave, values)
        light = ModelFlux(log_wave, np.ones_like(data.flux))
        for component in self.components:
            light = component.apply(light, data, values)
        return light

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> Floats:
        """The coefficients of all components' curves, along the last axis."""
        parts = (x.coefficients(values, origin, centres) for x in self.components)
        return np.stack([one for part in parts for one in part], axis=-1)
