"""The flags that an orbit's row can carry, with their gravity and their usual remedies.

docs/orbits.md is checked against this list. Scripts depend on the words: add, but never rename.
"""

from mlccf_cli.base.flags import FAILED, OK, WARNING, FlagWord


class OrbitFlag(FlagWord):
    """The flags of velocity tables and of the orbits fitted to them."""

    TOO_FEW_POINTS = "too_few_points", FAILED, "Add exposures, or give --period or --circular."
    NO_ORBIT = "no_orbit", FAILED, "Add exposures, or give --period-range or --trend."
    RIVAL_PERIOD = "rival_period", WARNING, "Observe where the two differ, or give --period-range."
    LONG_PERIOD = "long_period", WARNING, "Keep observing, or give --period."
    POOR_COVERAGE = "poor_coverage", WARNING, "Add the missing phases, or give --circular."
    ACTIVITY = "activity", WARNING, "Compare it with the star's rotation."
    OUTLIERS = "outliers", OK
    STARS_SWAPPED = "stars_swapped", OK
    NO_TIME = "no_time", OK, "Give --observing-log, and measure them again."
    UNIT_ASSUMED = "unit_assumed", OK, "Name the column rv_kms or rv_ms."
