"""The optical depth of a standard atmosphere, water and dry air apart. ``make atmosphere`` fits
it."""

from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import resources

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Ints, Single
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.kernels.gaussians import LineList

SPAN_ANGSTROM = 5000.0, 25_000.0
"""Where there is a model, in vacuum."""

STEP = to_lag(0.4)
"""The grid is at multiples of this in ln(lambda). It resolves the lines' cores."""

INFRARED_ANGSTROM = 7000.0
"""The lines beyond are in a file of their own, which an optical spectrum need not read."""

_TILE = 2**15
"""So many points are drawn at a time, and kept."""

_THERMAL = to_lag(0.35)
"""The sigma of the molecules' own motion."""

_RUNGS = np.array([0.18, 0.5, 1.2, 3.0, 8.0, 22.0])
"""A line is drawn as Gaussians of so many half-widths."""

_LEAST_DEPTH = 1e-4
"""A shallower one of them is not drawn."""


@dataclass(frozen=True, eq=False)
class AirLines:
    """Lines that pressure has broadened. All but the depth are in ln(lambda)."""

    log_wave: Floats
    area: Floats
    half_width: Floats
    is_dry: Bools
    is_layered: Bools
    """Whether it is summed over all heights, which gives it a narrow core; else it is a
    Lorentzian."""

    def gaussians(self, least_depth: float = _LEAST_DEPTH) -> tuple[LineList, Ints]:
        """Their optical depth as Gaussians, and the line that each belongs to."""
        sigma = np.hypot(self.half_width[:, None] * _RUNGS, _THERMAL)
        depth = (
            self.area[:, None] * _rung_shares()[1 * self.is_layered] / (sigma * np.sqrt(2 * np.pi))
        )
        line, rung = np.nonzero(depth > least_depth)
        return LineList(
            self.log_wave[line], depth[line, rung], sigma[line, rung], np.empty((0, 2))
        ), line


@cache
def _rung_shares() -> Floats:
    """Of a line's area, in each Gaussian: for a Lorentzian, and for its mean over all pressures."""
    x = np.geomspace(_RUNGS[0], _RUNGS[-1], 200)
    shapes = np.exp(-0.5 * (x[:, None] / _RUNGS) ** 2) / (_RUNGS * np.sqrt(2 * np.pi))
    profiles = 1 / (np.pi * (1 + x**2)), np.log1p(1 / x**2) / (2 * np.pi)
    shares = np.array([np.linalg.lstsq(shapes / p[:, None], x**0, rcond=None)[0] for p in profiles])
    shares[1, 0] += max(shares[0].sum() - shares[1].sum(), 0)  # The spike from the thinnest air.
    return shares


@cache
def _gaussians(name: str) -> tuple[LineList, LineList]:
    with (resources.files("mlccf_cli.model.atmosphere") / f"{name}.csv").open() as rows:
        wave, area_kms, width_kms, dry, layered = np.loadtxt(rows, delimiter=",", unpack=True)
    lines = AirLines(np.log(wave), area_kms / C_KMS, width_kms / C_KMS, dry > 0, layered > 0)
    shapes, owner = lines.gaussians()
    return shapes.select(~lines.is_dry[owner]), shapes.select(lines.is_dry[owner])


@lru_cache(maxsize=64)
def _tile(number: int) -> Floats:
    start, border = number * _TILE * STEP, np.log(INFRARED_ANGSTROM)
    names = ["visible"] * bool(start < border) + ["infrared"] * bool(start + _TILE * STEP > border)
    depths = np.zeros((2, _TILE), Single)
    for name in names:
        depths += [1 - lines.flux_by_steps(start, STEP, _TILE) for lines in _gaussians(name)]
    return np.maximum(depths, 0)


def optical_depths(first: int, size: int) -> Floats:
    """Of water and of dry air, from the grid's point ``first``."""
    tiles = range(first // _TILE, (first + size - 1) // _TILE + 1)
    return np.concatenate(
        [_tile(k)[:, max(first - k * _TILE, 0) : first + size - k * _TILE] for k in tiles], axis=1
    )


@cache
def airglow_lines() -> tuple[Floats, Floats]:
    """ln(lambda) in vacuum, and rough strength, of the night sky's emission."""
    with (resources.files("mlccf_cli.model.atmosphere") / "airglow.csv").open() as rows:
        wave, strength = np.loadtxt(rows, delimiter=",", unpack=True)
    return np.log(wave), strength
