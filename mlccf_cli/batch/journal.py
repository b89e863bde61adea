"""The resume state: a line of JSON for each finished row, from which any table can be rewritten.

docs/batch.md describes the file. Only an index of it is held in memory.
"""

import io
import json
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from typing import IO, Any, NamedTuple

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import not_saved, write_whole
from mlccf_cli.base.version import __version__
from mlccf_cli.records.results import LineVelocity, Measurement, OrderVelocity
from mlccf_cli.series.copies import Fingerprint

KIND = "mlccf resume state"
FORMAT_VERSION = 1
LABELS_EDITION = 2
"""Of the names in the column ``instrument``."""
Stamp = tuple[int, int] | None
"""A file's size and time of change."""
_ROW_FIELDS = {f.name for f in fields(Measurement)} - {"orders", "lines", "correlations"}


class JournalEntry(NamedTuple):
    """What is held in memory of one finished row."""

    offset: int
    stamp: Stamp
    status: str
    """The row's; ``skipped`` for a file of another kind; ``unsaved`` if it is flagged not_saved."""
    made: str
    """What was made beside the row: ``o`` its orders, ``c`` its CCFs, ``p`` its picture."""
    marks: Fingerprint | None = None


def stamp_file(path: str | Path) -> Stamp:
    """A file's size and time of change, by which a change is noticed; None if it is gone."""
    try:
        status = os.stat(path)
    except (OSError, ValueError):
        return None
    return status.st_size, status.st_mtime_ns


class Journal:
    """With no ``path`` it lives in memory. The file appears with the first row."""

    def __init__(self, path: Path | None, settings: Mapping[str, Any]) -> None:
        self.path, self.settings = path, json.loads(json.dumps(settings))
        self.records: dict[str, JournalEntry] = {}
        self.plans: list[dict[str, Any]] = []
        self.tables: list[Any] | None = None
        """The names and stamps of the tables, if they were last written with every row."""
        self.has_former_labels = False
        """Whether it was begun before ``instrument`` told arms, modes and eras apart."""
        self._file: IO[bytes] = io.BytesIO()
        self._size, self._on_disk = 0, False
        head = {"kind": KIND, "format_version": FORMAT_VERSION, "version": __version__}
        self._append({**head, "labels": LABELS_EDITION, "settings": self.settings})

    @classmethod
    def resumed(cls, path: Path) -> "Journal":
        """The journal of an earlier run, ready to go on."""
        try:
            file = path.open("r+b", buffering=0)
            lines = open(path, "rb")  # noqa: SIM115
        except OSError as error:
            raise MlccfError(f"{path}: {error.strerror}. Check its permissions.") from error
        with lines:
            journal = cls(path, _settings(path, first := lines.readline()))
            journal._file, journal._on_disk, offset = file, True, len(first)
            journal.has_former_labels = "labels" not in json.loads(first)
            for line in lines:
                if not line.endswith(b"\n"):
                    break  # The run was killed as it wrote this.
                # A damaged line costs only its own row, which is measured again.
                with suppress(ValueError, LookupError, TypeError, AttributeError):
                    journal._index(json.loads(line), offset)
                offset += len(line)
        journal._size = offset
        return journal

    def close(self) -> None:
        """Close its file."""
        self._file.close()

    def add(
        self,
        key: str,
        stamp: Stamp,
        made: str,
        row: Measurement | None,
        marks: Fingerprint | None = None,
    ) -> None:
        """Append a row. None stands for a file that was passed over."""
        entry: dict[str, Any] = {
            "key": key,
            "stamp": stamp,
            "made": made,
            "marks": marks,
            "row": None,
        }
        if row is not None:
            entry["row"] = {
                k: v for k, v in vars(row).items() if k in _ROW_FIELDS and v is not None
            }
            entry["orders"] = [vars(order) for order in row.orders]
            if row.lines:
                entry["lines"] = [
                    (x.wave_angstrom, x.depth, x.rv_kms, x.rv_err_kms, x.status) for x in row.lines
                ]
        self._append(entry)
        if row is not None and self.path is not None and not self._on_disk:
            assert isinstance(self._file, io.BytesIO)
            write_whole(self.path, self._file.getvalue(), locked=True)
            self._file, self._on_disk = self.path.open("r+b", buffering=0), True

    def drop(self, key: str) -> None:
        """Forget a row, whose exposure now has another."""
        self._append({"drop": key})

    def add_plan(self, plan: Mapping[str, Any]) -> None:
        """Append what was decided for an object."""
        self._append({"plan": plan})

    def mark_tables(self, stamps: list[Any]) -> None:
        """Note that the tables now hold every row."""
        self._append({"tables": json.loads(json.dumps(stamps))})
        if self._on_disk:
            with suppress(OSError):
                os.fsync(self._file.fileno())

    def row(self, key: str, *, orders: bool = False) -> Measurement:
        """Read one row back, with its orders and lines if they are wanted."""
        self._file.seek(self.records[key].offset)
        line = self._file.read(2048)
        while b"\n" not in line and (more := self._file.read(4 * len(line))):
            line += more
        line = line[: line.index(b"\n")]
        if not orders and (at := line.rfind(b', "orders": [')) > 0:
            line = line[:at] + b"}"
        return _row(json.loads(line))

    def _append(self, entry: Mapping[str, Any]) -> None:
        line = json.dumps(entry, default=float).encode() + b"\n"
        try:
            self._file.seek(self._size)
            self._file.truncate()
            rest = line
            while rest:
                rest = rest[self._file.write(rest) :]
        except OSError as error:
            assert self.path is not None
            raise not_saved(self.path, error) from error
        self._index(entry, self._size)
        self._size += len(line)

    def _index(self, entry: Mapping[str, Any], offset: int) -> None:
        if "plan" in entry:
            self.plans.append(entry["plan"])
        elif "tables" in entry:
            self.tables = entry["tables"]
        elif "drop" in entry:
            self.records.pop(entry["drop"], None)
            self.tables = None
        elif "key" in entry:
            row, stamp = entry["row"], entry["stamp"]
            status = "skipped" if row is None else row["status"]
            if status != "failed" and row and "not_saved" in row["flags"]:
                status = "unsaved"
            stamp = stamp and (stamp[0], stamp[1])
            marks = Fingerprint(*entry["marks"]) if entry.get("marks") else None
            self.records[entry["key"]] = JournalEntry(offset, stamp, status, entry["made"], marks)
            self.tables = None


def _settings(path: Path, line: bytes) -> Any:
    try:
        head = json.loads(line)
        kind, version, settings = head["kind"], head["format_version"], dict(head["settings"])
    except (ValueError, LookupError, TypeError):
        kind = None
    if kind != KIND:
        raise MlccfError(f"{path}: the resume state is damaged. Give --overwrite to start anew.")
    if version != FORMAT_VERSION:
        raise MlccfError(
            f"{path}: format version {version} is not known to mlccf {__version__}. Upgrade it."
        )
    return settings


def _row(entry: Mapping[str, Any]) -> Measurement:
    values = {key: value for key, value in entry["row"].items() if key in _ROW_FIELDS}
    orders = tuple(OrderVelocity(**order) for order in entry.get("orders", ()))
    words: dict[str, Any] = {key: tuple(values.get(key, ())) for key in ("flags", "corrections")}
    lines = tuple(LineVelocity(values["file"], *line) for line in entry.get("lines", ()))
    return Measurement(**values | words, orders=orders, lines=lines)
