"""A gas cell's laboratory spectrum: FITS or text, by wavenumber or by wavelength."""

import os
import re

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.formats.descriptions.units import angstroms_per, length_unit, medium_in
from mlccf_cli.formats.files.column_names import ColumnName, parse_title
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import Hdu
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.wave_tables import text_columns
from mlccf_cli.model.cell import ANGSTROMS, WAVENUMBER, LaboratorySpectrum

_WAVENUMBER = re.compile(r"wave_? ?n(um|o|r|\b)|cm\W{0,3}-1|1 ?/ ?cm|kayser", re.IGNORECASE)
_FLUX = re.compile(r"FLUX|TRANS|INTENS|COUNT|SIGNAL")
_LIGHT_ANGSTROM = 2000.0, 300_000.0
"""A reading of the axis must put some of it within these."""
_STEADY = 0.98
"""An axis rises, or falls, at this share of its steps."""
_LINES = "Give the cell's spectrum: a wavenumber or wavelength, and a flux."

_Column = tuple[ColumnName, Floats]


def read_cell(path: str | os.PathLike[str]) -> LaboratorySpectrum:
    """Raises ``MlccfError``, with the file's name, if it holds no such spectrum."""
    with naming_file(path):
        document = Document.open(path)
        columns, words = _fits_columns(document) if document.hdus else text_columns(document.lines)
        (title, axis), flux = _axis_and_flux(columns)
        sound = np.isfinite(axis + flux) & (axis > 0)
        axis, first = np.unique(axis[sound], return_index=True)
        flux = flux[sound][first]
        if len(axis) < MIN_PIXELS or not np.ptp(flux) > 0 or not np.median(flux) > 0:
            raise MlccfError(f"it has no {MIN_PIXELS} points of light that vary. {_LINES}")
        medium = title.medium or medium_in(document.header.text("AIRORVAC")) or medium_in(words)
        units = _units(title, f"{title.title} {title.unit} {words}")
        readings = [
            (unit, its)
            for unit in units
            for its in (
                ["vacuum"] if unit == WAVENUMBER else [medium] if medium else ["vacuum", "air"]
            )
        ]
        whole = LaboratorySpectrum(os.fspath(path), axis, flux, ())
        low, high = _LIGHT_ANGSTROM
        readings = [x for x in readings if whole.span(x)[1] > low and whole.span(x)[0] < high]
        if not readings:
            raise MlccfError(f"its axis, {axis[0]:g} to {axis[-1]:g}, is no light. {_LINES}")
        return LaboratorySpectrum(whole.name, axis, flux, tuple(readings))


def _units(title: ColumnName, words: str) -> list[str]:
    """All units, with any that the file names first. Laboratories' headers are often wrong."""
    factor = angstroms_per(length_unit(title))
    named = [unit for unit, its in ANGSTROMS.items() if its == factor]
    named = named or [WAVENUMBER] * bool(_WAVENUMBER.search(words))
    return list(dict.fromkeys([*named, *ANGSTROMS, WAVENUMBER]))


def _fits_columns(document: Document) -> tuple[list[_Column], str]:
    """Of the first unit with data, and what its cards say of the axis."""
    hdu = next((x for x in document.hdus if x.is_table or x.shape), None)
    if hdu is None:
        return [], ""
    words = " ".join(hdu.header.text(x) for x in ("CTYPE1", "CUNIT1", "XAXIS_IS", "WAT1_001"))
    if hdu.is_table:
        found = ((name, n, hdu.column(name)) for name, n in hdu.columns.items())
        return [
            (parse_title(name, hdu.header.text(f"TUNIT{n}")), x.astype(float).ravel())
            for name, n, x in sorted(found, key=lambda x: x[1])
            if x.dtype.kind in "fiu"
        ], words
    image = np.squeeze(hdu.image()).astype(float)
    if image.ndim == 1 and (axis := _linear_axis(hdu, len(image))) is not None:
        title = parse_title("axis", hdu.header.text("CUNIT1"))
        is_air = hdu.header.text("CTYPE1").upper().startswith("AWAV")
        return [(title, axis), (parse_title("flux"), image)], "air" if is_air else words
    if image.ndim == 1:
        rows = [x.image().astype(float).ravel() for x in document.hdus if x.shape == hdu.shape]
    else:
        rows = list(image if len(image) < image.shape[-1] else image.T)
    return [(parse_title(""), x) for x in rows if x.ndim == 1], words


def _linear_axis(hdu: Hdu, size: int) -> Floats | None:
    number = hdu.header.number
    start, step, pixel = number("CRVAL1"), number("CD1_1") or number("CDELT1"), number("CRPIX1")
    if start is None or not step:
        return None
    offsets = step * (np.arange(1.0, size + 1) - (1 if pixel is None else pixel))
    if hdu.header.text("CTYPE1").upper().endswith("-LOG") and start > 0:
        return np.asarray(start * np.exp(offsets / start))
    return 10 ** (start + offsets) if number("DC-FLAG") == 1 else start + offsets


def _axis_and_flux(columns: list[_Column]) -> tuple[_Column, Floats]:
    """The axis is the first column that runs one way and does not merely count the lines."""
    size = max((len(values) for _, values in columns), default=0)
    columns = [x for x in columns if len(x[1]) == size >= MIN_PIXELS]
    columns = [x for x in columns if len(columns) < 3 or not np.all(np.diff(x[1]) == 1)]
    axis = next((x for x in columns if _runs_steadily(x[1]) and not _FLUX.match(x[0].name)), None)
    others = sorted((x for x in columns if x is not axis), key=lambda x: _runs_steadily(x[1]))
    if axis is None or not others:
        raise MlccfError(
            f"it has no column that runs steadily, with a flux beside it, in {MIN_PIXELS} lines or "
            f"more. {_LINES} Keep all their digits."
        )
    return axis, next((x for x in others if _FLUX.match(x[0].name)), others[0])[1]


def _runs_steadily(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(max(np.mean(steps > 0), np.mean(steps < 0)) > _STEADY)
