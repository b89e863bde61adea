"""A table that a person wrote or exported, read by the names of its columns."""

import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import (
    ColumnName,
    Wanted,
    find_columns,
    glue_brackets,
    parse_title,
)
from mlccf_cli.formats.files.document import Document

BLANK = ("", "-", "--", "~", "na", "n/a", "#n/a", "nan", "null", "none")
_TITLE_LINES = 200
"""The names of the columns are sought this far down."""


@dataclass(frozen=True)
class Listing:
    """The cells of the wanted columns, under their keys."""

    rows: dict[str, dict[str, str]]
    """By the place of each, like ``line 3``."""
    units: dict[str, str]
    names: dict[str, str]
    """As the table has them, in capitals."""
    titles: dict[str, ColumnName] = field(default_factory=dict)
    unused: dict[str, dict[str, str]] = field(default_factory=dict)
    """For the title of each other column that holds anything, its cells by their places."""


def read_listing(
    path: str | os.PathLike[str],
    wanted: Mapping[str, Wanted],
    suffices: Callable[[set[str]], bool],
    needed: str,
    is_entry: Callable[[dict[str, str]], bool] = lambda row: False,
) -> Listing:
    """Text, ECSV, VOTable or FITS. ``needed`` says in words which columns ``suffices`` wants.

    A line that begins like a comment is skipped, unless ``is_entry`` holds for its cells.
    """
    document = Document.open(path)
    lines = delimited.join_quoted(document.table_lines())
    first, split, titles = _title_line(lines, wanted, suffices, needed)
    columns, written = find_columns(titles, wanted), split(lines[first].lstrip("#! "))
    table: dict[str, list[str]] = {}
    for number, line in enumerate(lines[first + 1 :], start=first + 2):
        cells, place = split(line), f"row {number - 1}" if document.hdus else f"line {number}"
        if not re.search(r"[^\W_]", line) or cells == written:
            continue
        cells += [""] * (len(titles) - len(cells))
        is_comment = delimited.is_comment(line) and not document.hdus
        is_long = any(cells[len(titles) :]) and not cells[len(titles)].startswith("#")
        if is_comment and (is_long or not is_entry({key: cells[i] for key, i in columns.items()})):
            continue
        if is_long:
            raise MlccfError(f"{place}: it has more cells than there are columns. Quote the cells.")
        table[place] = cells
    used = {key: titles[i] for key, i in columns.items()}
    return Listing(
        {place: {key: cells[i] for key, i in columns.items()} for place, cells in table.items()},
        {key: title.unit for key, title in used.items()},
        {key: title.name for key, title in used.items()},
        used,
        _unused(titles, list(columns.values()), table),
    )


def _title_line(
    lines: Sequence[str],
    wanted: Mapping[str, Wanted],
    suffices: Callable[[set[str]], bool],
    needed: str,
) -> tuple[int, delimited.Splitter, list[ColumnName]]:
    """The first line that names enough columns: its place, its delimiter and its titles."""

    def merit(cells: list[str]) -> int:
        return len(find_columns([parse_title(cell) for cell in cells], wanted))

    for place, line in enumerate(lines[:_TITLE_LINES]):
        line = glue_brackets(line.lstrip("#! ")[:5000])
        split = delimited.best_splitter([line], merit)
        titles = [parse_title(cell) for cell in split(line)]
        if suffices(set(find_columns(titles, wanted))):
            return place, split, titles
    raise MlccfError(f"no line names the columns {needed}. Add one at the top.")


def _unused(
    titles: Sequence[ColumnName], used: Sequence[int], table: Mapping[str, list[str]]
) -> dict[str, dict[str, str]]:
    """Raises ``MlccfError`` if a column that is used has a namesake with other cells."""
    unused, meanings = {}, [replace(title, title="") for title in titles]
    for i in (i for i in range(len(titles)) if i not in used):
        cells = {place: row[i] for place, row in table.items() if row[i].lower() not in BLANK}
        twin = next((k for k in used if meanings[k] == meanings[i]), None)
        if twin is None and cells and (titles[i].title or i):  # pandas gives its index no name.
            unused[titles[i].title or f"number {i + 1}"] = cells
        if twin is not None and any(table[place][twin] != x for place, x in cells.items()):
            raise MlccfError(f"two columns are named {titles[i].title}, and differ. Keep one.")
    return unused
