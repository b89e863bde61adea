"""HARPS e2ds and s1d files of the Geneva pipeline. Both are in air."""

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.errors import UnreadableError, WrongKindError
from mlccf_cli.formats import axis, cards
from mlccf_cli.formats.fitsfile import Hdus, Header, image, number, text
from mlccf_cli.spectrum import Pointing, Spectrum

MAX_DEGREE = 10


def read(hdus: Hdus) -> Spectrum | None:
    header = hdus[0].header
    if text(header, "INSTRUME") != "HARPS" or not number(header, "NAXIS"):
        return None
    if text(header, "CTYPE1").lower() == "km/s":
        raise WrongKindError("a HARPS CCF or bisector file, not a spectrum. Give the e2ds or s1d.")
    kind = text(header, "ESO DPR TYPE")
    if text(header, "ESO DPR CATG") == "CALIB" and not kind.startswith("STAR"):
        what = {"LAMP": "blaze or flat", "WAVE": "wavelength"}.get(kind[:4], "calibration")
        raise WrongKindError(f"a HARPS {what} file, not a star's spectrum. Give the e2ds or s1d.")

    flux = image(hdus[0])
    if flux.ndim == 1:
        # The pipeline has applied the correction to an s1d, though no card says so.
        wave, frame = axis.wavelengths(header, len(flux)), "barycentric"
    elif flux.ndim == 2:
        wave, frame = _polynomial_wavelengths(header, *flux.shape), "observer"
    else:
        return None
    share = number(header, "ESO INS DET1 TMMEAN")
    pointing = Pointing(
        cards.mid_exposure(header, share if share and 0 < share < 1 else 0.5),
        cards.position(header),
        cards.site(header, "ESO TEL GEOLON", "ESO TEL GEOLAT", "ESO TEL GEOELEV"),
    )
    return Spectrum(
        wave,
        flux,
        medium="air",
        frame=frame,
        berv_kms=number(header, "ESO DRS BERV"),
        object=text(header, "OBJECT") or text(header, "ESO OBS TARG NAME"),
        pointing=pointing,
    )


def _polynomial_wavelengths(header: Header, n_orders: int, n_pixels: int) -> Floats:
    """A polynomial in the pixel, counted from 0, for each order."""

    def needed(key: str) -> float:
        value = number(header, key)
        if value is None:
            raise UnreadableError(
                f"the HARPS wavelength solution lacks {key}. Use the pipeline's own e2ds file."
            )
        return value

    n_terms = int(np.clip(needed("ESO DRS CAL TH DEG LL"), 1, MAX_DEGREE)) + 1
    terms = [needed(f"ESO DRS CAL TH COEFF LL{i}") for i in range(n_orders * n_terms)]
    powers = np.arange(n_pixels, dtype=float) ** np.arange(n_terms)[:, None]
    wave: Floats = np.reshape(terms, (n_orders, n_terms)) @ powers
    return wave
