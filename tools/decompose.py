"""Measure a list of Gaussian lines from a spectrum. The built-in templates are made this way."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.kernels.gaussians import LineList
from mlccf_cli.templates.gridded import GriddedSpectrum

_SIGMA_RANGE = to_lag(1.8), to_lag(60.0)
"""From the sharpest line that a spectrograph shows to the core of a Balmer line."""
FIRST_SIGMA = to_lag(2.8)
"""That of a weak solar line in HARPS."""
_ENVELOPE = to_lag(900.0)
"""The continuum is the top of the flux over this width, which spans all but the strongest lines."""
_NARROWEST = 0.9
"""In a coarse spectrum, no line is narrower than this share of the instrument's profile."""

_FINDER = 0.6
"""New lines are sought with a filter this share of their width, which parts blends."""
_DAMPING, _RIDGE, _MAX_STEP = 0.05, 1e-4, 0.3
"""Blended lines make the fit nearly singular, so steps are damped, and held to this share of a
width."""


def decompose(star: GriddedSpectrum, least_depth: float, sigma: float = FIRST_SIGMA) -> LineList:
    """The lines below the spectrum's own envelope."""
    flux, size = star.filled().flux, round(_ENVELOPE / star.step)
    top = ndimage.maximum_filter1d(ndimage.gaussian_filter1d(flux, FIRST_SIGMA / star.step), size)
    flux = flux / ndimage.uniform_filter1d(ndimage.uniform_filter1d(top, size), size)
    return find_lines(replace(star, flux=flux), least_depth, sigma)


def find_lines(star: GriddedSpectrum, least_depth: float, sigma: float) -> LineList:
    """Add lines of this width where the residual from 1 dips, fit them all, and repeat."""
    grid, known, flux = star.log_wave, star.known, star.filled().flux
    spans = grid[np.flatnonzero(np.diff(known, prepend=False, append=False)).clip(0, len(grid) - 1)]
    lines = LineList(np.empty(0), np.empty(0), np.empty(0), spans.reshape(-1, 2))
    widths = max(_SIGMA_RANGE[0], _NARROWEST * sigma * (sigma > FIRST_SIGMA)), _SIGMA_RANGE[1]
    for _ in range(3):
        misfit = (lines.flux(grid) - flux) * known
        sharp = -ndimage.gaussian_filter1d(misfit, _FINDER * sigma / star.step, order=2)
        height = sharp * (1 + _FINDER**2) ** 1.5 * (sigma / star.step) ** 2
        peaks = (sharp == ndimage.maximum_filter1d(sharp, 5)) & ndimage.minimum_filter1d(known, 5)
        new = np.flatnonzero(peaks & (np.minimum(height, misfit) > least_depth))
        lines = replace(
            lines,
            log_wave=np.r_[lines.log_wave, grid[new]],
            depth=np.r_[lines.depth, np.minimum(height, misfit)[new]],
            sigma=np.r_[lines.sigma, np.full(len(new), sigma)],
        )
        for _ in range(10 * bool(len(lines.depth))):
            lines = _improved(lines, grid[known], flux[known], least_depth, widths)
    return lines


def _improved(
    lines: LineList, grid: Floats, flux: Floats, least_depth: float, widths: tuple[float, float]
) -> LineList:
    """One damped Gauss-Newton step in every line's depth, place and width."""
    line, point, z = lines.footprint(grid)
    bell = np.exp(-0.5 * z**2)
    columns = np.r_[3 * line, 3 * line + 1, 3 * line + 2]
    slopes = np.r_[bell, lines.depth[line] * bell * z, lines.depth[line] * bell * z**2]
    design = sparse.csc_array(
        (slopes, (np.tile(point, 3), columns)), (len(grid), 3 * len(lines.depth))
    )
    normal = design.T @ design
    damped = normal + sparse.diags_array(_DAMPING * normal.diagonal() + _RIDGE)
    steps = spsolve(damped.tocsc(), design.T @ (lines.flux(grid) - flux)).reshape(-1, 3).T
    depth = np.minimum(lines.depth + steps[0], 1)
    log_wave = lines.log_wave + lines.sigma * steps[1].clip(-_MAX_STEP, _MAX_STEP)
    sigma = np.clip(lines.sigma * np.exp(steps[2].clip(-_MAX_STEP, _MAX_STEP)), *widths)
    kept = np.flatnonzero(depth > least_depth)
    kept = kept[np.argsort(log_wave[kept])]
    return replace(lines, log_wave=log_wave[kept], depth=depth[kept], sigma=sigma[kept])
