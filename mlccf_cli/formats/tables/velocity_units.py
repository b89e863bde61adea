"""The units of a table's velocities and times, and the zero of its times.

The table's own word comes first, then the user's, then the custom of its format. What is left is
assumed, with a warning.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import median

import erfa

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import OK, Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.orbit_settings import TableOptions
from mlccf_cli.formats.files.delimited import number
from mlccf_cli.formats.tables.cell_table import CellTable
from mlccf_cli.formats.tables.velocity_columns import TIME_ZERO, UNIT_ENDING, VelocityColumns
from mlccf_cli.frames.earth import MJD_ZERO

_SPEEDS = {"km/s": 1.0, "m/s": 1e-3, "cm/s": 1e-5}
_SPEED = r"(?:k|c|kilo)?m(?:et(?:er|re)s?)?[\W_]*(?:p|per)?[\W_]*s(?:ec(?:ond)?)?(?:[\W_]*1)?\W*"
_SAID_UNIT = re.compile(
    r"(?i)(?:(?<![a-z])RVs?|velocit\w+|vrad|units?)\b[^\d.;]{0,40}?(?<![a-z\d])(?<!\d )"
    r"([kc]?m(?:/s(?:ec)?|[\W_]s\W{0,4}1))(?![a-z/])"
)
"""As in "velocities in m/s", but not "an RV of 3 m/s"."""
_DAYS = {"H": 1 / 24, "HR": 1 / 24, "MIN": 1 / 1440, "S": 1 / erfa.DAYSEC}
_YEAR = r"A|([JB]|DEC(IMAL)?_?)?(YEARS?|YRS?)|[JB]EPOCH"
_NAMED_ZEROS = {r"[BH]?MJD\w*|M[BH]JD": MJD_ZERO, "BTJD|TBJD": 2_457_000.0, "BKJD": 2_454_833.0}

_JULIAN_DATES = (2_400_000.0, 2_500_000.0)
"""From 1858 to 2132. A time in this range is whole already."""

_REDUCED_DATES = (15_000.0, 100_000.0)
"""Five digits from the year 1900 on. Smaller ones count from 2440000 or 2450000."""

_YEARS = (1880.0, 2060.0)
"""Times that all lie in this range may be years."""

_LINE_WIDTHS_KMS, _ERRORS_IN_A_WIDTH = (2.0, 500.0), 50
"""The FWHM of a stellar CCF, and the least ratio of that to a velocity's error."""


@dataclass(frozen=True)
class TableClock:
    """From a table's times to Julian dates, or to its own days where its zero is not known."""

    days: float = 1.0
    zero: float = 0.0
    """As the table states it."""
    usual_zero: float = 0.0
    """For times of five digits."""
    user_zero: float = 0.0
    years: str = ""
    """``J`` or ``B``, for Julian or Besselian epochs."""

    def bjd(self, value: float) -> float:
        """One time."""
        if self.years and 1000 < value < 3000:
            return float(sum((erfa.epb2jd if self.years == "B" else erfa.epj2jd)(value)))
        value *= self.days
        if value >= _JULIAN_DATES[0]:
            return value
        if self.zero:
            return value + self.zero
        is_reduced = self.usual_zero and _REDUCED_DATES[0] <= value < _REDUCED_DATES[1]
        if self.user_zero and not (is_reduced and value + self.user_zero > _JULIAN_DATES[1]):
            return value + self.user_zero
        return value + self.usual_zero * bool(is_reduced)


@dataclass
class TableUnits:
    """Works out the units of one table. ``notes`` gathers what was not stated."""

    table: CellTable
    columns: VelocityColumns
    options: TableOptions
    notes: list[Note] = field(default_factory=list)

    def speeds(self) -> dict[str, float]:
        """For each velocity and error, the factor to km/s. Without a unit it has the first's."""
        roles = [x for x in self.columns.places if x.startswith(("rv", "error"))]
        stated = {role: self._stated_speed(role) for role in roles}
        first = stated["rv"] or self._unstated_speed()
        for role in roles:
            stated[role] = stated[role] or stated.get(role.replace("error", "rv")) or first
        return {role: _SPEEDS[unit] for role, unit in stated.items()}

    def clock(self) -> TableClock:
        """For the column of times."""
        title, place = self.columns.title("time"), self.columns.places["time"]
        unit, described = title.unit.upper(), self.table.descriptions.get(place, "")
        is_julian = "JD" in f"{title.name} {unit}" or title.name.startswith("JULIAN")
        is_stated = is_julian or unit in _DAYS or bool(re.fullmatch("D|DAYS?", unit or title.name))
        is_years = any(
            re.fullmatch(_YEAR, x) for x in (unit, title.stem, title.name.split("_")[-1])
        )
        if is_years or (self.options.time_unit == "year" and not is_stated):
            is_besselian = title.name in ("BYEAR", "BEPOCH") or "bessel" in described.lower()
            return TableClock(days=erfa.DJY, years="B" if is_besselian else "J")

        times = self._numbers(place)
        zero = sum(
            x
            for names, x in _NAMED_ZEROS.items()
            if title.is_called(names) or re.fullmatch(names, unit)
        )
        zero = self._stated_zero(f"{title.title} {unit}", described) or zero + title.zero
        is_told = is_stated or zero or self.options.time_unit or self.options.time_zero
        if not is_told and times and _YEARS[0] < min(times) and max(times) < _YEARS[1]:
            cause = f"The times in {title.title} may be years, but were taken as days."
            self.notes.append(OrbitFlag.TIME_ASSUMED.note(cause))
        is_reduced = title.is_called(r"[BH]JD(_?(UTC|TDB|TT|OBS))?|R[BH]?JD|JDB")
        return TableClock(
            _DAYS.get(unit, 1.0), zero, _JULIAN_DATES[0] * is_reduced, self.options.time_zero or 0.0
        )

    def _stated_zero(self, title: str, described: str) -> float:
        """In the title, in the column's description, or in a remark above the table."""
        subtracted = re.compile(r"(?i)(?:JD|date|time)\w*\W{0,3}(?:[-\u2212]|minus)\s*(\S.*)")
        remarks = (m[1] for x in self.table.remarks if (m := subtracted.search(x)))
        zeros = [
            TIME_ZERO.search(title),
            TIME_ZERO.search(described),
            *map(TIME_ZERO.match, remarks),
        ]
        found = [float(re.sub("[ ,]", "", x[1])) for x in zeros if x]
        return found[0] if found else 0.0

    def _numbers(self, place: int) -> list[float]:
        values = (number(x) for x in self.table.column(place))
        return [x for x in values if x is not None and abs(x) < 1e12]

    def _stated_speed(self, role: str) -> str:
        title = self.columns.title(role)
        ending = UNIT_ENDING.search(title.name)
        unit = (
            ending[1]
            if ending and not re.search(r"[(\[]", title.title) and title.unit in ("", "S")
            else title.unit
        )
        unit = unit.strip("-") or (ending[1] if ending else "")
        if unit and not (speed := _speed(unit)) and not self.options.unit:
            raise MlccfError(f"{title.title} has the unit {unit!r}. Give km/s or m/s, or --unit.")
        return speed if unit else ""

    def _unstated_speed(self) -> str:
        name = self.columns.title("rv").title
        said = {
            _speed(m[1])
            for x in self.table.remarks
            for m in _SAID_UNIT.finditer(x.replace("_", " "))
        }
        usual, source = next(self._customs(), ("", ""))
        if len(said) == 1:
            usual, source = said.pop(), "the table's remarks"
        if unit := self.options.unit:
            if usual not in ("", unit) and source != "radvel's custom":
                cause = f"{name} was taken as {unit}, as --unit says; by {source} it is in {usual}."
                self.notes.append(
                    OrbitFlag.UNIT_ASSUMED.note(cause, "Put the unit in the column's name.")
                )
            return unit
        if not usual:
            self.notes.append(
                OrbitFlag.UNIT_ASSUMED.note(f"{name} has no unit, and was taken as km/s.")
            )
        elif source != "radvel's custom":
            cause = f"{name} was taken as {usual}, by {source}."
            self.notes.append(
                OrbitFlag.UNIT_ASSUMED.note(cause, "--unit overrules that.", status=OK)
            )
        return usual or "km/s"

    def _customs(self) -> Iterator[tuple[str, str]]:
        """The units of the formats that have these columns, each with its source."""
        names = {title.name: i for i, title in enumerate(self.columns.titles)}
        velocity = self.columns.title("rv").name
        if velocity == "MNVEL":
            yield "m/s", "radvel's custom"
        if velocity.startswith("VRAD") and names.keys() & {"D2V", "SD2V", "DW", "PER_EPOCH_DDV"}:
            yield "m/s", "LBL's custom"
        if velocity == "RV" and {"RJD", "RV_ERR", "INS_NAME"} <= names.keys():
            yield "m/s", "DACE's custom"
        if velocity == "VRAD" and {"SVRAD", "FWHM"} <= names.keys():
            # Geneva's tables come in either unit, but the CCF's width has that of the velocity.
            width, error = (median(self._numbers(names[x]) or [0]) for x in ("FWHM", "SVRAD"))
            for unit in ("km/s", "m/s"):
                is_stellar = _LINE_WIDTHS_KMS[0] < width * _SPEEDS[unit] < _LINE_WIDTHS_KMS[1]
                if (
                    is_stellar
                    and width > _ERRORS_IN_A_WIDTH * error
                    and error * _SPEEDS[unit] > 5e-5
                ):
                    yield unit, "the size of fwhm"


def _speed(text: str) -> str:
    """The plain spelling of a unit of speed; empty if it is none."""
    text = re.sub(r"\\(mathrm|rm|,)|[${}\ue000]", " ", text).strip().lower()
    if not re.fullmatch(_SPEED, text.replace("\N{SUPERSCRIPT ONE}", "1")):
        return ""
    return {"k": "km/s", "c": "cm/s"}.get(text[0], "m/s")
