"""Air and vacuum wavelengths, in Angstrom."""

import numpy as np

from mlccf_cli.base.arrays import Floats

_VACUUM_ULTRAVIOLET = 2000.0
"""By convention, shorter wavelengths are always given in vacuum."""
_OZONE_ANGSTROM, _SILICON_ANGSTROM = 3000.0, 11_000.0
"""The atmosphere passes no light below the first, and a CCD sees none beyond the second."""
_INFRARED_ANGSTROM = (9300.0, 10_000.0)
"""A range whose ends lie beyond these is an infrared detector's Y band."""
_NODES = 33


def customary_medium(span_angstrom: tuple[float, float]) -> str:
    """Air for what a CCD sees from the ground; vacuum for the ultraviolet and the infrared."""
    low, high = span_angstrom
    is_y_band = low > _INFRARED_ANGSTROM[0] and high > _INFRARED_ANGSTROM[1]
    return "air" if _OZONE_ANGSTROM < high < _SILICON_ANGSTROM and not is_y_band else "vacuum"


def is_always_vacuum(span_angstrom: tuple[float, float]) -> bool:
    """Whether this range is so far in the ultraviolet that nobody gives it in air."""
    return span_angstrom[1] < _VACUUM_ULTRAVIOLET


def refractive_index(vacuum_angstrom: Floats) -> Floats:
    """Standard dry air, by the formula of Morton (2000, ApJS 130, 403), the IAU standard."""
    s2 = (1e4 / np.maximum(vacuum_angstrom, _VACUUM_ULTRAVIOLET)) ** 2
    return 1 + 8.34254e-5 + 2.406147e-2 / (130 - s2) + 1.5998e-4 / (38.9 - s2)


def to_air(vacuum_angstrom: Floats) -> Floats:
    """Vacuum wavelengths as they are in standard air."""
    return vacuum_angstrom / refractive_index(vacuum_angstrom)


def to_vacuum(air_angstrom: Floats) -> Floats:
    """The inverse of ``to_air``."""
    vacuum = air_angstrom
    for _ in range(2):  # Each round gains five digits.
        vacuum = air_angstrom * refractive_index(vacuum)
    return vacuum


def convert_medium(wave_angstrom: Floats, source: str | None, target: str | None) -> Floats:
    """Unchanged unless both media are known and differ."""
    if source is None or target is None or source == target:
        return wave_angstrom
    return to_air(wave_angstrom) if target == "air" else to_vacuum(wave_angstrom)


def converted(log_wave: Floats, source: str, target: str) -> Floats:
    """ln(lambda) in another medium. The index of air is so smooth that a few nodes serve."""
    if source == target:
        return log_wave
    if log_wave.size <= _NODES:
        return np.log(convert_medium(np.exp(log_wave), source, target))
    nodes = np.linspace(log_wave.min(), log_wave.max(), _NODES)
    change = np.log(convert_medium(np.exp(nodes), source, target)) - nodes
    return np.asarray(log_wave + np.interp(log_wave, nodes, change))
