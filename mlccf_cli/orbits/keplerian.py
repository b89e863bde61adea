"""One companion's Keplerian: its parameters, what is known of them, and its velocity curve.

    v = K (cos(nu + omega) + e cos(omega))

The parameters are chosen so that whatever is known is one of them, and can be held or given a
prior. Every method takes any number of trial orbits at once, along the leading axes.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.orbit_settings import Estimate
from mlccf_cli.orbits.kepler import MAX_ECCENTRICITY, TURN, mean_anomaly, true_anomaly

PERIOD, PHASE, SHAPE_A, SHAPE_B, K1, K2 = range(SLOTS := 6)
"""PHASE is the mean longitude at time zero, or else the time that is known. The shape is e and
omega if either is known. Otherwise it is a vector of direction omega and length atanh(e), which is
regular for a circle and has no bound."""

_PRIOR_REACH = 5.0
"""A period with a prior is sought within so many of its errors."""

_LEAST_LENGTH = 1e-7
"""Of the shape's vector, which keeps omega defined."""


class Prior(NamedTuple):
    """What is known of one parameter of a model."""

    mean: float = 0.0
    error: float = np.inf
    """Zero holds it at ``mean``; infinity leaves it free."""
    low: float = -np.inf
    high: float = np.inf


class Geometry(NamedTuple):
    """The elements that fix a curve's shape. Times count from the middle of the data."""

    period: Floats
    t_peri: Floats
    e: Floats
    omega: Floats


@dataclass(frozen=True, eq=False)
class Keplerian:
    """A companion that is to be fitted."""

    period_range: tuple[float, float]
    known: Mapping[str, Estimate] = field(default_factory=dict)
    """By the columns' names. Times count from the middle of the data."""
    rank: int | None = None
    """Its place among those that ``--known`` describes."""

    @cached_property
    def anchor(self) -> str:
        """The column of the time that is known, if any."""
        return next((x for x in ("t_conj_bjd", "t_peri_bjd") if x in self.known), "")

    @cached_property
    def is_polar(self) -> bool:
        """Whether e and omega are themselves the parameters."""
        return "e" in self.known or "omega_deg" in self.known

    @cached_property
    def is_circular(self) -> bool:
        """Whether e is held at zero."""
        return self.known.get("e") == (0, 0)

    @cached_property
    def periods(self) -> tuple[float, float]:
        """The shortest and the longest period that it may have."""
        if "period_d" not in self.known:
            return self.period_range
        period, error = self.known["period_d"]
        return max(period - _PRIOR_REACH * error, period / 10), period + _PRIOR_REACH * error

    def as_circle(self) -> "Keplerian":
        """The same companion with e held at zero."""
        known = {x: value for x, value in self.known.items() if x != "omega_deg"}
        return replace(self, known=known | {"e": Estimate(0.0, 0.0)})

    def parameters(self, n_stars: int) -> list[Prior]:
        """One for each slot."""

        def told(name: str, factor: float = 1.0) -> tuple[float, float]:
            value, error = self.known.get(name, (0.0, np.inf))
            return value * factor, error * factor

        omega = told("omega_deg", np.pi / 180)
        if self.is_circular and "omega_deg" not in self.known:
            omega = np.pi / 2, 0.0  # A circle's periastron is its conjunction.
        polar = [Prior(*told("e"), 0.0, MAX_ECCENTRICITY), Prior(*omega)]
        return [
            Prior(*told("period_d"), *self.periods),
            Prior(*told(self.anchor)),
            *(polar if self.is_polar else [Prior()] * 2),
            Prior(*told("k_kms")),
            Prior(*told("k2_kms")) if n_stars > 1 else Prior(0.0, 0.0),
        ]

    def shape_of(self, slots: Floats) -> tuple[Floats, Floats]:
        """The eccentricity and omega."""
        a, b = slots[..., SHAPE_A], slots[..., SHAPE_B]
        if self.is_polar:
            return a, b
        length = np.maximum(np.hypot(a, b), _LEAST_LENGTH)
        return MAX_ECCENTRICITY * np.tanh(length), np.arctan2(b, a)

    def geometry(self, slots: Floats, omega_near: float | None = None) -> Geometry:
        """The classical elements. Omega is kept within half a turn of ``omega_near``."""
        (e, omega), period, phase = self.shape_of(slots), slots[..., PERIOD], slots[..., PHASE]
        if omega_near is not None and not self.is_polar:
            omega = omega - TURN * np.rint((omega - omega_near) / TURN)
        if self.anchor == "t_conj_bjd":
            phase = phase - period * mean_anomaly(np.pi / 2 - omega, e) / TURN
        elif not self.anchor:
            phase = period * (omega - phase) / TURN
        return Geometry(period, phase, e, omega)

    def slots_for(self, orbit: Geometry) -> Floats:
        """The parameters of these orbits, with no amplitudes. Held ones are not yet imposed."""
        period, t_peri, e, omega = np.broadcast_arrays(*orbit)
        phase = omega - TURN * (t_peri / period - np.rint(t_peri / period))
        if self.anchor:
            phase = t_peri
            if self.anchor == "t_conj_bjd":
                phase = t_peri + period * mean_anomaly(np.pi / 2 - omega, e) / TURN
            phase = phase - period * np.rint((phase - self.known[self.anchor].value) / period)
        if self.is_polar:
            near = np.radians(self.known.get("omega_deg", (0.0,))[0])
            shape = e, omega - TURN * np.rint((omega - near) / TURN)
        else:
            length = np.arctanh(np.minimum(e / MAX_ECCENTRICITY, 1 - 1e-6))
            shape = length * np.cos(omega), length * np.sin(omega)
        return np.stack([period, phase, *shape, 0 * period, 0 * period], axis=-1)

    def curve(self, slots: Floats, time: Floats) -> Floats:
        """The first star's velocity in units of its K."""
        orbit = self.geometry(slots[..., None, :])
        if self.is_circular:
            return np.asarray(np.cos(TURN * (time - orbit.t_peri) / orbit.period + orbit.omega))
        cosine, sine = true_anomaly(TURN * (time - orbit.t_peri) / orbit.period, orbit.e)
        return np.asarray((cosine + orbit.e) * np.cos(orbit.omega) - sine * np.sin(orbit.omega))

    def slopes(self, slots: Floats, time: Floats) -> tuple[Floats, list[Floats]]:
        """The curve, and its derivatives by the period, the phase and the shape's two slots."""
        slots = slots[..., None, :]
        period, t_peri, e, omega = self.geometry(slots)
        cosine, sine = true_anomaly(TURN * (time - t_peri) / period, e)
        cos_omega, sin_omega, flat = np.cos(omega), np.sin(omega), 1 - e * e
        by_true = -(sine * cos_omega + cosine * sin_omega)
        by_mean: Floats = by_true * (1 + e * cosine) ** 2 / flat**1.5
        by_e = by_true * sine * (2 + e * cosine) / flat + cos_omega
        by_omega: Floats = by_true - e * sin_omega
        since, by_phase = time, by_mean
        if self.anchor:
            since, by_phase = time - slots[..., PHASE], -TURN / period * by_mean
        else:
            by_omega = by_omega - by_mean
        if self.anchor == "t_conj_bjd":
            at_conjunction = by_mean * np.sqrt(flat) / (1 + e * sin_omega) ** 2
            by_e = by_e - at_conjunction * cos_omega * (2 + e * sin_omega)
            by_omega = by_omega - at_conjunction * flat
        by_shape = [by_e, by_omega]
        if not self.is_polar:
            length = np.maximum(np.hypot(slots[..., SHAPE_A], slots[..., SHAPE_B]), _LEAST_LENGTH)
            along, across = by_e * (MAX_ECCENTRICITY - e * e / MAX_ECCENTRICITY), by_omega / length
            by_shape = [
                along * cos_omega - across * sin_omega,
                along * sin_omega + across * cos_omega,
            ]
        curve = (cosine + e) * cos_omega - sine * sin_omega
        return curve, [-TURN * since / period**2 * by_mean, by_phase, *by_shape]
