"""Which exposures are of one object. What is decided once for each keeps its zero point steady."""

import itertools
import re
from collections.abc import Iterable
from dataclasses import dataclass, field

import erfa
import numpy as np

from mlccf_cli.base.arrays import sorted_median
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.frames.solar_system import find_body
from mlccf_cli.records.pointing import MAX_MOTION_MAS
from mlccf_cli.records.spectrum import Spectrum

_NOISELESS = 1e6
"""The S/N that a spectrum with no noise counts for."""


SAME_PLACE_DEG = 3 / 3600
"""Catalogues agree on a star's place to this, and no fibre or slit parts two that are closer."""
SAME_NAME_DEG = 50 / 3600
"""Exposures of one name that lie further apart are of different stars, as under a field's name."""
POINTING_DEG = 0.2
"""Likewise, where the position is only the telescope's."""
_MIN_SHARED_RANGE = 0.3
"""Exposures that share less of the shorter one's range are of different arms or settings."""
_COMPONENT = re.compile(r"[A-D]$")

ObjectKey = int


@dataclass(frozen=True)
class ObjectIdentity:
    """What tells one object from another: its name, and its place if that is known."""

    object: str
    group: str
    ra_deg: float | None = None
    dec_deg: float | None = None
    reach_deg: float = POINTING_DEG
    mjd: float | None = None
    settings: str = ""
    """What ``--targets`` gives this name alone. Other names cannot share its plan."""
    span: tuple[float, float] | None = None
    """Its wavelengths, if exposures that have others cannot share its plan."""

    @classmethod
    def of(cls, spectrum: Spectrum) -> "ObjectIdentity":
        """That of an exposure."""
        name, target = name_key(spectrum.object), spectrum.pointing.target
        origin, mjd = spectrum.provenance, spectrum.pointing.mjd_utc
        if target is not None and origin.position_of != "field" and not find_body(spectrum):
            reach = SAME_NAME_DEG if origin.position_of == "star" else POINTING_DEG
            return cls(spectrum.object, name, target.ra_deg, target.dec_deg, reach, mjd)
        # With no name either, at least files of different make are kept apart.
        make = f"{origin.sources.get('instrument')} {origin.sources.get('layout')}"
        return cls(spectrum.object, name or make)

    def matches(self, other: "ObjectIdentity") -> bool:
        """Whether the names agree and the places do not differ, or the places are one."""
        if self.span and other.span:
            shared = min(self.span[1], other.span[1]) - max(self.span[0], other.span[0])
            if shared < _MIN_SHARED_RANGE * min(x[1] - x[0] for x in (self.span, other.span)):
                return False
        if self.group != other.group:
            alike = self.settings == other.settings and not _are_components(self.group, other.group)
            return alike and self._is_within(other, SAME_PLACE_DEG) is True
        # A header may give the place of date, which moves with the star.
        years = abs(self.mjd - other.mjd) / erfa.DJY if self.mjd and other.mjd else 0.0
        reach = max(self.reach_deg, other.reach_deg) + years * MAX_MOTION_MAS / 3.6e6
        return self._is_within(other, reach) is not False

    def _is_within(self, other: "ObjectIdentity", reach_deg: float) -> bool | None:
        if self.dec_deg is None or other.dec_deg is None:
            return None
        if abs(self.dec_deg - other.dec_deg) > reach_deg:
            return False
        angles = np.radians([self.ra_deg or 0, self.dec_deg, other.ra_deg or 0, other.dec_deg])
        return bool(np.degrees(erfa.seps(*angles)) < reach_deg)


def _are_components(one: str, other: str) -> bool:
    """Like 61 Cyg A and B, which a header may well give one position."""
    stems = {_COMPONENT.sub("", name) for name in (one, other)}
    return len(stems) == 1 and {one, other} - stems != {f"{min(stems)}A"}


@dataclass
class ObjectIndex:
    """Sorts exposures into objects, by name and by place."""

    _firsts: list[ObjectIdentity] = field(default_factory=list)
    _by_name: dict[str, list[tuple[ObjectIdentity, ObjectKey]]] = field(default_factory=dict)
    _by_place: dict[tuple[int, ...], list[ObjectKey]] = field(default_factory=dict)
    _exposures: dict[ObjectKey, dict[str, float]] = field(default_factory=dict)

    def key(self, identity: ObjectIdentity) -> ObjectKey:
        """The key of this object, which is new if it matches none so far."""
        for known, key in self._by_name.get(identity.group, ()):
            if known.matches(identity):
                return key
        for cell in _cells(identity, SAME_PLACE_DEG):
            for key in self._by_place.get(cell, ()):
                if self._firsts[key].matches(identity):
                    self._by_name.setdefault(identity.group, []).append((identity, key))
                    return key
        return self.new_key(identity)

    def new_key(self, identity: ObjectIdentity) -> ObjectKey:
        """The key of an object that is to stand apart from all so far."""
        key = len(self._firsts)
        self._firsts.append(identity)
        self._by_name.setdefault(identity.group, []).append((identity, key))
        for cell in _cells(identity, 0.0):
            self._by_place.setdefault(cell, []).append(key)
        return key

    def first(self, key: ObjectKey) -> ObjectIdentity:
        """The identity that an object's first exposure gave it."""
        return self._firsts[key]

    def title(self, key: ObjectKey) -> str:
        """Its first name, with a number if another star had that name before."""
        first = self._firsts[key]
        place = [its for _, its in self._by_name[first.group]].index(key)
        return f"{first.object} ({place + 1})" if place else first.object

    def add(self, identity: ObjectIdentity, name: str, merit: float) -> ObjectKey:
        """File an exposure under its object, and return the object's key."""
        self._exposures.setdefault(key := self.key(identity), {})[name] = merit
        return key

    def best_first(self, key: ObjectKey) -> list[str]:
        """The names of an object's exposures, by falling merit."""
        merits = self._exposures.get(key, {})
        return sorted(merits, key=lambda name: -merits[name])


def _cells(identity: ObjectIdentity, reach_deg: float) -> Iterable[tuple[int, ...]]:
    """The small cubes of space that its direction lies in, or within this reach of."""
    if identity.dec_deg is None:
        return ()
    size, reach = np.radians([4 * SAME_PLACE_DEG, reach_deg])
    direction = erfa.s2c(*np.radians([identity.ra_deg or 0, identity.dec_deg]))
    return itertools.product(
        *({int((x - reach) // size), int((x + reach) // size)} for x in direction)
    )


def estimate_information(spectrum: Spectrum) -> float:
    """Pixels times (S/N)^2, roughly. Every other pixel has its own noise, even if resampled."""
    total = 0.0
    with np.errstate(all="ignore"):
        for _, _, flux, _, _ in spectrum.orders():
            flux = flux[np.isfinite(flux) & (flux != 0)]
            if len(flux) > MIN_PIXELS:
                level, noise = sorted_median(flux), sorted_median(np.abs(np.diff(flux[::2], n=4)))
                total += len(flux) * (level / noise if noise else _NOISELESS * bool(level)) ** 2
    return total
