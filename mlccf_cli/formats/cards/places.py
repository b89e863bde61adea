"""Where the star is, from whatever cards a header has for it."""

import math
import re
from dataclasses import replace

import erfa
import numpy as np

from mlccf_cli.formats.cards.angles import degrees
from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.records.pointing import MAX_MOTION_MAS, MAX_PARALLAX_MAS, Target

IN_HOURS = re.compile(r"hour|\bhrs?\b|[\[(]h[\])]", re.IGNORECASE)


def read_target(lookup: CardLookup) -> tuple[Target | None, str, str]:
    """The position, its cards, and what it is that of: the star, the telescope or the field.

    Cards pair up by their place in the two lists, so a catalogue's never meets a telescope's.
    """
    pairs = zip(lookup.cards.get("ra", ()), lookup.cards.get("dec", ()), strict=False)
    for place, pair in enumerate(pairs):
        one = replace(lookup, cards={"ra": pair[:1], "dec": pair[1:]})
        for ra_hit, dec_hit in zip(one.hits("ra"), one.hits("dec"), strict=False):
            said = "hours" if IN_HOURS.search(lookup.header.comment(ra_hit.key)) else ""
            ra = degrees(ra_hit.value, ra=True, unit=ra_hit.card.unit or said)
            dec = degrees(dec_hit.value, unit=dec_hit.card.unit)
            if (
                ra is None
                or dec is None
                or not (0 <= ra <= 360 and abs(dec) <= 90)
                or ra == dec == 0
            ):
                continue
            source = f"{ra_hit.key}, {dec_hit.key}"
            equinox, key = lookup.number("equinox", 1850, 2100)
            if equinox is not None and equinox != 2000:
                to_date = erfa.pmat06(*erfa.epj2jd(equinox))
                place_j2000 = erfa.c2s(to_date.T @ erfa.s2c(*np.radians([ra, dec])))
                ra, dec = math.degrees(place_j2000[0]) % 360, math.degrees(place_j2000[1])
                source += f", precessed from {key}"
            if place:  # Motions belong to the first pair, the catalogue's.
                return Target(ra, dec), source, ra_hit.card.of
            motions = [
                lookup.number(r, -MAX_MOTION_MAS, MAX_MOTION_MAS) for r in ("pm_ra", "pm_dec")
            ]
            motions.append(lookup.number("parallax", 0, MAX_PARALLAX_MAS))
            source = ", ".join([source, *(key for value, key in motions if value)])
            target = Target(ra, dec, *(value or 0.0 for value, _ in motions))
            epoch = lookup.number("epoch", 1900, 2100)[0] or target.epoch
            return replace(target, epoch=epoch), source, ra_hit.card.of
    return None, "", "star"
