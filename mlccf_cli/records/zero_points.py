"""The name of a spectrograph's zero point, which the column ``instrument`` holds."""

import bisect
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class ZeroPointNames:
    """The names that one spectrograph, arm and mode has had, era by era."""

    names: tuple[str, ...] = ("",)
    jumps_mjd: tuple[float, ...] = ()
    """Where each name gives way to the next."""
    timeless: str = ""
    """For an exposure whose time is not known."""

    def at(self, mjd: float | None) -> str:
        """The name in force at this time."""
        return self.timeless if mjd is None else self.names[bisect.bisect(self.jumps_mjd, mjd)]

    def era(self, mjd: float | None) -> tuple[float, float]:
        """The first and last MJD of the era that holds this time; all time, if it is not known."""
        if mjd is None:
            return -math.inf, math.inf
        ends, place = (-math.inf, *self.jumps_mjd, math.inf), bisect.bisect(self.jumps_mjd, mjd)
        return ends[place], ends[place + 1]


@dataclass(frozen=True)
class ZeroPointLabel:
    """An exposure's zero point, with the coarser name that earlier releases gave it."""

    name: str
    former: str
    era_mjd: tuple[float, float]
