"""The doubts about one companion: its aliases, its coverage, and whether it is the star's own."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import betainc

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.flags import Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.settings import INDICATORS, SHAPE_INDICATORS
from mlccf_cli.base.statistics import TINY_DOUBLE
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.orbits.keplerian import K1, K2, PERIOD, Keplerian
from mlccf_cli.orbits.noise import inverse_root
from mlccf_cli.orbits.significance import degrees_of_freedom
from mlccf_cli.orbits.system import MIN_SPARE, Finding

RIVAL_COST = 10.0
"""In -2 ln of the odds: another period must be 150 times less likely."""

MAX_K_ERROR, _INFLATED = 0.2, 1.5
"""With an error over this share of K, and so many times what a known shape would leave, the turns
of the curve were not seen."""

_HIGHEST_ECCENTRICITY = 0.993
"""Beyond this, e is at its bound."""

INDICATOR_ODDS = 2e-4
"""For each test of an indicator. All of them together then cry wolf once in 300 stars."""

_SPOTS_KMS = 3.0
"""Spots move a star by less. Under a larger orbit, a line's shape changes with its place on the
chip."""

_EARTH_PERIODS = {
    "a year": 365.256,
    "half a year": 182.628,
    "a day": 1.0,
    "a sidereal day": 0.99727,
}


def orbit_notes(fit: SystemFit, companion: Keplerian, finding: Finding) -> Iterator[Note]:
    """All doubts about a companion that is significant."""
    yield from _on_period(fit, companion, finding.search.fits)
    yield from _on_coverage(fit, companion)
    yield from _on_indicators(fit, companion)


def _on_period(fit: SystemFit, companion: Keplerian, fits: Sequence[SystemFit]) -> Iterator[Note]:
    period, error = fit.period(companion), fit.errors[fit.model.place(companion)][PERIOD]
    span, (best, *others) = fit.points.span, fits
    apart = max(5 * error / period**2, 0.05 / span)
    rivals = [
        f"{x.period(companion):.5g}"
        for x in others
        if abs(1 / x.period(companion) - 1 / period) > apart
        and x.evidence_cost - best.evidence_cost < RIVAL_COST
    ]
    if rivals:
        periods = " or ".join(list(dict.fromkeys(rivals))[:3])
        yield OrbitFlag.RIVAL_PERIOD.note(f"A period of {periods} days fits nearly as well.")
    shortest, longest = companion.periods
    if "period_d" in companion.known:
        return
    if period > span:
        yield OrbitFlag.LONG_PERIOD.note(
            f"The period is longer than the {span:.4g} days of the data."
        )
    elif min(period - shortest, longest - period) < error / 2:
        yield OrbitFlag.RIVAL_PERIOD.note(
            "The period lies at an end of the range.", "Widen --period-range."
        )
    for name, days in _EARTH_PERIODS.items():
        if abs(period - days) < min(3 * error, period**2 / span / 4):
            yield OrbitFlag.EARTH_PERIOD.note(f"The period is {name}, within its error.")
    for other in (x for x in fit.model.companions if x is not companion):
        pair = replace(fit.model, companions=(companion, other))
        values = np.r_[fit.values[: len(pair.baseline)], fit.slots(companion), fit.slots(other)]
        if pair.crowding(values):
            cause = (
                f"This orbit crosses that of {fit.period(other):.5g} days, which could not last."
            )
            remedy = "The two may be one signal that changes: try --noise activity."
            yield OrbitFlag.RESIDUAL_STRUCTURE.note(cause, remedy)


def _on_coverage(fit: SystemFit, companion: Keplerian) -> Iterator[Note]:
    model, place = fit.model, fit.model.place(companion)
    slots, errors = fit.slots(companion), fit.errors[place]
    linear, alone = model.linear[model.free], np.zeros(len(fit.values))
    alone[model.linear] = np.linalg.norm(
        inverse_root(fit.normal[np.ix_(linear, linear)])[0], axis=0
    )
    is_rough = errors[K1] > max(MAX_K_ERROR * abs(slots[K1]), _INFLATED * alone[place][K1])
    is_at_bound = (
        companion.shape_of(slots)[0] > _HIGHEST_ECCENTRICITY and "e" not in companion.known
    )
    if is_rough or is_at_bound or errors[K1] > abs(slots[K1]) / 2:
        yield OrbitFlag.POOR_COVERAGE.note(
            "The data leave the curve's turns open, so the elements are rough."
        )
    is_largest = abs(slots[K1]) >= max(abs(fit.slots(x)[K1]) for x in model.companions)
    if fit.points.n_stars > 1 and is_largest and slots[K2] < 3 * errors[K2]:
        yield OrbitFlag.POOR_COVERAGE.note(
            "The second star does not move against the first.",
            "It may be a third star, or the sky.",
        )


def _on_indicators(fit: SystemFit, companion: Keplerian) -> Iterator[Note]:
    points, found = fit.points, []
    own = (fit.residual - fit.noise.activity(fit.residual)) + fit.model.signal(
        fit.values, companion
    )
    names = {name for epoch in points.epochs for name in epoch.indicators}
    for name in INDICATORS + SHAPE_INDICATORS * bool(fit.slots(companion)[K1] < _SPOTS_KMS):
        if name not in names:
            continue
        values = np.array([x.indicators.get(name, np.nan) for x in points.epochs])[points.epoch]
        rows = np.flatnonzero(np.isfinite(values) & (points.star == 0))
        angle = 2 * np.pi * points.time[rows] / fit.period(companion)
        zeros = fit.model.baseline[:, rows].T
        spare = degrees_of_freedom(fit, own) + fit.model.n_free
        if _odds(values[rows], zeros, [own[rows]], spare) < INDICATOR_ODDS:
            found.append(f"{name} follows the velocities")
        elif _odds(values[rows], zeros, [np.cos(angle), np.sin(angle)], spare) < INDICATOR_ODDS:
            found.append(f"{name} shares their period")
    if found:
        yield OrbitFlag.ACTIVITY.note(f"The signal may be the star's own: {'; '.join(found)}.")


def _odds(values: Floats, zeros: Floats, terms: Sequence[Floats], independent: float) -> float:
    """That noise would let these terms explain as much, if so many values are independent."""
    spare = min(len(values), independent) - zeros.shape[1] - len(terms)
    if spare < MIN_SPARE or not np.ptp(values):
        return 1.0
    without, with_ = (
        np.sum((values - x @ np.linalg.lstsq(x, values, rcond=None)[0]) ** 2)
        for x in (zeros, np.column_stack([zeros, *terms]))
    )
    return float(betainc(spare / 2, len(terms) / 2, min(with_ / max(without, TINY_DOUBLE), 1)))
