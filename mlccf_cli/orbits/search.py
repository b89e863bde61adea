"""The search for one more companion: many starts, all followed downhill, and the best refined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.orbits import starts
from mlccf_cli.orbits.activity import SpotProcess
from mlccf_cli.orbits.fit import SystemFit, refine
from mlccf_cli.orbits.keplerian import K1, K2, PERIOD, SLOTS, Geometry, Keplerian
from mlccf_cli.orbits.model import OrbitModel
from mlccf_cli.orbits.periodogram import Periodogram, frequency_grid, highest_peaks, sinusoid_power
from mlccf_cli.orbits.solver import Descent, Trials

SHORTEST_DAYS = 0.2
"""About the shortest period of two stars on the main sequence, and of a planet."""

_HARMONICS = 3
"""An eccentric orbit has much of its power in so many."""

_NUDGES = (-0.07, 0.0, 0.07)
"""In cycles over the whole span: each peak is tried beside its top too."""

_PEAK_BUDGET, _PEAKS = 70_000, (12, 900)
"""Peaks times nights times epochs, and the fewest and most peaks. With many nights the true
peak stands out; with few, it hides among hundreds."""

_STEPS = 20
"""Of the descent from each start."""

_REFINED, _HOPELESS = 5, 25.0
"""At most so many periods get noise of their own, and none whose cost is higher by this much for
each exposure of a night."""

_ALIASES = 8
"""Of the best orbit, that are tried."""

_SAME_PEAK = 0.05
"""In cycles over the whole span."""

_ROUND = 0.2
"""An orbit of a smaller eccentricity hides no other."""

_ECCENTRIC, _NEIGHBOURS = 0.5, 12
"""From this eccentricity on, at least so many orbits with other passages are tried."""

_DOUBTFUL_PAIRS = 6
"""In so many exposures, those in which the stars are closest, an exchange is tried afresh."""


@dataclass(frozen=True)
class PeriodSearch:
    """What a search found."""

    fits: list[SystemFit]
    """Each at another period, the likeliest first."""
    periodogram: Periodogram


def usual_periods(span: float) -> tuple[float, float]:
    """The periods that are searched unless the user says otherwise."""
    return min(SHORTEST_DAYS, span / 10), 3 * span


def seek(base: SystemFit, companion: Keplerian, former: SystemFit | None = None) -> PeriodSearch:
    """Add a companion to a fit. ``former`` is a fit that already has it, and competes."""
    frequency = frequency_grid(companion.periods, base.points.span)
    size = base.points.n_nights * len(base.points) / base.points.n_stars
    effort = int(np.clip(_PEAK_BUDGET / size, *_PEAKS))
    views = [base]
    if not base.noise.covariance.is_diagonal or base.noise.outliers.any():
        # The noise has taken up the signal: a passage as outliers, a slow orbit as nightly errors.
        views.append(replace(base, noise=base.noise.white(base.residual)))
    fits, pool, powers = [former] if former else [], [], []
    for view in views:
        values = []
        for direction in directions(view):
            rough = view is not base and _has_many_nights(view)
            powers.append(sinusoid_power(view, frequency, direction, rough=rough))
            orbits = _proposals(view, companion, frequency, powers[-1], direction, effort)
            values.append(_start_values(view, companion, orbits))
        values += _unlabelled(view, companion, frequency, effort)
        trials = _descent(view, companion).run(np.concatenate(values), _STEPS, 0.05)
        order = _distinct(trials, base.model.plus(companion))[: max(effort // 8, 6)]
        pool.append(trials.values[order])
        fits.append(_refined(base, companion, trials, order[0]))

    # The rest compete again under the noise of the best, which is nearer the truth.
    candidates = np.concatenate(pool)
    done: SystemFit | None = None
    for _ in range(3):
        best = min(fits, key=lambda x: x.evidence_cost)
        if done and best.evidence_cost > done.evidence_cost - 1:
            break
        fits += _neighbours(base, views[-1], best, companion, max(effort // 10, _NEIGHBOURS))
        aliases = _aliases(best, companion, frequency)
        fits += list(_challengers(best, companion, np.concatenate([candidates, *aliases]), fits))
        done = best
    fits.sort(key=lambda x: x.evidence_cost)
    fits[0] = _with_swaps_settled(fits[0], companion)
    periods = np.array([x.period(companion) for x in fits])
    return PeriodSearch(
        [fits[i] for i in _first_of_each_peak(periods, base.points.span)],
        Periodogram(frequency, powers[0]),
    )


def seek_sinusoid(base: SystemFit, companion: Keplerian, least_gain: float) -> SystemFit | None:
    """The quick search of the residuals: the highest peak, unless it gains less in chi-square."""
    frequency, found = frequency_grid(companion.periods, base.points.span), []
    squares = float(base.residual @ base.noise.covariance.solve(base.residual))
    for direction in directions(base):
        power = sinusoid_power(base, frequency, direction)
        if power.max() * squares > least_gain:
            peaks = frequency[highest_peaks(power, 6)]
            orbits = starts.grid_orbits(base, peaks, direction, circular=True)[1]
            found.append(_start_values(base, companion, orbits))
    if not found:
        return None
    trials = _descent(base, companion).run(np.concatenate(found), _STEPS)
    return _refined(base, companion, trials, _distinct(trials, base.model.plus(companion))[0])


def directions(fit: SystemFit) -> list[Floats]:
    """The ways in which a companion may move the points, relative to the first star's."""
    star, residual, (first, second) = fit.points.star, fit.residual, fit.points.pairs
    if fit.points.n_stars == 1:
        return [np.ones(len(star))]
    if fit.model.companions:  # It may circle both stars, or either.
        return [np.ones(len(star)), 1.0 - star, 1.0 * star]
    residual = residual * ~fit.noise.outliers
    spreads = [np.std(residual[star == k]) + fit.points.error.min() for k in range(2)]
    ratio = -spreads[1] / spreads[0]
    if len(first) > len(star) / 4:
        one, two = (x - x.mean() for x in (residual[first], residual[second]))
        agreement = one @ two / (np.linalg.norm(one) * np.linalg.norm(two) + 1e-100)
        ratio *= float(np.clip(-2 * agreement, -1, 1))
    return [np.where(star, ratio, 1.0)]


def with_rotation(fit: SystemFit, process: SpotProcess) -> SystemFit:
    """Refined with activity, whose rotation period is sought afresh in the residuals."""
    plain = replace(fit, noise=fit.noise.white(fit.residual))
    shortest, longest = np.exp(process.limits[2:4, 0])
    frequency = frequency_grid((shortest / 3, longest), fit.points.span)
    peaks = frequency[highest_peaks(sinusoid_power(plain, frequency, 1.0 - fit.points.star), 4)]
    periods = np.outer([1, 2, 3], 1 / peaks).ravel()
    return refine(replace(fit, noise=fit.noise.with_activity(process, fit.residual, periods)))


def settled(fit: SystemFit) -> SystemFit:
    """Refined after a companion has come or gone, which may change the noise altogether."""
    fit = refine(fit.with_fresh_noise())
    return with_rotation(fit, fit.noise.process) if fit.noise.process else fit


def _has_many_nights(fit: SystemFit) -> bool:
    return fit.points.n_nights > 5 * fit.model.n_free + 30


def _proposals(
    view: SystemFit,
    companion: Keplerian,
    frequency: Floats,
    power: Floats,
    direction: Floats,
    effort: int,
) -> Geometry:
    span, circular = view.points.span, companion.is_circular
    peaks = highest_peaks(power, effort // 2)
    if not circular:
        overtones = (
            sinusoid_power(view, n * frequency, direction, rough=_has_many_nights(view))
            for n in range(2, _HARMONICS + 1)
        )
        peaks = np.union1d(peaks, highest_peaks(sum(overtones, power), effort // 2))
    # One eccentric orbit can mimic two whose periods are as 2 to 1.
    resonant = [n / view.period(x) for x in view.model.companions for n in (1 / 2, 2)]
    tried = np.r_[frequency[peaks], resonant][:, None] + np.array(_NUDGES) / span
    tried = np.unique(tried.clip(frequency[0], frequency[-1]))
    gains, orbits = starts.grid_orbits(view, tried, direction, circular=circular)
    order = np.argsort(-gains)
    order = order[_first_of_each_peak(orbits.period[order], span / 4)][: max(effort // 3, 8)]
    found = [starts.chosen(orbits, order)]
    if not circular:
        # The grid's best may be a spike, where a round orbit lies nearer the truth.
        round_ones = frequency[highest_peaks(power, max(effort // 12, 3))]
        found.append(starts.grid_orbits(view, round_ones, direction, circular=True)[1])
        gains, orbits = starts.passage_orbits(view, companion.periods, direction, min(effort, 24))
        found.append(starts.chosen(orbits, np.argsort(-gains)[:6]))
    if len(companion.known) > circular:
        # What is known may move the best orbit far from the grid's.
        best, omega = starts.chosen(found[0], [0]), np.arange(8) * np.pi / 4
        t_peri = best.t_peri + best.period * (omega - best.omega) / (2 * np.pi)
        period = np.array(companion.known.get("period_d", best.period)[0])
        found.append(Geometry(period, t_peri, np.array(0.3), omega))
    return starts.joined(found)


def _descent(view: SystemFit, companion: Keplerian) -> Descent:
    """The noise is still to be found, so each trial scales it: at most down to the errors."""
    covariance = view.noise.covariance
    least = float(np.mean(view.points.error**2 * covariance.inverse_diagonal))
    return Descent(view.model.plus(companion), view.points, covariance, view.swaps, least)


def _start_values(view: SystemFit, companion: Keplerian, orbits: Geometry) -> Floats:
    slots = companion.slots_for(orbits)
    values = np.c_[np.tile(view.values, (len(slots), 1)), slots]
    if loose := [x for x in view.model.shapes if np.linalg.norm(view.values[x]) > _ROUND]:
        # The others' eccentricities may have stood in for this companion.
        rounded = values.copy()
        for shape in loose:
            rounded[:, shape] = 0
        values = np.r_[values, rounded]
    return _descent(view, companion).linear(values)


def _unlabelled(
    view: SystemFit, companion: Keplerian, frequency: Floats, effort: int
) -> list[Floats]:
    """Starts for two stars that may often have been taken for each other."""
    if view.model.companions or 4 * len(view.swaps) < len(view.points):
        return []
    amplitude, orbits = starts.unlabelled_orbits(view, frequency, max(effort // 2, 8))
    slots = companion.slots_for(orbits)
    slots[:, K1] = slots[:, K2] = amplitude / 2
    return [np.c_[np.tile(view.values, (len(slots), 1)), slots]]


def _first_of_each_peak(periods: Floats, span: float) -> list[int]:
    """The places of those periods that differ from all before them."""
    cycles, kept = span / periods, list[int]()
    is_open = np.ones(len(periods), bool)
    for i in range(len(periods)):
        if is_open[i]:
            kept.append(i)
            is_open &= np.abs(cycles - cycles[i]) > _SAME_PEAK
    return kept


def _distinct(trials: Trials, model: OrbitModel) -> list[int]:
    """The best trial at each period, the likeliest first for a prior that is flat in ln P."""
    periods = trials.values[:, PERIOD - SLOTS]
    order = np.argsort(trials.cost + model.crowding(trials.values) - 2 * np.log(periods))
    return list(order[_first_of_each_peak(periods[order], model.points.span)])


def _refined(like: SystemFit, companion: Keplerian, trials: Trials, i: int) -> SystemFit:
    if companion not in like.model.companions:
        like = like.plus(companion, trials.values[i, -SLOTS:])
    return settled(like.moved(trials.values[i], trials.swaps[i]))


def _neighbours(
    base: SystemFit, view: SystemFit, best: SystemFit, companion: Keplerian, count: int
) -> list[SystemFit]:
    """Fits near a very eccentric orbit. They start afresh, since it may have taken a passage that
    it misses for outliers or swaps."""
    orbit, signal = (
        companion.geometry(best.slots(companion)),
        best.model.signal(best.values, companion),
    )
    if orbit.e < _ECCENTRIC:
        return []
    gains, orbits = starts.neighbours_of(orbit, view, signal, _direction_of(best, companion))
    ranked = np.argsort(-gains)
    others = ranked[_first_of_each_peak(orbits.period[ranked], view.points.span)]
    orbits = starts.chosen(orbits, np.union1d(ranked[:count], others[:count]))
    descent = replace(_descent(view, companion), may_swap=False)
    trials = descent.run(_start_values(view, companion, orbits), 2 * _STEPS, 0.05)
    order = [
        i for i in _distinct(trials, best.model) if trials.cost[i] < trials.cost.min() + _HOPELESS
    ]
    return [_refined(base, companion, trials, i) for i in order[:3]]


def _direction_of(fit: SystemFit, companion: Keplerian) -> Floats:
    slots = fit.slots(companion)
    largest = float(np.abs(slots[K1:]).max()) or 1.0
    return np.asarray(np.where(fit.points.star, -slots[K2], slots[K1]) / largest)


def _aliases(best: SystemFit, companion: Keplerian, frequency: Floats) -> list[Floats]:
    """Starts at the periods that mimic the best orbit, with its outliers and swaps known."""
    if _has_many_nights(best):
        return []  # They are among the highest peaks, and so have been tried.
    view, direction = best.without(companion), _direction_of(best, companion)
    view = view.moved(view.values, best.swaps)
    peaks = frequency[highest_peaks(sinusoid_power(view, frequency, direction), _ALIASES)]
    orbits = starts.grid_orbits(view, peaks, direction, circular=companion.is_circular)[1]
    values = np.c_[np.tile(view.values, (len(peaks), 1)), companion.slots_for(orbits)]
    return [best.descent().linear(values)]


def _challengers(
    best: SystemFit,
    companion: Keplerian,
    candidates: Floats,
    fits: Sequence[SystemFit],
) -> Iterator[SystemFit]:
    points, values = best.points, np.r_[best.values[None], candidates]
    trials = best.descent(least_scale=1.0).run(values, _STEPS, 0.05)
    costs = trials.cost + best.model.crowding(trials.values)
    margin = _HOPELESS * len(points) / len(points.night_starts)
    cycles = np.array([points.span / x.period(companion) for x in fits])
    for i in _distinct(trials, best.model)[:_REFINED]:
        is_new = np.abs(points.span / trials.values[i, PERIOD - SLOTS] - cycles).min() > _SAME_PEAK
        if costs[i] < costs[0] + (margin if is_new else -1):
            yield refine(best.moved(trials.values[i], trials.swaps[i]).with_fresh_noise())


def _with_swaps_settled(fit: SystemFit, companion: Keplerian) -> SystemFit:
    """A swap near a conjunction can bend the curve to itself, so the likeliest are tried afresh."""
    first, second = fit.points.pairs
    for _ in range(3 if len(first) else 0):
        apart = fit.points.rv[first] - fit.points.rv[second]
        expected = apart - fit.residual[first] + fit.residual[second]
        trials = []
        for i in np.argsort(np.where(fit.swaps, 0.1, 1) * apart * expected)[:_DOUBTFUL_PAIRS]:
            trial = fit.moved(fit.values, fit.swaps ^ (np.arange(len(first)) == i))
            if fit.swaps[i] or trial.cost < fit.cost + 10 * _HOPELESS:
                trials.append(refine(trial, may_swap=False))
        if (best := min(trials, key=lambda x: x.cost, default=fit)).cost > fit.cost - 1:
            break
        fit = best
    if 2 * fit.swaps.sum() > len(first) and len(fit.model.companions) == 1:
        # The mirror image keeps most of the labels.
        values = fit.values.copy()
        values[K1 - SLOTS :] = -fit.slots(companion)[[K2, K1]]
        mirrored = fit.moved(values, ~fit.swaps)
        mirrored = mirrored.moved(mirrored.descent().linear(values[None])[0])
        fit = min(fit, refine(mirrored.with_fresh_noise()), key=lambda x: x.cost)
    return fit
