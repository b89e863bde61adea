"""The stars of a series, each with a spectrum that the series itself gives.

    sum of lights = 1 + sum_k S_k(x - lag_k)

S_k is star k's spectrum less its continuum, times its share of the light.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mlccf_cli.base.arrays import Floats
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.model.components import Component, Model, ModelFlux, Parameter, Values
from mlccf_cli.prepare.normalisation import NormalisedBlock


@dataclass(frozen=True, eq=False)
class SeparatedStars(Component):
    """Its parameters are ``starK.lag``."""

    spectra: Sequence[Grid]
    stray: Callable[[Floats], Floats] | None = None
    """The lines of any sunlight, by ln(lambda)."""

    def apply(self, light: ModelFlux, data: NormalisedBlock, values: Values) -> ModelFlux:
        """Add each star's lines. Its curves are their slopes."""
        flux, curves = light.flux + (self.stray(light.log_wave) if self.stray else 0), light.curves
        for name, spectrum in zip(self._names, self.spectra, strict=True):
            lines, slope, _ = spectrum.derivatives(light.log_wave, values[name][:, None])
            flux, curves = flux + lines, (*curves, slope)
        return replace(light, flux=flux.astype(light.flux.dtype), curves=curves)

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> list[Floats]:
        """Each star's step in lag."""
        return [values[name] - origin[name] for name in self._names]

    def held_at(self, lags: Floats) -> Model:
        """The model of one exposure, in which the stars are at these lags."""
        step = self.spectra[0].step
        held = (Parameter(float(x), step, (0.0, 0.0), is_held=True) for x in lags)
        return Model((self,), dict(zip(self._names, held, strict=True)))

    @property
    def _names(self) -> list[str]:
        return [f"star{k + 1}.lag" for k in range(len(self.spectra))]
