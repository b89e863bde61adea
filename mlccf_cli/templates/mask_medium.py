"""Whether a mask is in air or in vacuum, by matching it with the lines of the built-in stars."""

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.formats.tables.line_lists import LineMask
from mlccf_cli.frames.medium import to_vacuum
from mlccf_cli.templates.catalogue import first_edition_lines

_SAME_LINE_KMS = 2.0
"""Two lists give a line's place to this."""
_CHANCE_KMS = np.r_[-400:-120:7, 120:400:7]
"""Shifts at which any match is chance: they are clear of the 83 km/s between the media."""
_MIN_SIGMAS = 6.0
"""Over chance, whose spread is known only to a tenth."""
_INFRARED_ANGSTROM = 9000.0
"""Masks that begin beyond this are by custom in vacuum."""


def settle_mask(mask: LineMask, option: str | None) -> tuple[str, tuple[Note, ...]]:
    """The medium, and any doubt. An option is obeyed; the lines overrule the file."""
    seen, stated = _medium_of(mask), option or mask.medium
    if seen is None and stated is None:
        guess = "air" if mask.wave[0] < _INFRARED_ANGSTROM else "vacuum"
        text = (
            "The mask does not say air or vacuum, and its lines are not those of a built-in star. "
            f"It was taken as {guess}; if wrong, that is 83 km/s."
        )
        return guess, (Flag.MEDIUM_ASSUMED.note(text, "Give --template-medium."),)
    if seen is None or stated in (None, seen):
        return str(seen or stated), ()
    remedy = "They were overruled by --template-medium; check it." if option else None
    text = f"The mask should be in {stated}, but its lines are in {seen}. That is 83 km/s."
    note = Flag.MEDIUM_CONTRADICTED.note(text, remedy)
    return option or seen, (Note(f"template_{note.flag}", note.message),)


def _medium_of(mask: LineMask) -> str | None:
    for name in ("sun", "m-dwarf"):
        known = first_edition_lines(name)
        sequence = np.argsort(known.log_wave)
        lines, depths = known.log_wave[sequence], np.maximum(known.depth[sequence], 0)
        scores = {
            medium: _significance(np.log(wave), lines, depths)
            for medium, wave in (("vacuum", mask.wave), ("air", to_vacuum(mask.wave)))
        }
        if max(scores.values()) > max(_MIN_SIGMAS, 2 * min(scores.values())):
            return max(scores, key=scores.__getitem__)
    return None


def _significance(holes: Floats, lines: Floats, depths: Floats) -> float:
    """Of the depth of the lines that lie in the holes, against that at other shifts."""
    below, reach = np.r_[0, np.cumsum(depths)], _SAME_LINE_KMS / C_KMS
    places = holes + np.r_[0, _CHANCE_KMS][:, None] / C_KMS
    held = below[lines.searchsorted(places + reach)] - below[lines.searchsorted(places - reach)]
    there, *chance = held.sum(axis=1)
    return float((there - np.mean(chance)) / max(np.std(chance), 1 / 2))
