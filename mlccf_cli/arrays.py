"""Array types, and the two row-wise operations that the engine uses everywhere."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]


def row_dot(a: Floats, b: Floats) -> Floats:
    """Sum of products along the last axis, with no temporary array."""
    result: Floats = np.vecdot(a, b)
    return result


def ratio(top: Floats | float, bottom: Floats | Ints, fill: float = 0.0) -> Floats:
    """``top / bottom`` where ``bottom`` is positive, and ``fill`` elsewhere."""
    result = np.full(np.broadcast_shapes(np.shape(top), bottom.shape), fill)
    np.divide(top, bottom, out=result, where=bottom > 0)
    return result
