"""The time of an exposure, from whichever columns a line of an observing log has for it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.cards.stamps import DAY_S, TimeValue, parse_time
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import ColumnName
from mlccf_cli.frames.clocks import MJD_ZERO, ahead_of_utc_s

_JULIAN = re.compile(r"(?:OBS_?|DATE_|TIME_)?([BH]?M?JD|MBJD|RJD|JDB|JULIAN_(?:DATE|DAY))(_?OBS)?")
_CALENDAR = re.compile(
    r"(OBS(ERVATION)?_?|EXP(OSURE)?_)?(DATE|TIME|DATE_?TIME|TIMESTAMP)(_?OBS)?|DATE_OF_OBS\w*"
)
_OF_A_MOMENT = re.compile(r"|T|OBS(ERVATION)?|EXP(OSURE)?|SHUTTER|(TIME_)?OF_EXP(OSURE)?")
"""Stems that are a time only with a moment or a scale, as in ``UT`` and ``exposure start``."""
_FORM = re.compile(r"[ymdhs:/. t-]*|iso ?t?|iso ?8601|fits|days?|hours?|hrs?|decimal|24 ?h", re.I)
"""A remark that only says how the cells are written."""
_SERIAL_DATES_BELOW = 50_000
"""A spreadsheet counts days from 1900, so until 2036 its dates look like MJDs before 1995."""
_REDUCED_ZERO = 2_400_000.0
_PLACES = {"B": "barycentre", "H": "Sun"}


@dataclass(frozen=True)
class LoggedTime:
    """What one column says, in UTC."""

    title: str
    moment: str
    mjd_utc: float
    place: str = ""
    """``barycentre`` or ``Sun``, if the light's travel time is in it."""
    precision_s: float = 1.0


def is_time(title: ColumnName) -> bool:
    """Whether a column holds a date, a time of day or a Julian date."""
    if _julian_kind(title):
        return True
    if _OF_A_MOMENT.fullmatch(title.stem):
        return bool(title.moment or title.scale)
    is_duration = title.stem.startswith("EXP") and not (title.moment or title.scale)
    return bool(_CALENDAR.fullmatch(title.stem)) and not is_duration


def read_times(cells: Mapping[ColumnName, str]) -> tuple[list[LoggedTime], list[ColumnName]]:
    """The instants that a line gives, and the columns that could not serve beside them.

    Raises ``MlccfError`` if it has a time, but none that can be used.
    """
    values = {title: _parse(title, cell) for title, cell in cells.items()}
    dates = {title: x for title, x in values.items() if x.days}
    times: list[LoggedTime] = []
    unused = [title for title, x in values.items() if not _has_known_zone(title, x)]
    for title, value in values.items():
        if value.clock_s is None or title in unused:
            continue
        if not value.days:
            dated = next((x for x in dates if dates[x].clock_s is None), None) or next(
                iter(dates), None
            )
            if dated is None or (dated in unused and not (value.is_utc or title.scale)):
                unused.append(title)
                continue
            title, value = _on_date(title, dated), replace(value, days=dates[dated].days)
        times.append(_instant(title, value, cells))
    if cells and not times:
        raise _no_time(cells, values)
    dated_alone = (x for x in times if not any(t.title == x.title for t in dates))
    return _past_midnight(times, list(dated_alone)), unused


def _julian_kind(title: ColumnName) -> str:
    """Like ``BJD`` or ``MJD``, from the name or from a remark as in ``time (MJD)``."""
    is_remarked = _CALENDAR.fullmatch(title.stem) or _OF_A_MOMENT.fullmatch(title.stem)
    match = _JULIAN.fullmatch(title.stem) or (is_remarked and _JULIAN.fullmatch(title.unit.upper()))
    kind = match[1] if match else ""
    return {"JDB": "BJD", "MBJD": "BMJD"}.get(kind, "JD" if kind.startswith("JUL") else kind)


def _has_known_zone(title: ColumnName, value: TimeValue) -> bool:
    is_plain = _FORM.fullmatch(title.unit) or _JULIAN.fullmatch(title.unit.upper())
    return value.is_utc or (title.scale != "local" and bool(is_plain or title.scale))


def _parse(title: ColumnName, cell: str) -> TimeValue:
    number, kind = delimited.number(cell), _julian_kind(title)
    if kind and number is not None:
        return _from_julian(title, kind, number, cell)
    value = parse_time(re.sub(r"^(\d+),(\d+)$", r"\1.\2", cell))
    if value is None:
        raise MlccfError(f"{title.title} is {cell!r}, which is no time. {_write_it(title)}")
    if value.is_julian and value.days[0] < _SERIAL_DATES_BELOW and (number or 0) < _REDUCED_ZERO:
        raise MlccfError(f"{cell!r} may be a spreadsheet's date or an MJD. Write a date, or a JD.")
    if len(value.days) == 2 and (form := re.match(r"(dd?)\W+m|mm?\W+d", title.unit.lower())):
        return replace(value, days=value.days[:1] if form[1] else value.days[1:])
    return value


def _from_julian(title: ColumnName, kind: str, number: float, cell: str) -> TimeValue:
    zero = title.zero + (MJD_ZERO if "M" in kind and title.zero < _REDUCED_ZERO else 0.0)
    if number > _REDUCED_ZERO:
        zero = 0.0
    elif not zero and kind == "JD" and "OBS" not in title.name:
        raise MlccfError(
            f"{title.title} is {cell!r}, which may lack 2400000 or be an MJD. Give all."
        )
    elif not zero:
        zero = MJD_ZERO if kind == "JD" else _REDUCED_ZERO
    value = parse_time(number + zero + 1e-9)
    if value is None or not value.is_julian or value.clock_s is None:
        raise MlccfError(
            f"{title.title} is {cell!r}, which is no Julian date. Give all its digits."
        )
    if "M" in kind and number.is_integer():  # The night, and no time.
        return replace(value, clock_s=None)
    decimals = len(re.sub(r"^.*[.,]|\D.*", "", cell)) if re.search(r"[.,]", cell) else 0
    return replace(value, precision_s=max(DAY_S * 10.0**-decimals / 2, 1.0))


def _on_date(clock: ColumnName, date: ColumnName) -> ColumnName:
    """A time of day is of its date's moment and zone, unless it has its own."""
    zoned = clock if clock.scale else date
    return replace(
        clock, moment=clock.moment or date.moment, scale=zoned.scale, zone_s=zoned.zone_s
    )


def _instant(title: ColumnName, value: TimeValue, cells: Mapping[ColumnName, str]) -> LoggedTime:
    if len(value.days) != 1:
        text = " ".join(cells.values())
        raise MlccfError(f"{text!r} does not tell day from month. {_write_it(title)}")
    kind = _julian_kind(title)
    place, is_named = _PLACES.get(kind[:1], ""), bool(_JULIAN.fullmatch(title.stem))
    is_middle = bool(place) or (is_named and "OBS" not in title.name)
    scale = title.scale or ("TDB" if place == "barycentre" else "UTC")
    ahead_s = 0.0 if value.is_utc else title.zone_s + ahead_of_utc_s(scale, value.days[0])
    mjd = value.days[0] + ((value.clock_s or 0.0) - ahead_s) / DAY_S
    moment = title.moment or ("mid" if is_middle else "start")
    return LoggedTime(title.title, moment, mjd, place, value.precision_s)


def _past_midnight(times: list[LoggedTime], clocks: list[LoggedTime]) -> list[LoggedTime]:
    """A bare time of day is on the day that brings it nearest to the start."""
    first = next((x for x in times if x.moment == "start"), times[0] if times else None)
    return [
        replace(x, mjd_utc=x.mjd_utc + round(first.mjd_utc - x.mjd_utc))
        if first and x in clocks and x.moment != first.moment and not first.place
        else x
        for x in times
    ]


def _no_time(cells: Mapping[ColumnName, str], values: Mapping[ColumnName, TimeValue]) -> MlccfError:
    for title in (title for title, x in values.items() if not _has_known_zone(title, x)):
        return MlccfError(
            f"the time zone of the column {title.title} is not known. Give UTC, or put the zone "
            f"in its name, as in {title.stem.lower() or 'time'} [UTC-3]."
        )
    text = " ".join(cells.values())
    return MlccfError(f"{text!r} is no date with a time of day. {_write_it(next(iter(cells)))}")


def _write_it(title: ColumnName) -> str:
    return "Write it like 2020-03-01T02:00:00" + ("." if title.scale else ", in UTC.")
