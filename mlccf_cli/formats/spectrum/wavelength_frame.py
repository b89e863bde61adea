"""The medium and the rest frame of a file's wavelengths, by its cards and its instrument."""

import math
from dataclasses import dataclass

from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.formats.descriptions.instrument import Instrument
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.layouts.found import FoundArrays

_MEDIA = {"AIR": "air", "VAC": "vacuum", "VACUUM": "vacuum"}
_FRAMES = {
    "TOPOCENT": "observer",
    "GEOCENTR": "geocentric",
    "BARYCENT": "barycentric",
    "HELIOCEN": "heliocentric",
    "LSRK": "lsrk",
    "LSRD": "lsrd",
    "GALACTOC": "galactocentric",
    "LOCALGRP": "local-group",
    "CMBDIPOL": "cmb",
    "SOURCE": "rest",
}
_FRAME_CARDS = ("SPECSYS", "SPECSYS[0-9]*", "TSPEC[0-9]*")
"""The standard's card, that card with an axis's number, and its form for a table's column."""
_SIGNS_OF_A_CORRECTION = ("*BERV*", "*BARY*", "*HELIO*", "*HEL_*", "*VHEL*", "BCV", "*VCOR*")


@dataclass(frozen=True)
class StatedMedium:
    """Air or vacuum, or None; where that was said; and any contradiction."""

    medium: str | None
    source: str = ""
    notes: tuple[Note, ...] = ()


def read_medium(header: Header, instrument: Instrument, found: FoundArrays) -> StatedMedium:
    """A file may hold both media, so the name of the array that was taken comes first."""
    if found.medium:
        return StatedMedium(found.medium, "the name of the wavelengths")
    said = [(x, "AIRORVAC") for x in _choices(header, "AIRORVAC", _MEDIA)]
    if instrument.medium and not said:
        return StatedMedium(instrument.medium, f"that of {instrument.name}")
    if not instrument.medium:
        is_vacuum = instrument.wave_is_vacuum and found.axis_is_wave
        said += [(x, "CTYPE1") for x in ["vacuum" if is_vacuum else found.axis_medium] if x]
        flags = (x for x in header.values("VACUUM") if isinstance(x, bool))
        said += [("vacuum" if x else "air", "VACUUM") for x in flags]
    if not said:
        return StatedMedium(None)
    medium, source = said[0]
    rivals = (f"{source} says {medium}, but {key} says {x}." for x, key in said if x != medium)
    if text := next(rivals, ""):
        note = Flag.MEDIUM_ASSUMED.note(f"{text} It was taken as {medium}; they are 83 km/s apart.")
        return StatedMedium(medium, source, (note,))
    return StatedMedium(medium, source)


def is_moved(header: Header, instrument: Instrument, found: FoundArrays) -> bool:
    """Whether someone has shifted the wavelengths with IRAF's dopcor, for a purpose unknown."""
    return not instrument.dopcor_is_frame and bool(found.doppler_z or header.keys("DOPCOR*"))


def read_frame(header: Header, instrument: Instrument, found: FoundArrays) -> tuple[str, str, bool]:
    """The frame, its source, and whether it is only assumed."""
    keys = [key for pattern in _FRAME_CARDS for key in header.keys(pattern)]
    said = {frame: key for key in keys[::-1] for frame in _choices(header, key, _FRAMES)}
    if len(said) > 1:
        return "unknown", f"{' and '.join(sorted({*said.values()}))} give several frames", False
    for stated, key in said.items():
        if stated != "observer" or math.isfinite(found.doppler_z):
            return stated, key, False
    moved = is_moved(header, instrument, found)
    undoable = bool(found.doppler_z) and math.isfinite(found.doppler_z)
    if moved and not (undoable and instrument.frame in ("observer", None)):
        return "unknown", "DOPCOR has moved the wavelengths", False
    if instrument.frame:
        return instrument.frame, f"that of {instrument.name}", False
    if instrument.frame_doubt:
        return "unknown", instrument.frame_doubt, False
    for key in (key for pattern in _SIGNS_OF_A_CORRECTION for key in header.keys(pattern)):
        if header.get(key) not in (0, None, "") and not undoable:
            return "unknown", f"{key} may or may not have been applied", False
    return "observer", "assumed, since no card speaks of a correction", True


def _choices(header: Header, key: str, meanings: dict[str, str]) -> list[str]:
    """The meaning of the card, each time that it stands in the header."""
    if key in header and header.damaged(key):
        raise UnreadableError(f"the card {key} is damaged. Correct it.")
    words = [str(x).strip().upper() for x in header.values(key) if x is not None and str(x).strip()]
    if odd := next((word for word in words if word[:8] not in meanings), None):
        raise UnreadableError(f"{key} is {odd!r}. Set it to one of {', '.join(meanings)}.")
    return [meanings[word[:8]] for word in words]
