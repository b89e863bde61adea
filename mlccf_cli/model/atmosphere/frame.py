"""The frame in which the air's lines stand still."""

from dataclasses import dataclass

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.frames.medium import converted
from mlccf_cli.prepare.selection import Selection
from mlccf_cli.prepare.tellurics import observer_offset
from mlccf_cli.records.spectrum import Spectrum


@dataclass(frozen=True)
class ObserverFrame:
    """From the ln(lambda) of a selection to vacuum and the observer's frame, and back."""

    lag: float
    medium: str
    is_known: bool

    @classmethod
    def of(cls, spectrum: Spectrum, selection: Selection) -> "ObserverFrame":
        """If the spectrum has been moved by an unknown amount, this is only near it."""
        offset_kms, origin = observer_offset(spectrum), spectrum.provenance
        medium = selection.media[1] or selection.media[0] or origin.likely_medium or "air"
        is_known = offset_kms is not None and spectrum.frame not in ("rest", "unknown")
        return cls(selection.lag + to_lag(offset_kms or 0.0), medium, is_known)

    def places(self, log_wave: Floats) -> Floats:
        """In the observer's frame."""
        return converted(log_wave - self.lag, self.medium, "vacuum")

    def undone(self, places: Floats) -> Floats:
        """The inverse of ``places``."""
        return converted(places, "vacuum", self.medium) + self.lag
