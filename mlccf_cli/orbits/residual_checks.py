"""What the residuals hold that the model lacks. Each finding names the option that would add it."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from mlccf_cli.base.flags import Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.orbit_settings import Estimate, OrbitOptions
from mlccf_cli.orbits.fit import SystemFit, refine
from mlccf_cli.orbits.keplerian import K1, Keplerian
from mlccf_cli.orbits.search import seek_sinusoid, usual_periods
from mlccf_cli.orbits.significance import MAX_FAP, false_alarm, improvement_odds
from mlccf_cli.orbits.system import times_needed

STRUCTURE_ODDS = 1e-3
"""For each test of the residuals."""

_LEAST_CORRELATION = 0.35
"""Of one night's residual with the next's. Less leaves the errors true within a factor 1.5."""

_LEAST_POINTS = 8
"""Fewer cannot show a correlation."""

_LEAST_SHARE = 0.5
"""Of the spare points, or else 9: a term that gains less in chi-square cannot be significant."""


def residual_notes(fit: SystemFit, options: OrbitOptions) -> Iterator[Note]:
    """The simplest term that the residuals call for; else a period in them; else a correlation."""
    notes = list(baseline_notes(fit)) or list(_another_period(fit, options))
    yield from notes or _correlation(fit, options)


def baseline_notes(fit: SystemFit) -> Iterator[Note]:
    """On an offset between two stars, and on a drift."""
    model, points = fit.model, fit.points
    may_differ = points.n_stars > 1 and not model.gamma2
    if may_differ and (offset := _significant_term(fit, "gamma2", len(points.instruments))):
        cause = f"The second star's systemic velocity is {offset:+.2g} km/s from the first's."
        yield OrbitFlag.SECOND_GAMMA.note(cause)
    if not model.trend and (drift := _significant_term(fit, "trend", len(model.baseline))):
        cause = f"The residuals drift by {drift * points.span:+.2g} km/s over the data."
        yield OrbitFlag.RESIDUAL_STRUCTURE.note(cause, "Give --trend, or one more companion.")


def _least_gain(fit: SystemFit) -> float:
    return min(_LEAST_SHARE * (len(fit.points.night_starts) - fit.model.n_free), 9)


def _significant_term(fit: SystemFit, name: str, place: int) -> float | None:
    """The value that a term of the baseline would get, if the likelihood asks for it."""
    model = replace(fit.model, **{name: True})  # type: ignore[arg-type]
    wider = replace(fit, model=model, values=np.insert(fit.values, place, 0.0))
    pull = fit.noise.covariance.solve(fit.residual) @ model.baseline[place] * wider.errors[place]
    if pull**2 < _least_gain(fit) or len(fit.points) <= model.n_free:
        return None
    wider = refine(wider)
    odds = improvement_odds(fit, wider, model.baseline[place], 1)
    return float(wider.values[place]) if odds < STRUCTURE_ODDS else None


def _another_period(fit: SystemFit, options: OrbitOptions) -> Iterator[Note]:
    usual = usual_periods(fit.points.span)
    shortest, longest = options.period_range or usual
    sinusoid = Keplerian((min(shortest, usual[0]), max(longest, usual[1])), {"e": Estimate(0.0)})
    if len(np.unique(fit.points.time)) < times_needed(fit.model.plus(sinusoid)):
        return
    wider = seek_sinusoid(fit, sinusoid, 1.5 * _least_gain(fit))
    if wider is None or not (fap := false_alarm(fit, wider, sinusoid)) < MAX_FAP:
        return
    period, count = wider.period(sinusoid), len(fit.model.companions) + 1
    remedy = f"Give --companions {count}" + ("." if fit.noise.process else ", or --noise activity.")
    for other in fit.model.companions:
        if other.is_circular and abs(2 / fit.period(other) - 1 / period) * fit.points.span < 1 / 2:
            remedy = "That is half an orbit's period: leave its eccentricity free."
    yield OrbitFlag.RESIDUAL_PERIOD.note(
        f"The residuals hold a period of {period:.5g} days, with K = "
        f"{np.abs(wider.slots(sinusoid)[K1:]).max():.2g} km/s and a fap of {fap:.1g}.",
        remedy,
    )


def _correlation(fit: SystemFit, options: OrbitOptions) -> Iterator[Note]:
    """Of each night with the next; where nights share no error, of each point with the next."""
    points, noise = fit.points, fit.noise
    if noise.process or len(points) < _LEAST_POINTS:
        return
    nightly, residual = noise.nightly_at(noise.levels), fit.residual * ~noise.outliers
    pulls, firsts = residual * nightly.root, np.arange(len(points))
    if noise.is_nightly.any() and points.n_nights > 1:
        sums = points.night_sums(residual / nightly.white)
        pulls, firsts = sums / np.sqrt(nightly.night_weight * nightly.growth), points.night_starts
    time, star = points.time[firsts], points.star[firsts]
    order = np.lexsort((time, star))
    pulls, gaps, is_same = pulls[order], np.abs(np.diff(time[order])), np.diff(star[order]) == 0
    # Activity fades within weeks, so the closer half of the neighbours is tested too.
    for close in (is_same, is_same & (gaps <= np.median(gaps))):
        one, next_ = pulls[:-1][close], pulls[1:][close]
        correlation = float(2 * one @ next_ / (one @ one + next_ @ next_ + 1e-100))
        sigmas = math.atanh(np.clip(correlation, 0, 0.999)) * math.sqrt(max(len(one) - 3, 0))
        if correlation > _LEAST_CORRELATION and ndtr(-sigmas) < STRUCTURE_ODDS / 2:
            is_nightly = options.noise == "white" and len(points.night_starts) < len(points)
            yield OrbitFlag.RESIDUAL_STRUCTURE.note(
                f"Neighbouring residuals correlate by {correlation:.2f}: the errors are too small.",
                "Try --noise auto." if is_nightly else None,
            )
            return
