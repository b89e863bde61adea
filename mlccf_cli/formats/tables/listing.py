"""A table that a person wrote or exported, read by the names of its columns."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.files import delimited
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


def read_listing(
    path: str | os.PathLike[str],
    patterns: Mapping[str, str],
    suffices: Callable[[set[str]], bool],
    needed: str,
) -> Listing:
    """Text, ECSV, VOTable or FITS. ``needed`` says in words which columns ``suffices`` wants."""
    document = Document.open(path)
    lines = document.table_lines()

    def columns_in(cells: list[str]) -> dict[str, int]:
        names = list(enumerate(delimited.name_and_unit(cell)[0] for cell in cells))[::-1]
        return {k: i for k, x in patterns.items() for i, name in names if re.fullmatch(x, name)}

    for first, line in enumerate(lines[:_TITLE_LINES]):  # noqa: B007
        title = re.sub(r" +(?=[(\[])", "", line.lstrip("#! ")[:5000])
        split = delimited.best_splitter([title], lambda cells: len(columns_in(cells)))
        if suffices(set(columns := columns_in(titles := split(title)))):
            break
    else:
        raise MlccfError(f"no line names the columns {needed}. Add one at the top.")
    rows = {}
    for number, line in enumerate(lines[first + 1 :], start=first + 2):
        cells, place = split(line), f"row {number - 1}" if document.hdus else f"line {number}"
        is_comment = delimited.is_comment(line) and not document.hdus
        if is_comment or not re.search(r"[^\W_]", line) or cells == titles:
            continue
        if any(cells[len(titles) :]) and not cells[len(titles)].startswith("#"):
            raise MlccfError(f"{place}: it has more cells than there are columns. Quote the cells.")
        rows[place] = {key: cells[i] if i < len(cells) else "" for key, i in columns.items()}
    heads = {key: delimited.name_and_unit(titles[i]) for key, i in columns.items()}
    return Listing(rows, {k: x[1] for k, x in heads.items()}, {k: x[0] for k, x in heads.items()})
