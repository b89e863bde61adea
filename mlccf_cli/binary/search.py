"""From the plane to a pair of stars, or to the finding that there is no second one."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.binary.likelihood import (
    Moments,
    Point,
    Prior,
    Ratio,
    climb,
    covariance,
    log_likelihood,
)
from mlccf_cli.binary.plane import Plane, explained_alone, whole_plane
from mlccf_cli.binary.pooled import Pooled
from mlccf_cli.binary.sums import Sums
from mlccf_cli.core.schemes import ML

PROMISING = 3.0
"""A candidate that stands fewer scatters high in the search is not refined."""
BRIGHT_SHARE = 0.1
"""A second star with this share of the first's signal outweighs any misfit of the line shape."""
TOO_CLOSE = 0.75
"""In widths of the peak. So close a pair only reshapes the lines, which proves nothing if the
templates misfit them anyway."""
SPOT_SHARE = 0.007
"""Within the first star's lines, a spot or a transiting planet looks like a star this faint."""
SHARE_PER_MISMATCH = 2.0
"""There a misfit of the template, such as a lopsided instrument profile, looks like a star of up to
this many times its size."""
SWAP_SIGMAS = 4.0
_LEAST_START = 0.3
_MIRROR_LOSS = 0.015
"""The search plane may be off by this share of its height."""


class Evidence(Protocol):
    """An exposure's pixels, or saved sums, prepared at a point."""

    @property
    def point(self) -> Point: ...

    @property
    def widths(self) -> Floats: ...

    def moments(self, point: Point) -> Moments: ...

    def refined(self, point: Point, *, free: bool) -> Self: ...

    def sums(self) -> Sums: ...

    def blend_significance(self, pooled: Pooled, *, alike: bool) -> float: ...


@dataclass(frozen=True)
class Trial:
    evidence: Evidence
    pooled: Pooled
    significance: float
    """Of the weaker star."""
    needed: float

    @property
    def near(self) -> bool:
        return abs(self.evidence.point.separation) < self.pooled.zone

    @property
    def leaves_a_peak(self) -> bool:
        pooled = self.pooled
        return bool(
            pooled.rest(1 - pooled.strong).max() > 0.8 * min(self.needed, 5) * pooled.scatter
        )

    @property
    def significant(self) -> bool:
        return self.significance >= self.needed


@dataclass(frozen=True)
class Finding:
    trial: Trial | None
    """The best that was tried."""
    found: bool
    significance: float
    needed: float
    first: Pooled
    """About the first template's own peak."""
    swappable: bool = False
    """The stars' places can be exchanged with little loss."""


@dataclass(frozen=True)
class Search:
    lag_range: tuple[float, float]
    prior: Prior
    alike: bool
    """The two templates are one."""
    peak_width: float

    def run(self, start: Evidence) -> Finding:
        """``start`` is prepared for the first star alone."""
        first = Pooled(start.sums(), start.point, self.peak_width)
        plane, alone = whole_plane(first, self.lag_range), explained_alone(first, self.lag_range)
        apart = plane.apart(first.zone)
        # With one template, half the plane is the other's mirror image, and is known less well.
        one, two = (np.abs(axis - start.point.lags[0]) for axis in plane.axes)
        half = (one[:, None] <= two) | (not self.alike)
        (far_value, far), (near_value, near) = plane.best(apart & half), plane.best(~apart & half)
        near_gain, far_gain = (
            math.sqrt(max(value - alone, 0)) / first.scatter for value in (near_value, far_value)
        )
        # Both sides get their turn: a misfit of the first star's line shape may outdo a faint star
        # further off, and noise further off may outdo a pair at its conjunction.
        trials: list[Trial] = []
        for is_far in (True, False) if far_gain > near_gain else (False, True):
            if any(trial.significant for trial in trials):
                break
            if is_far and far_gain > PROMISING and all(t.leaves_a_peak for t in trials):
                trials.append(self._tried(start, far))
            elif not is_far and (near_gain > PROMISING or self.prior.seen):
                if self.prior.ratio is not None:
                    near = whole_plane(first, self.lag_range, self.prior.ratio).best(~apart)[1]
                trials.append(self._tried(start, _parted(near, _LEAST_START * start.widths.min())))
        chosen = next((trial for trial in trials if trial.significant), None)
        chosen = chosen or next((trial for trial in trials if self._must_be_here(trial)), None)
        if chosen is None:
            top = max(trials, key=lambda trial: trial.significance, default=None)
            significance = max(top.significance if top else 0.0, far_gain * (far_gain < PROMISING))
            needed = top.needed if top else first.needed(1, self.lag_range)
            blend = next(
                (t for t in trials if t.near and (self.prior.seen or self.beats_plain(t))), None
            )
            return Finding(blend or top, False, significance, needed, first)
        chosen, swappable = self._labelled(chosen)
        return Finding(chosen, True, chosen.significance, chosen.needed, first, swappable)

    def _tried(self, start: Evidence, point: Point, *, again: bool = True) -> Trial:
        held = self.prior.ratio
        point = self._ordered(point)
        point = replace(point, ratio=held or point.ratio)
        evidence = start.refined(point, free=held is None)
        if held is None and (ordered := self._ordered(evidence.point)) is not evidence.point:
            evidence = evidence.refined(ordered, free=True)
        pooled = Pooled(evidence.sums(), evidence.point, self.peak_width)
        weak = 1 - pooled.strong
        significance, needed = pooled.significance(weak), pooled.needed(weak, self.lag_range)
        moved = abs(evidence.point.lags[pooled.strong] - start.point.lags[0]) > pooled.zone
        if again and (pooled.strong == 1 or moved) and significance < needed:
            # The first search was blind to a faint star beside one that it had not yet taken out.
            other = whole_plane(pooled, self.lag_range).best()[1]
            if np.any(np.abs(np.subtract(other.lags, evidence.point.lags)) > evidence.widths):
                return self._tried(evidence, other, again=False)
        trial = Trial(evidence, pooled, significance, needed)
        widths = abs(evidence.point.separation) / self.peak_width
        misfit = 0.0 if held else min(SHARE_PER_MISMATCH * pooled.mismatch, BRIGHT_SHARE)
        faint = pooled.strengths.min() < max(SPOT_SHARE, misfit) * pooled.strengths.max()
        if (faint and widths < 2) or (pooled.excess > 1 and widths < TOO_CLOSE):
            trial = replace(trial, significance=0.0)
        elif trial.near and significance > PROMISING:
            resolved = evidence.blend_significance(pooled, alike=self.alike)
            trial = replace(trial, significance=min(significance, resolved))
        low, high = self.lag_range
        inside = all(low <= lag <= high for lag in evidence.point.lags)
        return trial if inside else replace(trial, needed=np.inf)

    def _ordered(self, point: Point) -> Point:
        """With one template for both, the first star is the brighter, unless the ratio says no."""
        law, held = point.ratio, self.prior.ratio
        if not self.alike or law is None or law.log * (-held.log if held else 1) <= 0:
            return point
        return Point(point.lags[::-1], Ratio(-law.log, -law.slope, law.pivot))

    def beats_plain(self, trial: Trial) -> bool:
        """Whether two stars fit better than the template as it is."""
        return trial.pooled.significance(1 - trial.pooled.strong) >= trial.needed

    def _must_be_here(self, trial: Trial) -> bool:
        """A star that is known to exist, and would show anywhere else, lies within the other."""
        pooled = trial.pooled
        if self.prior.ratio is None or not trial.near:
            return False
        weaker, stronger = np.sort(pooled.strengths)
        clear = weaker > BRIGHT_SHARE * stronger or pooled.excess == 1
        if not (clear and pooled.height(1 - pooled.strong) > 1.5 * trial.needed):
            return False
        amount, error = pooled.own_amount(1 - pooled.strong)
        agrees = abs(amount - pooled.amounts[1 - pooled.strong]) < 0.5 * amount + 5 * error
        return agrees and (self.prior.seen or self.beats_plain(trial))

    def _labelled(self, trial: Trial) -> tuple[Trial, bool]:
        """The trial or its mirror image, whichever fits better, and whether that is in doubt."""
        evidence, pooled, held = trial.evidence, trial.pooled, self.prior.ratio
        point = evidence.point
        if self.alike and held is None:
            assert point.ratio is not None
            here = evidence.moments(point)
            errors = covariance(ML, here.select(here.present).surface(point), None)
            error = np.inf if errors is None else pooled.excess * math.sqrt(abs(errors[2, 2]))
            return trial, abs(point.ratio.log) < SWAP_SIGMAS * error
        mirror = _mirrored(trial, whole_plane(pooled, self.lag_range, held), held)
        if mirror is None:
            return trial, False
        rows = (here := evidence.moments(point)).present
        for _ in range(6):
            there, before = evidence.moments(mirror).select(rows), mirror
            mirror = climb(ML, there, mirror, 0.3 * evidence.widths, free=held is None)
            if np.all(np.abs(np.subtract(mirror.lags, before.lags)) < 0.03 * evidence.widths):
                break
        if np.all(np.abs(np.subtract(mirror.lags, point.lags)) < 0.1 * evidence.widths):
            return trial, False
        lead = 2 * (log_likelihood(here.select(rows), point) - log_likelihood(there, mirror))
        doubtful = abs(lead) < (SWAP_SIGMAS * pooled.excess) ** 2
        if lead < 0:
            other = self._tried(evidence, mirror, again=False)
            if np.isfinite(other.needed):
                return other, doubtful
            return trial, True
        return trial, doubtful


def _parted(point: Point, least: float) -> Point:
    """Two like stars in one place are a saddle, from which no slope leads away."""
    if abs(point.separation) >= least or point.ratio is None:
        return point
    share = 1 / (1 + math.exp(-point.ratio.log))
    middle = point.lags[0] + share * point.separation
    return replace(point, lags=(middle - share * least, middle + (1 - share) * least))


def _mirrored(trial: Trial, plane: Plane, held: Ratio | None) -> Point | None:
    """The best point near that with the stars on each other's sides, if it is any good."""
    point, strengths = trial.evidence.point, trial.pooled.strengths
    targets = [np.array(point.lags[::-1])]
    if trial.near:
        targets.append(2 * np.average(point.lags, weights=strengths) - np.array(point.lags))
    allowed = np.zeros(plane.explained.shape, bool)
    for target in targets:
        near = [
            np.abs(a - t) < w
            for a, t, w in zip(plane.axes, target, trial.evidence.widths, strict=True)
        ]
        allowed |= np.outer(*near)
    allowed &= (plane.axes[1] - plane.axes[0][:, None]) * point.separation < 0
    value, best = plane.best(allowed)
    slack = (2 * SWAP_SIGMAS * trial.pooled.scatter) ** 2
    if value + slack < (1 - _MIRROR_LOSS) * plane.explained.max():
        return None
    if trial.near and held is not None:
        return Point((float(targets[1][0]), float(targets[1][1])), held)
    return replace(best, ratio=held or best.ratio)
