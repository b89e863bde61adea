"""The same exposure given twice: as a copy of its file, or as two products of one pipeline."""

import hashlib
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.formats.cards.stamps import DAY_S
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.records.spectrum import Spectrum, split_orders

_STRIDE = 7
"""Every so many pixels tell two exposures apart as surely as all."""


class Fingerprint(NamedTuple):
    """What an exposure is known by, whatever its file is called."""

    data: str
    shot: str
    """Instrument, object and start, which its pipeline's other products share. Empty if unknown."""
    product: str

    @classmethod
    def of(cls, spectrum: Spectrum) -> "Fingerprint":
        """That of an exposure."""
        origin, pointing = spectrum.provenance, spectrum.pointing
        digest = hashlib.sha256(repr((pointing, spectrum.berv_kms, origin.row)).encode())
        with np.errstate(all="ignore"):
            for values, stride in ((spectrum.flux, _STRIDE), (spectrum.wave, _STRIDE**3)):
                for order in split_orders(values):
                    digest.update(np.asarray(order)[::stride].astype("<f8").tobytes())
        make, _, product = origin.sources.get("instrument", "").partition(" ")
        start = origin.start_mjd_utc
        shot = (
            f"{make} {name_key(spectrum.object)} {start * DAY_S:.0f}" if product and start else ""
        )
        return cls(digest.hexdigest()[:20], shot, product)


@dataclass
class SeenExposures:
    """The first holder of each fingerprint."""

    _by_data: dict[str, str] = field(default_factory=dict)
    _by_shot: dict[str, tuple[str, str]] = field(default_factory=dict)

    def first(self, holder: str, marks: Fingerprint) -> str:
        """The holder that had this exposure first, which is this one if it is new."""
        other, product = self._by_shot.get(marks.shot, (holder, marks.product))
        if marks.data not in self._by_data and product != marks.product:
            return other
        if marks.shot:
            self._by_shot.setdefault(marks.shot, (holder, marks.product))
        return self._by_data.setdefault(marks.data, holder)

    def hand_over(self, holder: str, marks: Fingerprint) -> None:
        """Make this the first holder, in place of one that is gone."""
        self._by_data[marks.data] = holder
        if marks.shot:
            self._by_shot[marks.shot] = holder, marks.product


def repeated(original: str) -> Note:
    """The note on an exposure that was given before."""
    return Flag.REPEATED_INPUT.note(
        f"This is the same exposure as {original}, and counts only once."
    )
