"""Turn a source into Gaussian lines, and join the lists of several sources."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Table
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.frames.medium import to_vacuum
from mlccf_cli.kernels.gaussians import LineList
from mlccf_cli.templates.gridded import GriddedSpectrum
from tools.decompose import FIRST_SIGMA, decompose, find_lines
from tools.sources import FIRST_ANGSTROM, Source

_RYDBERG_PER_ANGSTROM, _FINE_STRUCTURE_KMS = 1.09677583e-3, -3.9
"""Hydrogen's constant, and how far the weighted centre of a Balmer line lies from Bohr's."""

HELIUM_I = {
    3819.61: 0.6, 3888.65: 0.3, 3964.73: 0.3, 4009.26: 0.3, 4026.19: 1, 4120.82: 0.25,
    4143.76: 0.45, 4387.93: 0.6, 4471.50: 1, 4713.17: 0.35, 4921.93: 0.6, 5015.68: 0.35,
    5047.74: 0.15, 5875.66: 0.9, 6678.15: 0.6, 7065.25: 0.45, 7281.35: 0.15, 10830.25: 0.4,
    17002.4: 0.3, 21120.1: 0.25,
}  # fmt: skip
"""Air wavelengths (NIST), and rough depths beside that of 4471 Angstrom."""

HELIUM_II = {4199.83: 0.85, 4541.59: 1, 4685.70: 1.1, 5411.52: 1.1, 10123.6: 0.7}
"""The same, beside 4542 Angstrom."""

_RUNGS = to_lag(9.0) * 1.65 ** np.arange(14)
"""A profile of any shape is a sum of concentric Gaussians of these widths."""

_RIDGE = 0.03
"""In squared flux, summed over the grid: it keeps overlapping Gaussians from cancelling."""

_LEAST_DEPTH, _DEEPEST = 0.002, 0.85
"""A shallower part is dropped. A line that would be deeper is widened instead."""

_SHARP = to_lag(3.0)
"""The width given to a line that a coarse source does not resolve."""

_CORE_SHARE, _CORE, _LIMIT_SIGMAS = 0.55, to_lag(3.6), 2.9
"""A listed line reaches its limits at so many sigmas. A wide one has this share in a narrow
core."""


def hydrogen(lower: int, upper: int) -> float:
    """ln of a hydrogen line's vacuum wavelength."""
    fine = to_lag(_FINE_STRUCTURE_KMS) * (2 / lower) ** 2 / 1.2
    return float(-np.log(_RYDBERG_PER_ANGSTROM * (lower**-2 - upper**-2)) + fine)


def helium(air_angstrom: float) -> float:
    """ln of a helium line's vacuum wavelength."""
    return float(np.log(to_vacuum(np.array(air_angstrom))))


def joined(*parts: LineList) -> LineList:
    """All their lines, over the spans of the first."""
    arrays = (
        np.concatenate([getattr(p, x) for p in parts]) for x in ("log_wave", "depth", "sigma")
    )
    return LineList(*arrays, parts[0].spans)


def first_of(*parts: LineList) -> LineList:
    """Each list serves only where none before it does."""
    result = parts[0]
    for part in parts[1:]:
        spans = np.vstack([result.spans, part.spans])
        spans = spans[np.argsort(spans[:, 0])]
        ends = np.maximum.accumulate(spans[:, 1])
        starts = np.flatnonzero(np.r_[True, spans[1:, 0] > ends[:-1]])
        spans = np.c_[spans[starts, 0], ends[np.r_[starts[1:] - 1, -1]]]
        new = part.select(~result.covers(part.log_wave))
        result = replace(joined(result, new), spans=spans)
    return result


def moved(lines: LineList, lag: float) -> LineList:
    """Shifted to the red by ``lag``."""
    return replace(lines, log_wave=lines.log_wave + lag)


def _with_depths(shapes: LineList, star: GriddedSpectrum, dips: Floats, weight: Floats) -> LineList:
    """The depths that make these Gaussians add up to ``dips``."""
    every = max(1, int(shapes.sigma.min() / 2 / star.step))
    dips, weight = (ndimage.uniform_filter1d(x, every | 1)[::every] for x in (dips, weight))
    line, point, z = shapes.footprint(star.log_wave[::every])
    design = sparse.csc_array((np.exp(-0.5 * z**2), (point, line)), (len(dips), len(shapes.sigma)))
    weighted = design.T @ sparse.diags_array(weight)
    normal = weighted @ design
    normal += sparse.diags_array(_RIDGE + _RIDGE**3 * normal.diagonal())
    return replace(shapes, depth=spsolve(normal.tocsc(), weighted @ dips))


def _even(star: GriddedSpectrum, sigma: float) -> LineList:
    """Gaussians side by side, which can follow anything smoother than they are."""
    places = np.arange(star.start - sigma, star.log_wave[-1] + 2 * sigma, 1.6 * sigma)
    return LineList(places, np.ones(len(places)), np.full(len(places), sigma), np.empty((0, 2)))


def _sharpened(lines: LineList, blur: float) -> LineList:
    """As they were before a source blurred them, with their areas kept."""
    if not blur:
        return lines
    area = lines.depth * lines.sigma
    sigma = np.sqrt(np.maximum(lines.sigma**2 - blur**2, _SHARP**2))
    sigma = np.maximum(sigma, area / _DEEPEST)
    return replace(lines, depth=area / sigma, sigma=sigma)


def narrow_lines(source: Source, least_depth: float) -> LineList:
    """A cool star's lines, without its bands and wings."""
    lines = decompose(source.star, least_depth, max(source.sigma, FIRST_SIGMA))
    return _sharpened(lines, source.sigma)


def listed_lines(table: Table) -> LineList:
    """From centres, depths and limits: a core for each line, and wings for a wide one."""
    centre, low, high = (np.log(np.array(table[x])) for x in ("wave", "wave_l", "wave_u"))
    sides = np.array([table["flux_l"], table["flux_u"]])
    top = ndimage.maximum_filter1d(sides.max(axis=0), 5).clip(0.05)
    depth = np.clip(1 - np.array(table["flux"]) / top, 0, 1)
    # The side that rises higher is the one that no neighbour cuts short.
    reach = np.where(sides[0] > sides[1], centre - low, high - centre)
    sigma = np.clip(reach / _LIMIT_SIGMAS, to_lag(2.2), to_lag(4.0) + to_lag(30.0) * depth**2)
    wide, spans = sigma > _CORE, np.log([[FIRST_ANGSTROM, 23_000.0]])
    cores = LineList(centre, depth * np.where(wide, _CORE_SHARE, 1), sigma.clip(0, _CORE), spans)
    wings = LineList(centre, depth * (1 - _CORE_SHARE), sigma, spans).select(wide)
    lines = joined(cores, wings)
    return lines.select(lines.depth > 0.01)


def with_bands(lines: LineList, source: Source, sigma_kms: float) -> LineList:
    """With the wings and bands that the source shows at this width and above."""
    star, sigma = source.star, to_lag(sigma_kms)
    grid = star.log_wave

    def seen(lines: LineList) -> Floats:
        return lines.blurred(source.sigma**2).flux_by_steps(star.start, star.step, len(grid))

    own, ours = (ndimage.gaussian_filter1d(x, sigma / star.step) for x in (star.flux, seen(lines)))
    level = np.clip(own / ours.clip(0.1), 0.05, 1.2)
    lines = replace(lines, depth=lines.depth * np.interp(lines.log_wave, grid, level, 1, 1))
    bands = _with_depths(
        _even(star, sigma), star, seen(lines) - star.flux, 1.0 * lines.covers(grid)
    )
    return joined(lines, bands.select(np.abs(bands.depth) > _LEAST_DEPTH))


def hot_star(
    source: Source, least_depth: float, *, has_helium: bool, widest_kms: float = 2500
) -> LineList:
    """Symmetric profiles at the places of hydrogen and helium, and the narrow lines among them."""
    star, blur = source.star, source.sigma
    grid = star.log_wave
    centres = [(hydrogen(n, m), widest_kms) for n in (2, 3, 4) for m in range(n + 1, 23)]
    centres += [(helium(x), 300.0) for x in (*HELIUM_I, *HELIUM_II) if has_helium]
    pairs = [
        (centre, rung)
        for centre, most in centres
        for rung in _RUNGS
        if blur / 1.5 < rung < to_lag(most) and grid[0] - 2 * rung < centre < grid[-1] + 2 * rung
    ]
    places, widths = np.transpose(pairs)
    rungs = LineList(places, np.ones(len(places)), widths, grid[None, [0, -1]])
    shapes = joined(rungs.blurred(blur**2), _even(star, to_lag(2 * widest_kms)))
    weight, narrow = np.ones(len(grid)), None
    for done in range(6):
        metals = 0 if narrow is None else 1 - narrow.flux(grid)
        wide = _with_depths(shapes, star, 1 - star.flux - metals, weight * source.weight)
        rest = 1 + star.flux - wide.flux_by_steps(star.start, star.step, len(grid))
        # Until the narrow lines are known, the profiles pass over them.
        weight = np.where(rest < 1 - least_depth, 0.03, 1.0) if done < 3 else np.ones(len(grid))
        weight[np.abs(grid - places[:, None][widths == widths.min()]).min(axis=0) < _RUNGS[3]] = 1
        if done in (3, 4) and least_depth < 1:
            narrow = find_lines(replace(star, flux=rest), least_depth, max(blur, FIRST_SIGMA))
    count = len(places)
    rungs = replace(rungs, depth=wide.depth[:count] * wide.sigma[:count] / widths)
    rungs = rungs.select((np.abs(rungs.depth) > _LEAST_DEPTH / 4) & rungs.covers(places))
    return rungs if narrow is None else joined(rungs, _sharpened(narrow, blur))


def borrowed(lines: LineList, model: float, copies: Sequence[tuple[float, float]]) -> LineList:
    """Copies of the profile at ``model``, each with its place and depth, where the list is
    blank."""
    profile = lines.select(np.abs(lines.log_wave - model) < to_lag(0.01))
    new = [
        replace(moved(profile, place - model), depth=profile.depth * share)
        for place, share in copies
        if share and not lines.covers(np.array([place]))[0]
    ]
    return joined(lines, *new)
