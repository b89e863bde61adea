"""Angles as headers and people write them."""

import re

from mlccf_cli.formats.files.header import Value, to_number

_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d{1,3})\s*[:\shd°]\s*(\d{1,2}(?:\.\d*)?)"
    r"(?:\s*[:\sm'\u2032]\s*(\d{1,2}(?:\.\d*)?))?\s*[ms'\"\u2033]{0,2}"
)


def degrees(value: Value, *, ra: bool = False, unit: str = "") -> float | None:
    """A number is in degrees unless ``unit`` says ``hours`` or ``packed`` (hhmmss.s, ddmmss.s).

    Sexagesimal text is in hours for a right ascension. A trailing S or W negates.
    """
    whole = 15.0 if ra else 1.0
    if isinstance(value, str):
        value = value.strip().replace("\u2212", "-")
        if value[-1:] in ("N", "S", "E", "W"):
            size = degrees(value[:-1])
            return None if size is None else -size if value[-1] in "SW" else size
        if match := _SEXAGESIMAL.fullmatch(value.lower()):
            whole = 1.0 if "d" in value.lower() or "°" in value else whole
            return _sum(match[1] == "-", *(float(part or 0) for part in match.groups()[1:]), whole)
    number = to_number(value)
    if number is None or unit not in ("hours", "packed"):
        return number
    if unit == "hours":
        return 15 * number
    size = abs(number)
    return _sum(number < 0, size // 10_000, size // 100 % 100, size % 100, whole)


def _sum(negative: bool, *parts: float) -> float | None:
    units, minutes, seconds, scale = parts
    if minutes > 60 or seconds > 60:
        return None
    return (-scale if negative else scale) * (units + minutes / 60 + seconds / 3600)
