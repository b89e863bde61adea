"""The time scales of the FITS standard (4.0, section 9.2), against UTC."""

import re
import warnings

import erfa

MJD_ZERO = 2_400_000.5
_SCALES = {
    "UTC": r"|UTC|UT[012]?|GMT",
    "TAI": r"TAI|IAT",
    "TT": r"TT|TDT|ET",
    **{name: name for name in ("TDB", "TCG", "TCB", "GPS")},
}
"""UT1 is within a second of UTC."""
_TT_AHEAD_S, _GPS_AHEAD_S = 32.184, -19.0
"""Of TAI."""


def scale_named(text: str) -> str | None:
    """The scale that a name like ``TT(TAI)`` stands for: UTC if it is empty, None if unknown."""
    word = re.sub(r"(?<=\w)\s*\(.*\)$", "", text.strip().upper())
    return next((name for name, pattern in _SCALES.items() if re.fullmatch(pattern, word)), None)


def ahead_of_utc_s(scale: str, mjd: float) -> float:
    """How far a clock in this scale is ahead of UTC. TDB is taken as TT, which is 2 ms off."""
    if scale == "UTC":
        return 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        leaps = float(erfa.dat(*erfa.jd2cal(MJD_ZERO, mjd)))
    if slowed := {"TCG": erfa.tcgtt, "TCB": erfa.tcbtdb}.get(scale):
        leaps += (mjd - float(slowed(MJD_ZERO, mjd)[1])) * erfa.DAYSEC
    return leaps + {"TAI": 0.0, "GPS": _GPS_AHEAD_S}.get(scale, _TT_AHEAD_S)


def terrestrial_time(mjd_utc: float) -> tuple[float, float]:
    """TT as a Julian date in two parts."""
    with warnings.catch_warnings():
        # ERFA doubts any year long after its last leap second. One missed costs 3 cm/s at most.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        day, fraction = erfa.taitt(*erfa.utctai(MJD_ZERO, mjd_utc))
    return float(day), float(fraction)
