"""Files in: recognise the instrument, find the arrays by their layout, and read the cards."""

import os
import re
from collections.abc import Container, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from mlccf_cli.base.errors import ManyStarsError, MlccfError, UnreadableError, WrongKindError
from mlccf_cli.base.files import is_path
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.parsing import parse_columns
from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.formats.descriptions.instrument import (
    Instrument,
    InstrumentDescription,
    load_description,
    matches,
    recognise,
)
from mlccf_cli.formats.descriptions.schema import ROLES, Table
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import KIND_CARD, VERSION_CARD, refuse_fits_name
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.layouts import find_arrays
from mlccf_cli.formats.layouts.found import assemble
from mlccf_cli.formats.saved.plain import FORMAT_VERSION
from mlccf_cli.formats.spectrum.beside import with_files_beside
from mlccf_cli.formats.spectrum.describe import describe_spectrum
from mlccf_cli.formats.spectrum.stars import StarRows, find_stars, for_one_star
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.records.spectrum import Spectrum

_CALIBRATION_NAME = re.compile(r"(blaze|flat|ccf|(?<![a-z])wave(?![a-z]))", re.IGNORECASE)


def read(
    path: str | os.PathLike[str],
    *,
    instrument: str | None = None,
    columns: str | Mapping[str, str | int] | None = None,
    object: str | None = None,
) -> Spectrum:
    """Read one exposure's spectrum from a file.

    The instrument is recognised from the file, and the header gives the medium, the rest frame,
    and what the barycentric correction needs. docs/instruments.md lists the known pipelines, and
    docs/inputs.md the forms of table.

    Parameters
    ----------
    path : str or path-like
        A FITS file, or a table as text, CSV, ECSV or VOTable.
    instrument : str or path-like, optional
        The name of a built-in instrument, or a TOML file that describes one, to use in place of
        the one that would be recognised.
    columns : str or dict, optional
        Which columns of a table hold the spectrum, by name or by number from 1, such as
        ``"wave=lambda,flux=3"`` or ``{"wave": "lambda", "flux": 3}``. The other roles are
        ``error``, ``variance``, ``inverse_variance`` and ``blaze``. By default they are found by
        their names, or guessed from their values.
    object : str, optional
        The name of the star to take from a file of many. For a file of one star, the name is
        checked against the header's.

    Returns
    -------
    Spectrum
        The exposure, with wavelengths in Angstrom. No barycentric correction is applied yet.

    Raises
    ------
    MlccfError
        If the file is missing, damaged or no spectrum, holds many stars and `object` is not given,
        or does not hold `object`; or if `instrument` or `columns` is invalid.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> spectrum = mlccf.read("sample_data/exposure_001.fits")
    >>> print(spectrum.n_orders, spectrum.medium, spectrum.frame, f"{spectrum.berv_kms:.2f}")
    8 vacuum observer -8.23
    """
    if not is_path(path):
        raise MlccfError(f"A path is needed, not {type(path).__name__}. Give the name of a file.")
    description = None if instrument is None else load_description(os.fspath(instrument))
    try:
        chosen = parse_columns(columns) if columns else None
    except ValueError as error:
        raise MlccfError(f"columns: {error}") from error
    with naming_file(path):
        file = SpectrumFile.of(Document.open(path), description, chosen)
        if object is None:
            return file.spectrum(os.fspath(path))
        rows = [row for row, name in file.names.items() if name_key(name) == name_key(str(object))]
        if file.stars and not rows:
            raise MlccfError(f"none of its stars is {object!r}. mlccf info lists them.")
        spectrum = file.spectrum(os.fspath(path), rows[0] if rows else None)
        if not is_named(spectrum, {name_key(str(object))}):
            raise MlccfError(f"it is of {spectrum.object!r}, not {object!r}. Check the name.")
        return spectrum


def is_named(spectrum: Spectrum, keys: Container[str]) -> bool:
    """Whether one of the object's names has one of these ``name_key``s."""
    return any(name_key(name) in keys for name in (spectrum.object, *spectrum.provenance.aliases))


@dataclass(frozen=True)
class SpectrumFile:
    """An opened file and its instrument, ready to give its spectrum or that of any star in it."""

    document: Document
    instrument: Instrument
    stars: StarRows | None

    @classmethod
    def of(
        cls,
        document: Document,
        description: InstrumentDescription | None = None,
        columns: Table | None = None,
    ) -> "SpectrumFile":
        """Raises ``MlccfError`` for a file of another kind."""
        if kind := document.header.text(KIND_CARD):
            raise WrongKindError(f"this is a {kind.lower()} file of mlccf. Give a spectrum.")
        if (document.header.number(VERSION_CARD) or 0) > FORMAT_VERSION:
            raise UnreadableError("written by a newer mlccf. Upgrade to read it.")
        instrument = (description or recognise(document)).resolve(document)
        _refuse(document, instrument)
        has_columns = not document.is_fits or not any(hdu.shape for hdu in document.hdus)
        if columns and has_columns:
            kept = {k: x for k, x in instrument.data.items() if k not in (*ROLES, "layout")}
            layout = "tables" if document.is_fits else "auto"
            instrument = replace(
                instrument, data=kept | columns | {"strict": True, "layout": layout}
            )
        return cls(document, instrument, find_stars(document, instrument))

    @cached_property
    def names(self) -> dict[int, str]:
        """Of its stars, by their rows from 1. Empty for an ordinary file."""
        return self.stars.names(self.instrument) if self.stars else {}

    def spectrum(self, name: str, row: int | None = None) -> Spectrum:
        """Raises ``ManyStarsError`` if a ``row`` must be chosen."""
        if self.stars is None:
            return _read_document(name, self.document, self.instrument)
        if row is None and not self.names:
            raise WrongKindError("all its rows are sky or unused fibres. Give a file with stars.")
        if row is None and len(self.names) > 1:
            raise ManyStarsError(self.names)
        document = self.stars.star(row or next(iter(self.names)))
        _refuse(document, self.instrument)
        return _read_document(name, document, for_one_star(self.instrument))


def _refuse(document: Document, instrument: Instrument) -> None:
    for rule in instrument.refuse:
        if matches(rule["match"], document):
            raise WrongKindError(f"{rule['as']}, not a star's spectrum. Give the spectrum.")


def _read_document(name: str, document: Document, instrument: Instrument) -> Spectrum:
    try:
        found = find_arrays(document, instrument.data)
    except WrongKindError:
        if not document.is_fits:
            refuse_fits_name(document.path.name)
        raise
    if found is None:
        raise _no_layout(document)
    found = with_files_beside(found, document, instrument.beside)
    if stale := next((hdu for hdu in document.hdus if hdu.has_stale_zero), None):
        text = f"BZERO of {stale.label} is left from a frame of integers, and was not added."
        found = replace(found, notes=(*found.notes, Flag.CARD_OVERRULED.note(text)))
    unit = CardLookup.of(document, instrument).text("wave_unit")[0] or instrument.wave_unit
    orders = assemble(found, instrument.data, unit)
    if instrument.name == "unknown" and len(orders.wave) == 1:
        # A survey's bare table is known by its wavelengths alone.
        wave = orders.wave[0]
        document = replace(document, grid=f"{len(wave)} {wave[0]:.2f} {wave[-1]:.2f}")
        instrument = recognise(document).resolve(document) if document.row is None else instrument
    spectrum = describe_spectrum(name, document, instrument, found, orders)
    sky = _read_sky(document, instrument) if instrument.sky else None
    if sky is None or sky.n_orders != spectrum.n_orders:
        return spectrum
    return replace(spectrum, provenance=replace(spectrum.provenance, sky=sky))


def _read_sky(document: Document, instrument: Instrument) -> Spectrum | None:
    """None if this file lacks it. The sky's lines are then left out where they show."""
    with suppress(MlccfError):
        if found := find_arrays(document, instrument.sky):
            orders = assemble(found, instrument.sky, instrument.wave_unit)
            return Spectrum(orders.wave, orders.flux, orders.error)
    return None


def _no_layout(document: Document) -> MlccfError:
    if word := _CALIBRATION_NAME.search(document.path.name):
        return WrongKindError(
            f"a {word[0].lower()} file by its name, with no wavelengths and flux. Give a spectrum."
        )
    if not any(hdu.shape or hdu.is_table for hdu in document.hdus):
        return UnreadableError("it has headers but no data, as if truncated. Copy it again.")
    return UnreadableError(
        "no wavelength scale in a known layout. If the file has one, describe it with "
        "--instrument FILE.toml; if not, calibrate it first."
    )
