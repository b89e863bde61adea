"""Whether the target is a body of the solar system, and the path by which its sunlight came.

The ephemerides are ERFA's. Its Moon is good to 0.2 m/s, and its planets to about an arcminute,
which finds them but could not correct them.
"""

import warnings
from dataclasses import dataclass
from functools import lru_cache

import erfa
import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.frames.body_names import DAY_SKY, MOON, PLANETS, SKY, SUN, NamedBody, body_named
from mlccf_cli.frames.clocks import terrestrial_time
from mlccf_cli.frames.earth import place_on_earth
from mlccf_cli.frames.equatorial import degrees_between, direction_of, from_apparent
from mlccf_cli.records.pointing import Pointing
from mlccf_cli.records.spectrum import Spectrum

TWILIGHT_DEG, BRIGHT_TWILIGHT_DEG, CIVIL_TWILIGHT_DEG = -18.0, -12.0, -6.0
"""The Sun's altitudes at which astronomical, nautical and civil twilight end."""
_REACH_DEG = {SUN: 0.4, MOON: 0.33, "Jupiter": 0.18}
_PLANET_REACH_DEG = 0.07
"""A position this near a body is of it: on its disc, or at one of its bright moons."""
_MOON_DEG_PER_S = 0.6 / 3600
_ELSEWHERE_DEG = 2.0
"""A position further off is not the body's, whatever equinox and parallax it has."""
_OF_DATE_DEG = 1.5
"""Precession moves a position by less than this in a century."""


@dataclass(frozen=True)
class LightPath:
    """Sunlight's way to the telescope."""

    receding_kms: float
    """The rate at which it grows longer."""
    length_m: float


@dataclass(frozen=True)
class SunAndMoon:
    """Both as the telescope sees them: places in metres and velocities in m/s, along ICRS axes."""

    up: Floats
    """From the Earth's centre to the telescope; zero if the site is not known."""
    sun: Floats
    sun_velocity: Floats
    moon: Floats
    moon_velocity: Floats

    def altitude_deg(self, position: Floats) -> float:
        """Above the horizon."""
        return 90 - degrees_between(position, self.up)

    def path(self, *, by_moon: bool) -> LightPath:
        """Straight from the Sun, as the sky scatters it; or by way of the Moon."""
        legs = [(self.sun, self.sun_velocity)]
        if by_moon:
            lit = self.sun - self.moon, self.sun_velocity - self.moon_velocity
            legs = [lit, (self.moon, self.moon_velocity)]
        lengths = [float(np.linalg.norm(leg)) for leg, _ in legs]
        rates = [float(leg @ rate) / x for (leg, rate), x in zip(legs, lengths, strict=True)]
        return LightPath(sum(rates) / 1000, sum(lengths))


@dataclass(frozen=True)
class Body:
    """A target that is no star."""

    name: str
    known_by: str
    """``name`` or ``position``."""
    off_deg: float = 0.0
    """How far the stated position is from it, if that is too far for an error of pointing."""

    @property
    def has_path(self) -> bool:
        """Whether the way of its light is known well enough to correct it."""
        return self.name in (SUN, DAY_SKY, MOON)


@lru_cache(maxsize=4)
def sun_and_moon(pointing: Pointing) -> SunAndMoon | None:
    """None without a time."""
    if pointing.mjd_utc is None:
        return None
    tt = terrestrial_time(pointing.mjd_utc)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        earth, moon = erfa.epv00(*tt)[0], erfa.moon98(*tt)
    up, spin = place_on_earth(pointing.mjd_utc, tt, pointing.site)
    to_si = erfa.DAU / erfa.DAYSEC
    sun = -earth["p"] * erfa.DAU - up, -earth["v"] * to_si - spin
    return SunAndMoon(up, *sun, moon["p"] * erfa.DAU - up, moon["v"] * to_si - spin)


def find_body(spectrum: Spectrum) -> Body | None:
    """None for a star, and for a spectrum that is at rest or was never at a telescope."""
    if spectrum.frame == "rest" or not spectrum.observed:
        return None
    origin = spectrum.provenance
    is_field = origin.position_of == "field"
    return _body(spectrum.object, spectrum.pointing, origin.exposure_s or 0.0, is_field)


@lru_cache(maxsize=4)
def _body(name: str, pointing: Pointing, exposure_s: float, is_field: bool) -> Body | None:
    target, named = pointing.target, body_named(name)
    if target and target.parallax_mas > 0 and (target.pm_ra_mas_yr or target.pm_dec_mas_yr):
        return None
    apart = _degrees_from_each(pointing)
    reach = _REACH_DEG | {MOON: _REACH_DEG[MOON] + _MOON_DEG_PER_S * min(exposure_s, 3600) / 2}
    there = [x for x, degrees in apart.items() if degrees < reach.get(x, _PLANET_REACH_DEG)]
    if there and not is_field and (named is None or named.name in (SUN, SKY)):
        return Body(there[0], "position")
    return _held_to_the_sky(named, pointing, apart) if named else None


def _held_to_the_sky(named: NamedBody, pointing: Pointing, apart: dict[str, float]) -> Body | None:
    """The body of this name, unless the time or the position shows that it means something else."""
    if named.name in (SUN, SKY, DAY_SKY):
        seen = sun_and_moon(pointing) if pointing.site else None
        sun_deg = seen.altitude_deg(seen.sun) if seen else None
        if named.name == SKY:  # At night it is a word that any file may have.
            target = pointing.target
            is_up = not (seen and target) or seen.altitude_deg(direction_of(target)) > 0
            is_day = (sun_deg or -90) > CIVIL_TWILIGHT_DEG
            return Body(DAY_SKY, "name") if is_day and is_up else None
        if sun_deg is not None and sun_deg < TWILIGHT_DEG:
            return Body("sunlight at night", "name") if named.is_exact else None
        return Body(named.name, "name")
    off_deg = apart.get(named.planet or named.name, 0.0)
    if off_deg < _ELSEWHERE_DEG:
        return Body(named.name, "name")
    return Body(named.name, "name", off_deg) if named.is_exact or named.name == MOON else None


def _degrees_from_each(pointing: Pointing) -> dict[str, float]:
    """From the target to each body that ERFA knows. A telescope may give the place of the date."""
    seen, target, mjd = sun_and_moon(pointing), pointing.target, pointing.mjd_utc
    if seen is None or target is None or mjd is None:
        return {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        planets = erfa.plan94(*terrestrial_time(mjd), np.arange(1, len(PLANETS) + 1))["p"]
    places = np.vstack([seen.sun, seen.moon, planets * erfa.DAU + seen.sun])
    others = np.array([name != "Earth" for name in (SUN, MOON, *PLANETS)])
    degrees = np.degrees(erfa.sepp(places[others], direction_of(target)))
    if degrees.min() < _OF_DATE_DEG:
        of_date = direction_of(from_apparent(target, mjd))
        degrees = np.minimum(degrees, np.degrees(erfa.sepp(places[others], of_date)))
    names = (name for name in (SUN, MOON, *PLANETS) if name != "Earth")
    return dict(zip(names, degrees.tolist(), strict=True))
