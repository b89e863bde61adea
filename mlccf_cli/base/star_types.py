"""The names that stand for a built-in template. No heavy imports: the command line reads these."""

import os
import re
from typing import NamedTuple

CLASSES = "OBAFGKM"

OWN_NAMES = ("sun", "m-dwarf", "metal-poor", "metal-poor-giant", "white-dwarf")
"""Those that are no spectral type."""

_TYPE = re.compile(r"(DA|[OBAFGKM])(\d(?:\.\d)?)? ?(IA|IAB|IB|I{1,3}|IV|V)?", re.IGNORECASE)


class SpectralType(NamedTuple):
    """A type as numbers, so that two can be near each other."""

    step: float
    """Ten to a class, from O0. For a white dwarf, its own number."""
    is_giant: bool
    is_white_dwarf: bool
    is_supergiant: bool = False

    def distance(self, other: "SpectralType") -> float:
        """In subclasses. Another luminosity counts as six, and a white dwarf is near no other."""
        apart = 6 * (self.is_giant != other.is_giant) + 99 * (
            self.is_white_dwarf != other.is_white_dwarf
        )
        # The built-in supergiants are hot, and serve only one that is asked for by its class.
        apart += 99 * (other.is_supergiant > self.is_supergiant) + 6 * (
            self.is_supergiant > other.is_supergiant
        )
        return abs(self.step - other.step) + apart


def parse_type(text: str) -> SpectralType | None:
    """Such as A0V, K3III, G2, B or DA3."""
    if not (match := _TYPE.fullmatch(text.strip())):
        return None
    letter, number, size = (part.upper() for part in match.groups(""))
    if letter == "DA":
        return SpectralType(float(number or 3), False, True)
    return SpectralType(
        10 * CLASSES.index(letter) + float(number or 5),
        size not in ("", "IV", "V"),
        False,
        size in ("I", "IA", "IAB", "IB"),
    )


def is_built_in(name: object) -> bool:
    """Whether it is text that names a built-in template. A file or folder of that name comes
    first."""
    if not isinstance(name, str):
        return False
    if name.lower() in OWN_NAMES:
        return not os.path.isfile(name)
    return parse_type(name) is not None and not os.path.exists(name)
