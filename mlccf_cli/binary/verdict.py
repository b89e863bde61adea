"""Turn what the search found into a row, with every doubt about the second star flagged."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.arrays import Bools, Floats, Ints
from mlccf_cli.binary.likelihood import Point, Ratio, climb, covariance, valley
from mlccf_cli.binary.pooled import Pooled
from mlccf_cli.binary.search import Finding, Search, Trial
from mlccf_cli.core.detection import Candidate, Detection, detect
from mlccf_cli.core.functions import Functions, Local
from mlccf_cli.core.orders import strays
from mlccf_cli.core.peak import Peak
from mlccf_cli.core.schemes import ML, SCHEMES
from mlccf_cli.core.solution import Solution, Start, solve
from mlccf_cli.doppler import error_to_kms, to_kms
from mlccf_cli.order_table import Source, order_table
from mlccf_cli.results import Exposure, Measurement, Note

BLENDED_WIDTHS = 2.0
"""About 1.2 times the lines' full width at half depth."""
SKY_KMS = 1.5
FAINT = 0.1


@dataclass(frozen=True)
class Pair:
    """Two stars, measured."""

    point: Point
    covariance: Floats
    solutions: tuple[Solution, Solution]
    stars: tuple[Candidate, Candidate]
    third: Candidate | None
    depth: float
    """The typical a in f = a (g1 + alpha g2)."""

    @property
    def blended(self) -> bool:
        width = math.hypot(*(star.width for star in self.stars)) / math.sqrt(2)
        return abs(self.point.separation) < BLENDED_WIDTHS * width

    @property
    def ratio(self) -> Ratio:
        assert self.point.ratio is not None
        return replace(self.point.ratio, covariance=self.covariance[2:, 2:])


def solved(
    finding: Finding, search: Search, method: str, rejected: Bools | None = None
) -> Pair | None:
    """None if no second star was found, or if the summit is too flat to give two velocities."""
    if not finding.found or finding.trial is None:
        return None
    evidence, pooled, held = finding.trial.evidence, finding.trial.pooled, search.prior.ratio
    point, strong = evidence.point, pooled.strong
    moments = evidence.moments(point)
    stray = ~moments.present if rejected is None else rejected | ~moments.present
    solutions, stars, third = {}, {}, None
    for k in (strong, 1 - strong):
        functions, local = pooled.cleaned(k), moments.cleaned(point, k)
        local = local.moved(point.lags[k] - moments.lags[k])
        detection = detect(functions, search.lag_range)
        stars[k] = _candidate(pooled, k, detection, search)
        if k == strong:
            third = detection.rival
            if third and abs(third.lag - point.lags[k]) < 2 * stars[k].width:
                third = None
            stray = stray | strays(functions, stars[k], third)

        evaluate = partial(_interpolated, functions, local)
        width = float(evidence.widths[k])
        start = Start(point.lags[k], local, stray & moments.present, width, stars[k].width)
        solutions[k] = solve("va" if method == "va" else "ml", evaluate, functions, start)
        stray = stray | solutions[k].rejected if k == strong else stray
    if not (used := ~stray).any() or not stars[strong].significance >= stars[strong].needed:
        return None

    moments, reach = moments.select(used), 0.3 * evidence.widths
    point = climb(ML, moments, point, reach, free=held is None)
    errors = covariance(ML, moments.surface(point), held)
    scheme = SCHEMES.get(method, ML)
    if errors is not None and scheme is not ML and point.ratio is not None:
        point = climb(scheme, moments, point, reach, free=False)
        law = replace(point.ratio, covariance=errors[2:, 2:]) if point.ratio else None
        errors = covariance(scheme, moments.surface(point), law)
    if errors is None:
        return None
    if abs(point.separation) < 0.5 * (width := float(evidence.widths.min())):
        step = valley(moments, point, 0.5 * width)
        if np.any(step[:2] ** 2 > 1.5 * np.diagonal(errors)[:2]):
            errors = errors + np.outer(step, step)
    # Each star's misfit is noise to the other, and is smoother than the pixels' own.
    shares = pooled.strengths[::-1] ** 2 / np.sum(pooled.strengths**2)
    growth = np.sqrt(1 + (pooled.excess**2 - 1) * shares)
    growth = np.append(growth, [1.0, 1.0] if held else [pooled.excess] * 2)
    errors = errors * np.outer(growth, growth)
    sigmas = np.sqrt(np.abs(np.diagonal(errors)[:2]))
    if not np.all(sigmas < evidence.widths):
        return None

    surface = moments.surface(point)
    height = min(float(scheme.combine(surface.value, surface.n_pixels)), 1.0)
    for k, solution in solutions.items():
        peak: Peak | None = Peak(point.lags[k], float(sigmas[k]), height)
        if method == "va":
            own = solution.peak
            peak = own and Peak(own.lag, max(own.error, float(sigmas[k])), height)
        rows = solution.used & used if method == "va" else used
        solutions[k] = replace(solution, peak=peak, used=rows, rejected=solutions[strong].rejected)
    depth = float(np.median(moments.depths(point)))
    return Pair(point, errors, (solutions[0], solutions[1]), (stars[0], stars[1]), third, depth)


def _interpolated(functions: Functions, like: Local, lags: Floats) -> Local:
    return Local(*functions.derivatives(lags), like.n_pixels, like.sharpness)


def _candidate(pooled: Pooled, k: int, detection: Detection, search: Search) -> Candidate:
    lag, width, seen = pooled.point.lags[k], pooled.sums.stars[k].width, detection.best
    needed = pooled.needed(k, search.lag_range)
    # At a conjunction the two templates are one, and only their sum has a height.
    height = pooled.height(k) if k == pooled.strong else pooled.significance(k)
    if k == pooled.strong and seen and abs(seen.lag - lag) < seen.width:
        return replace(seen, lag=lag, significance=height, needed=needed)
    return Candidate(lag, height, needed, width, match=0.0, expected_match=0.0)


def conclude(
    exposure: Exposure,
    method: str,
    rv_range: tuple[float, float],
    finding: Finding,
    pair: Pair,
    *,
    sources: Sequence[Source],
    n_pixels: Floats | Ints,
    doubts: Iterable[Note],
) -> Measurement:
    assert finding.trial is not None
    first, second = pair.solutions
    star = replace(pair.stars[0], needed=0.0) if finding.trial.pooled.strong else pair.stars[0]
    row = verdict.conclude(
        exposure,
        method,
        rv_range,
        Detection(star, None, inverted=False),
        first,
        sources=sources,
        n_pixels=n_pixels,
        doubts=[*_doubts(finding, finding.trial, pair, exposure), *doubts],
    )
    if row.rv_kms is None:
        return row
    if second.peak is None:
        text = "No order shows the second star by itself, so --method va gives none. Use ml."
        return verdict.noted(row, [Note("no_second_star", text)])
    others = order_table(sources, n_pixels, second)
    errors, law = pair.covariance, pair.ratio
    fitted = errors[2, 2] > 0
    return replace(
        row,
        rv2_kms=to_kms(second.peak.lag),
        rv2_err_kms=error_to_kms(second.peak.lag, second.peak.error),
        rv12_corr=float(errors[0, 1] / math.sqrt(errors[0, 0] * errors[1, 1])),
        ratio=math.exp(law.log),
        ratio_err=math.exp(law.log) * math.sqrt(errors[2, 2]) if fitted else None,
        ratio_wave_angstrom=math.exp(law.pivot) if fitted else None,
        ratio_slope=law.slope if fitted else None,
        significance2=pair.stars[1].significance
        if finding.trial.pooled.strong
        else finding.significance,
        orders=tuple(
            replace(one, rv2_kms=two.rv_kms, rv2_err_kms=two.rv_err_kms)
            for one, two in zip(row.orders, others, strict=True)
        ),
    )


def alone(row: Measurement, finding: Finding | None, search: Search) -> Measurement:
    """The first star's own row, with the reason why there is no second."""
    if finding is None:
        return row
    row = replace(row, significance2=finding.significance)
    if row.rv_kms is None:
        return row
    trial = finding.trial
    score = f" (the best reaches {finding.significance:.1f} of {finding.needed:.1f} needed)"
    text = (
        f"No second star was found{score if finding.significance < finding.needed < np.inf else ''}"
        ", so this is the first star alone. A closer template for the first, such as -t self, or "
        "a wider --rv-range may show one."
    )
    if finding.found and trial and not trial.near:
        text = (
            f"A second star shows near {to_kms(trial.evidence.point.lags[1]):+.0f} km/s, but the "
            "two have no clear summit, so this is the first alone. Give --vsini auto --vsini2 auto."
        )
    notes = [Note("no_second_star", text)]
    # Under a template that misfits anyway, a difference in shape is no news.
    hint = trial and search.beats_plain(trial) and (trial.pooled.excess == 1 or search.prior.ratio)
    if search.prior.seen or (trial and trial.near and (finding.found or hint)):
        text = (
            "The lines differ in shape from the template's, as rotation or a blended second star "
            "would make them; such a star pulls this velocity. If there is one, give --ratio, or "
            "add exposures in which the two stand apart."
        )
        if search.prior.seen:
            text = (
                "Other exposures show a second star. Here it may lie within the first one's lines, "
                "and pull this velocity. Check this phase against the orbit."
            )
        notes.append(Note("blended", text))
    if trial and not search.alike and trial.pooled.strong == 1 and not trial.near:
        text = "The one star that was found fits the second template better. It may be that star."
        notes.append(Note("swap_possible", text))
    return verdict.noted(row, notes)


def _doubts(finding: Finding, trial: Trial, pair: Pair, exposure: Exposure) -> Iterator[Note]:
    pooled, point = trial.pooled, pair.point
    weak = 1 - pooled.strong
    in_wings = pooled.excess > 1 and abs(point.separation) < BLENDED_WIDTHS * pooled.peak_width
    if pair.blended or in_wings or finding.significance < finding.needed:
        yield Note(
            "blended",
            "The two stars' lines overlap, so any misfit of the templates moves both velocities, "
            "by more than their errors show. Check this phase against the orbit.",
        )
    elif finding.significance < verdict.WEAK_MARGIN * finding.needed:
        yield Note(
            "weak_second",
            f"The fainter star is barely significant ({finding.significance:.1f}, with "
            f"{finding.needed:.1f} needed). Confirm it with another exposure.",
        )
    if finding.swappable:
        mirror = ", or the fainter star may lie as far on the other side" if pair.blended else ""
        yield Note(
            "swap_possible",
            "The fit is about as good with the two stars exchanged, so the labels may be swapped"
            f"{mirror}. Check them against the orbit.",
        )
    if pair.third is not None:
        yield Note(
            "third_peak",
            f"Another peak stands near {to_kms(pair.third.lag):+.0f} km/s: a third star, moonlight "
            "or telluric lines. Narrow --rv-range if it was taken for one of the two.",
        )
    amount, error = pooled.own_amount(weak)
    factor = amount / pooled.amounts[weak]
    if abs(amount - pooled.amounts[weak]) > 5 * error and not 2 / 3 < factor < 3 / 2:
        yield Note(
            "ratio_differs",
            f"Here the fainter star has {factor:.2f} times the light that the ratio gives it: an "
            "eclipse, or a wrong --ratio. Measure this exposure by itself.",
        )
    if exposure.berv_kms is not None and exposure.frame == "barycentric":
        faint = pooled.strengths[weak] < FAINT * pooled.strengths[pooled.strong]
        if faint and abs(to_kms(point.lags[weak]) - exposure.berv_kms) < SKY_KMS:
            yield Note(
                "sky_velocity",
                "The fainter star is at rest to the observer, as moonlight, twilight and telluric "
                "lines are. Confirm it with another exposure.",
            )


def with_labels(
    row: Measurement, template2: str, vsini_kms: tuple[float | None, float | None]
) -> Measurement:
    return replace(
        row,
        template2=template2,
        vsini_kms=None if row.rv_kms is None else vsini_kms[0],
        vsini2_kms=None if row.rv2_kms is None else vsini_kms[1],
    )
