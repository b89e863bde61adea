"""ECSV and VOTable: a table with units, whose metadata serve as its header."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.formats.files.encoding import decode
from mlccf_cli.formats.files.fitsfile import DecodedHdu, Hdu
from mlccf_cli.formats.files.header import Header

_VOTABLE = re.compile(r"\s*<.*?<(\w+:)?VOTABLE|\s*<(\w+:)?VOTABLE", re.DOTALL)
_ELSEWHERE = re.compile(r"<(\w+:)?STREAM[^>]*href|<!ENTITY", re.IGNORECASE)
_MAX_DEPTH = 4
"""Cards are sought this deep in nested metadata. YAML can make it endless."""


def is_votable(raw: bytes) -> bool:
    """Whether these bytes begin as a VOTable does."""
    return bool(_VOTABLE.match(decode(raw[:4000])))


def read_ecsv(lines: list[str]) -> Hdu | None:
    """None if it is no ECSV, or no longer one: its text may still be read."""
    if not lines[0].startswith("# %ECSV"):
        return None
    from astropy.table import Table

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            table = Table.read(lines, format="ascii.ecsv")
            return _as_hdu(table, dict(reversed(list(_cards(table.meta, _MAX_DEPTH)))))
    except Exception:  # Astropy answers damage with many kinds of exception.
        return None


def read_votable(raw: bytes) -> Hdu:
    """Its first table. Raises ``MlccfError`` if it is damaged, or keeps its data elsewhere."""
    text = decode(raw)
    if _ELSEWHERE.search(text):
        raise UnreadableError("this VOTable refers to other files. Save it with its data inside.")
    from astropy.io import votable

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            content = io.BytesIO(re.sub(r"^\s*<\?xml.*?\?>", "", text).lstrip().encode())
            whole = votable.parse(content, verify="ignore")
            notes = [*whole.iter_info(), *whole.iter_fields_and_params()]
            cards = {note.name: note.value for note in notes if hasattr(note, "value")}
            return _as_hdu(whole.get_first_table().to_table(use_names_over_ids=True), cards)
    except Exception as error:
        detail = " ".join(str(error).split())[:100].rstrip(". ")
        raise UnreadableError(f"a damaged VOTable ({detail}). Save it again.") from error


def table_as_lines(hdu: Hdu) -> list[str]:
    """A table's plain columns as lines of text, under their names and units."""
    titles, cells = [], []
    for name in sorted(hdu.columns, key=hdu.columns.__getitem__):
        if (values := hdu.column(name)).ndim == 1:
            unit = hdu.header.text(f"TUNIT{hdu.columns[name]}")
            titles.append(f"{name}[{unit}]" if unit else name)
            cells.append(
                [x.decode("latin-1") if isinstance(x, bytes) else x for x in values.tolist()]
            )
    rows = [titles, *zip(*cells, strict=True)]
    return [";".join('"{}"'.format(str(x).replace('"', '""')) for x in row) for row in rows]


def _cards(meta: object, depth: int) -> Iterator[tuple[str, Any]]:
    for key, value in meta.items() if isinstance(meta, Mapping) and depth else ():
        if isinstance(value, Mapping) and "value" not in value:
            yield from _cards(value, depth - 1)
        else:  # A value may come with its comment.
            value = value["value"] if isinstance(value, Mapping) else value
            yield str(key), value[0] if isinstance(value, list | tuple) and value else value


def _as_hdu(table: Any, cards: dict[str, Any]) -> Hdu:
    arrays: dict[str, Any] = {}
    for name, column in _plain_columns(table):
        values = np.asarray(column)
        if np.any(mask := getattr(column, "mask", False)):
            values = np.where(mask, np.nan if values.dtype.kind in "fiu" else "", values)
        if name.upper() not in arrays:
            arrays[name.upper()] = values
            cards[f"TUNIT{len(arrays)}"] = str(getattr(column, "unit", None) or "")
            cards[f"TUCD{len(arrays)}"] = (getattr(column, "meta", None) or {}).get("ucd", "")
    return DecodedHdu(0, Header.of(cards), [], memoryview(b""), arrays=arrays)


def _plain_columns(table: Any) -> Iterator[tuple[str, Any]]:
    for name, column in table.columns.items():
        if hasattr(column, "icrs"):
            yield from (("ra", column.icrs.ra), ("dec", column.icrs.dec))
        else:
            yield name, column.utc.isot if hasattr(column, "isot") else column
