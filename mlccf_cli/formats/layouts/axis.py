"""One-dimensional images whose headers give a linear or logarithmic wavelength axis."""

import re
from collections.abc import Iterator

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import UnreadableError, WrongKindError
from mlccf_cli.base.flags import OK, Flag, Note
from mlccf_cli.base.limits import MAX_PIXELS, check_limit
from mlccf_cli.formats.descriptions.units import angstroms_per, medium_in
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import Hdu
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.layouts.bands import split_bands
from mlccf_cli.formats.layouts.found import FoundArrays, as_orders

_LOG10_LIMIT = 6.0
"""A logarithm of Angstrom below this is decimal (to 100 um); above, natural (from 400 A)."""
_MAX_LOGARITHM = 15.0
"""A start beyond this is a wavelength, since no wavelength has such a logarithm."""
_STANDARD_KIND = re.compile(r"(WAVE|AWAV)(-\w{3})?")
_SAME_PIXELS = 0.1
"""Two steps are one if their axes part by less than this."""
_MATRIX_CARDS = ("PC1_1", "PC001001", "PC01_01")


def read(document: Document, hdu: Hdu, flux: Floats) -> FoundArrays | None:
    """None if the header has no wavelength axis for this image."""
    header = hdu.header
    if "CRVAL1" not in header and "CRVAL1" in document.hdus[0].header:
        header = document.hdus[0].header
    if "CRVAL1" not in header or (header.number("CRVAL1") in (0, 1) and _step(header) in (1, None)):
        return None
    planes, origin = split_bands(header, flux)
    if planes["flux"].size != flux.shape[-1]:
        return None
    arrays = {role: as_orders(plane, role) for role, plane in planes.items()}
    arrays["wave"] = [wavelengths(header, flux.shape[-1])]
    origin["wave"] = "CRVAL1 and " + ("CD1_1" if "CD1_1" in header else "CDELT1")
    layout = "1-D image"

    # Further images of this kind that start elsewhere are further orders; others are errors or sky.
    starts, more = {header.number("CRVAL1"), None}, []
    for other in document.hdus[hdu.index + 1 :]:
        kin = re.sub(r"\d+", "", other.name) == re.sub(r"\d+", "", hdu.name) or hdu.index == 0
        if len(other.shape) == 1 and kin and other.header.number("CRVAL1") not in starts:
            starts.add(other.header.number("CRVAL1"))
            more += [other] if other.header.number("CRVAL1") not in (0, 1) else []
    if more:
        check_limit("pixels", sum(other.shape[0] for other in more), MAX_PIXELS)
        layout = "an HDU an order"
        origin["flux"] = f"{hdu.label} and {len(more)} more"
        arrays = {
            "flux": arrays["flux"] + [other.image() for other in more],
            "wave": arrays["wave"] + [wavelengths(other.header, other.shape[0]) for other in more],
        }
    kind = header.text("CTYPE1").upper()
    return FoundArrays(
        layout,
        arrays,
        unit_of(header),
        origin=origin,
        axis_medium=medium_in(kind),
        axis_is_wave=kind.startswith("WAVE") and bool(_STANDARD_KIND.fullmatch(kind)),
        notes=(*_doubts(header, arrays["wave"][0]),),
    )


def _doubts(header: Header, wave: Floats) -> Iterator[Note]:
    """Where the cards leave the axis open, or give it in two ways."""
    is_standard = bool(_STANDARD_KIND.fullmatch(header.text("CTYPE1").upper()))
    if "CRPIX1" not in header and len(wave) > 1:
        with np.errstate(all="ignore"):
            pixel_kms = C_KMS * abs(np.diff(wave).mean() / wave.mean())
        yield Flag.AXIS_ASSUMED.note(
            "There is no CRPIX1, and CRVAL1 was taken as the first pixel's wavelength, as IRAF has "
            f"it. By the FITS standard it is a pixel earlier, which is {pixel_kms:.2g} km/s.",
            "Add CRPIX1.",
            status="" if is_standard else OK,
        )
    if not any(key in header for key in ("CD1_1", "CDELT1", *_MATRIX_CARDS)):
        yield Flag.AXIS_ASSUMED.note("There is no CDELT1, so a pixel was taken as 1.", "Add it.")
    matrix, step = header.number("CD1_1"), _plain_step(header)
    if matrix and step not in (None, 0, 1) and abs(step / matrix - 1) * len(wave) > _SAME_PIXELS:
        text = f"CD1_1 is {matrix:g} and was used, but CDELT1 is {step:g}."
        yield Flag.AXIS_ASSUMED.note(text, "Take out the wrong one.")


def wavelengths(header: Header, n_pixels: int) -> Floats:
    """In the header's unit."""
    steps = ("CD1_1",) if "CD1_1" in header else ("CDELT1", *_MATRIX_CARDS)
    for key in (key for key in ("CRVAL1", "CRPIX1", "DC-FLAG", *steps) if key in header):
        if header.number(key) is None or header.ambiguous(key):
            fault = "there twice, with different values" if header.ambiguous(key) else "damaged"
            raise UnreadableError(f"the card {key} of its wavelength axis is {fault}. Correct it.")
    start, step, reference = header.number("CRVAL1"), _step(header), header.number("CRPIX1")
    if start is None or not step:
        raise UnreadableError("the wavelength axis lacks a sound CDELT1. Add it to the header.")
    kind = header.text("CTYPE1").upper()
    if re.match(r"VRAD|VOPT|VELO|ZOPT|KM/S", kind):
        raise WrongKindError("a CCF or line profile on a velocity axis. Give a spectrum.")
    if re.match(r"FREQ|ENER|WAVN|(WAVE|AWAV)-(?!LOG|WAV)", kind):
        raise UnreadableError(
            f"the axis is {kind}, not a linear or log wavelength. Convert it to WAVE and FLUX."
        )
    iraf = header.number("DC-FLAG")
    if iraf == -1:
        raise UnreadableError(
            "DC-FLAG = -1 marks it as not calibrated in wavelength. Calibrate it."
        )
    with np.errstate(all="ignore"):
        offset = step * (
            np.arange(n_pixels, dtype=float) + 1 - (1 if reference is None else reference)
        )
        if iraf != 1 and "LOG" not in kind and not kind.startswith("LN"):
            return start + offset
        # In the FITS standard CRVAL1 is a wavelength, and CDELT1 the step there.
        in_own_unit = (angstroms_per(unit_of(header)) or 1) > 10
        if start > _MAX_LOGARITHM or (kind.endswith("-LOG") and iraf != 1 and in_own_unit):
            return start * np.exp(offset / start)
        return 10 ** (start + offset) if start < _LOG10_LIMIT else np.exp(start + offset)


def unit_of(header: Header) -> str:
    """Empty if no card names a unit of length."""
    iraf = re.search(r"units=(\S+)", header.text("WAT1_001"))
    words = header.text("CUNIT1"), iraf[1] if iraf else "", header.text("CTYPE1")
    return next(filter(None, map(unit_in, words)), "")


def unit_in(text: str) -> str:
    """The unit of length in text like ``nm`` or ``WAVELENGTH [Ang]``; empty if there is none."""
    words = [text, *re.findall(r"[(\[](.*?)[)\]]", text)]
    return next((word for word in words if angstroms_per(word)), "")


def _step(header: Header) -> float | None:
    """By the FITS standard CDELT1 defaults to 1, but only a header that keeps to it can mean so."""
    steps = header.number("CD1_1"), _plain_step(header)
    default = 1.0 if _STANDARD_KIND.fullmatch(header.text("CTYPE1").upper()) else None
    return next((step for step in steps if step is not None), default)


def _plain_step(header: Header) -> float | None:
    step, factor = (
        header.number("CDELT1"),
        next(filter(None, map(header.number, _MATRIX_CARDS)), None),
    )
    return factor if step is None else step * (factor or 1.0)
