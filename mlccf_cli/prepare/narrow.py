"""Features far narrower than a star's lines: interstellar and nebular gas, and the sky."""

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, ratio, sorted_median
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SIGMA_PER_MAD
from mlccf_cli.prepare.outliers import SIGMAS
from mlccf_cli.prepare.pieces import Piece

_AS_HIGH = 0.45
"""A narrow feature keeps this share of its height over a median of half the width."""

_EDGE_SIGMAS = 2.0
"""A feature ends where it is within this many times the noise."""

OUTSTANDING_HEIGHT = 0.2
"""Of the continuum. A lesser bump in the residual may be the template's mismatch."""

MIN_WIDTH_PIXELS = 7
"""Over fewer, nothing that a spectrograph shows is narrow."""

_LEAST_HEIGHT = 0.015
"""Of the flux. A running median rounds a broad line's core by less."""

_MEDIAN_POINTS = 31
"""The running median is taken over so many bins, whatever its width."""


def running_median(values: Floats, width: int) -> Floats:
    """Over about this many pixels. It passes a broad line, and nothing under half as wide."""
    every = max(1, width // _MEDIAN_POINTS)
    binned = ndimage.uniform_filter1d(values, every)[::every]
    median = ndimage.median_filter(binned, max(width // every, 3) | 1, mode="nearest")
    return np.asarray(np.interp(np.arange(len(values)) / every, np.arange(len(median)), median))


def narrow_features(
    log_wave: Floats, values: Floats, good: Bools, span: float, least: float | Floats = 0.0
) -> tuple[Bools, Floats]:
    """The pixels in features under half this span in ln(lambda) and over the ``least`` height, and
    the height of every pixel."""
    nothing = (np.zeros(len(values), bool), np.zeros(len(values)))
    width = width_in_pixels(log_wave, span)
    if width < MIN_WIDTH_PIXELS or np.count_nonzero(good) < max(width, MIN_PIXELS):
        return nothing
    pixels = np.arange(len(values))
    values = np.interp(pixels, pixels[good], values[good])
    heights, closer = (
        ndimage.gaussian_filter1d(values - running_median(values, x), 1.0)
        for x in (width, width // 2)
    )
    noise = _local_noise(heights, good, 8 * width)
    # A median also rounds off a broad line's core, but far less if it is half as wide.
    peaks = (np.abs(heights) > np.maximum(SIGMAS * noise, least)) & (
        ratio(closer * heights, heights**2) > _AS_HIGH
    )
    peaks &= np.abs(heights) == ndimage.maximum_filter1d(np.abs(heights), 5)
    if not peaks.any():
        return nothing
    # On a line's flank a feature drags the median along. Its ends are told by a curve that skips
    # it.
    found = _runs_through(np.abs(closer) > noise, peaks)
    for _ in range(2):
        if found.mean() > 1 / 2:
            break
        level = ndimage.gaussian_filter1d(
            bridged := np.interp(pixels, pixels[~found], values[~found]), width / 8
        )
        level += ndimage.gaussian_filter1d(bridged - level, width / 8)
        heights = ndimage.gaussian_filter1d(values - level, 1.0)
        found = _runs_through(np.abs(heights) > _EDGE_SIGMAS * noise, peaks)
    return found, heights


def _runs_through(inside: Bools, peaks: Bools) -> Bools:
    runs = ndimage.label(inside | peaks)[0]
    return np.asarray(ndimage.maximum_filter1d(np.isin(runs, runs[peaks]), 3))


def _local_noise(heights: Floats, good: Bools, width: int) -> Floats:
    at = np.flatnonzero(good)
    parts = np.array_split(at, max(1, len(at) // width)) if len(at) else []
    noises = [SIGMA_PER_MAD * sorted_median(np.abs(heights[part])) for part in parts]
    return np.asarray(
        np.interp(np.arange(len(good)), [x.mean() for x in parts] or [0], noises or [np.inf])
    )


def width_in_pixels(log_wave: Floats, span: float) -> int:
    """The number of pixels that a span of ln(lambda) covers. A row's padding does not count."""
    return round(span * int(log_wave.argmax()) / float(log_wave[-1] - log_wave[0]))


def without_narrow(piece: Piece, span: float) -> Piece:
    """The piece less the features that a running median over this ln(lambda) does not pass."""
    flux = piece.flux if piece.blaze is None else ratio(piece.flux, piece.blaze)
    least = _LEAST_HEIGHT * running_median(np.abs(flux), width_in_pixels(piece.log_wave, span))
    return piece.without(narrow_features(piece.log_wave, flux, piece.good, span, least)[0])


def outstanding_features(residual: Floats, weight: Floats, suspected: Bools) -> Bools:
    """The bumps in a block's residual that reach far above all others at a ``suspected`` pixel."""
    found = np.zeros(residual.shape, bool)
    suspected = suspected & (residual > OUTSTANDING_HEIGHT) & (weight > 0)
    # Fewer than five pixels in a row are a spike, and are judged as one.
    at = np.flatnonzero(suspected)
    for i in np.unique(at[4:][at[4:] - at[:-4] == 4] // residual.shape[1]):
        pulls = residual[i] * np.sqrt(weight[i])
        noise = SIGMA_PER_MAD * sorted_median(np.abs(pulls[weight[i] > 0]))
        peaks = suspected[i] & (pulls > SIGMAS * noise)
        found[i] = _runs_through(pulls > _EDGE_SIGMAS * noise, peaks)
    return found
