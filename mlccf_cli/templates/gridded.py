"""A normalised spectrum on a uniform ln(lambda) grid: the form in which templates are made."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, Single, erode
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.frames.medium import convert_medium
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.kernels.spline_fit import smooth
from mlccf_cli.prepare.blocks import CELL, knot_spacing

MAX_BRIDGE = to_lag(150.0)
"""Narrower holes, such as telluric lines leave, are bridged for the search."""
_FIRST_SPACING, _WIDEST_SPACING = to_lag(3000.0), to_lag(20_000.0)
"""The first baseline cannot follow a Balmer line of an A star, nor the stiffest a white dwarf's."""
_SPLINE_TAIL = 20
"""So many points past the data, a cubic spline has died away to one part in 1e11."""
_PAD = 64
"""Empty grid points at both ends, which stand for everything beyond."""
_FLAT = 1e-16
"""A mean square slope below this is rounding: there are no lines."""
_SETTLED = 1.1
"""The baseline is fitted again only if its knots would change by this factor."""


@dataclass(frozen=True, eq=False)
class GriddedSpectrum:
    """Normalised flux at ``start + step * k`` in ln(lambda), and where it is known."""

    start: float
    step: float
    flux: Floats
    """Meaningless where it is not ``known``."""
    known: Bools
    pixel: float = 0.0
    """The width of the pixels that it came from."""

    @property
    def log_wave(self) -> Floats:
        """The ln(lambda) of each point."""
        return self.start + self.step * np.arange(len(self.flux), dtype=float)

    def filled(self) -> "GriddedSpectrum":
        """With straight lines across what is not known."""
        if self.known.all() or not self.known.any():
            return self
        flux, edges = self.flux.copy(), np.flatnonzero(self.known & ~erode(self.known, 1))
        flux[~self.known] = np.interp(np.flatnonzero(~self.known), edges, flux[edges])
        return replace(self, flux=flux)

    def converted(self, source: str, target: str) -> "GriddedSpectrum":
        """From air to vacuum, or back."""
        start = float(np.log(convert_medium(np.exp([self.start]), source, target))[0])
        moved = replace(self, start=start)
        at = (
            np.log(convert_medium(np.exp(moved.log_wave), target, source)) - self.start
        ) / self.step
        flux = ndimage.map_coordinates(self.filled().flux, [at], order=5, mode="nearest")
        known = np.interp(at, np.arange(len(at)), 1.0 * self.known, left=0, right=0) == 1
        return replace(moved, flux=flux, known=known)

    def to_log_template(self) -> LogTemplate | None:
        """Split into lines and baseline, and splined. None if there are no lines."""
        known = np.pad(self.known, _PAD)
        flux = np.pad(self.filled().flux, _PAD, mode="edge")
        present = bridge_holes(known, MAX_BRIDGE / self.step)
        inner = present[1:] & present[:-1]
        if not inner.any():
            return None

        # The split follows the width of the lines, which it helps to measure. It starts wide, lest
        # a single broad line be taken for baseline.
        span = self.step * np.count_nonzero(present)
        spacing = min(_FIRST_SPACING, span / 6)
        for _ in range(4):
            baseline = _baseline(flux, present, max(round(spacing / self.step), CELL))
            lines = (flux - baseline) * present
            slopes = np.diff(lines) * inner
            if not slopes @ slopes > _FLAT * len(slopes):
                return None
            scale = self.step * math.sqrt(float(lines @ lines) / float(slopes @ slopes))
            wanted = min(max(knot_spacing(scale), CELL * self.pixel), _WIDEST_SPACING, span)
            if 1 / _SETTLED < wanted / spacing < _SETTLED:
                break
            spacing = wanted
        # The margin leaves room for the last steps towards the peak, which keep one set of pixels.
        margin = 4 + math.ceil(0.5 * scale / self.step)
        covered = known & erode(present, margin)
        coefficients = ndimage.spline_filter1d(lines, order=3)
        coefficients[erode(~present, _SPLINE_TAIL)] = 0
        spline = Grid(self.start - _PAD * self.step, self.step, coefficients.astype(Single), 3)
        return LogTemplate(spline, baseline.astype(Single), covered, scale)


def bridge_holes(known: Bools, widest: float) -> Bools:
    """``known``, and the holes in it of up to ``widest`` points."""
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False))[1:-1].reshape(-1, 2)
    present = known.copy()
    for start, stop in edges[edges[:, 1] - edges[:, 0] <= widest].tolist():
        present[start:stop] = True
    return present


def _baseline(flux: Floats, present: Bools, segment: int) -> Floats:
    n_segments = math.ceil(len(flux) / segment)
    padding = 0, n_segments * segment - len(flux)
    padded, weight = (np.pad(x, padding)[None] for x in (flux, present.astype(float)))
    return np.asarray(smooth(padded, weight, n_segments)[0, : len(flux)])
