"""Whether sunlight may be in an exposure, and at what velocity: from ERFA alone, with no tables."""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.frames.equatorial import degrees_between, direction_of
from mlccf_cli.frames.solar_system import (
    BRIGHT_TWILIGHT_DEG,
    TWILIGHT_DEG,
    sun_and_moon,
)
from mlccf_cli.records.pointing import Pointing

_LEAST_LIT = 0.05
"""A thinner crescent gives under a three-hundredth of the full Moon's light."""


@dataclass(frozen=True)
class Skylight:
    """Sunlight that the sky scatters, from the Sun itself or by way of the Moon."""

    cause: str
    """In words."""
    kms: float
    """The velocity of its lines, in the observer's frame."""
    sun_deg: float
    """The Sun's altitude."""

    @property
    def is_bright(self) -> bool:
        """Whether it may well outshine a star."""
        return self.sun_deg > BRIGHT_TWILIGHT_DEG


def find_skylight(pointing: Pointing, exposure_s: float | None) -> Skylight | None:
    """None in a dark sky, or without a time and a site."""
    if pointing.site is None or (seen := sun_and_moon(pointing)) is None:
        return None
    # The sky turns a degree in four minutes, so it is judged at the exposure's brighter end.
    slack = min(exposure_s or 0, 3600) / 2 / 240

    if (altitude := seen.altitude_deg(seen.sun)) + slack > TWILIGHT_DEG:
        where = f"{abs(altitude):.0f} degrees {'above' if altitude > 0 else 'below'} the horizon"
        kms = seen.path(by_moon=False).receding_kms
        return Skylight(f"twilight (the Sun was {where})", kms, altitude)
    lit = (1 + np.cos(np.radians(degrees_between(seen.sun - seen.moon, -seen.moon)))) / 2
    if seen.altitude_deg(seen.moon) + slack < 0 or lit < _LEAST_LIT:
        return None
    cause = f"moonlight (the Moon was {lit:.0%} lit"
    if target := pointing.target:
        cause += f" and {degrees_between(seen.moon, direction_of(target)):.0f} degrees away"
    return Skylight(f"{cause})", seen.path(by_moon=True).receding_kms, altitude)
