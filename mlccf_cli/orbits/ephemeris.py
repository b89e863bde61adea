"""Where a known orbit puts the two stars of a binary at any time: for ``todcor --orbit``."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.text import shortened
from mlccf_cli.core.light_ratio import OrbitPrior
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.orbits.kepler import true_anomaly
from mlccf_cli.records.orbits import OrbitFit

_LEEWAY_SHARE, _LEEWAY_KMS = 0.15, 3.0
"""A star may be off the orbit by this share of the amplitude, as methods differ; and by this
much more, as templates' zero points do."""
_LOST_PHASE = 0.1
"""In cycles. With a greater error of its phase, an orbit no longer says which star is which."""


@dataclass(frozen=True, eq=False)
class Ephemeris:
    """Orbits by object. An object's first one is that of its stars."""

    orbits: Sequence[OrbitFit]
    source: str = "The orbit"

    def __call__(self, object_: str, bjd: float | None) -> OrbitPrior | None:
        """The stars' places; None if the period's error has lost the phase by this time."""
        orbit = self.of(object_)
        if bjd is None:
            raise MlccfError("--orbit needs each exposure's time and site. Give --observing-log.")
        period, since = orbit.period_d or 0.0, bjd - (orbit.t_peri_bjd or 0.0)
        if (lost := abs(since) * (orbit.period_err_d or 0.0) / period**2) > _LOST_PHASE:
            return None
        e, omega = orbit.e or 0.0, math.radians(orbit.omega_deg or 0.0)
        cosine, sine = true_anomaly(np.array([2 * math.pi * (since / period % 1)]), e)
        shape = float((cosine[0] + e) * math.cos(omega) - sine[0] * math.sin(omega))
        gamma = (orbit.gamma_kms or 0.0) + (orbit.trend_kms_d or 0.0) * (
            bjd - (orbit.t_ref_bjd or bjd)
        )
        one = orbit.k_kms or 0.0
        two = orbit.k2_kms or one
        leeway = (_LEEWAY_SHARE + 2 * math.pi * lost) * max(one, two) + 3 * (orbit.rms_kms or 0.0)
        lags = to_lag(gamma + one * shape), to_lag(gamma - two * shape)
        return OrbitPrior(lags, to_lag(leeway + _LEEWAY_KMS), bool(orbit.k2_kms))

    def of(self, object_: str) -> OrbitFit:
        """The object's orbit. A lone orbit serves if either has no name."""
        names = {name_key(x.object): x for x in reversed(self.orbits)}
        if (key := name_key(object_)) in names:
            return names[key]
        if len(names) == 1 and not (key and self.orbits[0].object):
            return self.orbits[0]
        raise MlccfError(
            f"{self.source} is of {shortened([x.object or 'no name' for x in names.values()])}, "
            f"not of {object_ or 'an unnamed star'}. Give this star's orbit; if it is that, "
            "correct its column object."
        )
