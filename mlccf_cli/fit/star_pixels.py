"""An exposure's pixels as one star alone would show them, and their CCFs with its template."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from mlccf_cli.base.arrays import Floats, Ints, column, ratio, row_dot, sorted_median
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SINGLE_ROUNDING, TINY
from mlccf_cli.core.ccf import Ccfs, LocalCcf, local_correlation
from mlccf_cli.core.grid import LogTemplate, ShiftedTemplate
from mlccf_cli.core.peak import slope_variance
from mlccf_cli.fit.refine import Fit
from mlccf_cli.kernels.correlation import pair_pixels, sum_products
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.kernels.spline_fit import smooth
from mlccf_cli.model.light import Light
from mlccf_cli.prepare.noise_spectrum import ResidualNoise
from mlccf_cli.prepare.normalisation import NormalisedBlock, row_slices

_LEAST_POWER = 0.6
"""A broad template counts as having at least this share of its power near the star, at any lag."""
_LEAST_FREE = 1e-3
"""The least share of a peak's curvature that the continuum is taken to leave."""


@dataclass(frozen=True)
class StarPixels:
    """Blocks whose ``flux`` is the paper's f. Their rows, end to end, are those of its CCFs."""

    blocks: list[NormalisedBlock]
    template: LogTemplate
    absorbed: Floats | float = 0.0
    """The share of each row's information on the velocity that its continuum could mimic."""
    free: Floats | float = 1.0
    """The share of each CCF's curvature that is left when the continuum is not held."""
    wave_errors: Floats | float = 0.0
    other_lights: Sequence[Floats | float] = ()
    """For each block, the lines of the lights that were taken out."""

    @classmethod
    def isolated(cls, fit: Fit, light: Light) -> tuple["StarPixels", LocalCcf]:
        """One light of a fit with the others taken out, and its CCFs at the fitted lag."""
        equations, blocks, parts, others = fit.likelihood.equations, [], [], []
        steps = fit.model[light.lag].value - equations.origin[light.lag]
        amplitudes = light.amplitude(fit.values, equations.centres)
        for data, model, own in zip(fit.blocks, fit.fluxes, row_slices(fit.blocks), strict=True):
            shape = model.lights[light.name][1].moved(column(steps[own], data.flux))
            lines = shape.lines
            if np.any(offsets := (fit.values[light.lag] - fit.model[light.lag].value)[own]):
                lines = shape.moved(column(offsets, lines)).lines
            flux = data.flux + column(amplitudes[own], lines) * lines
            blocks.append(replace(data, flux=flux, pixels_per_sample=fit.noise.pixels_per_sample))
            parts.append(_local(blocks[-1], shape))
            others.append(
                sum(a * g.lines for name, (a, g) in model.lights.items() if name != light.name)
            )
        local, k = LocalCcf.join(parts), fit.curve_of(light) + 1
        assert fit.held_gram is not None
        absorbed = 1 - ratio(equations.gram[:, k, k], fit.held_gram[:, k, k], fill=1.0)
        # Where the star lacks the template's narrow lines, the continuum holds more than that.
        held = absorbed * np.maximum(ratio(local.value * local.sharpness, -local.curvature, 1), 1)
        absorbed, free = absorbed.clip(0, 1 - _LEAST_FREE), (1 - held).clip(_LEAST_FREE, 1)
        pixels = cls(blocks, light.template, absorbed, free, fit.model[light.lag].scatter, others)
        return pixels, pixels._corrected(local)

    @property
    def counts(self) -> Ints:
        """The pixels that each row has in use."""
        return np.concatenate([data.count for data in self.blocks])

    @cached_property
    def depth_per_correlation(self) -> Floats:
        """rms(f) / rms(g) of each row, which turns its C into the depth of its lines."""
        return np.concatenate([ratio(1.0, np.sqrt(share)) for share, _ in self._signals])

    def snr(self, noise: ResidualNoise | None) -> float | None:
        """The median signal-to-noise ratio of the pixels in use, from a sample of them."""
        every, ratios = 1 + int(self.counts.sum()) // 5000, []
        for data, own in zip(self.blocks, row_slices(self.blocks), strict=True):
            variance = noise.variance[own] if noise else data.sigma**2
            weight = data.weight[:, ::every]
            light = data.block.flux[:, ::every] / data.continuum[:, ::every]
            is_lit = (weight > 0) & ~data.pedestal[:, None]
            ratios.append((light * np.sqrt(weight / (variance[:, None] + TINY)))[is_lit])
        return sorted_median(values) if len(values := np.concatenate(ratios)) else None

    def correlate(
        self, grid: Grid, window: tuple[float, float], every: int = 1, near: float = 0.0
    ) -> Ccfs:
        """The CCFs over a window, at every n-th step of the template's grid; NaN without overlap.

                        sum w f(x) g(x - s)
            C(s) = -------------------------------
                   sqrt(sum w f^2  sum w g^2(x - s))

        The star is ``near`` a lag.
        """
        step = grid.step * every
        first, last = math.floor(window[0] / step), math.ceil(window[1] / step)
        lags, values = range(first * every, last * every + 1, every), []
        home = int(np.clip(round(near / step) - first, 0, last - first))
        for data in self.blocks:
            place, flux, weight = pair_pixels(data.block.log_wave, data.flux, data.weight, grid)
            power, cross = sum_products(place, [flux], weight, grid, lags, few_lines=data.is_broad)
            if data.is_broad:
                # Where a lone line has left the row, the tip of its wing would be scaled up to
                # match anything.
                power = np.maximum(power, _LEAST_POWER * power[:, home, None])
            total = column(row_dot(data.weight * data.flux, data.flux), power)
            values.append(ratio(cross, np.sqrt(power * total), fill=np.nan))
        expected = np.concatenate([peak for _, peak in self._signals])
        return Ccfs(first * step, step, np.concatenate(values), expected)

    def evaluate(self, lags: Floats) -> LocalCcf:
        """The exact CCFs, row i at ``lags[i]``. A NaN marks a row as not wanted."""
        result = np.zeros((len(fields(LocalCcf)), len(lags)))
        for data, own in zip(self.blocks, row_slices(self.blocks), strict=True):
            if len(wanted := np.flatnonzero(np.isfinite(lags[own]))):
                g = self.template.shifted(data.block.log_wave[wanted], lags[own][wanted, None])
                result[:, own.start + wanted] = list(vars(_local(data, g, wanted)).values())
        return self._corrected(LocalCcf(*result))

    def _corrected(self, local: LocalCcf) -> LocalCcf:
        """With N and the sharpness such that CCFs under a held continuum give the fit's error."""
        sharpness = local.sharpness * (1 - self.absorbed) / self.free
        local = replace(local, n_pixels=local.n_pixels * self.free, sharpness=sharpness)
        added = ratio((self.wave_errors * local.curvature) ** 2, slope_variance(local))
        return replace(local, n_pixels=local.n_pixels / (1 + added))

    @cached_property
    def _signals(self) -> list[tuple[Floats, Floats]]:
        return [_signal(data, self.template.lines) for data in self.blocks]


def _local(data: NormalisedBlock, g: ShiftedTemplate, rows: Ints | slice = slice(None)) -> LocalCcf:
    flux, weight, n_pixels = data.flux[rows], data.weight[rows], data.n_pixels[rows]
    local = local_correlation(flux, weight, g.lines, g.slope, g.curvature, n_pixels)
    # Zero sharpness marks a row that takes no part: here, a sliver of overlap.
    return replace(local, sharpness=local.sharpness * (data.count[rows] >= MIN_PIXELS / 2))


def _signal(data: NormalisedBlock, grid: Grid) -> tuple[Floats, Floats]:
    """Each row's var(g) / var(f), and the C that the template's own star would reach in it.

    Neither may depend on where the peak is.
    """
    total = row_dot(data.weight * data.flux, data.flux)
    index, _ = grid.locate(data.block.log_wave[:, ::4])
    g, weight = grid.coefficients.take(index, mode="clip"), data.weight[:, ::4]
    share = seen = ratio(4 * (power := row_dot(weight * g, g)), total)
    kept: Floats | float = 1.0
    if data.is_broad:
        # A short order's continuum has taken most of a broad line's wings, and all between lines.
        left = g - smooth(g, weight, data.block.n_segments)
        kept = ratio(row_dot(weight * left, left), power)
    if data.pedestal.any():
        # With no continuum, depth has no unit. Lines show as likeness of neighbouring pixels.
        likeness = ratio(row_dot((data.weight * data.flux)[:, 1:], data.flux[:, :-1]), total)
        seen = np.where(data.pedestal, likeness - 3 / np.sqrt(data.n_pixels), share)
    return share, np.sqrt(np.clip(seen * kept, 10 * SINGLE_ROUNDING, 1) * kept)
