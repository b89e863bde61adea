"""Array types, and the row-wise operations that the engine uses everywhere.

Wavelengths and all sums are double precision. Fluxes and weights of single pixels are single
precision, in units that keep them near 1: that is twice as fast, and finer than any detector.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlccf_cli.base.statistics import TINY

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

Single = np.float32


def row_dot(a: Floats, b: Floats) -> Floats:
    """Sum of products along the last axis, with no temporary array."""
    result: Floats = np.vecdot(a, b).astype(float)
    return result


def column(values: Floats, like: Floats) -> Floats:
    """One value a row, shaped to broadcast against ``like`` without changing its precision."""
    return values.astype(like.dtype)[..., None]


def ratio(top: Floats | float, bottom: Floats | Ints, fill: float = 0.0) -> Floats:
    """``top / bottom`` where ``bottom`` is positive, and ``fill`` elsewhere."""
    positive = bottom > 0
    if positive.all():
        return np.true_divide(top, bottom)
    return np.where(positive, top / np.where(positive, bottom, 1), fill)


def within_reach(grid: Floats, centres: Floats, reach: Floats) -> tuple[Ints, Ints]:
    """Index pairs of each centre with each point of a rising grid that lies within its reach."""
    starts = grid.searchsorted(centres - reach)
    lengths = grid.searchsorted(centres + reach) - starts
    centre = np.repeat(np.arange(len(starts)), lengths)
    return centre, np.arange(len(centre)) + (starts - np.cumsum(lengths) + lengths)[centre]


def erode(mask: Bools, reach: int) -> Bools:
    """True where all within ``reach`` are. Masks of few runs go ten times as fast as by scipy."""
    result = mask.copy()
    for edge in (np.flatnonzero(mask[1:] != mask[:-1]) + 1).tolist():
        result[max(edge - reach, 0) : edge + reach] = False
    return result


def sorted_median(values: Floats) -> float:
    """numpy's median, without its checks, which cost more than sorting a few thousand values."""
    ordered = np.sort(values)
    return float(ordered[(len(ordered) - 1) // 2] + ordered[len(ordered) // 2]) / 2


def rms(values: Floats) -> float:
    """The root of the mean square. It is never zero, and infinite if there are no values."""
    return (
        max(float(np.sqrt(np.mean(np.square(values, dtype=float)))), TINY)
        if len(values)
        else np.inf
    )
