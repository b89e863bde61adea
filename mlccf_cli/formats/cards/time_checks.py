"""Hold the time cards of one exposure against each other, and find the fewest that must be wrong.

All times here are seconds of UTC from MJD 0.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

from mlccf_cli.formats.cards.stamps import DAY_S, TimeValue

TOLERANCE_S = 3.0
"""Sound cards differ by this much beyond their rounding, as different computers write them."""
ANY_TOLERANCE_S = 6.0
"""Likewise for a card like UT, which the telescope writes a moment before the shutter opens."""
MAX_SPAN_S = DAY_S / 2
"""No exposure is longer, unless its header says that several were joined."""
MAX_WRONG = 2
"""With more cards wrong than this, the others prove nothing."""
MOMENTS = ("start", "mid", "end")


@dataclass(frozen=True)
class Witness:
    """A card that speaks of the exposure's time."""

    key: str
    role: str
    """One of ``MOMENTS``; ``any`` if it may be either; or ``exposure``, a duration."""
    value: TimeValue

    def nearest(self, reference: float) -> float:
        """Of the instants that it can mean, the nearest to this one."""
        days, clock_s = self.value.days, self.value.clock_s or 0.0
        days = days or (round((reference - clock_s) / DAY_S),)
        return min((day * DAY_S + clock_s for day in days), key=lambda t: abs(t - reference))


@dataclass(frozen=True)
class Timing:
    """An account of the exposure that all the cards fit, but for those that it calls wrong."""

    start: float | None
    middle: float | None
    end: float | None
    exposure_s: float | None
    source: str
    pauses_s: float = 0.0
    """How much longer than the exposure it is from start to end, if no card confirms that."""
    checks: int = 0
    """How many cards could have contradicted it, and do not."""
    wrong: tuple[Witness, ...] = ()

    @property
    def time(self) -> float:
        """The middle, else whichever end is known."""
        return next(t for t in (self.middle, self.start, self.end) if t is not None)


def best_accounts(witnesses: Sequence[Witness], *, joined: bool) -> list[Timing]:
    """Those that call the fewest cards wrong and are best confirmed. Empty if there is no time."""
    for count in range(len(witnesses)):
        accounts = [
            replace(timing, wrong=wrong)
            for wrong in _suspects(witnesses, count)
            for timing in _accounts([w for w in witnesses if w not in wrong], joined)
        ]
        if accounts:
            best = max(timing.checks for timing in accounts)
            return [timing for timing in accounts if timing.checks == best]
    return []


def agree(accounts: Sequence[Timing]) -> bool:
    """Whether they all give one time."""
    times = [timing.time for timing in accounts]
    return max(times) - min(times) <= TOLERANCE_S


def _suspects(witnesses: Sequence[Witness], count: int) -> Iterator[tuple[Witness, ...]]:
    """The least preferred come first. Past ``MAX_WRONG`` only they are tried."""
    groups = combinations(witnesses[::-1], count)
    return groups if count <= MAX_WRONG else iter([next(groups)])


def _accounts(witnesses: Sequence[Witness], joined: bool) -> Iterator[Timing]:
    """One for each date on which these cards all agree."""
    exposure = next((w for w in witnesses if w.role == "exposure"), None)
    dates = [w for w in witnesses if w.value.clock_s is None]
    timed = [w for w in witnesses if w.value.clock_s is not None and w is not exposure]
    if whole := next((w for w in timed if w.value.days), None):
        days, first = whole.value.days, whole
    elif dates and timed:  # The date may be that of the start, and the clock that of the end.
        days, first = tuple(d + k for d in dates[0].value.days for k in (0, 1, -1)), timed[0]
    else:
        return
    for day in days:
        reference = day * DAY_S + (first.value.clock_s or 0.0)
        timing = _account(timed, reference, exposure, joined)
        if timing is not None and all(_is_on_date(timing, date) for date in dates):
            source = timing.source if whole else f"{timing.source}, on {dates[0].key}"
            yield replace(timing, source=source)


def _is_on_date(timing: Timing, date: Witness) -> bool:
    moments = dict(zip(MOMENTS, (timing.start, timing.middle, timing.end), strict=True))
    moment = moments.get(date.role) or timing.time
    return any((moment + slip) // DAY_S in date.value.days for slip in (0, TOLERANCE_S))


def _account(
    timed: Sequence[Witness], reference: float, exposure: Witness | None, joined: bool
) -> Timing | None:
    finest: dict[str, Witness] = {}
    checks = 0
    for witness in sorted(timed, key=lambda w: w.value.precision_s):
        if witness.role != "any" and (best := finest.setdefault(witness.role, witness)) != witness:
            apart = abs(witness.nearest(reference) - best.nearest(reference))
            if apart > TOLERANCE_S + witness.value.precision_s:
                return None
            checks += 1
    if not finest or (timing := _relate(finest, reference, exposure, joined)) is None:
        return None
    slack = max(w.value.precision_s for w in finest.values())
    known = [t for t in (timing.start, timing.middle, timing.end) if t is not None]
    if timing.middle is not None and len(known) == 2 and not joined:
        known.append(3 * timing.middle - sum(known))  # The other end lies as far from the middle.
    for witness in (w for w in timed if w.role == "any"):
        apart = min(abs(witness.nearest(reference) - t) for t in known)
        if apart <= ANY_TOLERANCE_S + max(slack, witness.value.precision_s):
            checks += 1
        elif len(known) == len(MOMENTS) or apart > MAX_SPAN_S:
            return None
    return replace(timing, checks=timing.checks + checks)


def _relate(
    finest: dict[str, Witness], reference: float, exposure: Witness | None, joined: bool
) -> Timing | None:
    """Start, middle, end and duration: any two give the others."""
    start, mid, end = (w.nearest(reference) if w else None for w in map(finest.get, MOMENTS))
    keys = {role: witness.key for role, witness in finest.items()}
    length = exposure.value.clock_s if exposure else None
    tolerance = TOLERANCE_S + max(w.value.precision_s for w in finest.values())
    timing = Timing(start, None, end, length, f"{next(iter(keys.values()))}, with no exposure time")
    if start is not None and end is not None:
        spare = end - start - (length or 0)
        if spare < -tolerance or (length is None and spare <= 0):
            return None
        if end - start > MAX_SPAN_S and not joined and mid is None:
            return None
        source = f"midway from {keys['start']} to {keys['end']}"
        timing = replace(timing, middle=(start + end) / 2, source=source)
        if length is not None:
            timing = (
                replace(timing, checks=1) if spare <= tolerance else replace(timing, pauses_s=spare)
            )
    elif exposure and length is not None and (start is not None or end is not None):
        role, sign = ("end", "-") if start is None else ("start", "+")
        first = timing.time - length * (start is None)
        source = f"{keys[role]} {sign} {exposure.key} / 2"
        timing = Timing(first, first + length / 2, first + length, length, source)
    if mid is None:
        return timing
    confirmed = timing.middle is not None and abs(mid - timing.middle) <= tolerance
    rounding = [w.value.precision_s for role, w in finest.items() if role != "mid"]
    if confirmed and finest["mid"].value.precision_s > max(TOLERANCE_S, *rounding):
        return replace(timing, checks=timing.checks + 1, pauses_s=0.0)
    if not confirmed:
        # Between pauses the middle is free, but half the light must fit on either side of it.
        margins = [x for x in (start and mid - start, end and end - mid) if x is not None]
        if timing.middle is not None and not (timing.pauses_s or joined):
            return None
        if any(
            x < (length or 0) / 2 - tolerance or (x > MAX_SPAN_S and not joined) for x in margins
        ):
            return None
    if not confirmed and length is not None and start is None and end is None:
        start, end = mid - length / 2, mid + length / 2
    elif confirmed:
        start, end = timing.start, timing.end
    return Timing(start, mid, end, length, keys["mid"], checks=timing.checks + confirmed)
