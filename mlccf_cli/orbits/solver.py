"""Levenberg and Marquardt's descent, for many trial orbits at once.

A search follows hundreds of starts, and scipy's solvers take one at a time: their overhead for one
step of one start is as much as a step of a hundred here.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.orbits.covariance import Covariance
from mlccf_cli.orbits.model import OrbitModel
from mlccf_cli.orbits.points import Points

SWAP_COST = 6.0
"""In chi-square: the two stars are taken to be swapped in one exposure of twenty."""

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-11, 1e5


class Trials(NamedTuple):
    """Trial orbits along the first axis, each with its cost and that cost's shape nearby."""

    values: Floats
    swaps: Bools
    cost: Floats
    normal: Floats
    downhill: Floats


@dataclass(frozen=True, eq=False)
class Descent:
    """The least chi-square of a model, with its priors, under a fixed covariance."""

    model: OrbitModel
    points: Points
    covariance: Covariance
    swaps: Bools
    """The exchanges that ``points`` already has."""
    least_scale: float | None = None
    """If given, each trial scales the covariance to fit its residuals, but by no less than this."""
    may_swap: bool = True

    def linear(self, values: Floats) -> Floats:
        """With the best amplitudes and zero points for each trial's geometry."""
        fitted, values = self.model.linear, self.model.allowed(values)
        now = self._at(values, fitted, may_swap=False)
        values[:, fitted] += _step(now.normal, now.downhill, np.full(len(values), 1e-9))
        return values

    def run(self, values: Floats, steps: int, tolerance: float = 0.01) -> Trials:
        """Each trial goes downhill until a step would gain less than the tolerance."""
        free, (_, _, low, high) = self.model.free, self.model.limits
        best = self._at(self.model.allowed(values), free, may_swap=self.may_swap)
        damping, active = np.full(len(values), _FIRST_DAMPING), np.arange(len(values))
        for _ in range(steps if free.any() else 0):
            moved, downhill = best.values[active], best.downhill[active]
            # A value that presses against its bound stays there.
            loose = ~np.where(downhill > 0, (moved >= high)[:, free], (moved <= low)[:, free])
            normal = best.normal[active] * loose[:, None] * loose[:, :, None]
            step = _step(normal, downhill * loose, damping[active])
            hope = np.vecdot(step, downhill)
            moved[:, free] += step
            trial = self._at(self.model.allowed(moved), free, may_swap=self.may_swap)
            is_better = trial.cost < best.cost[active]
            for kept, new in zip(best, trial, strict=True):
                kept[active[is_better]] = new[is_better]
            is_done = hope * (1 + damping[active] / _FIRST_DAMPING) < tolerance
            damping[active] = np.maximum(
                damping[active] * np.where(is_better, 0.1, 8), _LEAST_DAMPING
            )
            if not len(active := active[~is_done & (damping[active] < _MOST_DAMPING)]):
                break
        return best

    def _at(self, values: Floats, fitted: Bools, *, may_swap: bool) -> Trials:
        model, count = self.model, len(self.points)
        velocities, jacobian = model.linearised(values, fitted)
        residual: Floats = self.points.rv - velocities
        swaps = np.tile(self.swaps, (len(values), 1))
        if may_swap and len(self.swaps):
            swaps ^= self._exchange(residual)
        residual, jacobian = self.covariance.whiten(residual), self.covariance.whiten(jacobian)
        squares = np.vecdot(residual, residual)
        scale = self._scale(squares)
        cost, weight = model.restraint(values)
        cost = cost + squares / scale + count * np.log(scale) + model.prior_cost(values)
        weight += model.prior_weight
        offset = model.limits[0] - values
        normal = jacobian @ jacobian.mT / scale[:, None, None]
        normal += weight[:, fitted, None] * np.eye(normal.shape[1])
        downhill = np.vecdot(jacobian, residual[:, None]) / scale[:, None]
        downhill += (weight * offset)[:, fitted]
        return Trials(values, swaps, cost + SWAP_COST * swaps.sum(axis=1), normal, downhill)

    def _scale(self, squares: Floats) -> Floats:
        if self.least_scale is None:
            return np.ones(len(squares))
        return np.maximum(squares / len(self.points), self.least_scale)

    def _exchange(self, residual: Floats) -> Bools:
        """Exchange the stars, in ``residual`` too, wherever that is worth its price."""
        (first, second), variance = self.points.pairs, self.covariance.diagonal
        apart = self.points.rv[first] - self.points.rv[second]
        # An outlier's own variance must not make its exchange look useless.
        both, most = variance[first] + variance[second], 4 * np.median(variance)
        weight = 2 / np.minimum(both, most)
        gain = 2 * apart * (residual[:, first] - residual[:, second] - apart) * weight
        # A wild point gains a little by an exchange, but stays wild.
        squares = (residual[:, first] ** 2 + residual[:, second] ** 2) * weight
        gain = np.where(self.swaps | (both < most) | (2 * gain > squares), gain, 0)
        least = residual**2 @ (1 / variance) - np.maximum(gain, 0).sum(axis=1)
        price = SWAP_COST * self._scale(least)[:, None] * np.where(self.swaps, -1, 1)
        exchanged = np.asarray(gain > price)
        residual[:, first] -= exchanged * apart
        residual[:, second] += exchanged * apart
        return exchanged


def _step(normal: Floats, downhill: Floats, damping: Floats) -> Floats:
    sizes = np.sqrt(np.maximum(normal.diagonal(axis1=1, axis2=2), 1e-100))
    scaled = normal / sizes[:, None] / sizes[:, :, None]
    scaled += damping[:, None, None] * np.eye(normal.shape[1])
    return np.asarray(np.linalg.solve(scaled, (downhill / sizes)[..., None])[..., 0] / sizes)
