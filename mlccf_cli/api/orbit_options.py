"""The keywords of ``fit_orbit``: their defaults, and the values that each takes."""

from collections.abc import Callable, Mapping
from difflib import get_close_matches
from numbers import Integral
from pathlib import Path
from typing import Any

from mlccf_cli.api.options import check_options, number_option
from mlccf_cli.base import orbit_settings as settings
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import is_path
from mlccf_cli.base.orbit_settings import Estimate
from mlccf_cli.base.parsing import number_within
from mlccf_cli.base.settings import PERIOD_RANGE, check_choice
from mlccf_cli.records.quantities import plain_number

_COMMON = ("period", "period_range", "circular", "trend", "one_star", "object", "plot", "overwrite")
"""Those that ``check_options`` knows."""

_UNITS = {"d": "d", "bjd": "d", "deg": "deg", "kms": "km/s"}
"""By the ending of an element's name."""


def _estimate(value: Any, name: str, unit: str) -> Estimate:
    if isinstance(value, str):
        return settings.parse_estimate(value)
    parts = value if isinstance(value, tuple | list) else [value]
    if len(parts) not in (1, 2):
        raise ValueError(f"{value!r} is neither a number nor (value, error).")
    parts = [x.tdb.jd if hasattr(x, "tdb") else x for x in parts]
    return settings.checked_estimate(*(plain_number(x, name, unit) for x in parts))


def _bounded(low: float, high: float, unit: str) -> Callable[[Any, str], Estimate]:
    def convert(value: Any, name: str) -> Estimate:
        estimate = _estimate(value, name, unit)
        number_within(low, high)(f"{estimate.value:g}")
        return estimate

    return convert


def _known(value: Any, name: str) -> tuple[dict[str, Estimate], ...]:
    def one(given: Any) -> dict[str, Estimate]:
        if isinstance(given, str):
            return settings.parse_known(given)
        if not isinstance(given, Mapping) or not given:
            raise ValueError(f"{given!r} is not like {{'period_d': 3.5, 'e': (0.1, 0.02)}}.")
        units = {x: _UNITS.get(str(x).rpartition("_")[2], "") for x in given}
        return settings.checked_known({x: _estimate(given[x], x, units[x]) for x in given})

    return tuple(map(one, value if isinstance(value, list | tuple) else [value]))


def _choice(choices: tuple[str, ...], spellings: Mapping[str, str]) -> Callable[[Any, str], str]:
    def convert(value: Any, name: str) -> str:
        word = str(value).lower().replace(" ", "")  # An astropy unit is written "m / s".
        check_choice(name, word := spellings.get(word, word), choices)
        return word

    return convert


def _whole(least: int) -> Callable[[Any, str], int]:
    def convert(value: Any, name: str) -> int:
        if not (isinstance(value, Integral) or str(value).isdecimal()) or int(value) < least:
            raise ValueError(f"{value!r} is no whole number from {least}.")
        return int(value)

    return convert


def _file(value: Any, name: str) -> Path | bool:
    if not (is_path(value) or isinstance(value, bool)):
        raise ValueError(f"{value!r} is no path.")
    return value if isinstance(value, bool) else Path(value)


_OWN: dict[str, tuple[Any, Callable[[Any, str], Any]]] = {
    "companions": (None, lambda value, name: settings.parse_companions(value)),
    "known": ((), _known),
    "noise": ("auto", _choice(settings.NOISE_MODELS, {})),
    "rotation": (None, _bounded(*PERIOD_RANGE, "d")),
    "star_mass": (None, _bounded(1e-3, 1e3, "solMass")),
    "gamma2": (False, lambda value, name: bool(value)),
    "posterior": (False, _file),
    "residuals": (False, _file),
    "seed": (0, _whole(0)),
    "max_steps": (settings.DEFAULT_MAX_STEPS, _whole(10)),
    "columns": (None, lambda value, name: settings.parse_velocity_columns(value)),
    "unit": (None, _choice(settings.VELOCITY_UNITS, {})),
    "time_unit": (None, _choice(settings.TIME_UNITS, {"d": "day", "yr": "year"})),
    "time_zero": (None, number_option(2e6, 3e6, "d")),
    "second": ((), lambda value, name: value),
}
"""The default, and the function that checks and converts."""

ORBIT_OPTIONS = (*_COMMON, *_OWN)


def check_orbit_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """Every option, in the form that the fit takes. None stands for the default."""
    for name in sorted(given.keys() - set(ORBIT_OPTIONS)):
        if name not in ("output", "format"):
            close = get_close_matches(name, ORBIT_OPTIONS, 1)
            listed = f"The options are {', '.join(ORBIT_OPTIONS)}."
            raise MlccfError(
                f"{name} is no option here. {f'Did you mean {close[0]}?' if close else listed}"
            )
        raise MlccfError(
            f"{name} is no option here. Use to_table(orbits).write or to_latex(orbits)."
        )
    options = check_options(_COMMON, {x: given[x] for x in given.keys() & _COMMON})
    for name, (default, convert) in _OWN.items():
        try:
            options[name] = default if given.get(name) is None else convert(given[name], name)
        except (TypeError, ValueError) as error:
            raise MlccfError(f"{name}: {error}") from error
    _check_together(options)
    return options


def _check_together(options: dict[str, Any]) -> None:
    count, known = options["companions"], options["known"]
    if options["period"] and options["period_range"]:
        raise MlccfError("--period holds the period, and --period-range searches it. Give one.")
    if isinstance(count, int) and count < len(known):
        raise MlccfError(f"--companions counts the known ones too. Give at least {len(known)}.")
    if (
        options["period"]
        and known
        and count in (None, len(known))
        and all("period_d" in x for x in known)
    ):
        raise MlccfError(
            "--known gives every companion's period. Drop --period, or raise --companions."
        )
    if options["rotation"] and options["noise"] != "activity":
        raise MlccfError("--rotation is the period of the activity. Give --noise activity with it.")
