"""What the exposures of a binary or a triple share: templates, rotations and light ratios."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.core.light_ratio import LightRatio, PairPrior, ThirdPrior, share_ratio
from mlccf_cli.core.presence import WEAK_MARGIN
from mlccf_cli.exposure.stars import StarsFit
from mlccf_cli.series.cache import Read
from mlccf_cli.series.plans import Footing
from mlccf_cli.series.template_choice import Picks, TemplateChooser

_ENOUGH_EXPOSURES = 6
"""The templates are sought in at most so many exposures, and so many give the ratio. More would add
little to it, since the templates rule its error."""
_TRIED_EXPOSURES = 24
"""Up to so many are looked at, to find those."""
_ODD_RATIO = 0.4
"""An exposure whose ln(ratio) is this far from the median, and by five errors, is left out."""
_STILL_WIDTHS, _MOVING_WIDTHS = 0.5, 2.0
"""A lag that spans under the first number of line widths is constant; over the second, it moves."""
UNASKED_THIRD = Flag.THIRD_PEAK.note(
    "Exposures of this object show a third star, which pulls these two."
)


@dataclass(frozen=True)
class StarsPlan:
    """The template of each star, and what the series knows of them."""

    picks: Picks
    prior: PairPrior
    footing: Footing = Footing.POOR
    has_unasked_third: bool = False


@dataclass(frozen=True)
class _Sighting:
    """What is kept of an exposure that shows all the stars."""

    name: str
    ratios: tuple[LightRatio, ...]
    lags: tuple[float, ...]
    width: float
    """That of the sharpest template's lines."""
    margin: float
    is_sure: bool
    is_swappable: bool
    is_blended: bool
    has_third: bool

    @property
    def separation(self) -> float:
        """The second star's lag less the first's, in line widths."""
        return (self.lags[1] - self.lags[0]) / self.width


def plan_stars(
    chooser: TemplateChooser, names: Sequence[str], read: Read, given: PairPrior, kept: Picks = ()
) -> StarsPlan:
    """The plan for a star from each of the chooser's libraries. ``names`` begin with the best.

    If a third is asked for and no exposure shows one, the plan is that of the pair. ``kept`` are
    picks that an earlier exposure gave, and that are to stay as they are.
    """
    if kept:
        return _with_ratios(chooser, kept, names[:_TRIED_EXPOSURES], read, given)
    libraries, chooser.libraries = chooser.libraries, chooser.libraries[:2]
    names = chooser.widest_first(names[:_TRIED_EXPOSURES], read)
    pair = _plan_pair(chooser, names, read, given)
    chooser.libraries = libraries
    return (len(libraries) > 2 and _plan_triple(chooser, pair.picks, names, read, given)) or pair


def _plan_pair(
    chooser: TemplateChooser, names: Sequence[str], read: Read, given: PairPrior
) -> StarsPlan:
    picks = chooser.choose(map(read, names[:_ENOUGH_EXPOSURES]))
    is_fitted = any(library.auto for library in chooser.libraries)
    found = _sightings(chooser, picks, names, read) if len(names) > 1 or is_fitted else []
    picks, found = _with_rotations(chooser, picks, found, read)
    if not found:
        return StarsPlan(picks, given)
    if (ghost := _ghost(found)) is not None:
        return StarsPlan(picks, replace(given, ghost=ghost), Footing.FIRM)
    is_free = chooser.libraries[0] is chooser.libraries[1] and chooser.request.orbit is None
    law = _shared_ratio(
        _oriented(found) if is_free and picks[0].index == picks[1].index else found, 0
    )
    if is_free and law.log * (-given.ratio.log if given.ratio else 1) > 0:
        # Nothing else tells the stars apart: the first is the brighter, or as the ratio says.
        picks, law = picks[::-1], law.inverted()
    if len(names) == 1 or not _proves_a_binary(found):
        return StarsPlan(picks, given, min(_footing(found, picks), Footing.NO_RATIO))
    has_third = sum(x.has_third for x in found) > max(1, len(found) / 4)
    return StarsPlan(
        picks, PairPrior(given.ratio or law, seen=True), _footing(found, picks), has_third
    )


def _plan_triple(
    chooser: TemplateChooser, pair: Picks, names: Sequence[str], read: Read, given: PairPrior
) -> StarsPlan | None:
    picks = chooser.with_third(pair, map(read, names[: 2 * _ENOUGH_EXPOSURES]))
    if picks is None or not (found := _sightings(chooser, picks, names, read)):
        return None
    still = _still_lag(found)
    if still is not None and chooser.request.orbit is None:
        # The star that stands still is the third, if nothing else says which is which.
        best = found[0]
        third = int(np.argmin(np.abs(np.subtract(best.lags, still))))
        logs = [0.0, *(x.log for x in best.ratios)]
        sequence = sorted(range(3), key=lambda k: (k == third, -logs[k]))
        if all(x is chooser.libraries[0] for x in chooser.libraries):
            picks = tuple(picks[k] for k in sequence)
        elif third != 2 and chooser.libraries[third] is not chooser.libraries[2]:
            still = None
    if still is not None:
        chooser.prior = PairPrior(third=ThirdPrior(lag=still))
        found = _sightings(chooser, picks, [x.name for x in found], read) or found
    picks, found = _with_rotations(chooser, picks, found, read)
    if len(names) == 1 or not (len(found) > 1 or found[0].is_sure):
        return StarsPlan(picks, given, min(_footing(found, picks), Footing.NO_RATIO))
    second, third_law = (_shared_ratio(found, k) for k in range(2))
    return StarsPlan(
        picks,
        PairPrior(given.ratio or second, True, ThirdPrior(third_law, still)),
        _footing(found, picks),
    )


def _with_ratios(
    chooser: TemplateChooser, picks: Picks, names: Sequence[str], read: Read, given: PairPrior
) -> StarsPlan:
    """For stars that an earlier exposure has shown: the ratios, once another shows them clearly."""
    for count in range(len(picks), 1, -1):
        found = _sightings(chooser, picks[:count], names, read)
        if any(x.is_sure for x in found):
            third = ThirdPrior(_shared_ratio(found, 1), _still_lag(found)) if count > 2 else None
            law = _shared_ratio(found if third else _oriented(found), 0)
            return StarsPlan(picks, PairPrior(given.ratio or law, True, third), Footing.FIRM)
    return StarsPlan(picks, given, Footing.NO_RATIO)


def _footing(found: Sequence[_Sighting], picks: Picks) -> Footing:
    """Firm if an exposure shows the stars clearly, and tells unlike templates apart."""
    is_sound = any(x.is_sure and not (x.is_swappable and picks[0] != picks[1]) for x in found)
    return Footing.FIRM if is_sound else Footing.POOR


def _oriented(found: Sequence[_Sighting]) -> list[_Sighting]:
    """For like stars: where chance has set the labels, the ratio is turned as elsewhere."""
    side = np.median([x.ratios[0].log for x in found if not x.is_swappable] or [-1.0])
    return [
        replace(x, ratios=(x.ratios[0].inverted(),))
        if x.is_swappable and x.ratios[0].log * side < 0
        else x
        for x in found
    ]


def _with_rotations(
    chooser: TemplateChooser, picks: Picks, found: list[_Sighting], read: Read
) -> tuple[Picks, list[_Sighting]]:
    if not (found and any(library.auto for library in chooser.libraries)):
        return picks, found
    spun = chooser.with_fitted_rotations(
        picks, [read(x.name) for x in found[: _ENOUGH_EXPOSURES // 2]]
    )
    again = _sightings(chooser, spun, [x.name for x in found], read)
    return (spun, again) if 2 * len(again) >= len(found) else (picks, found)


def _sightings(
    chooser: TemplateChooser, picks: Picks, names: Iterable[str], read: Read
) -> list[_Sighting]:
    """Exposures that show all the stars: the widest apart first, and blended ones only at need."""
    found: list[_Sighting] = []
    has_star = False
    for count, name in enumerate(names, start=1):
        with suppress(MlccfError):
            stars = chooser.fit(picks, read(name)).stars
            found += filter(None, [_sighting(name, stars, len(picks))])
            has_star |= stars.model is not None
        if _ENOUGH_EXPOSURES in (sum(not x.is_blended for x in found), count * (not has_star)):
            break
    if not any(x.margin >= 1 for x in found):
        return []
    found.sort(key=lambda x: -np.diff(np.sort(x.lags)).min())
    return [x for x in found if not x.is_blended] or found


def _sighting(name: str, stars: StarsFit, count: int) -> _Sighting | None:
    """A blend that falls a little short of significance counts too, beside others that do not."""
    outcome = stars.companion if count == 2 else stars.triple
    if outcome is None or (trial := outcome.trial).outside is not None:
        return None
    if not (outcome.is_found or (trial.is_blended and trial.presence.margin > 1 / WEAK_MARGIN)):
        return None
    ratios = tuple(trial.ratio(k) for k in range(1, count))
    if not all(0 < x.covariance[0, 0] < math.inf for x in ratios):
        return None
    return _Sighting(
        name,
        ratios,
        trial.lags,
        width=min(x.scale for x in trial.evidence.templates),
        margin=max(trial.presence.margin, outcome.is_found),
        is_sure=trial.presence.is_clear,
        is_swappable=outcome.is_swappable,
        is_blended=trial.is_blended,
        has_third=count == 2 and stars.unasked_third is not None,
    )


def _proves_a_binary(found: Sequence[_Sighting]) -> bool:
    """Blends do so only if they change. A lopsided profile never does."""
    if found[0].is_blended:
        return bool(np.ptp([x.separation for x in found]) > _STILL_WIDTHS)
    return len(found) > 1 or found[0].is_sure


def _ghost(found: Sequence[_Sighting]) -> float | None:
    """The lag between the two stars, if it holds still while the first moves."""
    first, apart = np.transpose([(x.lags[0] / x.width, x.separation) for x in found])
    is_tied = np.ptp(apart) < _STILL_WIDTHS and np.ptp(first) > _MOVING_WIDTHS
    return float(np.median(apart)) * found[0].width if is_tied and len(found) > 2 else None


def _still_lag(found: Sequence[_Sighting]) -> float | None:
    """The one place at which every exposure has a star, whatever its label, while others move."""
    lags, width = np.array([x.lags for x in found]), found[0].width
    nearest = np.abs(lags[None] - lags[0, :, None, None]).argmin(axis=2)
    tracks = sorted((lags[np.arange(len(lags)), x] for x in nearest), key=np.ptp)
    is_alone = np.ptp(tracks[0]) < min(_MOVING_WIDTHS * width, np.ptp(tracks[1]) / 2)
    return float(np.median(tracks[0])) if is_alone and np.ptp(tracks[1]) > width else None


def _shared_ratio(found: Sequence[_Sighting], k: int) -> LightRatio:
    """The mean of the k-th ratio. An eclipse or swapped labels must not enter it."""
    found = found[:_ENOUGH_EXPOSURES]
    laws = [x.ratios[k] for x in found if not x.is_swappable] or [x.ratios[k] for x in found]
    middle = sorted(laws, key=lambda law: law.log)[len(laws) // 2]
    return share_ratio(
        [
            x
            for x in laws
            if abs(x.about(middle.pivot).log - middle.log)
            < max(_ODD_RATIO, 5 * x.covariance[0, 0] ** 0.5)
        ]
    )
