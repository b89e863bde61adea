"""The table of ``--observing-log``: the time, position and name of files that lack them."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.cards.stamps import DAY_S, parse_duration, parse_time, seconds_per
from mlccf_cli.formats.cards.times import MAX_EXPOSURE_S
from mlccf_cli.formats.files.inputs import SPECTRUM_NAME
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.listing import BLANK, read_listing
from mlccf_cli.formats.tables.targets import TARGET_COLUMNS, parse_target
from mlccf_cli.records.pointing import Target

_SERIAL_DATES_BELOW = 50_000
"""A spreadsheet counts days from 1900, so until 2036 its dates look like MJDs before 1995."""
_COLUMNS = {
    "file": r"FILE_?(NAME)?|PATH|SPECTRUM",
    "date_obs": r"DATE(_?OBS)?|(UTC?_)?START|M?JD_OBS",
    "clock": r"TIME(_?OBS)?|UTC?",
    "exptime": r"(EXP_?TIME|EXPOSURE(_TIME)?|T_?EXP)(_S)?",
    **{key: x for key, x in TARGET_COLUMNS.items() if not key.startswith(("template", "rv"))},
}


@dataclass(frozen=True)
class LogEntry:
    """One line of the log. What it leaves empty comes from the header."""

    start_mjd_utc: float | None = None
    exposure_s: float | None = None
    target: Target | None = None
    object: str = ""


@dataclass(frozen=True)
class ObservingLog:
    """The entries by the last part of their file's name, each with the name as it is written."""

    entries: Mapping[str, Mapping[str, LogEntry]]
    folder: str

    def entry(self, path: str) -> LogEntry | None:
        """That whose name leads to this file; else the longest that its path ends with."""
        base, real = os.path.basename(path), os.path.realpath(path)
        for name in (base, SPECTRUM_NAME.sub("", base)):
            named = self.entries.get(name.lower(), {})
            for written in sorted(named, key=len, reverse=True):
                if os.path.realpath(os.path.join(self.folder, written)) == real:
                    return named[written]
            ends = os.path.join(os.path.dirname(os.path.abspath(path)), name)
            for fold in (str, str.lower):
                tails = [x for x in named if fold(ends).endswith(fold(os.sep + x.lstrip(os.sep)))]
                if tails:
                    return named[max(tails, key=len)]
        return None


def read_log(path: str | os.PathLike[str]) -> ObservingLog:
    """Raises ``MlccfError`` with the line, the cause and the remedy."""
    entries: dict[str, dict[str, LogEntry]] = defaultdict(dict)
    with naming_file(path):
        listing = read_listing(
            path,
            _COLUMNS,
            lambda names: "file" in names and len(names) > 1,
            "file and any of date_obs, exptime, ra, dec and object",
        )
        for place, row in listing.rows.items():
            with naming_file(place):
                given = {key: cell for key, cell in row.items() if cell.lower() not in BLANK}
                if "file" not in given:
                    raise MlccfError("it names no file. Give one.")
                name, entry = os.path.normpath(given["file"]), _entry(given, listing.units)
                if entries[os.path.basename(name).lower()].setdefault(name, entry) != entry:
                    raise MlccfError(f"{name} has another line above. Keep one.")
        if not entries:
            raise MlccfError("it lists no file. Add a line for each.")
    return ObservingLog(dict(entries), os.path.dirname(os.path.abspath(path)))


def _entry(given: Mapping[str, str], units: Mapping[str, str]) -> LogEntry:
    entry = LogEntry(object=given.get("object", ""))
    if given.keys() & {"ra", "dec"}:
        entry = replace(entry, target=parse_target({"ra": "", "dec": "", **given}, units))
    if cell := given.get("exptime"):
        seconds, factor = parse_duration(cell), seconds_per(units["exptime"])
        if seconds is None or factor is None or not 0 <= seconds * factor <= MAX_EXPOSURE_S:
            raise MlccfError(f"exptime is {cell!r} {units['exptime']}".strip() + ". Give seconds.")
        entry = replace(entry, exposure_s=seconds * factor)
    if text := " ".join(given[key] for key in ("date_obs", "clock") if key in given):
        start = parse_time(re.sub(r"^(\d+),(\d+)$", r"\1.\2", text))
        if start is None or start.clock_s is None or len(start.days) != 1:
            several = start and len(start.days) > 1
            fault = "does not tell day from month" if several else "is no date with a time of day"
            raise MlccfError(f"{text!r} {fault}. Write it like 2020-03-01T02:00:00, in UTC.")
        if start.days[0] < _SERIAL_DATES_BELOW and text.startswith(str(start.days[0])):
            raise MlccfError(
                f"{text!r} may be a spreadsheet's date or an MJD. Write a date, or a JD."
            )
        entry = replace(entry, start_mjd_utc=start.days[0] + start.clock_s / DAY_S)
    return entry
