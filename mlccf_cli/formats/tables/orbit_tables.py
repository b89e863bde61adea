"""The elements in a table that ``mlccf orbit`` wrote, in any of its formats."""

import json
import math
import os
import re
from collections.abc import Mapping
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.files.delimited import number
from mlccf_cli.formats.files.source import load_bytes, naming_file
from mlccf_cli.formats.tables.listing import BLANK, read_listing
from mlccf_cli.records.orbits import OrbitFit

_NEEDED = ("period_d", "t_peri_bjd", "e", "omega_deg", "k_kms", "gamma_kms")
_OPTIONAL = ("k2_kms", "period_err_d", "trend_kms_d", "t_ref_bjd", "rms_kms")


def read_orbits(path: str | os.PathLike[str]) -> list[OrbitFit]:
    """Each row that holds an orbit. Raises ``MlccfError`` if none does."""
    names = {x: x.upper() for x in ("object", *_NEEDED, *_OPTIONAL)}
    with naming_file(path):
        if re.match(rb"\s*\[\s*\{", raw := load_bytes(path)):
            try:
                rows = {f"row {i}": x for i, x in enumerate(json.loads(raw), 1)}
            except ValueError as error:
                raise MlccfError(f"not a whole table in JSON ({error}). Write it again.") from error
        else:
            wanted = f"{', '.join(_NEEDED)}, as mlccf orbit writes them"
            rows = read_listing(path, names, set(_NEEDED).issubset, wanted).rows
        # An RDB table has a line of types under its titles.
        orbits = [_orbit(place, x) for place, x in rows.items() if _cell(x, "period_d") != "N"]
        if not (found := [x for x in orbits if x is not None]):
            raise MlccfError("it holds no orbit. Give a table in which mlccf orbit found one.")
        return found


def _cell(row: Mapping[str, Any], name: str) -> str:
    text = "" if row.get(name) is None else str(row[name]).strip()
    return "" if text.lower() in BLANK else text


def _orbit(place: str, row: Mapping[str, Any]) -> OrbitFit | None:
    values: dict[str, Any] = {}
    for name in (x for x in (*_NEEDED, *_OPTIONAL) if _cell(row, x)):
        values[name] = number(_cell(row, name))
        if values[name] is None or not math.isfinite(values[name]):
            raise MlccfError(f"{place}: {name} is {_cell(row, name)!r}. Give a number.")
    if "period_d" not in values:
        return None
    if missing := [x for x in _NEEDED if x not in values and (x != "omega_deg" or values.get("e"))]:
        raise MlccfError(f"{place}: it has no {' or '.join(missing)}. Fill that in.")
    if not (values["period_d"] > 0 and 0 <= values["e"] < 1):
        raise MlccfError(f"{place}: period_d must be positive, and e from 0 to under 1.")
    return OrbitFit(object=_cell(row, "object"), status="ok", **values)
