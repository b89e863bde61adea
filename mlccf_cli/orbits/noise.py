"""The noise of the velocities beyond their errors, and its fit to the residuals.

Each instrument has a jitter, and an error that the exposures of a night share. A star may have
activity. An outlier is a point with a variance of its own, for which the likelihood pays a price.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import minimize

from mlccf_cli.base.arrays import Bools, Floats, Ints
from mlccf_cli.base.statistics import SIGMA_PER_MAD
from mlccf_cli.orbits.activity import SpotProcess
from mlccf_cli.orbits.covariance import ActivityCovariance, Covariance, NightlyCovariance
from mlccf_cli.orbits.points import Points

OUTLIER_SIGMAS = 3.5
"""Gaussian noise passes this in one point of 2000."""

_OUTLIER_COST = OUTLIER_SIGMAS**2 - 1 - math.log(OUTLIER_SIGMAS**2)
"""In chi-square: at the limit, a point costs the same as an outlier and as none."""

_MOST_OUTLIERS = 0.3
"""Of the points."""

_OWN_JITTER, _OWN_JITTER_OF_A_STAR = 5, 10
"""An instrument gets a jitter of its own from so many points, and each of its two stars from so
many. The others share that of the largest set."""

_LEAST_REPEATS = 2
"""So many exposures must repeat a night, to tell a nightly error from jitter."""

_LARGEST_LOG = 50.0
"""Of a variance over that of the errors."""

_ROTATION_TRIALS, _ROTATIONS_FITTED = 24, 3
"""Rotation periods that are tried across the range, and the best of all that are fitted."""


@dataclass(frozen=True, eq=False)
class Noise:
    """The levels are variances: each group's jitter, each group's nightly error, and the
    activity's. The process's shape parameters follow them."""

    points: Points
    group: Ints
    is_nightly: Bools
    """Of each group."""
    levels: Floats
    excess: Floats
    """Each outlier's own variance, and zero for the other points."""
    process: SpotProcess | None = None

    @classmethod
    def of(cls, points: Points, *, nightly: bool) -> "Noise":
        """With no noise yet beyond the errors."""
        kind = 2 * points.instrument + points.star
        counts = np.bincount(kind, minlength=2 * len(points.instruments)).reshape(-1, 2)
        kind -= points.star * (counts.min(axis=1) < _OWN_JITTER_OF_A_STAR)[points.instrument]
        sizes = np.bincount(kind)
        kind = np.where(sizes[kind] >= _OWN_JITTER, kind, sizes.argmax())
        group = np.unique(kind, return_inverse=True)[1]
        repeats = np.bincount(group) - np.bincount(group[points.night_starts])
        is_nightly = (repeats >= _LEAST_REPEATS) & nightly
        return cls(points, group, is_nightly, np.zeros(2 * len(repeats)), np.zeros(len(points)))

    @property
    def n_groups(self) -> int:
        """The number of jitters."""
        return len(self.is_nightly)

    @property
    def n_variances(self) -> int:
        """The levels that are variances come first."""
        return 2 * self.n_groups + bool(self.process)

    @property
    def outliers(self) -> Bools:
        """The points that are weighted down."""
        return self.excess > 0

    @property
    def free(self) -> Bools:
        """The levels that are fitted."""
        activity = [True, *(self.process.limits[1] > 0)] if self.process else []
        return np.array([*[True] * self.n_groups, *self.is_nightly, *activity])

    @cached_property
    def units(self) -> Floats:
        """For each variance, that of a typical error."""
        squares = self.points.error**2
        each = [np.median(squares[self.group == k]) for k in range(self.n_groups)]
        return np.array([*each, *each, *[min(each)] * bool(self.process)])

    @cached_property
    def covariance(self) -> Covariance:
        """Of all points."""
        return self.covariance_at(self.levels)

    def nightly_at(self, levels: Floats) -> NightlyCovariance:
        """The covariance without activity. Sets of levels may lie along leading axes."""
        white = self.points.error**2 + self.excess + levels.take(self.group, axis=-1)
        shared = levels.take(self.n_groups + self.group[self.points.night_starts], axis=-1)
        return NightlyCovariance(self.points, white, shared)

    def covariance_at(self, levels: Floats) -> Covariance:
        """The covariance for other levels."""
        nightly = self.nightly_at(levels)
        if self.process is None:
            return nightly
        kernel = levels[-4] * self.process.correlation(levels[-3:])
        return ActivityCovariance(nightly, kernel, float(np.exp(levels[-3] + levels[-2])))

    def cost(self, residual: Floats, levels: Floats | None = None) -> Floats:
        """-2 ln L of the residuals, with the priors of the noise. This is the one likelihood."""
        if levels is not None and levels.ndim > 1 and self.process:
            return np.array([self.cost(*x) for x in zip(residual, levels, strict=True)])
        covariance = self.covariance if levels is None else self.covariance_at(levels)
        return self._cost(covariance, residual, self.levels if levels is None else levels)

    def _cost(self, covariance: Covariance, residual: Floats, levels: Floats) -> Floats:
        squares = np.square(covariance.whiten(residual)).sum(axis=-1)
        price = _OUTLIER_COST * np.count_nonzero(self.excess)
        if self.process:
            price += float(np.sum(self._shape_pulls(levels)[0] ** 2))
        return np.asarray(squares + covariance.log_determinant + price)

    def group_costs(self, residual: Floats) -> Floats:
        """The part of the cost that falls to the points of each jitter."""
        each = self.covariance.whiten(residual) ** 2 + self.covariance.log_variances
        return np.bincount(self.group, each + _OUTLIER_COST * self.outliers).astype(float)

    def _shape_pulls(self, levels: Floats) -> tuple[Floats, Floats]:
        assert self.process
        mean, error = self.process.limits[:2]
        error = np.where(error > 0, error, np.inf)
        return (levels[-3:] - mean) / error, error

    def activity(self, residual: Floats) -> Floats:
        """The process's most likely velocity at each point."""
        if isinstance(covariance := self.covariance, ActivityCovariance):
            return covariance.process @ covariance.solve(residual)
        return np.zeros(len(residual))

    def activity_between(self, residual: Floats, time: Floats) -> Floats:
        """The same for the first star at other times."""
        assert self.process
        kernel = self.levels[-4] * self.process.correlation_with(self.levels[-3:], time)
        return np.asarray(kernel @ self.covariance.solve(residual))

    def fitted(
        self, residual: Floats, fitted_terms: tuple[Floats, Floats] | None = None
    ) -> "Noise":
        """With the likeliest levels.

        ``fitted_terms`` are the model's derivatives and their priors' weights. With them the
        likelihood is the restricted one, which allows for the scatter that the fit has absorbed.
        """
        free, n, units = self.free, self.n_variances, self.units
        start, bounds = self.levels.copy(), np.tile([0, _LARGEST_LOG], (len(free), 1))
        start[:n] = np.log1p(start[:n] / units)
        if self.process:
            bounds[n:] = self.process.limits[2:4].T

        def levels_at(trial: Floats) -> Floats:
            levels = start.copy()
            levels[free] = trial
            levels[:n] = units * np.expm1(levels[:n])
            return levels

        def cost_and_slopes(trial: Floats) -> tuple[float, Floats]:
            cost, slopes = self._cost_and_slopes(residual, levels := levels_at(trial), fitted_terms)
            slopes[:n] *= levels[:n] + units
            return cost, slopes[free]

        options = {"ftol": 1e-8, "gtol": 0.02, "maxiter": 60}
        best = minimize(
            cost_and_slopes,
            start[free],
            jac=True,
            method="L-BFGS-B",
            bounds=bounds[free],
            options=options,
        )
        return self._with(levels=levels_at(best.x))

    def _with(self, levels: Floats | None = None, excess: Floats | None = None) -> "Noise":
        noise = replace(
            self,
            levels=self.levels if levels is None else levels,
            excess=self.excess if excess is None else excess,
        )
        vars(noise)["units"] = self.units
        return noise

    def _cost_and_slopes(
        self, residual: Floats, levels: Floats, fitted_terms: tuple[Floats, Floats] | None
    ) -> tuple[float, Floats]:
        """The slope by a level is the trace of (inverse - pulls' pulls) times the matrix's own."""
        covariance, points = self.covariance_at(levels), self.points
        cost, pulls = self._cost(covariance, residual, levels), covariance.solve(residual)[None]
        if fitted_terms is not None:
            jacobian, prior_weight = fitted_terms
            solved = covariance.solve(jacobian)
            root, log_determinant = inverse_root(solved @ jacobian.T + np.diag(prior_weight))
            cost, pulls = cost + log_determinant, np.r_[pulls, root @ solved]
        by_point = covariance.inverse_diagonal - np.sum(pulls**2, axis=0)
        by_night = covariance.inverse_night_sums - np.sum(points.night_sums(pulls) ** 2, axis=0)
        slopes = [
            *np.bincount(self.group, by_point),
            *np.bincount(self.group[points.night_starts], by_night),
        ]
        if self.process and isinstance(covariance, ActivityCovariance):
            terms = (covariance.inverse - pulls.T @ pulls) * self.process.correlation(levels[-3:])
            by_shape = [np.vdot(terms, x) for x in self.process.log_slopes(levels[-3:])]
            prior_pulls, error = self._shape_pulls(levels)
            slopes += [terms.sum(), *(levels[-4] * np.array(by_shape) + 2 * prior_pulls / error)]
        return float(cost), np.array(slopes)

    def restarted(self, residual: Floats) -> "Noise":
        """With jitter and nightly errors that roughly explain these residuals, and no outliers."""
        spare = np.bincount(self.group, residual**2 - self.points.error**2) / np.bincount(
            self.group
        )
        spare = np.maximum(spare, 0) / (1 + self.is_nightly)
        levels = np.r_[spare, spare * self.is_nightly, self.levels[2 * self.n_groups :]]
        return self._with(levels, np.zeros(len(residual)))

    def white(self, residual: Floats) -> "Noise":
        """Jitter alone, fitted to these residuals."""
        none, levels = np.zeros(self.n_groups, bool), self.levels[: 2 * self.n_groups]
        plain = replace(self, is_nightly=none, levels=levels, process=None)
        return plain.restarted(residual).fitted(residual)

    def with_activity(
        self, process: SpotProcess, residual: Floats, periods: Iterable[float], *, scan: bool = True
    ) -> "Noise":
        """With this process, fitted from the best of these rotation periods and of a scan."""
        variances = self.levels[: 2 * self.n_groups]
        spread = float(np.mean(residual[~self.outliers] ** 2))
        if scan:
            shortest, longest = np.exp(process.limits[2:4, 0])
            periods = [*periods, *np.geomspace(shortest, longest, _ROTATION_TRIALS)]
        shapes = np.unique([process.shape_at(x) for x in periods], axis=0)
        starts = [np.r_[np.minimum(variances, spread) / 4, spread, x] for x in shapes]
        active = replace(self, process=process, levels=starts[0])
        starts.sort(key=lambda x: float(active.cost(residual, x)))
        starts = starts[: _ROTATIONS_FITTED if scan else 1] + [self.levels] * bool(self.process)
        fits = (active._with(x).fitted(residual) for x in starts)
        return min(fits, key=lambda x: float(x.cost(residual)))

    def _deviations(self, residual: Floats) -> tuple[Floats, Floats]:
        """Squares, and their ratios to the variance of a point that is no outlier.

        A point may be far from what its neighbours predict, or lie far off together with them, so
        each has two rows.
        """
        covariance, floor = self.covariance, self.points.error**2
        inverse = covariance.inverse_diagonal
        squares = np.array([covariance.solve(residual) / inverse, residual]) ** 2
        variances = np.array([1 / inverse, covariance.diagonal]) - self.excess
        return squares, squares / np.maximum(variances, floor)

    def tapered(self, residual: Floats) -> "Noise":
        """With weights that fall off smoothly, so that no result jumps as a point gets far."""
        squares, ratios = self._deviations(residual)
        growth = np.maximum((ratios / OUTLIER_SIGMAS**2) ** 2 - 1, 1e-6)
        excess = (squares / np.maximum(ratios, 1e-100) * growth).max(axis=0)
        return self._with(excess=excess * self.outliers)

    def with_outliers(self, residual: Floats) -> "Noise":
        """With the outliers chosen afresh, and the levels fitted again if that changes them."""
        points, (squares, ratios) = self.points, self._deviations(residual)
        # One wild point makes its whole night look wrong, so only the worst of a night is new.
        worst = np.maximum.reduceat(ratios[0] * ~self.outliers, points.night_starts)[points.night]
        ratios[0] *= (ratios[0] >= worst) | self.outliers
        ratio, square = ratios.max(axis=0), np.choose(ratios.argmax(axis=0), squares)
        possible = square > (OUTLIER_SIGMAS * points.error) ** 2
        possible &= ratio > np.quantile(ratio, 1 - _MOST_OUTLIERS)
        # Outliers swell the jitter and so hide; the median is not deceived.
        robust = min(float(np.median(ratio)) * SIGMA_PER_MAD**2, 1.0)
        best, tried = self, set()
        for scale in (1.0, robust):
            chosen = possible & (ratio > scale * OUTLIER_SIGMAS**2)
            if chosen.tobytes() not in tried and (chosen | self.outliers).any():
                tried.add(chosen.tobytes())
                trial = self._with(excess=chosen * square).fitted(residual)
                best = min(best, trial, key=lambda x: float(x.cost(residual)))
        return best


def inverse_root(normal: Floats) -> tuple[Floats, float]:
    """R with R'R the inverse of a normal matrix, and the logarithm of that matrix's determinant.

    A direction that the data leave open gets a huge variance, not none.
    """
    sizes = np.sqrt(np.maximum(normal.diagonal(), 1e-100))
    values, vectors = np.linalg.eigh(normal / np.outer(sizes, sizes))
    values = np.maximum(values, 1e-13)
    return (vectors / np.sqrt(values)).T / sizes, float(np.log(values * sizes**2).sum())
