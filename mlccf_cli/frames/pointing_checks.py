"""Settle an exposure's position and time, and hold them against every other witness.

This is done once the header is read, and again whenever an option has replaced one of its facts.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import erfa
import numpy as np

from mlccf_cli.base.flags import DOUBTED_FACT, Flag, Note
from mlccf_cli.frames.clocks import MJD_ZERO
from mlccf_cli.frames.correction import HORIZON_DEG, earth_motion
from mlccf_cli.frames.earth import local_time
from mlccf_cli.frames.equatorial import degrees_between, direction_of, from_apparent, to_icrs
from mlccf_cli.frames.solar_system import find_body
from mlccf_cli.records.pointing import MAX_MOTION_MAS, Pointing, StatedPlace, Target
from mlccf_cli.records.spectrum import Provenance, Spectrum

POINTING_ERROR_DEG = 0.15
"""Telescopes point better than this. It is worth up to 80 m/s."""
_FIELD_RADIUS_DEG = 3.0
"""That of the widest fibre spectrographs."""
_SKY_DEG_PER_S = 360 / 86_164
_ROUGH_S = 3600.0
"""An exposure of unknown length, or one joined from several, may have gone on this long."""
_POLAR_DEG = 80.0
"""Nearer to the pole, an error of pointing is a large one in the hour angle."""
_BERV_KMS = 0.1
"""A header's correction that is this near the computed one confirms a position."""
_OWN_FLAGS = (Flag.POSITION_CONFLICT, Flag.AIRMASS_MISMATCH, Flag.RA_IN_HOURS)


@dataclass(frozen=True)
class _Slack:
    """How far a telescope's own cards may be from what its time, position and site give."""

    turn_deg: float
    """Of the sky, since a card may be written a while before the shutter opens."""
    altitude_deg: float
    airmass: float


_SURE, _CLOSE = _Slack(2.0, 1.0, 0.05), _Slack(0.3, 0.3, 0.01)
"""Beyond the first, a card contradicts. The second only chooses between two readings."""


def settle_pointing(spectrum: Spectrum) -> Spectrum:
    """With its position in ICRS, its time at the telescope, and a note on each contradiction."""
    origin = spectrum.provenance
    notes = [note for note in origin.notes if note.flag not in _OWN_FLAGS]
    pointing, places = spectrum.pointing, origin.sky_cards.places
    if places and "position" not in origin.forced:
        target, doubts = _read_place(spectrum, places[0])
        pointing, notes = replace(pointing, target=target), notes + doubts
    if remote := origin.remote_time:
        pointing = replace(pointing, mjd_utc=local_time(remote, pointing.target))
        notes += [x for x in _time_doubts(spectrum, pointing) if x not in notes]
    spectrum = replace(spectrum, pointing=pointing)
    if spectrum.frame != "rest" and pointing.target and find_body(spectrum) is None:
        notes += [*_other_places(spectrum, pointing.target), *_sky_doubts(spectrum)]
    label = origin.zero_points.at(pointing.mjd_utc) if origin.zero_points else origin.instrument
    return replace(spectrum, provenance=replace(origin, notes=(*notes,), instrument=label))


def _read_place(spectrum: Spectrum, place: StatedPlace) -> tuple[Target | None, list[Note]]:
    """A right ascension under 24 is in degrees, unless the witnesses allow only hours."""
    notes = [Flag.POSITION_CONFLICT.note(place.doubt)] if place.doubt else []
    readings = _readings(place, spectrum.pointing.mjd_utc)
    if len(readings) < 2:
        return next(iter(readings), None), notes
    degrees, hours = readings
    for slack in (_SURE, _CLOSE):
        against = next(_witnesses_against(spectrum, degrees, slack), None)
        if against and not next(_witnesses_against(spectrum, hours, slack), None):
            text = (
                f"{place.source}: the right ascension was taken as hours, which {against} favours."
            )
            if slack is _SURE and against != "the horizon":
                return hours, [*notes, Flag.RA_IN_HOURS.note(text)]
            return hours, [*notes, Flag.POSITION_CONFLICT.note(text)]
    return degrees, notes


def _readings(place: StatedPlace, mjd: float | None) -> list[Target]:
    """In ICRS: as it stands, and then with its right ascension in hours, if it may be."""
    in_hours = replace(place, target=replace(place.target, ra_deg=15 * place.target.ra_deg))
    forms = (place, in_hours) if place.may_be_hours else (place,)
    return [target for form in forms if (target := to_icrs(form, mjd))]


def _witnesses_against(spectrum: Spectrum, target: Target, slack: _Slack) -> Iterator[str]:
    cards, pointing = spectrum.provenance.sky_cards, replace(spectrum.pointing, target=target)
    for place in cards.places[1:]:
        if _degrees_off(place, target, pointing.mjd_utc):
            yield place.source
    yield from (witness for witness, _ in _sky_conflicts(spectrum.provenance, pointing, slack))
    earth = earth_motion(pointing)
    if earth and earth.berv_kms is not None and earth.altitude_deg is not None:
        if spectrum.berv_kms and abs(spectrum.berv_kms - earth.berv_kms) > _BERV_KMS:
            yield "the header's correction"
        if earth.altitude_deg < HORIZON_DEG:
            yield "the horizon"


def _degrees_off(place: StatedPlace, target: Target, mjd: float | None) -> float:
    """Zero if the two can be one position, whichever way that place is meant."""
    years = abs(erfa.epj(MJD_ZERO, mjd) - Target.epoch) if mjd else 30.0
    reach = _FIELD_RADIUS_DEG if place.of == "field" else POINTING_ERROR_DEG
    reach += years * MAX_MOTION_MAS / 3.6e6

    def apart(other: Target) -> float:
        return degrees_between(direction_of(other), direction_of(target))

    readings = _readings(place, mjd)
    if not readings or min(map(apart, readings)) < reach:
        return 0.0
    # The header's equinox need not be that of every pair: a telescope's may be of the date.
    written = _readings(replace(place, system="ICRS"), mjd)
    of_date = [from_apparent(x, mjd) for x in written] if mjd else []
    return 0.0 if min(map(apart, written + of_date)) < reach else apart(readings[0])


def _other_places(spectrum: Spectrum, target: Target) -> Iterator[Note]:
    origin, mjd = spectrum.provenance, spectrum.pointing.mjd_utc
    is_given, source = "position" in origin.forced, origin.sources.get("position", "")
    others = origin.sky_cards.places if is_given else origin.sky_cards.places[1:]
    offs = [(_degrees_off(x, target, mjd), x) for x in others if is_given or x.of != "field"]
    # The user's position settles a header whose own pairs differ.
    if origin.position_of == "field" or not offs or (is_given and not min(x for x, _ in offs)):
        return
    if found := next(((degrees, x) for degrees, x in offs if degrees), None):
        other = to_icrs(found[1], mjd) or found[1].target
        yield Flag.POSITION_CONFLICT.note(
            f"The position from {source} ({_as_text(target)}) was used, but is {found[0]:.2f} "
            f"degrees from that of {found[1].source} ({_as_text(other)}).",
            "Check which is the star's." if is_given else None,
        )


def _sky_doubts(spectrum: Spectrum) -> Iterator[Note]:
    if spectrum.provenance.position_of != "field":
        for _, text in _sky_conflicts(spectrum.provenance, spectrum.pointing, _SURE):
            yield Flag.AIRMASS_MISMATCH.note(text)
            return


def _sky_conflicts(
    origin: Provenance, pointing: Pointing, slack: _Slack
) -> Iterator[tuple[str, str]]:
    """Each card of the telescope's that this time, position and site do not fit, and how not."""
    cards, target, mjd, site = origin.sky_cards, pointing.target, pointing.mjd_utc, pointing.site
    if target is None or not (cards.airmass or cards.hour_angles_deg):
        return
    to_date = erfa.pmat06(MJD_ZERO, mjd) if mjd else np.eye(3)
    ra, dec = erfa.c2s(to_date @ direction_of(target))
    reach = math.radians(slack.turn_deg + _half_span_s(origin, pointing) * _SKY_DEG_PER_S)
    sidereal = np.radians(cards.sidereal_times_deg)
    if mjd and site:
        sidereal = np.array([erfa.gmst82(MJD_ZERO, mjd) + math.radians(site[0])])
    if cards.airmass and mjd and site:
        angles = sidereal - ra + reach * np.linspace(-1, 1, 21)
        altitudes = np.degrees(erfa.hd2ae(angles, dec, math.radians(site[1]))[1])
        low, said, high = (
            math.degrees(math.asin(min(1 / (cards.airmass + k * slack.airmass), 1.0)))
            for k in (1, 0, -1)
        )
        if max(low - altitudes.max(), altitudes.min() - high) > slack.altitude_deg:
            text = f"By {cards.airmass_source} the star was {said:.0f} degrees high, but by its"
            yield cards.airmass_source, f"{text} time, position and site {altitudes[10]:.0f}."
    misses = np.abs(erfa.anpm(sidereal[:, None] - ra - np.radians(cards.hour_angles_deg)))
    if misses.size and misses.min() > reach and abs(target.dec_deg) < _POLAR_DEG:
        text = (
            f"The header's hour angle is {math.degrees(misses.min()) / 15:.1f} hours from that of"
        )
        yield "the hour angle", f"{text} its time, position and site."


def _half_span_s(origin: Provenance, pointing: Pointing) -> float:
    """The telescope's cards may be of any moment within this of the exposure's time."""
    start, mjd = origin.start_mjd_utc, pointing.mjd_utc
    seconds = max((origin.exposure_s or 0) / 2, (mjd - start) * erfa.DAYSEC if start and mjd else 0)
    is_rough = any(DOUBTED_FACT.get(note.flag) == "time" for note in origin.notes)
    return seconds + _ROUGH_S * (is_rough or origin.exposure_s is None)


def _time_doubts(spectrum: Spectrum, pointing: Pointing) -> Iterator[Note]:
    remote, mjd = spectrum.provenance.remote_time, pointing.mjd_utc
    if remote and remote.local_span and mjd:
        unknown = 0.0 if pointing.target else 1.02 * erfa.AULT / erfa.DAYSEC
        low, high = remote.local_span
        if not low - unknown <= mjd <= high + unknown:
            seconds = abs(mjd - (low + high) / 2) * erfa.DAYSEC
            yield Flag.TIME_CONFLICT.note(
                f"The log's time at the {remote.place} was used, but is {seconds:.0f} s from its "
                "other columns.",
                "Correct the log.",
            )


def _as_text(target: Target) -> str:
    return f"{target.ra_deg:.4f} {target.dec_deg:+.4f}"
