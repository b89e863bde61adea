"""What a binary's exposures share: its templates, their rotations, and the light ratio."""

import math
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.core.light_ratio import LightRatio, PairPrior, share_ratio
from mlccf_cli.series.cache import Read
from mlccf_cli.series.template_choice import Picks, TemplateChooser

_ENOUGH_EXPOSURES = 6
"""The templates are sought in at most so many exposures, and so many give the ratio. More would add
little to it, since the templates rule its error. Up to four times as many are tried for it."""
_ODD_RATIO = 0.4
"""An exposure whose ln(ratio) is this far from the median, and by five errors, is left out."""


@dataclass(frozen=True)
class _Sighting:
    """What is kept of an exposure that shows both stars."""

    name: str
    ratio: LightRatio
    separation: float
    """The second star's lag less the first's, in line widths."""
    is_swappable: bool
    is_sure: bool
    is_blended: bool


def plan_pair(
    chooser: TemplateChooser, names: Sequence[str], read: Read, given: PairPrior
) -> tuple[Picks, PairPrior]:
    """The two picks, and what the series knows of the pair. ``names`` begin with the best."""
    picks = chooser.choose(map(read, names[:_ENOUGH_EXPOSURES]))
    is_fitted = any(library.auto for library in chooser.libraries)
    found = (
        _sightings(chooser, picks, names[: 4 * _ENOUGH_EXPOSURES], read)
        if len(names) > 1 or is_fitted
        else []
    )
    if is_fitted and found:
        picks = chooser.with_fitted_rotations(
            picks, [read(x.name) for x in found[: _ENOUGH_EXPOSURES // 2]]
        )
        found = _sightings(chooser, picks, [x.name for x in found], read) or found
    if not found:
        return picks, given
    law = _shared_ratio(found)
    if (
        chooser.libraries[0] is chooser.libraries[1]
        and law.log * (-given.ratio.log if given.ratio else 1) > 0
    ):
        # Nothing else tells the stars apart: the first is the brighter, or as the ratio says.
        picks, law = picks[::-1], law.inverted()
    return picks, PairPrior(given.ratio or law, seen=True) if len(names) > 1 and _proves_a_binary(
        found
    ) else given


def _sightings(
    chooser: TemplateChooser, picks: Picks, names: Iterable[str], read: Read
) -> list[_Sighting]:
    """Exposures that show both stars: the widest apart first, and blended ones only at need."""
    found: list[_Sighting] = []
    for name in names:
        with suppress(MlccfError):
            stars = chooser.fit(picks, read(name)).stars
            if (
                (pair := stars.pair)
                and stars.companion
                and 0 < pair.ratio.covariance[0, 0] < math.inf
            ):
                apart = (pair.lags[1] - pair.lags[0]) / min(
                    x.scale for x in pair.evidence.templates
                )
                is_sure = pair.presence.is_clear
                found.append(
                    _Sighting(
                        name,
                        pair.ratio,
                        apart,
                        stars.companion.is_swappable,
                        is_sure,
                        pair.is_blended,
                    )
                )
        if sum(not x.is_blended for x in found) == _ENOUGH_EXPOSURES:
            break
    best = [x for x in found if not x.is_blended] or found[:_ENOUGH_EXPOSURES]
    return sorted(best, key=lambda x: -abs(x.separation))


def _proves_a_binary(found: Sequence[_Sighting]) -> bool:
    """Blends do so only if they change by half a width. A lopsided profile never changes."""
    if found[0].is_blended:
        return bool(np.ptp([x.separation for x in found]) > 1 / 2)
    return len(found) > 1 or found[0].is_sure


def _shared_ratio(found: Sequence[_Sighting]) -> LightRatio:
    """The mean ratio. An eclipse or swapped labels must not enter it."""
    laws = [x.ratio for x in found if not x.is_swappable] or [x.ratio for x in found]
    middle = sorted(laws, key=lambda law: law.log)[len(laws) // 2]
    return share_ratio(
        [
            x
            for x in laws
            if abs(x.about(middle.pivot).log - middle.log)
            < max(_ODD_RATIO, 5 * x.covariance[0, 0] ** 0.5)
        ]
    )
