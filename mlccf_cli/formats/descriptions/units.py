"""Wavelength units and the names under which files keep their arrays."""

import re

from mlccf_cli.formats.files.column_names import ColumnName

_ANGSTROMS = {
    **dict.fromkeys(("a", "aa", "å", "ang", "angstrom", "ångström", "angstroem"), 1.0),
    **dict.fromkeys(("0.1 nm", "0.1nm", "1e-10 m", "10**-10 m"), 1.0),
    **dict.fromkeys(("nm", "nanometer", "nanometre"), 10.0),
    **dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e4),
    **dict.fromkeys(("m", "meter", "metre"), 1e10),
    "mm": 1e7,
    "cm": 1e8,
}

WAVE_NAME = r"(OPT_|SCI_?)?(WAVE_?LENGTHS?|WAVE|WAVEL|WAVL|WAV|WVL|WL|WV|W|LAMBDA|LAM|AWAV|Λ)"
NAMES = {
    "wave": (
        rf"{WAVE_NAME}_?(VAC|VACUUM|AIR)|(VAC|VACUUM|AIR)_?{WAVE_NAME}",
        rf"{WAVE_NAME}(_(A|AA|ANG|ANGSTROMS?|NM|UM|MICRONS?))?",
        r"LOGLAM",
    ),
    "flux": (
        r"FLUX",
        r"FLUX_REDUCED|SCIDATA|SCI_?FLUX|SPEC|SPECTRUM|INTENSITY|COUNTS|FLAM|FL|SP|F|I|SCI",
        r"NORM(ALI[SZ]ED)?_?(FLUX|INTENSITY)|FLUX_?NORM(ALI[SZ]ED)?|NORMALI[SZ]ED",
        r"SIGNAL|(COUNTS|FLUX|SIGNAL)_(E|ELECTRONS|ADU|DN|CGS|JY)",
    ),
    "error": (r"ERRS?|ERRORS?|ERRDATA|FLUX_?ERR(OR)?|(E|ERR)_?FLUX|SIG|SIGMA|NOISE|UNCERTAINTY",),
    "variance": (r"(SCI_?|FLUX_?)?VAR|VARIANCE",),
    "inverse_variance": (r"(FLUX_?)?(IVAR|INV(ERSE)?_?VAR(IANCE)?)",),
    "blaze": (r"BLAZE|SCI_?BLAZE",),
    "bad": (r"QUAL|QUALITY|QUALDATA|DQ",),
}
"""For each role, patterns in order of preference. They serve where no instrument says more."""
_METRES_BELOW, _MICRONS_BELOW, _NANOMETRES_BELOW = 1e-4, 30, 2600
"""Between 2600 A, short of the atmosphere's cut-off, and 2.6 um, the units cannot be confused."""


def angstroms_per(unit: str) -> float | None:
    """None for a word that is no unit of length."""
    unit = unit.strip().lower()
    return _ANGSTROMS.get(unit) or (_ANGSTROMS.get(unit[:-1]) if len(unit) > 4 else None)


def length_unit(title: ColumnName) -> str:
    """The unit of length that a column's title has, in brackets or at its end; or nothing."""
    words = title.unit, *title.unit.split(), title.name.rpartition("_")[2]
    return next((word for word in words if angstroms_per(word)), "")


def likely_unit(typical: float) -> str:
    """The unit in which this number is a wavelength that a ground-based spectrograph sees.

    A wrong guess cannot pass unnoticed: the spectrum then misses its template.
    """
    return (
        "m"
        if typical < _METRES_BELOW
        else "um"
        if typical < _MICRONS_BELOW
        else "nm"
        if typical < _NANOMETRES_BELOW
        else "Angstrom"
    )


def medium_in(name: str) -> str | None:
    """The medium that a column's or an extension's name, or its unit, gives away."""
    words = re.split(r"[^A-Z]+", re.sub(r"WAVE?(LENGTH|DATA)?|LAMBDA", "_", name.upper()))
    if "VAC" in words or "VACUUM" in words:
        return "vacuum"
    return "air" if "AIR" in words or name.upper().startswith("AWAV") else None
