"""The layouts in which velocities are published, each read into titles and rows of cells.

Astropy reads the machine-readable tables of CDS and the journals, and IPAC's.
"""

import json
import os
import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from mlccf_cli.base.errors import MlccfError, UnreadableError
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.encoding import decode_lines
from mlccf_cli.formats.files.source import load_bytes
from mlccf_cli.formats.tables.cell_table import (
    CellTable,
    cells_of_columns,
    cells_of_records,
    numbered,
)
from mlccf_cli.formats.tables.velocity_text import Merit, delimited_cells, word_spans

_BYTE_BY_BYTE = re.compile(r"Byte-by-byte Description", re.IGNORECASE)
_VIZIER_DETAIL = re.compile(r"#?\s+(\S+)\s+(?:\((.*?)\)\s+)?\([AIFED][\d.]+\)\s*(.*)")


def read_cells(path: str | os.PathLike[str], merit: Merit) -> CellTable:
    """Any table in a file. Raises ``MlccfError`` if it is damaged."""
    if re.match(rb"\s*\[\s*[{\]]", raw := load_bytes(path)):
        try:
            return cells_of_records(json.loads(raw))
        except (ValueError, AttributeError, TypeError, RecursionError) as error:
            raise UnreadableError(
                f"not a whole table in JSON ({error}). Write it again."
            ) from error
    document = Document.parse(raw, path)
    lines = document.table_lines()
    if document.hdus:
        titles, *rows = map(delimited.splitter(";"), lines)
        return CellTable(titles, numbered(rows))
    if any(_BYTE_BY_BYTE.match(x) for x in lines):
        return _machine_readable(lines, lines)
    if sum(x.startswith("|") for x in lines) in range(1, 5) and _is_ipac(lines):
        return _by_astropy("an IPAC table", lambda ascii_: ascii_.Ipac().read(lines))
    if description := _readme_section(Path(path)):
        return _machine_readable(description, [*description, *lines])
    return _vizier_text(lines) or delimited_cells(lines, merit)


def _is_ipac(lines: Sequence[str]) -> bool:
    first = next(x for x in lines if x.strip() and not x.startswith(("\\", "#")))
    return first.startswith("|") and first.rstrip().endswith("|")


def _by_astropy(kind: str, read: Callable[[Any], Any]) -> CellTable:
    from astropy.io import ascii as ascii_

    try:
        with warnings.catch_warnings(action="ignore"):
            table = read(ascii_)
    except MlccfError:
        raise
    except Exception as error:  # Astropy answers damage with many kinds of exception.
        detail = " ".join(str(error).split())[:100].rstrip(". ")
        raise UnreadableError(f"{kind}, but damaged ({detail}). Download it again.") from error
    columns = list(table.columns.values())
    cells = cells_of_columns(
        {x.name: x.tolist() for x in columns}, [str(x.unit or "") for x in columns]
    )
    cards = [f"{key} = {x['value']}" for key, x in table.meta.get("keywords", {}).items()]
    descriptions = {i: x.description or "" for i, x in enumerate(columns)}
    return CellTable(cells.titles, cells.rows, cells.units, descriptions, cards)


def _readme_section(path: Path) -> list[str]:
    """The description of this file in a ReadMe of CDS that lies beside it, if there is one."""
    readme = next(
        (x for name in ("ReadMe", "ReadMe.txt") if (x := path.with_name(name)).is_file()), None
    )
    try:
        lines = decode_lines(load_bytes(readme)) if readme else []
    except MlccfError:
        return []
    name = Path(path.name.removesuffix(".gz"))
    for i, line in enumerate(lines):
        patterns = re.split(r"[\s,]+", line.partition(":")[2]) if _BYTE_BY_BYTE.match(line) else []
        if any(name.match(os.path.basename(x)) for x in patterns if os.path.basename(x)):
            rules = [k for k in range(i, len(lines)) if lines[k].startswith(("------", "======"))]
            return lines[i : rules[2] + 1] if len(rules) > 2 else []
    return []


def _machine_readable(description: list[str], lines: list[str]) -> CellTable:
    """A row that lost its leading blanks would be cut in the wrong places, so it is realigned."""
    last_rule = max(
        (i for i, x in enumerate(lines) if x.startswith(("------", "======"))), default=0
    )
    head, rows = lines[: last_rule + 1], [x for x in lines[last_rule + 1 :] if x.strip()]
    if not rows:
        raise MlccfError("it describes a table, but has no rows. Give the data file beside it.")

    def read(ascii_: Any) -> Any:
        reader = ascii_.Cds()
        reader.header.get_cols([x for x in description if x.strip()])
        filled = {i for column in reader.header.cols for i in range(column.start, column.end)}
        gaps = sorted(set(range(max(filled))) - filled)

        def aligned(number: int, row: str) -> str:
            for shifted in (" " * shift + row for shift in range(20)):
                if not any(shifted[i : i + 1].strip(" |") for i in gaps):
                    return shifted
            raise MlccfError(f"row {number} does not keep to the table's byte columns. Correct it.")

        return ascii_.Cds().read([*head, *(aligned(i, x) for i, x in enumerate(rows, start=1))])

    return _by_astropy("a machine-readable table", read)


def _vizier_text(lines: list[str]) -> CellTable | None:
    """Its titles run over several lines, so they are taken from its list of columns."""
    start = next((i for i, x in enumerate(lines) if "Details of Columns" in x), len(lines))
    rules = [i for i in range(start, len(lines)) if re.fullmatch(r"-+( -+)+\s*", lines[i])]
    if len(rules) < 2:
        return None
    details = [m for x in lines[start + 1 : rules[0]] if (m := _VIZIER_DETAIL.match(x))]
    spans = word_spans(lines[rules[1]])
    if len(details) != len(spans):
        return None
    rows = {
        f"line {i + 1}": [lines[i][a:b].strip() for a, b in spans]
        for i in range(rules[1] + 1, rules[2] if len(rules) > 2 else len(lines))
        if lines[i].strip() and not delimited.is_comment(lines[i])
    }
    units, descriptions = ({i: m[k] or "" for i, m in enumerate(details)} for k in (2, 3))
    return CellTable([m[1] for m in details], rows, units, descriptions)
