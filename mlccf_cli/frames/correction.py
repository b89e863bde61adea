"""Decide which barycentric correction an exposure gets, and say what is in doubt."""

from dataclasses import dataclass

from mlccf_cli.doppler import to_lag
from mlccf_cli.frames.earth import Barycentric, barycentric
from mlccf_cli.results import Note
from mlccf_cli.spectrum import MAX_BERV_KMS, Spectrum

MAX_DISAGREEMENT_KMS = 0.03
"""Headers give the telescope's pointing, whose arcminute of error is worth 10 m/s."""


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
    """``auto`` takes the header's value where there is one, and otherwise computes it."""
    pointing, earth = spectrum.pointing, None
    if pointing.mid_mjd_utc is not None and pointing.ra_dec_deg is not None:
        earth = barycentric(pointing.mid_mjd_utc, pointing.ra_dec_deg, pointing.site)
    bjd_tdb = earth.bjd_tdb if earth else None
    header = spectrum.berv_kms
    if header is not None and not abs(header) <= MAX_BERV_KMS:
        header = None

    if spectrum.frame == "barycentric":
        return Correction("barycentric", 0.0, header, "" if header is None else "header", bjd_tdb)
    if spectrum.frame == "heliocentric":
        note = Note(
            "heliocentric",
            "The wavelengths are heliocentric and were left so, which is up to 15 m/s from "
            "barycentric. For better, measure a file in the observer's frame.",
        )
        return Correction("as-given", bjd_tdb=bjd_tdb, notes=(note,))
    if spectrum.frame == "rest" or bary == "none":
        return Correction("as-given", bjd_tdb=bjd_tdb)
    if spectrum.frame == "unknown" and bary == "auto":
        note = Note(
            "frame_unknown",
            "The file does not say whether its wavelengths are already barycentric, so they were "
            "left as they are. Give --frame observer or --frame barycentric.",
        )
        return Correction("as-given", bjd_tdb=bjd_tdb, notes=(note,))

    offers = {"header": header, "computed": earth.berv_kms if earth else None}
    allowed = {"auto": ("header", "computed"), "header": ("header",), "compute": ("computed",)}
    for source in allowed[bary]:
        if (berv_kms := offers[source]) is not None:
            notes = _doubts(spectrum, header, earth, source)
            return Correction("barycentric", to_lag(berv_kms), berv_kms, source, bjd_tdb, notes)
    return Correction("as-given", bjd_tdb=bjd_tdb, notes=(_missing(spectrum, bary),))


def _doubts(
    spectrum: Spectrum, header: float | None, earth: Barycentric | None, source: str
) -> tuple[Note, ...]:
    if earth is None or earth.berv_kms is None or earth.altitude_deg is None:
        return ()
    notes = []
    if earth.altitude_deg < -1:
        text = (
            f"By the header, the star was {-earth.altitude_deg:.0f} degrees below the horizon. "
            "Check the time, the coordinates, and that the longitude is east-positive."
        )
        notes.append(Note("below_horizon", text))
    given = spectrum.berv_kms
    if given is not None and (header is None or abs(given - earth.berv_kms) > MAX_DISAGREEMENT_KMS):
        text = (
            f"The header's barycentric correction is {given:+.4f} km/s, but its time and position "
            f"give {earth.berv_kms:+.4f}; the {source} value was used. Choose with --bary."
        )
        notes.append(Note("berv_mismatch", text))
    return tuple(notes)


def _missing(spectrum: Spectrum, bary: str) -> Note:
    pointing = spectrum.pointing
    parts = {"time": pointing.mid_mjd_utc, "position": pointing.ra_dec_deg, "site": pointing.site}
    lacking = [] if bary == "compute" else ["BERV"]
    if bary != "header":
        lacking += [name for name, value in parts.items() if value is None]
    return Note(
        "no_berv",
        f"No barycentric correction: the header has no usable {', '.join(lacking)}. Add that, or "
        "give --frame barycentric if it is already applied, or --bary none.",
    )
