"""The name of an exposure's zero point: its spectrograph, arm, mode and era."""

import re
from collections.abc import Sequence
from datetime import date

from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.formats.descriptions.instrument import Instrument, spectrograph_named
from mlccf_cli.formats.files.header import to_number
from mlccf_cli.frames.earth import MJD_EPOCH
from mlccf_cli.records.zero_points import ZeroPointNames

_BOTH_ARMS = 0.5
"""A file that has this share of the range of two arms is merged from them."""


def read_zero_points(
    lookup: CardLookup, instrument: Instrument, span_angstrom: tuple[float, float]
) -> ZeroPointNames:
    """A reader of many spectrographs takes the arms, usual mode and eras of the one it finds."""
    name, rules = instrument.label or instrument.family, instrument
    if stated := lookup.text("spectrograph")[0].lower() if _reads_many(instrument) else "":
        rules = spectrograph_named(stated) or instrument
        name = stated if _reads_many(rules) else rules.label or rules.family
        name = _word(name, "-") if instrument.is_known else name
    elif not instrument.is_known:
        return ZeroPointNames()
    arm = _word(lookup.text("arm")[0]) or _arm_by_wavelength(rules, span_angstrom)
    mode = _word(lookup.text("mode")[0])
    if re.fullmatch(rules.usual_mode, mode, re.IGNORECASE):
        mode = ""
    stem = "_".join(filter(None, (name, arm, mode)))
    if era := lookup.text("era")[0]:
        number = to_number(era)
        whole = f"{stem}_era{_word(era) if number is None else format(number, 'g')}"
        return ZeroPointNames((whole,), (), whole)
    if rules.eras:
        eras = sorted(rules.eras, key=rules.eras.__getitem__)
        jumps = tuple(_mjd(rules.eras[era]) for era in eras[1:])
        return ZeroPointNames(tuple(f"{stem}_era{era}" for era in eras), jumps, stem)
    return _by_jumps(stem, rules.jumps)


def former_zero_points(lookup: CardLookup, instrument: Instrument) -> ZeroPointNames:
    """As release 0.2 named them: by the reader alone, and the jumps that it knew."""
    is_new = not instrument.is_known or instrument.former == "unknown"
    stem = lookup.header.text("INSTRUME").strip().lower() if is_new else instrument.family
    return _by_jumps(stem, () if instrument.former else instrument.jumps)


def _reads_many(instrument: Instrument) -> bool:
    return not instrument.is_known or "spectrograph" in instrument.own_roles


def _by_jumps(stem: str, jumps: Sequence[date]) -> ZeroPointNames:
    """An era is named after the year of its jump; a later jump of that year, after its day."""
    days = sorted(set(jumps))
    names = [f"{stem}_pre{days[0].year}" if days else stem]
    for day in days:
        names.append(x if (x := f"{stem}_post{day.year}") not in names else f"{stem}_post{day}")
    return ZeroPointNames((*names,), tuple(map(_mjd, days)), stem)


def _arm_by_wavelength(instrument: Instrument, span: tuple[float, float]) -> str:
    shares = {
        _word(arm): (min(span[1], high) - max(span[0], low)) / (high - low)
        for arm, (low, high) in instrument.arms.items()
    }
    if sum(share > _BOTH_ARMS for share in shares.values()) > 1:
        return ""
    return max(shares, key=shares.__getitem__, default="")


def _word(text: str, gap: str = "") -> str:
    return re.sub(r"[^a-z0-9.]+", gap, text.lower()).strip("-")


def _mjd(day: date) -> float:
    return float((day - MJD_EPOCH.date()).days)
