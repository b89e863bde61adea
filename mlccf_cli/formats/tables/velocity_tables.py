"""Tables of velocities, mlccf's own or anyone's, as epochs in km/s and days."""

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial

import erfa

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import FAILED, OK, WARNING, Flag, Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.orbit_settings import TableOptions
from mlccf_cli.base.settings import INDICATORS, SHAPE_INDICATORS
from mlccf_cli.base.text import shortened
from mlccf_cli.formats.files.delimited import number
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.cell_table import CellTable
from mlccf_cli.formats.tables.velocity_columns import (
    COMPONENTS,
    EMPTY,
    VELOCITIES,
    VelocityColumns,
    choose_columns,
    title_merit,
)
from mlccf_cli.formats.tables.velocity_layouts import read_cells
from mlccf_cli.formats.tables.velocity_units import TableClock, TableUnits
from mlccf_cli.records.orbits import Epoch

_WORDS = ("file", "object", "name", "instrument", "mode", "template", "frame", "status", "flags")

_LARGEST = 1e12
"""A greater number is a placeholder."""

_UNIX_JD = 2_440_587.5

_UNKNOWN_ERROR = 1e-5
"""Of the velocities' range. It stands for errors that are not given; jitter does the rest."""

_HARMLESS = frozenset(x.value for x in Flag if x.status == OK)

Velocity = tuple[float, float]
"""With its error, in km/s."""


@dataclass(frozen=True)
class VelocityRow:
    """One exposure, with what tells its object and its zero point."""

    epoch: Epoch
    """Still without its velocities and its zero point."""
    stars: dict[int, Velocity]
    """By the star's number, from 0."""
    object: str
    place: tuple[float, float] | None
    instrument: str
    template: str


@dataclass(frozen=True)
class VelocityTable:
    """The usable rows of one table."""

    name: str
    rows: list[VelocityRow]
    objects: list[str]
    """Those of all its rows, the failed ones too."""
    notes: tuple[Note, ...]
    names_objects: bool
    """Whether it has the column ``object``, and not merely one that seems to hold names."""


def read_velocities(path: str | os.PathLike[str], options: TableOptions) -> VelocityTable:
    """Raises ``MlccfError`` with the file, and the column or the cell that is at fault."""
    with naming_file(path):
        cells = read_cells(path, partial(title_merit, given=options.columns or {}))
    return velocities_in(os.fspath(path), cells, options)


def velocities_in(name: str, table: CellTable, options: TableOptions) -> VelocityTable:
    """From a table's cells. Raises ``MlccfError`` as ``read_velocities`` does."""
    with naming_file(name):
        if not table.width:
            raise MlccfError(
                "it has no rows of numbers. Give a time, a velocity and an error in each."
            )
        columns = choose_columns(table, options.columns or {})
        units = TableUnits(table, columns, options)
        reader = _RowReader(table, columns, units.speeds(), units.clock())
        rows = reader.rows()
    notes = (*columns.notes, *units.notes, *reader.notes())
    named = (replace(x, message=f"{os.path.basename(name)}: {x.message}") for x in notes)
    return VelocityTable(name, rows, reader.objects, tuple(named), "object" in columns.places)


class _RowReader:
    """Reads the rows, and keeps count of those that it leaves out."""

    def __init__(
        self,
        table: CellTable,
        columns: VelocityColumns,
        speeds: dict[str, float],
        clock: TableClock,
    ) -> None:
        self.table, self.columns, self.speeds, self.clock = table, columns, speeds, clock
        self.objects: list[str] = []
        self.timeless: list[str] = []
        self.rejected: list[str] = []
        self.components = self._components()
        self.unknown_error = 0.0
        if "error" not in columns.places:
            values = [x for place in table.rows if (x := self._number(place, "rv")) is not None]
            self.unknown_error = _UNKNOWN_ERROR * (
                max(values, default=0) - min(values, default=0) or 1
            )

    def rows(self) -> list[VelocityRow]:
        """The rows of one exposure's stars become one."""
        rows, open_rows = [], dict[tuple[object, ...], VelocityRow]()
        for row in filter(None, map(self._row, self.table.rows)):
            key = row.object, row.instrument, round(row.epoch.bjd, 5)
            if self.components and key in open_rows and not open_rows[key].stars.keys() & row.stars:
                open_rows[key].stars.update(row.stars)
            else:
                rows.append(row)
                open_rows[key] = row
        if self.timeless and not rows:
            raise MlccfError(f"{self._timeless()}. {OrbitFlag.NO_TIME.remedy}")
        return rows

    def notes(self) -> Iterator[Note]:
        if self.timeless:
            yield OrbitFlag.NO_TIME.note(f"Left out, since {self._timeless()}.")
        if self.rejected:
            yield OrbitFlag.ROWS_REJECTED.note(
                f"Left out, since drs_qc is false: {shortened(self.rejected, 3)}."
            )
        if self.unknown_error:
            yield OrbitFlag.NO_ERRORS.note(
                "It has no errors, so the scatter alone sets the weights."
            )

    def _timeless(self) -> str:
        return f"{self.columns.title('time').title} is empty in {shortened(self.timeless, 3)}"

    def _components(self) -> dict[str, int]:
        """The number of the star that each label stands for."""
        if "component" not in self.columns.places:
            return {}
        labels = {x.lower() for x in self.table.column(self.columns.places["component"])} - EMPTY
        if len(labels) > len(VELOCITIES):
            raise MlccfError(
                f"its components are {shortened(sorted(labels))}. Keep the rows of one pair."
            )
        first_seen = [x.lower() for x in self.table.column(self.columns.places["component"])].index
        return {
            x: i
            for i, x in enumerate(
                sorted(labels, key=lambda x: (COMPONENTS.get(x, 9), first_seen(x)))
            )
        }

    def _cell(self, place: str, role: str) -> str:
        return (
            self.table.rows[place][self.columns.places[role]] if role in self.columns.places else ""
        )

    def _number(self, place: str, role: str) -> float | None:
        if (cell := self._cell(place, role)).lower() in EMPTY:
            return None
        if (value := number(cell)) is None or not abs(value) < _LARGEST:
            title = self.columns.title(role).title
            raise MlccfError(
                f"{place}: {title} is {cell[:40]!r}. Give a number, or leave it empty."
            )
        return value * self.speeds.get(role, 1.0)

    def _time(self, place: str) -> float | None:
        if re.fullmatch(
            r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*Z?", cell := self._cell(place, "time")
        ):
            try:
                moment = datetime.fromisoformat(cell).replace(tzinfo=UTC)
            except ValueError as error:
                raise MlccfError(f"{place}: {cell!r} is no date ({error}). Correct it.") from error
            return float(_UNIX_JD + moment.timestamp() / erfa.DAYSEC)
        return None if (value := self._number(place, "time")) is None else self.clock.bjd(value)

    def _velocity(self, place: str, rv: str, error: str) -> Velocity | None:
        if (value := self._number(place, rv)) is None:
            return None
        size = self.unknown_error or self._number(place, error)
        if size is None or size <= 0:
            raise MlccfError(
                f"{place}: {self.columns.title(error).title} is {self._cell(place, error)!r}. Give "
                "an error above zero, or drop the row."
                + " If that is the wrong column, give --columns."
                * (not self.table.titles)
            )
        return value, (rv == "rv" and self._number(place, "rv_noise_kms")) or size

    def _row(self, place: str) -> VelocityRow | None:
        words = {x: re.sub(r"^'(?=[=+@-])", "", self._cell(place, x)) for x in _WORDS}
        self.objects.append(name := words["object"] or words["name"])
        flags = [x for x in words["flags"].split(";") if x]
        if words["status"] == FAILED or Flag.REPEATED_INPUT in flags:
            return None
        if self._cell(place, "quality").lower() in ("false", "0", "failed"):
            self.rejected.append(place)
            return None
        found = (self._velocity(place, *roles) for roles in VELOCITIES)
        stars = {i: x for i, x in enumerate(found) if x}
        if self.components and 0 in stars:
            # A row that names no component is a blend of them.
            label = self._cell(place, "component").lower()
            stars = {self.components[label]: stars[0]} if label in self.components else {}
        # One velocity where two stars overlap is neither's.
        if len(stars) < 1 + (Flag.BLENDED in flags):
            return None
        if (bjd := self._time(place)) is None:
            self.timeless.append(place)
            return None
        indicators = {x: self._number(place, x) for x in (*INDICATORS, *SHAPE_INDICATORS)}
        warnings = tuple(x for x in flags if x not in _HARMLESS) or ("warning",)
        epoch = Epoch(
            label=os.path.basename(words["file"]) or f"{bjd:.5f}",
            bjd=bjd,
            frame=words["frame"],
            indicators={x: value for x, value in indicators.items() if value is not None},
            warnings=warnings if words["status"] == WARNING else (),
        )
        ra, dec = self._number(place, "ra_deg"), self._number(place, "dec_deg")
        instrument = " ".join(filter(None, (words["instrument"], words["mode"])))
        sky = None if ra is None or dec is None else (ra, dec)
        return VelocityRow(epoch, stars, name, sky, instrument, words["template"])
