"""The one fit: a model's values and its noise, each refined in turn from a start."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.orbits.activity import SpotProcess
from mlccf_cli.orbits.keplerian import K1, K2, PERIOD, PHASE, SHAPE_A, SHAPE_B, Keplerian
from mlccf_cli.orbits.model import OrbitModel
from mlccf_cli.orbits.noise import Noise, inverse_root
from mlccf_cli.orbits.points import Points
from mlccf_cli.orbits.solver import SWAP_COST, Descent

_MAX_ROUNDS, _MAX_STEPS = 8, 40
"""Bounds that only a fit at a wrong period reaches."""

_SETTLED = 0.05
"""In chi-square: a round that gains less is the last."""


_DAILY_BAND, _DAILY_COST = 0.05, 3.0
"""A frequency this near a whole number of cycles a day costs so much more: an error that drifts
through each night favours the daily aliases of a slow orbit."""


@dataclass(frozen=True, eq=False)
class SystemFit:
    """A model with its values, and the noise about it."""

    model: OrbitModel
    values: Floats
    noise: Noise
    swaps: Bools
    """Of the exposures that have both stars, those in which they were exchanged."""

    @property
    def points(self) -> Points:
        """With the swaps put right."""
        return self.noise.points

    @cached_property
    def residual(self) -> Floats:
        """The velocities less the model."""
        return self.points.rv - self.model.velocities(self.values)

    @cached_property
    def jacobian(self) -> Floats:
        """The model's derivatives, a row for each free value."""
        return self.model.linearised(self.values)[1]

    @cached_property
    def cost(self) -> float:
        """-2 ln L, with the priors and the price of the swaps."""
        priors = self.model.prior_cost(self.values) + self.restraint
        return float(self.noise.cost(self.residual) + priors + SWAP_COST * self.swaps.sum())

    @property
    def restraint(self) -> float:
        """The part of the cost that is the preference for round orbits."""
        return float(self.model.restraint(self.values)[0])

    @cached_property
    def normal(self) -> Floats:
        """The inverse of the free values' covariance."""
        whitened = self.noise.covariance.whiten(self.jacobian)
        return whitened @ whitened.T + np.diag(self.model.prior_weight[self.model.free])

    @cached_property
    def deviations(self) -> Floats:
        """Independent changes of the values by one sigma, a row each."""
        steps = np.zeros((self.model.n_free, len(self.values)))
        steps[:, self.model.free] = inverse_root(self.normal)[0]
        return steps

    @property
    def errors(self) -> Floats:
        """Of the values. Zero for one that is held."""
        return np.asarray(np.linalg.norm(self.deviations, axis=0))

    @cached_property
    def absorbed(self) -> Floats:
        """The changes of the velocities that the free values can take up, a row each."""
        return self.deviations[:, self.model.free] @ self.jacobian

    @cached_property
    def evidence_cost(self) -> float:
        """The cost, plus that of the fine tuning which the fit needs (Laplace's approximation).

        Periods and amplitudes have priors that are flat in their logarithms. So of two aliases that
        fit alike, the longer and the rounder is the likelier.
        """
        model, daily = self.model, 0
        widths = np.full(
            len(self.values), 10 * (np.ptp(model.points.rv) + model.points.error.max())
        )
        for companion in model.companions:
            slots, own = self.slots(companion), widths[model.place(companion)]
            own[:] = 1.0
            own[[PERIOD, *[PHASE] * bool(companion.anchor)]] = slots[PERIOD]
            own[K1:] = np.abs(slots[K1:]).max() + self.points.error.min()
            daily += slots[PERIOD] < 2 and abs((1 / slots[PERIOD] + 0.5) % 1 - 0.5) < _DAILY_BAND
        widths = widths[model.free]
        tuning = np.linalg.slogdet(np.eye(len(widths)) + self.normal * np.outer(widths, widths))[1]
        return self.cost + float(tuning + model.crowding(self.values) + _DAILY_COST * daily)

    def slots(self, companion: Keplerian) -> Floats:
        """One companion's values."""
        return self.values[self.model.place(companion)]

    def period(self, companion: Keplerian) -> float:
        """One companion's period, in days."""
        return float(self.slots(companion)[PERIOD])

    def descent(self, least_scale: float | None = None, *, may_swap: bool = True) -> Descent:
        """The solver for this model under this noise."""
        may_swap = may_swap and bool(self.model.companions)
        covariance = self.noise.covariance
        return Descent(self.model, self.points, covariance, self.swaps, least_scale, may_swap)

    def moved(self, values: Floats, swaps: Bools | None = None) -> "SystemFit":
        """At other values, and perhaps with other exchanges."""
        if swaps is None or np.array_equal(swaps, self.swaps):
            return replace(self, values=values)
        noise = replace(self.noise, points=self.model.points.swapped(swaps))
        return replace(self, values=values, noise=noise, swaps=swaps)

    def plus(self, companion: Keplerian, slots: Floats) -> "SystemFit":
        """With one more companion, not yet refined."""
        model = self.model.plus(companion)
        return replace(self, model=model, values=model.allowed(np.r_[self.values, slots]))

    def without(self, companion: Keplerian) -> "SystemFit":
        """With a companion taken out, not yet refined."""
        others = tuple(x for x in self.model.companions if x is not companion)
        values = np.delete(self.values, self.model.place(companion))
        fewer = replace(self, model=replace(self.model, companions=others), values=values)
        return fewer if others else fewer.moved(values, np.zeros_like(self.swaps))

    def with_activity(self, process: SpotProcess, periods: Iterable[float]) -> "SystemFit":
        """With this process in the noise, fitted from the best of these rotation periods."""
        noise = self.noise.with_activity(process, self.residual, periods, scan=False)
        return replace(self, noise=noise)

    def with_fresh_noise(self) -> "SystemFit":
        """With noise that is fitted to the residuals from scratch, as after a large change."""
        noise = self.noise.restarted(self.residual).fitted(self.residual)
        return replace(self, noise=noise.with_outliers(self.residual))


def constant_fit(model: OrbitModel, noise: Noise) -> SystemFit:
    """The fit of a model with no companion."""
    points, values = model.points, np.zeros(len(model.baseline))
    for k in range(len(points.instruments)):
        values[k] = np.median(points.rv[points.instrument == k])
    start = SystemFit(model, values, noise, np.zeros(len(points.pairs[0]), bool))
    return refine(start.with_fresh_noise())


def refine(fit: SystemFit, *, may_swap: bool = True) -> SystemFit:
    """The maximum of the likelihood that lies nearest this start."""
    for _ in range(_MAX_ROUNDS):
        before, fit = fit.cost, _descended(fit, may_swap=may_swap)
        fit = replace(fit, noise=fit.noise.fitted(fit.residual).with_outliers(fit.residual))
        if abs(before - fit.cost) < _SETTLED:
            break
    return _with_positive_amplitudes(fit)


def with_unbiased_noise(fit: SystemFit) -> SystemFit:
    """The fit that is reported. Its noise allows for the scatter that the model has absorbed."""
    for _ in range(2):
        terms = fit.jacobian, fit.model.prior_weight[fit.model.free]
        fit = replace(fit, noise=fit.noise.fitted(fit.residual, terms))
        fit = _descended(fit, may_swap=False, tolerance=1e-5)
    if fit.noise.outliers.any():
        fit = replace(fit, noise=fit.noise.tapered(fit.residual))
        fit = _descended(fit, may_swap=False, tolerance=1e-5)
    return _with_positive_amplitudes(fit)


def _descended(fit: SystemFit, *, may_swap: bool, tolerance: float = 1e-3) -> SystemFit:
    end = fit.descent(may_swap=may_swap).run(fit.values[None], _MAX_STEPS, tolerance)
    return fit.moved(end.values[0], end.swaps[0])


def _with_positive_amplitudes(fit: SystemFit) -> SystemFit:
    """A negative K is the same curve as a positive one with omega half a turn on.

    Where something that is known would change by that, K keeps its sign.
    """
    values = fit.values.copy()
    for companion in fit.model.companions:
        slots, known = values[fit.model.place(companion)], set(companion.known)
        is_tied = known & {"t_conj_bjd", "omega_deg", "k_kms", "k2_kms"}
        if slots[K1] >= 0 or is_tied or (companion.anchor and companion.is_circular):
            continue
        slots[[K1, K2]] *= -1
        slots[PHASE] += 0 if companion.anchor else np.pi
        if not companion.is_polar:
            slots[[SHAPE_A, SHAPE_B]] *= -1
        elif not companion.is_circular:
            slots[SHAPE_B] += np.pi
    return fit if np.array_equal(values, fit.values) else fit.moved(values)
