"""Turn what the search found into a row, with every doubt about the second star flagged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from mlccf_cli.base.doppler import error_to_kms, to_kms, to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.statistics import SINGLE_ROUNDING
from mlccf_cli.core.presence import WEAK_MARGIN, Presence
from mlccf_cli.exposure.flags import RowContext, add_notes, flag_result
from mlccf_cli.exposure.order_table import tabulate_orders
from mlccf_cli.fit.companion import BRIGHT_SHARE, NOISE_LIKE, Companion, CompanionSearch, PairTrial
from mlccf_cli.fit.sunlight import TOLERANCE
from mlccf_cli.fit.velocities import MeasuredStar
from mlccf_cli.records.results import Exposure, Measurement

LIGHT_CHANGE = 1.5
"""A star's light differs from the ratio's from this factor. Less does not move its velocity, and a
template's line depths are not that good."""


def flag_pair(
    context: RowContext, companion: Companion, stars: Sequence[MeasuredStar], correlation: float
) -> Measurement:
    """The row of two stars: the first's as ``flag_result`` gives it, with the second added."""
    trial, (first, second), peak = companion.trial, stars, stars[0].detection.best
    assert peak is not None
    # A doubt about the weaker star has a flag of its own, whichever of the two it is.
    sure = (
        replace(peak, presence=Presence(peak.presence.significance + 1e-9, 1e-9))
        if trial.strong
        else peak
    )
    doubts = [*_doubts(companion, stars, context.exposure), *context.doubts]
    detection = replace(first.detection, best=sure, rival=None)
    row = flag_result(replace(context, doubts=doubts), detection, first.solution)
    if row.rv_kms is None:
        return row
    if (top := second.solution.peak) is None:
        text = f"The second star has no peak of its own, so --method {context.method} gives none."
        return add_notes(row, [Flag.NO_SECOND_STAR.note(text, "Use ml.")])
    others = tabulate_orders(context.sources, context.n_pixels, second.solution)
    law, fitted = trial.ratio, trial.ratio.covariance[0, 0] > SINGLE_ROUNDING**2
    assert second.detection.best is not None
    return replace(
        row,
        rv2_kms=to_kms(top.lag),
        rv2_err_kms=error_to_kms(top.lag, math.hypot(top.error, second.solution.mismatch)),
        rv12_corr=correlation,
        ratio=math.exp(law.log),
        ratio_err=math.exp(law.log) * math.sqrt(law.covariance[0, 0]) if fitted else None,
        ratio_wave_angstrom=math.exp(law.pivot) if fitted else None,
        ratio_slope=law.slope if fitted else None,
        significance2=second.detection.best.presence.significance,
        orders=tuple(
            replace(one, rv2_kms=two.rv_kms, rv2_err_kms=two.rv_err_kms)
            for one, two in zip(row.orders, others, strict=True)
        ),
    )


def flag_lone_star(row: Measurement, companion: Companion, search: CompanionSearch) -> Measurement:
    """The first star's own row, with the reason why there is no second."""
    row = replace(row, significance2=companion.significance)
    return row if row.rv_kms is None else add_notes(row, list(_lone_doubts(companion, search)))


def _lone_doubts(companion: Companion, search: CompanionSearch) -> Iterator[Note]:
    trial, presence = companion.trial, companion.trial.presence
    if trial.outside is not None and presence.margin >= 1:
        text = f"A second star shows near {to_kms(trial.outside):+.0f} km/s, outside the range."
        yield Flag.NO_SECOND_STAR.note(text, "Widen --rv-range.")
    elif companion.is_found and not trial.is_near:
        yield Flag.NO_SECOND_STAR.note(
            f"A second star shows near {to_kms(trial.lags[1]):+.0f} km/s, but the two have no "
            "clear peak, so this is the first alone.",
            "Give --vsini auto --vsini2 auto.",
        )
    else:
        score = f" (the best reaches {companion.significance:.1f} of {presence.needed:.1f} needed)"
        score = score if companion.significance < presence.needed < math.inf else ""
        yield Flag.NO_SECOND_STAR.note(
            f"No second star was found{score}, so this is the first star alone."
        )
    # Under a template that misfits anyway, a difference in shape is no news.
    is_odd = presence.plain > presence.needed and (
        presence.excess < NOISE_LIKE or search.prior.ratio
    )
    if search.prior.seen:
        yield Flag.BLENDED.note(
            "Other exposures show a second star. Here it may lie within the first one's lines, "
            "and pull this velocity."
        )
    elif trial.is_near and (companion.is_found or is_odd):
        yield Flag.BLENDED.note(
            "The lines differ in shape from the template's, as rotation or a blended second star "
            "would make them; such a star pulls this velocity.",
            "If there is one, give --ratio, or add exposures in which the two stand apart.",
        )
    if not search.alike and trial.strong == 1 and not trial.is_near:
        yield Flag.SWAP_POSSIBLE.note(
            "The one star that was found fits the second template better.", "It may be that star."
        )


def _doubts(
    companion: Companion, stars: Sequence[MeasuredStar], exposure: Exposure
) -> Iterator[Note]:
    trial, presence = companion.trial, companion.trial.presence
    if trial.is_blended or presence.margin < 1:
        yield Flag.BLENDED.note(
            "The two stars' lines overlap, so any misfit of the templates moves both "
            "velocities, by more than their errors show."
        )
    elif presence.margin < WEAK_MARGIN:
        yield Flag.WEAK_SECOND.note(
            f"The fainter star is barely significant ({presence.significance:.1f}, with "
            f"{presence.needed:.1f} needed)."
        )
    if companion.is_swappable:
        mirror = (
            ", or the fainter star may lie as far on the other side" if trial.is_blended else ""
        )
        yield Flag.SWAP_POSSIBLE.note(
            "The fit is about as good with the two stars exchanged, so the labels may be "
            f"swapped{mirror}."
        )
    if third := stars[trial.strong].detection.rival:
        yield Flag.THIRD_PEAK.note(
            f"Another peak stands near {to_kms(third.lag):+.0f} km/s: a third star, "
            "moonlight or telluric lines."
        )
    light, error = trial.own_light
    if abs(light - 1) > presence.needed * error and not 1 / LIGHT_CHANGE < light < LIGHT_CHANGE:
        yield Flag.RATIO_DIFFERS.note(
            f"Here the fainter star has {light:.2f} times the light that the ratio gives "
            "it: an eclipse, or a wrong --ratio."
        )
    if _is_like_sky(trial, exposure):
        yield Flag.SKY_VELOCITY.note(
            "The fainter star is at rest to the observer, as moonlight, twilight and "
            "telluric lines are."
        )


def _is_like_sky(trial: PairTrial, exposure: Exposure) -> bool:
    if exposure.berv_kms is None or exposure.frame != "barycentric":
        return False
    is_still = abs(trial.lags[1 - trial.strong] - to_lag(exposure.berv_kms)) < TOLERANCE
    return is_still and min(trial.strengths) < BRIGHT_SHARE * max(trial.strengths)


def label_pair(
    row: Measurement, template2: str, vsini_kms: tuple[float | None, float | None]
) -> Measurement:
    """The row with the second template's name, and the rotation of each star that was found."""
    return replace(
        row,
        template2=template2,
        vsini_kms=None if row.rv_kms is None else vsini_kms[0],
        vsini2_kms=None if row.rv2_kms is None else vsini_kms[1],
    )
