"""What was done about the Earth's air in one exposure, and what that means for its row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.exposure.flags import add_notes, with_error_added
from mlccf_cli.fit.telluric_zero_point import Ruler
from mlccf_cli.model.atmosphere.series_residuals import RowResidual
from mlccf_cli.records.results import Measurement

if TYPE_CHECKING:
    from mlccf_cli.fit.cell import CellFit
    from mlccf_cli.fit.cell_removal import PixelShifts

OFFSET_SIGMAS, OFFSET_OVER_ERROR = 4.0, 2.0
"""An offset of the lines is flagged from so many of its own errors, and so many of the star's."""

Curve = tuple[Floats, Floats]
"""ln(lambda) in the frame of the result, and values there."""


@dataclass(frozen=True)
class CellFindings:
    """What the fit of a gas cell showed."""

    holds_star: bool = False
    shared_error_kms: float = 0.0
    """Of the wavelengths, beyond what the rows' own errors hold."""
    shifts: "PixelShifts | None" = None
    fit: "CellFit | None" = None
    """For pictures."""


@dataclass(frozen=True)
class AirFindings:
    """What was done about the atmosphere, and what it showed."""

    corrections: tuple[str, ...] = ()
    ruler: Ruler | None = None
    passed: Sequence[Curve] = ()
    sky: Sequence[Curve] = ()
    """For pictures: the transmission, and the sky over the star's continuum."""
    residuals: Sequence[RowResidual] = ()
    """If the star was fitted with it, and is the request's own."""
    cell: CellFindings | None = None

    @property
    def is_fitted(self) -> bool:
        """Whether the pixels rest on a fit of the atmosphere, and so on the star that it held."""
        if self.cell:
            return self.cell.holds_star
        return bool({"atmosphere", "zero_point"} & set(self.corrections))

    @property
    def added_error_kms(self) -> float:
        """Of the zero point that the lines have set, if they have."""
        if self.cell:
            return self.cell.shared_error_kms
        return (
            self.ruler.shared_error_kms if self.ruler and "zero_point" in self.corrections else 0.0
        )

    def onto(self, row: Measurement) -> Measurement:
        """The row with the ruler's reading, and the error or the flag that follows from it."""
        row, ruler = replace(row, corrections=self.corrections), self.ruler
        if ruler is None:
            return with_error_added(row, self.added_error_kms)
        row = replace(row, telluric_kms=ruler.offset_kms, telluric_err_kms=ruler.whole_error_kms)
        notes = [note for note in self.notes(row) if note.flag not in row.flags]
        return add_notes(with_error_added(row, self.added_error_kms), notes)

    def notes(self, row: Measurement) -> list[Note]:
        """A flag, if the lines are off by enough to matter to this row."""
        ruler = self.ruler
        if ruler is None or row.rv_err_kms is None or "zero_point" in self.corrections:
            return []
        if abs(ruler.offset_kms) < max(
            OFFSET_SIGMAS * ruler.whole_error_kms, OFFSET_OVER_ERROR * row.rv_err_kms
        ):
            return []
        text = (
            f"The atmosphere's lines lie {ruler.offset_kms:+.2f} km/s from their place, as when a "
            "star is off the slit's centre; the velocity is probably off by as much."
        )
        return [Flag.TELLURIC_OFFSET.note(text, "--zero-point tellurics takes it out.")]
