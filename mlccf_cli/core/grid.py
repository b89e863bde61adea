"""A template on a uniform ln(lambda) grid, as a cubic B-spline that shifts continuously."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.statistics import FWHM_PER_SIGMA, TINY_DOUBLE
from mlccf_cli.kernels.interpolation import Grid, cubic_terms


@dataclass(frozen=True)
class ShiftedTemplate:
    """The template at a spectrum's own pixels. Derivatives are by the lag s."""

    lines: Floats
    slope: Floats
    curvature: Floats
    baseline: Floats
    covered: Bools
    baseline_rise: Floats
    """The change of the baseline over one step of the template's grid."""

    def moved(self, step: Floats) -> "ShiftedTemplate":
        """The template a small step further on in each row, by Taylor's series."""
        change = self.curvature * step
        lines = self.lines + step * (self.slope + 0.5 * change)
        return replace(self, lines=lines, slope=self.slope + change)


@dataclass(frozen=True, eq=False)
class LogTemplate:
    """A normalised template, split as T = lines + baseline.

    ``lines`` is the paper's g: zero in the mean, and zero where the template has no data.
    ``baseline`` is the slow remainder, which only the continuum fit needs.
    """

    lines: Grid
    baseline: Floats
    covered: Bools
    scale: float
    """rms(g) / rms(g'), in lag: the Gaussian sigma of the autocorrelation peak."""
    _coarse: dict[int, Grid] = field(default_factory=dict, init=False)

    @classmethod
    def blank(cls, scale: float) -> "LogTemplate":
        """One with no lines. It stands for a template of which saved sums give only the scale."""
        return cls(Grid(0.0, scale, np.zeros(4), 3), np.zeros(4), np.zeros(4, bool), scale)

    @cached_property
    def span_angstrom(self) -> tuple[float, float]:
        """The first and last wavelength that it covers."""
        ends = np.flatnonzero(self.covered)[[0, -1]]
        low, high = np.exp(self.lines.start + self.lines.step * ends)
        return float(low), float(high)

    @cached_property
    def peak_width(self) -> float:
        """The same sigma from the width at half height: more, if the lines have wings."""
        lines = self.coarse(every := max(1, int(self.scale / self.lines.step / 4))).coefficients
        size = fft.next_fast_len(2 * len(lines), real=True)
        echo = fft.irfft(np.abs(fft.rfft(lines, size)) ** 2, size)
        return 2 * int(np.argmax(echo < echo[0] / 2)) * every * self.lines.step / FWHM_PER_SIGMA

    @cached_property
    def bend_width(self) -> float:
        """rms(g') / rms(g''): about the sigma of the lines' cores, whatever their wings."""
        slopes = np.diff(self.lines.coefficients.astype(float)) * self.covered[1:]
        bends = np.diff(slopes) * (self.covered[1:-1] & self.covered[2:])
        return self.lines.step * math.sqrt((slopes @ slopes) / max(bends @ bends, TINY_DOUBLE))

    def shifted(self, log_wave: Floats, lag: Floats | float) -> ShiftedTemplate:
        """g(x - s) with its first two derivatives by s."""
        index, u = self.lines.locate(log_wave, lag + self.lines.step)
        # Both ends of the tables are empty for many points, so clipping lands on zeros.
        lines, slope, curvature = cubic_terms(self.lines.coefficients, index, u, self.lines.step)
        below, above = (self.baseline[k:].take(index, mode="clip") for k in (1, 2))
        covered = self.covered[1:].take(index, mode="clip")
        baseline = below + u * (rise := above - below)
        return ShiftedTemplate(lines, slope, curvature, baseline, covered, rise)

    @cached_property
    def deepest(self) -> float:
        """The depth of the deepest line."""
        return float(-self.lines.coefficients.min())

    def coarse(self, every: int) -> Grid:
        """The lines at every n-th grid point, averaged so that finer structure does not alias."""
        if every not in self._coarse:
            averaged = uniform_filter1d(self.lines.coefficients, (every - 1) | 1, mode="constant")
            samples = np.concatenate([[0], averaged[every::every], [0]]).astype(np.float32)
            self._coarse[every] = Grid(self.lines.start, self.lines.step * every, samples, degree=1)
        return self._coarse[every]
