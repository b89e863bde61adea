"""Symmetric banded matrices in LAPACK's lower form: row d is the d-th subdiagonal."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mlccf_cli.base.arrays import Floats

_THIRD_DIFFERENCE = (-1.0, 3.0, -3.0, 1.0)


def normal_bands(design: sparse.csr_array, n_bands: int) -> Floats:
    """The bands of A^T A."""
    normal = (design.T.tocsr() @ design).tocoo()
    below = normal.row >= normal.col
    rows, columns = normal.row[below], normal.col[below]
    bands = np.zeros((n_bands, design.shape[1]), order="F")
    bands[rows - columns, columns] = normal.data[below]
    return bands


def smoothness_bands(size: int, length: float) -> Floats:
    """The bands of 1 + length^6 D^T D, for third differences D: a prior that is smooth over about
    ``length`` points."""
    bands = np.zeros((4, size))
    for i, left in enumerate(_THIRD_DIFFERENCE):
        for j, right in enumerate(_THIRD_DIFFERENCE[i:]):
            bands[j, i : i + size - 3] += length**6 * left * right
    bands[0] += 1
    return bands


class Cholesky:
    """The factor L of a positive definite banded matrix, M = L L^T."""

    def __init__(self, bands: Floats) -> None:
        self._factor, failed = lapack.dpbtrf(bands, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the banded matrix is not positive definite")

    @property
    def log_determinant(self) -> float:
        """That of M."""
        return float(2 * np.log(self._factor[0]).sum())

    def solve(self, sides: Floats) -> Floats:
        """M^-1 times a vector, or times each column."""
        return np.asarray(lapack.dpbtrs(self._factor, sides, lower=True)[0])

    def half_solve(self, sides: Floats, *, transposed: bool = False) -> Floats:
        """L^-1, or L^-T, times each column."""
        return np.asarray(lapack.dtbtrs(self._factor, sides, "L", "T" if transposed else "N")[0])
