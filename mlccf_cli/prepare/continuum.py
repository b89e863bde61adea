"""Continuum and blaze, without a blaze file: a first guess, then a fit against the template."""

from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.arrays import Bools, Floats, ratio, row_dot
from mlccf_cli.core.grid import Shifted
from mlccf_cli.prepare import noise
from mlccf_cli.prepare.blocks import Block
from mlccf_cli.prepare.outliers import clip_to_envelope
from mlccf_cli.prepare.spline import SplineFit, smooth

MIN_CONTINUUM = 1e-3
"""Where the continuum falls below this share of the row's mean, there is no light to use."""


@dataclass(frozen=True)
class Normalised:
    """A block as the correlation takes it: ``flux`` is the paper's f, in units of the continuum."""

    block: Block
    flux: Floats
    weight: Floats
    continuum: Floats
    inverse_variance: Floats
    """Of ``block.flux``."""
    suspect: Bools
    """Outside the envelope: a cosmic ray, unless the template proves to have it too."""
    pedestal: Bools
    """Rows that came with no continuum, and were given a constant one."""

    @property
    def n_pixels(self) -> Floats:
        count = np.count_nonzero(self.weight, axis=1) - self.block.n_parameters
        return np.maximum(count, 1.0)


@dataclass(frozen=True)
class Fit:
    """flux = continuum (1 + depth (T - mean T)) at one lag."""

    data: Normalised
    model: Floats
    residual: Floats
    """Both in units of the continuum."""
    absorbed: Floats
    """For each row, the share of the velocity information that the continuum could mimic."""


def lift(flux: Floats, good: Bools) -> Floats:
    """What to add to each row so that it can be divided by its level; mostly zero."""
    count = good.sum(axis=1)
    mean = ratio(flux.sum(axis=1), count)
    rms = np.sqrt(ratio(row_dot(flux, flux), count))
    return np.where(mean < 0.1 * rms, 6 * rms, 0)[:, None]


def counts_of(block: Block, continuum: Floats, model: Floats | None = None) -> Floats:
    """The light that the detector saw, kept positive for the noise model."""
    counts = continuum if block.blaze is None else continuum * block.blaze
    typical = ratio(row_dot(counts, block.good.astype(float)), block.good.sum(axis=1))
    counts = np.maximum(counts, 0.02 * np.where(typical > 0, typical, 1)[:, None])
    return counts if model is None else counts * np.maximum(model, noise.MIN_DEPTH)


def roughness_of(block: Block, residual: Floats, counts: Floats, good: Bools) -> noise.Roughness:
    return noise.roughness(
        residual if block.blaze is None else residual * block.blaze, counts, good
    )


def normalise(block: Block) -> Normalised:
    """Divide by a spline through the flux, lines and all. This serves to find the peak."""
    clipped = clip_to_envelope(block.flux, block.good)
    suspect = clipped != block.flux
    pedestal = lift(clipped, block.good)
    if pedestal.any():
        clipped += pedestal * block.good
        block = replace(block, flux=block.flux + pedestal * block.good)
    continuum = smooth(clipped, block.good.astype(float), block.n_segments)
    counts = counts_of(block, continuum)
    rough = roughness_of(block, clipped, counts, block.good & ~suspect)
    inverse_variance = noise.inverse_variance(block, rough, counts, 0.0)
    continuum, lit = _lit(continuum, block.good)
    flux = clipped / continuum - 1
    # A row that is constant but for rounding would otherwise be scaled up to look like data.
    lit &= (np.max(np.abs(flux), axis=1, where=lit, initial=0) > 1e-7)[:, None]
    weight = inverse_variance * continuum**2 * lit
    return Normalised(
        block, flux, weight, continuum, inverse_variance * lit, suspect, pedestal[:, 0] > 0
    )


def refit(data: Normalised, template: Shifted, keep: Bools) -> Fit:
    """Fit continuum and line depth against the shifted template: one Gauss-Newton step.

    A continuum drawn through the flux alone sags under the lines, by an amount that changes with
    the shift. Against the template it does not, and the velocity is free of that bias.
    """
    block, g = data.block, template.lines
    precision = data.inverse_variance * (keep & template.covered)
    weight = precision * data.continuum**2
    weighted = weight * g
    depth = np.maximum(ratio(row_dot(weighted, data.flux), row_dot(weighted, g)), 0)[:, None]
    mean = ratio(row_dot(weight, template.baseline), weight.sum(axis=1))[:, None]
    pattern = g + template.baseline - mean

    model = 1 + depth * pattern
    carrier = precision * model
    spline = SplineFit(carrier * model, block.n_segments)
    by_flux = spline.solve(spline.moments(carrier * block.flux))
    deeper = data.continuum * pattern
    moments = spline.moments(carrier * deeper)
    by_depth = spline.solve(moments)
    weighted = precision * deeper
    whole = row_dot(weighted, deeper)
    free = whole - row_dot(moments, by_depth)
    change = ratio(
        row_dot(weighted, block.flux) - row_dot(moments, by_flux), free * (free > 1e-6 * whole)
    )
    change = np.maximum(change[:, None], -depth)
    depth = depth + change

    shifting = data.continuum * template.slope
    moments = spline.moments(carrier * shifting)
    absorbed = ratio(
        row_dot(moments, spline.solve(moments)), row_dot(precision * shifting, shifting)
    )

    continuum, lit = _lit(spline.curve(by_flux - change * by_depth), precision > 0)
    model = 1 + depth * pattern
    residual = block.flux / continuum - model
    weight = precision * continuum**2 * lit
    data = replace(data, flux=depth * g + residual, weight=weight, continuum=continuum)
    return Fit(data, model, residual, np.clip(absorbed, 0, 0.99))


def _lit(continuum: Floats, good: Bools) -> tuple[Floats, Bools]:
    """The continuum kept positive, and the good pixels at which it already was."""
    typical = ratio(row_dot(continuum, good.astype(float)), good.sum(axis=1))
    least = np.where(typical > 0, MIN_CONTINUUM * typical, 1)[:, None]
    return np.maximum(continuum, least), good & (continuum > least) & (typical > 0)[:, None]
