"""The tables beside that of the orbits: the residuals, and the posterior's samples."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.report import tables
from mlccf_cli.report.columns import Column
from mlccf_cli.report.orbit_columns import ORBIT
from mlccf_cli.report.output import Destination

_RESIDUALS = ("object", "bjd_tdb", "phase", "rv_kms", "rv_err_kms", "model_kms", "residual_kms")
_USUAL = {
    **{x.name: x for x in ORBIT},
    **{x: Column(x) for x in ("instrument", "file")},
    "bjd_tdb": Column("bjd_tdb", float, 8, "d"),
    "sample": Column("sample", int),
}


def write_residuals(path: Path, orbits: Sequence[OrbitFit]) -> None:
    """A row for each epoch of each object that has an orbit."""
    parts = [({"object": x.object}, x.residuals) for x in orbits if x.companion == 1]
    _write(path, _RESIDUALS, parts)


def write_samples(path: Path, orbits: Sequence[OrbitFit]) -> None:
    """A row for each sample of each companion. Those of one ``sample`` belong together."""
    parts = [
        (
            {"object": x.object, "companion": x.companion},
            {"sample": range(1, len(x.samples["k_kms"]) + 1), **x.samples},
        )
        for x in orbits
        if x.samples
    ]
    _write(path, ("object", "companion", "sample"), parts)


def _write(
    path: Path, first: Sequence[str], parts: Sequence[tuple[Mapping[str, Any], Mapping[str, Any]]]
) -> None:
    """Each part has the cells that its rows share, and its columns."""
    names = list(dict.fromkeys([*first, *(name for _, columns in parts for name in columns)]))
    layout = [_USUAL.get(x) or Column(x, float, 7, "km/s" if "_kms" in x else None) for x in names]

    def records() -> Iterator[SimpleNamespace]:
        for shared, columns in parts:
            for cells in zip(*columns.values(), strict=True):
                plain = (x.item() if hasattr(x, "item") else x for x in cells)
                filled = (None if isinstance(x, float) and math.isnan(x) else x for x in plain)
                row = dict.fromkeys(names) | dict(shared) | dict(zip(columns, filled, strict=True))
                yield SimpleNamespace(**row)

    format_ = tables.guess_format(path)
    Destination(path, format_).send(tables.WRITERS[format_](layout, records(), {}))
