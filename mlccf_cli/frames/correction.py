"""Decide which barycentric correction an exposure gets, and say what is in doubt."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

from mlccf_cli.doppler import to_lag
from mlccf_cli.frames.earth import Barycentric, barycentric
from mlccf_cli.results import Note
from mlccf_cli.spectrum import MAX_BERV_KMS, Pointing, Spectrum

MAX_DISAGREEMENT_KMS = 0.045
"""Sound headers differ by less: a heliocentric value by up to 18 m/s, and one reckoned for the
start of a half-hour exposure by 30."""


@dataclass(frozen=True)
class Correction:
    frame: str
    lag: float = 0.0
    """To add to ln(lambda)."""
    berv_kms: float | None = None
    source: str = ""
    bjd_tdb: float | None = None
    notes: tuple[Note, ...] = ()


def correction_for(spectrum: Spectrum, bary: str) -> Correction:
    """``auto`` takes the header's value from a precise pipeline, and otherwise computes it."""
    earth, origin = earth_of(spectrum.pointing), spectrum.provenance
    correction = _choose(spectrum, bary, earth)
    return replace(
        correction,
        lag=correction.lag - to_lag(origin.drift_kms),
        bjd_tdb=earth.bjd_tdb if earth and spectrum.pointing.is_middle else None,
        notes=(*origin.notes, *correction.notes),
    )


def berv_of(spectrum: Spectrum) -> float | None:
    """The correction for this time and place, whether or not it has been applied."""
    earth = earth_of(spectrum.pointing)
    sound = earth and earth.altitude_deg is not None and earth.altitude_deg > -1
    header = _header_value(spectrum)
    return earth.berv_kms if earth and (sound or header is None) else header


@lru_cache(maxsize=4)
def earth_of(pointing: Pointing) -> Barycentric | None:
    if pointing.mjd_utc is None or pointing.target is None:
        return None
    return barycentric(pointing.mjd_utc, pointing.target, pointing.site)


def _header_value(spectrum: Spectrum) -> float | None:
    value = spectrum.berv_kms
    return value if value is not None and abs(value) <= MAX_BERV_KMS else None


def _choose(spectrum: Spectrum, bary: str, earth: Barycentric | None) -> Correction:
    header, computed = _header_value(spectrum), earth.berv_kms if earth else None
    origin = spectrum.provenance
    if spectrum.frame == "barycentric":
        if bary == "compute" and header is not None and computed is not None:
            lag = to_lag(computed) - to_lag(header)
            return Correction(
                "barycentric",
                lag,
                computed,
                "computed",
                notes=(*_doubts(spectrum, earth, "computed"),),
            )
        return Correction("barycentric", 0.0, header, "" if header is None else "header")
    if spectrum.frame == "rest" or bary == "none":
        return Correction("as-given")
    if spectrum.frame == "heliocentric":
        if earth is not None:
            return Correction(
                "barycentric", to_lag(earth.over_heliocentric_kms), computed, "computed"
            )
        text = (
            "The wavelengths are heliocentric and were left so, for want of a time and position; "
            "that is up to 18 m/s from barycentric."
        )
        return Correction("as-given", notes=(Note("heliocentric", text),))
    if spectrum.frame == "unknown" and bary == "auto":
        why = origin.sources.get("frame", "none was given")
        text = (
            f"The frame of the wavelengths is not known ({why}), so they were left as they are. "
            "Give --frame observer or --frame barycentric."
        )
        return Correction("as-given", notes=(Note("frame_unknown", text),))

    offers = {"header": header, "computed": computed}
    best = ("header", "computed") if origin.precise_berv else ("computed", "header")
    if computed is not None and not spectrum.pointing.is_middle:
        best = ("header", "computed")
    for source in {"auto": best, "header": ("header",), "compute": ("computed",)}[bary]:
        if (berv_kms := offers[source]) is not None:
            notes = (*_doubts(spectrum, earth, source), *_remarks(spectrum, source))
            lag = to_lag(berv_kms) + math.log1p(origin.doppler_z)
            return Correction("barycentric", lag, berv_kms, source, notes=notes)
    return Correction("as-given", notes=(_missing(spectrum, bary),))


def _doubts(spectrum: Spectrum, earth: Barycentric | None, source: str) -> Iterator[Note]:
    if earth is None or earth.berv_kms is None or earth.altitude_deg is None:
        return
    if earth.altitude_deg < -1:
        yield Note(
            "below_horizon",
            f"By its time and place, the star was {-earth.altitude_deg:.0f} degrees below the "
            "horizon. Check the time, the coordinates, and that the longitude is east-positive.",
        )
    given = spectrum.berv_kms
    if given is not None and abs(given - earth.berv_kms) > MAX_DISAGREEMENT_KMS:
        yield Note(
            "berv_mismatch",
            f"The header's barycentric correction is {given:+.4f} km/s, but time and position give "
            f"{earth.berv_kms:+.4f}; the {source} value was used. Choose with --bary.",
        )


def _remarks(spectrum: Spectrum, source: str) -> Iterator[Note]:
    origin = spectrum.provenance
    if origin.frame_assumed:
        yield Note(
            "frame_assumed",
            "The wavelengths were taken to be in the observer's frame, and corrected. Confirm that "
            "with --frame observer, or give --frame barycentric.",
        )
    if origin.doppler_z:
        yield Note("dopcor_undone", "IRAF's Doppler shift was taken out before correcting.", "ok")
    if source == "computed" and not spectrum.pointing.is_middle:
        yield Note(
            "no_exposure_time",
            "The correction is that of the exposure's start, which is up to 2 m/s off for each "
            "minute to its middle. Add EXPTIME or DATE-AVG to the header.",
        )


def _missing(spectrum: Spectrum, bary: str) -> Note:
    pointing, cause = spectrum.pointing, spectrum.provenance.sources.get("time")
    parts = {
        f"time ({cause})" if cause else "time": pointing.mjd_utc,
        "position (--coords)": pointing.target,
        "site (--site)": pointing.site,
    }
    lacking = "BERV" if bary == "header" else ", ".join(k for k, v in parts.items() if v is None)
    return Note(
        "no_berv",
        f"No barycentric correction: there is no usable {lacking}. Supply that, or give --frame "
        "barycentric if it is already applied, or --bary none.",
    )
