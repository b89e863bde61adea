"""The table of ``--observing-log``: the time, position, name and drift of each file."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.text import shortened
from mlccf_cli.formats.cards.stamps import parse_duration, parse_time, seconds_per
from mlccf_cli.formats.cards.times import MAX_EXPOSURE_S
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import ColumnName, Wanted, unused_columns
from mlccf_cli.formats.files.inputs import SPECTRUM_NAME
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.listing import BLANK, Listing, read_listing
from mlccf_cli.formats.tables.log_times import LoggedTime, is_time, read_times
from mlccf_cli.formats.tables.targets import TARGET_COLUMNS, kms_per, parse_target
from mlccf_cli.records.pointing import Target

_TIME_KEYS = tuple(f"time {n}" for n in range(8))
"""A log may have a date, a start, a middle and an end, each in more than one form."""
_DURATION = r"EXP_?TIME|EXPOSURE(_?TIME)?|EXP|T_?EXP|ITIME|INTEGRATION(_TIME)?|DURATION"
_COLUMNS: dict[str, Wanted] = {
    "file": r"FILE_?(NAME)?|PATH|SPECTRUM",
    **dict.fromkeys(_TIME_KEYS, is_time),
    "exptime": _DURATION,
    "drift": r"(RV_)?DRIFT(_RV)?",
    **{key: x for key, x in TARGET_COLUMNS.items() if not key.startswith(("template", "rv"))},
}
_MAX_DRIFT_KMS = 100.0
"""More is a whole pixel of the coarsest spectrograph, and likelier a number in m/s."""


@dataclass(frozen=True)
class LogEntry:
    """One line of the log. What it leaves empty comes from the header."""

    times: tuple[LoggedTime, ...] = ()
    exposure_s: float | None = None
    target: Target | None = None
    object: str = ""
    drift_kms: float | None = None
    notes: tuple[Note, ...] = ()

    def signature(self) -> str:
        """Changes when the line does. A plain line's is as in earlier releases' resume states."""
        starts = [x.mjd_utc for x in self.times if (x.moment, x.place) == ("start", "")]
        if len(self.times) > len(starts[:1]) or self.drift_kms is not None or self.notes:
            return repr(self)
        return (
            f"LogEntry(start_mjd_utc={next(iter(starts), None)!r}, exposure_s={self.exposure_s!r}, "
            f"target={self.target!r}, object={self.object!r})"
        )


@dataclass(frozen=True)
class ObservingLog:
    """The entries by the last part of their file's name, each with the name as it is written."""

    entries: Mapping[str, Mapping[str, LogEntry]]
    folder: str
    remarks: tuple[str, ...] = ()
    shared: Mapping[str, list[str]] = field(default_factory=dict)
    """For a line that fits inputs in several folders, those inputs."""

    def entry(self, path: str) -> LogEntry | None:
        """That of the line for this file, with a note if other inputs fit the line as well."""
        if (line := self._line(path)) is None:
            return None
        written, entry = line
        if files := self.shared.get(written):
            text = f"The log's one line for {written} fits {shortened(files, 3)}."
            return replace(entry, notes=(*entry.notes, Flag.SHARED_LOG_LINE.note(text)))
        return entry

    def among(self, paths: Iterable[str]) -> "ObservingLog":
        """The log for a run of these files. A line is one exposure, and so of one folder."""
        claims: dict[str, dict[str, str]] = defaultdict(dict)
        for path in paths:
            if line := self._line(path):
                claims[line[0]].setdefault(os.path.dirname(os.path.realpath(path)), path)
        shared = {name: [*files.values()] for name, files in claims.items() if len(files) > 1}
        return replace(self, shared=shared)

    def _line(self, path: str) -> tuple[str, LogEntry] | None:
        """That whose name leads to this file; else the longest that its path ends with.

        A name that leads from the log's folder to another file is that file's alone.
        """
        base, real = os.path.basename(path), os.path.realpath(path)
        for name in (base, SPECTRUM_NAME.sub("", base)):
            named, ending = self.entries.get(name.lower(), {}), base[len(name) :]
            files = {x: os.path.realpath(os.path.join(self.folder, x + ending)) for x in named}
            for written in sorted(named, key=len, reverse=True):
                if files[written] == real:
                    return written, named[written]
            free = [x for x in named if not os.path.isfile(files[x])]
            ends = os.path.join(os.path.dirname(os.path.abspath(path)), name)
            for fold in (str, str.lower):
                tails = [x for x in free if fold(ends).endswith(fold(os.sep + x.lstrip(os.sep)))]
                if tails:
                    return (written := max(tails, key=len)), named[written]
        return None


def read_log(path: str | os.PathLike[str]) -> ObservingLog:
    """Raises ``MlccfError`` with the line, the cause and the remedy."""
    entries: dict[str, dict[str, LogEntry]] = defaultdict(dict)
    folder = os.path.dirname(os.path.abspath(path))
    with naming_file(path):
        listing = read_listing(
            path,
            _COLUMNS,
            lambda names: "file" in names and len(names) > 1,
            "file and any of date_obs, bjd, exptime, ra, dec, object and drift_kms",
            lambda row: bool(re.fullmatch(r"[#!%]\S+", row["file"])),
        )
        unused = list(listing.unused)
        for place, row in listing.rows.items():
            try:
                with naming_file(place):
                    name, entry, left = _read_line(row, place, listing)
                    if entries[os.path.basename(name).lower()].setdefault(name, entry) != entry:
                        raise MlccfError(f"{name} has another line above. Keep one.")
                    unused += [title.title for title in left if title.title not in unused]
            except MlccfError:
                # A line like "#1.fits" may as well be one that was commented out.
                if not delimited.is_comment(row["file"]) or _is_file(row["file"], folder):
                    raise
        if not entries:
            raise MlccfError("it lists no file. Add a line for each.")
    return ObservingLog(dict(entries), folder, unused_columns(path, unused))


def _is_file(name: str, folder: str) -> bool:
    return os.path.isfile(name) or os.path.isfile(os.path.join(folder, name))


def _read_line(
    row: Mapping[str, str], place: str, listing: Listing
) -> tuple[str, LogEntry, list[ColumnName]]:
    """The file's name, its entry, and the columns that were of no use to it."""
    given, titles = (
        {k: cell for k, cell in row.items() if cell.lower() not in BLANK},
        listing.titles,
    )
    if "file" not in given:
        raise MlccfError("it names no file. Give one.")
    times, left = read_times({titles[key]: given[key] for key in _TIME_KEYS if key in given})
    entry = LogEntry((*times,), object=given.get("object", ""))
    if given.keys() & {"ra", "dec"}:
        entry = replace(entry, target=parse_target({"ra": "", "dec": "", **given}, titles))
    if "exptime" in given:
        entry = replace(entry, exposure_s=_duration(given, titles["exptime"]))
    notes = [] if times else _unread_times(place, listing)
    if "drift" in given and titles["drift"].unit:
        entry = replace(entry, drift_kms=_drift(given["drift"], titles["drift"]))
    elif "drift" in given:
        text = f"The log's column {titles['drift'].title} has no unit, and was not used."
        notes.append(Flag.UNUSED_COLUMN.note(text, "Name it drift_kms or drift_ms."))
    return os.path.normpath(given["file"]), replace(entry, notes=(*notes,)), left


def _duration(row: Mapping[str, str], title: ColumnName) -> float:
    cell = row["exptime"]
    has_commas = any(re.fullmatch(r"[+-]?\d+,\d+", x) for x in row.values())
    if has_commas and re.fullmatch(r"[1-9]\d?[.,]\d{3}", cell):
        raise MlccfError(f"{title.title} is {cell!r}, which may mark thousands. Write it without.")
    seconds, factor = delimited.number(cell), seconds_per(title.unit)
    if seconds is None:
        seconds, factor = parse_duration(cell), 1.0
    if seconds is None or factor is None or not 0 <= seconds * factor <= MAX_EXPOSURE_S:
        raise MlccfError(f"{title.title} is {cell!r}. Give seconds.")
    return seconds * factor


def _drift(cell: str, title: ColumnName) -> float:
    value = delimited.number(cell)
    if value is None or not abs(kms := value * kms_per(title)) < _MAX_DRIFT_KMS:
        raise MlccfError(f"{title.title} is {cell!r}. Give a number under {_MAX_DRIFT_KMS:g} km/s.")
    return kms


def _unread_times(place: str, listing: Listing) -> list[Note]:
    """For a line that gave no time, a note if a column of unknown name seems to hold one."""
    for title, cells in listing.unused.items():
        value = parse_time(cells.get(place))
        if value and value.days and value.clock_s is not None:
            text = f"The log's column {title} holds a time, but its name does not say of what."
            return [Flag.UNUSED_COLUMN.note(text, "Name it date_obs, date_mid or date_end.")]
    return []
