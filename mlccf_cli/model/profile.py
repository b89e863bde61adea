"""The spectrograph as a component: its profile, which blurs a product of spectra, and its scale.

    flux = profile * (stars x cell x air), at wavelengths that a polynomial corrects in each row

A narrow absorber multiplies the star before the profile blurs either, so all of them are drawn on
one fine grid. The profile is a Gauss-Hermite series (van der Marel & Franx 1993) with broad wings.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.polynomial import hermite, legendre
from scipy import fft

from mlccf_cli.base.arrays import Bools, Floats, Single
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.model.atmosphere.lines import STEP
from mlccf_cli.model.components import Component, ModelFlux, Values
from mlccf_cli.prepare.normalisation import NormalisedBlock

SHAPES = ("h2", "h3", "h4", "h5", "h6", "wings")
"""The profile's terms beside its Gaussian. ``h3`` is its skew, and ``wings`` a share of light."""
SCALE_TERMS = tuple(f"wave{n}" for n in range(6))
"""Legendre terms of a row's error in wavelength, in km/s."""
_WING_SIGMAS = 3.0
"""The wings are a Gaussian of so many times the core's width."""
_REACH_SIGMAS = 20.0
"""The fine grid runs this far past a row's ends, since a transform wraps around."""
_LAST_FREQUENCY, _POINTS_PER_SIGMA = 7.0, 3.0
"""In units of sigma: above the first the profile passes nothing, so the second samples it."""

RowValues = Mapping[str, float]
"""Each parameter's value in one row."""


@dataclass(frozen=True)
class FineGrid:
    """Points at ``STEP`` times ``first``, ``first + 1``... in ln(lambda), in vacuum."""

    first: int
    size: int
    sigma: float
    """Of the profile's Gaussian, in ln(lambda)."""

    @property
    def log_wave(self) -> Floats:
        """The ln(lambda) of each point."""
        return STEP * np.arange(self.first, self.first + self.size, dtype=float)

    @property
    def frequencies(self) -> Floats:
        """Of its Fourier transform, in radians to a sigma."""
        return np.asarray(2 * np.pi * self.sigma * fft.rfftfreq(self.size, STEP), Single)


class FineSpectrum:
    """A factor of the light that enters the spectrograph: the stars, or an absorber."""

    names: tuple[str, ...]
    """Its parameters, in the sequence of its derivatives."""

    def draw(self, grid: FineGrid, values: RowValues) -> list[Floats]:
        """The factor, and then its derivative by each parameter."""
        raise NotImplementedError

    def covers(self, log_wave: Floats, values: RowValues) -> Bools | bool:
        """Where the factor is known."""
        return True


def along_rows(log_wave: Floats) -> Floats:
    """[degree, row, pixel]: the Legendre polynomials along each row."""
    first, last = log_wave[..., :1], log_wave[..., -1:]
    terms = legendre.legvander(2 * (log_wave - first) / (last - first) - 1, len(SCALE_TERMS) - 1)
    return np.moveaxis(terms, -1, 0).astype(Single)


def shape_transforms(u: Floats) -> Floats:
    """Fourier transforms of the Gaussian and of each of ``SHAPES``, which add no light."""
    bell, degrees = np.exp(-u * u / 2), np.arange(2, 7)
    norms = (-1j) ** degrees / np.sqrt([2.0**n * math.factorial(n) for n in degrees.tolist()])
    series = (hermite.hermvander(u, 6) - hermite.hermvander(0.0, 6))[:, 2:] * norms
    wings = np.exp(-((_WING_SIGMAS * u) ** 2) / 2) - bell
    return np.array([bell, *(series.T * bell), wings], np.complex64)


def profile_curve(values: RowValues) -> tuple[Floats, Floats]:
    """Velocities in km/s, and the profile there, per km/s."""
    count, step, sigma = 1024, 1 / 20, math.exp(values["log_sigma"])
    shapes = shape_transforms(2 * np.pi * fft.rfftfreq(count, step))
    curve = fft.fftshift(fft.irfft(np.array([1, *(values[x] for x in SHAPES)]) @ shapes, count))
    return sigma * step * (np.arange(count) - count // 2.0), curve / (sigma * step)


@dataclass(frozen=True, eq=False)
class Spectrograph(Component):
    """For blocks in vacuum and in the observer's frame. It is the model's only source of light."""

    factors: tuple[FineSpectrum, ...]
    slopes: Mapping[str, tuple[str, int]] = field(default_factory=dict)
    """Parameters that vary another along each row: its name, and the polynomial's degree."""

    @property
    def names(self) -> tuple[str, ...]:
        """All its parameters, in the sequence of its curves."""
        own = (name for factor in self.factors for name in factor.names)
        return ("log_sigma", *SHAPES, *own, *SCALE_TERMS, *self.slopes)

    def calibrate(self, log_wave: Floats, values: Values) -> Floats:
        """The true wavelengths: the absorbers' lines lie to the red of them by the polynomial."""
        terms = zip(SCALE_TERMS, along_rows(log_wave), strict=True)
        return np.asarray(log_wave - sum(values[x][..., None] / C_KMS * u for x, u in terms))

    def apply(self, light: ModelFlux, data: NormalisedBlock, values: Values) -> ModelFlux:
        """The blurred product of the factors. Its curves are the derivatives of that."""
        drawn, known = [], np.ones(data.flux.shape, bool)
        for i, places in enumerate(light.log_wave):
            own = {name: float(x[i]) for name, x in values.items()}
            drawn.append(self._row(places, own))
            for factor in self.factors:
                known[i] &= factor.covers(places, own)
        flux, by_shift, *curves = np.stack(drawn, axis=1)
        terms = along_rows(data.block.log_wave)
        curves += list(terms * by_shift)
        for name, (varied, degree) in self.slopes.items():
            curves.append(curves[self.names.index(varied)] * terms[degree])
            flux = flux + values[name].astype(Single)[:, None] * curves[-1]
        return replace(light, flux=flux, known=known, curves=tuple(curves))

    def coefficients(self, values: Values, origin: Values, centres: Floats) -> list[Floats]:
        """The flux is taken as linear in each parameter."""
        return [values[name] - origin[name] * (name not in self.slopes) for name in self.names]

    def _row(self, places: Floats, values: RowValues) -> Floats:
        """At one row's pixels: the flux, and its derivatives by a shift and by the parameters."""
        sigma_kms = math.exp(values["log_sigma"])
        sigma, low, high = sigma_kms / C_KMS, places.min(), places.max()
        first = math.floor((low - _REACH_SIGMAS * sigma) / STEP)
        size = fft.next_fast_len(math.ceil((high + _REACH_SIGMAS * sigma) / STEP) - first, True)
        grid = FineGrid(first, size, sigma)
        fine = [np.ones(size, Single)]
        for factor in self.factors:
            own, *slopes = factor.draw(grid, values)
            fine = [*(x * own for x in fine), *(x * fine[0] for x in slopes)]

        u = grid.frequencies[grid.frequencies < _LAST_FREQUENCY]
        whole, *changes = fft.rfft(np.array(fine, Single))[:, : len(u)]
        shapes = shape_transforms(u)
        profile = np.array([1, *(values[name] for name in SHAPES)], Single) @ shapes
        spectra = np.array(
            [
                whole * profile,
                whole * profile * (-1j / sigma_kms) * u,
                whole * profile * -(u * u),
                *(whole * shapes[1:]),
                *(x * profile for x in changes),
            ]
        )
        count = fft.next_fast_len(math.ceil(size * STEP / sigma * _POINTS_PER_SIGMA), True)
        step = size * STEP / count
        # Divided by the transform of a cubic B-spline, the curves come out as its coefficients.
        spectra *= (3 * count / size / (2 + np.cos(u * (step / sigma)))).astype(Single)
        splines = fft.irfft(spectra, count)
        coarse = Grid(first * STEP, step, splines[0], 3)
        index, fraction = coarse.locate(places, step)
        taps = enumerate(coarse.taps(fraction))
        return np.asarray(sum(tap * splines.take(index + k, axis=1) for k, tap in taps))
