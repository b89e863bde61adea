"""What is wrong with an object's rows, or was already warned of when they were measured."""

from collections import Counter
from collections.abc import Iterator, Sequence

from mlccf_cli.base.flags import FAILED, OK, WARNING, Flag, Note
from mlccf_cli.base.orbit_settings import OrbitOptions
from mlccf_cli.records.orbits import Epoch

_LONGEST_SPAN = 49_000.0
"""In days. A greater gap is that between JD, MJD and JD - 2450000."""

_CHECKED_BY_AN_ORBIT = {"swap_possible": 1.0, "blended": 0.5, "weak_second": 0.5}
"""Doubts that lying on the orbit lays to rest, if no more than this share of the rows have them."""

_ZERO_REMEDY = (
    "Give --time-zero, such as 2450000, for the table that does not state its own; or name its "
    "column like BJD-2450000, or choose another with --columns."
)


def input_notes(epochs: Sequence[Epoch], options: OrbitOptions) -> Iterator[Note]:
    """On the frames, the zero of time, and the rows' own warnings."""
    frames, times = sorted({x.frame for x in epochs} - {""}), [x.bjd for x in epochs]
    if len(frames) > 1:
        odd = next(x.label for x in epochs if x.frame == frames[0])
        text = f"Its frames are mixed: some rows are {frames[-1]}, but {odd} is {frames[0]}."
        yield Flag.MIXED_FRAMES.note(text, "Measure all in one frame.")
    elif frames == ["as-given"]:
        text = "The velocities have no barycentric correction, so they may hold the Earth's motion."
        yield Flag.NO_BERV.note(text, "Measure again with --coords and --site, or --frame.")
    if times and max(times) - min(times) > _LONGEST_SPAN:
        text = f"Its times run from {min(times):.1f} to {max(times):.1f}: they have two zeros."
        yield Flag.TIME_CONFLICT.note(text, _ZERO_REMEDY, status=FAILED)
    known = [
        (x, value) for one in options.known for x, (value, _) in one.items() if x.endswith("_bjd")
    ]
    for name, value in known if times else ():
        if max(abs(value - min(times)), abs(value - max(times))) > _LONGEST_SPAN:
            text = f"Its times begin at {min(times):.1f}, and {name} is {value:.1f}: two zeros."
            remedy = "Give it in the table's time, or give --time-zero."
            yield Flag.TIME_CONFLICT.note(text, remedy, status=FAILED)
    yield from _carried_over(epochs, frames)


def _carried_over(epochs: Sequence[Epoch], frames: Sequence[str]) -> Iterator[Note]:
    counts = Counter(flag for epoch in epochs for flag in epoch.warnings)
    if "as-given" in frames:
        del counts[Flag.NO_BERV]  # It has a note of its own.
    remedy = " See the rows' messages, or leave them out."
    for flag, count in counts.most_common():
        text = f"{flag} is on {count} of the {len(epochs)} rows."
        if count <= _CHECKED_BY_AN_ORBIT.get(flag, 0) * len(epochs):
            yield Note(flag, text, OK)
        else:
            yield Note(flag, text + remedy, WARNING)
            remedy = ""
