"""TODCOR's surface for three stars (TRICOR: Zucker, Torres & Mazeh 1995), at a few dozen lags.

With P_k(s) = sum w f g_k(x - s) and X_kl(s, t) = sum w g_k(x - s) g_l(x - t), stars with the
amounts a_k lower the chi-square by 2 a.P - a.X a.
"""

from collections.abc import Sequence

import numpy as np

from mlccf_cli.base.arrays import Floats

_RIDGE = 1e-3
"""On the diagonal of X, as a share: it lets two like stars coincide."""


def three_star_fit(
    heights: Floats, products: Floats, ratios: Sequence[float] | None
) -> tuple[Floats, Floats]:
    """The fall in chi-square at each [s1, s2, s3], and the stars' amounts along a last axis.

    ``heights`` is P[k, s] and ``products`` is X[k, l, s, t]. The amounts are in the given
    ``ratios``, or else the best. Where one would be negative, the fall is -inf.
    """
    size = heights.shape[1]
    at = np.ix_(*[np.arange(size)] * 3)
    pulls, matrix = np.empty((size, size, size, 3)), np.empty((size, size, size, 3, 3))
    for k in range(3):
        pulls[..., k] = heights[k, at[k]]
        for other in range(3):
            matrix[..., k, other] = products[k, other, at[k], at[other]]
    if ratios is None:
        amounts = np.linalg.solve(matrix * (1 + _RIDGE * np.eye(3)), pulls[..., None])[..., 0]
    else:
        amounts = (pulls @ ratios / (matrix @ ratios @ ratios))[..., None] * np.array(ratios)
    return np.where(amounts.min(axis=-1) > 0, np.vecdot(amounts, pulls), -np.inf), amounts
