"""Write the plain layout: image extensions WAVE and FLUX."""

import io
from collections.abc import Mapping, Sequence

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.formats.files.fitsfile import VERSION_CARD

FORMAT_VERSION = 1


def encode(
    wave: Floats, flux: Floats, cards: Mapping[str, object], more: Sequence[object] = ()
) -> bytes:
    """The bytes of a file with these arrays and cards, and ``more`` HDUs after them."""
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    primary.header[VERSION_CARD] = (FORMAT_VERSION, "mlccf plain layout, format version")
    primary.header.update(cards)
    waves = fits.ImageHDU(np.asarray(wave, np.float64), name="WAVE")
    waves.header["BUNIT"] = "Angstrom"
    fluxes = fits.ImageHDU(np.asarray(flux, np.float32), name="FLUX")
    content = io.BytesIO()
    fits.HDUList([primary, waves, fluxes, *more]).writeto(content)
    return content.getvalue()
