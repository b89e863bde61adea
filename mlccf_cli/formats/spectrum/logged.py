"""A spectrum with what its line of the observing log says."""

from dataclasses import replace

from mlccf_cli.base.flags import OK, Flag, Note
from mlccf_cli.formats.cards.stamps import DAY_S
from mlccf_cli.formats.tables.log_times import LoggedTime
from mlccf_cli.formats.tables.observing_log import LogEntry
from mlccf_cli.records.pointing import RemoteTime
from mlccf_cli.records.spectrum import Spectrum

_AGREEMENT_S, _WEIGHTED_SHARE = 10.0, 0.2
"""Two columns give one middle within so many seconds, and this share of the exposure: one of them
may be weighted by the flux."""
_ROUGH_S = 100.0
"""A Julian date that is rounded by more has lost its digits in a spreadsheet."""


def with_log(spectrum: Spectrum, entry: LogEntry | None) -> tuple[Spectrum, list[str], list[Note]]:
    """The spectrum, the facts that the line gave, and the doubts about them."""
    if entry is None:
        complete = spectrum.pointing.mjd_utc is not None and spectrum.pointing.target is not None
        note = Flag.NOT_IN_LOG.note("It is not in --observing-log.", status=OK if complete else "")
        return spectrum, [], [note]
    facts, notes = [], list(entry.notes)
    if entry.times:
        spectrum, doubts = _with_times(spectrum, entry)
        facts, notes = ["time"], notes + doubts
    elif entry.exposure_s is not None and spectrum.provenance.start_mjd_utc is not None:
        spectrum, facts = _with_length(spectrum, entry.exposure_s), ["time"]
    origin = spectrum.provenance
    # A line speaks of a whole file, so it cannot name or place one star among many.
    if entry.target and origin.row is None:
        spectrum = replace(spectrum, pointing=replace(spectrum.pointing, target=entry.target))
        facts.append("position")
    if entry.object and origin.row is None:
        spectrum, origin = replace(spectrum, object=entry.object), replace(origin, aliases=())
        facts.append("object")
    if entry.drift_kms is not None:
        origin = replace(origin, drift_kms=entry.drift_kms)
        facts.append("drift")
    return replace(spectrum, provenance=origin), facts, notes


def _with_length(spectrum: Spectrum, exposure_s: float) -> Spectrum:
    """The header's start, and the log's exposure time."""
    origin, pointing = spectrum.provenance, spectrum.pointing
    middle, remote = (origin.start_mjd_utc or 0.0) + exposure_s / 2 / DAY_S, origin.remote_time
    if remote and pointing.mjd_utc:
        remote = replace(remote, mjd_utc=remote.mjd_utc + middle - pointing.mjd_utc)
    return replace(
        spectrum,
        pointing=replace(pointing, mjd_utc=middle, is_middle=True),
        provenance=replace(origin, exposure_s=exposure_s, remote_time=remote),
    )


def _with_times(spectrum: Spectrum, entry: LogEntry) -> tuple[Spectrum, list[Note]]:
    """The best of the line's times, held against the others."""
    local = {x.moment: x.mjd_utc for x in entry.times[::-1] if not x.place}
    span = (local["end"] - local["start"]) * DAY_S if {"start", "end"} <= local.keys() else None
    length = next(
        (x for x in (entry.exposure_s, span, spectrum.provenance.exposure_s) if x is not None), None
    )
    notes = []
    if span is not None and span < (entry.exposure_s or 0.0) - _ROUGH_S / 2 - _AGREEMENT_S:
        notes.append(_conflict("its end comes before its start and exposure time allow"))
    half_d = max(span or length or 0.0, 0.0) / 2 / DAY_S

    def middle(time: LoggedTime) -> float:
        return time.mjd_utc + {"start": half_d, "mid": 0.0, "end": -half_d}[time.moment]

    def reach_d(time: LoggedTime) -> float:
        seconds = _AGREEMENT_S + time.precision_s + best.precision_s
        is_open = length is None and time.moment != best.moment
        return 1 / 24 if is_open else seconds / DAY_S + 2 * half_d * _WEIGHTED_SHARE

    best, *others = sorted(entry.times, key=_rank)
    remote = RemoteTime(middle(best), best.place) if best.place else None
    for other in others:
        if remote and not other.place:
            ends = middle(other) - reach_d(other), middle(other) + reach_d(other)
            remote = replace(remote, local_span=remote.local_span or ends)
        elif bool(other.place) == bool(best.place) and (
            (apart := abs(middle(other) - middle(best))) > reach_d(other)
        ):
            notes.append(_conflict(f"{other.title} is {apart * DAY_S:.0f} s from {best.title}"))
    if best.precision_s > _ROUGH_S:
        text = f"The log's {best.title} is rounded by up to {best.precision_s:.0f} s."
        notes.append(Flag.ROUGH_TIME.note(text, "Give it more digits."))
    is_middle = best.moment == "mid" or length is not None
    start = local.get("start", None if remote or length is None else middle(best) - half_d)
    origin = replace(
        spectrum.provenance, start_mjd_utc=start, exposure_s=length, remote_time=remote
    )
    pointing = replace(spectrum.pointing, mjd_utc=middle(best), is_middle=is_middle)
    return replace(spectrum, pointing=pointing, provenance=origin), notes


def _rank(time: LoggedTime) -> tuple[bool, bool, bool, bool]:
    """A BJD first, then an HJD, then any other middle; but one that is rounded comes last."""
    is_rough = time.precision_s > _ROUGH_S
    return is_rough, time.moment != "mid", time.place != "barycentre", not time.place


def _conflict(cause: str) -> Note:
    return Flag.TIME_CONFLICT.note(f"The log contradicts itself: {cause}.", "Correct the log.")
