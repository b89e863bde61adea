"""The night sky's own light: subtract a sky fibre, or leave out the lines that show."""

import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, Ints, sorted_median
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import MEDIAN_ERROR, SIGMA_PER_MAD, TINY_DOUBLE
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.model.atmosphere.lines import airglow_lines
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.records.spectrum import Spectrum

_SKY_WINDOW, _SKY_LINE_SIGMAS, _SKY_LINE_REACH = 129, 3.0, 4
"""A sky fibre's continuum is its median over so many pixels. Only where a line stands so many
errors above that, and so many pixels beside it, is the fibre subtracted as it is, with its
noise."""

_WINDOW, _PROFILE_PIXELS = 31, 1.5
"""An airglow line stands above the median of so many pixels, and has about this sigma."""

_MIN_LINES, _BRIGHT_SHARE, _SIGNIFICANCE, _HARMLESS_SIGMAS = 3, 0.1, 3.0, 1.5
"""A piece's glow is judged by so many lines or more, that have this share of its brightest. If they
show it by so many errors, pixels go where it is over so many times the noise."""

_ALONE_SIGMAS = 6.0
"""A line that stands so many times the local scatter high needs no others to be believed."""

_COARSE_PIXEL, _RED_ANGSTROM = to_lag(8.0), 7000.0
"""Finer and bluer than this, the few lines are so sharp that they go as cosmic rays do."""


def subtract_sky(spectrum: Spectrum) -> Spectrum:
    """Less its sky fibre, which is put on the star's wavelengths. Its noise is carried over."""
    sky, fluxes, errors = spectrum.provenance.sky, [], []
    assert sky is not None
    with np.errstate(all="ignore"):
        for (_, wave, flux, error, _), (_, at, light, noise, _) in zip(
            spectrum.orders(), sky.orders(), strict=True
        ):
            good = np.flatnonzero(np.isfinite(light + at) & (at > 0))
            taken = variance = np.zeros(len(wave))
            if len(good) > _SKY_WINDOW:
                good = good[np.argsort(at[good])]
                curves = _sky_model(light[good], None if noise is None else noise[good])
                place = np.interp(np.nan_to_num(wave), at[good], np.arange(len(good)))
                taken = ndimage.map_coordinates(curves[0], [place], order=3, mode="nearest")
                variance = np.interp(place, np.arange(len(good)), curves[1])
            fluxes.append(np.where(flux == 0, 0, flux - taken))
            errors.append(None if error is None else np.sqrt(error**2 + variance))
    error_ = None if spectrum.error is None else [x for x in errors if x is not None]
    return replace(
        spectrum, flux=fluxes, error=error_, provenance=replace(spectrum.provenance, sky=None)
    )


def _sky_model(light: Floats, noise: Floats | None) -> tuple[Floats, Floats]:
    nodes = np.arange(0, len(light), _SKY_WINDOW // 4)
    around = light.take(
        nodes[:, None] + np.arange(-(_SKY_WINDOW // 2), _SKY_WINDOW // 2 + 1), mode="clip"
    )
    level = np.interp(np.arange(len(light)), nodes, np.median(around, axis=1))
    lines = ndimage.gaussian_filter1d(light - level, _PROFILE_PIXELS)
    shows = lines > _SKY_LINE_SIGMAS * SIGMA_PER_MAD * np.median(np.abs(lines))
    shows = ndimage.maximum_filter1d(shows, 2 * _SKY_LINE_REACH + 1)
    variance = np.zeros(len(light)) if noise is None else np.nan_to_num(noise**2, posinf=0) * shows
    return np.where(shows, light, level), variance


def may_glow(piece: Piece) -> bool:
    """Whether it is worth looking for airglow in it."""
    pixel = (piece.log_wave[-1] - piece.log_wave[0]) / len(piece.flux)
    return bool(pixel > _COARSE_PIXEL or piece.log_wave[-1] > math.log(_RED_ANGSTROM))


def without_airglow(piece: Piece, frame: ObserverFrame) -> Piece:
    """Less the pixels where the sky's lines show."""
    log_wave, strength = airglow_lines()
    within = slice(*log_wave.searchsorted(frame.places(piece.log_wave[[0, -1]])))
    length = len(piece.flux)
    if within.start == within.stop or length < 2 * _WINDOW:
        return piece
    at = np.interp(frame.undone(log_wave[within]), piece.log_wave, np.arange(length, dtype=float))
    glow = _as_lines(np.rint(at).astype(np.intp), strength[within], length)
    peaks = np.flatnonzero((glow == ndimage.maximum_filter1d(glow, 5)) & (glow > 0) & piece.good)
    if not len(peaks):
        return piece
    flux = np.interp(piece.log_wave, piece.log_wave[piece.good], piece.flux[piece.good])
    around = ndimage.uniform_filter1d(flux, 3).take(
        peaks[:, None] + np.arange(-(_WINDOW // 2), _WINDOW // 2 + 1), mode="clip"
    )
    level, upper = np.sort(around)[:, [_WINDOW // 2, 3 * _WINDOW // 4]].T
    heights = around[:, _WINDOW // 2] - level
    scatter = SIGMA_PER_MAD * np.sort(np.abs(around - level[:, None]))[:, _WINDOW // 2]
    noise = max(sorted_median(np.abs(np.diff(flux))), TINY_DOUBLE)
    # A gap between a cool star's lines does not rise above the other gaps.
    alone = heights > upper - level + _ALONE_SIGMAS * np.maximum(scatter, noise / 2)
    bright = glow[peaks] > _BRIGHT_SHARE * glow[peaks].max()
    together = bright.sum() >= _MIN_LINES and (
        abs(sorted_median((heights / (scatter + TINY_DOUBLE))[bright])) * math.sqrt(bright.sum())
        > _SIGNIFICANCE * MEDIAN_ERROR
    )
    if not (together or alone.any()):
        return piece
    expected = np.maximum(
        _as_lines(peaks, heights * alone, length),
        together * glow * abs(sorted_median((heights / glow[peaks])[bright])),
    )
    if not (shows := expected > _HARMLESS_SIGMAS * noise).any():
        return piece
    return replace(piece, good=piece.good & ~shows, flux=piece.flux * ~shows)


def _as_lines(pixels: Ints, heights: Floats, length: int) -> Floats:
    offsets = np.arange(-(reach := round(4 * _PROFILE_PIXELS)), reach + 1)
    profiles = heights[:, None] * np.exp(-0.5 * (offsets / _PROFILE_PIXELS) ** 2)
    sums = np.bincount(
        (pixels[:, None] + offsets + reach).ravel(), profiles.ravel(), length + 2 * reach
    )
    return np.asarray(sums[reach:-reach], float)
