"""The plain layout: image extensions WAVE and FLUX, and optionally ERR and BLAZE."""

import io
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.io import fits

from mlccf_cli.arrays import Floats
from mlccf_cli.errors import UnreadableError
from mlccf_cli.files import write_whole
from mlccf_cli.formats.cards import describe
from mlccf_cli.formats.fitsfile import VERSION_CARD, Hdus, angstroms_per, image, number, text
from mlccf_cli.spectrum import Spectrum

FORMAT_VERSION = 1


def read(hdus: Hdus) -> Spectrum | None:
    names = {hdu.name.upper(): hdu for hdu in hdus}
    if "WAVE" not in names and "FLUX" not in names:
        return None
    if "FLUX" not in names:
        raise UnreadableError("a WAVE extension but no FLUX. Add it, or copy the file again.")
    if "WAVE" not in names:
        return None
    if (number(hdus[0].header, VERSION_CARD) or 0) > FORMAT_VERSION:
        raise UnreadableError("written by a newer mlccf. Upgrade to read it.")
    unit = text(names["WAVE"].header, "BUNIT") or "Angstrom"
    factor = angstroms_per(unit)
    if factor is None:
        raise UnreadableError(f"WAVE has the unit {unit!r}. Set its BUNIT to Angstrom, nm or um.")
    error, blaze = (image(names[name]) if name in names else None for name in ("ERR", "BLAZE"))
    wave = np.multiply(image(names["WAVE"]), factor, dtype=float)
    described = describe(hdus[0].header, default_frame="observer")
    return Spectrum(wave, image(names["FLUX"]), error, blaze, **described)


def write(path: Path, wave: Floats, flux: Floats, cards: Mapping[str, object]) -> None:
    primary = fits.PrimaryHDU()
    primary.header[VERSION_CARD] = (FORMAT_VERSION, "mlccf plain layout, format version")
    primary.header.update(cards)
    waves = fits.ImageHDU(np.asarray(wave, np.float64), name="WAVE")
    waves.header["BUNIT"] = "Angstrom"
    fluxes = fits.ImageHDU(np.asarray(flux, np.float32), name="FLUX")
    content = io.BytesIO()
    fits.HDUList([primary, waves, fluxes]).writeto(content)
    write_whole(path, content.getvalue())
