"""Lists of Gaussian lines, of which the built-in stars and the atmosphere are made."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Ints, within_reach
from mlccf_cli.kernels.interpolation import Grid

_REACH_SIGMAS = 5.0
"""Further from its centre, a line is below 4e-6 of its depth."""

_COARSER, _LEAST_COARSE_SIGMA = 8, 2.0
"""Wide lines are drawn on a grid so many times as coarse, if their sigma is so many of its
steps."""


@dataclass(frozen=True, eq=False)
class LineList:
    """Gaussian lines, each with its place, depth and width in ln(lambda). Their depths add."""

    log_wave: Floats
    depth: Floats
    sigma: Floats
    spans: Floats
    """Rows of first and last ln(lambda), between which the list is complete."""

    def select(self, lines: Bools | Ints) -> "LineList":
        """Only these lines."""
        return LineList(self.log_wave[lines], self.depth[lines], self.sigma[lines], self.spans)

    def blurred(self, variance: float) -> "LineList":
        """Convolved with a Gaussian of this variance."""
        sigma = np.sqrt(self.sigma**2 + variance)
        return replace(self, depth=self.depth * self.sigma / sigma, sigma=sigma)

    def footprint(self, grid: Floats) -> tuple[Ints, Ints, Floats]:
        """Each line with each grid point that it reaches, and their distance in sigmas."""
        line, point = within_reach(grid, self.log_wave, _REACH_SIGMAS * self.sigma)
        return line, point, (grid[point] - self.log_wave[line]) / self.sigma[line]

    def flux(self, grid: Floats) -> Floats:
        """The normalised flux at these ln(lambda)."""
        line, point, distance = self.footprint(grid)
        dips = self.depth[line] * np.exp(-0.5 * distance**2)
        return np.asarray(1 - np.bincount(point, dips, len(grid)), float)

    def flux_by_steps(self, start: float, step: float, size: int) -> Floats:
        """The same on a uniform grid, where a wide line need cost no more than a narrow one."""
        grid, coarse = start + step * np.arange(size, dtype=float), _COARSER * step
        near = (
            np.abs(self.log_wave - grid[size // 2]) < step * size / 2 + _REACH_SIGMAS * self.sigma
        )
        wide = near & (self.sigma > _LEAST_COARSE_SIGMA * coarse)
        flux = self.select(near & ~wide).flux(grid)
        if wide.any():
            # As the coefficients of a cubic B-spline, whose own variance is taken off first.
            sharper, first = self.select(wide).blurred(-(coarse**2) / 3), start - 2 * coarse
            dips = sharper.flux_by_steps(first, coarse, math.ceil(size / _COARSER) + 6) - 1
            flux += Grid(first, coarse, dips, degree=3).at(grid)
        return flux

    def covers(self, grid: Floats) -> Bools:
        """Which of these ln(lambda) lie within the spans."""
        return np.asarray(self.spans.ravel().searchsorted(grid) % 2 == 1)
