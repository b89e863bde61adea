"""The odds that noise alone would give what a fit has found."""

import math

import numpy as np
from scipy.special import betainc, chdtrc

from mlccf_cli.base.arrays import Floats
from mlccf_cli.orbits.fit import SystemFit, refine
from mlccf_cli.orbits.keplerian import K1, K2, PERIOD, PHASE, SHAPE_A, SHAPE_B, Keplerian
from mlccf_cli.orbits.noise import inverse_root
from mlccf_cli.orbits.points import Points

MAX_FAP = 1e-3
"""An orbit that noise would give more often is none."""

MAX_FAP_OF_ASKED = 0.05
"""A further companion that the user asks for is reported up to these odds, with a warning."""

MAX_FAP_OF_KNOWN = 2.7e-3
"""A companion that is known to be there is detected from three sigma on."""

_MOST_FAVOUR = 10
"""The odds of a long period are better by at most this factor, since real noise is red."""

_BEYOND_DOUBT = 1e-8
"""Under such odds, the test as a sinusoid is not worth its time."""

_LIMIT_LEVEL, _LIMIT_DRAWS = 0.95, 256
"""The confidence of an upper limit, and the orbits over which it is averaged."""


def p_constant(points: Points) -> float | None:
    """The chance that constant velocities with these errors scatter as much, by chi-square."""
    group = np.unique(2 * points.instrument + points.star, return_inverse=True)[1]
    weight = points.error**-2
    means = np.bincount(group, weight * points.rv) / np.bincount(group, weight)
    spare = len(points) - len(means)
    return float(chdtrc(spare, weight @ (points.rv - means[group]) ** 2)) if spare else None


def degrees_of_freedom(fit: SystemFit, signal: Floats) -> float:
    """How many independent residuals measure the noise against which this signal is judged.

    A slow signal is judged against the scatter of the nights, of which there may be few, and a fast
    one against that within them. Satterthwaite's rule weighs the two.
    """
    points, noise = fit.points, fit.noise
    spare = max(len(points) - fit.model.n_free - int(noise.outliers.sum()), 1)
    if not noise.is_nightly.any():
        return spare
    nightly = noise.nightly_at(noise.levels)

    def among_nights(whitened: Floats) -> float:
        sums = points.night_sums(whitened * nightly.root)
        return float(np.sum(sums**2 / nightly.night_weight))

    basis, signal = nightly.whiten(fit.jacobian), nightly.whiten(signal)
    basis = inverse_root(basis @ basis.T)[0] @ basis
    zeros = nightly.whiten(fit.model.baseline)
    signal = signal - np.linalg.lstsq(zeros.T, signal, rcond=None)[0] @ zeros
    share = among_nights(signal) / max(float(signal @ signal), 1e-100)
    nights = np.count_nonzero(points.night_sums(1.0 * ~noise.outliers))
    slow = max(nights - among_nights(basis), 0.5)
    return float(np.clip(1 / (share**2 / slow + (1 - share) ** 2 / max(spare - slow, 1)), 1, spare))


def improvement_odds(before: SystemFit, after: SystemFit, signal: Floats, terms: int) -> float:
    """The chance that so many more linear terms would improve the likelihood as much: an F test."""
    spare = degrees_of_freedom(after, signal)
    return float(betainc(spare / 2, terms / 2, _left(before, after, spare)))


def _left(before: SystemFit, after: SystemFit, spare: float) -> float:
    """The ratio of the variances that gives this ratio of likelihoods."""
    gain = (
        before.cost - before.restraint - after.cost + after.restraint - _overfitted(before, after)
    )
    return max(math.exp(-max(gain, 0) / (spare + after.model.n_free)), 1e-300)


def _overfitted(before: SystemFit, after: SystemFit) -> float:
    """The part of a gain that comes of spending the parameters on one small instrument.

    Its jitter can then vanish by chance. So an instrument's gain is cut where the fit leaves it a
    smaller share of free points than the whole: by the square of that ratio, as noise calls for.
    """
    noise = after.noise
    if noise.n_groups == 1:
        return 0.0
    leverage = np.square(noise.covariance.whiten(after.absorbed)).sum(axis=0)
    free = 1 - np.bincount(noise.group, leverage) / np.bincount(noise.group)
    gains = before.noise.group_costs(before.residual) - noise.group_costs(after.residual)
    return float(np.maximum(gains, 0) @ np.maximum(1 - (free / (1 - leverage.mean())) ** 2, 0))


def false_alarm(without: SystemFit, fit: SystemFit, companion: Keplerian) -> float:
    """An upper bound on the chance that noise gives as good an orbit, at any period of the search.

    The orbit is tested as it is and as a sinusoid, and the better odds are doubled.
    """
    odds = _odds_of_orbit(without, fit, companion)
    if {"e", "period_d"} <= companion.known.keys():
        return min(odds, 1.0)
    if odds > _BEYOND_DOUBT and "e" not in companion.known:
        circle = companion.as_circle()
        odds = min(odds, _odds_of_orbit(without, as_circular(fit, companion, circle), circle))
    return float(-math.expm1(-2 * odds))


def as_circular(fit: SystemFit, companion: Keplerian, circle: Keplerian) -> SystemFit:
    """Refined with a circular orbit in this companion's place."""
    orbit = companion.geometry(fit.slots(companion))
    t_conj = orbit.t_peri + orbit.period * (1 / 4 - orbit.omega / (2 * np.pi))
    slots = circle.slots_for(orbit._replace(t_peri=t_conj, omega=np.array(np.pi / 2)))
    start = fit.without(companion).plus(circle, slots)
    start = start.moved(start.values, fit.swaps)
    return refine(start.moved(start.descent().linear(start.values[None])[0]).with_fresh_noise())


def _odds_of_orbit(without: SystemFit, fit: SystemFit, companion: Keplerian) -> float:
    """The number of orbits as good that noise is expected to give."""
    place, slots = fit.model.place(companion), fit.slots(companion)
    signal = fit.model.signal(fit.values, companion)
    # A prior that is narrow beside a turn leaves its parameter no freedom to fit noise.
    room = fit.model.limits[1, place] / [1, slots[PERIOD] if companion.anchor else 1, 1, 1, 1, 1]
    terms = max(int(np.sum(room[[PHASE, SHAPE_A, SHAPE_B]] > 0.1) + np.sum(room[[K1, K2]] > 0)), 1)
    spare = degrees_of_freedom(fit, signal)
    left = _left(without, fit, spare)
    # The freedom of the period is paid for by the count of periods below.
    spare += bool(room[PERIOD])
    single = float(betainc(spare / 2, terms / 2, left))
    if companion.anchor and companion.is_circular and slots[K1] < 0:
        return 1.0  # The star moves against the known orbit.
    # The number of independent periods is that of Baluev 2008 (MNRAS 385, 1279).
    shortest, longest = companion.periods
    # The search is flat in ln P, so a long period has fewer rivals than the whole range holds.
    whole = 1 / shortest - 1 / longest
    band = np.clip(2 * math.log(longest / shortest) / slots[PERIOD], whole / _MOST_FAVOUR, whole)
    width = float(band) * math.sqrt(4 * np.pi * np.var(fit.points.time))
    periods = 1 + width * math.sqrt((spare + terms) / 2 * (1 - left) / left)
    sharpness = 1.0 if "e" in companion.known else (1 - float(companion.shape_of(slots)[0])) ** -1.5
    return single * periods * sharpness if single < 0.5 else max(single, periods - 1)


def upper_limit(fit: SystemFit, companion: Keplerian) -> float:
    """The K that the companion exceeds with a chance of 5%, for a flat prior from zero on.

    The likelihood is averaged over what is known of the orbit, and over all phases if no time is.
    """
    model, covariance, place = fit.model, fit.noise.covariance, fit.model.place(companion)
    mean, error, low, high = model.limits[:, place]
    rng = np.random.default_rng(0)
    slots = mean + np.where(np.isfinite(error), error, 0) * rng.normal(
        size=(_LIMIT_DRAWS, len(mean))
    )
    for i in (i for i in (PHASE, SHAPE_B) if np.isinf(error[i])):
        slots[:, i] = rng.permutation(_LIMIT_DRAWS) * 2 * np.pi / _LIMIT_DRAWS
    curves = companion.curve(slots.clip(low, high), fit.points.time) * (1 - fit.points.star)

    signal = model.signal(fit.values, companion)
    others = fit.without(companion)
    basis = fit.noise.covariance.whiten(others.absorbed)
    curves, pulls = covariance.whiten(curves), covariance.whiten(fit.residual + signal)
    curves -= curves @ basis.T @ basis
    weight, pull = np.vecdot(curves, curves)[:, None] + 1e-100, (curves @ pulls)[:, None]
    k = np.linspace(0, np.median((np.abs(pull) + 30 * np.sqrt(weight)) / weight), 3000)
    squares = k * (k * weight - 2 * pull)
    # Student's form, since the noise is itself measured.
    spare = degrees_of_freedom(fit, companion.curve(fit.slots(companion), fit.points.time))
    least = min(float(np.min(-(pull**2) / weight)), 0.0)
    density = np.mean((1 + (squares - least) / spare) ** (-(spare + 1) / 2), axis=0)
    total = np.cumsum(density) - (density + density[0]) / 2
    return float(np.interp(_LIMIT_LEVEL * total[-1], total, k))
