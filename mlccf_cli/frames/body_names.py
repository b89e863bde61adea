"""Whether an object's name is that of the Sun, the sky, or another body of the solar system.

A name counts only if the body is all that it says, so ``IO And``, ``Saturn Nebula`` and ``solar
twin`` stay stars.
"""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

SUN, SKY, DAY_SKY, MOON = "the Sun", "the sky", "the day sky", "the Moon"
PLANETS = ("Mercury", "Venus", "Earth", "Mars", "Jupiter", "Saturn", "Uranus", "Neptune")
"""In the sequence of ERFA's numbers."""

_STANDARDS = {
    MOON: "moon moonlight lunar luna lune mond lua maan",
    DAY_SKY: "day daysky daytime daylight bluesky skylight twilight twilightsky dusk dawn skyflat",
    SUN: "sun sunlight solar sol soleil sonne sole",
    SKY: "sky ciel cielo himmel",
}
"""Where a name has several, as in ``solar (Moon)``, the earlier tells the light's path."""
_MOONS = {
    "Mars": "phobos deimos",
    "Jupiter": "io europa ganymede ganymed callisto amalthea himalia",
    "Saturn": "titan rhea iapetus dione tethys enceladus mimas hyperion phoebe",
    "Uranus": "titania oberon ariel umbriel miranda",
    "Neptune": "triton",
}
_OTHER_SPELLINGS = {"mercure": "Mercury", "merkur": "Mercury", "saturne": "Saturn"}
_MINOR_BODIES = """
    pluto charon eris haumea makemake ceres pallas juno vesta astraea hebe iris flora metis hygiea
    hygeia parthenope victoria egeria irene eunomia psyche thetis melpomene fortuna massalia lutetia
    kalliope thalia themis phocaea proserpina euterpe bellona amphitrite urania euphrosyne pomona
    polyhymnia circe leukothea atalante fides leda laetitia harmonia daphne isis ariadne nysa
    eugenia hestia aglaja doris pales virginia nemausa kalypso alexandra pandora ausonia angelina
    cybele hesperia sappho sylvia thisbe julia antiope minerva camilla hermione antigone nausikaa
    kleopatra bamberga dembowska eleonora aquitania eros papagena patientia davida herculina
    interamnia apophis bennu ryugu didymos phaethon
"""
"""The dwarf planets, and the asteroids that are bright or well known."""
_KINDS = re.compile(r"\b(asteroid|comet|minor planet)\b")
_DESIGNATION = re.compile(
    r"\(\d+\) ?[A-Za-z]{3,}.*|(\d+[PI]|[CP])/\w.*|(\(\d+\) ?)?(19|20)\d\d [A-HJ-Y][A-HJ-Z]\d{0,3}"
)
"""As the Minor Planet Center writes them: (433) Eros, 67P/..., C/2020 F3 and 2005 YU55."""
_FILLERS = """
    the la le der planet spectrum spec light reflected scattered std standard rv ref reference calib
    cal test obs exp full half quarter bright blue evening morning zenith flat time centre center
    disc disk limb equator north south east west pole crater mare tycho copernicus
"""
_LONGEST_COUNTER = 3
"""A longer number is a catalogue's, unless it is a date."""


@dataclass(frozen=True)
class NamedBody:
    """What a name says that the object is."""

    name: str
    planet: str = ""
    """The planet that it is, or that it goes round."""
    is_exact: bool = True
    """False if the name also has a number, which could be a star's in some list."""


@lru_cache(maxsize=64)
def body_named(name: str) -> NamedBody | None:
    """None for a star's name."""
    name = name.strip()[:100]
    plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode().lower()
    if _DESIGNATION.fullmatch(name) or _KINDS.search(plain.replace("_", " ")):
        return NamedBody(name)
    plain = re.sub(r"(19|20)\d\d-?[01]\d-?[0-3]\d", " ", plain)
    numbers = re.findall(r"\d+", plain)
    words = [x for x in re.findall(r"[a-z]+", plain) if x not in _FILLERS.split()]
    bodies = [_bodies().get(word) for word in words]
    if not words or None in bodies or any(len(x) > _LONGEST_COUNTER for x in numbers):
        return None
    ranks = list(_bodies().values())
    name, planet = min(filter(None, bodies), key=ranks.index)
    return NamedBody(name, planet, is_exact=not numbers)


@lru_cache(maxsize=1)
def _bodies() -> dict[str, tuple[str, str]]:
    """For each word, the body and its planet. The more telling come first: ``Vesta/Sun``."""
    bodies = {x: (x.title(), planet) for planet, moons in _MOONS.items() for x in moons.split()}
    bodies |= {x.lower(): (x, x) for x in PLANETS if x != "Earth"}
    bodies |= {word: (x, x) for word, x in _OTHER_SPELLINGS.items()}
    bodies |= {x: (x.title(), "") for x in _MINOR_BODIES.split()}
    return bodies | {x: (name, "") for name, words in _STANDARDS.items() for x in words.split()}
