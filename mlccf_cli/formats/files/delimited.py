"""Split lines of text into cells, whatever delimiter and decimal mark they were saved with."""

import csv
import re
from collections.abc import Callable, Sequence

COMMENT = ("#", "!", "%", "//", "\\")
_DELIMITERS = (";", "\t", "|", ",", " ")
_TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "}
    | {"\uff08": "(", "\uff09": ")", "\uff0d": "-", "\uff0e": "."}
)
_DIGITS = str.maketrans("Dd", "ee", " '\u2019")
_NUMERIC = re.compile(r"[+-]?[\d.,][\d.,' ]*([eEdD][+-]?\d+)?")
_OPEN_CELL = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_CELL_LINES = 20
"""A quote that is not closed within so many lines is a stray one."""

Splitter = Callable[[str], list[str]]


def splitter(delimiter: str) -> Splitter:
    """A function that cuts a line at this delimiter, heeding quotes."""

    def split(line: str) -> list[str]:
        line = line if line.isascii() else line.translate(_TYPOGRAPHY)
        if '"' in line:
            line = (line.replace("\t", " ").strip() if delimiter == " " else line)[:50_000]
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        else:
            cells = line.split(None if delimiter == " " else delimiter)
        return [cell.strip() for cell in cells]

    return split


def best_splitter(lines: Sequence[str], merit: Callable[[list[str]], float]) -> Splitter:
    """The delimiter whose cells have most merit over these lines. Ties go to the rarer mark."""
    return max(map(splitter, _DELIMITERS), key=lambda split: sum(merit(split(x)) for x in lines))


def numeric_merit(cells: list[str]) -> float:
    """Two numbers or more, else one, and no digits that a wrong split left as no number."""
    numbers = sum(number(cell) is not None for cell in cells)
    debris = sum(number(cell) is None and bool(re.search(r"\d", cell)) for cell in cells)
    return (1.0 if numbers >= 2 else 0.1 * numbers) * (1 - 0.5 * bool(debris))


def is_comment(line: str) -> bool:
    """Whether a line begins with any of the usual marks of a comment."""
    return line.lstrip(' \t"').startswith(COMMENT)


def join_quoted(lines: Sequence[str]) -> list[str]:
    """With each cell that runs over several lines on one. Blank lines keep the count."""
    joined = list(lines)
    for first, line in enumerate(joined):
        if '"' in line and _OPEN_CELL.search(line) and line.count('"') % 2 and not is_comment(line):
            later = range(first + 1, min(first + _CELL_LINES, len(joined)))
            if last := next((n for n in later if '"' in joined[n].replace('""', "")), None):
                whole = " ".join(joined[first : last + 1])
                joined[first : last + 1] = [whole, *[""] * (last - first)]
    return joined


def number(cell: str) -> float | None:
    """With a decimal point or comma. Where both marks occur, the last is the decimal one."""
    try:
        return float(cell)
    except ValueError:
        if not _NUMERIC.fullmatch(cell):
            return None
    if " " in cell and not re.fullmatch(r"[+-]?\d{1,3}( \d{3})+([.,]\d*)?", cell):
        return None
    grouping = "." if cell.rfind(",") > cell.rfind(".") else ","
    if grouping in cell and not re.match(rf"[+-]?\d{{1,3}}(\{grouping}\d{{3}})+[.,]", cell):
        return None
    try:
        return float(cell.replace(grouping, "").replace(",", ".").translate(_DIGITS))
    except ValueError:
        return None
