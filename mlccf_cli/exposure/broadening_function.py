"""The broadening function (Rucinski 1992), which turns a sharp template into an exposure.

    flux - 1 = sum_m B(s_m) step [T(x - s_m) - mean]

It is linear in B, so two stars give two peaks whose areas are their shares of the lines.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import write_whole
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.exposure.measurement import ExposureFit
from mlccf_cli.formats.files.fitsfile import printable
from mlccf_cli.formats.saved.profiles import encode_profile
from mlccf_cli.kernels.spline_fit import smooth
from mlccf_cli.model.light import stars_of
from mlccf_cli.prepare.blocks import CELL
from mlccf_cli.records.results import Measurement

_MARGIN_WIDTHS = 8
"""The profile runs so many line widths beyond the outermost stars."""
_MAX_POINTS = 400
"""It bounds the time, which grows with their square."""
_DAMPING = 1e-3
"""Of the template's power: detail in which the template has less is smoothed, not amplified."""


@dataclass(frozen=True)
class BroadeningFunction:
    """The profile, in depth per km/s, with its errors. Neighbouring points share their noise."""

    rv_kms: Floats
    profile: Floats
    profile_err: Floats
    smoothing_kms: float
    """The sigma of the Gaussian by which it was smoothed."""


def measure_broadening(exposure: ExposureFit) -> BroadeningFunction:
    """About the stars of a fit, against the first template before its rotation was added."""
    fit, first = exposure.stars.fit, exposure.templates[0]
    if exposure.stars.model is None:
        raise MlccfError("There is no star, and so no broadening function.")
    sharp = first.unspun().around(exposure.prepared.spectrum, exposure.stars.evidence.lag_range)
    template, stars = (
        sharp.in_medium(first.label.medium, sharp.label.medium).log,
        stars_of(fit.model),
    )
    places = [fit.model[x.lag].value for x in stars]
    width = max(x.template.bend_width for x in stars)
    if len(stars) == 1:  # Its lines may be far wider than the template's.
        width = max(width, exposure.stars.evidence.peak_width)
    low, high = min(places) - _MARGIN_WIDTHS * width, max(places) + _MARGIN_WIDTHS * width
    pixel = float(np.median([x.pixel for x in exposure.stars.search.pieces]))
    step = max(pixel / 2, template.bend_width / 3, (high - low) / _MAX_POINTS)
    lags = step * np.arange(math.floor(low / step), math.ceil(high / step) + 1.0)

    normal, pull = np.zeros((len(lags), len(lags))), np.zeros(len(lags))
    variances = iter(fit.likelihood.squares / fit.likelihood.equations.n_pixels)
    for data, model in zip(fit.blocks, fit.fluxes, strict=True):
        own = (
            a * (g.lines + g.baseline) for name, (a, g) in model.lights.items() if "star" in name
        )
        for x, flux, weight in zip(
            data.block.log_wave, data.flux + sum(own), data.weight, strict=True
        ):
            variance = next(variances) * fit.noise.pixels_per_sample
            if np.count_nonzero(weight) >= MIN_PIXELS / 2:
                sums = _row_sums(x, flux, weight / variance, template, lags, data.block.n_segments)
                normal, pull = normal + sums[0], pull + sums[1]

    # A template as wide as the star's lines leaves a spike, of which only the area is known.
    sigma = max(template.bend_width, pixel, min(x.template.bend_width for x in stars) / 5)
    blur = np.exp(-0.5 * ((lags[:, None] - lags) / sigma) ** 2) / (sigma * C_KMS * math.tau**0.5)
    bends = np.diff(np.eye(len(lags)), 2, axis=0) * (template.bend_width / step) ** 2
    damping = (
        _DAMPING
        * (np.trace(normal) / len(lags) + TINY)
        * (bends.T @ bends + _DAMPING * np.eye(len(lags)))
    )
    gain = np.linalg.solve(normal + damping, blur).T
    errors = np.sqrt(np.vecdot(gain @ normal, gain).clip(0))
    return BroadeningFunction(C_KMS * np.expm1(lags), gain @ pull, errors, C_KMS * sigma)


def write_broadening(exposure: ExposureFit, row: Measurement, path: Path) -> None:
    """Save an exposure's broadening function, with its row's time and frame."""
    found = measure_broadening(exposure)
    cards: dict[str, object] = {
        "OBJECT": printable(row.object),
        "SPECTRUM": printable(row.file),
        "TEMPLATE": printable(row.template),
        "RVFRAME": row.frame,
        "SMOOTH": (found.smoothing_kms, "[km/s] sigma of the Gaussian smoothing"),
    }
    if row.bjd_tdb is not None:
        cards["BJD_TDB"] = row.bjd_tdb
    write_whole(path, encode_profile(found.rv_kms, found.profile, found.profile_err, cards))


def _row_sums(
    x: Floats, flux: Floats, weight: Floats, template: LogTemplate, lags: Floats, n_segments: int
) -> tuple[Floats, Floats]:
    """One row's normal equations. Each pixel is shared between the two nearest of even points."""
    step = lags[1] - lags[0]
    below, part = np.divmod((x - x[0]) / step, 1)
    size = n_segments * max(math.ceil((below[-1] + 2) / n_segments), CELL // 8)
    total, signal = (
        np.bincount(below.astype(int), y * (1 - part), size)
        + np.bincount(below.astype(int) + 1, y * part, size)
        for y in (weight, weight * flux)
    )
    shape = template.shifted(x[0] - lags[-1] + step * np.arange(size + len(lags) - 1.0), 0.0)
    design = sliding_window_view(shape.lines + shape.baseline, len(lags))[:, ::-1].T
    curves = np.vstack([design, signal / (total + TINY)])
    # What a continuum can follow says nothing of the profile.
    curves -= smooth(curves, np.tile(total, (len(curves), 1)), n_segments)
    sums = (curves * total) @ curves.T
    return sums[:-1, :-1], sums[-1, :-1]
