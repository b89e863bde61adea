"""The atmosphere as a component: water and dry air, seen through a Gaussian instrument profile.

Each row has its own depths, profile and wavelengths. They are held near values that all rows
share, so a row with few lines borrows from the rest.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mlccf_cli.base.arrays import Floats, Single, column
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.model.atmosphere.series_residuals import RowHabit
from mlccf_cli.model.atmosphere.transmission import Transmission
from mlccf_cli.model.components import Component, ModelFlux, Parameter, Values
from mlccf_cli.prepare.normalisation import NormalisedBlock

WAVELENGTHS = ("shift", "tilt", "bend", "twist")
"""Legendre terms of a row's error in wavelength, in km/s."""
SPECTROGRAPH = ("log_sigma", "sigma_tilt", *WAVELENGTHS)
"""With the profile's ln(sigma) in km/s, and the change of that along the row."""
_DEPTH_OFFSET = 0.3
"""The parameters ``water`` and ``dry`` are ln(depth + this), with depths in standard columns."""
_ROW_SCATTER = 0.12
"""How far a row's depths and profile width may differ from the rest, as a share."""
_REDRAWN = 0.05
"""The transmission is worked out again after a change of this share of a depth or of sigma."""


def legendre_terms(log_wave: Floats) -> Floats:
    """[term, row, pixel]: the first four Legendre polynomials along each row."""
    first, last = log_wave[..., :1], log_wave[..., -1:]
    u = (2 * (log_wave - first) / (last - first) - 1).astype(Single)
    return np.array([np.ones_like(u), u, (3 * u * u - 1) / 2, (5 * u * u - 3) * u / 2])


def wavelength_errors(log_wave: Floats, values: Values) -> Floats:
    """How far to the red of their place the lines lie at each pixel, in ln(lambda)."""
    terms = zip(WAVELENGTHS, legendre_terms(log_wave), strict=True)
    return np.asarray(sum(values[name][..., None] / C_KMS * u for name, u in terms))


def depths_of(values: Values) -> Floats:
    """The depths of water and of dry air, in standard columns."""
    return np.exp([values["water"], values["dry"]]) - _DEPTH_OFFSET


def air_parameters(pixel_kms: float, sigma_kms: float, shift_kms: float) -> dict[str, Parameter]:
    """Those of a standard atmosphere, with this profile and this shift as a start."""
    lowest, highest, start = np.log(np.array([0, 40, 1]) + _DEPTH_OFFSET)
    depth = Parameter(start, 3.0, bounds=(lowest, highest), scatter=_ROW_SCATTER)
    widths = math.log(max(0.35 * pixel_kms, 0.6)), math.log(max(40 * pixel_kms, 10))
    # Few lines cannot give the tilts that all rows share, so those have priors.
    tilt = Parameter(0.0, 1.6 * sigma_kms, (0.0, 0.3 * sigma_kms), scatter=sigma_kms / 500)
    return {
        "water": depth,
        "dry": depth,
        "log_sigma": Parameter(math.log(sigma_kms), 1.6, bounds=widths, scatter=_ROW_SCATTER),
        "sigma_tilt": Parameter(0.0, 1.6, (0.0, 0.2), bounds=(-0.5, 0.5), scatter=_ROW_SCATTER),
        **dict.fromkeys(WAVELENGTHS, tilt),
        "shift": replace(tilt, value=shift_kms, prior=(shift_kms, 10 * sigma_kms)),
        "mixing": Parameter(1.0, 1.0, (1.0, 0.0), is_held=True, is_amplitude=True, scatter=1.0),
    }


@dataclass(frozen=True, eq=False)
class Atmosphere(Component):
    """For blocks in vacuum and in the observer's frame."""

    habits: Mapping[float, RowHabit | None]
    """What a series has taught of each row, by the row's first ln(lambda)."""
    to_lights: Callable[[Floats], Floats] = np.asarray
    """From these wavelengths to the frame and medium of the lights."""
    moves_lights: bool = False
    """Whether the lights, too, are moved by the errors in wavelength that its lines show."""
    water: float = 1.0
    """The exposure's depth of water, as far as it is known. The habits change with it."""
    _drawn: dict[float, tuple[Floats, Transmission]] = field(default_factory=dict)

    def calibrate(self, log_wave: Floats, values: Values) -> Floats:
        """The wavelengths at which the lights are drawn."""
        return self.to_lights(
            log_wave - wavelength_errors(log_wave, values) if self.moves_lights else log_wave
        )

    def apply(self, light: ModelFlux, data: NormalisedBlock, values: Values) -> ModelFlux:
        """Multiply by the transmission. Its curves are the derivatives of that."""
        terms = legendre_terms(data.block.log_wave)
        passed, *curves = self._transmission(data.block.log_wave, terms[1], values)
        slope, bend = (
            sum((a * getattr(g, name) * g.covered for a, g in light.lights.values()), 0 * passed)
            / C_KMS**k
            for k, name in ((1, "slope"), (2, "curvature"))
        )
        # The instrument blurs the product of star and air, which is not the product of the two
        # blurred. For a Gaussian profile, they differ by a series in their derivatives.
        mixed = column(np.exp(2 * values["log_sigma"]), passed) * (
            slope * curves[4] + bend * curves[2] / 2
        )
        passed = passed + column(values["mixing"], passed) * mixed / np.maximum(light.flux, 0.2)
        *own, by_shift = (x * light.flux for x in curves)
        own += [*(terms * (by_shift + self.moves_lights * slope * passed)), mixed]
        return replace(
            light,
            flux=light.flux * passed,
            curves=(*(x * passed for x in light.curves), *own),
            passed=passed,
        )

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> list[Floats]:
        """The flux is taken as linear in the depths and in all else."""
        return [*depths_of(values), *(values[name] for name in (*SPECTROGRAPH, "mixing"))]

    def _transmission(self, log_wave: Floats, along: Floats, values: Values) -> Floats:
        """T, and its derivatives by water, dry air, ln(sigma), the tilt of that, and a shift."""
        places, depths = log_wave - wavelength_errors(log_wave, values), depths_of(values)
        curves = np.empty((6, *places.shape), Single)
        for i, (x, own) in enumerate(
            zip(places, np.c_[depths.T, values["log_sigma"]], strict=True)
        ):
            then, drawn = self._drawn.get(log_wave[i, 0], (own + np.inf, None))
            if drawn is None or np.any(
                np.abs(own - then) > _REDRAWN * np.r_[own[:2] + _DEPTH_OFFSET, 1]
            ):
                drawn = Transmission.over(x[0], x[-1], own[0], own[1], math.exp(own[2]) / C_KMS)
                then, self._drawn[log_wave[i, 0]] = own, (own, drawn)
            seen = drawn.at(x)
            curves[1:4, i], curves[4, i], curves[5, i] = (
                seen[1:4],
                seen[3] * along[i],
                seen[4] * math.exp(-then[2]),
            )
            curves[0, i] = (
                seen[0] + np.r_[own - then, values["sigma_tilt"][i]].astype(Single) @ curves[1:5, i]
            )
            if habit := self.habits.get(log_wave[i, 0]):
                curves[:, i] *= habit.factor(x, self.water).astype(Single)
        return curves
