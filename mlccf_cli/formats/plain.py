"""Write the plain layout: image extensions WAVE and FLUX."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.files import write_whole
from mlccf_cli.formats.fitsfile import VERSION_CARD

FORMAT_VERSION = 1


def write(
    path: Path, wave: Floats, flux: Floats, cards: Mapping[str, object], more: Sequence[object] = ()
) -> None:
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    primary.header[VERSION_CARD] = (FORMAT_VERSION, "mlccf plain layout, format version")
    primary.header.update(cards)
    waves = fits.ImageHDU(np.asarray(wave, np.float64), name="WAVE")
    waves.header["BUNIT"] = "Angstrom"
    fluxes = fits.ImageHDU(np.asarray(flux, np.float32), name="FLUX")
    content = io.BytesIO()
    fits.HDUList([primary, waves, fluxes, *more]).writeto(content)
    write_whole(path, content.getvalue())
