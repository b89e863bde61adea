"""A spectrum on one even grid, against which many templates and widths can be tried in little time.

All is done in Fourier space: a template costs one transform, and a broadening only a short one.
Each frequency is weighted by the inverse of the spectrum's own power there. Narrow lines then count
beside the wings of broad ones, and a wavy continuum counts for little.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import fft, ndimage

from mlccf_cli.base.arrays import Floats, Ints, Single, ratio
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import FWHM_PER_SIGMA, SINGLE_ROUNDING, TINY
from mlccf_cli.core.detection import locate_vertex
from mlccf_cli.core.todcor import two_star_fit
from mlccf_cli.frames.medium import converted
from mlccf_cli.kernels.power import band_means
from mlccf_cli.prepare.blocks import CELL, KNOT_SPACING
from mlccf_cli.prepare.normalisation import NormalisedBlock, PieceStack
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.selection import no_data_error
from mlccf_cli.templates.broadening import rotation_transform
from mlccf_cli.templates.catalogue import star_types, type_lines
from mlccf_cli.templates.library import TemplateLibrary
from mlccf_cli.templates.template import Template

_CONTINUUM_WIDTH = to_lag(600.0)
"""The continuum spares lines of this width, which are a white dwarf's."""

_FINEST_STEP, _MAX_POINTS = to_lag(1.5), 200_000
"""The grid follows the pixels within these bounds, which hold the time down."""

_MISFIT = 0.02
"""No type matches a pixel better than this, so a higher S/N earns no more weight."""

_NOISE_TIMES = 5.0
"""Frequencies count equally where the lines outweigh the noise by this."""

_DRAWN_VARIANCE, _SAMPLED_VARIANCE = 0.36, 0.17
"""In squared steps: what is added to a type so that the grid can hold it, and to the spectrum by
putting it there."""

_REACH = to_lag(3000.0)
"""Correlations run this far past the search range: room for the widest broadening."""

_DEPTHS = 0.25, 4.0
"""A star's lines are within these factors of its type's. A far fainter match is a detector's
pattern or the atmosphere's, which an observed type holds a trace of."""

_KEPT_PERIODS = 1.6, 2.4
"""In knot spacings: from a wave that the continuum's spline leaves whole to one that it takes."""

_CLOSEST_PAIR = 0.75
"""Two places whose lines correlate better than this are one star."""

_FAINTEST_HALF = 0.15
"""Of the brighter star's light. A fainter one does not make the lines double."""


@dataclass(frozen=True)
class Match:
    """The best velocity of one template at one broadening."""

    log_likelihood: float
    """Over that of no lines at all."""
    lag: float
    vsini_kms: float = 0.0
    sigma_kms: float = 0.0


@dataclass(frozen=True)
class TemplateSpectra:
    """A template's cross spectrum with a spectrum, and its own power, at a few frequencies."""

    cross: Any
    power: Floats
    step: float
    inside: Ints
    """The lags to search, in steps."""
    limb_darkening: float
    depths: tuple[float, float]
    """The least and the greatest factor by which the star's lines may differ from these."""
    clear_of: tuple[float, float] | None

    def best(self, broadenings: Iterable[tuple[float, float]]) -> Match:
        """The best match among these pairs of a rotation and a Gaussian blur, in km/s."""
        return max(
            (self._match(*x) for x in dict.fromkeys(broadenings)), key=lambda x: x.log_likelihood
        )

    def pair(self, vsini_kms: float, sigma_kms: float) -> float:
        """The log likelihood of two such stars, of which neither is faint, at their best lags."""
        heights, echo, _ = self._curves(vsini_kms, sigma_kms)
        every = max(1, int(np.argmax(echo < _CLOSEST_PAIR)) // 4)
        near = np.flatnonzero(heights[::every] > heights.max() / 2)[:64] * every
        other = np.arange(0, len(heights), every)
        alike = echo[np.abs(near[:, None] - other)]
        explained, one, two = two_star_fit(heights[near, None], heights[other], alike)
        is_pair = (alike < _CLOSEST_PAIR) & (
            np.minimum(one, two) > _FAINTEST_HALF * np.maximum(one, two)
        )
        return float(explained.max(initial=0, where=is_pair)) / 2

    def _match(self, vsini_kms: float, sigma_kms: float) -> Match:
        heights, echo, expected = self._curves(vsini_kms, sigma_kms)
        if self.clear_of:
            reach = self.clear_of[1] + self.step * np.argmax(echo < 1 / 2)
            heights = heights * (np.abs(self.inside * self.step - self.clear_of[0]) > reach)
        place = locate_vertex(heights, top := int(heights.argmax()))
        slope = float(heights[top - 1 : top + 2 : 2] @ (-1, 1)) / 2 if place != top else 0
        height = heights[top] + (place - top) * slope / 2
        fitted = np.clip(height, self.depths[0] * expected, self.depths[1] * expected)
        lag = float(self.inside[0] + place) * self.step
        return Match(float(fitted * (height - fitted / 2)), lag, vsini_kms, sigma_kms)

    def _curves(self, vsini_kms: float, sigma_kms: float) -> tuple[Floats, Floats, float]:
        """The depth over its error at each lag, the autocorrelation, and 1 over that error."""
        kernel = _broadening(len(self.power), self.step, vsini_kms, sigma_kms, self.limb_darkening)
        curve, echo = fft.irfft(np.array([self.cross * kernel, self.power * kernel**2]))
        own = max(echo[0], TINY)
        return curve[self.inside] / math.sqrt(own), echo / own, math.sqrt(own)


def _broadening(
    size: int, step: float, vsini_kms: float, sigma_kms: float, darkening: float
) -> Floats:
    """The Fourier transform of a rotation and a Gaussian blur, at so many frequencies."""
    omega = np.linspace(0, np.pi / (step * C_KMS), size)
    kernel: Floats = np.exp(-0.5 * (omega * sigma_kms) ** 2)
    return kernel * rotation_transform(omega * vsini_kms, darkening) if vsini_kms else kernel


def in_vacuum(pieces: Sequence[Piece], medium: str, library: TemplateLibrary) -> list[Piece]:
    """The pieces in vacuum, as far as a library can meet them. Raises ``MlccfError`` if nowhere."""
    low, high = np.log(star_types()["sun"].span) if library.is_built_in else (-np.inf, np.inf)
    moved = (replace(x, log_wave=converted(x.log_wave, medium, "vacuum")) for x in pieces)
    within = (x[slice(*x.log_wave.searchsorted([low, high]))] for x in moved)
    if not (found := [x for x in within if np.count_nonzero(x.good) >= MIN_PIXELS]):
        raise no_data_error()
    return found


class FourierSpectrum:
    """Made from the pieces of a spectrum in vacuum, to be searched over a range of lags.

    A template of unknown medium is taken to be in ``medium``. ``clear_of`` is a lag and a reach
    around it that are not searched. Unless the light ``is_whole``, its lines may have any depth.
    """

    def __init__(
        self,
        pieces: Sequence[Piece],
        lag_range: tuple[float, float],
        medium: str,
        clear_of: tuple[float, float] | None = None,
        *,
        is_whole: bool = True,
    ) -> None:
        self._medium, self._clear_of, self._is_whole = medium, clear_of, is_whole
        rows, blocks = PieceStack(pieces).normalise(_CONTINUUM_WIDTH)
        spans = np.array([row.log_wave[[0, -1]] for row in rows])
        self.span = float(np.ptp(spans))
        self.pixel = float(np.median(np.ptp(spans, axis=1) / [len(row.flux) for row in rows]))
        # Rounded, so that the exposures of a survey share the types that are drawn for them.
        step = max(self.pixel, _FINEST_STEP, self.span / _MAX_POINTS)
        self.step = step = 2 ** (math.floor(4 * math.log2(step)) / 4)
        reach = max(map(abs, lag_range)) + _REACH
        self._half = fft.next_fast_len(math.ceil(reach / step) + 16)
        self.start = math.floor((spans.min() - reach) / step / 256) * 256 * step
        self.size = fft.next_fast_len(
            max(math.ceil((spans.max() + reach - self.start) / step), 4 * self._half), real=True
        )
        self._inside = np.arange(
            math.floor(lag_range[0] / step) - 1, math.ceil(lag_range[1] / step) + 2
        )

        knots = [np.ptp(x) / data.block.n_segments for data in blocks for x in data.block.log_wave]
        # Three boxes of this width take out as much as the continuum's spline does.
        self._passed = max(1, round(0.7 * float(np.median(knots)) / step))
        self.widest_kms = C_KMS * float(np.median(knots)) / _KEPT_PERIODS[1]
        """The continuum takes most of a line with a greater sigma."""
        flux, weight = self._merged(rows, blocks)
        # Weights are smoothed, lest their edges be taken for lines.
        width = 1 + 2 * round(KNOT_SPACING / step / 2)
        weight = ndimage.uniform_filter1d(ndimage.uniform_filter1d(weight, width), width)
        self._root = np.sqrt(np.maximum(weight, 0)).astype(Single)
        transform = fft.rfft(self._root * _without_continuum(flux, self._passed))
        power = band_means(np.abs(transform) ** 2 / self.size)
        # The noise's power, but for the empty stretches, where the lines have none either.
        self._weights = (
            np.mean(weight > 0) / (power + _NOISE_TIMES * power[len(power) // 3])
        ).astype(Single) * (1 + _NOISE_TIMES)
        frequency = np.arange(len(power)) / self.size * float(np.median(knots)) / step
        self._weights *= np.interp(frequency, 1 / np.array(_KEPT_PERIODS[::-1]), (0, 1))
        self._whitened = transform * self._weights

    def against(self, template: Template, limb_darkening: float) -> TemplateSpectra:
        """The spectra for matching one template."""
        transform = fft.rfft(self._root * _without_continuum(self._drawn(template), self._passed))
        curves = fft.irfft(
            np.array([self._whitened * transform.conj(), self._weights * np.abs(transform) ** 2]),
            self.size,
        )
        near = np.c_[curves[:, : self._half], curves[:, -self._half :]].astype(float)
        # The cut is tapered, lest it spread the power of broad lines over all frequencies.
        from_end = np.abs(np.arange(-self._half, self._half) + 1 / 2) * self.step
        near *= np.sin(np.pi / 2 * np.minimum(2 * from_end / _REACH, 1)) ** 2
        cross, power = fft.rfft(near)
        # A built-in one has been drawn sharp, and all with a blur that the spectrum lacks.
        given = np.exp(
            (_DRAWN_VARIANCE - _SAMPLED_VARIANCE) * np.linspace(0, np.pi, len(power)) ** 2 / 2
        )
        if drawing := template.drawing:
            sigma_kms = C_KMS / FWHM_PER_SIGMA / (drawing.resolution or np.inf)
            given *= _broadening(
                len(power), self.step, drawing.vsini_kms, sigma_kms, drawing.limb_darkening
            )
        depths = _DEPTHS if drawing and self._is_whole else (0.0, np.inf)
        spectra = cross * given, np.maximum(power.real, 0) * given**2
        return TemplateSpectra(
            *spectra, self.step, self._inside, limb_darkening, depths, self._clear_of
        )

    def _drawn(self, template: Template) -> Floats:
        """A template's flux on the grid."""
        if template.drawing:
            # On a short grid it is kept, for the next spectrum of a survey.
            draw = _draw if self.size < 30_000 else _draw.__wrapped__
            return draw(template.drawing.name, self.start, self.step, self.size)
        lines, label = template.log.lines, template.label
        sigma = math.sqrt(_DRAWN_VARIANCE) * self.step / lines.step
        blurred = replace(lines, coefficients=ndimage.gaussian_filter1d(lines.coefficients, sigma))
        grid = self.start + self.step * np.arange(self.size, dtype=float)
        return blurred.at(
            converted(grid, "vacuum", label.medium or label.likely_medium or self._medium)
        )

    def _merged(
        self, rows: Sequence[Piece], blocks: Sequence[NormalisedBlock]
    ) -> tuple[Floats, Floats]:
        total, weights = np.zeros((2, self.size))
        arrays = (
            (f, w, s)
            for data in blocks
            for f, w, s in zip(data.flux, data.weight, data.sigma, strict=True)
        )
        for row, (flux, weight, sigma) in zip(rows, arrays, strict=True):
            if not (good := np.flatnonzero(weight > 0)).size:
                continue
            place = (row.log_wave - self.start) / self.step
            # A pixel far beyond zero, or beyond twice the continuum, casts doubt on those around.
            wild = np.abs(flux) > 1 + 3 * sigma / np.sqrt(weight + TINY)
            flux = np.interp(place, place[good], (flux * ~wild)[good])
            if wild.any():
                weight = weight * ~ndimage.maximum_filter1d(wild, 2 * CELL + 1)
            weight = (weight / (sigma**2 + _MISFIT**2 * weight))[: len(place)]
            if (finer := round(len(place) / np.ptp(place))) > 1:
                flux = ndimage.uniform_filter1d(flux, finer - 1 | 1)
            at = np.arange(math.ceil(place[0]), math.floor(place[-1]))
            weight = np.interp(at, place, weight) + SINGLE_ROUNDING * weight.max()
            total[at] += weight * np.interp(at, place, flux)
            weights[at] += weight
        return ratio(total, weights), weights


def _without_continuum(flux: Floats, width: int) -> Floats:
    smooth = flux
    for _ in range(3):
        smooth = ndimage.uniform_filter1d(smooth, width | 1)
    return (flux - smooth).astype(Single)


@lru_cache(maxsize=64)
def _draw(name: str, start: float, step: float, size: int) -> Floats:
    return type_lines(name).blurred(_DRAWN_VARIANCE * step**2).flux_by_steps(start, step, size)
