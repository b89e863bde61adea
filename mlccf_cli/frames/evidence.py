"""Hold a spectrum's medium and frame against its own lines.

Telluric oxygen is at rest in the observer's frame, so its offset is that of the medium (0 or -83
km/s) plus any correction that was applied.
"""

from dataclasses import replace

from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.settings import STANDARDS_OF_REST
from mlccf_cli.frames.correction import applied_kms, best_berv
from mlccf_cli.frames.markers import OXYGEN, LineOffset, locate_lines
from mlccf_cli.records.spectrum import MAX_BERV_KMS, Spectrum

_FRAME_WORDS = {"observer": "in the observer's frame", "barycentric": "corrected already"}


def settle_frame(spectrum: Spectrum) -> Spectrum:
    """The spectrum with what its oxygen lines settle, and with notes on what they contradict."""
    origin = spectrum.provenance
    if spectrum.frame == "rest" or origin.in_space or (origin.moved and not origin.doppler_z):
        return spectrum
    seen = locate_lines(spectrum, OXYGEN, lag=to_lag(C_KMS * origin.doppler_z))
    if seen is None:
        return spectrum
    evidence = f"telluric O2 at {seen.offset_kms:+.1f} km/s from vacuum"
    spectrum = _with_sources(spectrum, oxygen=evidence)

    medium = "air" if seen.offset_kms < seen.air_kms / 2 else "vacuum"
    shift = seen.offset_kms - (seen.air_kms if medium == "air" else 0)
    spectrum = _with_shift(spectrum, seen, medium)
    is_other = spectrum.frame in STANDARDS_OF_REST
    berv_kms = applied_kms(spectrum) if is_other else best_berv(spectrum)
    offsets = {"observer": 0.0, "barycentric": berv_kms}
    frames = [
        f for f, v in offsets.items() if v is not None and abs(shift - v) < seen.tolerance_kms
    ]
    stated = "barycentric" if spectrum.frame == "heliocentric" or is_other else spectrum.frame
    open_frame = stated == "unknown" or origin.frame_assumed

    if not frames:
        if berv_kms is None and abs(shift) < MAX_BERV_KMS and (open_frame or stated != "observer"):
            # Some correction was applied. That fits the usual medium; it proves no other.
            if spectrum.medium is None and medium == origin.likely_medium:
                spectrum = with_medium(spectrum, medium, evidence)
            if spectrum.medium in (None, medium):
                return with_frame(spectrum, "unknown", evidence) if open_frame else spectrum
        if open_frame:
            spectrum = with_frame(spectrum, "unknown", evidence)
        text = (
            f"The telluric O2 lines lie {shift:+.1f} km/s from their place in {medium}, "
            "which fits no frame, so the velocity may be off by as much."
        )
        return with_note(spectrum, Flag.TELLURIC_OFFSET.note(text))

    spectrum = with_medium(spectrum, medium, evidence)
    if open_frame:
        return with_frame(spectrum, frames[0], evidence) if len(frames) == 1 else spectrum
    if stated in frames or (stated == "barycentric" and berv_kms is None):
        return spectrum
    followed = "frame" not in origin.forced
    text = (
        f"The wavelengths should be {_FRAME_WORDS[stated]}, but the telluric O2 lines show them "
        f"{_FRAME_WORDS[frames[0]]}."
    )
    spectrum = with_note(spectrum, Flag.FRAME_CONTRADICTED.note(text, _remedy(followed, "--frame")))
    return with_frame(spectrum, frames[0], evidence) if followed else spectrum


def locate_oxygen(spectrum: Spectrum) -> Spectrum:
    """A template with the place of its tellurics noted, whatever has been done to its frame."""
    if (
        spectrum.provenance.oxygen_kms is not None
        or spectrum.provenance.in_space
        or (seen := locate_lines(spectrum, OXYGEN)) is None
    ):
        return spectrum
    spectrum = _with_shift(
        spectrum, seen, spectrum.medium or spectrum.provenance.likely_medium or "air"
    )
    return spectrum if spectrum.observed else replace(spectrum, frame="unknown")


def _with_shift(spectrum: Spectrum, seen: LineOffset, medium: str) -> Spectrum:
    shift = seen.offset_kms - (seen.air_kms if medium == "air" else 0)
    return replace(spectrum, provenance=replace(spectrum.provenance, oxygen_kms=shift))


def with_medium(spectrum: Spectrum, medium: str, evidence: str) -> Spectrum:
    """In the medium that its lines show, with a note if that contradicts the header."""
    if spectrum.medium == medium:
        return spectrum
    if spectrum.medium is not None:
        followed = "medium" not in spectrum.provenance.forced
        text = (
            f"The wavelengths should be in {spectrum.medium}, but are in {medium}: {evidence}. "
            "That is 83 km/s."
        )
        spectrum = with_note(
            spectrum, Flag.MEDIUM_CONTRADICTED.note(text, _remedy(followed, "the option"))
        )
        if not followed:
            return spectrum
    return _with_sources(replace(spectrum, medium=medium), medium=evidence)


def with_frame(spectrum: Spectrum, frame: str, evidence: str) -> Spectrum:
    """In a frame that is no longer assumed."""
    origin = replace(spectrum.provenance, frame_assumed=False)
    return _with_sources(replace(spectrum, frame=frame, provenance=origin), frame=evidence)


def _remedy(followed: bool, option: str) -> str | None:
    return None if followed else f"The lines were overruled by {option}; check it."


def _with_sources(spectrum: Spectrum, **sources: str) -> Spectrum:
    origin = spectrum.provenance
    return replace(spectrum, provenance=replace(origin, sources={**origin.sources, **sources}))


def with_note(spectrum: Spectrum, note: Note) -> Spectrum:
    """With one more doubt."""
    return replace(spectrum, provenance=spectrum.provenance.with_notes(note))
