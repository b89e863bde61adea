"""The noise of each pixel, learnt from the spectrum: no gain or S/N is taken from outside.

    variance = envelope(pixel) * (counts + floor)

The floor, one for the exposure, sets how much quieter a line's core is than the continuum: zero
for photon noise, infinite for white noise. The envelope is flat unless the data clearly say
otherwise, as they do once a pipeline has divided by the blaze. Only the shape along an order
matters; the likelihood fits each order's level.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Single, column, ratio, row_dot
from mlccf_cli.base.statistics import SIGMA_PER_MAD, SINGLE_ROUNDING
from mlccf_cli.prepare.blocks import CELL, Block, cell_quantiles, cell_sums

MIN_DEPTH = 0.1
"""The darkest that a model's line core is believed to be, relative to the continuum."""
MIN_COUNTS = 0.02
"""The same for the continuum, relative to the mean of its row."""
_FLOORS = np.geomspace(1e-3, 1e2, 41, dtype=Single)
"""The trial floors, in typical counts: from pure photon noise to pure white noise."""
_LOG_VARIANCE_SCATTER = 3.9
"""n times the variance of log(mean square) over n second differences of white noise."""
_MAX_FLOOR = 1e3
"""In a row's own counts: the noise is white by then."""
_HEEDED_EXCESS, _MAX_EXCESS = 2, 1e8
"""A file's variance counts from this many times the model's, which its own noise does not reach."""
_RIDGE = 0.3
"""The model's own shape is nearly a polynomial too, and would make the fit singular."""
_CHANCE_EVIDENCE = 8.0
"""Chance gives a chi-square of about the number of terms. An envelope needs this much more."""


@dataclass(frozen=True)
class Roughness:
    """Statistics of each cell. Second differences see the noise, and little of a poor template."""

    count: Floats
    variance: Floats
    counts: Floats
    """Mean model flux, with the blaze in."""
    unit: Floats
    """The file's flux for a count of 1."""
    trend: Floats
    """Covariance of relative variance with relative model flux, times the count."""
    leverage: Floats
    """Variance of relative model flux, times the count."""


def model_counts(block: Block, continuum: Floats, model: Floats | None = None) -> Floats:
    """The light that the detector saw, in the block's units, kept positive."""
    counts = np.maximum(continuum if block.blaze is None else continuum * block.blaze, MIN_COUNTS)
    return counts if model is None else counts * np.maximum(model, MIN_DEPTH)


def measure_roughness(
    block: Block, residual: Floats, counts: Floats, good: Bools, *, trends: bool = True
) -> Roughness:
    """Without ``trends`` the result serves for the envelope, but not for the floor."""
    flat = (residual if block.blaze is None else residual * block.blaze).ravel()
    usable, square = np.zeros_like(counts), np.zeros_like(counts)
    usable[:, 1:-1] = good[:, :-2] & good[:, 1:-1] & good[:, 2:]
    steps = flat[1:] - flat[:-1]
    square.ravel()[1:-1] = steps[1:] - steps[:-1]
    square *= usable
    square *= square
    lit = counts * usable
    count, total = cell_sums(usable), cell_sums(square)
    count *= total > 0
    mean = ratio(cell_sums(lit), count)
    trend = leverage = 0 * count
    if trends:
        trend = count * (ratio(cell_sums(square * counts), total * mean, fill=1.0) - 1)
        leverage = ratio(cell_sums(lit * counts), mean**2) - count
    return Roughness(
        count=count,
        variance=ratio(total / 6, count),
        counts=mean,
        unit=np.broadcast_to(block.unit[:, None], mean.shape),
        trend=trend,
        leverage=leverage,
    )


def fit_floor(parts: Sequence[Roughness]) -> float:
    """The floor, in the file's units, that best explains how variance follows flux in the cells."""
    counts, unit, trend, leverage = (
        np.concatenate([getattr(part, name)[part.count > CELL / 2] for part in parts])
        for name in ("counts", "unit", "trend", "leverage")
    )
    if not len(counts):
        return 0.0
    logs = np.log(counts) + np.log(unit)
    typical = float(np.median(logs))
    counts = np.exp(np.clip(logs - typical, -20, 20)).astype(Single)
    photon_share = counts / (counts + _FLOORS[:, None])
    misfit = photon_share**2 @ leverage.astype(Single) - 2 * photon_share @ trend.astype(Single)
    return math.exp(min(typical, 700)) * float(_FLOORS[np.argmin(misfit)])


def inverse_variance(block: Block, rough: Roughness, counts: Floats, floor: float) -> Floats:
    """Weights for ``block.flux``, up to a factor for each row."""
    floors = np.minimum(floor * (1 / _MAX_FLOOR), block.unit) / block.unit * _MAX_FLOOR
    envelope = _envelope(rough, floors[:, None])
    variance = counts + column(floors, counts)
    shaped = np.flatnonzero((envelope != 1).any(axis=1))
    variance[shaped] *= np.repeat(envelope[shaped].astype(Single), CELL, axis=1)
    if block.blaze is not None:
        variance /= block.blaze * block.blaze
    if block.variance is not None:
        # A file's errors usually follow its noisy flux, which makes poor weights. They are heeded
        # where they know more: at pixels that they make far noisier than the model does.
        excess = block.variance / variance
        (usual,) = cell_quantiles(excess, block.good, 0.5)
        excess /= column(np.nanmedian(usual, axis=1), excess)
        variance *= np.where(excess > _HEEDED_EXCESS, np.minimum(excess, _MAX_EXCESS), 1)
    return 1 / (variance if block.doubt is None else variance * block.doubt)


@lru_cache(maxsize=64)
def _polynomials(n_cells: int) -> Floats:
    degree = min(4, n_cells // 6)
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, n_cells), degree)[:, 1:]


def _envelope(rough: Roughness, floor: Floats) -> Floats:
    """Measured over modelled variance: a smooth curve, shrunk to flat unless it is significant."""
    weight = np.where(rough.counts > 0, rough.count, 0) / _LOG_VARIANCE_SCATTER
    total = weight.sum(axis=1, keepdims=True)
    modelled = np.log(np.where(weight > 0, rough.counts + floor, 1))
    excess = np.log(np.where(weight > 0, rough.variance, 1)) - modelled
    level = ratio(row_dot(weight, excess)[:, None], total)

    shapes = _polynomials(weight.shape[1])
    design = np.dstack([np.broadcast_to(shapes, (len(weight), *shapes.shape)), modelled])
    design -= ratio(weight[:, None] @ design, total[..., None])
    weighted = (design * weight[..., None]).transpose(0, 2, 1)
    n_terms = design.shape[-1]
    moments = weighted @ (excess - level)[..., None]
    terms = np.linalg.solve(weighted @ design + _RIDGE * np.eye(n_terms), moments)
    evidence = np.sum(terms * moments, axis=1)
    trust = np.maximum(1 - ratio((n_terms + _CHANCE_EVIDENCE) ** 2, evidence**2, fill=1.0), 0)
    if not trust.any():
        return np.ones(weight.shape)
    shape = np.clip((design @ terms)[..., 0] * (weight > 0), -5, 5)
    envelope: Floats = np.exp(trust * shape)
    return envelope


def pixel_sigma(flux: Floats, weight: Floats) -> Floats:
    """Each row's noise where the weight is 1, from fourth differences, which barely see lines."""
    usable = np.all([(weight > 0)[:, k : weight.shape[1] - 4 + k] for k in range(5)], axis=0)
    sizes = np.sort(np.abs(np.diff(flux, n=4, axis=1)) * np.sqrt(weight[:, 2:-2]) * usable, axis=1)
    middle = sizes[np.arange(len(sizes)), sizes.shape[1] - 1 - usable.sum(axis=1) // 2]
    sigma: Floats = middle.astype(float) * SIGMA_PER_MAD / np.sqrt(70)
    return np.maximum(sigma, SINGLE_ROUNDING)
