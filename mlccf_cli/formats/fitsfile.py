"""Open a FITS file and read its cards, so that any damage becomes a clear error."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mlccf_cli.arrays import Floats
from mlccf_cli.errors import MlccfError, UnreadableError

KIND_CARD = "MLCCFTYP"
"""In the primary header of the files that mlccf writes and that are not spectra."""
VERSION_CARD = "MLCCFFMT"

Header = Any
Hdus = Any

_ANGSTROMS = {
    **dict.fromkeys(("a", "aa", "ang", "angstrom", "angstroem", "0.1 nm", "0.1nm"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 10.0),
    **dict.fromkeys(("um", "micron", "micrometer", "micrometre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e10),
    "mm": 1e7,
    "cm": 1e8,
}


@contextmanager
def open_fits(path: str | os.PathLike[str]) -> Iterator[Hdus]:
    """Any error inside the block leaves it as an ``MlccfError`` that begins with the path."""
    name = os.fspath(path)
    try:
        # Astropy gets an open file, never a name: it would fetch one that looks like a URL.
        with Path(name).open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            warnings.filterwarnings("error", message=".*(truncated|Error validating header)")
            _check_start(stream.read(6))
            stream.seek(0)
            with fits.open(stream, memmap=False, lazy_load_hdus=False) as hdus:
                yield hdus
    except MlccfError as error:
        error.args = (f"{name}: {error}",)
        raise
    except FileNotFoundError as error:
        raise UnreadableError(f"{name}: no such file. Check the path.") from error
    except (PermissionError, IsADirectoryError, NotADirectoryError) as error:
        cause = str(error.strerror).lower()
        raise UnreadableError(f"{name}: {cause}. Give a file that you may read.") from error
    except Exception as error:  # Astropy answers damage with many kinds of exception.
        detail = " ".join(str(error).split())[:100].rstrip(". ")
        raise UnreadableError(
            f"{name}: the FITS file is truncated or damaged ({detail}). Copy it again, or wait "
            "until it is fully written."
        ) from error


def _check_start(start: bytes) -> None:
    if not start:
        raise UnreadableError("the file is empty. Copy it again, or wait until it is written.")
    if start != b"SIMPLE" and not start.startswith(b"\x1f\x8b"):
        raise UnreadableError("not a FITS file. Convert it to FITS with WAVE and FLUX extensions.")


def card(header: Header, key: str) -> Any:
    """A card's value; None if it is missing or malformed."""
    try:
        return header.get(key)
    except (fits.VerifyError, ValueError):
        return None


def text(header: Header, key: str) -> str:
    value = card(header, key)
    return str(value).strip() if isinstance(value, str | int | float) else ""


def number(header: Header, key: str) -> float | None:
    value = card(header, key)
    try:
        result = float(value)
    except (TypeError, ValueError):
        return None
    return result if math.isfinite(result) and not isinstance(value, bool) else None


def image(hdu: Any) -> Floats:
    data = hdu.data if hdu.is_image else None
    if data is None or not data.size:
        raise UnreadableError(f"extension {hdu.name} holds no image. Write it as an image HDU.")
    return np.asarray(data)


def angstroms_per(unit: str) -> float | None:
    """None for a word that is no unit of length."""
    unit = unit.strip().lower()
    return _ANGSTROMS.get(unit) or (_ANGSTROMS.get(unit[:-1]) if len(unit) > 4 else None)


def printable(value: str) -> str:
    """Text as FITS can hold it: printable ASCII, with escapes for the rest."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in value)
