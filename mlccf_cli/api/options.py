"""The commands' options as Python keywords: their defaults, and the values that each takes.

A value may be given as it is typed, or as Python would have it, with or without a unit.
"""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import is_path
from mlccf_cli.base.parsing import number_within, parse_columns, parse_interval, parse_orders
from mlccf_cli.base.settings import (
    BARY_SOURCES,
    DEFAULT_RV_RANGE,
    FRAMES,
    LIMB_DARKENING,
    MAX_VELOCITY_KMS,
    MAX_VSINI_KMS,
    MEDIA,
    METHODS,
    PERIOD_RANGE,
    RATIO_RANGE,
    RESOLUTION_RANGE,
    STAR_COUNTS,
    ZERO_POINTS,
    check_choice,
    check_rv_range,
)
from mlccf_cli.core.light_ratio import OrbitPrior
from mlccf_cli.exposure.request import Request
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.formats.tables.line_lists import TelluricChoice, load_lines, load_tellurics
from mlccf_cli.model.cell import LaboratorySpectrum
from mlccf_cli.prepare.tellurics import Tellurics
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.records.pointing import Target
from mlccf_cli.records.quantities import plain_number
from mlccf_cli.templates.library import Vsini
from mlccf_cli.templates.loading import TemplateSource, template_source

READING = (
    "instrument",
    "medium",
    "frame",
    "site",
    "coords",
    "targets",
    "columns",
    "observing_log",
    "object",
)
SELECTION = (
    "rv_range",
    "orders",
    "include",
    "exclude",
    "bary",
    "tellurics",
    "zero_point",
    "cell",
    "remove_secular",
)
COADD_OPTIONS = (*SELECTION, *READING, "output", "overwrite")
CCF_OPTIONS = (
    *("template", "mask", "template_rv", "template_medium", "vsini"),
    *("limb_darkening", "resolution", "method", "lines", *SELECTION, *READING),
    *(
        "save_ccf",
        "save_profile",
        "plot",
        "overwrite",
        "jobs",
        "scheduler",
        "keep_correlations",
        "indicators",
        "per_line",
    ),
)
TODCOR_OPTIONS = (
    *CCF_OPTIONS,
    *("template2", "template2_rv", "template2_medium", "vsini2", "ratio", "stars", "orbit"),
    *("template3", "template3_rv", "template3_medium", "vsini3"),
)
DISENTANGLE_OPTIONS = (
    *(x for x in TODCOR_OPTIONS if x != "per_line"),
    "period",
    "period_range",
    "circular",
    "output",
)
_OF_THE_COMMAND = ("output", "format", "per_order", "resume", "config", "quiet", "verbose")


def check_options(allowed: Sequence[str], given: Mapping[str, Any]) -> dict[str, Any]:
    """Every allowed option, in the form that the engine takes. None stands for the default."""
    for name in sorted(given.keys() - set(allowed)):
        close = get_close_matches(name, allowed, 1)
        hint = f"Did you mean {close[0]}?" if close else f"The options are {', '.join(allowed)}."
        if name in _OF_THE_COMMAND:
            hint = "It belongs to the command. Write the results with to_table(results).write."
        raise MlccfError(f"{name} is no option here. {hint}")
    options = {}
    for name in allowed:
        default, convert = _OPTIONS[name.replace("2", "").replace("3", "")]
        value = given.get(name)
        if name == "tellurics" and name in given and value is None:
            value = "none"
        try:
            options[name] = default if value is None else convert(value, name)
        except (TypeError, ValueError) as error:
            raise MlccfError(f"{name}: {error}") from error
    return options


def make_request(options: Mapping[str, Any], *, keep: bool = False) -> Request:
    """How to measure, from checked options."""
    return Request(
        method=options.get("method", "ml"),
        rv_range=options["rv_range"],
        orders=options["orders"],
        exclude=(*options["exclude"], *_all_but(options.get("include", ()))),
        lines=load_lines(options["lines"]) if options.get("lines") else None,
        orbit=options.get("orbit") and _ephemeris(options["orbit"]),
        bary=options["bary"],
        tellurics=load_tellurics(options["tellurics"]),
        zero_point=options["zero_point"],
        cell=_cell(options["cell"]) if options.get("cell") else None,
        remove_secular=options["remove_secular"],
        indicators=options.get("indicators", False),
        per_line=bool(options.get("per_line")),
        keep=keep,
    )


def make_reader(options: Mapping[str, Any]) -> Reader:
    """How to read, from checked options."""
    return Reader.from_options(**{name: options[name] for name in READING})


def files_named(options: Mapping[str, Any]) -> list[str]:
    """The files that the reading options may name. No output may replace them."""
    return [
        x
        for name in ("tellurics", "orbit", "cell", *READING)
        if isinstance(x := options.get(name), str)
    ] + [*options.get("lines", ())]


def _all_but(ranges: Sequence[tuple[float, float]]) -> list[tuple[float, float]]:
    """The wavelengths outside all these ranges; none, if there are no ranges."""
    gaps, reached = [], 0.0
    for low, high in sorted(ranges):
        gaps += [(reached, low)] * (low > reached)
        reached = max(reached, high)
    return [*gaps, (reached, sys.float_info.max)] if ranges else []


def _ephemeris(
    orbit: str | tuple[OrbitFit, ...],
) -> Callable[[str, float | None], OrbitPrior | None]:
    from mlccf_cli.formats.tables.orbit_tables import read_orbits
    from mlccf_cli.orbits.ephemeris import Ephemeris

    return Ephemeris(read_orbits(orbit), orbit) if isinstance(orbit, str) else Ephemeris(orbit)


def _cell(path: str) -> LaboratorySpectrum:
    from mlccf_cli.formats.spectrum.cell_spectrum import read_cell

    return read_cell(path)


def _orbit(value: Any, name: str) -> str | tuple[OrbitFit, ...]:
    if is_path(value):
        return os.fspath(value)
    rows = value if isinstance(value, list | tuple) else [value]
    if not (found := tuple(x for x in rows if isinstance(x, OrbitFit) and x.period_d)):
        raise MlccfError(
            f"{name} holds no orbit. Give the path of a table, or what fit_orbit gave."
        )
    return found


def _lines(value: Any, name: str) -> tuple[str, ...]:
    """A path that exists stays whole, commas and all."""
    given = [_path(x, name) for x in (value if isinstance(value, list | tuple) else [value])]
    parts = ([x] if os.path.isfile(x) else x.split(",") for x in given)
    return tuple(word.strip() for words in parts for word in words)


def _choice(choices: tuple[str, ...]) -> Callable[[Any, str], str]:
    def convert(value: Any, name: str) -> str:
        check_choice(name, word := value.lower() if isinstance(value, str) else value, choices)
        return str(word)

    return convert


def number_option(low: float, high: float, unit: str = "") -> Callable[[Any, str], float]:
    """The check of an option that takes a number in this range, as text, number or quantity."""

    def convert(value: Any, name: str) -> float:
        text = value if isinstance(value, str) else repr(plain_number(value, name, unit))
        return number_within(low, high)(text)

    return convert


def _path(value: Any, name: str) -> str:
    if not is_path(value):
        raise MlccfError(f"{name} is {value!r}. Give a path, or a name as text.")
    return os.fspath(value)


def _templates(value: Any, name: str) -> tuple[TemplateSource, ...]:
    return tuple(map(template_source, value if isinstance(value, list | tuple) else [value]))


def _vsini(value: Any, name: str) -> Vsini:
    if isinstance(value, str) and value.lower() == "auto":
        return "auto"
    return number_option(0, MAX_VSINI_KMS, "km/s")(value, name)


def _pair(value: Any, name: str, unit: str) -> tuple[float, float]:
    if isinstance(value, str):
        return parse_interval(value)
    if not np.iterable(value) or len(ends := list(value)) != 2:
        raise MlccfError(f"{name} has {value!r}. Give two numbers, (low, high), in {unit}.")
    return plain_number(ends[0], name, unit), plain_number(ends[1], name, unit)


def _rv_range(value: Any, name: str) -> tuple[float, float]:
    check_rv_range(rv_range := _pair(value, name, "km/s"))
    return rv_range


def _period_range(value: Any, name: str) -> tuple[float, float]:
    low, high = _pair(value, name, "d")
    if not PERIOD_RANGE[0] <= low < high <= PERIOD_RANGE[1]:
        raise MlccfError(
            f"The periods {low:g}:{high:g} must rise, from {PERIOD_RANGE[0]:g} days on."
        )
    return low, high


def _exclude(value: Any, name: str) -> tuple[tuple[float, float], ...]:
    ranges = [value] if isinstance(value, str) else list(value)
    if ranges and not isinstance(ranges[0], str) and not np.iterable(ranges[0]):
        ranges = [ranges]
    # Frequencies run the other way.
    return tuple((min(x), max(x)) for x in (_pair(one, name, "Angstrom") for one in ranges))


def _orders(value: Any, name: str) -> frozenset[int]:
    if isinstance(value, str):
        return parse_orders(value)
    numbers = list(value) if np.iterable(value) else [value]
    if not all(isinstance(n, Real) and not isinstance(n, bool) and n % 1 == 0 for n in numbers):
        raise MlccfError(f"{name} is {value!r}. Give whole numbers from 1, or text like '5-40,45'.")
    return frozenset(map(int, numbers))


def _tellurics(value: Any, name: str) -> TelluricChoice:
    return value if isinstance(value, Tellurics) else _path(value, name)


def _site(value: Any, name: str) -> str:
    if hasattr(value, "to_geodetic"):  # An EarthLocation of astropy.
        value = value.to_geodetic("WGS84")
    if isinstance(value, str):
        return value
    units = ("deg", "deg", "m", "")
    return ",".join(
        repr(plain_number(x, name, unit)) for x, unit in zip(value, units, strict=False)
    )


def _coords(value: Any, name: str) -> str | Target:
    if isinstance(value, str):
        return value
    if hasattr(value, "icrs"):
        return _sky_coord(value, name)
    units = ("deg", "deg", "mas/yr", "mas/yr", "mas", "")
    return " ".join(
        repr(plain_number(x, name, unit)) for x, unit in zip(value, units, strict=False)
    )


def _sky_coord(value: Any, name: str) -> Target:
    place = value.icrs
    target = Target(plain_number(place.ra, name, "deg"), plain_number(place.dec, name, "deg"))
    if "s" in place.data.differentials:
        target = replace(
            target,
            pm_ra_mas_yr=plain_number(place.pm_ra_cosdec, name, "mas/yr"),
            pm_dec_mas_yr=plain_number(place.pm_dec, name, "mas/yr"),
        )
    if place.distance.unit.physical_type == "length":
        target = replace(target, parallax_mas=1000 / plain_number(place.distance, name, "pc"))
    epoch = getattr(value, "obstime", None)
    return target if epoch is None else replace(target, epoch=float(epoch.jyear))


def _jobs(value: Any, name: str) -> int:
    if not isinstance(value, int | np.integer) or value < 1:
        raise MlccfError(f"{name} is {value!r}. Give a whole number from 1.")
    return int(value)


_OPTIONS: dict[str, tuple[Any, Callable[[Any, str], Any]]] = {
    "template": ((), _templates),
    "template_rv": (0.0, number_option(-MAX_VELOCITY_KMS, MAX_VELOCITY_KMS, "km/s")),
    "vsini": (None, _vsini),
    "limb_darkening": (LIMB_DARKENING, number_option(0, 1)),
    "resolution": (None, number_option(*RESOLUTION_RANGE)),
    "ratio": (None, number_option(*RATIO_RANGE)),
    "method": ("ml", _choice(METHODS)),
    "rv_range": (DEFAULT_RV_RANGE, _rv_range),
    "orders": (None, _orders),
    **dict.fromkeys(("include", "exclude"), ((), _exclude)),
    "lines": ((), _lines),
    "stars": (None, lambda value, name: _choice(STAR_COUNTS)(str(value), name)),
    "orbit": (None, _orbit),
    "bary": ("auto", _choice(BARY_SOURCES)),
    "tellurics": ("auto", _tellurics),
    "zero_point": (None, _choice(ZERO_POINTS)),
    "frame": (None, _choice(FRAMES)),
    "site": (None, _site),
    "coords": (None, _coords),
    "columns": (None, lambda value, name: parse_columns(value)),
    "object": (
        (),
        lambda value, name: tuple(
            map(str, value if isinstance(value, list | tuple | set) else [value])
        ),
    ),
    "period": (None, number_option(*PERIOD_RANGE, "d")),
    "period_range": (None, _period_range),
    "per_line": (False, lambda x, name: x if isinstance(x, bool) else Path(_path(x, name))),
    "jobs": (1, _jobs),
    **dict.fromkeys(("medium", "template_medium"), (None, _choice(MEDIA))),
    **dict.fromkeys(
        ("mask", "cell", "targets", "observing_log", "instrument", "scheduler"), (None, _path)
    ),
    **dict.fromkeys(
        ("save_ccf", "save_profile", "plot", "output"), (None, lambda x, name: Path(_path(x, name)))
    ),
    **dict.fromkeys(
        (
            "overwrite",
            "keep_correlations",
            "indicators",
            "remove_secular",
            "circular",
            "trend",
            "one_star",
        ),
        (False, lambda x, name: bool(x)),
    ),
}
"""The default, and the function that checks and converts. Further stars' go by the first's."""
