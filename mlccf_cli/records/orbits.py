"""The frozen records of ``orbit``: an exposure's velocities going in, and an object's orbit coming
out."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Epoch:
    """One usable row of a table of velocities."""

    label: str
    """By which the user finds it."""
    bjd: float
    rv_kms: float | None = None
    error_kms: float | None = None
    rv2_kms: float | None = None
    error2_kms: float | None = None
    instrument: str = ""
    """Those that share this share a zero point."""
    frame: str = ""
    indicators: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    """The flags for which its measurement was warned of."""


@dataclass(frozen=True, kw_only=True)
class OrbitFit:
    """The Keplerian orbit of one companion or binary, with the errors of its elements.

    `fit_orbit` returns these frozen records. There is an attribute for each column under "Columns"
    in docs/orbits.md, and a name ends in its unit, as in ``period_d`` (days) and ``k_kms``. A
    missing number is None, and so is the error of an element that was held. There are no elements
    if and only if ``status`` is ``"failed"``; ``message`` then gives the cause.

    Attributes
    ----------
    residuals : dict of str to ndarray
        The columns of ``--residuals``, with a value for each epoch of the object. NaN marks a star
        that an epoch lacks.
    samples : dict of str to ndarray
        With ``posterior``, the samples of each element, under its column's name.
    intervals : dict of str to (float, float)
        With ``posterior``, the 16th and 84th percentiles of each element.

    Examples
    --------
    >>> import numpy as np
    >>> import mlccf_cli as mlccf
    >>> rng = np.random.default_rng(1)
    >>> time = 2460000 + np.sort(rng.uniform(0, 100, 30))
    >>> rv = 5 + 20 * np.sin(2 * np.pi * time / 12.3) + rng.normal(0, 0.1, 30)
    >>> table = {"bjd_tdb": time, "rv_kms": rv, "rv_err_kms": np.full(30, 0.1)}
    >>> (orbit,) = mlccf.fit_orbit(table, period=12.3, circular=True)
    >>> print(f"K = {orbit.k_kms:.0f} km/s, gamma = {orbit.gamma_kms:.0f} km/s")
    K = 20 km/s, gamma = 5 km/s
    >>> orbit.n_epochs, orbit.period_err_d
    (30, None)
    """

    object: str = ""
    n_epochs: int = 0
    period_d: float | None = None
    period_err_d: float | None = None
    t_peri_bjd: float | None = None
    t_peri_err_bjd: float | None = None
    e: float | None = None
    e_err: float | None = None
    omega_deg: float | None = None
    omega_err_deg: float | None = None
    k_kms: float | None = None
    k_err_kms: float | None = None
    k2_kms: float | None = None
    k2_err_kms: float | None = None
    gamma_kms: float | None = None
    gamma_err_kms: float | None = None
    trend_kms_d: float | None = None
    trend_err_kms_d: float | None = None
    t_ref_bjd: float | None = None
    jitter_kms: float | None = None
    rms_kms: float | None = None
    fap: float | None = None
    mass_function_msun: float | None = None
    mass_function_err_msun: float | None = None
    mass_ratio: float | None = None
    mass_ratio_err: float | None = None
    m1_sin3i_msun: float | None = None
    m1_sin3i_err_msun: float | None = None
    m2_sin3i_msun: float | None = None
    m2_sin3i_err_msun: float | None = None
    zero_points: tuple[str, ...] = ()
    outliers: tuple[str, ...] = ()
    swapped: tuple[str, ...] = ()
    status: str
    flags: tuple[str, ...] = ()
    message: str = ""
    companion: int = 1
    t_conj_bjd: float | None = None
    t_conj_err_bjd: float | None = None
    a1_sini_rsun: float | None = None
    a1_sini_err_rsun: float | None = None
    a2_sini_rsun: float | None = None
    a2_sini_err_rsun: float | None = None
    gamma2_kms: float | None = None
    gamma2_err_kms: float | None = None
    m_sini_mearth: float | None = None
    m_sini_err_mearth: float | None = None
    m_sini_mjup: float | None = None
    m_sini_err_mjup: float | None = None
    a_au: float | None = None
    a_err_au: float | None = None
    rotation_d: float | None = None
    rotation_err_d: float | None = None
    k_upper_kms: float | None = None
    m_sini_upper_mearth: float | None = None
    p_constant: float | None = None
    nightly_kms: float | None = None
    activity_kms: float | None = None
    residuals: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    samples: Mapping[str, Any] = field(default_factory=dict, repr=False, compare=False)
    intervals: Mapping[str, tuple[float, float]] = field(
        default_factory=dict, repr=False, compare=False
    )
