"""The keys that an instrument's description may have, and the check of a user's file."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.settings import FRAMES, MEDIA, ZERO_POINTS
from mlccf_cli.formats.descriptions.units import angstroms_per
from mlccf_cli.frames.sites import parse_site

Table = dict[str, Any]
ERROR_ROLES = ("error", "variance", "inverse_variance", "relative_error")
ROLES = ("wave", "flux", *ERROR_ROLES, "blaze", "bad", "good")
LAYOUTS = ("auto", "images", "tables", "text")

_TEXTS = (
    "name",
    "title",
    "extends",
    "prefix",
    "medium",
    "frame",
    "frame_doubt",
    "wave_unit",
    "zero_point",
    "label",
    "usual_mode",
    "former",
)
_SWITCHES = (
    *("tried", "precise_berv", "berv_has_secular", "dopcor_is_frame", "first_card_counts"),
    *("in_space", "wave_is_vacuum"),
)
_SCHEMA: dict[str, tuple[type, ...]] = {
    **dict.fromkeys(_TEXTS, (str,)),
    **dict.fromkeys(_SWITCHES, (bool,)),
    **dict.fromkeys(("refuse", "caution", "variant", "jumps"), (list,)),
    "priority": (int,),
    "site": (str, list),
    "match": (dict, list),
    **dict.fromkeys(("data", "sky", "cards", "beside", "stars", "arms", "eras"), (dict,)),
}
_DATA_SCHEMA: dict[str, tuple[type, ...]] = {
    **dict.fromkeys((*ROLES, "hdu"), (str, int, list)),
    **dict.fromkeys(("layout", "wave_scale", "wave_file", "degree", "coefficients"), (str,)),
    "parts": (list,),
    "parts_where": (dict, list),
    "wave_grid": (list,),
    "rows_where": (dict,),
    "bad_bits": (int,),
    **dict.fromkeys(("split_at_gaps", "sort"), (bool,)),
}
_CARD_ROLES = (
    *("object", "start", "clock", "end", "mid", "exposure", "mid_fraction", "mid_seconds"),
    *("time_scale", "ra", "dec", "equinox", "pm_ra", "pm_dec", "parallax", "observatory"),
    *("longitude", "latitude", "height", "berv", "drift", "star_velocity", "epoch"),
    *("any_time", "n_joined", "starts", "ends", "each_exposure", "bjd", "mid_bjd", "time_place"),
    *("system", "airmass", "zenith_distance", "elevation", "hour_angle", "sidereal_time"),
    *("spectrograph", "arm", "mode", "era", "wave_unit"),
)
_STARS_SCHEMA: dict[str, tuple[type, ...]] = {
    "table": (str, int),
    "keep": (dict, list),
    **dict.fromkeys(("exposures", "key"), (str,)),
}
_BESIDE_SCHEMA: dict[str, tuple[type, ...]] = dict.fromkeys(("blaze", *ERROR_ROLES), (str, list))
_CHOICES = {
    "medium": MEDIA,
    "frame": (*FRAMES, "rest"),
    "zero_point": ZERO_POINTS,
    "layout": LAYOUTS,
    "wave_scale": ("linear", "log10", "ln"),
    "unit": ("", "hours", "packed", "seconds", "tai"),
    "of": ("star", "telescope", "field"),
}


@dataclass(frozen=True)
class Card:
    """Where a quantity stands in the header, and how to bring it to mlccf's unit."""

    card: str
    scale: float = 1.0
    offset: float = 0.0
    unit: str = ""
    pattern: str = ""
    """A regular expression whose first group is the value."""
    times: str = ""
    """Another card, to multiply by."""
    of: str = "star"
    """What a right ascension is that of."""
    hdu: str = ""
    """If the value is no card, but the mean of this image or of a column of this table."""


def check_description(table: Table) -> Table:
    """The table with keys and choices in lower case. A misspelt key would change a velocity."""
    table = _check_keys(table, _SCHEMA, "")
    for key in {"data", "sky"} & table.keys():
        table[key] = _check_keys(table[key], _DATA_SCHEMA, f"{key}.")
    if "stars" in table:
        table["stars"] = _check_keys(table["stars"], _STARS_SCHEMA, "stars.")
        _check_rule(table["stars"].get("keep", {}))
    if "beside" in table:
        table["beside"] = _check_keys(table["beside"], _BESIDE_SCHEMA, "beside.")
        for entry in table["beside"].values():
            if isinstance(entry, list) and [type(word) for word in entry] != [str, str]:
                raise MlccfError(f"beside has {entry!r}. Give a card, or two parts of a name.")
    for rule in [table.get("data", {}).get("parts_where", {})]:
        for one in rule if isinstance(rule, list) else [rule]:
            _check_rule({key: str(x) for key, x in one.items()} if isinstance(one, dict) else one)
    if "cards" in table:
        schema = dict.fromkeys(_CARD_ROLES, (str, dict, list))
        table["cards"] = _check_keys(table["cards"], schema, "cards.")
        for entry in table["cards"].values():
            parse_cards(entry)
    if "wave_unit" in table and angstroms_per(table["wave_unit"]) is None:
        raise MlccfError(f"wave_unit is {table['wave_unit']!r}. Give Angstrom, nm or um.")
    _check_zero_points(table)
    if "site" in table:
        parse_site(table["site"])
    for key, needed in (("refuse", {"match", "as"}), ("caution", {"match", "flag", "message"})):
        if any(not isinstance(rule, dict) or set(rule) != needed for rule in table.get(key, [])):
            raise MlccfError(f"each [[{key}]] needs just the keys {', '.join(sorted(needed))}.")
    for holder in (table, *table.get("refuse", []), *table.get("caution", [])):
        _check_rule(holder.get("match", {}))
    if "variant" in table:
        table["variant"] = [check_description(variant) for variant in table["variant"]]
    return table


def _check_zero_points(table: Table) -> None:
    for key, days in (("jumps", table.get("jumps", [])), ("eras", table.get("eras", {}).values())):
        if any(type(day) is not date for day in days):
            raise MlccfError(
                f"{key} holds what is no date. Write it like 2015-05-28, without quotes."
            )
    for arm, ends in table.get("arms", {}).items():
        are_numbers = isinstance(ends, list) and all(type(x) in (int, float) for x in ends)
        if not (are_numbers and len(ends) == 2 and ends[0] < ends[1]):
            raise MlccfError(f"arms.{arm} is {ends!r}. Give its range in Angstrom: [5200, 9600].")
    _check_rule({"": table.get("usual_mode", "")})


def _check_keys(table: object, schema: Mapping[str, tuple[type, ...]], where: str) -> Table:
    if not isinstance(table, dict):
        raise MlccfError(f"{table!r} stands where a table is needed. See the manual's examples.")
    result = {}
    for key, value in ((key.lower(), value) for key, value in table.items()):
        if key not in schema:
            raise MlccfError(f"unknown key {where}{key}. The keys are {', '.join(sorted(schema))}.")
        if type(value) not in schema[key]:
            kinds = " or ".join(kind.__name__ for kind in schema[key])
            raise MlccfError(f"{where}{key} is {value!r}. Give a {kinds}.")
        if key in _CHOICES and (value := value.lower()) not in _CHOICES[key]:
            raise MlccfError(f"{where}{key} is {value!r}. Give one of {', '.join(_CHOICES[key])}.")
        result[key] = value
    return result


def _check_rule(rule: object) -> None:
    for one in rule if isinstance(rule, list) else [rule]:
        for pattern in one.values() if isinstance(one, dict) else [one]:
            try:
                re.compile(pattern if isinstance(one, dict) else None)  # type: ignore[type-var]
            except (re.error, TypeError) as error:
                raise MlccfError(
                    f'the match {pattern!r} is not valid. Give CARD = "regular expression".'
                ) from error


def parse_cards(entry: object) -> tuple[Card, ...]:
    """The cards of one quantity, from a name, a table, or a list of them."""
    schema: dict[str, tuple[type, ...]] = dict.fromkeys(
        ("card", "unit", "pattern", "times", "of", "hdu"), (str,)
    )
    schema |= dict.fromkeys(("scale", "offset"), (int, float))
    cards = []
    for one in entry if isinstance(entry, list) else [entry]:
        table = _check_keys({"card": one} if isinstance(one, str) else one, schema, "cards.*.")
        if "card" not in table:
            raise MlccfError(f'{one!r} names no card. Add card = "NAME".')
        _check_rule({"": table.get("pattern", "")})
        table["card"] = " ".join(table["card"].upper().removeprefix("HIERARCH ").split())
        cards.append(Card(**table | {key: table.get(key, "").upper() for key in ("times", "hdu")}))
    return tuple(cards)
