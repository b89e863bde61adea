"""Turn what the search found into a row, with every doubt about the fainter stars flagged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mlccf_cli.base.doppler import error_to_kms, to_kms, to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.statistics import SINGLE_ROUNDING
from mlccf_cli.core.light_ratio import LightRatio, OrbitPrior, PairPrior
from mlccf_cli.core.presence import WEAK_MARGIN, Presence
from mlccf_cli.exposure.flags import RowContext, add_notes, flag_result
from mlccf_cli.exposure.order_table import tabulate_orders
from mlccf_cli.exposure.stars import StarsFit
from mlccf_cli.fit.companion import Companion, CompanionSearch
from mlccf_cli.fit.sunlight import TOLERANCE
from mlccf_cli.fit.trial import NOISE_LIKE, Trial
from mlccf_cli.fit.velocities import MeasuredStar
from mlccf_cli.records.results import Exposure, Measurement, OrderVelocity

LIGHT_CHANGE = 1.5
"""A star's light differs from the ratio's from this factor. Less does not move its velocity, and a
template's line depths are not that good."""


def flag_stars(
    context: RowContext, companion: Companion, stars: Sequence[MeasuredStar], correlation: float
) -> Measurement:
    """The row of several stars: the first's as ``flag_result`` gives it, with the others added."""
    trial, first, peak = companion.trial, stars[0], stars[0].detection.best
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
    if any(x.solution.peak is None for x in stars):
        text = f"A fainter star has no peak of its own, so --method {context.method} gives none."
        return add_notes(row, [Flag.NO_SECOND_STAR.note(text, "Use ml.")])
    for k in range(1, len(stars)):
        row = _with_star(row, context, stars[k], trial.ratio(k), k + 1)
    law = trial.ratio()
    if row.ratio_err is not None:
        row = replace(row, ratio_wave_angstrom=math.exp(law.pivot), ratio_slope=law.slope)
    return replace(row, rv12_corr=correlation)


def _with_star(
    row: Measurement, context: RowContext, star: MeasuredStar, law: LightRatio, number: int
) -> Measurement:
    """The row with the columns of its second or third star."""
    top, peak, variance = star.solution.peak, star.detection.best, law.covariance[0, 0]
    assert top is not None and peak is not None
    rv, error = f"rv{number}_kms", f"rv{number}_err_kms"
    ratio, light = "ratio" if number == 2 else f"ratio{number}", math.exp(law.log)
    orders = zip(
        row.orders, tabulate_orders(context.sources, context.n_pixels, star.solution), strict=True
    )
    columns: dict[str, Any] = {
        rv: to_kms(top.lag),
        error: error_to_kms(top.lag, math.hypot(top.error, star.solution.mismatch)),
        ratio: light,
        f"{ratio}_err": light * math.sqrt(variance) if variance > SINGLE_ROUNDING**2 else None,
        f"significance{number}": peak.presence.significance,
    }
    own: list[tuple[OrderVelocity, dict[str, Any]]] = [
        (x, {rv: its.rv_kms, error: its.rv_err_kms}) for x, its in orders
    ]
    return replace(row, **columns, orders=tuple(replace(x, **its) for x, its in own))


def third_star_notes(stars: StarsFit, prior: PairPrior, *, is_asked: bool) -> Iterator[Note]:
    """For a row of one star or two: a third that was asked for in vain, or that shows unasked."""
    if is_asked:
        yield Flag.NO_THIRD_STAR.note("No third star was found.")
    if prior.third:
        yield Flag.BLENDED.note(
            "Other exposures show three stars. Here one may lie within another's lines, and the "
            "labels may be those of any two."
        )
    elif not is_asked and (pair := stars.pair) and (third := stars.unasked_third):
        lag = max(third.lags, key=lambda x: np.abs(np.subtract(pair.lags, x)).min())
        yield Flag.THIRD_PEAK.note(f"A third star shows near {to_kms(lag):+.0f} km/s.")


def orbit_notes(row: Measurement, orbit: OrbitPrior | None) -> Iterator[Note]:
    """A flag if a star is far from where ``--orbit`` puts it."""
    if orbit is None or row.rv_kms is None or row.rv2_kms is None:
        return
    measured = (row.rv_kms, row.rv_err_kms), (row.rv2_kms, row.rv2_err_kms)
    for lag, (rv, error) in zip(orbit.lags, measured[: 1 + orbit.is_double], strict=False):
        if abs(rv - to_kms(lag)) > to_kms(orbit.leeway) + 4 * (error or 0.0):
            text = f"The orbit puts a star at {to_kms(lag):+.0f} km/s, but it is at {rv:+.0f}."
            yield Flag.OFF_ORBIT.note(text)
            return


def flag_lone_star(row: Measurement, companion: Companion, search: CompanionSearch) -> Measurement:
    """The first star's own row, with the reason why there is no second."""
    row = replace(row, significance2=companion.significance)
    return row if row.rv_kms is None else add_notes(row, list(_lone_doubts(companion, search)))


def _lone_doubts(companion: Companion, search: CompanionSearch) -> Iterator[Note]:
    trial, presence = companion.trial, companion.trial.presence
    if search.is_ghost(trial) and presence.margin >= 1:
        text = "What looks like a second star moves with the first along the series, so it is none."
        yield Flag.NO_SECOND_STAR.note(text, "Give a closer template for the first.")
    elif trial.outside is not None and presence.margin >= 1:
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
            "Two stars' lines overlap, so any misfit of the templates moves both "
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
            "The fit is about as good with two stars exchanged, so the labels may be "
            f"swapped{mirror}."
        )
    if third := stars[trial.strong].detection.rival:
        yield Flag.THIRD_PEAK.note(
            f"Another peak stands near {to_kms(third.lag):+.0f} km/s: one more star, "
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


def _is_like_sky(trial: Trial, exposure: Exposure) -> bool:
    if exposure.berv_kms is None or exposure.frame != "barycentric":
        return False
    is_still = (
        abs(trial.lags[int(np.argmin(trial.strengths))] - to_lag(exposure.berv_kms)) < TOLERANCE
    )
    return is_still and not trial.is_bright


def label_stars(
    row: Measurement, names: Sequence[str], vsini_kms: Sequence[float | None]
) -> Measurement:
    """The row with the further templates' ``names``, and the rotation of each star that it has."""
    columns: dict[str, Any] = {f"template{k}": x for k, x in enumerate(names, start=2)}
    for mark, vsini in zip(("", "2", "3"), vsini_kms, strict=False):
        columns[f"vsini{mark}_kms"] = None if getattr(row, f"rv{mark}_kms") is None else vsini
    return replace(row, **columns)
