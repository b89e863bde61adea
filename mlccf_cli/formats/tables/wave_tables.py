"""A list of wavelengths with numbers beside them, as text, ECSV, VOTable or FITS."""

import os
import re
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.descriptions.units import angstroms_per, length_unit, likely_unit, medium_in
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import ColumnName, glue_brackets, parse_title
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.layouts.found import usual_name

WEIGHT_NAME = r"(LINE_?)?(WEIGHTS?|DEPTHS?|CONTRAST|STRENGTH|WGT)"
_SHORTEST_ANGSTROM, _LONGEST_ANGSTROM = 500, 1e6
"""A column outside these is pixels or weights."""
_COUNTER = r"INDEX|ID|N|NO|ORDER|"
_WIDTH = r".*(WIDTH|FWHM).*"
_SAMPLE = 50
"""Lines from the middle, by which the delimiter and the columns are judged."""

_Column = tuple[ColumnName, Floats]


@dataclass(frozen=True)
class WaveTable:
    """The wavelengths in Angstrom, and the other columns as they stand."""

    wave: Floats
    title: ColumnName
    factor: float
    """Angstroms in the file's unit."""
    others: list[_Column]
    medium: str | None

    def in_angstrom(self, title: ColumnName, values: Floats) -> Floats:
        """Another column as a length: in its own unit, else in that of the wavelengths."""
        return values * (angstroms_per(length_unit(title)) or self.factor)


def read_wave_table(path: str | os.PathLike[str]) -> WaveTable:
    """The wavelengths are found by their name, else by being far larger than any weight."""
    document = Document.open(path)
    columns, above = _table_columns(document) if document.hdus else text_columns(document.lines)
    sound = np.asarray(np.isfinite([values for _, values in columns]).all(axis=0))
    if not columns or not any(np.any(values[sound] > 0) for _, values in columns):
        raise MlccfError("it has no line of numbers. Give a wavelength first on each line.")
    if any(title.name for title, _ in columns):
        columns = [x for x in columns if not re.fullmatch(_COUNTER, x[0].name)] or columns
    title, wave = _wavelengths(columns, sound)
    sound &= wave > 0
    factor = angstroms_per(length_unit(title) or likely_unit(float(np.median(wave[sound])))) or 1.0
    angstroms = factor * wave[sound]
    if not np.all((angstroms > _SHORTEST_ANGSTROM) & (angstroms < _LONGEST_ANGSTROM)):
        raise MlccfError("its first column is not wavelengths. Give them in Angstrom.")
    # Words above the table say nothing of this column if they name another column's medium.
    above = "" if any(other.medium for other, _ in columns) else above
    said = map(medium_in, (title.name, document.header.text("AIRORVAC"), above))
    others = [(x, values[sound]) for x, values in columns if values is not wave]
    return WaveTable(
        angstroms, title, factor, others, title.medium or next(filter(None, said), None)
    )


def _wavelengths(columns: list[_Column], sound: Bools) -> _Column:
    """A line's centre comes before a column that may be only the start of its hole."""
    free = [x for x in columns if not x[0].is_called(f"{WEIGHT_NAME}|{_WIDTH}")] or columns
    sizes = [np.median(np.abs(values[sound])) for _, values in free]
    large = [x for x, size in zip(free, sizes, strict=True) if size >= max(sizes) / 100]
    usual = usual_name("wave", [title.name for title, _ in free])
    named = (
        *(x for x in free if x[0].moment == "mid" or "CENT" in x[0].name),
        *(x for x in free if x[0].name == usual),
        *(x for x in free if x[0].moment or x[0].medium),
    )
    return next(iter(named), large[0])


def _table_columns(document: Document) -> tuple[list[_Column], str]:
    table = next((hdu for hdu in document.hdus if hdu.is_table), None)
    columns = []
    for name, number in sorted(table.columns.items(), key=lambda x: x[1]) if table else ():
        if table and (values := table.column(name)).ndim == 1 and values.dtype.kind in "fiu":
            title = parse_title(name, table.header.text(f"TUNIT{number}"))
            columns.append((title, values.astype(float)))
    if not columns:
        raise MlccfError("it has no table of numbers. Give a table or a text file.")
    return [x for x in columns if np.isfinite(x[1]).mean() > 1 / 2], ""


def _is_garbled(cells: list[str], places: list[int]) -> bool:
    """Whether a line above all sound ones was meant as numbers, and is not a title."""
    return all(i < len(cells) and re.match(r"\d+[.,]\d", cells[i]) for i in places[:3])


def text_columns(lines: list[str]) -> tuple[list[_Column], str]:
    """The columns that hold numbers, and the line above them."""
    # LO:HI, as --exclude takes it, is a range too.
    body = {n: x.partition("#")[0].replace(":", ";") for n, x in enumerate(lines, start=1)}
    body = {n: x for n, x in body.items() if re.search(r"\d", x) and not delimited.is_comment(x)}
    sample = list(body.values())[len(body) // 2 :][:_SAMPLE]
    split = delimited.best_splitter(sample, delimited.numeric_merit)
    numbers = [[delimited.number(cell) for cell in split(line)] for line in sample]
    places = [
        i
        for i in range(max(map(len, numbers), default=0))
        if 2 * sum(row[i:] != [] and row[i] is not None for row in numbers) >= len(numbers)
    ]
    if len(places) > 3 and all(x is None or x % 1 == 0 for row in numbers for x in row):
        raise MlccfError("its commas are both delimiter and decimal mark. Save it with semicolons.")
    first = 0
    rows: list[list[float | None]] = []
    for number, line in body.items():
        cells = split(line)
        row = [delimited.number(cells[i]) if i < len(cells) else None for i in places]
        if None not in row[:3]:
            first = first or number
            rows.append(row)
        elif rows or _is_garbled(cells, places):
            count = min(len(places), 3)
            raise MlccfError(f"line {number} is not {count} numbers: {line[:40]!r}. Correct it.")
    worded = (x for x in lines[: max(first - 1, 0)][::-1] if re.search(r"[^\W\d]", x))
    above = next((x for x in worded if all(delimited.number(c) is None for c in split(x))), "")
    title = glue_brackets(above.lstrip("#!% ")[:5000])
    width = len(split(body[first])) if first else 0
    cuts = (cut(title) for cut in (split, *map(delimited.splitter, ", ")))
    titles = next((cells for cells in cuts if len(cells) == width), [""] * width)
    values = np.array(rows, float).reshape(len(rows), len(places)).T
    columns = [
        (parse_title(titles[i] if i < width else ""), x)
        for i, x in zip(places, values, strict=True)
    ]
    return [x for k, x in enumerate(columns) if k < 3 or np.isfinite(x[1]).all()], above
