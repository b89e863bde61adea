"""The atmosphere as a spectrograph sees it, on the pixels of one row."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from mlccf_cli.base.arrays import Floats, Single
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.model.atmosphere.lines import SPAN_ANGSTROM, STEP, optical_depths

_POINTS_PER_SIGMA = 3.0
"""After the absorption is worked out finely, it is averaged down to this."""

_REACH_SIGMAS, _LEAST_REACH = 12.0, to_lag(45.0)
"""It runs this far past the row's ends: room for the instrument's profile, and for a shift."""

_ROUND = 32
"""A row's ends are rounded to so many steps, so that the next exposure's are the same."""


@dataclass(frozen=True)
class Transmission:
    """On an even grid: T, and its derivatives by water, by dry air, by ln(sigma) and by a shift."""

    start: float
    step: float
    curves: Floats

    @classmethod
    def over(
        cls, low: float, high: float, water: float, dry: float, sigma: float
    ) -> "Transmission":
        """Between two ln(lambda), for so many standard columns and a Gaussian profile."""
        every = max(1, int(sigma / _POINTS_PER_SIGMA / STEP))
        reach = _LEAST_REACH + _REACH_SIGMAS * sigma
        first = math.floor((low - reach) / STEP)
        size = fft.next_fast_len(math.ceil((high - low + 2 * reach) / STEP / every), real=True)
        depths = optical_depths(first, size * every)
        passed = np.exp(np.array([-water, -dry], Single) @ depths)
        fine = np.concatenate([passed[None], depths * -passed])
        if every > 1:
            fine = fine.reshape(3, size, every) @ np.full(every, 1 / every, Single)
        omega = (2 * np.pi * fft.rfftfreq(size, every * STEP) * sigma).astype(Single)
        blurred = fft.rfft(fine) * np.exp(-0.5 * omega**2)
        spectra = [*blurred, blurred[0] * -(omega**2), blurred[0] * (-1j * omega)]
        curves = fft.irfft(np.array(spectra), size)
        return cls((first + (every - 1) / 2) * STEP, every * STEP, curves)

    def at(self, log_wave: Floats) -> Floats:
        """The five curves at these pixels. The shift is in units of sigma."""
        place = np.clip((log_wave - self.start) / self.step, 0, self.curves.shape[1] - 2)
        below = place.astype(np.intp)
        u, left = (place - below).astype(Single), self.curves.take(below, axis=1)
        values = left + u * (self.curves.take(below + 1, axis=1) - left)
        return np.asarray(values)


def absorbed_share(low: float, high: float) -> tuple[float, float]:
    """Between two ln(lambda) of a standard atmosphere: the deepest line, and how much lines
    wiggle."""
    if high < math.log(SPAN_ANGSTROM[0]) or low > math.log(SPAN_ANGSTROM[1]):
        return 0.0, 0.0
    return _absorbed_share(int(low / STEP / _ROUND), int(high / STEP / _ROUND) + 1)


@lru_cache(maxsize=4096)
def _absorbed_share(first: int, stop: int) -> tuple[float, float]:
    passed = np.exp(-optical_depths(first * _ROUND, (stop - first) * _ROUND)[:, ::4].sum(axis=0))
    return float(1 - passed.min()), float(np.sum(np.diff(passed) ** 2) * passed.mean() ** 2)
