"""Each star's velocity and error from a fit, with each order's share and the outliers rejected."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, ratio
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.detection import Detection, PeakCandidate, detect_peak
from mlccf_cli.core.mismatch import effective_parts, mismatch_error
from mlccf_cli.core.orders import find_strays
from mlccf_cli.core.peak import Peak, information_shares
from mlccf_cli.core.presence import Presence
from mlccf_cli.core.solution import (
    PeakStart,
    Solution,
    bending_width,
    solve_velocity,
    template_width,
)
from mlccf_cli.fit.evidence import Evidence, StarCcfs
from mlccf_cli.fit.line_shares import MIN_ORDERS, measure_parts
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.solver import Likelihood
from mlccf_cli.fit.trial import Trial
from mlccf_cli.model.light import Light, stars_of


@dataclass(frozen=True)
class MeasuredStar:
    """One star of a fit: its CCFs, its peak in them, and its velocity."""

    light: Light
    ccfs: StarCcfs
    detection: Detection
    solution: Solution
    own_width: float = 0.0
    """The width of the template's own peak, where it may be more than its curvature suggests."""


def measure_star(
    evidence: Evidence, fit: Fit, light: Light, detection: Detection, stray: Bools, method: str
) -> MeasuredStar:
    """One star's velocity by ``method``, from the rows that are neither ``stray`` nor outliers."""
    return _measured(evidence.isolated(fit, light), fit, light, detection, stray, method)


def measure_stars(
    trial: Trial, stray: Bools, method: str
) -> tuple[list[MeasuredStar], float] | None:
    """Each star, and the correlation of the first two velocities. None without a clear peak."""
    fit, lights, presence, stars = trial.fit, stars_of(trial.fit.model), trial.presence, {}
    for k in (trial.strong, *trial.presences):
        ccfs, lag = trial.evidence.isolated(fit, lights[k]), trial.lags[k]
        peak, rival = (
            PeakCandidate(lag, trial.presences.get(k, presence), lights[k].template.scale),
            None,
        )
        if k == trial.strong:
            seen = detect_peak(ccfs.sampled, trial.evidence.lag_range)
            peak = seen.best if seen.best and abs(seen.best.lag - lag) < seen.best.width else peak
            height = presence.alone * max(trial.strengths) / min(trial.strengths)
            peak = replace(
                peak,
                lag=lag,
                presence=Presence(height, presence.needed),
                asymmetry=0.0,
            )
            rival = (
                seen.rival if seen.rival and abs(seen.rival.lag - lag) > 2 * peak.width else None
            )
            stray = stray | find_strays(ccfs.sampled, peak, rival)
        stars[k] = _measured(
            ccfs, fit, lights[k], Detection(peak, rival), stray, method, rejects=k == trial.strong
        )
        stray = stray | stars[k].solution.rejected
    covariance = fit.solved(~stray).likelihood.covariance_of(*(x.lag for x in lights))
    sigmas = np.sqrt(np.abs(np.diagonal(covariance)))
    if not np.all(sigmas < [x.template.scale for x in lights]):
        return None
    correlation = float(np.clip(covariance[0, 1] / sigmas[:2].prod(), -1, 1))
    # Each star's mismatch is noise to the others, and is smoother than the pixels' own.
    shares = 1 - np.square(trial.strengths) / np.sum(np.square(trial.strengths))
    sigmas = np.maximum(sigmas, _valley_errors(trial)) * np.sqrt(
        1 + (presence.excess**2 - 1) * shares
    )
    height = _pair_correlation(fit, ~stray)
    for k, star in stars.items():
        top = star.solution.peak
        top = top and Peak(top.lag, max(top.error, float(sigmas[k])), height)
        stars[k] = replace(star, solution=replace(star.solution, peak=top))
    return [stars[k] for k in sorted(stars)], correlation


def _valley_errors(trial: Trial) -> Floats:
    """Half the step that parts the closest two stars by two sigmas, by the likelihood itself.

    Where like stars coincide, the spectrum changes only with the square of their separation, and
    the curvature says nothing.
    """
    top, width = trial.fit.likelihood, min(x.scale for x in trial.evidence.templates)
    (i, j), way = trial.closest, np.zeros(len(trial.lags))
    way[i], way[j] = -trial.strengths[j], trial.strengths[i]
    way /= np.abs(way).max()

    def loss(step: float) -> float:
        model = top.model
        for star, lag in zip(stars_of(model), trial.lags + step * way, strict=True):
            model = model.changed(star.lag, value=lag)
        return top.value - Likelihood(model, top.equations).value

    steps = (x for x in width / 2 * 0.7 ** np.arange(20) if min(loss(x), loss(-x)) < 2)
    return np.asarray(np.abs(way) * (next(steps, 0) / 2 if trial.separation < width / 2 else 0))


def _pair_correlation(fit: Fit, rows: Bools) -> float:
    """The ML combination of the rows' R."""
    likelihood = fit.likelihood
    amounts = likelihood.change + likelihood.equations.start
    counts = likelihood.equations.n_pixels * rows
    lines = np.einsum("ri,rij,rj->r", amounts, likelihood.equations.gram[:, :-1, :-1], amounts)
    return math.sqrt(
        -math.expm1(-counts @ np.log1p(lines.clip(0) / likelihood.squares) / (counts.sum() + TINY))
    )


def _measured(
    ccfs: StarCcfs,
    fit: Fit,
    light: Light,
    detection: Detection,
    stray: Bools,
    method: str,
    *,
    rejects: bool = True,
) -> MeasuredStar:
    peak = detection.star or detection.rival or detection.best
    local = ccfs.local
    pixels = ccfs.pixels
    assert peak is not None
    own = light.template.peak_width if pixels and peak.width > 2 * template_width(local) else 0.0
    width = bending_width(peak.width, light.template.scale)
    start = PeakStart(fit.model[light.lag].value, local, stray, width, peak.width, own, rejects)
    solution = solve_velocity(
        method, ccfs.evaluate, ccfs.sampled, start, partial(_fitted_lag, fit, light)
    )
    if solution.peak is not None and pixels is not None:
        used, shares = solution.used, information_shares(local.select(solution.used))
        if pixels.blocks[0].is_broad or effective_parts(shares) < MIN_ORDERS:
            mismatch = mismatch_error(*measure_parts(pixels, solution.peak.lag, local, used))
            # With a greater mismatch, no part has its peak here.
            top = solution.peak if mismatch < peak.width else None
            solution = replace(solution, peak=top, mismatch=max(solution.mismatch, mismatch))
        # Chance lowers the noise's share by less than ten over the root of the pixels.
        share = float(shares @ fit.noise.share[used])
        chance = 10 * math.sqrt(shares**2 @ ratio(1.0, pixels.counts[used]))
        solution = replace(solution, noise_share=share if share < 1 - chance else 1.0)
    return MeasuredStar(light, ccfs, detection, solution, own)


def _fitted_lag(fit: Fit, light: Light, rows: Bools) -> tuple[float, float]:
    final = fit.solved(rows)
    return final.model[light.lag].value, math.sqrt(
        abs(final.likelihood.covariance_of(light.lag)[0, 0])
    )
