"""A velocity for each of the template's lines: its share of the fit's gradient, over its share of
the curvature. No further fit is made, so their weighted mean is the exposure's velocity."""

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, ratio, row_dot
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.fit.velocities import MeasuredStar
from mlccf_cli.prepare.normalisation import row_slices
from mlccf_cli.records.results import LineVelocity

_SMOOTHING, _CONTINUUM_WIDTHS = 0.25, 10
"""In line widths: the first keeps noise from parting a line, and its depth counts from the highest
point within the second."""
_SHALLOWEST = 0.01
"""A dip of less than this share of the continuum is no line."""
_WHOLE = 0.8
"""A line with less than this share of its signal on good pixels is ``partial``."""


def template_lines(template: LogTemplate) -> tuple[Floats, Floats, Floats]:
    """The ln(lambda) of the tops that part its lines; and of each line's core, and its depth."""
    grid, width = template.lines, template.scale / template.lines.step
    flux = grid.coefficients.astype(float) + template.baseline
    smooth = ndimage.gaussian_filter1d(flux, max(_SMOOTHING * width, 0.6))
    rising = np.diff(smooth) > 0
    tops = np.r_[0, 1 + np.flatnonzero(rising[:-1] & ~rising[1:]), len(flux) - 1]
    lowest = np.repeat(np.minimum.reduceat(smooth[:-1], tops[:-1]), np.diff(tops))
    bottoms = np.flatnonzero(smooth[:-1] == lowest)
    cores = bottoms[bottoms.searchsorted(tops[:-1])].clip(1, len(flux) - 2)
    left, middle, right = (smooth[cores + k] for k in (-1, 0, 1))
    places = cores + ratio((left - right) / 2, left - 2 * middle + right).clip(-1, 1)
    level = ndimage.maximum_filter1d(smooth, 2 * int(_CONTINUUM_WIDTHS * width) + 1)[cores]
    core_flux = (flux[cores - 1] + 4 * flux[cores] + flux[cores + 1]) / 6
    depths = (1 - ratio(core_flux, level, 1.0)) * (level - middle > _SHALLOWEST * level)
    return grid.start + grid.step * tops, grid.start + grid.step * places, depths


def measure_lines(star: MeasuredStar, source: LogTemplate, file: str) -> tuple[LineVelocity, ...]:
    """Those lines of ``source`` that the exposure has. Orders that overlap share their lines."""
    pixels, peak, solution = star.ccfs.pixels, star.solution.peak, star.solution
    assert pixels and peak
    tops, places, depths = template_lines(source)
    # For the rows in use and for those that were rejected: gradient, curvature, and two signals.
    sums = np.zeros((2, 4, len(places)))
    wave_errors = np.broadcast_to(pixels.wave_errors, len(solution.used))
    for data, own in zip(pixels.blocks, row_slices(pixels.blocks), strict=True):
        x, weight = data.block.log_wave, data.weight.astype(float)
        shape = pixels.template.shifted(x, peak.lag)
        depth = ratio(row_dot(weight * shape.lines, data.flux), row_dot(weight, shape.lines**2))
        rest, slope = data.flux - depth[:, None] * shape.lines, depth[:, None] * shape.slope
        weight /= (row_dot(weight * rest, rest) / data.n_pixels + TINY)[:, None]
        # A row whose wavelengths are in doubt counts for less, as it does in the velocity.
        weight /= (1 + row_dot(weight * slope, slope) * wave_errors[own] ** 2)[:, None]
        signal = shape.slope**2 * (np.diff(x, prepend=0) > 0)
        terms = weight * slope * rest, weight * slope**2, signal * (weight > 0), signal
        line = (tops.searchsorted(x - peak.lag) - 1).clip(0, len(places) - 1)
        for total, rows in zip(sums, (solution.used[own], solution.rejected[own]), strict=True):
            total += np.array(
                [np.bincount(line[rows].ravel(), y[rows].ravel(), len(places)) for y in terms],
                float,
            )
    is_used = sums[0, 1] > 0
    gradient, curvature, seen, signal = np.where(is_used, sums[0], sums[1])
    status = np.where(is_used, np.where(seen > _WHOLE * signal, "used", "partial"), "rejected")
    # A line whose error exceeds its width has no velocity of its own.
    kept = (depths > 0) & (curvature * source.scale**2 > 1)
    lags, errors = peak.lag + gradient[kept] / curvature[kept], curvature[kept] ** -0.5
    columns = (
        np.exp(places[kept]),
        depths[kept],
        C_KMS * np.expm1(lags),
        C_KMS * errors,
        status[kept],
    )
    return tuple(LineVelocity(file, *x) for x in zip(*(x.tolist() for x in columns), strict=True))
