"""Where the telescope pointed, from whatever cards a header has for it."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace

from mlccf_cli.formats.cards.angles import degrees
from mlccf_cli.formats.cards.lookup import CardLookup, CardValue
from mlccf_cli.formats.descriptions.instrument import Instrument
from mlccf_cli.frames.equatorial import parse_year, system_and_equinox, system_named
from mlccf_cli.records.pointing import (
    MAX_MOTION_MAS,
    MAX_PARALLAX_MAS,
    SkyCards,
    StatedPlace,
    Target,
)

IN_HOURS = re.compile(r"hour|\bhrs?\b|[\[(]h[\])]", re.IGNORECASE)
_PLACEHOLDER = re.compile(r"[^A-Z]*|NN|N/?A|NONE|NULL|UNKNOWN|UNDEF(INED)?|INDEF", re.IGNORECASE)
_AIRMASSES = (1.0001, 10.0)
"""Exactly 1 is what a telescope writes when it does not know."""
_MAS_PER_SECOND_OF_TIME = 15_000.0


def read_sky_cards(lookup: CardLookup, instrument: Instrument) -> SkyCards:
    """Every position in the header, the best first, and what else tells of the pointing."""
    places = list(_places(lookup))
    if instrument.is_known and "ra" not in instrument.own_roles:
        # Its telescope may point at the centre of a field.
        places[1:] = [place for place in places[1:] if place.of == "star"]
    airmass, key = lookup.number("airmass", *_AIRMASSES)
    if airmass is None and (zenith := _zenith_distance(lookup)):
        airmass, key = 1 / math.cos(math.radians(zenith[0])), zenith[1]
    hour_angles, sidereal = (_angles_of_time(lookup, x) for x in ("hour_angle", "sidereal_time"))
    return SkyCards((*places,), airmass, key, hour_angles, sidereal)


def _places(lookup: CardLookup) -> Iterator[StatedPlace]:
    """Cards pair up by their place in the two lists, so a catalogue's never meets a telescope's."""
    pairs = zip(lookup.cards.get("ra", ()), lookup.cards.get("dec", ()), strict=False)
    frame = None
    for rank, pair in enumerate(pairs):
        one = replace(lookup, cards={"ra": pair[:1], "dec": pair[1:]})
        for ra_hit, dec_hit in zip(one.hits("ra"), one.hits("dec"), strict=False):
            if (place := _place(lookup, ra_hit, dec_hit)) is None:
                continue
            system, equinox, keys, doubt = frame = frame or _frame(lookup)
            if not re.search(r"2000|ICRS", ra_hit.key):
                source = f"{place.source}, in the system of {keys}" if keys else place.source
                place = replace(place, source=source, system=system, equinox=equinox, doubt=doubt)
            # Motions belong to the first pair, the catalogue's.
            yield place if rank else _with_motions(lookup, place)


def _place(lookup: CardLookup, ra_hit: CardValue, dec_hit: CardValue) -> StatedPlace | None:
    said = "hours" if IN_HOURS.search(lookup.header.comment(ra_hit.key)) else ""
    unit = ra_hit.card.unit or said
    ra, dec = (
        degrees(ra_hit.value, ra=True, unit=unit),
        degrees(dec_hit.value, unit=dec_hit.card.unit),
    )
    if ra is None or dec is None or not (0 <= ra <= 360 and abs(dec) <= 90) or ra == dec == 0:
        return None
    is_bare = isinstance(ra_hit.value, float) and not unit and ra_hit.card.scale == 1
    source = f"{ra_hit.key}, {dec_hit.key}"
    return StatedPlace(Target(ra, dec), source, ra_hit.card.of, may_be_hours=is_bare and ra < 24)


def _frame(lookup: CardLookup) -> tuple[str, float, str, str]:
    """The system, the equinox, their cards if they are not the usual ones, and any doubt."""
    system, system_key = lookup.text("system")
    written = ((_as_written(hit), hit.key) for hit in lookup.hits("equinox"))
    equinox, key = next((x for x in written if parse_year(x[0]) or system_named(x[0])), ("", ""))
    name, year = system_and_equinox(system, equinox)
    doubt = ""
    if twice := lookup.doubled("system") or (name != "ICRS" or not system) * lookup.doubled(
        "equinox"
    ):
        doubt = f"{twice} is there twice, with different values; the position was taken as {name}."
    elif not (system_named(system) or parse_year(system) or _PLACEHOLDER.fullmatch(system)):
        doubt = f"{system_key} = {system!r} is no known system; the position was taken as {name}."
    is_usual = name == "ICRS" or (name, year) == ("FK5", 2000.0)
    return name, year, "" if is_usual else " and ".join(filter(None, (system_key, key))), doubt


def _as_written(hit: CardValue) -> str:
    return f"{hit.value:.6f}" if isinstance(hit.value, float) else str(hit.value)


def _with_motions(lookup: CardLookup, place: StatedPlace) -> StatedPlace:
    found = [lookup.number(role, -MAX_MOTION_MAS, MAX_MOTION_MAS) for role in ("pm_ra", "pm_dec")]
    found.append(lookup.number("parallax", 0, MAX_PARALLAX_MAS))
    pm_ra, pm_dec, parallax = (value or 0.0 for value, _ in found)
    if any(card.unit == "seconds" for card in lookup.cards.get("pm_ra", ())):
        pm_ra *= _MAS_PER_SECOND_OF_TIME * math.cos(math.radians(place.target.dec_deg))
        pm_ra *= abs(pm_ra) <= MAX_MOTION_MAS
    years = [_as_written(hit) for hit in lookup.hits("epoch")]
    if system_named(lookup.text("system")[0]) == "ICRS" and (pm_ra or pm_dec):
        years.append(lookup.header.text("EPOCH"))  # With no equinox to mean, it is the position's.
    epoch = next(filter(None, map(parse_year, years)), Target.epoch)
    target = Target(place.target.ra_deg, place.target.dec_deg, pm_ra, pm_dec, parallax, epoch)
    source = ", ".join([place.source, *(key for value, key in found if value)])
    return replace(place, target=target, source=source)


def _zenith_distance(lookup: CardLookup) -> tuple[float, str] | None:
    for role, zero, sign in (("zenith_distance", 0, 1), ("elevation", 90, -1)):
        for hit in lookup.hits(role):
            if (angle := degrees(hit.value)) and 0 < zero + sign * angle < 85:
                return zero + sign * angle, hit.key
    return None


def _angles_of_time(lookup: CardLookup, role: str) -> tuple[float, ...]:
    """In degrees, all that the card can mean. A number may be hours, degrees or seconds."""
    for hit in lookup.hits(role):
        if isinstance(hit.value, float):
            readings = ((15, 24), (1, 360), (1 / 240, 86_400))
            return tuple(hit.value * x for x, most in readings if 0 < abs(hit.value) <= most)
        text = str(hit.value).strip().upper()
        sign = -1 if text.startswith("E") or text.endswith("E") else 1
        if angle := degrees(text.strip("EW "), ra=True):
            return (sign * angle,)
    return ()
