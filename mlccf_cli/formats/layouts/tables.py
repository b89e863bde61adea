"""FITS tables: a row a pixel, array cells, or a row, a table or a column for each order."""

import re
from collections.abc import Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.base.flags import Note
from mlccf_cli.base.limits import MAX_ORDERS, MAX_PIXELS, MIN_PIXELS, check_limit
from mlccf_cli.formats.descriptions.schema import ROLES, Table
from mlccf_cli.formats.descriptions.units import length_unit, medium_in
from mlccf_cli.formats.files.column_names import parse_title
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import Hdu
from mlccf_cli.formats.layouts.axis import unit_in
from mlccf_cli.formats.layouts.columns import (
    columns_left,
    guess_columns,
    named_columns,
    usual_columns,
)
from mlccf_cli.formats.layouts.found import (
    FoundArrays,
    alternatives,
    as_orders,
    end_to_end,
)


def read(document: Document, data: Table, *, guess: bool = False) -> FoundArrays | None:
    """None if no table has columns of wavelength and flux, by name or by an allowed guess."""
    wanted = [str(name).upper() for name in alternatives(data.get("hdu", "*"))]
    tables = [
        hdu
        for hdu in document.hdus
        if hdu.is_table and any(fnmatchcase(hdu.name, x) or x == str(hdu.index) for x in wanted)
    ]
    groups = [(hdu, names) for hdu in tables for names in _column_groups(hdu, data)]
    notes: tuple[Note, ...] = ()
    if not groups and tables and (data.get("strict") or (guess and "flux" not in data)):
        groups, notes = _without_usual_names(tables[0], data)
    if not groups:
        if "flux" in data and data.get("layout") == "tables":
            raise UnreadableError(
                f"no table has the columns {data.get('wave')!r} and {data['flux']!r}. Copy it "
                "again, or check --instrument."
            )
        return None
    _refuse_several_objects(groups)

    roles = [role for role in groups[0][1] if all(role in names for _, names in groups)]
    arrays: dict[str, list[Floats]] = {role: [] for role in roles}
    for hdu, names in groups:
        rows = _rows(document, hdu, data)
        for role in roles:
            arrays[role] += _orders(hdu, hdu.column(names[role])[rows], names[role], rows)
        check_limit("pixels", sum(map(len, arrays["flux"])), MAX_PIXELS)
    if not any(map(len, arrays["flux"])):
        raise UnreadableError("its table has no rows of the star. Check the reduction.")
    if "hdu" not in data and len(groups) > 1:
        _refuse_repeats(arrays["wave"])

    hdu, names = groups[0]
    if "wave" not in names:
        first, step = data["wave_grid"]
        arrays["wave"] = [first + step * np.arange(len(flux)) for flux in arrays["flux"]]
        names = names | {"wave": "none, but a fixed grid"}
    elif not document.is_fits and len(arrays["wave"]) == 1:
        placed = np.isfinite(arrays["wave"][0])
        arrays = end_to_end({role: x[0][placed] for role, x in arrays.items()}, at_gaps=False)
    number = hdu.columns.get(names["wave"])
    title = parse_title(names["wave"] if number else "", hdu.header.text(f"TUNIT{number}"))
    is_air = "obs.atmos" in hdu.header.text(f"TUCD{number}")
    medium = "air" if is_air else title.medium or medium_in(names["wave"])
    unit = unit_in(hdu.header.text(f"TUNIT{number}")) or length_unit(title)
    more = f" and {len(groups) - 1} more" if len(groups) > 1 else ""
    origin = {
        role: f"{hdu.label}, column {name}{more}" for role, name in names.items() if role in arrays
    }
    scale = "log10" if names["wave"] == "LOGLAM" else "linear"
    # A pipeline's FITS table has many columns, and the user chose none of them.
    every = [] if document.is_fits else list(hdu.columns)
    remarks = columns_left(every, {x: every.index(x) for x in names.values() if x in every})
    return FoundArrays(
        "table", arrays, unit, scale, medium, origin=origin, notes=notes, remarks=remarks
    )


def _column_groups(hdu: Hdu, data: Table) -> Iterator[dict[str, str]]:
    """The columns for each role. A * in the flux's name makes a group of each column it matches."""
    columns, flux = sorted(hdu.columns, key=hdu.columns.__getitem__), data.get("flux")
    if data.get("strict"):
        with suppress(UnreadableError):
            known = named_columns(columns, data)
            if {"wave", "flux"} <= known.keys() and not isinstance(flux, int):
                yield {role: columns[i] for role, i in known.items()}
        return
    usual, stems = usual_columns(columns), [""]
    if isinstance(flux, str) and "*" in flux:
        pattern = re.escape(flux.upper()).replace(r"\*", "(.*)")
        stems = [match[1] for name in columns if (match := re.fullmatch(pattern, name))]
    for stem in stems:
        names = {}
        for role in ROLES:
            if role in data:
                options = (str(x).upper().replace("*", stem) for x in alternatives(data[role]))
                name = next((option for option in options if option in columns), None)
            else:
                name = usual.get(role) if flux is None or role == "wave" else None
            if name is not None:
                names[role] = name
        if "flux" in names and ("wave" in names or "wave_grid" in data):
            yield names


def _without_usual_names(
    hdu: Hdu, data: Table
) -> tuple[list[tuple[Hdu, dict[str, str]]], tuple[Note, ...]]:
    """Columns by number, or by guess in a table of nothing but enough numbers."""
    names = sorted(hdu.columns, key=hdu.columns.__getitem__)
    known, arrays = named_columns(names, data), [hdu.column(name) for name in names]
    fits = len(names) > 1 and all(x.dtype.kind in "fiu" and x.size >= MIN_PIXELS for x in arrays)
    if not (fits or {"wave", "flux"} <= known.keys()):
        return [], ()
    columns, notes = guess_columns(known, names, lambda i: arrays[i].ravel())
    return [(hdu, {role: names[i] for role, i in columns.items()})], notes


def _rows(document: Document, hdu: Hdu, data: Table) -> Any:
    """The rows whose columns equal the cards that ``rows_where`` pairs them with."""
    keep = np.ones(int(hdu.header.number("NAXIS2") or 0) if data.get("rows_where") else 0, bool)
    for column, card in data.get("rows_where", {}).items():
        value = document.header.number(str(card).upper())
        if value is None or column.upper() not in hdu.columns:
            raise UnreadableError(
                f"the card {card} or the column {column} is missing, and they say which rows are "
                "the star. Use the pipeline's own file."
            )
        keep &= hdu.column(column.upper()) == value
    return keep if data.get("rows_where") else slice(None)


def _orders(hdu: Hdu, values: Any, name: str, rows: Any) -> list[Floats]:
    if values.ndim == 1 and values.dtype != object and "ORDER" in hdu.columns:
        numbers = hdu.column("ORDER")[rows]
        firsts = np.sort(np.unique(numbers, return_index=True)[1])
        check_limit("orders", len(firsts), MAX_ORDERS)
        return [row for i in firsts for row in as_orders(values[numbers == numbers[i]], name)]
    return as_orders(values, f"the column {name}") if len(values) else []


def _refuse_several_objects(groups: list[tuple[Hdu, dict[str, str]]]) -> None:
    """PypeIt names a table after its object's place on the slit."""
    places = {m[0] for hdu, _ in groups if (m := re.match(r"(OBJ|SPAT)\d+", hdu.name))}
    if len(places) > 1:
        raise UnreadableError(
            f"it holds several objects ({', '.join(sorted(places)[:6])}). Choose one with "
            f'hdu = "{min(places)}*" in the [data] of --instrument FILE.toml.'
        )


def _refuse_repeats(waves: list[Floats]) -> None:
    if len({np.asarray(wave[len(wave) // 2 :][:2]).tobytes() for wave in waves}) < len(waves):
        raise UnreadableError(
            "several tables cover the same wavelengths, and may be different exposures or fibres. "
            "Choose with hdu in the [data] of --instrument FILE.toml."
        )
