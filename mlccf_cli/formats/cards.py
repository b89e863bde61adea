"""The standard cards for object, medium, frame, time and place."""

import re
from datetime import UTC, datetime, timedelta
from typing import TypedDict

from mlccf_cli.errors import UnreadableError
from mlccf_cli.formats.fitsfile import Header, card, number, text
from mlccf_cli.spectrum import Pointing

MJD_EPOCH = datetime(1858, 11, 17, tzinfo=UTC)
_MEDIA = {"AIR": "air", "VAC": "vacuum", "VACUUM": "vacuum"}
_FRAMES = {
    "TOPOCENT": "observer",
    "BARYCENT": "barycentric",
    "HELIOCEN": "heliocentric",
    "SOURCE": "rest",
}
_SEXAGESIMAL = re.compile(r"([+-]?)(\d+)[:\shd]+(\d+(?:\.\d*)?)(?:[:\sm]+(\d+(?:\.\d*)?))?[ms]?")


class Described(TypedDict):
    object: str
    medium: str | None
    frame: str
    berv_kms: float | None
    pointing: Pointing


def describe(header: Header, default_frame: str) -> Described:
    """The fields of a ``Spectrum`` that the plain layout's primary header gives."""
    return Described(
        object=text(header, "OBJECT"),
        medium=_choice(header, "AIRORVAC", _MEDIA),
        frame=_choice(header, "SPECSYS", _FRAMES) or default_frame,
        berv_kms=number(header, "BERV"),
        pointing=Pointing(
            mid_exposure(header),
            position(header),
            site(header, "OBSGEO-L", "OBSGEO-B", "OBSGEO-H"),
        ),
    )


def _choice(header: Header, key: str, meanings: dict[str, str]) -> str | None:
    value = text(header, key).upper()
    if value and value[:8] not in meanings:
        raise UnreadableError(f"{key} is {value!r}. Set it to one of {', '.join(meanings)}.")
    return meanings.get(value[:8])


def mid_exposure(header: Header, share: float = 0.5) -> float | None:
    """MJD (UTC) at ``share`` of the exposure. A date with no time of day is not a time."""
    exposure_s, stamp = number(header, "EXPTIME"), text(header, "DATE-OBS")
    if exposure_s is None or not 0 <= exposure_s < 1e6:
        return None
    if text(header, "TIMESYS").upper() not in ("", "UTC", "UT"):
        return None
    if len(stamp) == len("2000-01-01"):
        clock = [text(header, key) for key in ("TIME-OBS", "UTC-OBS", "UTSTART", "UT", "UTC")]
        stamp += "T" + next((time for time in clock if ":" in time), "")
    try:
        start = datetime.fromisoformat(stamp)
        mjd = (start.replace(tzinfo=start.tzinfo or UTC) - MJD_EPOCH) / timedelta(days=1)
    except ValueError:
        mjd = number(header, "MJD-OBS") or 0.0
        if mjd.is_integer():
            return None
    return mjd + share * exposure_s / 86_400 if 15_020 < mjd < 88_069 else None  # 1900 to 2100


def position(header: Header) -> tuple[float, float] | None:
    ra, dec = _angle(header, "RA", sexagesimal_unit=15.0), _angle(header, "DEC")
    if ra is None or dec is None or not (0 <= ra <= 360 and abs(dec) <= 90):
        return None
    return ra, dec


def site(header: Header, *keys: str) -> tuple[float, float, float] | None:
    """From the cards for east longitude, latitude and height. Height is worth 7 cm/s a km."""
    longitude, latitude = _angle(header, keys[0]), _angle(header, keys[1])
    height = number(header, keys[2]) or 0.0
    if longitude is None or latitude is None:
        return None
    if abs(longitude) > 360 or abs(latitude) > 90 or not -500 < height < 50_000:
        return None
    return longitude, latitude, height


def _angle(header: Header, key: str, sexagesimal_unit: float = 1.0) -> float | None:
    value = card(header, key)
    match = _SEXAGESIMAL.fullmatch(value.strip()) if isinstance(value, str) else None
    if match is None:
        return number(header, key)
    sign, whole, minutes, seconds = match.groups()
    size = int(whole) + float(minutes) / 60 + float(seconds or 0) / 3600
    return sexagesimal_unit * (-size if sign == "-" else size)
