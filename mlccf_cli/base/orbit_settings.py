"""The options of ``orbit``, and the parsers of their values as they are typed.

No heavy imports: the command line reads these. Each parser raises ``ValueError``, as click expects.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Literal, NamedTuple

from mlccf_cli.base.settings import PERIOD_RANGE

NOISE_MODELS = ("auto", "white", "activity")
VELOCITY_UNITS = ("km/s", "m/s")
TIME_UNITS = ("day", "year")

MAX_COMPANIONS = 10
"""More than any star is known to have."""

DEFAULT_MAX_STEPS = 20_000
"""Of each walker. Most posteriors have converged after a tenth of this."""

ELEMENT_RANGES = {
    "period_d": PERIOD_RANGE,
    "t_conj_bjd": (-1e7, 1e7),
    "t_peri_bjd": (-1e7, 1e7),
    "e": (0.0, 0.995),
    "omega_deg": (-360.0, 720.0),
    "k_kms": (0.0, 3e5),
    "k2_kms": (0.0, 3e5),
    "gamma_kms": (-3e5, 3e5),
}
"""What ``--known`` takes."""

COLUMN_ROLES = ("time", "rv", "error", "rv2", "error2", "instrument", "object", "component")


class Estimate(NamedTuple):
    """A value with its Gaussian error. An error of zero holds it."""

    value: float
    error: float = 0.0


@dataclass(frozen=True)
class OrbitOptions:
    """The keywords of ``fit_orbit`` that bear on one object's fit."""

    period: float | None = None
    period_range: tuple[float, float] | None = None
    circular: bool = False
    trend: bool = False
    companions: int | Literal["auto"] | None = None
    known: tuple[Mapping[str, Estimate], ...] = ()
    noise: str = "auto"
    rotation: Estimate | None = None
    star_mass: Estimate | None = None
    gamma2: bool = False
    posterior: bool = False
    seed: int = 0
    max_steps: int = DEFAULT_MAX_STEPS

    @property
    def n_companions(self) -> int:
        """The number of rows that each object gets at least."""
        return self.companions if isinstance(self.companions, int) else max(len(self.known), 1)


@dataclass(frozen=True)
class TableOptions:
    """The keywords of ``fit_orbit`` that say what a table does not."""

    columns: Mapping[str, str | int] | None = None
    unit: str | None = None
    time_unit: str | None = None
    time_zero: float | None = None


def parse_estimate(text: str) -> Estimate:
    """``VALUE`` or ``VALUE+-ERROR``."""
    parts = re.split(r"\+/?-|±", text.replace("\N{MINUS SIGN}", "-"), maxsplit=1)
    try:
        return checked_estimate(*map(float, parts))
    except ValueError:
        raise ValueError(f"{text!r} is not like 9.64 or 9.64+-0.12.") from None


def checked_estimate(value: float, error: float = 0.0) -> Estimate:
    """A finite value, and an error that is not negative."""
    if not (math.isfinite(value) and 0 <= error < math.inf):
        raise ValueError(f"{value:g} +- {error:g} is no value with an error.")
    return Estimate(value, error)


def parse_companions(text: str) -> int | Literal["auto"]:
    """A count, or ``auto``."""
    if (word := str(text).strip().lower()) == "auto":
        return "auto"
    if not (word.isdecimal() and 1 <= int(word) <= MAX_COMPANIONS):
        raise ValueError(f"{text!r} is neither auto nor a whole number from 1 to {MAX_COMPANIONS}.")
    return int(word)


def parse_known(text: str) -> dict[str, Estimate]:
    """``period_d=3.5,t_conj_bjd=2457582.936+-0.001,e=0``."""
    parts = [x.partition("=") for x in re.split("[,;]", text) if x.strip()]
    if not parts or not all(mark for _, mark, _ in parts):
        raise ValueError(f"{text!r} is not like period_d=3.5,t_conj_bjd=2457582.936+-0.001,e=0.")
    known = {name.strip().lower(): parse_estimate(value) for name, _, value in parts}
    if len(known) < len(parts):
        raise ValueError(f"{text!r} gives an element twice. Repeat --known for each companion.")
    return checked_known(known)


def checked_known(known: dict[str, Estimate]) -> dict[str, Estimate]:
    """Elements that exist, lie in their ranges, and can be given together."""
    for name, (value, _) in known.items():
        if name not in ELEMENT_RANGES:
            close = get_close_matches(name, ELEMENT_RANGES, 1)
            hint = f"Did you mean {close[0]}?" if close else f"Give {', '.join(ELEMENT_RANGES)}."
            raise ValueError(f"{name} is no element that can be known. {hint}")
        low, high = ELEMENT_RANGES[name]
        if not low <= value <= high:
            raise ValueError(f"{name} is {value:g}. Give a number from {low:g} to {high:g}.")
    if {"t_conj_bjd", "t_peri_bjd"} <= known.keys():
        raise ValueError("t_conj_bjd and t_peri_bjd follow from each other. Give the better known.")
    return known


def parse_velocity_columns(value: str | Mapping[str, str | int]) -> dict[str, str | int]:
    """``time=NAME,rv=NAME[,error=NAME]...``, with a number from 1 in place of any name."""
    if not isinstance(value, Mapping):
        parts = [part.partition("=") for part in re.split(r"[,;](?=[^,;]*=)", str(value))]
        value = {role: name.strip().rstrip(",;") for role, _, name in parts}
    columns: dict[str, str | int] = {}
    for key, name in value.items():
        role = re.sub(r"^err(?=2?$)", "error", str(key).strip().lower())
        if role not in COLUMN_ROLES or name == "":
            raise ValueError(
                f"{key!r} is not like time=NAME,rv=NAME,error=NAME. The other roles are "
                f"{', '.join(COLUMN_ROLES[3:])}."
            )
        columns[role] = int(name) if re.fullmatch(r"-?\d{1,9}", str(name)) else str(name)
    if len(set(columns.values())) < len(columns):
        raise ValueError("one column is given for two things. Give each its own.")
    return columns
