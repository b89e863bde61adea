"""The peaks of an exposure's CCFs: where the star may be, and whether another rivals it."""

from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, ratio, row_dot
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import FWHM_PER_SIGMA
from mlccf_cli.core.ccf import Ccfs
from mlccf_cli.core.presence import Presence, judge

ALONE = 0.8
"""A peak is the only place for the template if no other has this share of its height."""
RIVAL_SHARE = 0.3
"""Chance alignments of lines stay below this share of the true peak; a second star may not."""
_MIN_SEARCHED = to_lag(1000.0)
"""The odds are reckoned over at least this span, so a narrow range cannot promote a bump."""
_INVERTED = 1.2
"""A trough this many times as deep as the highest peak is high outdoes it by more than chance."""
_SADDLE = 0.7
"""Two peaks are apart if the function between them falls to this share of the lower one."""


@dataclass(frozen=True)
class PeakCandidate:
    """A peak of the detection function, and how far it stands above chance."""

    lag: float
    presence: Presence
    width: float
    """Gaussian sigma, from the width at half height."""
    height: float = 1.0
    """In units that the peaks of one detection share."""
    match: float = 0.0
    """The orders' mean correlation."""
    expected_match: float = 0.0
    """What the template's own star would give at this S/N."""
    asymmetry: float = 0.0
    """The most by which its two sides differ, over its height; zero if chance could do that."""


@dataclass(frozen=True)
class Detection:
    """What the search found: the highest peak in the range, and any that rivals it."""

    best: PeakCandidate | None
    rival: PeakCandidate | None = None
    """Another significant peak of comparable or greater height, in the range or not."""
    inverted: bool = False
    """The deepest trough outdoes every peak: emission met absorption."""
    others: tuple[PeakCandidate, ...] = ()
    """Peaks that are about as high as the best, or higher, whether significant or not."""

    @property
    def star(self) -> PeakCandidate | None:
        """The peak that is taken for the star, if any."""
        if self.best is None or self.inverted or self.best.presence.margin < 1:
            return None
        return (
            None if self.rival and self.best.height < RIVAL_SHARE * self.rival.height else self.best
        )


def searched_span(lag_range: tuple[float, float]) -> float:
    """The span of lags over which a search's false-alarm odds are reckoned."""
    return max(lag_range[1] - lag_range[0], _MIN_SEARCHED)


def detection_function(ccfs: Ccfs) -> tuple[Floats, Floats, Floats]:
    """sum u_i C_i(s) with u_i = expected_i / var(C_i), scaled to an even scatter along s.

    It is linear in the C_i, so chance gives it a Gaussian distribution, which ML and DC lack. An
    order's own peak counts in var(C_i), so one bright order cannot outvote the rest. Also returns
    the height that the template's own star would give at each s, and that of C = 1.
    """
    present = np.isfinite(ccfs.values)
    values = np.where(present, ccfs.values, 0)
    variance = ratio(row_dot(values, values), present.sum(axis=1))
    weights = ratio(ccfs.expected, variance)
    shares = present.astype(values.dtype)
    scatter = np.sqrt((weights**2 * variance) @ shares)
    expected = ratio((weights * ccfs.expected) @ shares, scatter)
    return ratio(weights @ values, scatter, fill=np.nan), expected, ratio(weights @ shares, scatter)


def detect_peak(ccfs: Ccfs, lag_range: tuple[float, float]) -> Detection:
    """Find the highest peak in the range, and hold it and any rival against the other lags."""
    chance, expected, perfect = detection_function(ccfs)
    curve = np.nan_to_num(chance)
    middle = curve[1:-1]
    tops = 1 + np.flatnonzero((middle > curve[:-2]) & (middle >= curve[2:]) & (middle > 0))
    if not (peaks := tops[np.argsort(-curve[tops])].tolist()):
        return Detection(None)

    def candidate(column: int, away: Bools) -> PeakCandidate:
        sample = np.where(away, chance, np.nan)
        return PeakCandidate(
            lag=ccfs.start + ccfs.step * locate_vertex(curve, column),
            presence=judge(float(curve[column]), sample, searched_span(lag_range) / ccfs.step),
            width=ccfs.step * peak_columns(curve, column, 1 / 2).sum() / round(FWHM_PER_SIGMA, 3),
            height=float(curve[column] / curve[top]),
            match=float(curve[column] / perfect[column]),
            expected_match=float(expected[column] / perfect[column]),
        )

    top, rival = peaks[0], None
    away = ~peak_columns(curve, top, 0.0)
    second = next((s for s in peaks[1:] if _stands_apart(curve, s, top)), None)
    if second is not None and curve[second] >= RIVAL_SHARE * curve[top]:
        away_from_both = away & ~peak_columns(curve, second, 0.0)
        if (other := candidate(second, away_from_both)).presence.margin >= 1:
            away, rival = away_from_both, other

    # A column of slack: the exact peak is held to the range once it is known.
    low, high = ccfs.column(lag_range[0]) - 1, ccfs.column(lag_range[1]) + 1
    inside = next((s for s in peaks if low <= s <= high and _stands_apart(curve, s, top)), None)
    best = None if inside is None else candidate(inside, away)
    if inside != top:
        outside = candidate(top, away)
        rival = outside if outside.presence.margin >= 1 else None
    if best is not None:
        asymmetry = _asymmetry(curve, top) * (inside == top)
        is_sure = asymmetry * best.presence.significance > best.presence.needed
        best = replace(best, asymmetry=asymmetry * is_sure)
    least = ALONE * curve[top if inside is None else inside]
    others = (
        candidate(s, away) for s in (top, second) if s not in (None, inside) and curve[s] > least
    )
    return Detection(best, rival, bool(-curve.min() > _INVERTED * curve[top]), tuple(others))


def locate_vertex(curve: Floats, column: int) -> float:
    """The fractional column of the parabola's top through a local maximum and its neighbours."""
    if not 0 < column < len(curve) - 1:
        return float(column)
    left, middle, right = curve[column - 1 : column + 2]
    bend = left - 2 * middle + right
    return column + (float(0.5 * (left - right) / bend) if bend < 0 else 0.0)


def _asymmetry(curve: Floats, column: int) -> float:
    """A star's peak is even, as any autocorrelation is. A second star in its flank makes it odd."""
    offsets = np.linspace(0, peak_columns(curve, column, 1 / 2).sum(), 24)
    top = locate_vertex(curve, column)
    sides = [np.interp(top + sign * offsets, np.arange(len(curve)), curve) for sign in (1, -1)]
    return float(np.abs(sides[0] - sides[1]).max() / curve[column])


def _stands_apart(curve: Floats, column: int, top: int) -> bool:
    """Whether a peak is more than a ripple on the flank of the highest one."""
    saddle = curve[min(column, top) : max(column, top) + 1].min()
    return column == top or bool(saddle < _SADDLE * curve[column])


def peak_columns(curve: Floats, column: int, share: float) -> Bools:
    """The columns around a peak, down to this share of its height on both sides."""
    runs = np.cumsum(low := curve <= share * curve[column])
    return np.asarray((runs == runs[column]) & ~low)
