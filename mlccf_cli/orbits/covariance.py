"""The covariance of the velocities, in the two forms that it takes.

Errors that a night shares leave it in blocks, which cost time and memory in proportion to the
number of points. Stellar activity fills it. Points lie along the last axis of every array.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from mlccf_cli.base.arrays import Floats
from mlccf_cli.orbits.points import Points


class NightlyCovariance:
    """A variance for each point, and one that the points of each night share."""

    memory_days = 0.5
    """Points that lie further apart are independent."""

    def __init__(self, points: Points, white: Floats, shared: Floats) -> None:
        self.points, self.white, self.shared = points, white, shared
        self.is_diagonal = not shared.any()
        self.root = white**-0.5
        self.night_weight = points.night_sums(1 / white)
        self.growth = 1 + shared * self.night_weight

    @property
    def log_determinant(self) -> Floats:
        """The logarithm of the matrix's determinant."""
        return np.asarray(np.log(self.white).sum(axis=-1) + np.log(self.growth).sum(axis=-1))

    @property
    def log_variances(self) -> Floats:
        """That logarithm, shared out among the points."""
        shares = np.log(self.white)
        shares[self.points.night_starts] += np.log(self.growth)
        return np.asarray(shares)

    @property
    def diagonal(self) -> Floats:
        """The whole variance of each point."""
        return self.white + self.shared[self.points.night]

    @property
    def inverse_diagonal(self) -> Floats:
        """The inverse of each point's variance, given all the others."""
        return (1 - (self.shared / self.growth)[self.points.night] / self.white) / self.white

    @property
    def inverse_night_sums(self) -> Floats:
        """The sum of each night's block of the inverse."""
        return self.night_weight / self.growth

    def whiten(self, values: Floats) -> Floats:
        """Noise of this covariance becomes independent, with unit variance."""
        return self._less_nights(values, self.growth**-0.5)

    def solve(self, values: Floats) -> Floats:
        """The inverse times these values."""
        return self._less_nights(values, 1 / self.growth) * self.root

    def _less_nights(self, values: Floats, kept: Floats) -> Floats:
        """In units of the white noise, with only this share of each night's mean."""
        root = self.root.astype(values.real.dtype, copy=False)
        scaled = values * root
        if self.is_diagonal:
            return scaled
        taken = ((1 - kept) / self.night_weight).astype(root.dtype, copy=False)
        means = self.points.night_sums(scaled * root) * taken
        return scaled - root * means.take(self.points.night, axis=-1)


class ActivityCovariance:
    """The nightly covariance, plus that of a Gaussian process."""

    is_diagonal = False

    def __init__(self, nightly: NightlyCovariance, process: Floats, memory_days: float) -> None:
        self.nightly, self.process, self.memory_days = nightly, process, memory_days
        night = nightly.points.night
        self._same_night = night[:, None] == night
        matrix = process + self._same_night * nightly.shared[night]
        # The last term keeps the matrix positive where the rest dwarfs the errors.
        matrix[np.diag_indices(len(night))] += nightly.white + 1e-11 * matrix.diagonal()
        self.diagonal = matrix.diagonal().copy()
        self._lower = cholesky(matrix, lower=True, check_finite=False)
        self.log_variances = 2 * np.log(self._lower.diagonal())
        self.log_determinant = self.log_variances.sum()

    @cached_property
    def inverse(self) -> Floats:
        """The whole inverse."""
        unit = np.eye(len(self._lower))
        return np.asarray(cho_solve((self._lower, True), unit, check_finite=False))

    @property
    def inverse_diagonal(self) -> Floats:
        """The inverse of each point's variance, given all the others."""
        return self.inverse.diagonal()

    @property
    def inverse_night_sums(self) -> Floats:
        """The sum of each night's block of the inverse."""
        return self.nightly.points.night_sums((self.inverse * self._same_night).sum(axis=0))

    def whiten(self, values: Floats) -> Floats:
        """Noise of this covariance becomes independent, with unit variance."""
        columns = values.reshape(-1, values.shape[-1]).T
        solved = solve_triangular(self._lower, columns, lower=True, check_finite=False)
        return np.asarray(solved.T.reshape(values.shape))

    def solve(self, values: Floats) -> Floats:
        """The inverse times these values."""
        return values @ self.inverse


Covariance = NightlyCovariance | ActivityCovariance
