"""The gain in chi-square from a sinusoid at each frequency, under the fit's own covariance.

Whatever the fit has already, from zero points to other companions, is free to adjust. The
Lomb-Scargle periodogram of astropy allows neither that nor correlated errors.

The grid is cut into stretches. A wave is the product of that at its stretch's middle and a slow
one, so every sum over the points is one product of two matrices.
"""

import math
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Floats, Ints
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.orbits.kepler import TURN

_OVERSAMPLING, _MAX_FREQUENCIES = 6, 600_000
"""The grid has so many points to a peak, and no more than so many in all."""

_STRETCH_CYCLES = 0.1
"""The covariance acts alike on the waves of one stretch, for they part by at most this many cycles
within its memory."""

_CELLS = 500_000
"""Stretches times points that are held at once."""

_SINGULAR = 1e-4
"""A wave of which the fit leaves less than this share is not told from it."""


@dataclass(frozen=True)
class Periodogram:
    """Frequencies in cycles a day, and the share of chi-square that a sinusoid explains at each."""

    frequency: Floats
    power: Floats


def frequency_grid(periods: tuple[float, float], span: float) -> Floats:
    """Evenly spaced frequencies that miss no peak between these periods."""
    low, high = 1 / periods[1], 1 / periods[0]
    count = min(max(math.ceil((high - low) * _OVERSAMPLING * span), 8), _MAX_FREQUENCIES)
    return np.linspace(low, high, count + 1 if high > low else 1)


def sinusoid_power(
    fit: SystemFit, frequency: Floats, direction: Floats, *, rough: bool = False
) -> Floats:
    """For a sinusoid in the residuals whose amplitude at each point goes as ``direction``.

    The ``rough`` power lets nothing adjust. It is quicker, and with many points nearly the same.
    """
    covariance, time = fit.noise.covariance, fit.points.time
    step = float(frequency[1] - frequency[0]) if len(frequency) > 1 else 1.0
    length = min(math.isqrt(len(frequency)), _CELLS // len(time))
    if not covariance.is_diagonal:
        length = min(length, int(_STRETCH_CYCLES / covariance.memory_days / step))
    length = max(length, 1)
    slow = _waves(step * (np.arange(length) - length // 2), time).T
    slow_squared = slow * slow
    middles = frequency[0] + step * (np.arange(0, len(frequency), length) + length // 2)

    # In units of the residuals' size, which single precision can hold.
    size = math.sqrt(np.mean(covariance.diagonal))
    pulls = covariance.solve(fit.residual)
    total = max(float(pulls @ fit.residual), 1e-100)
    absorbed = covariance.solve(fit.absorbed)
    pulls = pulls - (absorbed @ fit.residual) @ absorbed
    vectors = (np.r_[pulls[None] / math.sqrt(total), absorbed] * size).astype(np.float32)

    parts = []
    for some in np.array_split(middles, math.ceil(len(middles) * len(time) / _CELLS)):
        waves = _waves(some, time) * direction.astype(np.float32)
        solved = (covariance.solve(waves) * size**2).astype(np.complex64)
        whole = np.vecdot(waves, solved).real[:, None]
        norm, square = whole, (waves * solved) @ slow_squared
        for vector in vectors[1 : 1 if rough else None]:
            taken = (waves * vector) @ slow
            norm, square = norm - np.abs(taken) ** 2, square - taken * taken
        # The wave's cosine and sine are uncorrelated once it is turned by half the square's angle.
        signal, uneven = (waves * vectors[0]) @ slow, np.abs(square)
        both = np.abs(signal) ** 2
        excess = (signal * signal * square.conj()).real / np.maximum(uneven, 1e-30)
        floor = _SINGULAR * whole + 1e-30
        parts.append(
            (both + excess) / np.maximum(norm + uneven, floor)
            + (both - excess) / np.maximum(norm - uneven, floor)
        )
    return np.asarray(np.concatenate(parts).ravel()[: len(frequency)].clip(0, 1), float)


def highest_peaks(power: Floats, count: int) -> Ints:
    """The places of so many maxima, the highest first."""
    padded = np.r_[-1, power, -1]
    tops = np.flatnonzero((power > padded[:-2]) & (power >= padded[2:]))
    return tops[np.argsort(-power[tops], kind="stable")[:count]]


def _waves(frequency: Floats, time: Floats) -> Floats:
    turns = np.outer(frequency, time)
    angle = (TURN * (turns - np.rint(turns))).astype(np.float32)
    return np.asarray(np.cos(angle) + 1j * np.sin(angle))
