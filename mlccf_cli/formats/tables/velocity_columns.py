"""Which column of a velocity table is which: by the user's word, by its title, or by its place."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.settings import INDICATORS, SHAPE_INDICATORS
from mlccf_cli.base.text import shortened
from mlccf_cli.formats.files.column_names import ColumnName, parse_title
from mlccf_cli.formats.files.delimited import number
from mlccf_cli.formats.tables.cell_table import CellTable
from mlccf_cli.formats.tables.listing import BLANK

EMPTY = frozenset((*BLANK, "\\nodata", "...", "…", "---", "\N{EM DASH}", ".", "?"))

TIME_ZERO = re.compile(r"(?i)(?<![\d.])(2[ ,]?4\d\d[ ,]?\d{3}(?:\.\d*)?|2\.4\d*e\+?0?6)(?!\d)")
UNIT_ENDING = re.compile(r"_?(?:IN_)?(KM_?S|(?<![A-Z])C?M_?S|K?MPS)(_?1)?$")

VELOCITIES = (("rv", "error"), ("rv2", "error2"), ("rv3", "error3"))
"""The roles of each star's columns."""

COMPONENTS = {
    **dict.fromkeys(("0", "a", "aa", "p", "pri", "prim", "primary"), 0),
    **dict.fromkeys(("1", "ab"), 1),
    **dict.fromkeys(("2", "b", "s", "sec", "secondary"), 2),
    **dict.fromkeys(("3", "c", "t", "tertiary"), 3),
}
"""The labels of a system's stars. Only their sequence counts."""

_TIMES = (
    "BJD_TDB",
    r"B(ARY_?)?M?JD\w*|JDB|B[TK]JD|TBJD",
    r"H(ELIO_?)?M?JD\w*|R[BH]?JD|M[BH]JD",
    r"M?JD\w*|JULIAN_?(DATE|DAY)",
    r"(OBS_?)?TIMES?(_?OBS)?|T|T_?OBS|DAYS?",
    r"([JB]|DEC(IMAL)?_?)?(YEARS?|YR)|[JB]?EPOCH",
    r"DATE(_?OBS|_?TIME)?|UTC?",
)
"""The best first."""
_VELOCITY = (
    r"(RVS?|V?_?RAD|V_?R|RVEL|VEL|VELOCITY|MNVEL|RAD(IAL)?_?VEL(OCITY)?|RVC|V|HRV|BRV|"
    r"R?V_?(HEL(IO)?|BARY?|OBS))"
)
_ERROR = r"(ERR|ERRS|ERROR|SIG|SIGMA|UNC|UNCERT|UNCERTAINTY|STD|E|S|D)"
_BARE_ERROR = r"ERRS?|ERROR|SIG|SIGMA|ERRVEL|DV|UNC|UNCERTAINTY|E|±|\+/?_?|Σ"
_TAGS = (r"(1|A|AA|P|PRIM?|PRIMARY)", r"(2|B|AB|SEC|SECONDARY)", r"(3)")
_ANY_VELOCITY = re.compile(rf"(\w+_)?(D?RV|VRAD|VEL|VELOCITY)(_\w+|[A-Z]?\d?)|{_VELOCITY}")

_OURS = ("file", "object", "template", "frame", "status", "flags", "ra_deg", "dec_deg")
_EXACT = {
    **{x: x.upper() for x in (*_OURS, "rv_noise_kms", *INDICATORS, *SHAPE_INDICATORS)},
    "instrument": r"INST(R|RUMENT|RUME)?|INS|TEL|TELESCOPE|SPECTROGRAPH|SPECTROMETER|"
    r"(INS|INSTR?|INSTRUMENT|TEL|TELESCOPE)_?(NAME|ID|CODE|VEC)",
    "mode": "INS_MODE",
    "quality": "DRS_QC",
    "component": "COMP|COMPONENT|CMP|CPT",
}
_IF_REPEATED = {
    "instrument": r"SPEC|SPECT|OBS|OBSERVATORY|OBSERVER|SITE|FACILITY|SETUP|(DATA_?)?SET|"
    r"SOURCE|SRC|ORIGIN|REF|REFERENCE|R_RV",
    "name": r"NAME|(STAR|TARGET|OBJ|OBJECT|SOURCE|SYSTEM)(_?(ID|NAME))?|ID|"
    r"HD|HIP|KIC|TIC|TOI|KOI|EPIC",
}
"""Titles that may as well stand over a number or a name for each row."""

_LEAST_JULIAN_DATE = 2e6

_MOST_SETS = 8
"""A column with no more labels than this may tell instruments apart."""

_CHOOSE = "Choose with --columns time=NAME,rv=NAME,error=NAME, by name or by number."


@dataclass(frozen=True)
class VelocityColumns:
    """The place of the column that has each role."""

    places: dict[str, int]
    titles: list[ColumnName]
    """Of all columns."""
    notes: tuple[Note, ...]

    def title(self, role: str) -> ColumnName:
        """That of the column with this role."""
        return self.titles[self.places[role]]


def title_merit(titles: Sequence[str], given: Mapping[str, str | int]) -> int:
    """How many of a time, a velocity and an error these titles name, or the user's names."""
    parsed = [_parsed(x) for x in titles]
    patterns = (
        "|".join(_TIMES),
        rf"{_VELOCITY}(_?{_TAGS[0]})?|RV_\w+",
        rf"{_BARE_ERROR}|\w*ERR\w*|[ES]_?[RV]\w+",
    )
    usual = sum(any(_is(x, pattern) for x in parsed) for pattern in patterns)
    return usual + sum(_named(parsed, x) is not None for x in given.values() if isinstance(x, str))


def choose_columns(table: CellTable, given: Mapping[str, str | int]) -> VelocityColumns:
    """Raises ``MlccfError`` if there is no time, velocity or error."""
    written = table.titles or [f"column {i + 1}" for i in range(table.width)]
    titles = [_parsed(x, table.units.get(i, "")) for i, x in enumerate(written)]
    places = {role: _given_place(titles, x) for role, x in given.items()}
    chooser = _Chooser(table, titles, places, set(places))
    notes = list(chooser.by_title() if table.titles else chooser.by_place())
    needed = {"time": "bjd_tdb", "rv": "rv_kms"}
    if "rv" not in given:
        needed |= {"error": "rv_err_kms"}
    if "error" in places:
        needed |= {error: f"{rv}_err_kms" for rv, error in VELOCITIES[1:] if rv in places}
    if missing := [name for role, name in needed.items() if role not in places]:
        lack = f"it has no column {' or '.join(missing)}, nor any usual name for it"
        raise MlccfError(f"{lack}. Its columns are {_listed(titles)}. {_CHOOSE}")
    return VelocityColumns(places, titles, tuple(notes))


def _parsed(title: str, unit: str = "") -> ColumnName:
    """A zero of time is no part of a name, however it is written."""
    whole = parse_title(title, unit)
    if not TIME_ZERO.search(title):
        return whole
    bare = re.sub(r"[-+_\u2212 ]*\0\+?", "", TIME_ZERO.sub("\0", title))
    parts = parse_title(bare, unit)
    return ColumnName(whole.title, parts.name, parts.stem, parts.unit)


def _word(title: ColumnName) -> str:
    return UNIT_ENDING.sub("", title.name)


def _is(title: ColumnName, pattern: str) -> bool:
    return bool(re.fullmatch(pattern, _word(title))) or (
        title.is_called(pattern) and not title.name.endswith("_S")
    )


def _named(titles: Sequence[ColumnName], name: str) -> int | None:
    wanted = _parsed(name)
    matches = [i for i, x in enumerate(titles) if x.title == name]
    matches += [i for i, x in enumerate(titles) if x.name == wanted.name]
    return next(iter(matches), None)


def _given_place(titles: Sequence[ColumnName], name: str | int) -> int:
    place = name - 1 if isinstance(name, int) else _named(titles, name)
    if place is None or not 0 <= place < len(titles):
        raise MlccfError(f"it has no column {name}. Give --columns one of {_listed(titles)}.")
    return place


def _listed(titles: Sequence[ColumnName]) -> str:
    return shortened([x.title or "(none)" for x in titles], 12)


@dataclass
class _Chooser:
    """Fills in the roles that the user has left open."""

    table: CellTable
    titles: list[ColumnName]
    places: dict[str, int]
    given: set[str]

    def open_places(self) -> list[int]:
        return [i for i in range(len(self.titles)) if i not in self.places.values()]

    def fitting(self, pattern: str) -> list[int]:
        return [i for i in self.open_places() if _is(self.titles[i], pattern)]

    def take(self, role: str, places: Sequence[int]) -> None:
        if places and role not in self.places:
            self.places[role] = places[0]

    def cells(self, place: int) -> list[str]:
        return [x for x in self.table.column(place) if x.lower() not in EMPTY]

    def is_numeric(self, place: int) -> bool:
        cells = self.cells(place)
        return 2 * sum(number(x) is not None for x in cells) > len(cells)

    def is_label(self, place: int, most: float) -> bool:
        """Whether the column repeats a few words or whole numbers."""
        labels = set(self.cells(place))
        return 0 < len(labels) <= most and not any(
            re.fullmatch(r"[-+]?\d*[.,]\d*[1-9]\d*", x) for x in labels
        )

    def is_component(self, place: int) -> bool:
        """Whether the column has the labels of stars that share their times."""
        labels = {x.lower() for x in self.cells(place)}
        times = self.table.column(self.places["time"]) if "time" in self.places else []
        return (
            len(labels) > 1 and labels <= COMPONENTS.keys() and len(set(times)) < 0.8 * len(times)
        )

    def numbers(self, place: int) -> list[float]:
        return [x for cell in self.cells(place) if (x := number(cell)) is not None]

    def is_time(self, place: int) -> bool:
        """Whether the column has Julian dates, or mostly rises but does not count the rows."""
        values = self.numbers(place)
        steps = [b - a for a, b in pairwise(values)]
        rises = sum(x >= 0 for x in steps) >= 0.8 * len(steps) and set(steps) != {1}
        return rises or min(values) > _LEAST_JULIAN_DATE

    def by_place(self) -> Iterator[Note]:
        """A time, a velocity and an error, as nearly every table without titles has them."""
        numeric = [i for i in self.open_places() if self.is_numeric(i)]
        self.take("time", [i for i in numeric if self.is_time(i)] or numeric)
        later = [i for i in numeric if i > self.places.get("time", 0)]
        for rv, error in VELOCITIES:
            self.take(rv, [i for i in later + numeric if rv == "rv" and i in self.open_places()])
            after = [i for i in numeric if i > self.places.get(rv, len(self.titles))]
            others = numeric * (rv == "rv" and "rv" not in self.given)
            self.take(error, [i for i in after[:1] + others if i in self.open_places()])
        if "rv" in self.given or "error" not in self.places:
            return
        rv_range, error_range = (np.ptp(self.numbers(self.places[x])) for x in ("rv", "error"))
        is_usual = [self.places[x] for x in ("time", "rv", "error")] == [0, 1, 2]
        if self.open_places() or not is_usual or error_range > rv_range:
            most = min(_MOST_SETS, len(self.table.rows) / 3)
            labels = [i for i in self.open_places() if self.is_label(i, most)]
            self.take("component", [i for i in labels if self.is_component(i)])
            self.take("instrument", [i for i in labels if i in self.open_places()])
            read = ",".join(f"{role}={i + 1}" for role, i in self.places.items())
            cause = f"It has {len(self.titles)} columns and no titles, and was read as {read}."
            yield Flag.COLUMNS_GUESSED.note(cause, "Confirm or change that with --columns.")

    def by_title(self) -> Iterator[Note]:
        for role, pattern in _EXACT.items():
            self.take(
                role, [i for i in self.open_places() if re.fullmatch(pattern, self.titles[i].name)]
            )
        times = [i for pattern in _TIMES for i in self.fitting(pattern)]
        self.take(
            "time",
            [i for i in times if self.is_numeric(i) or self.titles[i].name == "BJD_TDB"] or times,
        )
        yield from self._velocities()
        rows = len(self.table.rows)
        self.take(
            "component", [i for i in self.fitting("STAR|M_RV|OBJ|ID") if self.is_component(i)]
        )
        self.take(
            "instrument",
            [i for i in self.fitting(_IF_REPEATED["instrument"]) if self.is_label(i, rows / 3)],
        )
        if "object" not in self.places:
            self.take(
                "name",
                [i for i in self.fitting(_IF_REPEATED["name"]) if self.is_label(i, rows / 1.5)],
            )
        if stars := [
            i
            for i in self.open_places()
            if "rv2" not in self.places and self.is_component(i) and not self.is_numeric(i)
        ]:
            self.take("component", stars)
        if "rv" in self.places and (unused := self._might_matter()):
            yield OrbitFlag.COLUMNS_UNUSED.note(f"Not used: {shortened(unused)}.")

    def _velocities(self) -> Iterator[Note]:
        if "rv" not in self.given:
            # Beside RVp, RVs is the secondary's velocity, and not a sigma.
            if self.fitting(r"R?V_?P"):
                self.take("rv2", self.fitting(r"R?V_?S"))
            for role, tag in zip(("rv2", "rv3"), _TAGS[1:], strict=True):
                self.take(role, self.fitting(rf"{_VELOCITY}_?{tag}"))
            usual = self.fitting(rf"{_VELOCITY}(_?{_TAGS[0]})?")
            # V may be a magnitude.
            usual = [i for i in usual if self.titles[i].name != "V"] or usual
            found = usual or [i for i in self.fitting(_ANY_VELOCITY.pattern) if self._errors_of(i)]
            self.take("rv", found)
            if len(names := [self.titles[i].title for i in found]) > 1:
                cause = f"Of the velocities {shortened(names)}, the first was used."
                yield Flag.COLUMNS_GUESSED.note(
                    cause, "Confirm or change that with --columns rv=NAME."
                )
        for (rv, error), tag in zip(VELOCITIES, _TAGS, strict=True):
            if rv in self.places:
                self.take(error, self._errors_of(self.places[rv]))
                own = f"(_?{tag})" + "?" * (rv == "rv")
                before = rf"{_ERROR}_?{_VELOCITY}{own}|{_ERROR}_?{tag}"
                behind = rf"{_VELOCITY}{own}_?{_ERROR}|{_VELOCITY}_?{_ERROR}{own}"
                self.take(error, self.fitting(f"{before}|{behind}"))
                bare = self.fitting(_BARE_ERROR)
                after = [i for i in bare if i > self.places[rv]]
                self.take(error, after or bare * (rv == "rv"))
        if self.given & {"rv", "error"}:
            self.places.pop("rv_noise_kms", None)

    def _errors_of(self, place: int) -> list[int]:
        name = re.escape(_word(self.titles[place]))
        return self.fitting(rf"{_ERROR}_?{name}|{name}_?{_ERROR}")

    def _might_matter(self) -> list[str]:
        """Other velocities, and labels that may stand for instruments. Our own tables have none."""
        if "frame" in self.places and "template" in self.places:
            return []
        sets = min(_MOST_SETS, len(self.table.rows) / 3) * ("instrument" not in self.places)
        return [
            self.titles[i].title
            for i in self.open_places()
            if (
                "rv" not in self.given
                and _ANY_VELOCITY.fullmatch(_word(self.titles[i]))
                and self._errors_of(i)
            )
            or (self.is_label(i, sets) and len(set(self.cells(i))) > 1)
        ]
