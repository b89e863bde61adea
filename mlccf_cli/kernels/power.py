"""Power spectra, smoothed for use as weights."""

import math

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.statistics import TINY

_LEAST_BAND = 8
"""The fewest frequencies that are averaged."""
_BAND_RATIO = 1.6
"""The factor by which each band is wider than the one before."""


def band_means(power: Floats) -> Floats:
    """A power spectrum, smoothed over bands that widen with the frequency."""
    count = math.ceil(math.log(max(len(power) / _LEAST_BAND, 2), _BAND_RATIO))
    starts = np.r_[0, _LEAST_BAND * np.geomspace(1, len(power) / _LEAST_BAND, count + 1)[:-1]]
    starts = np.unique(starts.astype(np.intp) // _LEAST_BAND * _LEAST_BAND)
    sizes = np.diff(starts, append=len(power))
    means = np.log(np.add.reduceat(power, starts) / sizes + TINY)
    return np.asarray(np.exp(np.interp(np.arange(len(power)), starts + sizes / 2, means)))
