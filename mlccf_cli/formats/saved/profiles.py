"""Write a broadening function: a FITS table of ``rv_kms``, ``profile`` and ``profile_err``."""

import io
from collections.abc import Mapping

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.version import __version__
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import KIND_CARD, VERSION_CARD

FORMAT_VERSION = 1
_KIND = "profile"


def encode_profile(
    rv_kms: Floats, profile: Floats, errors: Floats, cards: Mapping[str, object]
) -> bytes:
    """The bytes of the file, with these cards in its primary header."""
    from astropy.io import fits

    primary = fits.PrimaryHDU()
    primary.header[KIND_CARD] = (_KIND, "mlccf broadening function")
    primary.header[VERSION_CARD] = (FORMAT_VERSION, "format version")
    primary.header.update({"CREATOR": f"mlccf {__version__}", **cards})
    columns = [
        fits.Column("rv_kms", "D", "km/s", array=rv_kms),
        fits.Column("profile", "D", "s/km", array=profile),
        fits.Column("profile_err", "D", "s/km", array=errors),
    ]
    content = io.BytesIO()
    fits.HDUList([primary, fits.BinTableHDU.from_columns(columns, name="PROFILE")]).writeto(content)
    return content.getvalue()


def is_profile(path: str) -> bool:
    """Whether ``--save-profile`` wrote this file."""
    try:
        return Document.open(path).header.text(KIND_CARD) == _KIND
    except MlccfError:
        return False
