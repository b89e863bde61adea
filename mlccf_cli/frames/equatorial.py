"""Positions in the systems of the FITS standard (4.0, section 8.1), brought to ICRS by ERFA."""

import math
import re
from dataclasses import replace

import erfa
import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.frames.clocks import MJD_ZERO
from mlccf_cli.records.pointing import StatedPlace, Target

_SYSTEMS = {
    "ICRS": r"ICR[SF]\d?",
    "FK5": r"FK[ _-]?5",
    "FK4": r"FK[ _-]?4([ _-]NO[ _-]E)?",
    "GAPPT": r"GAPPT|APP(ARENT|T)?|J?NOW|(OF[ _-]?)?DATE",
}
_YEAR = re.compile(r"([BJ]?) ?(\d{4}(?:[.,]\d*)?)")
_YEARS = (1850.0, 2100.0)
"""An equinox outside these is a placeholder."""
FK5_SINCE = 1984.0
"""Without a system, an earlier equinox is of FK4."""


def system_named(text: str) -> str:
    """The FITS name of the system that this text stands for; empty if it is none."""
    word = text.strip().upper()
    return next((name for name, pattern in _SYSTEMS.items() if re.fullmatch(pattern, word)), "")


def parse_year(text: str) -> float | None:
    """An equinox or an epoch, from ``B1950``, ``J2000.0``, ``2015.5`` or a Julian date."""
    if re.fullmatch(r"2[34]\d{5}(\.\d*)?", text := text.strip().upper()):
        return float(erfa.epj(float(text), 0.0))
    year = float(match[2].replace(",", ".")) if (match := _YEAR.fullmatch(text)) else math.nan
    return year if _YEARS[0] <= year <= _YEARS[1] else None


def system_and_equinox(system: str, equinox: str) -> tuple[str, float]:
    """From what is written for each, with the standard's defaults. Either may hold the other."""
    named = system_named(system) or system_named(equinox)
    written = next((x.strip().upper() for x in (equinox, system) if parse_year(x)), "")
    year = parse_year(written)
    if named in ("ICRS", "GAPPT") or not (named or year):
        return named or "ICRS", 2000.0
    if year is None:
        return named, 1950.0 if named == "FK4" else 2000.0
    is_old = written[0] == "B" or (written[0] != "J" and year < FK5_SINCE)
    return named or ("FK4" if is_old else "FK5"), year


def to_icrs(place: StatedPlace, mjd: float | None) -> Target | None:
    """None for an apparent place whose date is not known."""
    target = place.target
    if place.system == "ICRS" or (place.system, place.equinox) == ("FK5", 2000.0):
        return target  # The two differ by under 0.03 arcseconds.
    if place.system == "GAPPT":
        return None if mjd is None else from_apparent(target, mjd)
    if place.system == "FK5":
        ra, dec = erfa.c2s(erfa.pmat06(*erfa.epj2jd(place.equinox)).T @ direction_of(target))
    else:
        # Newcomb's precession differs from this by 0.01 arcseconds a year.
        old, b1950 = (erfa.pmat06(*erfa.epb2jd(year)) for year in (place.equinox, 1950.0))
        ra, dec = erfa.fk45z(*erfa.c2s(b1950 @ old.T @ direction_of(target)), 1950.0)
    return _moved_to(target, ra, dec)


def from_apparent(target: Target, mjd: float) -> Target:
    """From the true equator and equinox of the date, and without the annual aberration."""
    ra, dec = np.radians([target.ra_deg, target.dec_deg])
    ra, dec, _ = erfa.atic13(ra + erfa.eo06a(MJD_ZERO, mjd), dec, MJD_ZERO, mjd)
    return replace(_moved_to(target, ra, dec), epoch=float(erfa.epj(MJD_ZERO, mjd)))


def direction_of(target: Target) -> Floats:
    """The unit vector towards a position."""
    return np.asarray(erfa.s2c(math.radians(target.ra_deg), math.radians(target.dec_deg)))


def degrees_between(one: Floats, other: Floats) -> float:
    """The angle between two vectors."""
    return math.degrees(erfa.sepp(one, other))


def _moved_to(target: Target, ra: float, dec: float) -> Target:
    return replace(target, ra_deg=math.degrees(ra) % 360, dec_deg=math.degrees(dec))
