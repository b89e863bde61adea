"""The velocities that a system gives: a sum of Keplerians, zero points, and any drift."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.orbits.keplerian import K1, K2, SHAPE_A, SHAPE_B, SLOTS, Keplerian, Prior
from mlccf_cli.orbits.points import Points

_USUAL_E, _TAILS = 0.35, 3
"""The width of the restraint on e, within which most orbits lie, and the power of its tail."""

_CLOSE_RATIO, _CLEARANCE = 1.5, 0.05
"""Under this ratio of periods, orbits must stay apart by this share of their size. From there on
resonances can protect orbits that cross."""

_CROWDING_COST = 50.0
"""In chi-square. Overwhelming evidence for such a pair still prevails, and is flagged."""


@dataclass(frozen=True, eq=False)
class OrbitModel:
    """Its values are the zero points, any offset of the second star, any drift, and then the slots
    of each companion. Any number of trials may lie along the leading axes."""

    points: Points
    """Only their times, stars and instruments matter here."""
    companions: tuple[Keplerian, ...] = ()
    gamma2: bool = False
    trend: bool = False

    @cached_property
    def baseline(self) -> Floats:
        """A row for each term that is no orbit."""
        points = self.points
        zeros = [points.instrument == k for k in range(len(points.instruments))]
        return np.array([*zeros, *[points.star] * self.gamma2, *[points.time] * self.trend], float)

    @cached_property
    def limits(self) -> Floats:
        """The fields of ``Prior`` as rows, with a column for each value."""
        first = [Prior()] * len(self.baseline)
        for companion in self.companions:
            if "gamma_kms" in companion.known:
                first[0] = Prior(*companion.known["gamma_kms"])
        rest = [x for one in self.companions for x in one.parameters(self.points.n_stars)]
        return np.array(first + rest).T

    @cached_property
    def free(self) -> Bools:
        """The values that are not held."""
        return np.asarray(self.limits[1] > 0)

    @cached_property
    def linear(self) -> Bools:
        """The free values on which the velocities depend linearly."""
        amplitudes = np.tile(np.arange(SLOTS) >= K1, len(self.companions))
        return np.asarray(self.free & np.r_[np.ones(len(self.baseline), bool), amplitudes])

    @cached_property
    def prior_weight(self) -> Floats:
        """The inverse variance of each value's prior, as the user gave it."""
        return np.asarray(np.where(self.free, self.limits[1], np.inf) ** -2.0)

    @cached_property
    def shapes(self) -> list[slice]:
        """The places of each vector that stands for a free e and omega."""
        starts = (self.place(x).start for x in self.companions if not x.is_polar)
        return [slice(start + SHAPE_A, start + SHAPE_B + 1) for start in starts]

    @property
    def n_free(self) -> int:
        """The number of fitted values."""
        return int(self.free.sum())

    def place(self, companion: Keplerian) -> slice:
        """Where a companion's slots lie among the values."""
        start = len(self.baseline) + SLOTS * self.companions.index(companion)
        return slice(start, start + SLOTS)

    def plus(self, companion: Keplerian) -> "OrbitModel":
        """With one more companion, whose slots come last."""
        return replace(self, companions=(*self.companions, companion))

    def allowed(self, values: Floats) -> Floats:
        """With the held values imposed, and the others within their bounds."""
        mean, _, low, high = self.limits
        return np.asarray(np.where(self.free, values.clip(low, high), mean))

    def signal(self, values: Floats, companion: Keplerian) -> Floats:
        """What one companion adds to each point."""
        slots = values[..., self.place(companion)]
        return np.asarray(self._amplitude(slots) * companion.curve(slots, self.points.time))

    def velocities(self, values: Floats) -> Floats:
        """The model at each point."""
        total = values[..., : len(self.baseline)] @ self.baseline
        return np.asarray(sum((self.signal(values, x) for x in self.companions), total))

    def linearised(self, values: Floats, fitted: Bools | None = None) -> tuple[Floats, Floats]:
        """The model, and a row of its derivatives for each fitted value: by default, the free."""
        total, star = values[..., : len(self.baseline)] @ self.baseline, self.points.star
        rows = list(self.baseline)
        for companion in self.companions:
            slots = values[..., self.place(companion)]
            curve, slopes = companion.slopes(slots, self.points.time)
            amplitude = self._amplitude(slots)
            total = total + amplitude * curve
            rows += [*(amplitude * x for x in slopes), curve * (1 - star), -curve * star]
        chosen = np.flatnonzero(self.free if fitted is None else fitted)
        jacobian = np.empty((*total.shape[:-1], len(chosen), total.shape[-1]))
        for row, i in enumerate(chosen):
            jacobian[..., row, :] = rows[i]
        return total, jacobian

    def prior_cost(self, values: Floats) -> Floats:
        """-2 ln of the priors that the user gave."""
        return np.asarray((values - self.limits[0]) ** 2 @ self.prior_weight)

    def restraint(self, values: Floats) -> tuple[Floats, Floats]:
        """The cost of a mild preference for round orbits, and each value's weight in it.

        Without it a weak signal becomes a spike on one point, or in a gap. It has the long tail of
        Student's t, so it leaves a well measured eccentricity alone. The errors do not count on it.
        """
        cost, weight = np.zeros(values.shape[:-1]), np.zeros(values.shape)
        for shape in self.shapes:
            growth = 1 + np.sum(values[..., shape] ** 2, axis=-1) / (_TAILS * _USUAL_E**2)
            cost += _TAILS * np.log(growth)
            weight[..., shape] = 1 / (_USUAL_E**2 * growth[..., None])
        return cost, weight

    def crowding(self, values: Floats) -> Floats:
        """The price of companions that could not last: close in period, on orbits that cross.

        Two such orbits can mimic one signal that changes, and so fit better than the true ones.
        """
        price = np.zeros(values.shape[:-1])
        for pair in combinations(self.companions, 2):
            if all("period_d" in x.known for x in pair):
                continue
            one, other = (x.geometry(values[..., self.place(x)]) for x in pair)
            ratio = np.maximum(one.period / other.period, other.period / one.period)
            inner = np.where(one.period < other.period, one.e, other.e)
            do_cross = 1 + inner + _CLEARANCE > ratio ** (2 / 3) * (1 - one.e - other.e + inner)
            price += _CROWDING_COST * (do_cross & (ratio < _CLOSE_RATIO))
        return price

    def _amplitude(self, slots: Floats) -> Floats:
        if self.points.n_stars == 1:
            return slots[..., K1, None]
        return np.where(self.points.star, -slots[..., K2, None], slots[..., K1, None])
