"""A fit's values as the classical elements and the masses, each with its error.

An element's name has ``{}`` where that of its error has ``_err``.
"""

from collections.abc import Mapping
from typing import Any

import erfa
import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.orbit_settings import Estimate
from mlccf_cli.frames.earth import GM_SUN
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.orbits.kepler import TURN, mean_anomaly
from mlccf_cli.orbits.keplerian import K1, K2, PHASE, Keplerian

SOLAR_RADIUS_KM = 695_700.0
EARTH_MASSES = GM_SUN / 3.986004e14
JUPITER_MASSES = GM_SUN / 1.2668653e17
"""In the Sun's, by the nominal values of the IAU (2015)."""

_SOLAR_MASSES = 1e9 * erfa.DAYSEC / (TURN * GM_SUN)
"""Times a period in days and the cube of a velocity in km/s."""

_STEP = 1e-4
"""Of each value's error, for the derivatives that carry it over."""

_ONE_SIGMA = (15.8655, 50.0, 84.1345)
"""Percentiles."""


def elements_at(
    fit: SystemFit, companion: Keplerian, values: Floats, star_mass: Floats | None
) -> dict[str, Floats]:
    """For each row of values near the fit's. No angle or time wraps between them.

    Times count from the middle of the data: a Julian date has too few digits for a small step.
    """
    model = fit.model
    best, slots = companion.geometry(fit.slots(companion)), values[:, model.place(companion)]
    period, t_peri, e, omega = companion.geometry(slots, float(best.omega))
    is_plain_circle = companion.is_circular and "omega_deg" not in companion.known

    def near_the_middle(name: str, offset: Floats, best_offset: Floats) -> Floats:
        if name == companion.anchor or (companion.anchor and is_plain_circle):
            return slots[:, PHASE]
        target = fit.slots(companion)[PHASE] if companion.anchor else 0.0
        turns = np.rint((target - best.t_peri) / best.period - best_offset)
        return np.asarray(t_peri + period * (offset + turns))

    to_conjunction = (
        mean_anomaly(np.pi / 2 - x, y) / TURN for x, y in ((omega, e), (best.omega, best.e))
    )
    k1, k2 = slots[:, K1], slots[:, K2]
    mass = _SOLAR_MASSES * period * (1 - e * e) ** 1.5
    axis = period * erfa.DAYSEC * np.sqrt(1 - e * e) / (TURN * SOLAR_RADIUS_KM)
    elements = {
        "period{}_d": period,
        "t_peri{}_bjd": near_the_middle("t_peri_bjd", 0 * e, 0 * best.e),
        "t_conj{}_bjd": near_the_middle("t_conj_bjd", *to_conjunction),
        "e{}": e,
        "omega{}_deg": np.degrees(omega - TURN * (best.omega // TURN)),
        "k{}_kms": k1,
        "gamma{}_kms": values[:, 0],
    }
    if model.gamma2:
        elements["gamma2{}_kms"] = values[:, 0] + values[:, len(fit.points.instruments)]
    if model.trend:
        elements["trend{}_kms_d"] = values[:, len(model.baseline) - 1]
    if np.median(k1) > 0:
        elements |= {"mass_function{}_msun": mass * k1**3, "a1_sini{}_rsun": axis * k1}
    if star_mass is not None:
        own = minimum_mass(mass * np.abs(k1) ** 3, star_mass)
        cube = GM_SUN * (star_mass + own) * (period * erfa.DAYSEC / TURN) ** 2
        elements["a{}_au"] = np.cbrt(cube) / erfa.DAU
        if np.median(k1) > 0:
            elements |= {
                "m_sini{}_mearth": own * EARTH_MASSES,
                "m_sini{}_mjup": own * JUPITER_MASSES,
            }
    if fit.points.n_stars > 1:
        elements["k2{}_kms"] = k2
        if fit.slots(companion)[K1:].min() > 0:
            both = mass * (k1 + k2) ** 2
            elements |= {
                "a2_sini{}_rsun": axis * k2,
                "mass_ratio{}": k1 / k2,
                "m1_sin3i{}_msun": both * k2,
                "m2_sin3i{}_msun": both * k1,
            }
    return elements


def minimum_mass(mass_function: Floats, star_mass: Floats) -> Floats:
    """The m of m^3 = f (M + m)^2, in solar masses. Each step cuts the error by a third or more."""
    mass = mass_function
    for _ in range(60):
        mass = np.cbrt(mass_function * (star_mass + mass) ** 2)
    return mass


def mass_at(k_kms: float, period: float, e: float, star_mass: float) -> float:
    """The minimum mass that gives this K, in Earth masses."""
    function = np.array(_SOLAR_MASSES * period * (1 - e * e) ** 1.5 * k_kms**3)
    return float(minimum_mass(function, np.array(star_mass)) * EARTH_MASSES)


def fitted_elements(
    fit: SystemFit, companion: Keplerian, star_mass: Estimate | None
) -> dict[str, Any]:
    """The fields of an ``OrbitFit``, with errors from the curvature. One that was held has none."""
    values = fit.values + _STEP * np.pad(fit.deviations, ((1, 1), (0, 0)))
    masses = None
    if star_mass:
        masses = np.r_[
            np.full(len(values) - 1, star_mass.value), star_mass.value + _STEP * star_mass.error
        ]
    fields: dict[str, Any] = {}
    for name, trials in elements_at(fit, companion, values, masses).items():
        error = float(np.linalg.norm(trials - trials[0])) / _STEP
        fields |= _fields(fit, name, float(trials[0]), error)
    return fields


def sampled_elements(fit: SystemFit, samples: Mapping[str, Floats]) -> dict[str, Any]:
    """The fields of an ``OrbitFit``: medians, and half of each 68% interval as the error."""
    fields: dict[str, Any] = {"samples": {}, "intervals": {}}
    for name, trials in samples.items():
        zero = fit.points.middle_bjd if name.endswith("_bjd") else 0.0
        low, median, high = map(float, np.percentile(trials, _ONE_SIGMA))
        if name == "omega{}_deg":
            zero = -360.0 * (median // 360)
        fields |= _fields(fit, name, median, (high - low) / 2)
        fields["samples"][name.format("")] = trials + zero
        if high > low:
            fields["intervals"][name.format("")] = low + zero, high + zero
    return fields


def _fields(fit: SystemFit, name: str, value: float, error: float) -> dict[str, float | None]:
    value += fit.points.middle_bjd * name.endswith("_bjd")
    value = value % 360 if name == "omega{}_deg" else value
    return {name.format(""): value, name.format("_err"): error or None}


def noise_fields(fit: SystemFit, values: Floats, levels: Floats) -> dict[str, Any]:
    """What all rows of an object share. The noise is the first star's, over all instruments."""
    points, noise, first = fit.points, fit.noise, fit.points.star == 0
    left = (fit.residual - noise.activity(fit.residual))[first & ~noise.outliers]
    zeros = (f"{x}={zero:.5f}" for x, zero in zip(points.instruments, values, strict=False))
    jitter, nightly = (
        float(np.sqrt(levels[noise.group[first] + k].mean())) for k in (0, noise.n_groups)
    )
    return {
        "t_ref_bjd": points.middle_bjd,
        "jitter_kms": jitter,
        "nightly_kms": nightly if noise.is_nightly.any() else None,
        "activity_kms": float(np.sqrt(levels[-4])) if noise.process else None,
        "rms_kms": float(np.sqrt(np.mean(left**2))) if len(left) else None,
        "zero_points": tuple(zeros) if len(points.instruments) > 1 else (),
        "outliers": points.labels(noise.outliers),
        "swapped": points.labels(points.pairs[0][fit.swaps]),
    }


def fitted_rotation(fit: SystemFit) -> dict[str, float | None]:
    """The activity's period, with its error from the likelihood's curvature along it."""
    if fit.noise.process is None:
        return {}
    levels, step = fit.noise.levels, 1e-3 * np.eye(len(fit.noise.levels))[-3]
    costs = [float(fit.noise.cost(fit.residual, levels + k * step)) for k in (-1, 0, 1)]
    bend, period = (costs[0] - 2 * costs[1] + costs[2]) / 2e-6, float(np.exp(levels[-3]))
    is_fitted = fit.noise.free[-3] and bend > 0
    return {"rotation_d": period, "rotation_err_d": period / bend**0.5 if is_fitted else None}
