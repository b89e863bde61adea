"""Text and CSV: a line a pixel, under any titles, comments and column names."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError, WrongKindError
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.formats.descriptions.schema import Table
from mlccf_cli.formats.descriptions.units import angstroms_per, length_unit, medium_in
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import ColumnName, glue_brackets, parse_title
from mlccf_cli.formats.files.delimited import Splitter, is_comment, number
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.layouts.columns import columns_left, guess_columns, named_columns
from mlccf_cli.formats.layouts.found import FoundArrays, end_to_end, usual_name

_SAMPLE = 60
"""Lines from the middle of the file, by which the delimiter and the columns are judged."""
_LINES_AT_ONCE = 50_000
"""Their cells take some 15 MB."""
_DIGIT = re.compile(r"\d")
_NOT_A_SPECTRUM = "Give a spectrum: a wavelength and a flux on each line."
_MIN_NUMERIC = 0.9
"""Text with a smaller share of lines that hold a wavelength is something else."""
_MASK_HOLE = 1e-3
"""Two columns that agree this closely are the ends of a mask's holes."""
_MAX_REPEATED = 0.3
"""More equal wavelengths than this share are no overlap of orders, but rounding."""


def read(document: Document, data: Table) -> FoundArrays:
    """Raises ``WrongKindError`` for text that is no spectrum."""
    lines = document.lines
    body = [line for line in lines if _DIGIT.search(line) and not is_comment(line)]
    sample = body[len(body) // 2 :][:_SAMPLE]
    split = delimited.best_splitter(sample, delimited.numeric_merit)
    cells = [split(line) for line in sample]
    width = Counter(len(_trimmed(row)) for row in cells).most_common(1)[0][0] if body else 0
    numeric = [is_data(row, width) for row in cells]
    if width < 2 or len(body) < MIN_PIXELS or sum(numeric) < len(sample) / 2:
        raise WrongKindError(f"text, but not {MIN_PIXELS} lines of numbers. {_NOT_A_SPECTRUM}")

    first = next(i for i, x in enumerate(lines) if not is_comment(x) and is_data(split(x), width))
    titles = _titles(lines[:first], split, width) or [parse_title("")] * width
    names = [title.name for title in titles]
    known = named_columns(names, data)
    if not known.keys() & {"wave", "flux"}:
        _check_unnamed(cells)
    columns, notes = guess_columns(known, names, partial(_numbers, cells))
    table, filled = _parse(lines[first:], split, columns)
    _check_is_spectrum(table, filled)

    wave = titles[columns["wave"]]
    head = "\n".join(lines[:first])
    declared = re.search(rf"name: {re.escape(wave.name)}, unit: (\w+)", head, re.I)
    return FoundArrays(
        "text",
        end_to_end(table, at_gaps=data.get("split_at_gaps", False)),
        unit=length_unit(wave) or (declared[1] if declared and angstroms_per(declared[1]) else ""),
        scale="log10" if wave.name == "LOGLAM" else "linear",
        medium=wave.medium or medium_in(wave.name),
        origin={role: f"column {i + 1} {names[i]}".strip() for role, i in columns.items()},
        notes=notes,
        remarks=columns_left([title.title for title in titles], columns),
    )


def _parse(
    lines: list[str], split: Splitter, columns: dict[str, int]
) -> tuple[dict[str, Floats], int]:
    """The columns, on the lines that have a wavelength; and how many lines hold anything."""
    parts, filled = [], 0
    for start in range(0, len(lines), _LINES_AT_ONCE):
        rows = [split(x) for x in lines[start : start + _LINES_AT_ONCE] if not is_comment(x)]
        parts.append([_numbers(rows, i) for i in columns.values()])
        filled += sum(map(any, rows))
    table = dict(zip(columns, np.concatenate(parts, axis=1), strict=True))
    placed = np.isfinite(table["wave"])
    return {role: values[placed] for role, values in table.items()}, filled


def _check_unnamed(cells: list[list[str]]) -> None:
    """Columns with no telling names must begin with wavelengths, or with a count and then them."""
    lead, second = _numbers(cells, 0), _numbers(cells, 1)
    if np.mean(np.isfinite(lead)) < 1 / 2:
        raise WrongKindError(f"a table whose first column is not numbers. {_NOT_A_SPECTRUM}")
    if np.mean(np.diff(lead) == 0) > 1 / 2 and not (np.all(lead % 1 == 0) and np.any(second % 1)):
        raise UnreadableError(
            "its first column hardly changes: the commas may be both delimiter and decimal mark, "
            "or the wavelengths are rounded. Save it with semicolons and more digits."
        )


def is_data(cells: list[str], width: int) -> bool:
    """Whether a line has the table's width, and two numbers or more."""
    cells = _trimmed(cells)
    return len(cells) == width and sum(number(cell) is not None for cell in cells) >= 2


def _trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells and the comment that may end a line."""
    cells = cells[: next((i for i, cell in enumerate(cells) if cell.startswith("#")), len(cells))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _titles(head: Sequence[str], split: Splitter, width: int) -> list[ColumnName]:
    """From the last line above the data that has a name for each column; units may lie below it."""
    units = [""] * width
    unknown: list[ColumnName] = []
    for line in [line for line in head if re.search(r"[^\W\d]", line)][:-6:-1]:
        is_card = "=" in line
        line = glue_brackets(line.lstrip("#!%\\ ")[:5000])
        for cut in (split, *map(delimited.splitter, ", ")):
            cells = _trimmed(cut(line.removeprefix("|")))
            if len(cells) == width - 1 and cut is split:
                cells.insert(0, "")  # pandas gives its index no name.
            if len(cells) != width:
                continue
            titles = [parse_title(cell) for cell in cells]
            names = [title.name for title in titles]
            full = [
                x if x.unit else parse_title(x.title, u) for x, u in zip(titles, units, strict=True)
            ]
            if usual_name("wave", names) or usual_name("flux", names):
                return full
            if any(angstroms_per(x.name or x.unit) for x in titles):
                units = [x.name or x.unit for x in titles]
            if not (unknown or is_card) and all(name[:1].isalpha() for name in names):
                unknown = full
    return unknown


def _numbers(rows: list[list[str]], column: int) -> Floats:
    cells = (row[column].partition("#")[0] if column < len(row) else "" for row in rows)
    values = np.array([number(cell) for cell in cells], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)


def _check_is_spectrum(table: dict[str, Floats], filled: int) -> None:
    wave, flux = table["wave"], table["flux"]
    if len(wave) < max(MIN_PIXELS, _MIN_NUMERIC * filled) or np.isfinite(flux).sum() < MIN_PIXELS:
        raise WrongKindError(f"text, but too many of its lines are no numbers. {_NOT_A_SPECTRUM}")
    with np.errstate(all="ignore"):
        if np.nanmedian(np.abs(flux / wave - 1)) < _MASK_HOLE:
            raise WrongKindError(f"a line mask, with two wavelengths a line. {_NOT_A_SPECTRUM}")
        if np.mean(np.diff(wave) == 0) > _MAX_REPEATED:
            raise UnreadableError(
                "many of its wavelengths are equal, as if rounded. Save it with more digits."
            )
