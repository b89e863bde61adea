"""A velocity table in text with a delimiter: perhaps under comments, a title, units or a rule."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import glue_brackets
from mlccf_cli.formats.tables.cell_table import CellTable

_RULE = re.compile(r"[\s#|;,+]*[-=][-=\s|;,+]*")
_RDB_TYPES = re.compile(r"\d*[NS](\s+\d*[NS])*")
_VIZIER_COLUMN = re.compile(r"#Column\s+(\S+)\s+\(\S+\)\s*(.*)")
_LEAD_IN = re.compile(r"(?i)^[#!%\s]*((col(umn)?s|format|fields)\s*[:=]\s*)?")
_LOOSE_END = re.compile(r"(?i)\s*([-+\u2212])\s*(?=2,?4\d\d,?\d{3})| +(?=[kc]?m/s\b)")
"""A blank within a title, as in ``BJD - 2450000`` and ``RV km/s``."""

_UNIT = re.compile(r"(?i)(?<![a-z])([kc]?m ?[/. _]? ?s(ec)?|d|days?|yr|years?|[bhm]?jd)(?![a-z])")
_UNIT_CELL = re.compile(r"[(\[].*?[)\]]|[kc]?m s\S*|\S+")

_SAMPLE_ROWS = 5
"""So many rows of numbers on end show that the table has begun."""

Merit = Callable[[Sequence[str]], int]
"""How many of a velocity table's columns these titles name."""


def delimited_cells(lines: list[str], merit: Merit) -> CellTable:
    """Raises ``MlccfError`` if a row has too many cells."""
    first, sample = _first_rows(lines)
    split = delimited.best_splitter(
        sample, lambda x: delimited.numeric_merit(x) + _numbers_in(x) / 99
    )
    place, titles, split = _title_line(lines[:first], merit, split, sample)
    remarks, units = lines[: first if place is None else place], dict[int, str]()
    body: dict[str, str] = {}
    for i in range(first if place is None else place + 1, len(lines)):
        line = lines[i].rstrip()
        if not re.search(r"[^\W_]", line) or (place is not None and line == lines[place].rstrip()):
            continue
        if not body and i < first and (cells := _units_in(line, split)):
            # A row that does not say to which column each unit belongs still tells the units.
            units = dict(enumerate(cells)) if len(cells) == len(titles) else {}
            remarks += [f"unit: {x}" for x in cells]
        elif i < first and delimited.is_comment(line):
            remarks.append(line)
        elif not (delimited.is_comment(line) or _RDB_TYPES.fullmatch(line)):
            body[f"line {i + 1}"] = line
    rule = next((x for x in lines[place or 0 : first] if _RULE.fullmatch(x)), "")
    described = {m[1]: m[2] for x in remarks if (m := _VIZIER_COLUMN.match(x))}
    descriptions = {i: described[x] for i, x in enumerate(titles) if x in described}
    return CellTable(titles, _rows(body, split, len(titles), rule), units, descriptions, remarks)


def _numbers_in(cells: Iterable[str]) -> int:
    return sum(delimited.number(cell) is not None for cell in cells)


def _first_rows(lines: Sequence[str]) -> tuple[int, list[str]]:
    """Where the rows of numbers begin, and the first few."""
    found: list[int] = []
    for i, line in enumerate(lines):
        if delimited.is_comment(line) or not re.search(r"[^\W_]", line):
            continue
        cells = delimited.best_splitter([line], delimited.numeric_merit)(line)
        if _numbers_in(cells) >= 2 or re.match(r"\s*\d+[.,]\d+\b", line):
            found.append(i)
        elif len(found) < 2:
            found.clear()  # That was a title with numbers in it.
        if len(found) == _SAMPLE_ROWS:
            break
    return found[0] if found else len(lines), [lines[i] for i in found]


def _units_in(line: str, split: delimited.Splitter) -> list[str]:
    """The cells of a line that is mostly units, with no number but a zero of time; else none."""
    line = line.lstrip("#!% ")
    cells = _UNIT_CELL.findall(line) if _is_blank(split) else split(line)
    cells = [x.strip("()[]") for x in cells]
    words = [x for x in cells if x.strip("-") and not re.search(r"2,?4\d\d,?\d{3}", x)]
    units = sum(bool(_UNIT.search(x)) for x in words if len(x) < 16)
    return cells if units and 2 * units >= min(len(words), 4) and not _numbers_in(words) else []


def _is_blank(split: delimited.Splitter) -> bool:
    return split("a b") == ["a", "b"]


def _title_line(
    lines: list[str], merit: Merit, usual: delimited.Splitter, sample: Sequence[str]
) -> tuple[int | None, list[str], delimited.Splitter]:
    """The line that names most columns: its place, its titles, and the rows' delimiter."""
    splitters = [usual, *map(delimited.splitter, ";\t|, ")]
    widths = [max((len(split(x)) for x in sample), default=0) for split in splitters]
    best: tuple[int | None, list[str], delimited.Splitter] = None, [], usual
    best_score = (0, False, 0, 0)
    for place, line in enumerate(lines):
        text = _LEAD_IN.sub("", line[:20_000])
        glued = glue_brackets(_LOOSE_END.sub(lambda match: match[1] or "_", text))
        ways = [(split(glued), split, x) for split, x in zip(splitters, widths, strict=True)]
        ways += [(titles, usual, widths[0]) for titles, _, _ in ways if sample]
        ways.append((re.split(r"\s{2,}|\t", text.strip()), usual, widths[0]))
        # Titles that are not understood must not pass for the lack of any.
        is_plain = not (
            delimited.is_comment(line) or _RULE.fullmatch(line) or _units_in(line, usual)
        )
        for titles, split, width in (x for x in ways if len(x[0]) > 1):
            count, fits = merit(titles), len(titles) == width
            score = min(count, 2), fits, count, place
            if (count >= 2 or (fits and is_plain)) and score > best_score:
                best, best_score = (place, titles, split), score
    return best


def word_spans(line: str) -> list[tuple[int, int]]:
    """Where each word of a line begins and ends."""
    return [match.span() for match in re.finditer(r"\S+", line)]


def _rows(
    lines: Mapping[str, str], split: delimited.Splitter, width: int, rule: str
) -> dict[str, list[str]]:
    """Where blanks part the cells, an empty one shows only by the place of the others."""
    rows = {}
    for place, line in lines.items():
        cells = split(line)
        rows[place] = cells[
            : next((i for i, x in enumerate(cells) if x[:1] == "#" and i >= width), None)
        ]
    width = width or max(map(len, rows.values()), default=0)
    columns = word_spans(rule)
    if len(columns) != width:
        whole = [
            x
            for place, line in lines.items()
            if len(rows[place]) == width == len(x := word_spans(line))
        ]
        columns = [(min(a for a, _ in x), max(b for _, b in x)) for x in zip(*whole, strict=True)]
    is_aligned = _is_blank(split) and all(a[1] < b[0] for a, b in pairwise(columns))
    for place, cells in rows.items():
        if len(cells) != width and is_aligned:
            cells[:] = _by_place(lines[place], columns) or cells
        if any(cells[width:]):
            raise MlccfError(f"{place}: it has more cells than there are columns. Quote the cells.")
        cells[:] = (cells + [""] * width)[:width]
    return rows


def _by_place(line: str, columns: Sequence[tuple[int, int]]) -> list[str] | None:
    """None unless each word lies under one column."""
    cells = [""] * len(columns)
    for start, end in word_spans(line):
        under = [i for i, (a, b) in enumerate(columns) if start < b and end > a]
        if len(under) != 1:
            return None
        cells[under[0]] = f"{cells[under[0]]} {line[start:end]}".strip()
    return cells
