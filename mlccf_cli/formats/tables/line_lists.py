"""Files that list lines or ranges: for ``--mask``, ``--lines`` and ``--tellurics``."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.descriptions.units import WAVE_NAME
from mlccf_cli.formats.files.column_names import ColumnName, unused_columns
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.wave_tables import WEIGHT_NAME, WaveTable, read_wave_table
from mlccf_cli.frames.medium import to_air
from mlccf_cli.model.line_windows import LINE_SETS, METALS, ChosenLine, ChosenLines
from mlccf_cli.prepare import tellurics
from mlccf_cli.prepare.tellurics import Tellurics, built_in_tellurics

_NO_WEIGHT = r".*(WIDTH|FWHM|SIGMA|ERR|ORDER|INDEX|LOG_?GF|SPECIES|ELEMENT).*|ID|N|NO"
_HOLE_WIDTH = 0.01
"""A second column within this share of the first is the end of a hole, not a weight."""
_SAME_LINE = 2e-6
"""Two columns that differ by the index of air, to within this, are one in two media."""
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
    remarks: tuple[str, ...] = ()
    """What a run says of its file."""


def read_mask(path: str | os.PathLike[str]) -> LineMask:
    """Rows of start, end and weight, or of wavelength and weight; or any columns with names."""
    with naming_file(path):
        table = read_wave_table(path)
        waves = [x for x in table.others if _is_near(table.in_angstrom(*x), table.wave)]
        rest = [x for x in table.others if not any(x is wave for wave in waves)]
        wave, medium, used = _centres(table, waves, rest)
        named = [x for x in rest if x[0].is_called(WEIGHT_NAME)]
        named += [x for x in rest if not x[0].is_called(_NO_WEIGHT)]
        title, weight = next(iter(named), (None, np.ones(len(wave))))
        unused = [x.title for x, _ in table.others if x.title and x is not title and x not in used]
        wanted = weight > 0
        if wanted.sum() < 3:
            raise MlccfError("it has under three lines of positive weight. Give a line mask.")
        wave, weight = wave[wanted], weight[wanted]
        sequence = np.argsort(wave)
        if np.median(np.diff(np.log(wave[sequence]))) < _DENSEST_LINES:
            raise MlccfError("its lines are as dense as pixels. Give a spectrum with -t instead.")
    return LineMask(wave[sequence], weight[sequence], medium, unused_columns(path, unused))


_Columns = list[tuple[ColumnName, Floats]]


def _is_near(values: Floats, wave: Floats) -> bool:
    return bool(np.allclose(values, wave, rtol=_HOLE_WIDTH, atol=0))


def _centres(
    table: WaveTable, waves: _Columns, rest: _Columns
) -> tuple[Floats, str | None, list[ColumnName]]:
    """The centre of each line, its medium, and the other columns that gave it.

    ``waves`` are the further columns of wavelengths: the holes' other ends, or another medium.
    """
    own, wave, medium = table.title, table.wave, table.medium
    has_start = any(title.moment == "start" for title, _ in waves)
    is_named = own.is_called(WAVE_NAME) and not own.moment
    is_centre = own.moment == "mid" or "CENT" in own.name or (is_named and has_start)
    for title, values in waves:
        other = table.in_angstrom(title, values)
        pairs = {"vacuum": (to_air(wave), other), "air": (wave, to_air(other))}
        seen = [x for x, pair in pairs.items() if np.allclose(*pair, rtol=_SAME_LINE, atol=0)]
        if seen or (title.medium and own.medium and title.medium != own.medium):
            medium = own.medium or next(iter(seen), medium)
            continue
        is_other_end = title.moment != own.moment or not (is_named or own.moment)
        if is_other_end and not is_centre:
            return (wave + other) / 2, medium or title.medium or None, [title]
    widths = [x for x in rest if x[0].is_called("(HOLE_|FULL_)?WIDTH")]
    if own.moment in ("start", "end") and widths:
        half = table.in_angstrom(*widths[0]) / 2
        return wave + (half if own.moment == "start" else -half), medium, [widths[0][0]]
    return wave, medium, []


def load_lines(names: Sequence[str]) -> ChosenLines:
    """From the names of sets of lines, and of files that list rest wavelengths."""
    lines: list[ChosenLine] = []
    for name in (x for x in names if x.lower() != METALS):
        if name.lower() in LINE_SETS:
            lines += LINE_SETS[name.lower()]
        elif os.path.exists(name):
            with naming_file(name):
                table = read_wave_table(name)
            lines += (ChosenLine(x, medium=table.medium) for x in np.log(table.wave).tolist())
        else:
            raise MlccfError(
                f"--lines: {name!r} is no file, and no set of lines. Give "
                f"{', '.join(LINE_SETS)} or {METALS}, or a file of rest wavelengths."
            )
    return ChosenLines(tuple(lines), METALS in map(str.lower, names))


def read_tellurics(path: str | os.PathLike[str]) -> tellurics.Tellurics:
    """Lines of start and end; or of wavelength and transmission, or a step function of 0 and 1."""
    with naming_file(path):
        table = read_wave_table(path)
        if not table.others:
            raise MlccfError("it has one column. Give the start and end of each range.")
        # A column in the other medium is neither the end of a range nor a transmission.
        alike = (x for x in table.others if x[0].medium in ("", table.title.medium or x[0].medium))
        wave, (title, second) = table.wave, next(alike, table.others[0])
        if _all_within((ends := table.in_angstrom(title, second)) / wave, _RANGE_ENDS):
            low, high = np.sort([wave, ends], axis=0)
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
