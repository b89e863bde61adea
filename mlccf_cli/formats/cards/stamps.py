"""Dates, times of day and durations, in the spellings that headers and logs have."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

from mlccf_cli.formats.files.header import Value, to_number
from mlccf_cli.frames.earth import MJD_EPOCH, MJD_ZERO

DAY_S = 86_400.0
_MJD_RANGE = (15_020.0, 88_069.0)
"""1900 to 2100."""
_CENTURY_TURNS = 50
"""A two-digit year from this on is of the 1900s."""
_COARSEST_S = 45.0
"""A Julian date with fewer than three decimals is taken as exact: its zeros were left off."""
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(rf"({'|'.join(_MONTHS)})[a-z]*")
_ORNAMENT = re.compile(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th)\b")
_ZONE = r"(?:\s*(?P<noon>[ap])\.?m\.?)?\s*(?P<utc>z|utc?|gmt)?\s*(?P<zone>[+-]\d\d?(?::?\d\d)?)?"
_SECONDS = r"(?P<s>\d\d?(?:[.,:]\d*)?)"
_CLOCKS = (
    rf"(?P<h>\d\d?)\s*[:h]\s*(?P<m>\d\d?)(?:\s*[:m]\s*{_SECONDS}s?|m)?{_ZONE}",
    rf"(?P<h>\d\d)[ _-](?P<m>\d\d)[ _-]{_SECONDS}{_ZONE}",
)
_COMPACT_CLOCK = rf"(?P<h>\d\d)(?P<m>\d\d){_SECONDS}?{_ZONE}"
_WORD = r"(?:\d{1,4}|[a-z]{3,9})"
_DATE_FIRST = re.compile(
    rf"(\d{{8}}|{_WORD}[-:/., ]+{_WORD}[-:/., ]+\d{{1,4}}|\d\d?[a-z]{{3}}\d{{4}})"
    r"(?!\d)[t_,; -]*(.*)"
)
_YEAR_LAST = re.compile(r"([a-z]{3,9} +\d\d?) +(\d\d?:.*?) +(\d{4})")


@dataclass(frozen=True)
class TimeValue:
    """What one card says: a date, a time of day, or both."""

    days: tuple[int, ...] = ()
    """The MJD of the date; several if day, month and year cannot be told apart."""
    clock_s: float | None = None
    """From that date's midnight. With a time zone taken out, it may leave the day."""
    precision_s: float = 1.0
    is_utc: bool = False
    """It says so itself."""
    is_julian: bool = False


def parse_time(value: Value, unit: str = "") -> TimeValue | None:
    """None for anything that is no time. A small number is in hours, or as ``unit`` says."""
    if (number := to_number(value)) is not None:
        return _from_number(number, unit)
    if not isinstance(value, str):
        return None
    text = _ORNAMENT.sub("", value[:80].lower().replace("\u2212", "-")).strip(" ,")
    if match := _YEAR_LAST.fullmatch(text):  # As C's ctime writes it.
        text = f"{match[1]} {match[3]} {match[2]}"
    if clock := _clock(text, _CLOCKS[:1]):
        return clock
    if not (match := _DATE_FIRST.fullmatch(text)) or not (days := _days(match[1])):
        return _clock(text, _CLOCKS) if " " in text else None
    if match[2] in ("", "z", "ut", "utc"):
        return TimeValue(days)
    clock = _clock(match[2], (*_CLOCKS, _COMPACT_CLOCK))
    return clock and replace(clock, days=days)


def parse_duration(value: Value) -> float | None:
    """Seconds, from a number, from h:m:s, or from text like ``30 min``."""
    if (number := to_number(value)) is not None or not isinstance(value, str):
        return number
    text = value.strip().lower().replace(",", ".")
    if match := re.fullmatch(r"(\d+):(\d\d?):(\d\d?(?:\.\d*)?)", text):
        return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3])
    match = re.fullmatch(r"(\d+\.?\d*)\s*([a-z]*)\.?", text)
    factor = match and seconds_per(match[2])
    return float(match[1]) * factor if match and factor else None


def seconds_per(unit: str) -> float | None:
    """None for a word that is no unit of time. No word at all means seconds."""
    units = {"|s|secs?|seconds?": 1.0, "ms": 1e-3, "mins?|minutes?": 60.0, "h|hrs?|hours?": 3600.0}
    return next((x for words, x in units.items() if re.fullmatch(words, unit.lower())), None)


def _from_number(number: float, unit: str) -> TimeValue | None:
    if unit == "seconds" and 0 <= number < DAY_S:
        return TimeValue(clock_s=number)
    decimals = len(repr(number).partition(".")[2])
    if 0 <= number <= 24:
        return TimeValue(clock_s=3600 * number, precision_s=_rounding(3600, decimals))
    if number.is_integer() and len(digits := f"{number:.0f}") == len("yyyymmdd"):
        return TimeValue(days) if (days := _days(digits)) else None
    mjd = number - MJD_ZERO if number > MJD_ZERO else number
    if not _MJD_RANGE[0] < mjd < _MJD_RANGE[1] or (number.is_integer() and number > MJD_ZERO):
        return None
    clock_s = None if number.is_integer() else mjd % 1 * DAY_S
    return TimeValue((int(mjd),), clock_s, _rounding(DAY_S, decimals), is_julian=True)


def _rounding(unit_s: float, decimals: int) -> float:
    half = unit_s * 10.0**-decimals / 2
    return 1.0 if half > _COARSEST_S else max(half, 1.0)


def _clock(text: str, patterns: tuple[str, ...]) -> TimeValue | None:
    match = next(filter(None, (re.fullmatch(pattern, text) for pattern in patterns)), None)
    if match is None:
        return None
    hours, minutes = int(match["h"]), int(match["m"])
    seconds = float(re.sub("[,:]", ".", match["s"] or "0"))
    if hours > (12 if match["noon"] else 24) or minutes > 60 or seconds > 61:
        return None
    if match["noon"]:
        hours = hours % 12 + 12 * (match["noon"] == "p")
    if zone := re.fullmatch(r"([+-])(\d\d?):?(\d\d)?", match["zone"] or ""):
        minutes -= int(zone[1] + "1") * (60 * int(zone[2]) + int(zone[3] or 0))
    return TimeValue(
        clock_s=3600 * hours + 60 * minutes + seconds,
        precision_s=1.0 if match["s"] else 60.0,
        is_utc=bool(match["utc"] or zone),
    )


def _days(text: str) -> tuple[int, ...]:
    """Every date that the text can mean."""
    words = [text[:4], text[4:6], text[6:]] if text.isdecimal() else re.findall(r"\d+|[a-z]+", text)
    if len(words[0]) == 4 and words[0].isdecimal():
        sequences = ["ymd"]
    elif len(words[2]) == 4:
        sequences = ["dmy"] if re.fullmatch(r"\d+\.\d+\.\d+", text) else ["dmy", "mdy"]
    elif re.fullmatch(r"\d\d/(0\d|1[012])/[5-9]\d", text):
        sequences = ["dmy"]  # The FITS standard's form until 1999.
    else:
        sequences = ["dmy", "mdy", "ymd"]
    days = []
    for sequence in sequences:
        year, month, day = (words[sequence.index(part)] for part in "ymd")
        name = _MONTH_NAME.fullmatch(month)
        with suppress(ValueError):
            century = 0 if len(year) > 2 else 1900 if int(year) >= _CENTURY_TURNS else 2000
            number = _MONTHS.index(name[1]) + 1 if name else int(month)
            days.append((date(century + int(year), number, int(day)) - MJD_EPOCH.date()).days)
    return tuple(day for day in dict.fromkeys(days) if _MJD_RANGE[0] < day < _MJD_RANGE[1])
