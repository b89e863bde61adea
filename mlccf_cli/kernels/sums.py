"""Weighted sums over the pixels of many rows: all that a step of the fit needs of them."""

from collections.abc import Sequence

import numpy as np

from mlccf_cli.base.arrays import Floats


def scaled_curves(curves: Sequence[Floats], factor: Floats, last: Floats) -> Floats:
    """One array [curve, row, pixel] of the curves times ``factor``, and then ``last``."""
    vectors = np.empty((len(curves) + 1, *last.shape), last.dtype)
    for curve, out in zip(curves, vectors, strict=False):
        np.multiply(curve, factor, out=out, casting="same_kind")
    vectors[-1] = last
    return vectors


def gram_matrices(vectors: Floats) -> Floats:
    """For each row of [curve, row, pixel], the sums of the products of all pairs of curves."""
    return np.asarray(np.vecdot(vectors[:, None], vectors).transpose(2, 0, 1), float)
