"""Kepler's equation, and the velocities that an orbit gives."""

import numpy as np

from mlccf_cli.base.arrays import Floats

MAX_ECCENTRICITY = 0.995
"""Beyond this, a periastron lasts under a ten-thousandth of the period."""

TURN = 2 * np.pi


def true_anomaly(mean: Floats, e: float | Floats) -> tuple[Floats, Floats]:
    """The cosine and sine of the true anomaly, at mean anomalies.

    Kepler's equation is solved without iteration, by a cubic and one correction of the fifth order
    (Markley 1995, Celest. Mech. 63, 101).
    """
    mean = mean - TURN * np.rint(mean / TURN)
    size = np.abs(mean)
    alpha = (3 * np.pi**2 + 1.6 * np.pi * (np.pi - size) / (1 + e)) / (np.pi**2 - 6)
    d = 3 * (1 - e) + alpha * e
    q = 2 * alpha * d * (1 - e) - size * size
    r = (3 * alpha * d * (d - 1 + e) + size * size) * size
    w = np.cbrt(r + np.sqrt(q * q * q + r * r)) ** 2
    angle = (2 * r * w / (w * w + w * q + q * q) + size) / d

    sine, cosine = np.sin(angle), np.cos(angle)
    excess, slope, bend = angle - e * sine - size, 1 - e * cosine, e * sine / 2
    step = -excess / (slope - excess * bend / slope)
    step = -excess / (slope + step * (bend + step * e * cosine / 6))
    step = -excess / (slope + step * (bend + step * (e * cosine / 6 - step * bend / 12)))
    # The step is under a thousandth, so these series are exact to rounding.
    step_cosine, step_sine = 1 - step * step / 2, step - step * step * step / 6
    sine, cosine = sine * step_cosine + cosine * step_sine, cosine * step_cosine - sine * step_sine
    distance = 1 - e * cosine
    return (cosine - e) / distance, np.copysign(np.sqrt(1 - e * e) * sine / distance, mean)


def mean_anomaly(true: Floats, e: Floats) -> Floats:
    """The mean anomaly at true anomalies. It runs on from turn to turn as they do."""
    beta = e / (1 + np.sqrt(1 - e * e))
    eccentric = true - 2 * np.arctan2(beta * np.sin(true), 1 + beta * np.cos(true))
    return np.asarray(eccentric - e * np.sin(eccentric))


def velocity_shape(longitude: Floats, h: float, k: float) -> Floats:
    """cos(nu + omega) + e cos(omega) at mean longitudes, for h = e cos(omega) and k = e sin(omega).

    Unlike the classical elements, these stay well defined as the orbit becomes a circle.
    """
    e, omega = min(np.hypot(h, k), MAX_ECCENTRICITY), np.arctan2(k, h)
    cosine, sine = true_anomaly(longitude - omega, e)
    return np.asarray((cosine + e) * np.cos(omega) - sine * np.sin(omega))
