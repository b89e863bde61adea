"""The middle of an exposure, from all the cards that a header has for it."""

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from mlccf_cli.base.flags import OK, Flag, Note
from mlccf_cli.formats.cards.lookup import CardLookup, CardValue
from mlccf_cli.formats.cards.stamps import DAY_S, TimeValue, parse_duration, parse_time
from mlccf_cli.formats.cards.time_checks import (
    MAX_WRONG,
    TOLERANCE_S,
    Timing,
    Witness,
    agree,
    best_accounts,
)
from mlccf_cli.formats.descriptions.instrument import Instrument
from mlccf_cli.frames.clocks import ahead_of_utc_s, scale_named
from mlccf_cli.frames.earth import MJD_EPOCH, local_time
from mlccf_cli.records.pointing import RemoteTime, Target

_PLACES = {"": "", "TOP": "", "GEO": "", "EMB": "", "BAR": "barycentre", "HEL": "Sun"}
"""By the first three letters of TREFPOS. The Earth's centre is within 40 ms of the telescope."""
MAX_EXPOSURE_S = 1e6
"""A longer exposure time is a placeholder."""
_MID_EARLY_S, _MID_LATE_S = 60.0, DAY_S / 4
"""An instrument's own middle may lie this far before the start, by another clock, or after the end,
by pauses. A meter that was off leaves a stale time, or one of its own epoch."""
_LEAST_MID_S, _LEAST_MID_SHARE = 1e-3, 0.01
"""An exposure meter that was off gives zero, or the very end."""
_MAX_PAUSES = 3.0
"""Pauses of more than so many times the exposure are as likely a wrong card as a joined series."""
_ZONE_STEP_S = 1800
"""Time zones differ by multiples of this."""
_ROLES = {"start": "start", "clock": "start", "mid": "mid", "end": "end", "any_time": "any"}
_SAID = {
    "start": re.compile(r"start|begin|open", re.IGNORECASE),
    "mid": re.compile(r"\bmid|\bmean time|average", re.IGNORECASE),
    "end": re.compile(r"\bend\b|close", re.IGNORECASE),
}
_WEIGHTED = re.compile(r"weight|flux|photon|meter", re.IGNORECASE)
_IN_SECONDS = re.compile(r"[\[(]s(ec)?[\])]|\bseconds\b", re.IGNORECASE)


@dataclass(frozen=True)
class ExposureTime:
    """When an exposure was taken, and the cards that say so or why none does."""

    mjd_utc: float | None
    source: str
    is_middle: bool = True
    start_mjd_utc: float | None = None
    exposure_s: float | None = None
    notes: tuple[Note, ...] = ()
    remote: RemoteTime | None = None
    """The middle as the cards have it, if theirs is a clock at the barycentre or the Sun."""


def mid_exposure(lookup: CardLookup, instrument: Instrument, target: Target | None) -> ExposureTime:
    """The middle in UTC, or the start if the header gives no duration."""
    (written, key), (where, where_key) = lookup.text("time_scale"), lookup.text("time_place")
    scale, place = scale_named(written), _PLACES.get(where[:3].upper())
    exposure = _exposure(lookup)
    if twice := lookup.doubled("time_scale") or lookup.doubled("time_place"):
        time = ExposureTime(None, f"{twice} is there twice, with different values")
    elif scale is None:
        time = ExposureTime(None, f"{key} is {written!r}, which is no known time scale")
    elif place is None:
        time = ExposureTime(None, f"{where_key} is {where!r}, which is no known place of a clock")
    else:
        time = _of_joined(lookup, exposure) or _of_cards(lookup, instrument, scale, place, exposure)
        time = _at_the_telescope(time, place, target) if place else time
    time = _with_weighted_bjd(lookup, target, time, exposure)
    if time.mjd_utc is None or not time.is_middle:
        time = _from_barycentric(lookup, "bjd", "UTC", target) or time
    return replace(time, exposure_s=exposure.value.clock_s if exposure else None)


def _at_the_telescope(time: ExposureTime, place: str, target: Target | None) -> ExposureTime:
    """Less the light's travel time, which a clock at this place has in it."""
    if time.mjd_utc is None:
        return time
    remote = RemoteTime(time.mjd_utc, place)
    mjd, start = local_time(remote, target), time.start_mjd_utc
    return replace(
        time,
        mjd_utc=mjd,
        start_mjd_utc=start and start + mjd - time.mjd_utc,
        source=f"{time.source}, less the light's travel time to the {place}",
        remote=remote,
    )


def _with_weighted_bjd(
    lookup: CardLookup, target: Target | None, time: ExposureTime, exposure: Witness | None
) -> ExposureTime:
    """With the middle that the pipeline weighted, if that lies within the exposure."""
    weighted = _from_barycentric(lookup, "mid_bjd", "TDB", target)
    if weighted is None or weighted.mjd_utc is None:
        return time
    if time.mjd_utc is not None:
        length = (exposure.value.clock_s or 0) if exposure else _MID_LATE_S
        reach = length / (2 if time.is_middle else 1) + _MID_EARLY_S
        if (apart := abs(weighted.mjd_utc - time.mjd_utc) * DAY_S) > reach:
            text = f"{weighted.source} is {apart:.0f} s from the other time cards' middle."
            note = Flag.TIME_CONFLICT.note(f"{text} They were believed.")
            return replace(time, notes=(*time.notes, note))
    return replace(weighted, start_mjd_utc=time.start_mjd_utc, notes=time.notes)


def _of_cards(
    lookup: CardLookup, instrument: Instrument, scale: str, place: str, exposure: Witness | None
) -> ExposureTime:
    witnesses = list(_witnesses(lookup, instrument))
    if place:  # A card like UT is the telescope's own clock, whatever the others are.
        witnesses = [w for w in witnesses if "UT" not in w.key] or witnesses
    as_written, witnesses = witnesses, _in_utc(witnesses, scale)
    own = [
        w for w in witnesses if w.role == "meter" and w.value.days and w.value.clock_s is not None
    ]
    witnesses = [w for w in witnesses if w.role != "meter"] + ([exposure] if exposure else [])
    joined = (lookup.number("n_joined", 2, MAX_EXPOSURE_S)[0] or 0) > 1
    accounts, notes = _judge(witnesses, instrument, joined)
    timing = accounts[0] if accounts else None
    start = timing.start if timing else None
    for meter in own:
        middle = meter.nearest(start or 0.0)
        late = _MID_LATE_S + (timing.exposure_s or 0 if timing else 0)
        if start is None or -_MID_EARLY_S < middle - start < late:
            return ExposureTime(middle / DAY_S, meter.key, True, start and start / DAY_S)
    if timing is None:
        return ExposureTime(None, _why_none(lookup))
    if not agree(accounts) and not timing.wrong:
        return ExposureTime(None, "day, month and year cannot be told apart in its date")
    timing = _weighted(lookup, timing)
    if timing.wrong and scale != "UTC":
        unshifted = [w for w in as_written if w.role != "meter"] + ([exposure] if exposure else [])
        if any(not account.wrong for account in _judge(unshifted, instrument, joined)[0]):
            text = f"The times were taken to be in {scale}, but agree only if they are in UTC."
            notes.append(Flag.TIME_CONFLICT.note(text))
    notes += _doubts(accounts, joined or "end" in instrument.own_roles)
    source = timing.source + (f", in {scale}" if scale != "UTC" else "")
    is_middle = timing.middle is not None
    return ExposureTime(
        timing.time / DAY_S, source, is_middle, start and start / DAY_S, None, (*notes,)
    )


def _judge(
    witnesses: list[Witness], instrument: Instrument, joined: bool
) -> tuple[list[Timing], list[Note]]:
    """The best accounts, the likeliest first, and any doubt about what the cards mean."""
    notes = []
    timed = [w for w in witnesses if w.role != "exposure" and w.value.clock_s is not None]
    midnights = [w for w in timed if w.value.days and w.value.clock_s == 0]
    others = [w for w in timed if w not in midnights]
    if midnights and not others:
        text = f"{midnights[0].key} is exactly midnight, as often stands for a date with no time."
        notes.append(Flag.ROUGH_TIME.note(text))
    versions = [witnesses]
    if midnights and others:
        bare = {w: replace(w, value=replace(w.value, clock_s=None)) for w in midnights}
        versions.append([bare.get(w, w) for w in witnesses])
    outcomes = []
    for version in versions:
        version, guessed = _with_a_firm_card(version, instrument)
        if accounts := best_accounts(version, joined=joined):
            merit = -len(accounts[0].wrong), accounts[0].checks, -accounts[0].pauses_s
            outcomes.append(((accounts[0].middle is not None, *merit), accounts, guessed))
    if not outcomes:
        return [], []
    # A tie goes to the second: a clock card beside midnight gives the start, not the end.
    _, accounts, guessed = max(reversed(outcomes), key=lambda outcome: outcome[0])
    return sorted(accounts, key=lambda timing: not _is_local_time(timing)), notes + guessed


def _with_a_firm_card(
    witnesses: list[Witness], instrument: Instrument
) -> tuple[list[Witness], list[Note]]:
    """A card that may be any moment serves as the start, if no other card can."""
    timed = [w for w in witnesses if w.value.clock_s is not None]
    loose, roles = [w for w in timed if w.role == "any"], {w.role for w in timed}
    lacking = not roles & {"start", "mid"} and not {"end", "exposure"} <= roles
    # A pipeline may keep such a card for any purpose, unless its description lists it.
    if instrument.is_known and "any_time" not in instrument.own_roles:
        witnesses = [w for w in witnesses if w.role != "any" or (lacking and w in loose[:1])]
    if not (lacking and loose):
        return witnesses, []
    first, notes = loose[0], []
    if first.value.is_julian:
        text = f"{first.key} was taken as the start, but may be the middle or the end."
        notes.append(Flag.ROUGH_TIME.note(text))
    return [replace(w, role="start") if w == first else w for w in witnesses], notes


def _is_local_time(timing: Timing) -> bool:
    """Whether the card that it calls wrong is a calendar time that a time zone would explain."""
    if timing.start is None or len(timing.wrong) != 1 or timing.wrong[0].value.is_julian:
        return False
    apart = abs(timing.wrong[0].nearest(timing.start) - timing.start) + TOLERANCE_S
    return apart % _ZONE_STEP_S < 2 * TOLERANCE_S and round(apart / _ZONE_STEP_S) != 24


def _witnesses(lookup: CardLookup, instrument: Instrument) -> Iterator[Witness]:
    seen = set()
    # An instrument's own meaning for a card comes before the usual one.
    for listed in sorted(_ROLES, key=lambda role: role not in instrument.own_roles):
        for hit in lookup.hits(listed):
            comment, role = lookup.header.comment(hit.key), _ROLES[listed]
            if hit.key in seen or (value := _value(hit, comment)) is None:
                continue
            if listed not in instrument.own_roles:
                said = [moment for moment, words in _SAID.items() if words.search(comment)]
                role = said[0] if len(said) == 1 and not instrument.is_known else role
                if not value.days and not value.clock_s and role != "start":
                    continue  # A placeholder.
            if role == "mid" and (listed in instrument.own_roles or _WEIGHTED.search(comment)):
                role = "meter"
            seen.add(hit.key)
            yield Witness(hit.key, role, value)


def _value(hit: CardValue, comment: str) -> TimeValue | None:
    number = hit.value if isinstance(hit.value, float) else 0.0
    says_so = _IN_SECONDS.search(comment) and hit.card.scale == 1 and "JD" not in hit.key
    in_seconds = says_so or (hit.card.unit == "seconds" and number > 24)
    value = parse_time(hit.value, "seconds" if in_seconds else "")
    if value is not None and hit.card.unit == "tai":
        return _shifted(value, "TAI", value.days[0]) if value.days else None
    return value and replace(value, is_utc=value.is_utc or "UT" in hit.key)


def _in_utc(witnesses: list[Witness], scale: str) -> list[Witness]:
    day = next((w.value.days[0] for w in witnesses if w.value.days), None)
    if scale == "UTC" or day is None:
        return witnesses
    return [
        w if w.value.is_utc else replace(w, value=_shifted(w.value, scale, day)) for w in witnesses
    ]


def _shifted(value: TimeValue, scale: str, day: int) -> TimeValue:
    if value.clock_s is None:
        return value
    return replace(value, clock_s=value.clock_s - ahead_of_utc_s(scale, day), is_utc=True)


def _exposure(lookup: CardLookup) -> Witness | None:
    for hit in lookup.hits("exposure"):
        seconds = parse_duration(hit.value)
        if seconds is not None and 0 <= seconds <= MAX_EXPOSURE_S:
            return Witness(hit.key, "exposure", TimeValue(clock_s=seconds))
    return None


def _weighted(lookup: CardLookup, timing: Timing) -> Timing:
    """With the middle that an exposure meter gives. Of joined exposures it saw only one."""
    start, length = timing.start, timing.exposure_s
    if start is None or not length or (timing.end or 0) - start > length + _MID_EARLY_S:
        return timing
    seconds, key = lookup.number("mid_seconds", _LEAST_MID_S, length)
    if seconds is None:
        share, key = lookup.number("mid_fraction", _LEAST_MID_SHARE, 1 - _LEAST_MID_SHARE)
        seconds = share and share * length
    if seconds is None or abs(timing.time - start - length / 2) > _MID_EARLY_S:
        return timing
    return replace(timing, middle=start + seconds, source=f"{timing.source}, weighted by {key}")


def _doubts(accounts: Sequence[Timing], expects_pauses: bool) -> Iterator[Note]:
    timing = accounts[0]
    suspects = list(dict.fromkeys(w.key for account in accounts for w in account.wrong))
    if suspects and (not agree(accounts) or len(timing.wrong) > MAX_WRONG):
        other = max(accounts, key=lambda account: abs(account.time - timing.time))
        rival = "" if agree(accounts) else f", but could be {_calendar(other.time)}"
        yield Flag.TIME_CONFLICT.note(
            f"The time cards contradict each other ({', '.join(suspects)}). The time was taken as "
            f"{_calendar(timing.time)} UTC ({timing.source}){rival}."
        )
    elif suspects:
        yield Flag.CARD_OVERRULED.note(
            f"{' or '.join(suspects)} contradicts the other time cards, which were believed."
        )
    if timing.pauses_s and not expects_pauses:
        text = (
            f"From start to end is {timing.pauses_s:.0f} s longer than the exposure time, as in "
            "joined exposures; the time is midway."
        )
        if timing.pauses_s > _MAX_PAUSES * (timing.exposure_s or 0) + _MID_EARLY_S:
            yield Flag.ROUGH_TIME.note(text)
        else:
            yield Flag.JOINED_EXPOSURES.note(text, status=OK)


def _calendar(seconds: float) -> str:
    return f"{MJD_EPOCH + timedelta(seconds=round(seconds)):%Y-%m-%d %H:%M:%S}"


def _why_none(lookup: CardLookup) -> str:
    for key in (card.card for card in lookup.cards.get("start", ())):
        if lookup.header.ambiguous(key):
            return f"{key} is there twice, with different values"
        if text := lookup.header.text(key):
            fault = "has no time of day" if parse_time(text) else "is in no known form"
            return f"{key} = {text[:40]!r} {fault}"
    return ""


def _of_joined(lookup: CardLookup, exposure: Witness | None) -> ExposureTime | None:
    """The mean middle of exposures that the header lists one by one."""
    starts, key = _listed(lookup, "starts")
    if not starts:
        return None
    lengths = [x for hit in lookup.every("each_exposure") if (x := parse_duration(hit.value))]
    total = exposure.value.clock_s if exposure else None
    if ends := _listed(lookup, "ends")[0]:
        middle = (_mean(starts) + _mean(ends)) / 2
    elif lengths or total:
        middle = _mean(starts) + (_mean(lengths) if lengths else (total or 0) / len(starts)) / 2
    else:
        return None
    source = f"the mean middle of the exposures in {key}"
    return ExposureTime(middle / DAY_S, source, start_mjd_utc=min(starts) / DAY_S)


def _mean(values: Collection[float]) -> float:
    return math.fsum(values) / len(values)


def _listed(lookup: CardLookup, role: str) -> tuple[set[float], str]:
    values = [(hit.card.card, x) for hit in lookup.every(role) if (x := _value(hit, "")) and x.days]
    instants = {x.days[0] * DAY_S + (x.clock_s or 0) for _, x in values}
    return instants, values[0][0] if values else ""


def _from_barycentric(
    lookup: CardLookup, role: str, scale: str, target: Target | None
) -> ExposureTime | None:
    """A pipeline's BJD, less the light's travel time towards the position that it used."""
    for hit in lookup.hits(role) if target else ():
        value = parse_time(hit.value)
        if value and value.is_julian and value.clock_s is not None:
            mjd = value.days[0] + (value.clock_s - ahead_of_utc_s(scale, value.days[0])) / DAY_S
            mjd = local_time(RemoteTime(mjd, "barycentre"), target)
            return ExposureTime(mjd, f"{hit.key}, less the light's travel time")
    return None
