"""The mean line profile of a star, and its width, depth and bisector."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.statistics import FWHM_PER_SIGMA, TINY
from mlccf_cli.core.grid import LogTemplate

MAX_LINES = 400
"""The deepest so many hold most of the signal, and more would only cost time."""
N_POINTS = 45
"""Across the profile: about six to a sigma."""
TOP, BOTTOM = (0.1, 0.4), (0.55, 0.9)
"""The two parts of the bisector, as shares of the line's depth (Queloz et al. 2001)."""
_LEVEL_SIDES = 0.15
"""A lone line has risen all but this share of its depth on both sides, and evenly within it."""
_SHALLOWEST, _SHALLOWEST_BLEND = 0.15, 0.3
"""Shares of the deepest line. With few lone lines, deep blends must serve."""
_MIN_LONE_LINES = 20
"""Fewer would give the shape of those few, not of the star's lines."""
_REACH_WIDTHS = 3.5
"""The profile runs this far each way, so that it ends in continuum."""
_FIRST_DAMPING, _CONVERGED, _EXACT, _LEAST_DAMPING = 1e-3, 1e-10, 1e-24, 1e-9
"""Of the Gaussian fit. It ends when the misfit changes by a share, or an amount, near rounding."""
_ROWS_APART = 20.0
"""In ln(lambda): more than any two wavelengths differ by."""
_LEAST_PIXEL = 1e-12
"""A row's padding repeats its last wavelength, and must not be divided by."""
_LINE_PER_PEAK = 0.7
"""A line is narrower than its autocorrelation, by about the root of two."""


@dataclass(frozen=True)
class LineShape:
    """The width, depth and bisector span of the mean line profile; None where unknown."""

    fwhm_kms: float | None = None
    contrast: float | None = None
    bis_kms: float | None = None


NormalisedRows = tuple[Floats, Floats, Bools, Floats]
"""Rows of ln(lambda), of flux over the continuum and of good pixels; and each row's weight."""


def isolated_lines(template: LogTemplate) -> tuple[Floats, Floats]:
    """Place and depth of the template's deepest lines that have no near neighbour, if enough do."""
    g, width = template.lines.coefficients, template.scale / template.lines.step
    flux = g + template.baseline
    inner = slice(1, -1)
    lowest = (flux[inner] < flux[:-2]) & (flux[inner] <= flux[2:]) & template.covered[inner]
    at = 1 + np.flatnonzero(lowest & (g[inner] < 0))
    depth = ndimage.maximum_filter1d(flux, 2 * int(4 * width) + 1)[at] - flux[at]
    # A lone line has risen to the same height on both sides; a blend has not.
    sides = np.array([-3, 3, -2, 2, -1, 1])[:, None] * width
    rises = flux.take(np.rint(at + sides).astype(int), mode="clip") - flux[at]
    lone = (rises[:2].min(axis=0) > (1 - _LEVEL_SIDES) * depth) & (
        np.abs(rises[2] - rises[3]) < _LEVEL_SIDES * depth
    )
    lone &= depth > _SHALLOWEST * depth.max(initial=0)
    chosen = np.flatnonzero(
        lone if lone.sum() >= _MIN_LONE_LINES else depth > _SHALLOWEST_BLEND * depth.max(initial=0)
    )
    chosen = np.sort(chosen[np.argsort(-depth[chosen])[:MAX_LINES]])
    at, depth = at[chosen], depth[chosen].astype(float)
    left, middle, right = (flux[at + k].astype(float) for k in (-1, 0, 1))
    places = at + 0.5 * (left - right) / (left - 2 * middle + right)
    return template.lines.start + template.lines.step * places, depth


def measure_line_shape(
    strips: Iterable[NormalisedRows], places: Floats, weights: Floats, width: float
) -> LineShape:
    """``places`` are in the strips' frame; ``width`` is the correlation peak's sigma."""
    offsets = np.linspace(-1, 1, N_POINTS) * _REACH_WIDTHS * width
    profile = np.zeros(N_POINTS)
    for strip in strips:
        profile += _summed(*strip, places, weights, offsets)
    if not profile.min() > -profile.max() or not profile.any():
        return LineShape()
    velocity, profile = C_KMS * offsets, profile / profile.max()

    guess = np.array([1, 1 - profile.min(), 0, _LINE_PER_PEAK * C_KMS * width])
    with np.errstate(all="ignore"):
        (level, dip, centre, sigma), noise = _gaussian(velocity, profile, guess)
    if not (level > 0 and dip > 6 * noise and abs(centre) + abs(sigma) < velocity[-1]):
        return LineShape()
    span = _bisector_span(velocity, profile, level)
    return LineShape(float(FWHM_PER_SIGMA * abs(sigma)), float(dip / level), span)


def _gaussian(x: Floats, y: Floats, guess: Floats) -> tuple[Floats, float]:
    """Level, depth, centre and sigma by Levenberg and Marquardt's method, and the rms misfit.

    scipy.optimize would add a third to the start-up time of the command.
    """

    def misfit(p: Floats) -> tuple[Floats, Floats]:
        u = (x - p[2]) / p[3]
        bell = np.exp(-0.5 * u * u)
        tilt = p[1] * bell * u / p[3]
        return y - p[0] + p[1] * bell, np.array([np.ones(len(x)), -bell, -tilt, -tilt * u])

    best, damping, (rest, slopes) = guess, _FIRST_DAMPING, misfit(guess)
    for _ in range(100):
        normal = slopes @ slopes.T
        normal += np.diag(damping * np.diagonal(normal) + TINY)
        if not np.isfinite(normal).all():
            break
        trial = best + np.linalg.solve(normal, slopes @ rest)
        its_rest, its_slopes = misfit(trial)
        gain = rest @ rest - its_rest @ its_rest
        if gain >= 0:
            best, rest, slopes = trial, its_rest, its_slopes
        if abs(gain) <= _CONVERGED * (rest @ rest) + _EXACT:
            return best, float(np.std(rest))
        damping = max(damping / 10, _LEAST_DAMPING) if gain >= 0 else damping * 10
    return best, np.inf


def _summed(
    log_wave: Floats,
    values: Floats,
    good: Bools,
    light: Floats,
    places: Floats,
    weights: Floats,
    offsets: Floats,
) -> Floats:
    """The weighted sum of the lines that lie whole among good pixels, interpolated by cubics."""
    length = values.shape[1]
    firsts = places.searchsorted(log_wave[:, 2] - offsets[0])
    lasts = places.searchsorted(log_wave[:, -3] - offsets[-1])
    rows = np.repeat(np.arange(len(firsts)), np.maximum(lasts - firsts, 0))
    if not len(rows):
        return np.zeros(len(offsets))
    line = np.concatenate([np.arange(a, b) for a, b in zip(firsts, lasts, strict=True)])
    # Rows are laid end to end, each a unit of ln(lambda) further on, to be searched as one.
    apart = _ROWS_APART * np.arange(len(firsts))
    flat = (log_wave + apart[:, None]).ravel()
    wanted = (places[line] + apart[rows])[:, None] + offsets
    index = np.clip(flat.searchsorted(wanted) - 1, 1, len(firsts) * length - 3)
    u = (wanted - flat[index]) / np.maximum(flat[index + 1] - flat[index], _LEAST_PIXEL)
    f0, f1, f2, f3 = (values.take(index + k) for k in range(-1, 3))
    flux = (
        f1
        + u * (f2 - f1)
        + u * (u - 1) * ((2 - u) * (f0 - 2 * f1 + f2) + (1 + u) * (f1 - 2 * f2 + f3)) / 6
    )
    whole = np.all([good.take(index + k).all(axis=1) for k in range(-1, 3)], axis=0)
    return np.asarray((weights[line] * light[rows] * whole) @ flux)


def _bisector_span(velocity: Floats, profile: Floats, level: float) -> float | None:
    """The mean of the bisector's top less that of its bottom."""
    fine = np.linspace(0, len(profile) - 1, 8 * len(profile))
    depth = level - ndimage.map_coordinates(profile, [fine], order=3, mode="nearest")
    velocity, core = np.interp(fine, np.arange(len(profile)), velocity), int(depth.argmax())
    shares = np.r_[np.linspace(*TOP, 16), np.linspace(*BOTTOM, 16)]
    flanks = []
    for side in (slice(core, None), slice(core, None, -1)):
        falling = np.minimum.accumulate(depth[side]) / depth[core]
        if falling[-1] > TOP[0]:
            return None
        flanks.append(np.interp(-shares, -falling, velocity[side]))
    bisector = np.mean(flanks, axis=0)
    return float(bisector[:16].mean() - bisector[16:].mean())
