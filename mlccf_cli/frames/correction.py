"""Decide which barycentric correction an exposure gets, and say what is in doubt."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache

import erfa

from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.flags import DOUBTED_FACT, OK, Flag, Note
from mlccf_cli.base.settings import STANDARDS_OF_REST
from mlccf_cli.frames.body_names import MOON
from mlccf_cli.frames.clocks import MJD_ZERO, ahead_of_utc_s, terrestrial_time
from mlccf_cli.frames.earth import ON_EARTH_KMS, EarthMotion, compute_barycentric, secular_rate
from mlccf_cli.frames.rest_frames import to_barycentre_kms
from mlccf_cli.frames.solar_system import Body, find_body, sun_and_moon
from mlccf_cli.records.pointing import Pointing, SecularDrift
from mlccf_cli.records.spectrum import MAX_BERV_KMS, Spectrum

MAX_DISAGREEMENT_KMS = 0.045
"""Sound headers differ by less: a heliocentric value by up to 18 m/s, and one reckoned for the
start of a half-hour exposure by 30."""
SECULAR_EPOCH = 2000.0
"""Velocities without the secular drift are those of this Julian year."""
_NOT_SUNLIGHT_KMS = 3.0
"""The Sun's spin, and the shifts of its lines against any template's, are less than this."""

HORIZON_DEG = -1
"""Refraction, and a mountain's view, show a star this far below the true horizon."""


@dataclass(frozen=True)
class Correction:
    """The frame that a velocity will be in, the shift that takes it there, and any doubts."""

    frame: str
    lag: float = 0.0
    """To add to ln(lambda)."""
    berv_kms: float | None = None
    source: str = ""
    bjd_tdb: float | None = None
    notes: tuple[Note, ...] = ()
    secular: SecularDrift | None = None
    """The drift that the shift also takes out."""


def choose_correction(spectrum: Spectrum, bary: str) -> Correction:
    """``auto`` takes the header's value from a precise pipeline, and otherwise computes it."""
    earth, origin, body = earth_motion(spectrum.pointing), spectrum.provenance, find_body(spectrum)
    correction = _of_body(spectrum, bary, body) if body else _choose(spectrum, bary, earth)
    # A doubt about the place matters only to a correction that was computed from it.
    used = correction.source == "computed" and spectrum.frame != "heliocentric"
    unused = {"position"} if body else set() if used else {"site", "position"}
    notes = [x for x in origin.notes if DOUBTED_FACT.get(x.flag) not in unused]
    if spectrum.frame == "rest" and not any(note.flag == Flag.REST_FRAME for note in notes):
        text = "The wavelengths are in the star's rest frame, so this is only what is left over."
        notes.append(Flag.REST_FRAME.note(text, status="" if spectrum.observed else OK))
    return replace(
        correction,
        lag=correction.lag - to_lag(origin.drift_kms),
        bjd_tdb=(correction.bjd_tdb or _bjd(spectrum, earth))
        if spectrum.pointing.is_middle
        else None,
        notes=(*notes, *correction.notes),
    )


def without_secular(correction: Correction, pointing: Pointing) -> Correction:
    """With the star's secular drift taken out, once, from ``SECULAR_EPOCH`` on."""
    target, mjd = pointing.target, pointing.mjd_utc
    rate = (target and secular_rate(target)) or (correction.secular and correction.secular.kms_yr)
    if not (rate and mjd):
        motion = target and (target.pm_ra_mas_yr or target.pm_dec_mas_yr)
        needed = {"time": mjd, "proper motion": motion, "parallax": target and target.parallax_mas}
        lacking = " and no ".join(name for name, value in needed.items() if not value)
        note = Flag.NO_SECULAR.note(f"The secular drift was left in: there is no {lacking}.")
        return replace(correction, notes=(*correction.notes, note))
    secular = SecularDrift(rate, SECULAR_EPOCH)
    more = drift_since_epoch(secular, mjd) - drift_since_epoch(correction.secular, mjd)
    return replace(correction, lag=correction.lag - to_lag(more), secular=secular)


def sunlight_doubts(doubts: Iterable[Note], rv_kms: float, error_kms: float) -> list[Note]:
    """A note if a row that was corrected as sunlight does not have the Sun's velocity."""
    is_sunlight = any((x.flag, x.status) == (Flag.SOLAR_SYSTEM, OK) for x in doubts)
    if not is_sunlight or abs(rv_kms) < _NOT_SUNLIGHT_KMS + 5 * error_kms:
        return []
    text = f"It gives {rv_kms:+.1f} km/s, so the wavelengths are off by that, or it is no sunlight."
    return [Flag.SOLAR_SYSTEM.note(text)]


def drift_since_epoch(secular: SecularDrift | None, mjd: float | None) -> float:
    """What a secular drift has come to by this time, in km/s."""
    if secular is None or mjd is None:
        return 0.0
    return secular.kms_yr * (float(erfa.epj(MJD_ZERO, mjd)) - secular.epoch)


def best_berv(spectrum: Spectrum) -> float | None:
    """The correction for this time and place, whether or not it has been applied."""
    earth = earth_motion(spectrum.pointing)
    sound = earth and earth.altitude_deg is not None and earth.altitude_deg > HORIZON_DEG
    header = _header_value(spectrum)
    return earth.berv_kms if earth and (sound or header is None) else header


def applied_kms(spectrum: Spectrum) -> float | None:
    """What a pipeline has added to the observer's velocities to reach the spectrum's frame."""
    berv_kms, frame = best_berv(spectrum), spectrum.frame
    if berv_kms is None or frame in ("barycentric", "heliocentric"):
        return berv_kms
    rest = to_barycentre_kms(frame, spectrum.pointing)
    return None if rest is None else berv_kms - rest


@lru_cache(maxsize=4)
def earth_motion(pointing: Pointing) -> EarthMotion | None:
    """The observer's motion towards the star; None without a time and a position."""
    if pointing.mjd_utc is None or pointing.target is None:
        return None
    return compute_barycentric(pointing.mjd_utc, pointing.target, pointing.site)


def _bjd(spectrum: Spectrum, earth: EarthMotion | None) -> float | None:
    """Without a position, only a time that was given at the barycentre can serve."""
    remote = spectrum.provenance.remote_time
    if earth is not None or remote is None or remote.place != "barycentre":
        return earth.bjd_tdb if earth else None
    return MJD_ZERO + remote.mjd_utc + ahead_of_utc_s("TDB", remote.mjd_utc) / float(erfa.DAYSEC)


def _header_value(spectrum: Spectrum) -> float | None:
    value = spectrum.berv_kms
    return value if value is not None and abs(value) <= MAX_BERV_KMS else None


def _choose(spectrum: Spectrum, bary: str, earth: EarthMotion | None) -> Correction:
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
    if spectrum.frame in ("heliocentric", *STANDARDS_OF_REST):
        return _from_another_frame(spectrum, computed)
    if spectrum.frame == "unknown" and bary == "auto":
        return Correction("as-given", notes=(_frame_unknown(spectrum),))

    offers = {"header": header, "computed": computed}
    best = ("header", "computed") if origin.precise_berv else ("computed", "header")
    if computed is not None and not spectrum.pointing.is_middle:
        best = ("header", "computed")
    for source in {"auto": best, "header": ("header",), "compute": ("computed",)}[bary]:
        if (berv_kms := offers[source]) is not None:
            notes = (*_doubts(spectrum, earth, source), *_remarks(spectrum, source))
            lag = to_lag(berv_kms) + math.log1p(origin.doppler_z)
            secular = origin.berv_secular if source == "header" else None
            return Correction("barycentric", lag, berv_kms, source, notes=notes, secular=secular)
    return Correction("as-given", notes=(_missing(spectrum, bary),))


def _from_another_frame(spectrum: Spectrum, berv_kms: float | None) -> Correction:
    if (kms := to_barycentre_kms(spectrum.frame, spectrum.pointing)) is not None:
        return Correction("barycentric", to_lag(kms), berv_kms, "computed")
    if spectrum.frame == "heliocentric":
        note = Flag.HELIOCENTRIC.note(
            "The wavelengths are heliocentric and were left so, for want of a time and position; "
            "that is up to 18 m/s from barycentric."
        )
    else:
        note = Flag.NO_BERV.note(
            f"The wavelengths are in the {spectrum.frame} frame and were left so, for want of a "
            "time or a position.",
            "Give --coords, or complete the header.",
        )
    return Correction("as-given", notes=(note,))


def _of_body(spectrum: Spectrum, bary: str, body: Body) -> Correction:
    """Sunlight is brought to the Sun's rest frame. Other bodies get the observer's velocity."""
    if bary == "none":
        return Correction("as-given")
    what = f"By its {body.known_by} this is {body.name}"
    if body.off_deg:
        what += f", though its position is {body.off_deg:.0f} degrees from there"
    if (lag := _lag_to_observer(spectrum, bary)) is None:
        text = f"{what}, and its wavelengths were left as they are, in whatever frame."
        return Correction("as-given", notes=(Flag.SOLAR_SYSTEM.note(text),))
    if not body.has_path:
        text = f"{what}, whose light's path is not known, so this is the observer's velocity."
        return Correction("as-given", lag, notes=(Flag.SOLAR_SYSTEM.note(text),))
    pointing = spectrum.pointing
    if (seen := sun_and_moon(pointing)) is None or not (pointing.site and pointing.mjd_utc):
        lacking = "site (--site)" if seen else "time"
        text = f"{what}, but there is no {lacking}, so this is the observer's velocity."
        return Correction("as-given", lag, notes=(Flag.NO_BERV.note(text, "Supply that."),))
    path = seen.path(by_moon=body.name == MOON)
    text = f"{what}. It was corrected along the path of its light from the Sun, and should give 0."
    is_sound = not body.off_deg
    notes = [
        Flag.SOLAR_SYSTEM.note(text, "", status=OK) if is_sound else Flag.SOLAR_SYSTEM.note(text)
    ]
    if body.name == MOON and (altitude := seen.altitude_deg(seen.moon)) < HORIZON_DEG:
        notes.append(_below_horizon("Moon", altitude))
    shift = to_lag(ON_EARTH_KMS) - to_lag(path.receding_kms)
    left_the_sun = sum(terrestrial_time(pointing.mjd_utc)) - path.length_m / erfa.CMPS / erfa.DAYSEC
    notes += _remarks(spectrum, "computed")
    return Correction(
        "barycentric", lag + shift, to_kms(shift), "computed", left_the_sun, (*notes,)
    )


def _lag_to_observer(spectrum: Spectrum, bary: str) -> float | None:
    """Undoes the correction that a pipeline made, as if for a star."""
    if spectrum.frame == "observer" or (spectrum.frame == "unknown" and bary != "auto"):
        return math.log1p(spectrum.provenance.doppler_z)
    if "frame" in spectrum.provenance.forced:  # The user may have corrected it along its own path.
        return None
    header = _header_value(spectrum) if spectrum.frame in ("barycentric", "heliocentric") else None
    kms = applied_kms(spectrum) if header is None else header
    return None if kms is None else -to_lag(kms)


def _doubts(spectrum: Spectrum, earth: EarthMotion | None, source: str) -> Iterator[Note]:
    if earth is None or earth.berv_kms is None or earth.altitude_deg is None:
        return
    if earth.altitude_deg < HORIZON_DEG:
        yield _below_horizon("star", earth.altitude_deg)
    given, origin = spectrum.berv_kms, spectrum.provenance
    if given is None or (origin.berv_superseded and source == "computed"):
        return
    drift_kms = drift_since_epoch(origin.berv_secular, spectrum.pointing.mjd_utc)
    if abs(given + drift_kms - earth.berv_kms) > MAX_DISAGREEMENT_KMS:
        yield Flag.BERV_MISMATCH.note(
            f"The header's barycentric correction is {given:+.4f} km/s, but time and "
            f"position give {earth.berv_kms:+.4f}; the {source} value was used."
        )


def _below_horizon(what: str, altitude_deg: float) -> Note:
    return Flag.BELOW_HORIZON.note(
        f"By its time and place, the {what} was {-altitude_deg:.0f} degrees below the horizon."
    )


def _frame_unknown(spectrum: Spectrum) -> Note:
    why = spectrum.provenance.sources.get("frame", "none was given")
    return Flag.FRAME_UNKNOWN.note(
        f"The frame of the wavelengths is not known ({why}), so they were left as they are."
    )


def _remarks(spectrum: Spectrum, source: str) -> Iterator[Note]:
    origin = spectrum.provenance
    if origin.frame_assumed:
        yield Flag.FRAME_ASSUMED.note(
            "The wavelengths were taken to be in the observer's frame, and corrected."
        )
    if origin.doppler_z:
        yield Flag.DOPCOR_UNDONE.note("IRAF's Doppler shift was taken out before correcting.")
    if source == "computed" and not spectrum.pointing.is_middle:
        yield Flag.NO_EXPOSURE_TIME.note(
            "The correction is that of the exposure's start, which is up to 2 m/s off for "
            "each minute to its middle."
        )


def _missing(spectrum: Spectrum, bary: str) -> Note:
    pointing, cause = spectrum.pointing, spectrum.provenance.sources.get("time")
    parts = {
        f"time ({cause})" if cause else "time": pointing.mjd_utc,
        "position (--coords)": pointing.target,
        "site (--site)": pointing.site,
    }
    lacking = "BERV" if bary == "header" else ", ".join(k for k, v in parts.items() if v is None)
    return Flag.NO_BERV.note(f"No barycentric correction: there is no usable {lacking}.")
