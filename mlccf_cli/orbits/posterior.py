"""The posterior of a fit, sampled with emcee until the chain has converged.

The priors are flat in e, omega, phase, K from zero on, the zero points and the noise's amplitudes,
and in the logarithm of the period, apart from what ``--known`` gives.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.orbits.kepler import MAX_ECCENTRICITY
from mlccf_cli.orbits.keplerian import K1, PERIOD, PHASE, SHAPE_B
from mlccf_cli.orbits.noise import inverse_root

CHAIN_LENGTH = 50
"""In autocorrelation times. emcee's authors find their estimate reliable from here on."""

_LEAST_INDEPENDENT = 4000
"""So many samples give a percentile to 3% of an error."""

_MOST_KEPT = 20_000
"""Samples. The chain is thinned to about its autocorrelation time, or further."""

_WARM_UP = (100, 100, 150)
"""Steps. After each stage the proposal is fitted to the walkers, and stragglers are brought in."""

_TAILS = 5
"""The degrees of freedom of the proposal, a Student's t that is wider than most posteriors."""

_STORED = 1000
"""The chain is thinned as it grows, so that no more steps than twice this are held."""

Progress = Callable[[float], None]
"""Is told the share of the work that is done."""


@dataclass(frozen=True)
class Chain:
    """Samples of a fit's values and of its noise's levels, a row each."""

    values: Floats
    levels: Floats
    steps: int
    length: float
    """In the longest of its autocorrelation times."""
    independent: float
    """The effective number of samples before thinning."""


def need_emcee() -> None:
    """Say so before any work is done."""
    if find_spec("emcee") is None:
        raise MlccfError(
            '--posterior needs emcee. Install it with: pip install "mlccf-cli[posterior]"'
        )


@dataclass(frozen=True, eq=False)
class _Coordinates:
    """Those of the walkers, in which the priors are flat.

    They are the free values and levels, but with the root of e as the shape's length, and with
    amplitudes in place of variances.
    """

    fit: SystemFit

    @cached_property
    def free(self) -> Any:
        return np.r_[self.fit.model.free, self.fit.noise.free]

    @cached_property
    def best(self) -> Floats:
        return np.asarray(
            self.of(self.fit.values[None], self.fit.noise.levels[None], whole=True)[0]
        )

    @cached_property
    def variances(self) -> slice:
        return slice(len(self.fit.values), len(self.fit.values) + self.fit.noise.n_variances)

    @cached_property
    def bounds(self) -> tuple[Floats, Floats]:
        model, noise, best = self.fit.model, self.fit.noise, self.best
        widest = 10 * (np.ptp(self.fit.points.rv) + self.fit.points.error.max())
        parts = [model.limits[2:4], np.tile([[0], [widest]], noise.n_variances)]
        low, high = np.hstack(parts + ([noise.process.limits[2:4]] if noise.process else []))
        for companion in model.companions:
            start = model.place(companion).start
            low[start + K1] = 0
            for angle in [PHASE] * (not companion.anchor) + [SHAPE_B] * companion.is_polar:
                low[start + angle], high[start + angle] = best[start + angle] + np.array(
                    [-np.pi, np.pi]
                )
        return low[self.free], high[self.free]

    def of(self, values: Floats, levels: Floats, *, whole: bool = False) -> Floats:
        places = np.c_[values, levels]
        for shape in self.fit.model.shapes:
            length = np.linalg.norm(places[:, shape], axis=1, keepdims=True) + 1e-12
            places[:, shape] *= np.sqrt(MAX_ECCENTRICITY * np.tanh(length)) / length
        places[:, self.variances] **= 0.5
        return np.asarray(places if whole else places[:, self.free])

    def back(self, walkers: Floats) -> tuple[Floats, Floats]:
        places = np.tile(self.best, (len(walkers), 1))
        places[:, self.free] = walkers
        for shape in self.fit.model.shapes:
            root = np.linalg.norm(places[:, shape], axis=1, keepdims=True) + 1e-12
            places[:, shape] *= np.arctanh(np.minimum(root**2 / MAX_ECCENTRICITY, 1 - 1e-12)) / root
        places[:, self.variances] **= 2
        return places[:, : len(self.fit.values)], places[:, len(self.fit.values) :]

    def log_probability(self, walkers: Floats) -> Floats:
        model, (low, high) = self.fit.model, self.bounds
        values, levels = self.back(walkers)
        is_possible = ((walkers >= low) & (walkers <= high)).all(axis=1)
        for shape in self.fit.model.shapes:
            is_possible &= (
                np.linalg.norm(values[:, shape], axis=1) < 10
            )  # Else e is past its bound.
        result = np.full(len(walkers), -np.inf)
        if is_possible.any():
            values, levels = values[is_possible], levels[is_possible]
            cost = self.fit.noise.cost(self.fit.points.rv - model.velocities(values), levels)
            cost += model.prior_cost(values)
            for companion in (x for x in model.companions if "period_d" not in x.known):
                cost += 2 * np.log(values[:, model.place(companion).start + PERIOD])
            result[is_possible] = -cost / 2
        return result

    def first_walkers(self, count: int, rng: np.random.Generator) -> Floats:
        """From the Gaussian about the fit, drawn in wherever that is far too wide."""
        fit, (low, high) = self.fit, self.bounds
        values = fit.values + rng.normal(size=(count, len(fit.deviations))) @ fit.deviations
        levels, n = np.tile(fit.noise.levels, (count, 1)), fit.noise.n_variances
        levels[:, :n] = (levels[:, :n] + fit.noise.units / 4) * rng.lognormal(0, 0.3, (count, n))
        levels[:, n:] += rng.normal(0, 0.003, levels[:, n:].shape)
        walkers, centre = self.of(values, levels), self.best[self.free].clip(low, high)
        # What lies past a bound is folded back, to a random place if it lies far past.
        inside = walkers.clip(low, high)
        past = np.abs(walkers - inside) % np.minimum(high - low, 1e300)
        walkers = inside + np.sign(inside - walkers) * past
        least = self.log_probability(centre[None])[0] - 3 * len(centre)
        for _ in range(20):
            is_far = ~(self.log_probability(walkers) > least)
            walkers[is_far] = (walkers[is_far] + centre) / 2
        return np.asarray(walkers)


def sample_posterior(fit: SystemFit, seed: int, max_steps: int, progress: Progress) -> Chain:
    """Until the chain is long enough, or has ``max_steps``. Swaps and outliers stay fixed."""
    import emcee

    coordinates, rng = _Coordinates(fit), np.random.default_rng(seed)
    size = int(coordinates.free.sum())
    count = max(4 * size, 32 if fit.noise.process else 96)
    random = np.random.RandomState(rng.integers(2**32)).get_state()
    state = emcee.State(coordinates.first_walkers(count, rng), random_state=random)

    def run(steps: int, moves: Any, thin: int = 1) -> tuple[Floats, Floats]:
        nonlocal state
        sampler = emcee.EnsembleSampler(
            count, size, coordinates.log_probability, moves=moves, vectorize=True
        )
        state = sampler.run_mcmc(state, steps, thin_by=thin, skip_initial_state_check=True)
        return sampler.get_chain(), sampler.get_log_prob()

    moves: Any = emcee.moves.DEMove()
    for stage, steps in enumerate(_WARM_UP):
        chain, scores = (x[len(x) // 2 :] for x in run(min(steps, max_steps), moves))
        # A walker that stays far under the others has found a hollow of no weight.
        means = scores.mean(axis=0)
        is_lost = means < np.median(means) - 5 - 3 * math.sqrt(size)
        pool = chain[:, ~is_lost].reshape(-1, size)
        walkers = chain[-1].copy()
        walkers[is_lost] = pool[rng.integers(len(pool), size=int(is_lost.sum()))]
        state = emcee.State(walkers, random_state=state.random_state)
        moves = [(emcee.moves.DEMove(), 0.5), (emcee.moves.MHMove(_independent_draws(pool)), 0.5)]
        progress(0.05 * (stage + 1))

    chain, thin, wanted = np.zeros((0, count, size)), 1, min(400, max_steps)
    while True:
        while len(chain) * thin < wanted:
            if len(chain) >= 2 * _STORED:
                chain, thin = chain[1::2], 2 * thin
            more = math.ceil(min(wanted - len(chain) * thin, 200) / thin)
            chain = np.r_[chain, run(more, moves, thin)[0]]
            progress(0.15 + 0.8 * len(chain) * thin / max(wanted, 1000))
        with np.errstate(all="ignore"):
            times = emcee.autocorr.integrated_time(chain, tol=0)
        steps = len(chain) * thin
        time = thin * max(float(np.nan_to_num(times, nan=len(chain)).max()), 1.0)
        needed = time * max(CHAIN_LENGTH, _LEAST_INDEPENDENT / count * (not fit.noise.process))
        if steps >= min(needed, max_steps):
            break
        wanted = min(math.ceil(1.15 * needed), max_steps)
    chain = chain[min(int(2 * time / thin), len(chain) // 2) :]
    stride = max(int(time / thin / 2), math.ceil(len(chain) * count / _MOST_KEPT))
    values, levels = coordinates.back(chain[::stride].reshape(-1, size))
    return Chain(values, levels, steps, steps / time, count * len(chain) * thin / time)


def _independent_draws(pool: Floats) -> Callable[[Floats, Any], tuple[Floats, Floats]]:
    """A proposal for emcee that forgets where a walker is: one step gives a fresh sample."""
    mean, size = pool.mean(axis=0), pool.shape[1]
    whitening = inverse_root(np.atleast_2d(np.cov(pool.T)))[0]
    colouring = np.linalg.inv(whitening).T

    def log_density(walkers: Floats) -> Floats:
        squares = np.square((walkers - mean) @ whitening.T).sum(axis=1)
        return np.asarray(-(_TAILS + size) / 2 * np.log1p(squares / _TAILS))

    def propose(walkers: Floats, random: Any) -> tuple[Floats, Floats]:
        spread = np.sqrt(_TAILS / random.chisquare(_TAILS, (len(walkers), 1)))
        drawn = mean + spread * random.standard_normal(walkers.shape) @ colouring
        return drawn, log_density(walkers) - log_density(drawn)

    return propose
