"""When and where an exposure was taken, and of what place in the sky."""

from dataclasses import dataclass

MAX_MOTION_MAS = 11_000.0
"""A year. Barnard's star holds the record."""
MAX_PARALLAX_MAS = 1000.0
"""Proxima Centauri holds the record."""
Site = tuple[float, float, float]
"""East longitude and latitude in degrees, height in metres."""


@dataclass(frozen=True)
class Target:
    """ICRS. The motion in right ascension includes cos(dec)."""

    ra_deg: float
    dec_deg: float
    pm_ra_mas_yr: float = 0.0
    pm_dec_mas_yr: float = 0.0
    parallax_mas: float = 0.0
    epoch: float = 2000.0


@dataclass(frozen=True)
class Pointing:
    """What a barycentric correction is computed from. Each part may be unknown."""

    mjd_utc: float | None = None
    target: Target | None = None
    site: Site | None = None
    is_middle: bool = True
    """False if the time is only the exposure's start."""


@dataclass(frozen=True)
class StatedPlace:
    """A position as a pair of cards or a table has it, in its own system."""

    target: Target
    source: str
    of: str = "star"
    """Or ``telescope``, or ``field``."""
    system: str = "ICRS"
    """By its FITS name: ``ICRS``, ``FK5``, ``FK4`` or ``GAPPT``."""
    equinox: float = 2000.0
    may_be_hours: bool = False
    """Whether its right ascension is a bare number under 24."""
    doubt: str = ""
    """Why its system or equinox may be another."""


@dataclass(frozen=True)
class SkyCards:
    """All that a header says of where the telescope pointed. Each part is a witness to the rest."""

    places: tuple[StatedPlace, ...] = ()
    """The one to be used comes first."""
    airmass: float | None = None
    airmass_source: str = ""
    hour_angles_deg: tuple[float, ...] = ()
    """What the card of the hour angle can mean, since its unit is seldom stated."""
    sidereal_times_deg: tuple[float, ...] = ()
    """Likewise for the local sidereal time."""


@dataclass(frozen=True)
class RemoteTime:
    """The middle of an exposure, as a clock at the barycentre or at the Sun has it."""

    mjd_utc: float
    place: str
    """``barycentre`` or ``Sun``."""
    local_span: tuple[float, float] | None = None
    """The MJDs between which another witness has that middle at the telescope."""


@dataclass(frozen=True)
class SecularDrift:
    """The steady change of velocity as a star's sideways motion turns into the line of sight."""

    kms_yr: float
    epoch: float
    """The Julian year in which it is zero."""
