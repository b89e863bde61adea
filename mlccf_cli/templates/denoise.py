"""Take the noise out of an observed template, and leave a noise-free one untouched.

An interpolated noisy template has less noise between its pixels than on them, which pulls the
velocity by tens of metres a second. Its power spectrum shows where the lines end and white noise
begins; everything above that frequency is filtered out.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mlccf_cli.arrays import Floats

_WINDOW = 128
_FLAT = 1.5
"""White noise has equal power in the two highest bands; lines fall faster than this ratio."""


def noise_cutoff(fluxes: Sequence[Floats]) -> float | None:
    """The frequency, in cycles a pixel, above which noise outweighs lines, if there is one."""
    windows = [f[: len(f) // _WINDOW * _WINDOW].reshape(-1, _WINDOW) for f in fluxes]
    stacked = np.concatenate(windows)
    if len(stacked) < 4:
        return None
    stacked = (stacked - stacked.mean(axis=1, keepdims=True)) * np.blackman(_WINDOW)
    power = np.mean(np.abs(fft.rfft(stacked)) ** 2, axis=0)
    frequency = fft.rfftfreq(_WINDOW)
    floor = power[frequency > 0.4].mean()
    if not power[(frequency > 0.3) & (frequency <= 0.4)].mean() < _FLAT * floor:
        return None
    if floor < 1e-9 * power.max():
        return None
    quiet = np.convolve(power, np.ones(3) / 3, mode="same")[3:] < 2 * floor
    return max(float(frequency[3 + np.argmax(quiet)]), 0.03)


def low_pass(flux: Floats, cutoff: float) -> Floats:
    """A symmetric filter, so that no line moves, and flat below the cutoff, so that none widens."""
    transform = fft.dct(flux)
    frequency = 0.5 * np.arange(len(flux)) / len(flux)
    filtered: Floats = fft.idct(transform / (1 + (frequency / cutoff) ** 8))
    return filtered
