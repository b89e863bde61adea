"""Spots on a turning star, as a quasi-periodic Gaussian process.

    k(lag) = A^2 exp(-lag^2 / (2 L^2) - sin^2(pi lag / P) / (2 w^2))

Its three shape parameters are ln P, ln(L / P) and ln w. Two stars vary independently.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.orbit_settings import Estimate
from mlccf_cli.orbits.keplerian import Prior
from mlccf_cli.orbits.points import Points

MAX_POINTS = 2000
"""The process's time grows with the cube of the points, and its memory with the square."""

_LIFETIME = Prior(np.log(2.5), 0.8, np.log(0.5), np.log(100))
"""Spots last for a few turns. Without this prior the process could take a planet's place."""

_SMOOTHNESS = Prior(np.log(0.5), 0.35, np.log(0.15), np.log(3))
"""Foreshortening allows two or three maxima in a turn."""

_SHORTEST_DAYS = 0.3
"""The rotation period of the fastest spotted stars."""


@dataclass(frozen=True, eq=False)
class SpotProcess:
    """The process at one object's times."""

    points: Points
    rotation: Estimate | None = None

    @cached_property
    def limits(self) -> Floats:
        """The fields of ``Prior`` as rows, for the three shape parameters."""
        if self.rotation is None:
            longest = max(self.points.span, 10 * _SHORTEST_DAYS)
            period = Prior(low=np.log(_SHORTEST_DAYS), high=np.log(longest))
        else:
            mean, error = np.log(self.rotation.value), self.rotation.error / self.rotation.value
            period = Prior(mean, error, mean - 5 * error, mean + 5 * error)
        return np.array([period, _LIFETIME, _SMOOTHNESS]).T

    @cached_property
    def _lag(self) -> Floats:
        return np.asarray(self.points.time[:, None] - self.points.time)

    def shape_at(self, period: float) -> Floats:
        """The usual shape for about this rotation period."""
        mean, _, low, high = self.limits
        return np.asarray(np.r_[np.log(period), mean[1:]].clip(low, high))

    def correlation(self, shape: Floats) -> Floats:
        """The kernel for an amplitude of 1."""
        decay, swing, _ = self._terms(shape)
        # The floor spares the processor its slow arithmetic near underflow.
        kernel = np.exp(np.maximum(-decay - swing, -60))
        star = self.points.star
        return np.asarray(kernel * (star[:, None] == star) if star[-1] else kernel)

    def correlation_with(self, shape: Floats, time: Floats) -> Floats:
        """The kernel between other times of the first star and the points."""
        (period, turns, width), lag = np.exp(shape), time[:, None] - self.points.time
        exponent = (lag / (period * turns)) ** 2 + (np.sin(np.pi * lag / period) / width) ** 2
        return np.asarray(np.exp(-exponent / 2) * (self.points.star == 0))

    def log_slopes(self, shape: Floats) -> list[Floats]:
        """The derivatives of the kernel's logarithm by the shape parameters."""
        decay, swing, sine = self._terms(shape)
        period, _, width = np.exp(shape)
        angle = np.pi * self.points.time / period
        cosine = np.outer(np.cos(angle), np.cos(angle)) + np.outer(np.sin(angle), np.sin(angle))
        turning = sine * cosine * self._lag * (np.pi / period / width**2)
        return [2 * decay + turning, 2 * decay, 2 * swing]

    def _terms(self, shape: Floats) -> tuple[Floats, Floats, Floats]:
        period, turns, width = np.exp(shape)
        angle = np.pi * self.points.time / period
        half = np.outer(np.sin(angle), np.cos(angle))
        sine = half - half.T
        return self._lag**2 / (2 * (period * turns) ** 2), sine**2 / (2 * width**2), sine
