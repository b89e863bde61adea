"""One object's orbit, from its velocities: the best of the starts, or the reason for none."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import betainc

from mlccf_cli.base.arrays import Floats, Ints
from mlccf_cli.base.flags import FAILED, OK, WARNING, Flag, Note, verdict
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.settings import INDICATORS, SHAPE_INDICATORS
from mlccf_cli.base.statistics import TINY, TINY_DOUBLE
from mlccf_cli.base.text import shortened
from mlccf_cli.orbits.elements import elements_of
from mlccf_cli.orbits.fit import Constraints, Keplerian, fit_keplerian, no_orbit, with_hidden_swaps
from mlccf_cli.orbits.kepler import MAX_ECCENTRICITY
from mlccf_cli.orbits.points import Points
from mlccf_cli.orbits.search import SHORTEST_DAYS, Periodogram, search_periods
from mlccf_cli.records.orbits import Epoch, OrbitFit

MAX_FAP = 1e-3
"""An orbit that noise would give more often is none."""

RIVAL_COST = 12.0
"""In chi-square: another period must fit worse by this, which is odds of 400 to 1."""

MIN_SPARE = 3
"""Points beyond the parameters. With fewer, any period fits."""

MAX_K_ERROR = 0.2
"""Of K. With more, the turns of the curve were not seen, and the errors are only rough."""

MAX_OUTLIER_SHARE = 0.15
"""More outliers than this are no accidents: the curve is not one Keplerian."""

INDICATOR_ODDS = 2e-4
"""For each test of an indicator. All of them together then cry wolf once in 300 stars."""

_SPOTS_KMS = 3.0
"""Spots move a star by less. Under a larger orbit, a line's shape changes with its place on the
chip."""

_LONGEST_SPAN = 49_000.0
"""In days. A greater gap is that between JD, MJD and JD - 2450000."""

_STARTS, _POLISHED_BUDGET = (3, 10), 600
"""The fewest and the most starts that are fitted, and their number times the points."""


@dataclass(frozen=True)
class OrbitOptions:
    """The keywords of ``fit_orbit`` that bear on one object."""

    period: float | None = None
    period_range: tuple[float, float] | None = None
    circular: bool = False
    trend: bool = False


@dataclass(frozen=True)
class OrbitDetail:
    """What lies behind a row, for its picture."""

    fit: Keplerian
    periodogram: Periodogram


def solve_orbit(
    name: str, epochs: Sequence[Epoch], options: OrbitOptions, notes: Sequence[Note] = ()
) -> tuple[OrbitFit, OrbitDetail | None]:
    """The row, and the fit behind it if one was made."""
    notes = [*_timing_and_frame(epochs), *notes]
    if any(note.status == FAILED for note in notes):
        return orbit_row(name, len(epochs), notes), None
    points = Points.of(epochs, trend=options.trend) if epochs else None
    needed = MIN_SPARE + 6 - 2 * options.circular - bool(options.period) + options.trend
    needed += len(points.instruments) - 1 if points else 0
    if points is None or len({x.bjd for x in epochs}) < needed - 2 * (points.n_stars - 1):
        text = f"This fit needs usable rows at {needed} different times, and has {len(epochs)}."
        return orbit_row(name, len(epochs), [OrbitFlag.TOO_FEW_POINTS.note(text), *notes]), None

    usual = min(SHORTEST_DAYS, points.span / 10), 3 * points.span
    periods = (options.period,) * 2 if options.period else options.period_range or usual
    constraints = Constraints((periods[0], periods[1]), options.circular)
    count = int(np.clip(_POLISHED_BUDGET / len(epochs), *_STARTS))
    starts, periodogram = search_periods(
        points, constraints.period_range, circular=options.circular, count=count
    )
    best, *others = sorted(
        (fit_keplerian(points, x, constraints) for x in starts), key=lambda x: x.cost
    )
    best = with_hidden_swaps(best, points, constraints)
    detail, fap = OrbitDetail(best, periodogram), _false_alarm(best, points, constraints)
    if not fap < MAX_FAP:
        text = f"The best orbit ({1 / best.values[0]:.5g} days) has false-alarm odds of {fap:.2g}."
        fields: dict[str, Any] = {
            "fap": fap,
            "rms_kms": float(np.std(no_orbit(points).residual[points.star == 0])),
        }
        return orbit_row(name, len(epochs), [OrbitFlag.NO_ORBIT.note(text), *notes], fields), detail

    fields = elements_of(best, constraints) | {
        "fap": fap,
        "outliers": _labels(points, points.epoch[best.noise.weight < 1]),
        "swapped": _labels(points, points.pairs[0][best.swaps]),
    }
    notes = [
        *_doubts(best, others, constraints, fields),
        *_activity(best),
        *_repairs(fields, len(epochs)),
        *notes,
    ]
    return orbit_row(name, len(epochs), notes, fields), detail


def orbit_row(
    name: str, n_epochs: int, notes: Sequence[Note], fields: Mapping[str, Any] | None = None
) -> OrbitFit:
    """With the status, flags and message of these notes."""
    return OrbitFit(object=name, n_epochs=n_epochs, **(fields or {}), **verdict(notes))


def _timing_and_frame(epochs: Sequence[Epoch]) -> Iterator[Note]:
    frames, times = sorted({x.frame for x in epochs} - {""}), [x.bjd for x in epochs]
    if len(frames) > 1:
        odd = next(x.label for x in epochs if x.frame == frames[0])
        text = f"Its frames are mixed: some rows are {frames[-1]}, but {odd} is {frames[0]}."
        yield Flag.MIXED_FRAMES.note(text, "Measure all in one frame.")
    elif frames == ["as-given"]:
        text = "The velocities have no barycentric correction, so they may hold the Earth's motion."
        yield Flag.NO_BERV.note(text, "Measure again with --coords and --site, or --frame.")
    if times and max(times) - min(times) > _LONGEST_SPAN:
        text = f"Its times run from {min(times):.1f} to {max(times):.1f}: they have two zeros."
        yield Flag.TIME_CONFLICT.note(text, "Give full Julian dates in all.", status=FAILED)


def _labels(points: Points, epochs: Ints) -> tuple[str, ...]:
    return tuple(points.epochs[i].label for i in np.unique(epochs))


def _false_alarm(fit: Keplerian, given: Points, constraints: Constraints) -> float:
    """An F test, whose noise is taken from the residuals, times the orbits that could have
    fitted."""
    count, terms = len(given.rv), fit.n_parameters - given.baseline.shape[1]
    # Each cost has the variance of its own degrees of freedom, which this undoes.
    gain = no_orbit(given).cost + given.baseline.shape[1] - fit.cost - fit.n_parameters
    left = (
        math.exp(-max(gain, 0) / count)
        * (count - fit.n_parameters)
        / (count - given.baseline.shape[1])
    )
    single = betainc(max(count - fit.n_parameters, 1) / 2, terms / 2, min(left, 1))
    low, high = constraints.period_range
    sharpness = (1 - min(float(np.hypot(*fit.values[2:4])), MAX_ECCENTRICITY)) ** -2
    return float(-math.expm1(-single * (1 + (1 / low - 1 / high) * given.span) * sharpness))


def _doubts(
    best: Keplerian,
    others: Sequence[Keplerian],
    constraints: Constraints,
    fields: Mapping[str, Any],
) -> Iterator[Note]:
    points, frequency = best.points, best.values[0]
    apart = max(5 * math.sqrt(best.covariance[0, 0]), 0.05 / points.span)
    share = max(1 - best.n_parameters / len(points.rv), TINY)
    rivals = [
        x
        for x in others
        if abs(x.values[0] - frequency) > apart and (x.cost - best.cost) * share < RIVAL_COST
    ]
    if rivals:
        periods = " or ".join(dict.fromkeys(f"{1 / x.values[0]:.5g}" for x in rivals[:3]))
        yield OrbitFlag.RIVAL_PERIOD.note(f"A period of {periods} days fits nearly as well.")
    low, high = constraints.period_range
    if 1 / frequency > points.span:
        yield OrbitFlag.LONG_PERIOD.note(
            f"The period is longer than the {points.span:.4g} days of the data."
        )
    elif (
        low < high
        and min(frequency - 1 / high, 1 / low - frequency) < math.sqrt(best.covariance[0, 0]) / 2
    ):
        yield OrbitFlag.RIVAL_PERIOD.note(
            "The period lies at an end of the range.", "Widen --period-range."
        )
    if fields["k_err_kms"] > MAX_K_ERROR * fields["k_kms"] or fields["e"] > MAX_ECCENTRICITY - 0.02:
        yield OrbitFlag.POOR_COVERAGE.note(
            "The data leave the curve's turns open, so the elements are rough."
        )
    if points.n_stars > 1 and fields["k2_kms"] < 3 * fields["k2_err_kms"]:
        yield OrbitFlag.POOR_COVERAGE.note(
            "The second star does not move against the first.",
            "It may be a third star, or the sky.",
        )


def _repairs(fields: Mapping[str, Any], n_epochs: int) -> Iterator[Note]:
    if swapped := fields["swapped"]:
        yield OrbitFlag.STARS_SWAPPED.note(f"The two stars were exchanged in {shortened(swapped)}.")
    if outliers := fields["outliers"]:
        status = WARNING if len(outliers) > max(MAX_OUTLIER_SHARE * n_epochs, 2) else OK
        yield OrbitFlag.OUTLIERS.note(
            f"Weighted down for lying far from the curve: {shortened(outliers)}.", status=status
        )


def _activity(fit: Keplerian) -> Iterator[Note]:
    points, found = fit.points, []
    for name in INDICATORS + SHAPE_INDICATORS * bool(fit.values[4] < _SPOTS_KMS):
        values = np.array([x.indicators.get(name, np.nan) for x in points.epochs])
        rows = np.flatnonzero(np.isfinite(values))
        angle, zeros = 2 * np.pi * fit.values[0] * points.time[rows], points.baseline[rows]
        if _odds(values[rows], zeros, [points.rv[rows]]) < INDICATOR_ODDS:
            found.append(f"{name} follows the velocities")
        elif _odds(values[rows], zeros, [np.cos(angle), np.sin(angle)]) < INDICATOR_ODDS:
            found.append(f"{name} shares their period")
    if found:
        yield OrbitFlag.ACTIVITY.note(f"The signal may be the star's own: {'; '.join(found)}.")


def _odds(values: Floats, zeros: Floats, terms: Sequence[Floats]) -> float:
    """That noise would let these terms explain as much."""
    spare = len(values) - zeros.shape[1] - len(terms)
    if spare < MIN_SPARE or not np.ptp(values):
        return 1.0
    without, with_ = (
        np.sum((values - x @ np.linalg.lstsq(x, values, rcond=None)[0]) ** 2)
        for x in (zeros, np.column_stack([zeros, *terms]))
    )
    return float(betainc(spare / 2, len(terms) / 2, min(with_ / max(without, TINY_DOUBLE), 1)))
