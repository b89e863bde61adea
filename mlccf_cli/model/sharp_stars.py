"""Stars as they enter the spectrograph: templates with the instrument's profile taken out.

An observed template has been through the profile once, and a model not at all. How much to take
out is fitted, since the cell's lines show the profile by itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mlccf_cli.base.arrays import Bools, Floats, Single
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.model.profile import FineGrid, FineSpectrum, RowValues

STAR_TERMS = ("lag", "depth", "sharpening", "flat_top")
"""``sharpening`` is the variance that is taken out, in units of the profile's; below zero it is a
blur. ``flat_top`` is for a template whose profile was no Gaussian."""
_WIENER_FLOOR = 0.004
"""Frequencies of which the profile left less than this share of the power are not restored."""
_DIFFERENCE = 0.01
"""In ``sharpening``: the step of its numerical derivative."""
_EDGE_PIXELS = 5
"""Sharpening rings beside a template's holes, so this many pixels must be known around each."""


@dataclass(frozen=True, eq=False)
class TemplateWarp:
    """How far to the red of a template's wavelengths the star's lines lie, all in ln(lambda)."""

    log_wave: Floats
    offsets: Floats

    def at(self, log_wave: Floats) -> Floats:
        """The offset at these wavelengths of the template."""
        return np.asarray(np.interp(log_wave, self.log_wave, self.offsets))


def _sharpening(u: Floats, amount: float) -> Floats:
    """Wiener's inverse of a Gaussian with this variance, or the Gaussian if that is negative."""
    bell = np.exp(-abs(amount) / 2 * u * u)
    return bell if amount < 0 else (1 + _WIENER_FLOOR) * bell / (bell * bell + _WIENER_FLOOR)


@dataclass(frozen=True, eq=False)
class SharpStars(FineSpectrum):
    """The sum of the stars. Each has the parameters ``starN.TERM`` for all ``STAR_TERMS``."""

    templates: Sequence[LogTemplate]
    to_lights: Callable[[Floats], Floats]
    """From vacuum and the observer's frame to the frame and medium of the templates."""
    warp: TemplateWarp | None = None
    """Of the first template."""

    @property
    def stars(self) -> list[str]:
        """What each star's parameters begin with."""
        return [f"star{k + 1}" for k in range(len(self.templates))]

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The terms of one star after another."""
        return tuple(f"{star}.{term}" for star in self.stars for term in STAR_TERMS)

    def draw(self, grid: FineGrid, values: RowValues) -> list[Floats]:
        """The stars' light, and its derivatives."""
        u, flux, slopes = grid.frequencies, np.ones(grid.size, Single), []
        fourth = (u / 2) ** 4 * np.exp(-u * u / 8)
        for star, template, at in zip(
            self.stars, self.templates, self._rest(grid.log_wave, values), strict=True
        ):
            _, depth, amount, flat_top = (values[f"{star}.{term}"] for term in STAR_TERMS)
            shape = template.shifted(at, 0.0)
            lines = fft.rfft((shape.lines + shape.baseline).astype(Single))
            lines[0] = 0
            plain, rounding = _sharpening(u, amount), 1 + flat_top * fourth
            change = (_sharpening(u, amount + _DIFFERENCE) - plain) / _DIFFERENCE
            filters = [
                depth * plain * rounding * (-1j / grid.sigma) * u,
                plain * rounding,
                depth * change * rounding,
                depth * plain * fourth,
            ]
            slopes += list(fft.irfft(lines * np.array(filters, np.complex64), grid.size))
            flux += depth * slopes[-3]
        return [flux, *slopes]

    def covers(self, log_wave: Floats, values: RowValues) -> Bools:
        """Where all the templates have data."""
        pairs = zip(self.templates, self._rest(log_wave, values), strict=True)
        known = np.all([x.covered.take(x.lines.locate(at)[0], mode="clip") for x, at in pairs], 0)
        return np.asarray(ndimage.minimum_filter1d(known, _EDGE_PIXELS))

    def _rest(self, log_wave: Floats, values: RowValues) -> list[Floats]:
        seen = self.to_lights(log_wave)
        first, *others = (seen - values[f"{star}.lag"] for star in self.stars)
        return [first - self.warp.at(first) if self.warp else first, *others]
