"""A one-dimensional image whose header gives a linear or logarithmic wavelength axis."""

import re

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.errors import UnreadableError
from mlccf_cli.formats.cards import describe
from mlccf_cli.formats.fitsfile import Hdus, Header, angstroms_per, image, number, text
from mlccf_cli.spectrum import Spectrum

_PLAUSIBLE_ANGSTROM = (50.0, 1e6)
_LOG10_LIMIT = 6.0
"""A logarithm of Angstrom below this is decimal (to 100 um); above, natural (from 400 A)."""


def read(hdus: Hdus) -> Spectrum | None:
    hdu = next((h for h in hdus if h.is_image and number(h.header, "NAXIS")), None)
    if hdu is None:
        return None
    header = hdu.header
    if "MULTISPE" in (text(header, "CTYPE1") + text(header, "WAT0_001")).upper():
        raise UnreadableError(
            "IRAF multispec files are not supported. Convert it to WAVE and FLUX extensions."
        )
    flux = np.squeeze(image(hdu))
    if flux.ndim != 1 or number(header, "CRVAL1") is None or number(header, "NAXIS1") != len(flux):
        return None
    # Merged spectra come in every frame, and a BERV card may record a correction already made.
    described = describe(hdus[0].header, default_frame="unknown")
    described["medium"] = described["medium"] or _medium(header)
    return Spectrum(wavelengths(header, len(flux)), flux, **described)


def wavelengths(header: Header, n_pixels: int) -> Floats:
    """In Angstrom."""
    start, step = number(header, "CRVAL1"), number(header, "CD1_1")
    if step is None and (step := number(header, "CDELT1")) is not None:
        step *= number(header, "PC1_1") or 1.0
    if start is None or not step:
        raise UnreadableError("the wavelength axis lacks CRVAL1 or CDELT1. Add it to the header.")
    reference = number(header, "CRPIX1")
    offset = step * (np.arange(n_pixels) + 1.0 - (1.0 if reference is None else reference))

    kind = text(header, "CTYPE1").upper()
    if re.match(r"FREQ|ENER|WAVN|VRAD|VOPT|VELO|ZOPT|KM/S|(WAVE|AWAV)-(?!LOG)", kind):
        raise UnreadableError(
            f"the axis is {kind}, not a linear or log wavelength. Convert it to WAVE and FLUX."
        )
    wave: Floats
    iraf_log = number(header, "DC-FLAG") == 1
    with np.errstate(over="ignore"):
        if not iraf_log and "LOG" not in kind and not kind.startswith("LN"):
            wave = start + offset
        elif kind.endswith("-LOG") and not iraf_log and (start > 15 or text(header, "CUNIT1")):
            # The FITS standard: CRVAL1 is a wavelength, and CDELT1 the step there.
            wave = start * np.exp(offset / start) if start > 0 else offset * np.nan
            if not _plausible(wave * _unit(header)):
                wave = _from_logarithm(start, offset)
        else:
            wave = _from_logarithm(start, offset)
    wave = wave * _unit(header)
    if not _plausible(wave) or (start in (0, 1) and step == 1):
        raise UnreadableError(
            f"the axis runs from {wave[0]:.6g} to {wave[-1]:.6g} A, which is no wavelength scale. "
            "Calibrate it, or set CUNIT1."
        )
    return wave


def _from_logarithm(start: float, offset: Floats) -> Floats:
    return 10 ** (start + offset) if start < _LOG10_LIMIT else np.exp(start + offset)


def _plausible(wave: Floats) -> bool:
    return bool(_PLAUSIBLE_ANGSTROM[0] < wave.min() and wave.max() < _PLAUSIBLE_ANGSTROM[1])


def _unit(header: Header) -> float:
    iraf = re.search(r"units=(\S+)", text(header, "WAT1_001"))
    words = text(header, "CUNIT1"), iraf[1] if iraf else "", text(header, "CTYPE1")
    return next(filter(None, map(angstroms_per, words)), 1.0)


def _medium(header: Header) -> str | None:
    # The PHOENIX library is in vacuum, though its files say AWAV.
    if number(header, "PHXTEFF") is not None:
        return "vacuum"
    # The standard's WAVE means vacuum, but it is so often used for air that it settles nothing.
    return "air" if text(header, "CTYPE1").upper().startswith("AWAV") else None
