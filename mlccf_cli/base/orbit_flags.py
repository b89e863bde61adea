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
    EARTH_PERIOD = "earth_period", WARNING, "Check the barycentric correction and the tellurics."
    POOR_COVERAGE = "poor_coverage", WARNING, "Add the missing phases, or give --circular."
    ACTIVITY = "activity", WARNING, "Compare it with the star's rotation."
    RESIDUAL_PERIOD = "residual_period", WARNING, "Give --companions auto, or --noise activity."
    RESIDUAL_STRUCTURE = (
        "residual_structure",
        WARNING,
        "Try --noise activity, --companions auto or --trend.",
    )
    SECOND_GAMMA = "second_gamma", WARNING, "Give --gamma2."
    MARGINAL = "marginal", WARNING, "Add exposures, or give fewer --companions."
    NOT_DETECTED = "not_detected", WARNING, "Quote k_upper_kms, not K."
    SHORT_CHAIN = "short_chain", WARNING, "Raise --max-steps, or give --known or --circular."
    OUTLIERS = "outliers", OK
    STARS_SWAPPED = "stars_swapped", OK
    INNER_PAIR = "inner_pair", OK
    NO_TIME = "no_time", OK, "Give --observing-log, and measure them again."
    ROWS_REJECTED = "rows_rejected", OK
    NO_ERRORS = "no_errors", OK, "If it has some, give --columns error=NAME."
    COLUMNS_UNUSED = "columns_unused", OK, "--columns can give them a role."
    UNIT_ASSUMED = "unit_assumed", WARNING, "Give --unit km/s or --unit m/s."
    TIME_ASSUMED = "time_assumed", WARNING, "Give --time-unit day or --time-unit year."
