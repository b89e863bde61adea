"""The built-in types of star, and their lines. ``make library`` fits them."""

import json
from dataclasses import dataclass
from functools import cache, lru_cache
from importlib import resources

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.star_types import OWN_NAMES, parse_type
from mlccf_cli.kernels.gaussians import LineList

FIRST_EDITIONS = {
    "d0cc5d062ff988eccb3524b4c96c25aa9cae1d69b8a342c4840eb39c27739f49": "sun",
    "77cb3234b492d1fff10da66e35d7cbe229d3f41e6e61223cdfa4de584fd84e7d": "m-dwarf",
}
"""By checksum: the templates of the first release. A series that began with one keeps it."""


@dataclass(frozen=True)
class StarType:
    """One built-in template."""

    name: str
    type: str
    """Its spectral type, if it has one."""
    group: str
    """Those of a group are alike."""
    is_scout: bool
    """Whether it is tried first, to tell if the rest of its group are worth trying."""
    zero_point_kms: float
    """How far a velocity against it may be off for every star of its kind alike."""
    source: str
    span: tuple[float, float]
    checksum: str

    @property
    def is_cool(self) -> bool:
        """Whether it has a forest of lines, in which hydrogen's count for little."""
        return self.group in ("GK", "KM", "poor")

    @property
    def is_hot(self) -> bool:
        """Whether it has few lines but those of hydrogen and helium."""
        return self.group in ("OB", "BA", "I", "DA")


@cache
def star_types() -> dict[str, StarType]:
    """By name, from hot to cool."""
    path = resources.files("mlccf_cli.templates") / "data/types/catalogue.json"
    entries = json.loads(path.read_text("utf-8"))
    return {x["name"]: StarType(**{**x, "span": tuple(x["span"])}) for x in entries}


def nearest_type(name: str) -> StarType:
    """That of this name, or the nearest to this spectral type."""
    types = star_types()
    if name.lower() in types:
        return types[name.lower()]
    wanted = parse_type("DA" if name.lower() == "white-dwarf" else name)
    if wanted is None:
        raise MlccfError(
            f"name is {name!r}. Give a spectral type such as 'A0V', or one of "
            f"{', '.join(map(repr, OWN_NAMES))}."
        )
    known = [(its, x) for x in types.values() if (its := parse_type(x.type))]
    return min(known, key=lambda pair: wanted.distance(pair[0]))[1]


@lru_cache(maxsize=32)
def type_lines(name: str) -> LineList:
    """In vacuum, at rest."""
    return _read(f"types/{name}.csv", np.log([star_types()[name].span]))


@cache
def first_edition_lines(name: str) -> LineList:
    """The lines that were measured in the Sun or in Barnard's star, and no others."""
    with (resources.files("mlccf_cli.templates") / f"data/{name}.spans.csv").open() as spans:
        return _read(f"{name}.csv", np.log(np.loadtxt(spans, delimiter=",", ndmin=2)))


def _read(file: str, spans: Floats) -> LineList:
    with (resources.files("mlccf_cli.templates") / "data" / file).open() as lines:
        wave, depth, sigma_kms = np.loadtxt(lines, delimiter=",", unpack=True)
    return LineList(np.log(wave), depth, sigma_kms / C_KMS, spans)
