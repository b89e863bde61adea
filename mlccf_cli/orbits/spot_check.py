"""Whether spots on a turning star would explain what was taken for companions.

An orbit keeps its phase and amplitude, and spots need not. A few Keplerians together can follow
spots that change, so the smaller companions are also put to the test all at once.
"""

import math
from functools import reduce

import numpy as np

from mlccf_cli.orbits.activity import SpotProcess
from mlccf_cli.orbits.fit import SystemFit, refine
from mlccf_cli.orbits.keplerian import K1, Keplerian
from mlccf_cli.orbits.significance import MAX_FAP, false_alarm

_COHERENT = 8.0
"""A companion whose K is over so many times the scatter that it leaves is no spot."""

_MOST_POINTS = 500
"""With more, the test would take much longer than the fit."""

_SLOWEST_ROTATION = 200.0
"""In days: that of the slowest dwarf stars."""

_MARGIN = 6.0
"""In chi-square. Spots that fit worse than one orbit by this much are ruled out."""


def spot_suspects(fit: SystemFit) -> set[Keplerian]:
    """The companions of unknown period that the velocities do not tell from spots."""
    sought = [x for x in fit.model.companions if "period_d" not in x.known]
    if fit.noise.process:
        return {x for x in sought if _is_at_rotation(fit, x)}
    if len(fit.points) > _MOST_POINTS or fit.points.n_stars > 1:
        return set()
    sought.sort(key=lambda x: -abs(fit.slots(x)[K1]))
    for i in range(len(sought) - 1):
        spots = _spots_for(fit, sought[i:])
        if spots and spots.evidence_cost < fit.evidence_cost - _MARGIN:
            return {x for x in sought[i:] if not _stands_beside(fit, spots, x)}
    return {
        companion
        for companion in sought
        if (spots := _spots_for(fit, [companion]))
        and spots.cost < fit.cost + _MARGIN
        and not _stands_beside(fit, spots, companion)
    }


def _is_at_rotation(fit: SystemFit, companion: Keplerian) -> bool:
    """Whether it is no stronger than the activity, and within the width of one of its harmonics."""
    variance, log_period, log_turns, _ = fit.noise.levels[-4:]
    harmonic, width = math.exp(log_period) / fit.period(companion), math.exp(-log_turns) / 6
    is_near = any(abs(harmonic - n) < width for n in (1, 2, 3))
    return is_near and abs(fit.slots(companion)[K1]) < 2 * math.sqrt(variance)


def _spots_for(fit: SystemFit, some: list[Keplerian]) -> SystemFit | None:
    """The fit with spots in the place of these companions; None if the first can be no spot."""
    left = reduce(SystemFit.without, some[1:], fit)
    scatter = math.sqrt(
        np.median(fit.noise.covariance.diagonal) + np.var(left.residual - fit.residual)
    )
    periods = [x for x in map(fit.period, some) if x < _SLOWEST_ROTATION]
    if abs(fit.slots(some[0])[K1]) > _COHERENT * scatter or not periods:
        return None
    starts = np.outer(periods, [1, 2, 3]).ravel()
    return left.without(some[0]).with_activity(SpotProcess(fit.points), starts)


def _stands_beside(fit: SystemFit, spots: SystemFit, companion: Keplerian) -> bool:
    """Whether the companion is significant even where spots are allowed."""
    assert spots.noise.process
    both = spots.plus(companion, fit.slots(companion))
    both = both.with_activity(spots.noise.process, [math.exp(spots.noise.levels[-3])])
    return false_alarm(refine(spots), refine(both), companion) < MAX_FAP
