"""The mean line profile of a star, and its width, depth and bisector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, Ints, Single, ratio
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
REACH_WIDTHS = 3.5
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
    fwhm_err_kms: float | None = None
    contrast_err: float | None = None
    bis_err_kms: float | None = None


@dataclass(frozen=True)
class ProfileRows:
    """Rows of pixels, and the lines in them that make the mean profile."""

    log_wave: Floats
    flux: Floats
    """Over the continuum."""
    weight: Floats
    """The inverse variance of that; zero where a model stands in for the pixel."""
    rows: Ints
    places: Floats
    weights: Floats
    """Of each line: its row, its ln(lambda), and its weight in the mean."""

    def scaled(self, factors: Floats) -> "ProfileRows":
        """With the lines' weights multiplied, and without those that then have none."""
        kept = factors > 0
        weights = (self.weights * factors)[kept]
        return replace(self, rows=self.rows[kept], places=self.places[kept], weights=weights)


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


def measure_line_shape(strips: Sequence[ProfileRows], width: float) -> LineShape:
    """``width`` is the correlation peak's sigma. The errors are those of the pixels' noise."""
    offsets = np.linspace(-1, 1, N_POINTS) * REACH_WIDTHS * width
    samples = [(x, *_cubic_taps(x, offsets)) for x in strips if len(x.places)]
    profile = np.zeros(N_POINTS)
    for strip, pixels, taps in samples:
        profile += strip.weights @ np.sum(taps * strip.flux.take(pixels), axis=0)
    if not profile.min() > -profile.max() or not profile.any():
        return LineShape()
    velocity, unit = C_KMS * offsets, profile.max()
    profile /= unit

    guess = np.array([1, 1 - profile.min(), 0, _LINE_PER_PEAK * C_KMS * width])
    with np.errstate(all="ignore"):
        (level, dip, centre, sigma), noise, slopes = _gaussian(velocity, profile, guess)
    if not (level > 0 and dip > 6 * noise and abs(centre) + abs(sigma) < velocity[-1]):
        return LineShape()
    span, by_span = _bisector_span(velocity, profile, level)
    by_level, by_dip, _, by_sigma = np.linalg.pinv(slopes.T)
    gradients = np.array(
        [FWHM_PER_SIGMA * by_sigma, (by_dip - dip / level * by_level) / level, by_span]
    )
    errors = np.sqrt(sum(_variances(*x, gradients / unit) for x in samples) + np.zeros(3)).tolist()
    fwhm, contrast = float(FWHM_PER_SIGMA * abs(sigma)), float(dip / level)
    return LineShape(fwhm, contrast, span, errors[0], errors[1], span and errors[2])


def _variances(strip: ProfileRows, pixels: Ints, taps: Floats, gradients: Floats) -> Floats:
    """Of quantities with these derivatives by the profile's points, from the pixels' noise."""
    firsts = pixels[0, :, 0]
    local = pixels - firsts[:, None]
    size, count = int(local.max()) + 1, len(firsts)
    # [line, point, pixel]: how much of each of a line's own pixels each point of it holds.
    shares = np.zeros((count, N_POINTS, size), Single)
    shares[np.arange(count)[:, None], np.arange(N_POINTS), local] = taps
    effects = gradients.astype(Single) @ shares * strip.weights[:, None, None]
    variance = ratio(1.0, strip.weight.take(firsts[:, None] + np.arange(size), mode="clip"))
    return np.asarray(np.einsum("lqp,lp->q", effects**2, variance))


def _gaussian(x: Floats, y: Floats, guess: Floats) -> tuple[Floats, float, Floats]:
    """Level, depth, centre and sigma by Levenberg-Marquardt; the rms misfit; and the Jacobian.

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
            return best, float(np.std(rest)), slopes
        damping = max(damping / 10, _LEAST_DAMPING) if gain >= 0 else damping * 10
    return best, np.inf, slopes


def _cubic_taps(strip: ProfileRows, offsets: Floats) -> tuple[Ints, Floats]:
    """[tap, line, point]: the pixels of all rows end to end, and their weights in a cubic."""
    # Rows are laid end to end, each further on in ln(lambda), to be searched as one.
    apart = _ROWS_APART * np.arange(len(strip.log_wave))
    flat = (strip.log_wave + apart[:, None]).ravel()
    wanted = (strip.places + apart[strip.rows])[:, None] + offsets
    index = np.clip(flat.searchsorted(wanted) - 1, 1, len(flat) - 3)
    u = (wanted - flat[index]) / np.maximum(flat[index + 1] - flat[index], _LEAST_PIXEL)
    u = u.astype(Single)
    inner, outer = u * (u - 1) / 6, (u + 1) * (u - 2) / 2
    taps = np.array([inner * (2 - u), outer * (u - 1), -outer * u, inner * (u + 1)])
    return index + np.arange(-1, 3)[:, None, None], taps


def _bisector_span(velocity: Floats, profile: Floats, level: float) -> tuple[float | None, Floats]:
    """The mean of the bisector's top less that of its bottom, and its derivative by each point."""
    points, gradient = velocity, np.zeros(len(profile))
    fine = np.linspace(0, len(profile) - 1, 8 * len(profile))
    depth = level - ndimage.map_coordinates(profile, [fine], order=3, mode="nearest")
    velocity, core = np.interp(fine, np.arange(len(profile)), velocity), int(depth.argmax())
    shares = np.r_[np.linspace(*TOP, 16), np.linspace(*BOTTOM, 16)]
    signs, flanks = np.repeat([1 / 32, -1 / 32], 16), []
    for side in (slice(core, None), slice(core, None, -1)):
        falling = np.minimum.accumulate(depth[side]) / depth[core]
        if falling[-1] > TOP[0]:
            return None, gradient
        flanks.append(np.interp(-shares, -falling, velocity[side]))
        # More light at a flank moves it towards the core, by the inverse of its slope.
        rise = np.interp(flanks[-1], velocity, np.gradient(depth, velocity))
        near = (1 - np.abs(flanks[-1][:, None] - points) / (points[1] - points[0])).clip(0)
        gradient += ratio(signs * rise, rise**2) @ near
    bisector = np.mean(flanks, axis=0)
    return float(bisector[:16].mean() - bisector[16:].mean()), gradient
