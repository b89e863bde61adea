"""Tables of velocities: mlccf's own in any format, or any with a time, a velocity and an error."""

import json
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from mlccf_cli.base.errors import MlccfError, UnreadableError
from mlccf_cli.base.flags import FAILED, Flag, Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.settings import INDICATORS, SHAPE_INDICATORS
from mlccf_cli.base.text import shortened
from mlccf_cli.formats.files.delimited import name_and_unit, number
from mlccf_cli.formats.files.source import load_bytes, naming_file
from mlccf_cli.formats.tables.listing import BLANK, Listing, read_listing
from mlccf_cli.frames.earth import MJD_ZERO
from mlccf_cli.records.orbits import Epoch

_UNIT = r"(_?(KM_?S(_?1)?|M_?S(_?1)?|MPS))?"
_VELOCITY, _ERROR = (
    r"(RV|V?RAD|VR|RVEL|VEL|VELOCITY|MNVEL|RADIAL_VELOCITY|RVC|V)",
    r"(ERR|ERROR|SIG|SIGMA|UNC|E|S)",
)
_BARE_ERROR = "ERR|ERROR|SIGMA|ERRVEL|DV"
_WORDS = ("file", "object", "instrument", "template", "frame", "status", "flags")
_PATTERNS = {
    "bjd_tdb": "BJD_TDB",
    "time": r"[BH]?M?JD(_?(UTC|TDB|TT|OBS))?|RJD|JDB|TIME|T|EPOCH",
    "rv_kms": rf"{_VELOCITY}_?1?{_UNIT}",
    "rv_err_kms": rf"({_VELOCITY}_?1?_?{_ERROR}|{_ERROR}_?{_VELOCITY}_?1?|{_BARE_ERROR}){_UNIT}",
    "rv2_kms": rf"{_VELOCITY}_?2{_UNIT}",
    "rv2_err_kms": rf"({_VELOCITY}_?2_?{_ERROR}|{_ERROR}_?{_VELOCITY}_?2){_UNIT}",
    **{
        x: x.upper()
        for x in (*_WORDS, "rv_noise_kms", "ra_deg", "dec_deg", *INDICATORS, *SHAPE_INDICATORS)
    },
    "instrument": "INSTRUMENT|INST|TEL",
}
_NEEDED = "bjd_tdb, rv_kms and rv_err_kms"

_LARGEST = 1e12
"""A greater number is a placeholder."""

_UNITS = {"KMS": 1.0, "MS": 1e-3, "MPS": 1e-3, "CMS": 1e-5}
_TIME_UNITS = {
    "": 1.0,
    "D": 1.0,
    "DAY": 1.0,
    "DAYS": 1.0,
    "H": 1 / 24,
    "S": 1 / 86_400,
    "YR": 365.25,
}


@dataclass(frozen=True)
class VelocityTable:
    """The usable rows of one table, each with what tells its star and its zero point."""

    name: str
    rows: list[tuple[Epoch, dict[str, Any]]]
    objects: list[str]
    """Those of all its rows, the failed ones too."""
    notes: tuple[Note, ...]


def read_velocities(path: str | os.PathLike[str]) -> VelocityTable:
    """Raises ``MlccfError`` with the file, and the column or the cell that is at fault."""
    with naming_file(path):
        if not re.match(rb"\s*\[\s*[{\]]", raw := load_bytes(path)):
            return _usable(
                os.fspath(path),
                read_listing(path, _PATTERNS, lambda keys: len(keys & set(_PATTERNS)) > 1, _NEEDED),
            )
        try:
            return velocities_in(os.fspath(path), json.loads(raw))
        except (ValueError, AttributeError, RecursionError) as error:
            raise UnreadableError(
                f"not a whole table in JSON ({error}). Write it again."
            ) from error


def velocities_in(
    name: str, rows: Iterable[Mapping[str, Any]], units: Mapping[str, str] | None = None
) -> VelocityTable:
    """From rows in memory."""
    rows = list(rows)
    titles = {
        key: title
        for key, x in _PATTERNS.items()
        for title in reversed(list(rows[0]) if rows else [])
        if re.fullmatch(x, name_and_unit(title)[0])
    }
    cells = {
        f"row {i}": {key: "" if row.get(x) is None else str(row[x]) for key, x in titles.items()}
        for i, row in enumerate(rows, 1)
    }
    stated = {key: (units or {}).get(x) or name_and_unit(x)[1] for key, x in titles.items()}
    return _usable(
        name, Listing(cells, stated, {key: name_and_unit(x)[0] for key, x in titles.items()})
    )


def _usable(name: str, listing: Listing) -> VelocityTable:
    time = "bjd_tdb" if "bjd_tdb" in listing.names or "time" not in listing.names else "time"
    second = ("rv2_err_kms",) * ("rv2_kms" in listing.names)
    if missing := [x for x in (time, "rv_kms", "rv_err_kms", *second) if x not in listing.names]:
        raise MlccfError(f"it has no column {' or '.join(missing)}. A table needs {_NEEDED}.")
    factors, notes = _factors(listing, time)
    rows, objects, timeless = [], [], []
    for place, cells in listing.rows.items():
        if cells[time] == cells["rv_kms"] == "N":
            continue  # RDB's line of types.
        words = {key: re.sub(r"^'(?=[=+@-])", "", cells.get(key, "")) for key in _WORDS}
        numbers = {
            key: _number(cells[key], listing.names[key], place, factors.get(key, 1.0))
            for key in cells
            if key not in (*_WORDS, "time") or key == time
        }
        objects.append(words["object"])
        flags = words["flags"].split(";")
        # One velocity where two stars overlap is neither's.
        is_blend = Flag.BLENDED in flags and numbers.get("rv2_kms") is None
        if (
            words["status"] == FAILED
            or numbers["rv_kms"] is None
            or is_blend
            or Flag.REPEATED_INPUT in flags
        ):
            continue
        if numbers[time] is None:
            timeless.append(place)
        else:
            rows.append((_epoch(numbers, words, time, listing, place), words | numbers))
    if timeless:
        text = f"{listing.names[time].lower()} is empty in {shortened(timeless, 3)}"
        if not rows:
            raise MlccfError(f"{text}. {OrbitFlag.NO_TIME.remedy}")
        notes = (*notes, OrbitFlag.NO_TIME.note(f"Left out of {name}: {text}."))
    return VelocityTable(name, rows, objects, notes)


def _epoch(
    numbers: dict[str, Any], words: dict[str, str], time: str, listing: Listing, place: str
) -> Epoch:
    for key in ("rv_err_kms", *["rv2_err_kms"] * (numbers.get("rv2_kms") is not None)):
        if numbers[key] is None or numbers[key] <= 0:
            raise MlccfError(
                f"{place}: {listing.names[key].lower()} is {listing.rows[place][key]!r}. Give "
                "an error above zero, or drop the row."
            )
    bjd = numbers[time] + (MJD_ZERO if "MJD" in listing.names[time] else 0.0)
    return Epoch(
        label=os.path.basename(words["file"]) or f"{bjd:.5f}",
        bjd=bjd,
        rv_kms=numbers["rv_kms"],
        error_kms=numbers.get("rv_noise_kms") or numbers["rv_err_kms"],
        rv2_kms=numbers.get("rv2_kms"),
        error2_kms=numbers.get("rv2_err_kms"),
        frame=words["frame"],
        indicators={
            x: numbers[x] for x in (*INDICATORS, *SHAPE_INDICATORS) if numbers.get(x) is not None
        },
    )


def _number(cell: str, column: str, place: str, factor: float) -> float | None:
    if cell.lower() in BLANK:
        return None
    if (value := number(cell)) is None or not abs(value) < _LARGEST:
        raise MlccfError(
            f"{place}: {column.lower()} is {cell[:40]!r}. Give a number, or leave it empty."
        )
    return value * factor


def _factors(listing: Listing, time: str) -> tuple[dict[str, float], tuple[Note, ...]]:
    """To km/s and to days. An error without a unit has its velocity's."""
    factors, notes = {time: _TIME_UNITS.get(listing.units[time].upper(), 1.0)}, []
    for key in (
        x
        for x in ("rv_kms", "rv_err_kms", "rv2_kms", "rv2_err_kms", "rv_noise_kms")
        if x in listing.names
    ):
        name = listing.names[key]
        suffix = re.search(r"(KM_?S|(?<![A-Z])M_?S|MPS)(_?1)?$", name)
        unit = listing.units[key] or (suffix[1] if suffix else "MS" * (name == "MNVEL"))
        if unit and (plain := re.sub(r"[^A-Z]", "", unit.upper())) not in _UNITS:
            raise MlccfError(f"{name.lower()} has the unit {unit!r}. Give km/s or m/s.")
        factors[key] = _UNITS[plain] if unit else factors.get("rv_kms", 1.0)
        if key == "rv_kms" and not unit:
            notes.append(
                OrbitFlag.UNIT_ASSUMED.note(f"{name.lower()} has no unit, and was taken as km/s.")
            )
    return factors, tuple(notes)
