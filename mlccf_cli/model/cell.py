"""Absorbers on the fine grid: a gas cell, from its laboratory spectrum, and the atmosphere."""

import hashlib
import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, Single, erode
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.frames.medium import convert_medium
from mlccf_cli.model.atmosphere.lines import STEP, optical_depths
from mlccf_cli.model.profile import FineGrid, FineSpectrum, RowValues

WAVENUMBER = "1/cm"
ANGSTROMS = {"Angstrom": 1.0, "nm": 10.0, "micron": 1e4, "m": 1e10}
"""The other units that a laboratory spectrum may have."""
DEPTH_OFFSET = 0.3
"""A parameter of depth is ln(depth + this), so that it can reach zero."""

_OVERSAMPLING = 3
"""The laboratory spectrum is interpolated so much finer than the grid, and then averaged."""
_TOP_SPAN, _TOP_QUANTILE, _TOP_BLOCKS = to_lag(250.0), 0.97, 5
"""The lamp's level is this quantile of blocks of this span, smoothed over so many of them."""
_DARK = 0.03
"""Where the lamp has under this share of its usual level, the spectrum is noise."""
_OPAQUE = 1e-3
"""The least transmission. Noise takes a saturated core below zero."""
_GAP_STEPS, _LEAST_GAP = 20, to_lag(30.0)
"""A step of so many usual ones, and this long, is a hole in the laboratory spectrum."""
_EDGE = to_lag(20.0)
"""So near its ends, the profile mixes in light of which the laboratory says nothing."""


@dataclass(frozen=True, eq=False)
class GasCell(FineSpectrum):
    """A cell's optical depth from the grid's point ``first``. ``cell`` scales it."""

    first: int
    depth: Floats
    known: Bools
    names = ("cell",)

    @classmethod
    def of(cls, log_wave: Floats, flux: Floats) -> "GasCell":
        """From a spectrum on rising ln(lambda) in vacuum, in counts or normalised."""
        first, last = math.ceil(log_wave[0] / STEP), math.floor(log_wave[-1] / STEP)
        fine = STEP * (first + np.arange((last - first) * _OVERSAMPLING + 1) / _OVERSAMPLING)
        steps = np.diff(log_wave)
        if (every := int(STEP / _OVERSAMPLING / np.median(steps))) > 1:
            flux = ndimage.gaussian_filter1d(flux, every / 2)
        at = np.interp(fine, log_wave, np.arange(len(flux)))
        light = ndimage.map_coordinates(flux, [at], order=3, mode="nearest")
        light = ndimage.gaussian_filter1d(light, _OVERSAMPLING / 2)[::_OVERSAMPLING]
        is_gap = steps > max(_GAP_STEPS * float(np.median(steps)), _LEAST_GAP)
        known = ~is_gap.take(at[::_OVERSAMPLING].astype(int), mode="clip")
        lamp = _lamp_level(light)
        known &= lamp > max(_DARK * float(np.quantile(lamp, 0.9)), 0)
        passed = np.where(known, light / np.where(known, lamp, 1), 1).clip(_OPAQUE, 2)
        margin = math.ceil(_EDGE / STEP)
        return cls(first, -np.log(passed).astype(Single), erode(np.pad(known, 1), margin)[1:-1])

    def optical_depth(self, first: int, size: int) -> Floats:
        """From this point of the grid. Past its ends it keeps its last value."""
        return self.depth.take(np.arange(size) + (first - self.first), mode="clip")

    def draw(self, grid: FineGrid, values: RowValues) -> list[Floats]:
        """The transmission, and its derivative by the depth's parameter."""
        depth, factor = self.optical_depth(grid.first, grid.size), math.exp(values["cell"])
        passed = np.exp((DEPTH_OFFSET - factor) * depth)
        return [passed, -factor * depth * passed]

    def covers(self, log_wave: Floats, values: RowValues) -> Bools:
        """Where the laboratory has measured it."""
        return self.known.take((log_wave / STEP).astype(np.intp) - self.first, mode="clip")


def _lamp_level(light: Floats) -> Floats:
    """A smooth curve along the tops between the lines."""
    blocks = np.array_split(light, max(1, round(len(light) * STEP / _TOP_SPAN)))
    tops = np.array([np.quantile(x, _TOP_QUANTILE) for x in blocks])
    tops = ndimage.grey_closing(tops, _TOP_BLOCKS, mode="nearest")
    tops = ndimage.gaussian_filter1d(tops, _TOP_BLOCKS / 3, mode="nearest")
    middles = np.cumsum([len(x) for x in blocks]) - len(blocks[0]) / 2
    return np.asarray(np.interp(np.arange(len(light)), middles, tops))


@dataclass(frozen=True, eq=False)
class LaboratorySpectrum:
    """A cell's spectrum as its file has it, with each unit and medium that the file allows.

    Wavenumbers of the visible are also Angstroms of the infrared, so the exposure must decide.
    """

    name: str
    axis: Floats
    flux: Floats
    readings: tuple[tuple[str, str], ...]
    """Unit and medium, the likeliest first."""
    _cells: dict[tuple[str, str], GasCell] = field(default_factory=dict, init=False)

    def angstroms(self, reading: tuple[str, str], axis: Floats) -> Floats:
        """Values of its axis as wavelengths in vacuum."""
        unit, medium = reading
        wave = 1e8 / axis if unit == WAVENUMBER else axis * ANGSTROMS[unit]
        return convert_medium(wave, medium, "vacuum")

    def span(self, reading: tuple[str, str]) -> Floats:
        """Its lowest and highest wavelength in vacuum."""
        return np.sort(self.angstroms(reading, self.axis[[0, -1]]))

    def cell(self, reading: tuple[str, str]) -> GasCell:
        """The absorber, if its axis is read in this way."""
        if reading not in self._cells:
            way = slice(None, None, -1 if reading[0] == WAVENUMBER else 1)
            log_wave = np.log(self.angstroms(reading, self.axis))
            self._cells[reading] = GasCell.of(log_wave[way], self.flux[way])
        return self._cells[reading]

    @cached_property
    def checksum(self) -> str:
        """Of its numbers, by which a resumed run knows it."""

        return hashlib.sha256(np.array([self.axis, self.flux], "<f8").tobytes()).hexdigest()


class FineAir(FineSpectrum):
    """The atmosphere. ``air_shift`` is in km/s, for winds and for the laboratory's zero point."""

    names = ("water", "dry", "air_shift")

    def draw(self, grid: FineGrid, values: RowValues) -> list[Floats]:
        """The transmission, and its derivatives by the two depths and by the shift."""
        depths = optical_depths(grid.first, grid.size)
        factors = np.exp([values["water"], values["dry"]], dtype=Single)
        passed = np.exp((DEPTH_OFFSET - factors) @ depths)
        by_shift = np.gradient(passed) * (-1 / (C_KMS * STEP))
        passed += values["air_shift"] * by_shift
        return [passed, *(-factors[:, None] * depths * passed), by_shift]
