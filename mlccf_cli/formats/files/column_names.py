"""What a column's title says: the quantity, its unit, and its qualifiers.

Logs, target lists, masks, spectra and velocity tables all read their titles here. A qualifier may
stand in the name or in brackets, so ``date_mid``, ``mid date`` and ``date (mid)`` are one column.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

from mlccf_cli.base.text import shortened

_QUALIFIERS = {
    "moment": {
        "start": "START|BEG|BEGIN|BEGINNING|OPEN",
        "mid": "MID|MIDDLE|MIDPOINT|MIDEXP|CENTRE|CENTER|CENTRAL|AVG|MEAN",
        "end": "END|STOP|CLOSE|FINISH",
    },
    "medium": {"air": "AIR", "vacuum": "VAC|VACUUM|VACUO"},
    "scale": {
        "UTC": "UTC|UT|UT1|GMT|TU",
        "TT": "TT|TDT",
        "TDB": "TDB",
        "TAI": "TAI|IAT",
        "GPS": "GPS",
        "local": "LOCAL|LT|CIVIL",
    },
    "system": {
        "ICRS": "ICRS|ICRF",
        "FK5": "FK5",
        "FK4": "FK4",
        "GAPPT": "GAPPT|APP|APPARENT|JNOW|NOW",
    },
}
_FILLER = r"IN|OF|AT|THE|EXP|EXPOSURE|TIME|EQ|EQUINOX|EPOCH|POINT"
"""Words in brackets that add nothing to a qualifier, as in ``(start of exposure)``."""
_EQUINOX = r"[BJ]?(18[5-9]\d|19\d\d|20\d\d)(\.\d*)?"
_EPOCH = r"(?i)(?<![A-Z])EP(?:OCH)?[ =_]*J?(199\d(?:\.\d*)?|20\d\d(?:\.\d*)?)"
"""An earlier epoch is the old word for an equinox."""
_ZONE = r"(?i)(?<![A-Z])(?:UTC?|GMT) ?([+-]) ?(\d\d?(?:\.\d+)?)(?::?(\d\d))?H?(?!\d)"
_ZERO = r"[-_] ?(2[ ,]?4\d\d[ ,]?\d{3}(?:\.\d*)?|[3-6]\d000(?:\.\d*)?)(?!\d)"
_UNIT_ENDING = (
    r"_(?:IN_)?([KC]?M_?S(_?1)?|K?MPS|NM|UM|MICRONS?|AA|ANG|ANGSTROMS?|DEG(REES?)?|(?<!V_)RAD|"
    r"H|HRS?|HOURS?|S|SECS?|SECONDS?|(?:(?<=TIME_)|(?<=EXP_)|(?<=URE_))MINS?|MINUTES?|D|DAYS?|"
    r"(MAS|ARCSEC)(_?YR)?|K?PC|HMS|DMS)$"
)
_JOINED = (
    r"^(RA|DEC?)(?=[BJ]?\d{4})|^(WAVE|WAVELENGTH|LAMBDA|WL)(?=VAC|AIR)|"
    r"^(UTC?|[BHM]?JD|DATE|TIME|T)(?=(START|BEG|MID|END|UTC|TDB)$)|^(MID|START|END)(?=TIME|M?JD|UT)"
)
"""The first of two words that are usually written as one, as in RAJ2000 and UTSTART."""
_BRACKETS = r"[(\[{]([^()\[\]{}]*)[)\]}]"
_GLUE = "\ue000"
"""Stands for a blank or a delimiter inside brackets, while a line of titles is split."""
_LONGEST_TITLE = 200


@dataclass(frozen=True)
class ColumnName:
    """A column's title, taken apart. What the title does not say is empty."""

    title: str
    """As it is written, for messages."""
    name: str = ""
    """All outside the brackets, in capitals and with ``_`` between words: ``DATE_MID``."""
    stem: str = ""
    """The name without its unit and qualifiers: ``DATE``. That of ``UT start`` is empty."""
    unit: str = ""
    """Whatever in the brackets is no qualifier; else a unit that ends the name, like ``KMS``."""
    moment: str = ""
    """``start``, ``mid`` or ``end``: of an exposure, or of a mask's hole."""
    medium: str = ""
    """``air`` or ``vacuum``."""
    scale: str = ""
    """A time scale, such as ``UTC`` or ``TT``; or ``local``, for a zone that is not given."""
    zone_s: float = 0.0
    """How far its clock is ahead of UTC: -10800 for ``UTC-3``."""
    zero: float = 0.0
    """What was subtracted from its Julian dates: 2450000 for ``BJD-2450000``."""
    system: str = ""
    """Of a position, by its FITS name: ``ICRS``, ``FK5``, ``FK4`` or ``GAPPT``."""
    equinox: str = ""
    """Of a position: ``B1950``, ``J2000.0`` or ``2000``."""
    epoch: str = ""
    """Of a position: the year from which its proper motion counts."""

    def is_called(self, pattern: str) -> bool:
        """Whether a regular expression matches its whole name, or its stem."""
        return any(re.fullmatch(pattern, word) for word in (self.name, self.stem) if word)


Wanted = str | Callable[[ColumnName], bool]
"""A regular expression for a column's name or stem, or a test of the whole title."""


@lru_cache(maxsize=4096)
def parse_title(title: str, unit: str = "") -> ColumnName:
    """Take a title apart. ``unit`` is one that the file keeps elsewhere, as FITS does."""
    title = title.strip(" \t#!%\\'\"")[:_LONGEST_TITLE].replace(_GLUE, " ")
    text, zone_s, zero = title.replace("\u2212", "-"), 0.0, 0.0
    facts: dict[str, str] = {}
    if zone := re.search(_ZONE, text):
        zone_s = float(f"{zone[1]}1") * (3600 * float(zone[2]) + 60 * int(zone[3] or 0))
        text = text.replace(zone[0], "UTC")
    if epoch := re.search(_EPOCH, text):
        facts["epoch"], text = epoch[1], text.replace(epoch[0], "")
    if "JD" in text.upper() and (subtracted := re.search(_ZERO, text)):
        zero, text = float(re.sub("[ ,]", "", subtracted[1])), text.replace(subtracted[0], "")
    outside, remarks = _outside_and_remarks(text)
    name = re.sub(r"[\s_-]+|(?<!\d{4})\.", "_", outside.strip()).upper().rstrip("_")

    left = [_without_qualifiers(remark, facts) for remark in (*remarks, unit)]
    ending = re.search(_UNIT_ENDING, name)
    stem = name[: ending.start() if ending else None].lstrip("_")
    words = [x for word in stem.split("_") for x in re.sub(_JOINED, r"\g<0>_", word).split("_")]
    stem = "_".join(word for word in words if not _take_qualifier(word, facts))
    unit = left[-1] or " ".join(filter(None, left)) or (ending[1] if ending else "")
    return ColumnName(title, name, stem, unit, zone_s=zone_s, zero=zero, **facts)


def find_columns(titles: Sequence[ColumnName], wanted: Mapping[str, Wanted]) -> dict[str, int]:
    """For each key, the place of the first column that fits it. No column serves two keys.

    A column whose whole name fits comes before one that has a qualifier as well.
    """
    found: dict[str, int] = {}
    for by_stem in (False, True):
        for key, test in wanted.items():
            fitting = (
                place
                for place, title in enumerate(titles)
                if place not in found.values() and _fits(title, test, by_stem=by_stem)
            )
            if key not in found and (place := next(fitting, None)) is not None:
                found[key] = place
    return {key: found[key] for key in wanted if key in found}


def unused_columns(whose: object, titles: Sequence[str]) -> tuple[str, ...]:
    """What a run says of the columns that it did not use, if there are any."""
    words = "column was" if len(titles) == 1 else "columns were"
    return (f"{whose}: {len(titles)} {words} not used: {shortened(titles, 12)}.",) * bool(titles)


def glue_brackets(line: str) -> str:
    """A line of titles in which ``wave (air, nm)`` is one word, whatever parts the cells."""
    line = re.sub(r"(?<=[^\s,;|\"]) +(?=[(\[])", _GLUE, line)
    return re.sub(_BRACKETS, lambda match: re.sub(r"[\s,;]+", _GLUE, match[0]), line)


def _fits(title: ColumnName, test: Wanted, *, by_stem: bool) -> bool:
    if not isinstance(test, str):
        return test(title)
    return title.is_called(test) if by_stem else bool(re.fullmatch(test, title.name))


def _outside_and_remarks(text: str) -> tuple[str, list[str]]:
    """The text outside brackets, and each remark in brackets or after a slash or comma."""
    remarks, outside = re.findall(_BRACKETS, text), re.sub(_BRACKETS, " ", text)
    if unit := re.search(r"[ _]((?:[kc]?m|mas|arcsec)/\w+)\s*$|[/,](.*)", outside, re.I | re.S):
        return outside[: unit.start()], [*remarks, unit[1] or unit[2]]
    return outside, remarks


def _without_qualifiers(remark: str, facts: dict[str, str]) -> str:
    words = [word for word in re.split(r"[\s,;]+", remark) if word]
    kept = []
    for word in words:
        parts = re.split(r"[_=-]", word)
        others = [part for part in parts if not _take_qualifier(part.upper(), facts)]
        kept += [word] if others == parts else others
    if kept != words:
        kept = [word for word in kept if not re.fullmatch(_FILLER, word.upper())]
    return " ".join(kept).removeprefix("in ")


def _take_qualifier(word: str, facts: dict[str, str]) -> bool:
    """Whether the word is a qualifier. If so it is put among the facts."""
    if re.fullmatch(_EQUINOX, word):
        facts["equinox"] = word
        return True
    for kind, meanings in _QUALIFIERS.items():
        for meaning, pattern in meanings.items():
            if re.fullmatch(pattern, word):
                facts[kind] = meaning
                return True
    return False
