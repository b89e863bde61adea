"""The observer's motion and light-travel time, from ERFA alone: no tables, no network.

UT1 is taken as UTC and polar motion as zero, which costs about 2 cm/s.
"""

import math
import warnings
from dataclasses import dataclass
from datetime import UTC, datetime

import erfa
import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.frames import clocks
from mlccf_cli.records.pointing import RemoteTime, Site, Target

MJD_ZERO = clocks.MJD_ZERO
MJD_EPOCH = datetime(1858, 11, 17, tzinfo=UTC)
GM_SUN = 1.3271244e20
_GM_EARTH = 3.986004e14
_JUPITER_POTENTIAL = 1.2668653e17 / (5.2 * erfa.DAU)
"""At Jupiter's mean distance: the whole term is 0.5 mm/s."""
_EARTH_RADIUS_M = 6.371e6
"""For the potential at an unknown site."""
ON_EARTH_KMS = 0.00465
"""What an observer's time dilation and gravitational shift add to a correction, on average."""
_ORBIT_KMS, _SPIN_KMS = 30.3, 0.5
"""The Earth's speed at perihelion, and that of the equator, rounded up."""


@dataclass(frozen=True)
class EarthMotion:
    """The barycentric time and correction of one exposure, and the star's altitude."""

    bjd_tdb: float
    over_heliocentric_kms: float
    """The barycentric correction less a pipeline's classical heliocentric one."""
    over_geocentric_kms: float
    """The barycentric correction less the part that is the Earth's spin."""
    berv_kms: float | None
    """None if the site is unknown: the Earth's spin alone is up to 465 m/s."""
    altitude_deg: float | None


def compute_barycentric(mjd_utc: float, target: Target, site: Site | None) -> EarthMotion:
    """BJD(TDB), and c z_B such that 1 + z = (1 + z_measured)(1 + z_B) (Wright & Eastman 2014).

    The star's own secular acceleration is left in its velocity. Without a site the time is that at
    the Earth's centre, which is at most 21 ms off.
    """
    tt = clocks.terrestrial_time(mjd_utc)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        tdb_minus_tt = erfa.dtdb(*tt, 0.0, 0.0, 0.0, 0.0)
        from_sun, earth = erfa.epv00(tt[0], tt[1] + tdb_minus_tt / erfa.DAYSEC)
    to_si = erfa.DAU / erfa.DAYSEC
    position, velocity = earth["p"] * erfa.DAU, earth["v"] * to_si
    offset, spin_velocity = place_on_earth(mjd_utc, tt, site)
    position, beta = position + offset, (velocity + spin_velocity) / erfa.CMPS

    direction, motion = _direction(target, float(erfa.epj(*tt)) - target.epoch)
    parallax = target.parallax_mas * erfa.DMAS2R
    seen = direction - parallax * position / erfa.DAU
    seen /= np.linalg.norm(seen)
    potential = GM_SUN / (np.linalg.norm(from_sun["p"]) * erfa.DAU) + _JUPITER_POTENTIAL
    potential += _GM_EARTH / (np.linalg.norm(offset) or _EARTH_RADIUS_M)
    factor = (1 + beta @ seen) / np.sqrt(1 - beta @ beta) / (1 - potential / erfa.CMPS**2)
    if parallax:
        # From where the Earth is, part of the star's sideways motion lies along the line of sight.
        sideways = motion / parallax * erfa.DAU / (erfa.DJY * erfa.DAYSEC) / erfa.CMPS
        factor *= (1 + sideways @ direction) / (1 + sideways @ seen)

    berv_kms = float(C_KMS * (factor - 1))
    heliocentric_kms = float((from_sun["v"] * to_si + spin_velocity) @ seen) / 1000
    delay = tdb_minus_tt + position @ (direction + seen) / 2 / erfa.CMPS
    bjd_tdb = float(tt[0] + (tt[1] + delay / erfa.DAYSEC))
    rests = berv_kms - heliocentric_kms, berv_kms - float(spin_velocity @ seen) / 1000
    if site is None:
        return EarthMotion(bjd_tdb, *rests, None, None)
    altitude_deg = float(np.degrees(np.arcsin(offset @ seen / np.linalg.norm(offset))))
    return EarthMotion(bjd_tdb, *rests, berv_kms, altitude_deg)


def local_time(remote: RemoteTime, target: Target | None) -> float:
    """The MJD in UTC at the Earth. Without a position it is up to eight minutes off."""
    mjd = remote.mjd_utc
    if target is None:
        return mjd
    for _ in range(2):
        tt = clocks.terrestrial_time(mjd)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", erfa.ErfaWarning)
            earth = erfa.epv00(*tt)[remote.place == "barycentre"]["p"]
        direction = _direction(target, float(erfa.epj(*tt)) - target.epoch)[0]
        mjd = remote.mjd_utc - float(earth @ direction) * erfa.AULT / erfa.DAYSEC
    return mjd


def secular_rate(target: Target) -> float:
    """In km/s a year: how fast a star's sideways motion turns into the line of sight."""
    if target.parallax_mas <= 0:
        return 0.0
    motion = math.hypot(target.pm_ra_mas_yr, target.pm_dec_mas_yr)
    sideways_kms = motion / target.parallax_mas * erfa.DAU / 1000 / (erfa.DJY * erfa.DAYSEC)
    return float(sideways_kms * motion * erfa.DMAS2R)


def yearly_swing_kms(target: Target) -> float:
    """The largest barycentric correction that this star ever has."""
    latitude = erfa.eqec06(erfa.DJ00, 0.0, *np.radians([target.ra_deg, target.dec_deg]))[1]
    return float(_ORBIT_KMS * np.cos(latitude) + _SPIN_KMS)


def place_on_earth(
    mjd_utc: float, tt: tuple[float, float], site: Site | None
) -> tuple[Floats, Floats]:
    """Position and velocity relative to the Earth's centre, in metres and seconds; or zeros."""
    if site is None:
        return np.zeros(3), np.zeros(3)
    longitude, latitude = np.radians(site[:2])
    local = erfa.pvtob(longitude, latitude, site[2], 0.0, 0.0, 0.0, erfa.era00(MJD_ZERO, mjd_utc))
    to_celestial = erfa.c2i00b(*tt).T
    return to_celestial @ local["p"], to_celestial @ local["v"]


def _direction(target: Target, years: float) -> tuple[Floats, Floats]:
    """The unit vector from the barycentre after so many years, and its change in a year."""
    ra, dec = np.radians([target.ra_deg, target.dec_deg])
    start, east = erfa.s2c(ra, dec), np.array([-np.sin(ra), np.cos(ra), 0.0])
    motion = erfa.DMAS2R * (
        target.pm_ra_mas_yr * east + target.pm_dec_mas_yr * np.cross(start, east)
    )
    moved = start + years * motion
    return moved / np.linalg.norm(moved), motion
