"""What a layout finds, and the steps from there to clean orders in Angstrom."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.base.flags import Note
from mlccf_cli.base.limits import MAX_ORDERS, MAX_PIXELS, MIN_PIXELS, check_limit
from mlccf_cli.formats.descriptions.schema import ERROR_ROLES, Table
from mlccf_cli.formats.descriptions.units import NAMES, WAVE_NAME, angstroms_per, likely_unit
from mlccf_cli.formats.files.column_names import parse_title

PLAUSIBLE_ANGSTROM = (50.0, 1e6)
"""From X-rays to the far infrared. An axis outside is in pixels or another unit."""
_GAP_STEPS = 100
"""A step this many times the usual one lies between two orders."""
_ROUNDED_BY = 0.7
"""Rounding moves a value by half its last digit. A fit within this many explains all."""


@dataclass(frozen=True)
class FoundArrays:
    """A file's arrays as they are stored, and where each came from."""

    layout: str
    """In words, for ``mlccf info``."""
    arrays: dict[str, list[Floats]]
    """For each role, an array an order."""
    unit: str = ""
    scale: str = "linear"
    medium: str | None = None
    """If the name of the wavelengths gives it away."""
    doppler_z: float = 0.0
    """IRAF's factor, by which the wavelengths have been divided."""
    origin: dict[str, str] = field(default_factory=dict)
    axis_medium: str | None = None
    """As CTYPE1 has it, which an instrument's description may know to be wrong."""
    notes: tuple[Note, ...] = ()
    axis_is_wave: bool = False
    """Whether CTYPE1 is WAVE, which the FITS standard keeps for vacuum but many use for air."""
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class OrderArrays:
    """A file's orders in Angstrom, with NaN at each pixel that it marks as bad."""

    wave: list[Floats]
    flux: list[Floats]
    error: list[Floats] | None
    blaze: list[Floats] | None
    unit: str
    unit_guessed: bool = False


def as_orders(array: Any, what: str) -> list[Floats]:
    """One order, or a row an order."""
    array = np.asarray(array)
    rows = list(array) if array.dtype == object else None
    if rows is None:
        array = np.atleast_2d(np.squeeze(array))
        check_limit("pixels", array.size, MAX_PIXELS)
    check_limit("orders", len(array), MAX_ORDERS)
    rows = [np.asarray(row) for row in rows or array]
    if any(row.ndim != 1 or row.dtype.kind not in "fiub" for row in rows):
        raise UnreadableError(
            f"{what} is not numbers shaped (pixels) or (orders, pixels). Describe the file with "
            "--instrument FILE.toml."
        )
    return rows


def alternatives(entry: object) -> list[Any]:
    """An entry of a description as a list, whether it names one thing or several."""
    return entry if isinstance(entry, list) else [entry]


def usual_name(role: str, names: Iterable[str]) -> str | None:
    """Of ``names``, the one under which files most often keep this role."""
    plain = {name: re.sub(r"[\s-]+", "_", name) for name in names}
    for pattern in NAMES.get(role, ()):
        for name, word in plain.items():
            if re.fullmatch(pattern, word):
                return name
    # Or with a unit and a medium in any sequence, as in LAMBDA_AIR_NM.
    titles = {name: parse_title(name) for name in plain} if role == "wave" else {}
    fitting = (x for x, title in titles.items() if not title.moment and title.is_called(WAVE_NAME))
    return next(fitting, None)


def end_to_end(table: dict[str, Floats], *, at_gaps: bool) -> dict[str, list[Floats]]:
    """A new order begins where the wavelength steps back. Pixels in no sequence are sorted."""
    with np.errstate(all="ignore"):
        steps = np.diff(table["wave"])
        steps *= np.sign(np.median(steps))
        starts = (steps < 0) | (at_gaps & (steps > _GAP_STEPS * np.median(steps)))
    if starts.sum() > min(len(steps) / MIN_PIXELS, MAX_ORDERS):
        sequence = np.argsort(table["wave"], kind="stable")
        return {role: [values[sequence]] for role, values in table.items()}
    return {role: np.split(values, np.flatnonzero(starts) + 1) for role, values in table.items()}


def _rearranged(arrays: dict[str, list[Floats]], data: Table) -> dict[str, list[Floats]]:
    if data.get("sort"):
        sequences = [np.argsort(wave, kind="stable") for wave in arrays["wave"]]
        return {
            k: [x[i] for x, i in zip(rows, sequences, strict=True)] for k, rows in arrays.items()
        }
    if data.get("split_at_gaps") and len(arrays["wave"]) == 1:
        return end_to_end({role: rows[0] for role, rows in arrays.items()}, at_gaps=True)
    return arrays


def assemble(found: FoundArrays, data: Table, unit: str) -> OrderArrays:
    """Bring the arrays to Angstrom and 1-sigma errors. ``unit`` is the instrument's usual one."""
    arrays = found.arrays
    lengths = [len(order) for order in arrays["flux"]]
    check_limit("orders", len(lengths), MAX_ORDERS)
    check_limit("pixels", sum(lengths), MAX_PIXELS)
    for role, orders in arrays.items():
        if [len(order) for order in orders] != lengths:
            raise UnreadableError(
                f"the {role} and flux arrays differ in shape. Give one value for each pixel."
            )

    arrays = _rearranged(arrays, data)
    flux, wave = list(arrays["flux"]), arrays["wave"]
    with np.errstate(all="ignore"):
        wave = [_unrounded(order) for order in wave]
        scale = data.get("wave_scale", found.scale)
        if scale != "linear":
            wave = [10**order if scale == "log10" else np.exp(order) for order in wave]
        is_guess = not (found.unit or unit)
        factor, unit = _factor(wave, found.unit, unit)
        wave = [order * factor for order in wave] if factor != 1 else wave
        error = next((_errors(r, arrays[r], flux) for r in ERROR_ROLES if r in arrays), None)
        for i, mask in enumerate(arrays.get("bad", [])):
            bits = np.nan_to_num(mask, nan=-1).astype(np.int64) & data.get("bad_bits", -1)
            flux[i] = np.where(bits != 0, np.nan, flux[i])
        for i, weight in enumerate(arrays.get("inverse_variance", [])):
            flux[i] = np.where(weight == 0, np.nan, flux[i])
        for i, mask in enumerate(arrays.get("good", [])):
            flux[i] = np.where(mask > 0, flux[i], np.nan)
    return OrderArrays(wave, flux, error, arrays.get("blaze"), unit, is_guess)


def _errors(role: str, orders: list[Floats], flux: list[Floats]) -> list[Floats]:
    if role == "relative_error":
        return [np.abs(order * its_flux) for order, its_flux in zip(orders, flux, strict=True)]
    power = {"error": 1.0, "variance": 0.5, "inverse_variance": -0.5}[role]
    return orders if power == 1 else [order.astype(float) ** power for order in orders]


def _factor(wave: Sequence[Floats], stated: str, usual: str) -> tuple[float, str]:
    """Angstroms in the unit that the file states, else the instrument's, else the likely one."""
    sample = np.concatenate([order[:: max(1, len(order) // 8)] for order in wave])
    sample = np.sort(sample[(sample > 0) & (sample < np.inf)])
    typical = float(sample[len(sample) // 2]) if len(sample) else 0.0
    unit = stated or usual or likely_unit(typical)
    factor = angstroms_per(unit)
    if factor is None:
        raise UnreadableError(f"the wavelengths have the unit {unit!r}. Use Angstrom, nm or um.")
    if not PLAUSIBLE_ANGSTROM[0] < typical * factor < PLAUSIBLE_ANGSTROM[1]:
        raise UnreadableError(
            f"its axis lies near {typical * factor:.6g} A, which is no wavelength scale. Calibrate "
            "it, or correct its unit."
        )
    return factor, unit if stated or usual else f"{unit}, judged by the values"


def _unrounded(wave: Floats) -> Floats:
    """Single precision rounds wavelengths by up to 18 m/s. A polynomial through them does not."""
    exact = wave.astype(float)
    if wave.dtype.kind != "f" or wave.dtype.itemsize != 4 or not 200 < len(wave) < 50_000:
        return exact
    if not np.all((exact > 0) & (exact < np.inf)):
        return exact
    basis = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(wave)), 8)
    fitted: Floats = basis @ np.linalg.solve(basis.T @ basis, basis.T @ exact)
    return fitted if np.all(np.abs(fitted - exact) <= _ROUNDED_BY * np.spacing(wave)) else exact
