"""Files that list lines or ranges: masks for ``--mask``, and ``--tellurics FILE``."""

import os
import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.wave_tables import read_wave_table
from mlccf_cli.prepare import tellurics
from mlccf_cli.prepare.tellurics import Tellurics, built_in_tellurics

_WEIGHT = r"(LINE_?)?(WEIGHTS?|DEPTHS?|CONTRAST|STRENGTH|WGT)"
_NO_WEIGHT = r".*(WIDTH|FWHM|SIGMA|ERR|ORDER|INDEX|LOG_?GF|SPECIES|ELEMENT).*|ID|N|NO"
_CENTRE = r".*CENT(RE|ER|RAL).*|LAMBDA|WAVE(LENGTH)?"
_HOLE_WIDTH = 0.01
"""A second column within this share of the first is the end of a hole, not a weight."""
_DENSEST_LINES = 1e-5
"""In ln(lambda): 3 km/s. No star has lines that close throughout."""
_TRANSMISSIONS = (-0.5, 1.5)
"""From 0 to 1, with room for noise."""
_RANGE_ENDS = (0.7, 1.5)
"""Ends of a range that are no further apart than these factors. A transmission is far smaller."""


@dataclass(frozen=True)
class LineMask:
    """The centre in Angstrom and the weight of each line, and the medium if the file says."""

    wave: Floats
    weight: Floats
    medium: str | None


def read_mask(path: str | os.PathLike[str]) -> LineMask:
    """Rows of start, end and weight, or of wavelength and weight; or any columns with names."""
    with naming_file(path):
        table = read_wave_table(path)
        wave, weight = table.wave, table.named(_WEIGHT)
        others = [x for name, x in table.others if not re.fullmatch(_NO_WEIGHT, name)]
        ends = [np.allclose(x * table.factor, wave, rtol=_HOLE_WIDTH, atol=0) for x in others]
        if ends[:1] == [True] and not re.fullmatch(_CENTRE, table.name):
            wave = (wave + others[0] * table.factor) / 2
        others = [x for x, is_end in zip(others, ends, strict=True) if not is_end]
        if weight is None:
            weight = others[0] if others else np.ones(len(wave))
        wanted = weight > 0
        if wanted.sum() < 3:
            raise MlccfError("it has under three lines of positive weight. Give a line mask.")
        wave, weight = wave[wanted], weight[wanted]
        sequence = np.argsort(wave)
        if np.median(np.diff(np.log(wave[sequence]))) < _DENSEST_LINES:
            raise MlccfError("its lines are as dense as pixels. Give a spectrum with -t instead.")
        return LineMask(wave[sequence], weight[sequence], table.medium)


def read_tellurics(path: str | os.PathLike[str]) -> tellurics.Tellurics:
    """Lines of start and end; or of wavelength and transmission, or a step function of 0 and 1."""
    with naming_file(path):
        table = read_wave_table(path)
        if not table.others:
            raise MlccfError("it has one column. Give the start and end of each range.")
        wave, second = table.wave, table.others[0][1]
        if _all_within(second * table.factor / wave, _RANGE_ENDS):
            low, high = np.sort([wave, second * table.factor], axis=0)
            return tellurics.from_ranges(low, high, np.ones(len(low)), table.medium)
        if len(wave) < 3 or not _all_within(second, _TRANSMISSIONS):
            raise MlccfError(
                "its second column is neither the end of a range nor a transmission. Give one."
            )
        sequence = np.argsort(wave, kind="stable")
        return tellurics.from_curve(wave[sequence], second[sequence], table.medium or "vacuum")


def _all_within(values: Floats, bounds: tuple[float, float]) -> bool:
    return bool(np.all((values > bounds[0]) & (values < bounds[1])))


TelluricChoice = str | os.PathLike[str] | Tellurics | None


def load_tellurics(choice: TelluricChoice) -> Tellurics | None:
    """From ``auto``, ``model``, ``none`` or the path of a file."""
    if choice is None or isinstance(choice, Tellurics):
        return choice
    if choice == "model":
        return _always_modelled()
    if choice in ("auto", "none"):
        return built_in_tellurics() if choice == "auto" else None
    return read_tellurics(choice)


@cache
def _always_modelled() -> Tellurics:
    return replace(built_in_tellurics(), most_loss=-1.0)
