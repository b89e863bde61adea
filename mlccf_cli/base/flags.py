"""Every flag that an exposure's row can carry, with its gravity and its usual remedy.

docs/flags.md is checked against this list. Scripts depend on the words: add, but never rename.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import StrEnum
from typing import Any, Self

OK, WARNING, FAILED = "ok", "warning", "failed"
STATUSES = (OK, WARNING, FAILED)
"""In rising gravity. A row has the gravest of its flags'."""


@dataclass(frozen=True)
class Note:
    """A flag on one row, with its sentences and the status that it calls for."""

    flag: str
    message: str
    status: str = WARNING


def verdict(notes: Iterable[Note]) -> dict[str, Any]:
    """A row's status, flags and message, the gravest first."""
    notes = sorted(notes, key=lambda note: -STATUSES.index(note.status))
    return {
        "status": notes[0].status if notes else OK,
        "flags": tuple(dict.fromkeys(note.flag for note in notes)),
        "message": " ".join(note.message for note in notes),
    }


class FlagWord(StrEnum):
    """A flag's word, the status that it usually calls for, and what the user can usually do."""

    status: str
    remedy: str

    def __new__(cls, word: str, status: str = WARNING, remedy: str = "") -> Self:
        """A member is the word itself, so it compares equal to what a table holds."""
        flag = str.__new__(cls, word)
        flag._value_, flag.status, flag.remedy = word, status, remedy
        return flag

    def note(self, cause: str, remedy: str | None = None, *, status: str = "") -> Note:
        """The cause and then the remedy: the usual one, unless this case has a better."""
        message = f"{cause} {self.remedy if remedy is None else remedy}".strip()
        return Note(self.value, message, status or self.status)


class Flag(FlagWord):
    """The flags of files and exposures. Those of orbits are in ``orbit_flags``."""

    # Files and the run
    UNREADABLE = "unreadable", FAILED, "See the message."
    WRONG_KIND = "wrong_kind", FAILED, "Give a spectrum."
    TOO_LARGE = "too_large", FAILED, "Cut the file down."
    NO_DATA = "no_data", FAILED, "Check the file, --orders and --exclude."
    NO_OVERLAP = "no_overlap", FAILED, "Use another template, and check both units."
    NO_TEMPLATE = "no_template", FAILED, "Give more exposures, or another template."
    BAD_INPUT = "bad_input", FAILED, "See the message."
    WORKER_DIED = "worker_died", FAILED, "Give a smaller -j, and --resume."
    INTERNAL_ERROR = "internal_error", FAILED, "Report it, with the file."
    COLUMNS_GUESSED = (
        "columns_guessed",
        WARNING,
        "Choose with --columns wave=NAME,flux=NAME,error=NAME.",
    )
    UNUSED_COLUMN = "unused_column", WARNING, "Rename it, or take it out."
    AXIS_ASSUMED = "axis_assumed", WARNING, "Complete the header."
    UNIT_GUESSED = "unit_guessed", OK
    NOT_SAVED = "not_saved", WARNING, "Free some space or choose another place."

    # The peak and the orders
    NO_PEAK = (
        "no_peak",
        FAILED,
        "Try a closer template or a wider --rv-range, or join faint exposures with --save-ccf and "
        "mlccf combine.",
    )
    ORDERS_DISAGREE = (
        "orders_disagree",
        WARNING,
        "See --per-order, and check the wavelength solution and the template.",
    )
    WEAK_PEAK = "weak_peak", WARNING, "Confirm it with another exposure."
    FEW_LINES = "few_lines", WARNING, "Check that the velocity is plausible."
    SECOND_PEAK = (
        "second_peak",
        WARNING,
        "--rv-range chooses between them; a binary is better served by a two-template fit "
        "(todcor).",
    )
    DOUBLE_LINES = "double_lines", WARNING, "Measure both stars with mlccf todcor."
    ROUGH_ZERO_POINT = "rough_zero_point", OK
    EMISSION = "emission", OK
    POOR_MATCH = "poor_match", WARNING, "Use a closer template, or -t self."
    BROAD_LINES = "broad_lines", WARNING, "Give --vsini auto."
    RELATIVE = (
        "relative",
        WARNING,
        "For absolute ones, measure one exposure against a template at rest.",
    )
    TELLURICS_KEPT = (
        "tellurics_kept",
        WARNING,
        "Give --tellurics FILE, or none if they are corrected.",
    )
    TELLURICS_SEASONAL = "tellurics_seasonal", OK, "Give --tellurics model, or -t self."
    NO_TELLURIC_ZERO = "no_telluric_zero", WARNING, "Give --zero-point file."
    STILL_LINES = "still_lines", OK
    FOLLOWS_OBSERVER = (
        "follows_observer",
        WARNING,
        "Give --cell or another template, or leave those lines out with --exclude.",
    )
    SUNLIGHT = "sunlight", WARNING, "Subtract the sky, or discard this exposure."
    GAS_CELL = "gas_cell", WARNING, "Give its spectrum with --cell, or --exclude its range."
    NO_CELL_LINES = "no_cell_lines", FAILED, "Check the cell's file and --medium, or drop --cell."
    ORDERS_REJECTED = "orders_rejected", WARNING
    ORDERS_DROPPED = "orders_dropped", WARNING
    PARTIAL_OVERLAP = "partial_overlap", OK

    # Two stars
    NO_SECOND_STAR = (
        "no_second_star",
        WARNING,
        "A closer template for the first, such as -t self, or a wider --rv-range may show one.",
    )
    NO_THIRD_STAR = "no_third_star", WARNING, "For a pair, give --stars 2 or auto."
    BLENDED = "blended", WARNING, "Check this phase against the orbit."
    SWAP_POSSIBLE = "swap_possible", WARNING, "Check them against the orbit."
    WEAK_SECOND = "weak_second", WARNING, "Confirm it with another exposure."
    THIRD_PEAK = "third_peak", WARNING, "For a triple, give --stars 3."
    OFF_ORBIT = "off_orbit", WARNING, "Fit the orbit again, or drop --orbit."
    RATIO_DIFFERS = "ratio_differs", WARNING, "Measure this exposure by itself."
    LITTLE_MOTION = "little_motion", WARNING, "Add other phases, or give another template."
    SKY_VELOCITY = "sky_velocity", WARNING, "Confirm it with another exposure."

    # Combinations
    MIXED_FRAMES = (
        "mixed_frames",
        FAILED,
        "Combine each kind apart, or measure them again with a correction.",
    )
    MIXED_KINDS = "mixed_kinds", FAILED, "Combine each kind apart."
    FILES_DISAGREE = "files_disagree", WARNING, "This is their mean; see --each."
    MIXED_TEMPLATES = "mixed_templates", WARNING
    MIXED_CORRECTIONS = "mixed_corrections", WARNING, "Measure them again with the same options."
    MIXED_OBJECTS = "mixed_objects", WARNING, "For one velocity a file, give --each."
    REPEATED_INPUT = "repeated_input", WARNING, "Give each exposure once."
    SHORT_WINDOW = "short_window", WARNING, "Save them again with this --rv-range."

    # Medium, frame and time. Those that concern the template get ``template_`` in front.
    MEDIUM_ASSUMED = "medium_assumed", WARNING, "Give --medium."
    NO_BERV = (
        "no_berv",
        WARNING,
        "Supply that, or give --frame barycentric if it is already applied, or --bary none.",
    )
    FRAME_UNKNOWN = "frame_unknown", WARNING, "Give --frame observer or --frame barycentric."
    FRAME_ASSUMED = (
        "frame_assumed",
        WARNING,
        "Confirm that with --frame observer, or give --frame barycentric.",
    )
    NO_SECULAR = "no_secular", WARNING, "Give them with --coords or --targets."
    HELIOCENTRIC = "heliocentric", WARNING, "Give --coords, or complete the header."
    MEDIUM_CONTRADICTED = (
        "medium_contradicted",
        WARNING,
        "The lines were believed; check the header.",
    )
    FRAME_CONTRADICTED = "frame_contradicted", WARNING, "The lines were believed; check the header."
    TELLURIC_OFFSET = "telluric_offset", WARNING, "Check the wavelength solution."
    NO_EXPOSURE_TIME = "no_exposure_time", WARNING, "Add EXPTIME or DATE-AVG to the header."
    TIME_CONFLICT = "time_conflict", WARNING, "Correct the header, or give --observing-log."
    ROUGH_TIME = "rough_time", WARNING, "--observing-log can give the true time."
    JOINED_EXPOSURES = "joined_exposures", OK
    CARD_OVERRULED = "card_overruled", OK
    SITE_CONFLICT = "site_conflict", WARNING, "Give --site."
    POSITION_CONFLICT = "position_conflict", WARNING, "Give the star's with --coords or --targets."
    AIRMASS_MISMATCH = "airmass_mismatch", WARNING, "Check the time, the position and the site."
    RA_IN_HOURS = "ra_in_hours", OK
    SOLAR_SYSTEM = "solar_system", WARNING, "If it is a star, name it otherwise in --observing-log."
    FIELD_POSITION = "field_position", WARNING, "Give the star's own with --targets."
    REST_FRAME = "rest_frame", WARNING, "For the star's velocity, measure a file that is not."
    PIPELINE_FLAG = "pipeline_flag", WARNING, "See the pipeline's manual."
    NOT_IN_LOG = "not_in_log", WARNING, "Add a line for it."
    SHARED_LOG_LINE = "shared_log_line", WARNING, "Give each file a line, with its folder."
    NOT_IN_TARGETS = "not_in_targets", WARNING, "Add it to the table."
    IODINE = "iodine", WARNING, "Give its spectrum with --cell, or --exclude 5000:6300."
    STOCK_WAVELENGTHS = "stock_wavelengths", WARNING, "Calibrate the wavelengths."
    DOPCOR_UNDONE = "dopcor_undone", OK
    BERV_MISMATCH = "berv_mismatch", WARNING, "Choose with --bary."
    BELOW_HORIZON = (
        "below_horizon",
        WARNING,
        "Check the time, the coordinates, and that the longitude is east-positive.",
    )
    TEMPLATE_NO_BERV = "template_no_berv", WARNING, "See mlccf info, and set SPECSYS in its header."
    TEMPLATE_NOT_AT_REST = "template_not_at_rest", WARNING, "Give its velocity with --template-rv."


DOUBTED_FACT: dict[str, str] = {
    Flag.TIME_CONFLICT: "time",
    Flag.ROUGH_TIME: "time",
    Flag.JOINED_EXPOSURES: "time",
    Flag.SITE_CONFLICT: "site",
    Flag.FIELD_POSITION: "position",
    Flag.REST_FRAME: "frame",
    Flag.MEDIUM_ASSUMED: "medium",
}
"""What a reader's flag casts doubt on. It lapses where an option gives that, or it is not used."""
