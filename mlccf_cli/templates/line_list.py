"""Templates made of Gaussian lines, as those of a mask are."""

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.kernels.gaussians import LineList
from mlccf_cli.templates.gridded import GriddedSpectrum

MASK_SIGMA_KMS = 2.0
"""Narrower than any star's lines, since a mask is then broadened to fit."""

FINEST_STEP = to_lag(0.6)
"""Three points to the sigma of the sharpest line."""

_MASK_GAP = to_lag(1500.0)
"""A longer stretch without a hole was left out of the mask on purpose."""

_DEEPEST, _DEEPEST_QUANTILE = 0.8, 0.99
"""A mask's weights have no unit. Those at this quantile become lines of this depth."""


def to_gridded(lines: LineList) -> GriddedSpectrum:
    """The lines as a spectrum, known within their spans."""
    grid = np.arange(lines.spans[0, 0], lines.spans[-1, 1], FINEST_STEP)
    return GriddedSpectrum(float(grid[0]), FINEST_STEP, lines.flux(grid), lines.covers(grid))


def mask_to_lines(wave: Floats, weight: Floats) -> LineList:
    """A line for each hole, as deep as its weight. A long stretch with no hole is left out."""
    log_wave, margin = np.log(wave), _MASK_GAP / 5
    breaks = np.flatnonzero(np.diff(log_wave) > _MASK_GAP)
    spans = np.c_[log_wave[np.r_[0, breaks + 1]] - margin, log_wave[np.r_[breaks, -1]] + margin]
    depth = np.minimum(_DEEPEST * weight / np.quantile(weight, _DEEPEST_QUANTILE), 1)
    return LineList(log_wave, depth, np.full(len(wave), MASK_SIGMA_KMS / C_KMS), spans)
