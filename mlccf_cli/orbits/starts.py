"""Rough orbits from which a fit can start. Each function proposes them in its own way."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from itertools import combinations

import numpy as np

from mlccf_cli.base.arrays import Floats, Single, row_dot
from mlccf_cli.base.statistics import TINY
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.orbits.kepler import MAX_ECCENTRICITY, TURN, true_anomaly
from mlccf_cli.orbits.keplerian import Geometry
from mlccf_cli.orbits.periodogram import highest_peaks, sinusoid_power

_ECCENTRICITIES = {0.0: 1, 0.3: 8, 0.55: 16, 0.72: 28, 0.85: 48}
"""Those of the grid, with the number of times of periastron that each needs."""

_TABLE = 2048
"""Points in a turn of the tabulated orbits."""

_CELLS = 400_000
"""Orbits times points that are held at once."""

_SINGULAR = 1e-5
"""Two shapes that differ by less than this are one, as at a period of just a day."""

_PASSAGES, _PASSAGE_SHARE = 4, 0.02
"""So many extremes are tried as periastra. Each is the greatest within this share of the span."""

_PASSAGE_ECCENTRICITIES = (0.8, 0.9, 0.96, 0.985)

_SHIFTS = (0.1, 0.25, 0.5, 1, 2, 3, 5, 8)
"""Of a passage, in units of its duration."""

_MULTIPLES = (1 / 3, 1 / 2, 2, 3, 4)
"""Of the period of an eccentric orbit, since passages may have gone unseen."""


def joined(orbits: Sequence[Geometry]) -> Geometry:
    """Several sets of orbits as one."""
    return Geometry(*np.concatenate([np.broadcast_arrays(*x) for x in orbits], axis=1))


def chosen(orbits: Geometry, which: Sequence[int] | np.ndarray) -> Geometry:
    """Some of a set of orbits."""
    return Geometry(*np.array(orbits)[:, which])


def grid_orbits(
    fit: SystemFit, frequency: Floats, direction: Floats, *, circular: bool
) -> tuple[Floats, Geometry]:
    """For each frequency the best orbit of a coarse grid, and the share that it explains."""
    grid = {0.0: 1} if circular else _ECCENTRICITIES
    e = np.repeat(list(grid), list(grid.values()))
    offsets = np.concatenate([np.arange(n) * _TABLE // n for n in grid.values()])
    places = (np.repeat(np.arange(len(grid)), list(grid.values())) * 2 * _TABLE + offsets)[:, None]
    time, found = fit.points.time, []
    for some in np.array_split(frequency, _parts(len(frequency), len(e) * len(time))):
        turns = (np.outer(some, time) % 1 * _TABLE).astype(np.intp)
        gain, omega = _best_sums(fit, _table().take(turns[:, None] + places, axis=1), direction)
        top, rows = gain.argmax(axis=1), np.arange(len(some))
        t_peri = -offsets[top] / _TABLE / some
        found.append([gain[rows, top], 1 / some, t_peri, e[top], omega[rows, top]])
    gains, *elements = np.concatenate(found, axis=1)
    return gains, Geometry(*elements)


def passage_orbits(
    fit: SystemFit, periods: tuple[float, float], direction: Floats, most_turns: int
) -> tuple[Floats, Geometry]:
    """Very eccentric orbits whose periastra fall on two of the most extreme velocities.

    Such an orbit spreads its power over so many harmonics that a periodogram shows no peak.
    """
    time, span = fit.points.time, fit.points.span
    size, extremes = np.abs(fit.residual * direction) / np.maximum(direction**2, 0.25), []
    for i in np.argsort(-size)[:200]:
        if size[i] >= size[np.abs(time - time[i]) < _PASSAGE_SHARE * span].max():
            extremes += [time[i]] * (time[i] not in extremes)
    anchors = [
        (first, period)
        for first, second in combinations(extremes[:_PASSAGES], 2)
        for turns in range(1, most_turns + 1)
        if first in extremes[:2]
        and periods[0] <= (period := abs(second - first) / turns) <= periods[1]
    ]
    if not anchors:
        return np.zeros(0), Geometry(*np.zeros((4, 0)))
    first, period = np.transpose(anchors)[..., None]
    e, nudge = np.repeat(_PASSAGE_ECCENTRICITIES, 3), np.tile([-1, 0, 1], 4)
    tried = np.broadcast_arrays(period, first + nudge * period * (1 - e) ** 1.5 / TURN, e)
    period, t_peri, e = np.reshape(tried, (3, -1))
    gains, orbits = _scored(fit, period, t_peri, e, direction)
    best = gains.reshape(len(anchors), -1).argmax(axis=1) + len(nudge) * np.arange(len(anchors))
    return gains[best], chosen(orbits, best)


def neighbours_of(
    orbit: Geometry, fit: SystemFit, signal: Floats, direction: Floats
) -> tuple[Floats, Geometry]:
    """Orbits near an eccentric one that no descent would reach, and the share that each explains.

    Its two best observed passages may each come a little earlier or later, and another whole number
    of turns may lie between them. ``signal`` is its own, and ``fit`` lacks it.
    """
    turn = np.rint((fit.points.time - orbit.t_peri) / orbit.period)
    first, *others = dict.fromkeys(turn[np.argsort(-np.abs(signal))])
    between = others[0] - first if others else 1.0
    start, duration = orbit.t_peri + orbit.period * first, orbit.period * (1 - orbit.e) ** 1.5

    counts = np.r_[1:9, abs(between) + np.arange(-3, 4)]
    factor = np.unique(np.r_[_MULTIPLES, abs(between) / counts[counts > 0]])
    e = 1 - (1 - orbit.e) * factor ** (-2 / 3)
    found = [Geometry(orbit.period * factor, start, e, orbit.omega)]
    shifts = duration * np.r_[0, _SHIFTS, -np.array(_SHIFTS)]
    shifts = shifts[np.abs(shifts) < orbit.period / 5]
    one, other, flat = (x.ravel() for x in np.meshgrid(shifts, shifts, [0.5, 1, 2]))
    period = orbit.period + (other - one) / between
    found.append(Geometry(period, start + one, 1 - (1 - orbit.e) * flat, orbit.omega))
    period, t_peri, e, _ = joined(found)
    return _scored(fit, period, t_peri, e.clip(0, MAX_ECCENTRICITY), direction)


def unlabelled_orbits(fit: SystemFit, frequency: Floats, count: int) -> tuple[Floats, Geometry]:
    """Circular orbits that follow the distance of two stars, whichever is called the first.

    Returns the sum of the amplitudes with them.
    """
    points, (first, second) = fit.points, fit.points.pairs
    apart, time = points.rv[first] - points.rv[second], points.time[first]
    distance = fit.model.velocities(fit.values)
    distance[first] += np.abs(apart) - np.abs(apart).mean()
    direction = np.zeros(len(points))
    direction[first] = 1
    folded = replace(fit, noise=replace(fit.noise, points=replace(points, rv=distance)))
    # The distance repeats twice in a turn of a circle, and once for an eccentric orbit.
    powers = [sinusoid_power(folded, n * frequency, direction) for n in (1, 2, 3)]
    peaks = [highest_peaks(x, count) for x in (*powers[:2], np.sum(powers, axis=0))]
    tried = frequency[np.unique(np.concatenate(peaks))]
    phases, found = np.arange(12) * np.pi / 12, []
    for some in np.array_split(tried, _parts(len(tried), len(phases) * len(time))):
        curves = np.cos(TURN * some[:, None, None] * time + phases[:, None])
        overlap, norm = np.abs(curves) @ np.abs(apart), np.vecdot(curves, curves) + TINY
        top = np.arange(len(some)), (overlap**2 / norm).argmax(axis=1)
        omega = phases[top[1]] + np.pi * (np.sign(curves[top]) @ np.sign(apart) < 0)
        found.append([(overlap**2 / norm)[top], (overlap / norm)[top], 1 / some, omega])
    table = np.concatenate(found, axis=1)
    _, amplitude, period, omega = table[:, np.argsort(-table[0])[:count]]
    return amplitude, Geometry(period, 0 * period, 0 * period, omega)


def _scored(
    fit: SystemFit, period: Floats, t_peri: Floats, e: Floats, direction: Floats
) -> tuple[Floats, Geometry]:
    """The share that each of these orbits explains, and the orbits with their best omega."""
    time, found = fit.points.time, []
    for some in np.array_split(np.arange(len(e)), _parts(len(e), 10 * len(time))):
        mean = TURN * (time - t_peri[some, None]) / period[some, None]
        cosine, sine = true_anomaly(mean, e[some, None])
        found.append(_best_sums(fit, np.array([cosine + e[some, None], -sine], Single), direction))
    gains, omega = np.concatenate(found, axis=1)
    return gains, Geometry(period, t_peri, e, omega)


def _parts(count: int, cells_each: int) -> int:
    return min(math.ceil(count * cells_each / _CELLS), count)


@cache
def _table() -> Floats:
    """Two turns of each of the grid's orbits, so that an offset needs no wrapping."""
    e = np.array(list(_ECCENTRICITIES))[:, None]
    cosine, sine = true_anomaly(TURN * (np.arange(2 * _TABLE) + 1 / 2) / _TABLE, e)
    return np.array([cosine + e, -sine], Single).reshape(2, -1)


def _best_sums(fit: SystemFit, shapes: Floats, direction: Floats) -> tuple[Floats, Floats]:
    """The share of the residuals that the best sum of two shapes explains, and its omega.

    Given e and the time of periastron, the curve is linear in K cos(omega) and K sin(omega).
    """
    covariance = fit.noise.covariance
    basis, pulls = covariance.whiten(fit.absorbed), covariance.whiten(fit.residual)
    pulls = pulls - (basis @ pulls) @ basis
    vectors = np.r_[pulls[None] / max(float(np.linalg.norm(pulls)), TINY), basis]
    size = math.sqrt(np.mean(covariance.diagonal))
    shapes = covariance.whiten(shapes * (size * direction).astype(Single))
    sums = shapes.reshape(-1, len(pulls)) @ vectors.T.astype(shapes.dtype)
    sums = sums.reshape(*shapes.shape[:-1], -1)
    (c, s), taken = sums[..., 0].astype(float), sums[..., 1:]
    whole = [row_dot(shapes[i], shapes[j]) for i, j in ((0, 0), (0, 1), (1, 1))]
    cc, cs, ss = (
        x - row_dot(taken[i], taken[j]) for x, i, j in zip(whole, (0, 0, 1), (0, 1, 1), strict=True)
    )
    ridge = _SINGULAR * (whole[0] + whole[2]) + TINY
    cc, ss = cc + ridge, ss + ridge
    a, b = np.array([ss * c - cs * s, cc * s - cs * c]) / np.maximum(cc * ss - cs**2, ridge**2)
    return a * c + b * s, np.arctan2(b, a)
