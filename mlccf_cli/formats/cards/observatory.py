"""Where the telescope is. A longitude is held against the observatory's name and the horizon."""

import math
import re
from dataclasses import dataclass, replace

import erfa

from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.formats.cards.angles import degrees
from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.formats.cards.places import IN_HOURS
from mlccf_cli.formats.descriptions.instrument import Instrument
from mlccf_cli.frames import sites
from mlccf_cli.frames.correction import HORIZON_DEG, earth_motion
from mlccf_cli.records.pointing import Pointing, Site

SAME_SITE_DEG = 0.5
"""Telescopes that go by one observatory's name lie within this. It is worth up to 4 m/s."""
_EARTH_RADII_M = (6.3e6, 6.4e6)
"""From below the polar radius to above the highest mountain on the equator."""
_WESTWARD = re.compile(r"^(?!.*(east|neg|-\s*w)).*(\bwest|\+\s*w\b)", re.IGNORECASE)
_FACTORS = {1: "", -1: "west-positive", -15: "hours west", 15: "hours east"}
"""The ways in which a longitude is written."""


@dataclass(frozen=True)
class FoundSite:
    """A site, the cards that gave it, and any doubt."""

    site: Site | None
    source: str = ""
    notes: tuple[Note, ...] = ()


def read_site(lookup: CardLookup, instrument: Instrument, pointing: Pointing) -> FoundSite:
    """The standard's cards, else the instrument's own site, else whatever else the header has."""
    if instrument.in_space:
        return FoundSite(None, "none: it is in space")
    found = _read_site(lookup, instrument, pointing)
    doubled = (key for key in lookup.header.keys("OBSGEO-?") if lookup.header.ambiguous(key))
    if (twice := next(doubled, "")) and not instrument.first_card_counts:
        note = Flag.SITE_CONFLICT.note(f"{twice} is there twice, with different values.")
        return replace(found, notes=(*found.notes, note))
    return found


def _read_site(lookup: CardLookup, instrument: Instrument, pointing: Pointing) -> FoundSite:
    standard = _standard(lookup)
    if standard is None and instrument.site is not None:
        return FoundSite(sites.parse_site(instrument.site), f"that of {instrument.name}")
    mentions = ((hit, sites.site_mentioned(str(hit.value))) for hit in lookup.hits("observatory"))
    named = [FoundSite(site, f"{hit.key} = {hit.value}") for hit, site in mentions if site]
    named = named if instrument.site is None else []  # There the name only tells the instrument.
    readings = _readings(*standard, "") if standard else _from_other_cards(lookup)
    if not readings:
        return named[0] if named else FoundSite(None)
    if named:
        return _against_name(readings, named)
    return _against_sky(readings, pointing, is_standard=standard is not None)


def _standard(lookup: CardLookup) -> tuple[Site, str] | None:
    header = lookup.header
    longitude, latitude = degrees(header.get("OBSGEO-L")), degrees(header.get("OBSGEO-B"))
    if site := sites.plausible_site(longitude, latitude, header.number("OBSGEO-H")):
        return site, "OBSGEO-L, OBSGEO-B"
    xyz = [header.number(f"OBSGEO-{axis}") or 0.0 for axis in "XYZ"]
    if _EARTH_RADII_M[0] < math.hypot(*xyz) < _EARTH_RADII_M[1]:
        east, north, height = erfa.gc2gd(erfa.WGS84, xyz)
        return (math.degrees(east), math.degrees(north), float(height)), "OBSGEO-X, -Y, -Z"
    return None


def _from_other_cards(lookup: CardLookup) -> dict[Site, str]:
    for along, across in zip(lookup.hits("longitude"), lookup.hits("latitude"), strict=False):
        longitude, height = degrees(along.value), lookup.number("height", -500, 50_000)[0]
        if isinstance(along.value, str) and longitude is not None:
            longitude *= along.card.scale
        if site := sites.plausible_site(longitude, degrees(across.value), height):
            plain = along.card.scale == 1 and str(along.value)[-1] not in "EW"
            comment = lookup.header.comment(along.key) if plain else ""
            return _readings(site, f"{along.key}, {across.key}", comment)
    return {}


def _readings(site: Site, source: str, comment: str) -> dict[Site, str]:
    """Each place that the cards can mean, with its source. The first is the one that they claim."""
    claimed = (-1 if _WESTWARD.search(comment) else 1) * (15 if IN_HOURS.search(comment) else 1)
    readings: dict[Site, str] = {}
    for factor in sorted(_FACTORS, key=lambda factor: factor != claimed):
        if abs(factor * site[0]) <= 360:
            words = f"{source}, as {_FACTORS[factor]}" if factor != 1 else source
            readings.setdefault((factor * site[0], site[1], site[2]), words)
    return readings


def _against_name(readings: dict[Site, str], named: list[FoundSite]) -> FoundSite:
    places = [(one, one.site) for one in named if one.site]
    for site, source in readings.items():
        if any(max(sites.degrees_apart(site, place)) < SAME_SITE_DEG for _, place in places):
            return FoundSite(site, source)
    (claimed, source), (name, place) = next(iter(readings.items())), places[0]
    text = f"{source} give {claimed[0]:+.2f}, {claimed[1]:+.2f}, which is not at {name.source}."
    # If one coordinate is that observatory's and the pair is no other's, it is two against one.
    half = any(min(sites.degrees_apart(site, place)) < sites.SAME_MOUNTAIN_DEG for site in readings)
    if half and not any(map(sites.nearby_site_name, readings)):
        return replace(name, notes=(Flag.CARD_OVERRULED.note(f"{text} The name was believed."),))
    return FoundSite(claimed, source, (Flag.SITE_CONFLICT.note(f"{text} They were believed."),))


def _against_sky(readings: dict[Site, str], pointing: Pointing, *, is_standard: bool) -> FoundSite:
    claimed, source = next(iter(readings.items()))
    known = next((site for site in readings if sites.nearby_site_name(site)), None)
    if known == claimed:
        return FoundSite(claimed, source)
    if known is not None:
        meant = f"{readings[known]}, since that is {sites.nearby_site_name(known)}"
        if not is_standard:
            return FoundSite(known, meant)
        text = f"The standard makes the longitude east-positive, but it may be meant as {meant}."
        return FoundSite(claimed, source, (Flag.SITE_CONFLICT.note(text),))

    def sees_star(site: Site) -> bool:
        earth = earth_motion(replace(pointing, site=site))
        return earth is None or (earth.altitude_deg or 0) >= HORIZON_DEG

    other = claimed if is_standard else next(filter(sees_star, readings), claimed)
    if other == claimed:
        return FoundSite(claimed, source)
    text = (
        f"The star was below the horizon at {source}, so the site was taken from {readings[other]}."
    )
    return FoundSite(other, readings[other], (Flag.SITE_CONFLICT.note(text),))
