"""The likeliest template of a bank, and the rotation that makes it likeliest."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlccf_cli.analysis import Analysis, analyse, search
from mlccf_cli.arrays import row_dot
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.schemes import ML, unexplained
from mlccf_cli.doppler import to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.fitting import Pixels
from mlccf_cli.measuring import Request, prepared
from mlccf_cli.prepare.continuum import refit
from mlccf_cli.prepare.noise import pixel_sigma
from mlccf_cli.settings import LIMB_DARKENING, MAX_VSINI_KMS
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.bank import Vsini
from mlccf_cli.templates.broadening import broaden
from mlccf_cli.templates.gridded import Gridded
from mlccf_cli.templates.template import Template

TRIAL_VSINI_KMS = (6.0, 15.0, 35.0, 80.0, 180.0, 350.0)
_BRACKET = 2.6
_MISMATCH = 1.5
_NEGLIGIBLE = 0.01
"""An unexplained share of the variance below this cannot move a velocity, whatever the S/N."""


@dataclass(frozen=True)
class Ranked:
    name: str
    log_likelihood: float
    """Over that of no lines at all."""
    vsini_kms: float | None


@dataclass(frozen=True)
class Choice:
    template: Template
    ranking: list[Ranked]


def choose(
    spectrum: Spectrum,
    bank: Sequence[Template],
    request: Request,
    vsini: Vsini,
    limb_darkening: float = LIMB_DARKENING,
) -> Choice:
    """A number for ``vsini`` is taken as applied already; ``auto`` is fitted for each template."""
    trials = []
    for template in bank:
        best = (
            _log_likelihood(spectrum, template, request),
            template.relabelled(vsini_kms=0.0) if vsini == "auto" else template,
        )
        for vsini_kms in TRIAL_VSINI_KMS if vsini == "auto" else ():
            try:
                broad = template.broadened(vsini_kms=vsini_kms, limb_darkening=limb_darkening)
            except MlccfError:
                break
            score = _log_likelihood(spectrum, broad, request)
            if score > best[0]:
                best = score, broad
            elif best[0] > 500 and score < 0.9 * best[0]:
                break  # Well past a maximum that is no noise.
        trials.append((*best, template))
    trials.sort(key=lambda trial: -trial[0])
    _, winner, sharp = trials[0]
    if vsini == "auto":
        winner = _fitted(spectrum, sharp, winner, request, limb_darkening)
    labels = [winner.label, *(template.label for _, template, _ in trials[1:])]
    ranking = [Ranked(x.name, t[0], x.vsini_kms) for x, t in zip(labels, trials, strict=True)]
    return Choice(winner, ranking)


def is_mismatched(analysis: Analysis | None) -> bool | None:
    """Whether the template leaves clearly more than noise unexplained; None if there is no star."""
    if analysis is None or analysis.start is None:
        return None
    blocks, local = analysis.pixels.blocks, analysis.start.local
    noise = np.concatenate([pixel_sigma(b.flux, b.weight) ** 2 * b.count for b in blocks])
    total = np.concatenate([row_dot(b.weight * b.flux, b.flux) for b in blocks])
    return bool(
        np.median(total * (unexplained(local.value) - _NEGLIGIBLE) / (noise + 1e-30)) > _MISMATCH
    )


def _log_likelihood(spectrum: Spectrum, template: Template, request: Request) -> float:
    """At its best velocity in the range. What a template does not cover, it does not explain."""
    try:
        pieces = prepared(spectrum, template, request).selection.pieces
    except MlccfError:
        return 0.0
    _, pixels, functions = search(pieces, template, request.lag_range)
    inside = slice(
        functions.column(request.lag_range[0]), functions.column(request.lag_range[1]) + 1
    )
    terms = ML.terms(
        np.nan_to_num(functions.values[:, inside]).T.astype(float), pixels.counts.astype(float)
    )
    return float(terms[0].sum(axis=1).max())


def _fitted(
    spectrum: Spectrum, sharp: Template, rough: Template, request: Request, limb_darkening: float
) -> Template:
    """Maximise the likelihood on the file's own pixels, with pixels and weights held fixed."""
    for _ in range(3):
        try:
            pieces = prepared(spectrum, rough, request).selection.pieces
        except MlccfError:
            break
        analysis = analyse(pieces, rough, request.lag_range)
        if analysis.start is None:
            break
        before = rough.label.vsini_kms or 0.0
        part = near(sharp, analysis.pixels, analysis.start.lag)
        vsini_kms = best_vsini(partial(_misfit, analysis), part, before, limb_darkening)
        rough = sharp.broadened(vsini_kms=vsini_kms, limb_darkening=limb_darkening)
        # The weights and the velocity came from the template before; they must have been close.
        if abs(vsini_kms - before) < max(0.25 * before, 3.0):
            break
    return rough


def best_vsini(
    misfit: Callable[[LogTemplate], float], sharp: Gridded, guess: float, limb_darkening: float
) -> float:
    """The rotation near ``guess`` that gives the least misfit."""
    from scipy.optimize import minimize_scalar

    def cost(log_vsini: float) -> float:
        star = broaden(sharp, math.expm1(log_vsini), None, limb_darkening)
        trial = replace(star, known=np.ones(len(star.known), bool)).prepared()
        return np.inf if trial is None else misfit(trial)

    bounds = guess / _BRACKET * (guess > 6), min(max(guess * _BRACKET, 8.0), MAX_VSINI_KMS)
    best = minimize_scalar(cost, bounds=np.log1p(bounds), options={"xatol": 0.004})
    return round(math.expm1(best.x), 2)


def _misfit(analysis: Analysis, trial: LogTemplate) -> float:
    """-2 log L, but for a constant."""
    assert analysis.start is not None
    squares, counts = [], []
    for data in analysis.pixels.blocks:
        keep, shape = data.weight > 0, trial.shifted(data.block.log_wave, analysis.start.lag)
        fit = refit(data, replace(shape, covered=keep), keep)
        squares.append(row_dot(fit.data.weight * fit.residual, fit.residual))
        counts.append(data.count)
    used = ~analysis.start.stray
    return float(np.concatenate(counts)[used] @ np.log(np.concatenate(squares)[used] + 1e-30))


def near(template: Template, pixels: Pixels, lag: float) -> Gridded:
    """The part of a template that the spectrum can see."""
    star, margin = template.star, to_lag(3 * MAX_VSINI_KMS)
    low = min(data.block.log_wave[:, 0].min() for data in pixels.blocks) - lag - margin
    high = max(data.block.log_wave[:, -1].max() for data in pixels.blocks) - lag + margin
    first, last = (max(int((x - star.start) / star.step), 0) for x in (low, high))
    part = slice(first, last)
    return replace(
        star, start=star.start + first * star.step, flux=star.flux[part], known=star.known[part]
    )
