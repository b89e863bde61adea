"""What the user says of the objects: ``--coords``, and the table of ``--targets``."""

import math
import os
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.settings import MAX_VELOCITY_KMS, check_rv_range
from mlccf_cli.formats.cards.angles import degrees
from mlccf_cli.formats.files import delimited
from mlccf_cli.formats.files.column_names import ColumnName, unused_columns
from mlccf_cli.formats.files.header import to_number
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.listing import BLANK, read_listing
from mlccf_cli.frames.equatorial import (
    FK5_SINCE,
    parse_year,
    system_and_equinox,
    system_named,
    to_icrs,
)
from mlccf_cli.records.pointing import MAX_MOTION_MAS, MAX_PARALLAX_MAS, StatedPlace, Target

TARGET_COLUMNS = {
    "object": r"OBJECT|NAME|TARGET|STAR|ID|MAIN_ID|(OBJECT|TARGET|STAR)_?NAME",
    "ra": r"R_?A|ALPHA|RIGHT_ASCENSION",
    "dec": r"DEC?L?|DELTA|DECLINATION",
    "equinox": r"EQUINOX|EQ",
    "system": r"RADEC?SYS|(COORD_?)?SYS(TEM)?",
    "pmra": r"PM_?RA(_COSDEC)?",
    "pmdec": r"PM_?DEC?",
    "parallax": r"PARALLAX|PLX(_VALUE)?",
    "distance": r"DIST(ANCE)?",
    "epoch": r"(REF_)?EPOCH",
    "template": r"TEMPLATE_?1?",
    "template2": r"TEMPLATE_?2",
    "template_rv": r"TEMPLATE_?RV(_KMS)?",
    "rv_range": r"RV_?RANGE(_KMS)?",
    "rv_min": r"RV_?MIN(_KMS)?",
    "rv_max": r"RV_?MAX(_KMS)?",
}
_UNITS = {
    "pmra": {"mas/yr": 1.0, "arcsec/yr": 1e3},
    "pmdec": {"mas/yr": 1.0, "arcsec/yr": 1e3},
    "parallax": {"mas": 1.0, "arcsec": 1e3},
    "distance": {"pc": 1.0, "kpc": 1e3},
}
_ANGLE_UNITS = {
    r"|d|deg(rees?)?|°|sexagesimal|.*[hd].*m.*s.*": 1.0,
    r"h|hrs?|hours?|hour_? ?angle|15 ?deg": 15.0,
    r"rad(ians?)?": math.degrees(1),
}
_BOUNDS = {
    "pmra": (-MAX_MOTION_MAS, MAX_MOTION_MAS),
    "pmdec": (-MAX_MOTION_MAS, MAX_MOTION_MAS),
    "parallax": (-MAX_PARALLAX_MAS, MAX_PARALLAX_MAS),
    "distance": (1.0, 1e10),
}
_KMS = {r"km ?[/_ .]? ?s(ec)?(\^?[-_]?1)?|kmps": 1.0, r"m ?[/_ .]? ?s(ec)?(\^?[-_]?1)?|mps": 1e-3}
_GAIA_EPOCHS = (2015.5, 2016.0)
"""A title like ``ra_j2016`` has the epoch of Gaia's positions, which are in ICRS."""

_SETTINGS = {"template", "template2", "rv_range", "rv_min", "rv_max"}


@dataclass(frozen=True)
class TargetEntry:
    """One line of the table. What it leaves empty comes from the header or the options."""

    target: Target | None = None
    template: str = ""
    template2: str = ""
    template_rv_kms: float = 0.0
    rv_range: tuple[float, float] | None = None


class TargetList(dict[str, TargetEntry]):
    """The lines of the table, by the ``name_key`` of each object."""

    remarks: tuple[str, ...] = ()
    """What a run says of the table."""


def name_key(name: str) -> str:
    """HD 189733, hd189733 and HD_189733 are one star. BD+10 3166 and BD-10 3166 are two."""
    return re.sub(r"[\s_'-]", "", unicodedata.normalize("NFKC", name).upper())


def parse_coords(text: str) -> Target:
    """``RA DEC``, optionally followed by ``PMRA PMDEC`` and ``PARALLAX``."""
    words = text.replace(",", " ").split()
    if len(words) >= 6:
        words = [" ".join(words[:3]), " ".join(words[3:6]), *words[6:]]
    elif len(words) == 4 and all(re.fullmatch(r"[+-]?\d+", words[i]) for i in (0, 2)):
        words = []  # Hours and minutes, degrees with a motion, or decimal commas: no telling.
    if len(words) not in (2, 4, 5):
        raise MlccfError(
            f'{text!r} is not RA and DEC. Write them like "05:30:00 -00:30:00" or "82.5 -0.5".'
        )
    return parse_target(
        dict(zip(("ra", "dec", "pmra", "pmdec", "parallax"), words, strict=False)), {}
    )


def read_targets(path: str | os.PathLike[str]) -> TargetList:
    """Raises ``MlccfError`` with the line, the cause and the remedy."""
    with naming_file(path):
        listing = read_listing(
            path,
            TARGET_COLUMNS,
            lambda names: "object" in names and bool({"ra", "dec"} <= names or _SETTINGS & names),
            "object, ra and dec (or object, with template or rv_range)",
        )
        targets = TargetList()
        for place, row in listing.rows.items():
            with naming_file(place):
                target = _entry(row, listing.titles, os.path.dirname(path))
                if not name_key(row["object"]):
                    raise MlccfError("it names no object. Give the name that the headers have.")
                if targets.setdefault(name_key(row["object"]), target) != target:
                    raise MlccfError(
                        f"{row['object']} has another position or setting above. Keep one."
                    )
        if not targets:
            raise MlccfError("it lists no target. Add a line for each object.")
    targets.remarks = unused_columns(path, list(listing.unused))
    return targets


def _entry(row: Mapping[str, str], titles: Mapping[str, ColumnName], folder: str) -> TargetEntry:
    given = {key: cell for key, cell in row.items() if cell.lower() not in BLANK}
    placed = given.keys() & {"ra", "dec"} or not _SETTINGS & row.keys()
    target = parse_target({"ra": "", "dec": "", **row}, titles) if placed else None
    ends = [given[key] for key in ("rv_min", "rv_max") if key in given]
    ends = given["rv_range"].split(":") if "rv_range" in given else ends
    for key in titles.keys() & {"rv_range", "rv_min", "rv_max", "template_rv"}:
        if titles[key].unit and kms_per(titles[key]) != 1:
            raise MlccfError(f"{key} is in {titles[key].unit}. Give it in km/s.")
    *bounds, rv_kms = (_velocity(cell) for cell in (*ends, given.get("template_rv", "0")))
    if len(bounds) not in (0, 2):
        raise MlccfError("give both ends of the range: rv_range like -50:50, or rv_min and rv_max.")
    rv_range = (bounds[0], bounds[1]) if bounds else None
    if rv_range:
        check_rv_range(rv_range)
    one, two = (_template(given.get(key, ""), folder) for key in ("template", "template2"))
    return TargetEntry(target, one, two, rv_kms, rv_range)


def kms_per(title: ColumnName) -> float:
    """The unit of a column of velocities, in km/s. Raises ``MlccfError`` if it is none."""
    for pattern, kms in _KMS.items():
        if re.fullmatch(pattern, title.unit.lower()):
            return kms
    raise MlccfError(f"{title.title} is in {title.unit}. Give it in km/s.")


def _velocity(cell: str) -> float:
    value = delimited.number(cell.strip())
    if value is None or not abs(value) <= MAX_VELOCITY_KMS or re.search(r",\d{3}$", cell):
        raise MlccfError(f"{cell!r} is no velocity. Give km/s, with a point for decimals.")
    return value


def _template(cell: str, folder: str) -> str:
    """A path counts from the table's folder, if there is such a file."""
    beside = os.path.join(folder, os.path.expanduser(cell))
    return beside if cell and os.path.exists(beside) else cell


def parse_target(row: Mapping[str, str], titles: Mapping[str, ColumnName]) -> Target:
    """In ICRS, from cells under the keys of ``TARGET_COLUMNS``. Raises ``MlccfError`` if unfit."""
    units = {key: title.unit for key, title in titles.items()}
    ra, dec = (_angle(row[key], key, units.get(key, "")) for key in ("ra", "dec"))
    if ra is None or dec is None or not (0 <= ra <= 360 and abs(dec) <= 90):
        raise MlccfError(
            f"{row['ra']!r} and {row['dec']!r} are no position. Give degrees, or hh:mm:ss and "
            "dd:mm:ss."
        )
    values = {}
    for key, (low, high) in _BOUNDS.items():
        if (cell := row.get(key, "")).lower() in BLANK:
            continue
        unit = re.sub(r"[.*]?yr\^?-1$", "/yr", units.get(key, "").lower().replace(" ", ""))
        unit = re.sub(r"(?<=[sc])_?yr$", "/yr", unit)
        factor = _UNITS[key].get(unit) if unit and key in _UNITS else 1.0
        value = delimited.number(cell)
        if factor is None:
            raise MlccfError(f"{key} is in {unit}. Give it in {' or '.join(_UNITS[key])}.")
        if key.startswith("pm") and re.fullmatch(r"[+-]?[1-9]\d?,\d{3}", cell):
            raise MlccfError(f"the comma in {key} {cell!r} may mark thousands. Write it without.")
        if value is None or not low <= value * factor <= high:
            raise MlccfError(f"{key} is {cell!r}. Give a number from {low:g} to {high:g}.")
        values[key] = value * factor
    parallax = values.get("parallax", 1000 / values["distance"] if "distance" in values else 0.0)
    motion = values.get("pmra", 0.0), values.get("pmdec", 0.0)
    system, equinox, epoch = _frame(row, titles, has_motion=any(motion))
    stated = Target(ra, dec, motion[0], motion[1], max(parallax, 0.0), epoch)
    if (target := to_icrs(StatedPlace(stated, "", system=system, equinox=equinox), None)) is None:
        raise MlccfError("an apparent position holds for one date only. Give a catalogue's.")
    return target


def _frame(
    row: Mapping[str, str], titles: Mapping[str, ColumnName], *, has_motion: bool
) -> tuple[str, float, float]:
    """The system, the equinox and the epoch: from their own columns, else from the titles."""
    cells = {key: row.get(key, "") for key in ("system", "equinox", "epoch")}
    cells = {key: cell for key, cell in cells.items() if cell.lower() not in BLANK}
    for key, cell in cells.items():
        if not (parse_year(cell) or (key != "epoch" and system_named(cell))):
            examples = "2015.5" if key == "epoch" else "ICRS, J2000 or B1950"
            raise MlccfError(f"{key} is {cell!r}. Give one like {examples}.")
    angles = [titles[key] for key in ("ra", "dec") if key in titles]
    said = {
        x: {getattr(title, x) for title in angles} - {""} for x in ("system", "equinox", "epoch")
    }
    if len(said["system"]) > 1 or len(set(map(parse_year, said["equinox"]))) > 1:
        raise MlccfError(
            f"{angles[0].title} and {angles[1].title} differ in system. Give one pair."
        )
    system, equinox, epoch = (cells.get(key) or min(x, default="") for key, x in said.items())
    year = parse_year(equinox)
    if year and "equinox" not in cells and (year in _GAIA_EPOCHS or system == "ICRS"):
        equinox, epoch = "", epoch or equinox
    elif not (equinox or system or has_motion) and (parse_year(epoch) or FK5_SINCE) < FK5_SINCE:
        equinox = epoch  # Its old name. With no motion, an epoch could mean nothing else.
    name, year = system_and_equinox(system, equinox)
    return name, year, parse_year(epoch) or (year if name == "FK4" else Target.epoch)


def _angle(cell: str, key: str, unit: str) -> float | None:
    """In degrees. Sexagesimal text has its customary unit."""
    factor = next(
        (x for words, x in _ANGLE_UNITS.items() if re.fullmatch(words, unit.lower())), None
    )
    if factor is None:
        raise MlccfError(f"{key} is in {unit}. Give it in degrees, hours or radians.")
    if (number := to_number(cell := cell.replace(",", "."))) is not None:
        return number * factor
    return degrees(cell, ra=key == "ra")
