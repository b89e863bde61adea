"""Records as the bytes of a table file, in parts, so that a long table needs little memory."""

import io
import json
import math
import re
import sys
from array import array
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

from mlccf_cli.base.text import escape_controls
from mlccf_cli.base.version import __version__
from mlccf_cli.report.columns import Column

KIND = "RESULT"
FORMAT_VERSION = 1
ROWS_AT_ONCE = 500
"""Enough to hide the cost of a call to astropy, and little enough to keep memory small."""
_EXTENSIONS = {
    ".ecsv": "ecsv",
    ".fits": "fits",
    ".fit": "fits",
    ".fts": "fits",
    ".json": "json",
    ".tsv": "tsv",
    ".rdb": "rdb",
}

Columns = Sequence[Column]
Records = Iterable[object]
Meta = Mapping[str, str]


def guess_format(path: Path) -> str:
    """By the extension, before any ``.gz``; CSV for an unknown one."""
    return _EXTENSIONS.get(Path(path.name.lower().removesuffix(".gz")).suffix, "csv")


def csv_header(columns: Columns, delimiter: str = ",") -> bytes:
    """The line of column names."""
    return _csv_line((column.name for column in columns), delimiter)


def csv_row(columns: Columns, record: object, delimiter: str = ",") -> bytes:
    """The line of one record."""

    def cell(column: Column) -> str:
        text = escape_controls(column.text(record))
        # A spreadsheet would run such text as a formula.
        return "'" + text if column.kind is str and text.startswith(tuple("=+-@")) else text

    return _csv_line(map(cell, columns), delimiter)


def _csv_line(cells: Iterable[str], delimiter: str) -> bytes:
    """Quotes also keep a reader from taking a # in a name for the start of a comment."""
    marks = re.compile(f'["#{delimiter}]')
    quoted = ('"{}"'.format(x.replace('"', '""')) if marks.search(x) else x for x in cells)
    return (delimiter.join(quoted) + "\n").encode()


def _csv(columns: Columns, records: Records, meta: Meta, delimiter: str = ",") -> Iterator[bytes]:
    yield csv_header(columns, delimiter)
    yield from (csv_row(columns, record, delimiter) for record in records)


def _rdb(columns: Columns, records: Records, meta: Meta) -> Iterator[bytes]:
    head = [c.name for c in columns], ["S" if c.kind is str else "N" for c in columns]
    rows = ([escape_controls(column.text(record)) for column in columns] for record in records)
    # RDB has no quotes, so a file whose name would begin a comment is named by its folder too.
    lines = ("\t".join(line) + "\n" for line in chain(head, rows))
    return (re.sub(r"^(?= *#)", "./", line).encode() for line in lines)


def _json(columns: Columns, records: Records, meta: Meta) -> Iterator[bytes]:
    yield b"["
    for i, record in enumerate(records):
        row = {column.name: column.value(record) for column in columns}
        yield (b"," if i else b"") + json.dumps([row], indent=1, allow_nan=False)[1:-2].encode()
    yield b"\n]\n"


def build_table(
    columns: Columns, records: Records, clean: Callable[[str], str], text: type = str
) -> Any:
    """An astropy table with units. ``clean`` makes each text fit for where it is going."""
    from astropy.table import Column as Plain
    from astropy.table import MaskedColumn, Table

    # Rows are read once, and kept as compactly as they can be: there may be a million.
    cells: list[Any] = [[] if column.kind is str else array("d") for column in columns]
    for record in records:
        for column, values in zip(columns, cells, strict=True):
            value = column.value(record)
            if isinstance(value, str):
                values.append(sys.intern(clean(value)))
            else:
                values.append(math.nan if value is None else value)
    table = Table()
    for column, values in zip(columns, cells, strict=True):
        if column.kind is float:
            mask = list(map(math.isnan, values))
            table[column.name] = MaskedColumn(
                values, mask=mask, unit=column.unit, fill_value=math.nan
            )
        else:
            table[column.name] = Plain(values, dtype=text if column.kind is str else int)
    return table


def _ecsv(columns: Columns, records: Records, meta: Meta) -> Iterator[bytes]:
    def written(some: Records) -> bytes:
        table, content = build_table(columns, some, escape_controls), io.StringIO()
        table.meta = {"format_version": FORMAT_VERSION, "version": __version__}
        table.meta.update({key: escape_controls(value) for key, value in meta.items()})
        table.write(content, format="ascii.ecsv")
        return content.getvalue().encode()

    head, rest = written([]), iter(records)
    yield head
    while some := list(islice(rest, ROWS_AT_ONCE)):
        yield re.sub(rb"(?m)^#\S*", rb'"\g<0>"', written(some)[len(head) :])


def _fits(columns: Columns, records: Records, meta: Meta) -> Iterator[bytes]:
    from astropy.io import fits

    from mlccf_cli.formats.files.fitsfile import BLOCK, KIND_CARD, VERSION_CARD, printable

    # Astropy makes the headers alone: to write the rows it would hold seven copies of them.
    table = build_table(columns, records, printable, bytes)
    primary, hdu = fits.PrimaryHDU(), fits.table_to_hdu(table[:0])
    hdu.name, hdu.header["NAXIS2"] = "RESULTS", len(table)
    for header in (primary.header, hdu.header):
        header[KIND_CARD] = KIND
        header[VERSION_CARD] = (FORMAT_VERSION, "format version")
    hdu.header["VERSION"] = (__version__, "of mlccf")
    keywords = {"options": "OPTIONS", "template_checksum": "TPLSUM"}
    hdu.header.update({keywords[key]: printable(value) for key, value in meta.items()})
    yield (primary.header.tostring() + hdu.header.tostring()).encode()
    for start in range(0, len(table), ROWS_AT_ONCE):
        rows = table[start : start + ROWS_AT_ONCE].filled().as_array()
        yield rows.astype(rows.dtype.newbyteorder(">")).tobytes()
    yield bytes(-len(table) * hdu.header["NAXIS1"] % BLOCK)


WRITERS: dict[str, Callable[[Columns, Records, Meta], Iterator[bytes]]] = {
    "csv": _csv,
    "tsv": partial(_csv, delimiter="\t"),
    "ecsv": _ecsv,
    "fits": _fits,
    "json": _json,
    "rdb": _rdb,
}
