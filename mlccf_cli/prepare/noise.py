"""The noise of each pixel, learnt from the spectrum: no gain or S/N is taken from outside.

    variance = envelope(pixel) * (counts + floor)

The floor, one for the exposure, sets how much quieter a line's core is than the continuum: zero
for photon noise, infinite for white noise. The envelope is flat unless the data clearly say
otherwise, as they do once a pipeline has divided by the blaze. Only the shape along an order
matters; the likelihood fits each order's level.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from mlccf_cli.arrays import Bools, Floats, ratio, row_dot
from mlccf_cli.prepare.blocks import CELL, Block, cell_quantiles, cells

MIN_DEPTH = 0.1
"""The darkest that a model's line core is believed to be, relative to the continuum."""
_LOG_VARIANCE_SCATTER = 3.9
"""n times the variance of log(mean square) over n second differences of white noise."""


@dataclass(frozen=True)
class Roughness:
    """Statistics of each cell. Second differences see the noise, and little of a poor template."""

    count: Floats
    variance: Floats
    counts: Floats
    """Mean model flux, with the blaze in."""
    trend: Floats
    """Covariance of relative variance with relative model flux, times the count."""
    leverage: Floats
    """Variance of relative model flux, times the count."""


def roughness(residual: Floats, counts: Floats, good: Bools) -> Roughness:
    usable, square = np.zeros(good.shape), np.zeros(good.shape)
    usable[:, 1:-1] = good[:, :-2] & good[:, 1:-1] & good[:, 2:]
    square[:, 1:-1] = np.diff(residual, n=2, axis=1)
    square *= square * usable
    usable, square, counts = cells(usable), cells(square), cells(counts)
    count, total = row_dot(usable, usable), row_dot(square, usable)
    mean = ratio(row_dot(counts, usable), count)
    return Roughness(
        count=np.where(total > 0, count, 0),
        variance=ratio(total / 6, count),
        counts=mean,
        trend=count * (ratio(row_dot(square, counts), total * mean, fill=1.0) - 1),
        leverage=np.where(total > 0, ratio(row_dot(counts * usable, counts), mean**2) - count, 0),
    )


def fit_floor(parts: Sequence[Roughness]) -> float:
    """The floor that best explains how variance follows flux within the cells."""
    counts, trend, leverage = (
        np.concatenate([getattr(part, name)[part.count > CELL / 2] for part in parts])
        for name in ("counts", "trend", "leverage")
    )
    if not len(counts):
        return 0.0
    floors = float(np.mean(counts)) * np.geomspace(1e-3, 1e2, 41)
    photon_share = counts / (counts + floors[:, None])
    return float(floors[np.argmin(photon_share**2 @ leverage - 2 * photon_share @ trend)])


def inverse_variance(block: Block, rough: Roughness, counts: Floats, floor: float) -> Floats:
    """Weights for ``block.flux``. ``counts`` is the positive model flux with the blaze in."""
    envelope = _envelope(rough, floor)
    variance = (cells(counts + floor) * envelope[..., None]).reshape(counts.shape)
    if block.blaze is not None:
        variance /= block.blaze**2
    if block.variance is not None:
        # A file's errors usually follow its noisy flux, which makes poor weights. They are heeded
        # where they know more: at pixels that they make far noisier than the model does.
        excess = block.variance / variance
        (usual,) = cell_quantiles(excess, block.good, 0.5)
        excess /= np.nanmedian(usual, axis=1, keepdims=True) + np.finfo(float).tiny
        variance *= np.where(excess > 2, excess, 1)
    return 1 / variance


@lru_cache(maxsize=64)
def _polynomials(n_cells: int) -> Floats:
    degree = min(4, n_cells // 6)
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, n_cells), degree)[:, 1:]


def _envelope(rough: Roughness, floor: float) -> Floats:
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
    terms = np.linalg.solve(weighted @ design + 0.3 * np.eye(n_terms), moments)
    evidence = np.sum(terms * moments, axis=1)
    trust = np.maximum(1 - ratio((n_terms + 8.0) ** 2, evidence**2, fill=1.0), 0)
    shape = np.clip((design @ terms)[..., 0] * (weight > 0), -5, 5)
    envelope: Floats = np.exp(level + trust * shape)
    return envelope


def cell_power(values: Floats) -> Floats:
    """The power spectrum within cells, summed over rows that are first scaled to equal power."""
    scaled = values * ratio(1.0, np.sqrt(row_dot(values, values)))[:, None]
    transform = fft.rfft((cells(scaled) * np.hanning(CELL)).astype(np.float32)).reshape(-1, 33)
    power: Floats = np.sum(transform.real**2 + transform.imag**2, axis=0, dtype=float)
    return power


def is_resampled(residual_power: Floats, n_pixels: float) -> bool:
    """Interpolation drains the noise at the highest frequencies; a poor template adds none there."""
    top, below = residual_power[26:32].mean(), residual_power[16:22].mean()
    return bool(top < below * min(0.8, 1 - 25 / np.sqrt(max(n_pixels, 1))))


def pixels_per_sample(residual_power: Floats, slope_power: Floats) -> float:
    """How many pixels of correlated noise are worth one independent one, to a velocity."""
    at_lines = residual_power[1:] @ slope_power[1:] / max(slope_power[1:].sum(), 1e-300)
    return max(1.0, float(at_lines / residual_power[1:].mean()))
