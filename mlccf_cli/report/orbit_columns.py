"""The columns of the table of orbits. Scripts depend on these names: add, but never rename."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.report.columns import SIGNIFICANT, Column

_ELEMENTS = {
    "period{}_d": (9, "d"),
    "t_peri{}_bjd": (6, "d"),
    "e{}": (6, None),
    "omega{}_deg": (4, "deg"),
    "k{}_kms": (7, "km/s"),
    "k2{}_kms": (7, "km/s"),
    "gamma{}_kms": (7, "km/s"),
    "trend{}_kms_d": (SIGNIFICANT, "km / (s d)"),
    "mass_function{}_msun": (SIGNIFICANT, "solMass"),
    "mass_ratio{}": (6, None),
    "m1_sin3i{}_msun": (SIGNIFICANT, "solMass"),
    "m2_sin3i{}_msun": (SIGNIFICANT, "solMass"),
    "t_conj{}_bjd": (6, "d"),
    "a1_sini{}_rsun": (SIGNIFICANT, "solRad"),
    "a2_sini{}_rsun": (SIGNIFICANT, "solRad"),
    "gamma2{}_kms": (7, "km/s"),
    "m_sini{}_mearth": (SIGNIFICANT, "earthMass"),
    "m_sini{}_mjup": (SIGNIFICANT, "jupiterMass"),
    "a{}_au": (SIGNIFICANT, "AU"),
    "rotation{}_d": (SIGNIFICANT, "d"),
}
"""Decimals and unit. Each name has ``{}`` where its error's has ``_err``."""

_PAIRS = [
    Column(x.format(word), float, *form) for x, form in _ELEMENTS.items() for word in ("", "_err")
]

ORBIT = (
    Column("object"),
    Column("n_epochs", int),
    *_PAIRS[:16],
    Column("t_ref_bjd", float, 6, "d"),
    Column("jitter_kms", float, 7, "km/s"),
    Column("rms_kms", float, 7, "km/s"),
    Column("fap", float, SIGNIFICANT),
    *_PAIRS[16:24],
    *map(Column, ("zero_points", "outliers", "swapped", "status", "flags", "message")),
    # The columns above keep the places that they had in the first release.
    Column("companion", int),
    *_PAIRS[24:],
    Column("k_upper_kms", float, 7, "km/s"),
    Column("m_sini_upper_mearth", float, SIGNIFICANT, "earthMass"),
    Column("p_constant", float, SIGNIFICANT),
    Column("nightly_kms", float, 7, "km/s"),
    Column("activity_kms", float, 7, "km/s"),
)


@dataclass(frozen=True)
class IntervalEnd(Column):
    """One end of an element's 68% interval."""

    element: str = ""
    end: int = 0

    def value(self, record: object) -> float | None:
        """None for an element that was held, or has no samples."""
        assert isinstance(record, OrbitFit)
        return record.intervals.get(self.element, (None, None))[self.end]


INTERVALS = tuple(
    IntervalEnd(name.format(word), float, *form, name.format(""), end)
    for name, form in _ELEMENTS.items()
    for end, word in enumerate(("_low", "_high"))
)


def orbit_layout(rows: Sequence[OrbitFit]) -> tuple[Column, ...]:
    """With the intervals' ends, if a posterior was sampled."""
    return (*ORBIT, *INTERVALS * any(row.samples for row in rows))
