"""The maximum of the paper's likelihood for any model, from each row's sums over its pixels.

    log L = -1/2 sum_i N_i log RSS_i + log priors

Each row has its own noise level, which is why RSS enters by its logarithm. For one star this is
-1/2 sum_i N_i log(1 - C_i^2) and a constant. All work here is in units of the parameters' scales.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.statistics import SINGLE_ROUNDING, TINY
from mlccf_cli.model.components import Model, Values

REACH = 0.5
"""In scales: how far from where they were drawn the model's curves are followed."""
_MAX_ITERATIONS = 20
"""A bound that only a flat maximum reaches: Newton's steps need a handful."""
_CONVERGED = 0.02
"""A step that gains less than this in log L is the last."""
_DIFFERENCE = 1e-3
"""In scales: the step of the numerical derivatives, and the damping of a singular matrix."""
_HELD_PRECISION = 1e30
"""The inverse variance of the prior that holds a parameter."""
_LEAST_SCATTER = 0.002
"""In scales: a fitted scatter among rows stays between this and ``REACH``."""


@dataclass(frozen=True)
class Equations:
    """Each row's sums of products of the model's curves and, last, of the residual."""

    gram: Floats
    n_pixels: Floats
    centres: Floats
    """The ln(lambda) of each row."""
    origin: Values
    """The values at which the curves were drawn."""
    start: Floats
    """The curves' coefficients that left this residual."""

    def keeping(self, rows: Bools | bool) -> "Equations":
        """With the other rows all but weightless: their own depths are still fitted."""
        return replace(self, n_pixels=self.n_pixels * np.where(rows, 1, SINGLE_ROUNDING))


class Likelihood:
    """log L of a model at its parameters' values, with the derivatives there."""

    def __init__(self, model: Model, equations: Equations) -> None:
        self.model, self.equations, each = model, equations, model.parameters
        self._scales = np.array([x.scale for x in each.values()])
        self._held = np.array([x.is_held for x in each.values()])
        self._are_amplitudes = np.array([x.is_amplitude for x in each.values()])
        self._values = self._table({name: x.value + x.offsets for name, x in each.items()})
        self._offsets = self._table({name: x.offsets - x.usual for name, x in each.items()})
        self._scatters = self._table({name: x.scatter for name, x in each.items()})
        apart, self._sigmas = (
            np.transpose([(x.value - x.prior[0], x.prior[1]) for x in each.values()]) / self._scales
        )
        self._prior = np.where(self._held, np.inf, self._sigmas) ** -2.0, apart
        self._precisions = np.where(self._held, _HELD_PRECISION, self._prior[0] + SINGLE_ROUNDING)

    @cached_property
    def change(self) -> Floats:
        """Of each curve's coefficient in each row, since the residual was taken."""
        return self._coefficients(np.zeros(len(self.model.parameters))) - self.equations.start

    @cached_property
    def squares(self) -> Floats:
        """Each row's weighted sum of squared residuals, RSS."""
        gram = self.equations.gram
        left = self.products[:, -1] - np.vecdot(self.products[:, :-1], self.change)
        rounding = SINGLE_ROUNDING**2 * gram[:, 0, 0] + SINGLE_ROUNDING * gram[:, -1, -1]
        return np.asarray(np.maximum(left, rounding) + TINY)

    @cached_property
    def value(self) -> float:
        """log L with the priors, but for a constant."""
        own = self._offsets / np.where(self._scatters > 0, self._scatters, np.inf)
        priors = np.sum(own**2) + self._prior[0] @ self._prior[1] ** 2
        return float(-(self.equations.n_pixels @ np.log(self.squares) + priors) / 2)

    @cached_property
    def covariance(self) -> Floats | None:
        """Of the shared values, in their own units; None if this is no maximum.

        It is H^-1 V H^-1, for the Hessian H of log L and the variance V of its gradient. That
        also holds where the star's lines are wider than the template's.
        """
        _, variance, hessian = self._derivatives
        inverse = _inverse(self._reduced(hessian)[0] + np.diag(self._precisions))
        if inverse is None:
            return None
        # The error of a held value passes on to the others.
        known = (self._precisions * np.where(self._held, self._sigmas, 0)) ** 2
        spread = self._reduced(variance)[0] + np.diag(self._prior[0] + known)
        return np.asarray(inverse @ spread @ inverse * np.outer(self._scales, self._scales))

    def covariance_of(self, *names: str) -> Floats:
        """The covariance of these parameters; infinite if this is no maximum."""
        at = [list(self.model.parameters).index(name) for name in names]
        whole = self.covariance
        return np.diag([np.inf] * len(at)) if whole is None else whole[np.ix_(at, at)]

    def row_covariances(self, *names: str) -> Floats:
        """The covariance of each row's own offsets in these parameters."""
        at = [list(self.model.parameters).index(name) for name in names]
        own = self._scatters[:, :, None] ** 2 * self._reduced(self._derivatives[1])[1]
        return np.asarray((own * np.outer(self._scales, self._scales))[:, at][:, :, at])

    def linear_step(self, name: str) -> tuple[float, float]:
        """The change in one parameter that a linear fit of all gives, and its error."""
        k, (_, variance, _) = list(self.model.parameters).index(name), self._derivatives
        if (solved := self._solved(variance)) is None:
            return 0.0, np.inf
        return float(solved[0][k] * self._scales[k]), float(
            solved[2][k, k] ** 0.5 * self._scales[k]
        )

    def maximised(self, iterations: int = _MAX_ITERATIONS) -> "Likelihood":
        """The maximum within ``REACH`` of the origin, by Newton's steps."""
        here = self
        for _ in range(iterations):
            step = here._newton_step()
            trials = (here._moved(*(x * 0.3**k for x in step)) for k in range(8))
            there = next((x for x in trials if x.value > here.value - _CONVERGED), here)
            gain = there.value - here.value
            is_fitted = any(x.fits_scatter for x in there.model.parameters.values())
            here = there._with_fitted_scatters() if is_fitted else there
            if gain < _CONVERGED or np.any(np.median(here.drifts, axis=0) > 0.99 * REACH):
                break
        return here

    @cached_property
    def drifts(self) -> Floats:
        """[row, parameter]: the distance from the origin in scales; zero for an amplitude."""
        apart = np.abs(self._values - self._table(self.equations.origin))
        return np.where(self._are_amplitudes, 0.0, apart)

    def _newton_step(self) -> tuple[Floats, Floats]:
        """The change of the shared values, and of each row's offsets."""
        gradient, variance, hessian = self._derivatives
        damped = variance * (1 + _DIFFERENCE * np.eye(len(self._scales)))
        return (self._solved(hessian) or self._solved(damped) or (0 * self._scales, 0 * gradient))[
            :2
        ]

    def _solved(self, matrix: Floats) -> tuple[Floats, Floats, Floats] | None:
        """Those two changes for this curvature of each row, and the shared values' covariance."""
        reduced, shrink = self._reduced(matrix)
        # A value that the data hardly hold is damped, as by a prior of one scale.
        if (inverse := _inverse(reduced + np.diag(self._precisions + 1))) is None:
            return None
        pull = self._derivatives[0] + np.vecdot(matrix, self._offsets[:, None])
        pushed = np.vecdot(shrink, pull[:, None]).sum(axis=0) - self._prior[0] * self._prior[1]
        shared = inverse @ pushed * ~self._held
        offsets = self._scatters**2 * np.vecdot(shrink, (pull - matrix @ shared)[:, None])
        return shared, offsets - self._offsets, inverse

    def _moved(self, shared: Floats, own: Floats) -> "Likelihood":
        """The likelihood after a step, which is cut to the reach and to the bounds."""
        # An amplitude, such as the logarithm of a light ratio, goes a scale at a time.
        origin = np.where(self._are_amplitudes, self._values, self._table(self.equations.origin))
        reach, parameters = np.where(self._are_amplitudes, 1, REACH), {}
        drift = np.mean(self._values - origin, axis=0)
        shared = np.clip(shared, -reach - drift, reach - drift)
        is_loose = (np.einsum("rpp->rp", self._derivatives[1]) > 0) | (self._scatters == 0)
        values = self._values + (shared + own) * is_loose
        values = np.where(self._are_amplitudes, values, values.clip(origin - reach, origin + reach))
        for (name, x), step, rows in zip(
            self.model.parameters.items(), shared, values.T, strict=True
        ):
            value = min(max(x.value + float(step) * x.scale, x.bounds[0]), x.bounds[1])
            offsets = (rows * x.scale).clip(*x.bounds) - value if np.any(x.scatter) else x.usual
            parameters[name] = replace(x, value=value, offsets=offsets)
        return Likelihood(replace(self.model, parameters=parameters), self.equations)

    def _with_fitted_scatters(self) -> "Likelihood":
        """One step of MacKay's iteration towards the scatters' greatest marginal likelihood."""
        model, (_, variance, _) = self.model, self._derivatives
        measured = np.abs(np.einsum("rpp->p", 1 - self._reduced(variance)[1])) + TINY
        scatters = np.sqrt(np.sum(self._offsets**2, axis=0) / measured).clip(_LEAST_SCATTER, REACH)
        for (name, x), scatter in zip(self.model.parameters.items(), scatters, strict=True):
            model = model.changed(name, scatter=x.scale * scatter) if x.fits_scatter else model
        return Likelihood(model, self.equations)

    @cached_property
    def _derivatives(self) -> tuple[Floats, Floats, Floats]:
        """Each row's gradient of log L, the variance of that, and minus its Hessian."""
        unit = np.eye(len(self._scales))
        steps = _DIFFERENCE * (unit[:, None] + unit)
        ahead, behind = self._coefficients(np.array([steps, -steps])) - self.equations.start
        jacobian = np.einsum("ppri->rip", ahead - behind) / (4 * _DIFFERENCE)
        weight, pull = self.equations.n_pixels / self.squares, self.products[:, :-1]
        gradient = weight[:, None] * np.einsum("ri,rip->rp", pull, jacobian)
        variance = weight[:, None, None] * jacobian.mT @ self.equations.gram[:, :-1, :-1] @ jacobian
        bends = np.einsum("pqri,ri->rpq", ahead + behind - 2 * self.change, pull) / _DIFFERENCE**2
        own = np.einsum("rpp->rp", bends) / 4
        hessian = variance - weight[:, None, None] * (bends - own[:, None] - own[..., None]) / 2
        # A row's own value that is pressed against its bound stays there, and is no parameter.
        low, high = np.array([x.bounds for x in self.model.parameters.values()]).T / self._scales
        at_bound = np.where(gradient > 0, high - self._values, self._values - low) < SINGLE_ROUNDING
        loose = ~(at_bound & (self._scatters > 0))
        both = loose[:, None] & loose[..., None]
        within = hessian * both * self._scatters[:, None] * self._scatters[..., None]
        is_curved = np.linalg.eigvalsh(within)[:, :1, None] > -1 / 2
        return gradient * loose, variance * both, np.where(is_curved, hessian, variance) * both

    def _reduced(self, matrix: Floats) -> tuple[Floats, Floats]:
        """The rows' sum for the shared values, with each row's offsets free; and each row's
        factor (1 + matrix scatter^2)^-1 on the way."""
        shrink = np.linalg.inv(np.eye(len(self._scales)) + matrix * self._scatters[:, None] ** 2)
        return np.sum(shrink @ matrix, axis=0), shrink

    @cached_property
    def products(self) -> Floats:
        """Of the present residual with each curve, and with the first residual."""
        gram = self.equations.gram
        return np.asarray(gram[:, -1] - np.vecdot(gram[:, :, :-1], self.change[:, None]))

    def _coefficients(self, steps: Floats) -> Floats:
        trials = np.moveaxis((self._values + steps[..., None, :]) * self._scales, -1, 0)
        values, equations = dict(zip(self.model.parameters, trials, strict=True)), self.equations
        return self.model.coefficients(values, equations.origin, equations.centres)

    def _table(self, values: Mapping[str, Floats | float]) -> Floats:
        table = np.empty((len(self.equations.gram), len(self._scales)))
        for k, name in enumerate(self.model.parameters):
            table[:, k] = values[name]
        return np.asarray(table / self._scales)


def _inverse(matrix: Floats) -> Floats | None:
    """None unless the matrix is positive definite."""
    diagonal = np.diagonal(matrix)
    if not (np.all(diagonal > 0) and np.all(np.isfinite(matrix))):
        return None
    scale = np.outer(diagonal**-0.5, diagonal**-0.5)
    is_definite = np.linalg.eigvalsh(matrix * scale)[0] > SINGLE_ROUNDING**2
    return np.linalg.inv(matrix * scale) * scale if is_definite else None
