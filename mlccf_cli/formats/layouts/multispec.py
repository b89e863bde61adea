"""IRAF multispec: a dispersion function for each order, spelt out across the WAT2 cards."""

import re
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.formats.files.header import Header, to_number
from mlccf_cli.formats.layouts.axis import unit_of
from mlccf_cli.formats.layouts.bands import split_bands
from mlccf_cli.formats.layouts.found import FoundArrays, as_orders

_CARD_WIDTH = 68
_SPEC = re.compile(r'spec(\d{1,6})\s*=\s*"([^"]*)"')
_LINEAR, _LOG, _FUNCTION = range(3)
_CHEBYSHEV, _LEGENDRE, _CUBIC_SPLINE, _LINEAR_SPLINE, _PIXEL_TABLE, _SAMPLED = range(1, 7)
_EXTRA_COEFFICIENTS = {_CHEBYSHEV: 0, _LEGENDRE: 0, _CUBIC_SPLINE: 3, _LINEAR_SPLINE: 1}


def applies(header: Header) -> bool:
    """Whether the header says that its wavelengths are in this form."""
    return "MULTISPE" in (header.text("WAT0_001") or header.text("CTYPE1")).upper()


def read(header: Header, image: Floats, row: int | None = None) -> FoundArrays:
    """Raises ``MlccfError`` if a solution is missing or damaged. The image may be one ``row``."""
    planes, origin = split_bands(header, image)
    arrays = {role: as_orders(plane, role) for role, plane in planes.items()}
    specs, n_orders = read_specs(header), row or len(arrays["flux"])
    # A section of an image keeps its parent's solution, in the parent's "physical" pixels.
    with np.errstate(all="ignore"):
        pixels = _physical(header, 1, image.shape[-1])
        lines = (
            np.nan_to_num(np.rint(_physical(header, 2, n_orders))).clip(0, 1e6).astype(int).tolist()
        )
    mapping = header.text("WAXMAP01").split()
    if row:
        lines = lines[-1:]
    elif n_orders == 1 and len(specs) == 1:
        lines = list(specs)
    elif n_orders == 1 and len(mapping) >= 4 and mapping[2] == "0" and mapping[3].isdecimal():
        lines = [lines[0] + int(mapping[3])]

    arrays["wave"], shifts = [], set()
    for line in lines:
        try:
            fields = [to_number(word) for word in specs[line].split()]
            numbers = [number for number in fields if number is not None]
            if len(numbers) < len(fields):
                raise ValueError("a field is no number")
            with np.errstate(all="ignore"):
                arrays["wave"].append(dispersion(numbers, pixels))
        except (KeyError, ValueError, IndexError) as error:
            cause = "is missing" if isinstance(error, KeyError) else f"is damaged ({error})"
            raise UnreadableError(
                f"spec{line} of the wavelength solution in its WAT2 cards {cause}. Calibrate it "
                "again, or restore the header."
            ) from error
        shifts.add(numbers[6])
    if all(np.array_equal(wave, pixels) for wave in arrays["wave"]):
        raise UnreadableError("its WAT2 cards give pixels, not wavelengths. Calibrate it first.")
    origin["wave"] = "WAT2 cards"
    z = shifts.pop() if len(shifts) == 1 else np.nan
    return FoundArrays("IRAF multispec", arrays, unit_of(header), doppler_z=z, origin=origin)


@lru_cache(maxsize=1)
def read_specs(header: Header) -> dict[int, str]:
    """The fields of each row's solution, as text."""
    return {int(number): fields for number, fields in _SPEC.findall(_joined(header))}


def dispersion(fields: list[float], pixels: Floats) -> Floats:
    """Wavelengths from: aperture, beam, type, first, step, count, z, two limits, functions."""
    if len(fields) < 9:
        raise ValueError("too few fields")
    kind, first, step, count, z = fields[2:7]
    wave: Floats
    if kind == _FUNCTION:
        terms = list(_functions(fields[9:], pixels))
        total = sum(weight for weight, _ in terms)
        if not total:
            raise ValueError("no function has weight")
        # IRAF divides by the sum of the weights, which its own tasks make 1.
        wave = np.sum([weight * values for weight, values in terms], axis=0) / total
    elif kind == _LOG and first > 20:  # The ends were written as wavelengths, not as logarithms.
        wave = first * (1 + step * (count - 1) / first) ** ((pixels - 1) / max(count - 1, 1))
    elif kind in (_LINEAR, _LOG):
        wave = first + step * (pixels - 1)
        wave = 10**wave if kind == _LOG else wave
    else:
        raise ValueError("not calibrated" if kind == -1 else f"unknown type {kind:g}")
    return np.where((pixels >= 0.5) & (pixels <= count + 0.5), wave / (1 + z), np.nan)


def _functions(fields: list[float], pixels: Floats) -> Iterator[tuple[float, Floats]]:
    """Each is: weight, offset, kind, a count, and then what that kind needs."""
    while fields:
        weight, offset, kind, count = fields[:4]
        size, rest = int(count), fields[4:]
        if kind in _EXTRA_COEFFICIENTS:
            length = 2 + size + _EXTRA_COEFFICIENTS[int(kind)]
        elif kind == _SAMPLED:
            # After an unused field come pixel and wavelength pairs. IRAF's code counts the numbers
            # in them, and its manual the pairs.
            length = 1 + (2 * size if len(rest) == 1 + 2 * size else size)
        elif kind == _PIXEL_TABLE:
            length = size
        else:
            raise ValueError(f"unknown function {kind:g}")
        if size < 1 or size != count or len(rest) < length:
            raise ValueError("too few coefficients")
        yield weight, offset + _evaluate(int(kind), size, np.array(rest[:length]), pixels)
        fields = rest[length:]


def _evaluate(kind: int, size: int, fields: Floats, pixels: Floats) -> Floats:
    if kind == _PIXEL_TABLE:
        return np.interp(pixels, np.arange(1, size + 1), fields, np.nan, np.nan)
    if kind == _SAMPLED:
        return np.interp(pixels, fields[1::2], fields[2::2], np.nan, np.nan)
    low, high, terms = fields[0], fields[1], fields[2:]
    along = (pixels - low) / (high - low)
    if kind in (_CHEBYSHEV, _LEGENDRE):
        series = chebyshev.chebval if kind == _CHEBYSHEV else legendre.legval
        return np.asarray(series(2 * along - 1, terms))
    piece = np.clip(np.nan_to_num(along * size), 0, size - 1).astype(int)
    b = along * size - piece
    a = 1 - b
    shapes = [a, b]
    if kind == _CUBIC_SPLINE:  # B-splines that sum to 6, as IRAF has them.
        shapes = [a**3, 1 + 3 * a * (1 + a * b), 1 + 3 * b * (1 + a * b), b**3]
    return np.asarray(sum(terms[piece + i] * shape for i, shape in enumerate(shapes)))


def _physical(header: Header, axis: int, length: int) -> Floats:
    for key in (f"LTV{axis}", f"LTM{axis}_{axis}"):
        if key in header and header.number(key) is None:
            raise UnreadableError(f"the card {key} is damaged. Correct it.")
    shift, scale = header.number(f"LTV{axis}") or 0, header.number(f"LTM{axis}_{axis}") or 1
    return (np.arange(1.0, length + 1) - shift) / scale


def _joined(header: Header) -> str:
    """FITS drops a string's trailing blanks, which here may be all that parts two numbers."""
    parts = []
    for number in range(1, len(header.keys("WAT2*")) + 1):
        value = header.get(f"WAT2_{number:03d}" if number < 1000 else f"WAT2{number:04d}")
        if not isinstance(value, str):
            raise UnreadableError(
                f"the card WAT2_{number:03d} of its wavelength solution is missing or damaged. "
                "Restore the header."
            )
        parts.append(value)
    widest = max(map(len, parts), default=0)
    width = _CARD_WIDTH if widest >= _CARD_WIDTH - 2 else widest
    return "".join(part.ljust(width) for part in parts)
