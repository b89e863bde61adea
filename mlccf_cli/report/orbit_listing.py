"""An object's elements as a paper lists them: which, in what unit, and to how many digits."""

import math
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from mlccf_cli.records.orbits import OrbitFit

_PLANET_KMS = 1.0
"""Under this, amplitudes are listed in m/s."""

_GIANT_EARTHS = 50.0
"""From this on, minimum masses are listed in Jupiters."""

_UNEVEN = 1.25
"""An interval whose sides differ by less than this factor is listed as one error."""

_LABELS = {
    "period{}_d": ("period", "$P$", "d"),
    "t_peri{}_bjd": ("periastron", r"$T_\mathrm{peri}$", "BJD"),
    "t_conj{}_bjd": ("conjunction", r"$T_\mathrm{conj}$", "BJD"),
    "e{}": ("e", "$e$", ""),
    "omega{}_deg": ("omega", r"$\omega$", "deg"),
    "k{}_kms": ("K", "$K$", "km/s"),
    "k2{}_kms": ("K2", "$K_2$", "km/s"),
    "mass_function{}_msun": ("mass function", "$f(m)$", "Msun"),
    "a1_sini{}_rsun": ("a1 sin i", r"$a_1 \sin i$", "Rsun"),
    "a2_sini{}_rsun": ("a2 sin i", r"$a_2 \sin i$", "Rsun"),
    "mass_ratio{}": ("M2 / M1", "$M_2 / M_1$", ""),
    "m1_sin3i{}_msun": ("M1 sin^3 i", r"$M_1 \sin^3 i$", "Msun"),
    "m2_sin3i{}_msun": ("M2 sin^3 i", r"$M_2 \sin^3 i$", "Msun"),
    "m_sini{}_mearth": ("m sin i", r"$m \sin i$", "Earths"),
    "m_sini{}_mjup": ("m sin i", r"$m \sin i$", "Jupiters"),
    "a{}_au": ("a", "$a$", "au"),
}
_SHARED_LABELS = {
    "gamma{}_kms": ("gamma", r"$\gamma$", "km/s"),
    "gamma2{}_kms": ("gamma2", r"$\gamma_2$", "km/s"),
    "trend{}_kms_d": ("trend", r"$\dot\gamma$", "km/s a day"),
    "rotation{}_d": ("rotation", r"$P_\mathrm{rot}$", "d"),
}
_NOISE_LABELS = {
    "activity_kms": "activity",
    "nightly_kms": "nightly error",
    "jitter_kms": "jitter",
    "rms_kms": "rms",
}


class Rounded(NamedTuple):
    """A number as text, to two digits of its error."""

    value: str
    errors: tuple[str, ...] = ()
    """One, or the upper and the lower."""
    power: int = 0
    """Of ten, by which all are multiplied."""
    kind: str = ""
    """``held``, or ``limit`` for an upper limit."""


class ListedElement(NamedTuple):
    """One line of the list."""

    label: str
    symbol: str
    """In LaTeX."""
    unit: str
    cells: list[Rounded | None]
    """One for each companion, or one for all."""


def by_object(rows: Sequence[OrbitFit]) -> Iterator[list[OrbitFit]]:
    """The rows of each object."""
    objects = 0

    def number(row: OrbitFit) -> int:
        nonlocal objects
        objects += row.companion == 1
        return objects

    return (list(some) for _, some in groupby(rows, number))


def own_elements(rows: Sequence[OrbitFit]) -> list[ListedElement]:
    """Those of each companion."""
    is_giant = all((x.m_sini_mearth or 0) > _GIANT_EARTHS for x in rows)
    left_out = {"m_sini{}_mearth" if is_giant else "m_sini{}_mjup"}
    if all(x.e == 0 and x.t_peri_bjd == x.t_conj_bjd for x in rows):
        left_out |= {"t_peri{}_bjd", "omega{}_deg"}
    return _listed(rows, rows, {x: label for x, label in _LABELS.items() if x not in left_out})


def shared_elements(rows: Sequence[OrbitFit]) -> list[ListedElement]:
    """Those of the whole object, with its noise."""
    factor, unit = _speed_unit(rows, "km/s")
    noise = [
        ListedElement(label, label, unit, [Rounded(f"{float(f'{factor * value:.2g}'):g}")])
        for name, label in _NOISE_LABELS.items()
        if (value := getattr(rows[0], name)) is not None
    ]
    return _listed(rows[:1], rows, _SHARED_LABELS) + noise


def _speed_unit(rows: Sequence[OrbitFit], unit: str) -> tuple[float, str]:
    is_small = "km/s" in unit and max(abs(x.k_kms or 0) for x in rows) < _PLANET_KMS
    return (1000.0, unit.replace("km/s", "m/s")) if is_small else (1.0, unit)


def _listed(
    rows: Sequence[OrbitFit], all_rows: Sequence[OrbitFit], labels: dict[str, tuple[str, str, str]]
) -> list[ListedElement]:
    lines = []
    for name, (label, symbol, unit) in labels.items():
        factor, unit = _speed_unit(all_rows, unit)
        if unit == "BJD" and (rows[0].t_ref_bjd or 0) < 2e6:
            unit = "d"  # The table's zero of time is not known.
        if any(cells := [_cell(row, name, factor) for row in rows]):
            lines.append(ListedElement(label, symbol, unit, cells))
    return lines


def _cell(row: OrbitFit, name: str, factor: float) -> Rounded | None:
    value, error = (getattr(row, name.format(x)) for x in ("", "_err"))
    if row.k_upper_kms is not None and name.startswith(("k{", "m", "a1")):
        limits = {"k{}_kms": row.k_upper_kms, "m_sini{}_mearth": row.m_sini_upper_mearth}
        limit = limits.get(name)
        return None if limit is None else Rounded(f"{factor * limit:.3g}", kind="limit")
    if value is None:
        return None
    if not error or not math.isfinite(error):
        is_derived = name.startswith(("m", "a"))
        return Rounded(
            f"{factor * value:.{6 if is_derived else 13}g}", kind="held" * (not is_derived)
        )
    low, high = row.intervals.get(name.format(""), (value - error, value + error))
    sides = [high - value, value - low]
    sides = [error] if max(sides) < _UNEVEN * min(sides) or min(sides) <= 0 else sides
    size = factor * max(abs(value), error)
    power = math.floor(math.log10(size)) if size < 1e-3 and name != "e{}" else 0
    factor /= 10.0**power
    decimals = min(max(1 - math.floor(math.log10(factor * min(sides))), 0), 12)
    value, *sides = (f"{factor * x:z.{decimals}f}" for x in (value, *sides))
    return Rounded(value, tuple(map(str, sides)), power)
