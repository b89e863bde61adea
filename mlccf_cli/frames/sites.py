"""Observatories by name, so that none has to be looked up on a network.

Most positions are those of the IRAF observatory database as astropy lists them; the rest are from
the instruments' own headers. A kilometre of error is worth up to 7 cm/s.
"""

import re
from collections.abc import Sequence
from functools import cache

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.records.pointing import Site

SITES: dict[str, Site] = {
    "aao|aat|Anglo-Australian Telescope": (149.0661, -31.2770, 1164),
    "apo|Apache Point|apo25m": (-105.8204, 32.7804, 2798),
    "caha|Calar Alto": (-2.5463, 37.2236, 2168),
    "cfht": (-155.4717, 19.8267, 4215),
    "ctio|Cerro Tololo": (-70.8150, -30.1653, 2215),
    "dao": (-123.4167, 48.5217, 229),
    "dct|ldt|Discovery Channel|Lowell Discovery": (-111.4223, 34.7443, 2360),
    "ekar|Asiago": (11.5811, 45.8486, 1413),
    "flwo|flwo1|Whipple": (-110.8775, 31.6809, 2320),
    "gemini-south|Cerro Pachon": (-70.7367, -30.2407, 2750),
    "haleakala": (-156.1690, 20.7155, 3048),
    "irtf|NASA IRTF": (-155.4720, 19.8262, 4168),
    "keck|Keck I|Keck II|Mauna Kea|gemini-north": (-155.4783, 19.8283, 4160),
    "kpno|Kitt Peak|wiyn": (-111.6000, 31.9633, 2120),
    "lapalma|Roque de los Muchachos|orm": (-17.8800, 28.7583, 2327),
    "lasilla": (-70.7345, -29.2584, 2400),
    "lbt|Mount Graham": (-109.8719, 32.7016, 2902),
    "lascampanas|lco|Magellan|lco25m": (-70.7017, -29.0033, 2282),
    "lick": (-121.6367, 37.3433, 1290),
    "lowell": (-111.5350, 35.0967, 2198),
    "mcdonald": (-104.0217, 30.6717, 2075),
    "mmt": (-110.8850, 31.6883, 2608),
    "mso|Mount Stromlo": (149.0243, -35.3207, 767),
    "ohp|Haute-Provence": (5.7133, 43.9308, 650),
    "palomar": (-116.8630, 33.3560, 1706),
    "paranal|vlt|ESO-VLT": (-70.4045, -24.6268, 2648),
    "salt|saao|Sutherland": (20.8108, -32.3758, 1798),
    "spm|San Pedro Martir": (-115.4869, 31.0292, 2830),
    "sso|Siding Spring": (149.0612, -31.2734, 1149),
    "subaru": (-155.4761, 19.8256, 4139),
    "tautenburg|tls": (11.7112, 50.9801, 341),
    "tng": (-17.8891, 28.7540, 2387),
    "vbo|Vainu Bappu": (78.8266, 12.5767, 725),
    "xinglong|lamost|bao": (117.5750, 40.3933, 950),
}
"""East longitude, latitude and height, under names joined by |."""
SAME_MOUNTAIN_DEG = 0.1
"""About 10 km."""
_DISTINCT_LETTERS = 6
"""A shorter name could be part of any word."""


def site_named(name: str) -> Site | None:
    """The observatory of this name, whatever its case and punctuation."""
    return _by_name().get(_plain(name))


def site_mentioned(text: str) -> Site | None:
    """The observatory that a header's text names, such as "Kitt Peak National Observatory"."""
    words = _plain(text)
    long = ((name, site) for name, site in _by_name().items() if len(name) >= _DISTINCT_LETTERS)
    return site_named(text) or next((site for name, site in long if name in words), None)


def degrees_apart(one: Site, other: Site) -> tuple[float, float]:
    """In longitude and in latitude."""
    return abs((one[0] - other[0] + 180) % 360 - 180), abs(one[1] - other[1])


def nearby_site_name(site: Site) -> str | None:
    """The known observatory on the same mountain, if any."""
    near = (x for x, known in SITES.items() if max(degrees_apart(site, known)) < SAME_MOUNTAIN_DEG)
    return next(near, "").partition("|")[0] or None


def plausible_site(
    longitude: float | None, latitude: float | None, height: float | None
) -> Site | None:
    """None for placeholders and impossible values."""
    if longitude is None or latitude is None or longitude == latitude == 0:
        return None
    if not (abs(longitude) <= 360 and abs(latitude) <= 90 and -500 < (height or 0) < 50_000):
        return None
    return longitude, latitude, height or 0.0


def parse_site(given: str | Sequence[float]) -> Site:
    """A name, or east longitude, latitude and height."""
    site = site_named(given) if isinstance(given, str) else None
    try:
        words = re.split(r"[,\s]+", given.strip()) if isinstance(given, str) else given
        if site is None and len(words) in (2, 3):
            site = plausible_site(
                float(words[0]), float(words[1]), float(words[2]) if words[2:] else 0.0
            )
    except (TypeError, ValueError):
        pass
    if site is None:
        raise MlccfError(
            f"{given!r} is no site. Give LON,LAT,HEIGHT in degrees east, degrees and metres, or "
            f"one of {', '.join(names.partition('|')[0] for names in SITES)}."
        )
    return site


def _plain(name: str) -> str:
    return re.sub(r"observatory|[^a-z0-9]", "", name.lower())


@cache
def _by_name() -> dict[str, Site]:
    return {_plain(name): site for names, site in SITES.items() for name in names.split("|")}
