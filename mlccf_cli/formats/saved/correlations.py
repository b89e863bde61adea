"""Saved CCFs. docs/reference.md describes the file."""

import io
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError, UnreadableError, WrongKindError
from mlccf_cli.base.files import write_whole
from mlccf_cli.base.flags import Note
from mlccf_cli.base.version import __version__
from mlccf_cli.core.ccf import Ccfs
from mlccf_cli.formats.files.fitsfile import (
    BLOCK,
    KIND_CARD,
    VERSION_CARD,
    Hdu,
    escape_text,
    is_fits,
    parse,
    refuse_fits_name,
    unescape_text,
)
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.files.source import load_bytes, naming_file
from mlccf_cli.formats.saved import saved_pairs
from mlccf_cli.records.results import Correlations, Exposure, PixelFindings, RowLabels

KIND = "CCF"
ONE_STAR, TWO_STARS = 1, 2
"""The format versions. The second adds to the first, and only ``todcor`` writes it."""
_TEXT_CARDS = {
    "SPECFILE": "file",
    "OBJECT": "object",
    "FRAME": "frame",
    "BERVSRC": "berv_source",
    "TEMPLATE": "template",
    "INSTRUME": "instrument",
}
_NUMBER_CARDS = {
    "BJD_TDB": "bjd_tdb",
    "BERV": "berv_kms",
    "SNR": "snr",
    "EXPTIME": "exptime_s",
    "RA": "ra_deg",
    "DEC": "dec_deg",
    "SECULAR": "secular_kms_yr",
    "SECEPOCH": "secular_epoch",
}
_FINDING_CARDS = {
    "DEPTHSIG": ("depth_significance", 1.0, "of the peak, by the likelihood"),
    "OWNWIDTH": ("own_width", C_KMS, "[km/s] sigma of the template's own peak"),
    "MISMATCH": ("mismatch", C_KMS, "[km/s] the error from the template's misfit"),
    "ZEROERR": ("zero_point_error", C_KMS, "[km/s] of the zero point from telluric lines"),
    "NOISESHR": ("noise_share", 1.0, "the noise's share of the residual variance"),
}

_MIN_LAGS = 16
"""Twice the taps of the interpolation."""
_EVEN_STEPS, _MAX_CORRELATION = 1e-6, 1.001
"""What rounding may do to the steps of the axis, and to a correlation of 1."""


def write_correlations(correlations: Correlations, path: str | os.PathLike[str]) -> None:
    """Save an exposure's cross-correlation functions (CCFs) as a FITS file.

    The file is the one that ``--save-ccf`` writes; see "Saved CCFs" in docs/reference.md.
    `read_correlations` and `combine` read it.

    Parameters
    ----------
    correlations : Correlations
        The ``correlations`` of a `Measurement` that was made with ``keep_correlations=True``.
    path : str or path-like
        The file to write. An existing one is replaced.

    Returns
    -------
    None

    Raises
    ------
    MlccfError
        If no CCFs were kept, or the file cannot be written.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> result = mlccf.measure(
    ...     "sample_data/exposure_001.fits", "sample_data/template.fits", keep_correlations=True
    ... )
    >>> mlccf.write_correlations(result.correlations, "exposure_001_ccf.fits")
    >>> from astropy.io import fits
    >>> fits.getval("exposure_001_ccf.fits", "BUNIT", extname="RV")
    'km/s'
    """
    if not isinstance(correlations, Correlations):
        raise MlccfError(f"There are no CCFs to write to {path}. Use keep_correlations=True.")
    primary = fits.PrimaryHDU()
    header, exposure, rows = primary.header, correlations.exposure, correlations.rows
    header[KIND_CARD] = (KIND, "CCFs, one row an order")
    header[VERSION_CARD] = (TWO_STARS if correlations.pair else ONE_STAR, "format version")
    header["CREATOR"] = f"mlccf {__version__}"
    for key, name in _TEXT_CARDS.items():
        header[key] = escape_text(getattr(exposure, name))
    for key, name in _NUMBER_CARDS.items():
        if (value := getattr(exposure, name)) is not None:
            header[key] = value
    header["CORRECTS"] = ";".join(correlations.corrections)
    header["TPLSUM"] = correlations.template_checksum
    header["TPLRV"] = (correlations.template_rv_kms, "[km/s] the template's own velocity")

    for key, (name, unit, comment) in _FINDING_CARDS.items():
        header[key] = (unit * getattr(correlations.findings, name), comment)

    velocity = fits.ImageHDU(C_KMS * np.expm1(correlations.functions.lags), name="RV")
    velocity.header["BUNIT"] = "km/s"
    orders = [
        fits.Column("ORDER", "J", array=rows.order),
        fits.Column("WAVE_MIN", "D", "Angstrom", array=rows.wave_min_angstrom),
        fits.Column("WAVE_MAX", "D", "Angstrom", array=rows.wave_max_angstrom),
        fits.Column("NPIX", "D", array=correlations.n_pixels),
        fits.Column("SHARPNESS", "D", "s2 km-2", array=correlations.sharpness / C_KMS**2),
        fits.Column("EXPECTED", "D", array=correlations.functions.expected),
        fits.Column("REJECTED", "L", array=correlations.rejected),
    ]
    notes = []
    for name in ("flag", "message", "status"):
        words = [escape_text(getattr(note, name)) for note in correlations.notes]
        width = max(map(len, words), default=1)
        notes.append(fits.Column(name.upper(), f"{width}A", array=np.array(words, f"S{width}")))
    content = io.BytesIO()
    fits.HDUList(
        [
            primary,
            velocity,
            fits.ImageHDU(correlations.functions.values, name="CCF"),
            fits.BinTableHDU.from_columns(orders, name="ORDERS"),
            fits.BinTableHDU.from_columns(notes, name="NOTES"),
            *(saved_pairs.to_hdus(correlations.pair) if correlations.pair else ()),
        ]
    ).writeto(content)
    write_whole(Path(path), content.getvalue())


def read_correlations(path: str | os.PathLike[str]) -> Correlations:
    """Read an exposure's saved cross-correlation functions (CCFs).

    Parameters
    ----------
    path : str or path-like
        A FITS file that `write_correlations`, ``save_ccf=`` or ``--save-ccf`` wrote.

    Returns
    -------
    Correlations
        The CCFs of the orders, to pass to `combine` or `write_correlations`.

    Raises
    ------
    MlccfError
        If the file is missing or damaged, holds no saved CCFs, or has an unknown format version.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> result = mlccf.measure(
    ...     "sample_data/exposure_001.fits", "sample_data/template.fits", keep_correlations=True
    ... )
    >>> mlccf.write_correlations(result.correlations, "exposure_001_ccf.fits")
    >>> saved = mlccf.read_correlations("exposure_001_ccf.fits")
    >>> print(f"{mlccf.combine([saved]).rv_kms:.1f} km/s")
    12.2 km/s
    """
    with naming_file(path):
        raw = load_bytes(path)
        hdus = parse(raw) if is_fits(raw) else []
        if not hdus:
            refuse_fits_name(os.fspath(path))
        if not hdus or hdus[0].header.text(KIND_CARD) != KIND:
            raise WrongKindError(
                "not a file of saved CCFs. Make one with mlccf ccf --save-ccf DIR."
            )
        if (version := hdus[0].header.number(VERSION_CARD)) not in (ONE_STAR, TWO_STARS):
            raise UnreadableError(
                f"format version {version or 0:g} is not known to mlccf {__version__}. Upgrade it."
            )
        try:
            named = {hdu.name: hdu for hdu in hdus}
            result = _version_1(named)
            if version == ONE_STAR:
                return result
            return replace(result, pair=saved_pairs.from_hdus(named, len(result.rejected)))
        except (LookupError, ValueError, TypeError, ZeroDivisionError) as error:
            raise UnreadableError(
                f"truncated or damaged ({error}). Save it again with --save-ccf."
            ) from error


def saved_version(path: str) -> int | None:
    """The format version, if this is such a file. Any fault in it shows when it is read."""
    try:
        with open(path, "rb") if os.path.isfile(path) else io.BytesIO() as file:
            start = file.read(BLOCK)
        start = load_bytes(path)[:BLOCK] if start.startswith(b"\x1f\x8b") else start
    except (OSError, ValueError, MlccfError):
        return None
    header = Header(start[i : i + 80].decode("latin-1") for i in range(0, len(start), 80))
    return int(header.number(VERSION_CARD) or 0) if header.text(KIND_CARD) == KIND else None


def _version_1(hdus: dict[str, Hdu]) -> Correlations:
    header, table = hdus[""].header, hdus["ORDERS"].column
    velocity, values = hdus["RV"].image().astype(float), hdus["CCF"].image().astype(float)
    low, high, n_pixels, sharpness, expected = (
        np.array(table(name), float)
        for name in ("WAVE_MIN", "WAVE_MAX", "NPIX", "SHARPNESS", "EXPECTED")
    )
    notes = zip(*map(hdus["NOTES"].column, ("FLAG", "MESSAGE", "STATUS")), strict=True)
    with np.errstate(all="ignore"):
        lags = np.log1p(velocity / C_KMS)
        step = float(lags[-1] - lags[0]) / (len(lags) - 1)
        sound = (
            values.shape == (len(low), len(lags))
            and len(lags) >= _MIN_LAGS
            and step > 0
            and np.allclose(np.diff(lags), step, rtol=_EVEN_STEPS, atol=0)
            and not np.any(np.abs(values) > _MAX_CORRELATION)
            and np.all(np.isfinite(n_pixels + sharpness + expected))
            and np.all((n_pixels > 0) & (sharpness >= 0))
        )
    if not sound:
        raise UnreadableError("its arrays do not fit together. Save it again with --save-ccf.")
    words: dict[str, Any] = {x: unescape_text(header.text(key)) for key, x in _TEXT_CARDS.items()}
    words |= {name: header.number(key) for key, name in _NUMBER_CARDS.items()}
    findings = {
        name: abs(value) / unit
        for key, (name, unit, _) in _FINDING_CARDS.items()
        if (value := header.number(key))
    }
    return Correlations(
        findings=PixelFindings(**findings),
        corrections=tuple(filter(None, header.text("CORRECTS").split(";"))),
        exposure=Exposure(**words),
        notes=tuple(Note(*map(unescape_text, row)) for row in notes),
        template_checksum=header.text("TPLSUM"),
        template_rv_kms=header.number("TPLRV") or 0.0,
        rows=RowLabels(np.array(table("ORDER"), np.intp), low, high),
        functions=Ccfs(float(lags[0]), step, values, expected),
        n_pixels=n_pixels,
        sharpness=sharpness * C_KMS**2,
        rejected=np.array(table("REJECTED"), bool),
    )
