"""Spectra as a Python caller holds them: a ``Spectrum``, a path, or an object of specutils.

specutils is never imported here: whoever has one of its objects has loaded it already.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import is_path
from mlccf_cli.formats.descriptions.instrument import recognise
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.layouts.found import FoundArrays, OrderArrays
from mlccf_cli.formats.spectrum.describe import describe_spectrum
from mlccf_cli.formats.spectrum.reading import read
from mlccf_cli.records.quantities import plain_array
from mlccf_cli.records.spectrum import Spectrum

SpectrumLike = Any
"""A ``Spectrum``, a path, or a ``Spectrum`` or ``SpectrumCollection`` of specutils."""
SPECTRUM_KINDS = "a path, a specutils Spectrum, or arrays as mlccf_cli.Spectrum(wave, flux)"
_SPECUTILS_CLASSES = ("Spectrum", "Spectrum1D", "SpectrumCollection")
_ERROR_POWERS = {"std": 1.0, "var": 0.5, "ivar": -0.5}


def is_spectrum(value: object) -> bool:
    """Whether this is a spectrum in memory, ours or specutils'."""
    return isinstance(value, Spectrum) or any(
        kind.__module__.startswith("specutils.") and kind.__name__ in _SPECUTILS_CLASSES
        for kind in type(value).__mro__
    )


def as_spectrum(value: SpectrumLike) -> Spectrum:
    """Raises ``MlccfError`` for anything that is no spectrum, saying what would serve."""
    if isinstance(value, Spectrum):
        return value
    if is_path(value):
        return read(value)
    if not is_spectrum(value):
        raise MlccfError(f"{type(value).__name__} is no spectrum. Give {SPECTRUM_KINDS}.")
    return _from_specutils(value)


def _from_specutils(given: Any) -> Spectrum:
    wave = plain_array(given.spectral_axis, "spectral_axis", "Angstrom")
    flux = plain_array(given.flux, "flux")
    if flux.size != wave.size:
        raise MlccfError(
            f"This specutils object holds several spectra on one axis, shaped {flux.shape}. Give "
            "them one by one; orders with their own wavelengths go in a SpectrumCollection."
        )
    if given.mask is not None:
        flux = np.where(np.asarray(given.mask, bool), np.nan, flux)
    error = _standard_error(given)
    if error is not None:
        # specutils marks a pixel that holds nothing by an inverse variance of zero.
        flux, error = np.where(np.isposinf(error), np.nan, flux), error.reshape(wave.shape)
    spectrum = Spectrum(wave, flux.reshape(wave.shape), error)
    meta = given.meta[0] if isinstance(given.meta, list) and given.meta else given.meta
    header = meta.get("header") if isinstance(meta, Mapping) else None
    return _with_header(spectrum, header) if hasattr(header, "items") else spectrum


def _standard_error(given: Any) -> Floats | None:
    """Only its run along an order matters, so its unit does not."""
    if given.uncertainty is None:
        return None
    kind = given.uncertainty.uncertainty_type
    if kind not in _ERROR_POWERS:
        raise MlccfError(
            f"The uncertainty is of the kind {kind!r}. Give a StdDevUncertainty, a "
            "VarianceUncertainty or an InverseVariance."
        )
    values = np.broadcast_to(plain_array(given.uncertainty.array, "uncertainty"), given.flux.shape)
    with np.errstate(all="ignore"):
        return np.asarray(values.astype(float) ** _ERROR_POWERS[kind])


def _with_header(spectrum: Spectrum, cards: Any) -> Spectrum:
    """With the object, time and place that the header gives.

    specutils or the caller may have moved the wavelengths since they were read, so an instrument's
    usual medium and frame are not taken for granted.
    """
    document = Document(Path(), Header.of(cards), [], [])
    instrument = replace(recognise(document).resolve(document), medium=None, frame=None)
    _, wave, flux, errors, _ = map(list, zip(*spectrum.orders(), strict=True))
    error = None if spectrum.error is None else errors
    orders = OrderArrays(wave, flux, error, None, "Angstrom")
    return describe_spectrum("", document, instrument, FoundArrays("specutils", {}), orders)
