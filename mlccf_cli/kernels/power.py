"""Power spectra, smoothed for use as weights."""

import math
from functools import lru_cache

import numpy as np

from mlccf_cli.base.arrays import Floats, Ints
from mlccf_cli.base.statistics import TINY

_LEAST_BAND = 8
"""The fewest frequencies that are averaged."""
_BAND_RATIO = 1.6
"""The factor by which each band is wider than the one before."""


def band_means(power: Floats) -> Floats:
    """A power spectrum, smoothed over bands that widen with the frequency."""
    starts, sizes = _bands(len(power))
    means = np.log(np.add.reduceat(power, starts) / sizes + TINY)
    return np.asarray(np.exp(np.interp(np.arange(len(power)), starts + sizes / 2, means)))


@lru_cache(256)
def _bands(length: int) -> tuple[Ints, Ints]:
    """The first frequency of each band, and their number."""
    count = math.ceil(math.log(max(length / _LEAST_BAND, 2), _BAND_RATIO))
    edges = np.r_[0, np.geomspace(1, length / _LEAST_BAND, count + 1)[:-1]]
    starts = np.unique(edges.astype(np.intp) * _LEAST_BAND)
    return starts, np.diff(starts, append=length)
