"""Files in: one module a layout."""

import os
from dataclasses import replace

from mlccf_cli.errors import MlccfError, UnreadableError, WrongKindError
from mlccf_cli.formats import axis, harps, plain
from mlccf_cli.formats.fitsfile import KIND_CARD, open_fits, text
from mlccf_cli.spectrum import Spectrum

_READERS = (plain.read, harps.read, axis.read)
"""Each returns None for a file that is not in its layout."""


def read(path: str | os.PathLike[str]) -> Spectrum:
    """Read a spectrum. Raises ``MlccfError`` with the file, the cause and the remedy."""
    with open_fits(path) as hdus:
        if kind := text(hdus[0].header, KIND_CARD):
            raise WrongKindError(f"this is a {kind.lower()} file of mlccf. Give a spectrum.")
        for reader in _READERS:
            try:
                spectrum = reader(hdus)
            except (UnreadableError, WrongKindError):
                raise
            except MlccfError as error:
                raise UnreadableError(str(error)) from error
            if spectrum is not None:
                return replace(spectrum, name=os.fspath(path))
        raise UnreadableError(
            "no wavelength scale in a known layout (WAVE and FLUX extensions, a 1-D image with "
            "CRVAL1, HARPS e2ds or s1d). Convert it to the first of these."
        )
