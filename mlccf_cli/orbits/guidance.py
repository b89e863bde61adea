"""An orbit as a guide for disentangling: which star is which, where each is, and one zero point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.statistics import SIGMA_PER_MAD
from mlccf_cli.orbits.ephemeris import Ephemeris
from mlccf_cli.records.orbits import OrbitFit

_LOOSEST = 0.15
"""An orbit guides only if both stars follow it to this share of their amplitudes."""


@dataclass(frozen=True)
class Guidance:
    """An orbit fitted again to two stars' lags, with a systemic velocity for each."""

    lags: Floats
    """[exposure, star]: where it puts them."""
    sigmas: Floats
    """The scatter of each star about it."""
    gammas: Floats
    """Each star's systemic lag. They differ by as much as the zero points do."""
    amplitudes_kms: tuple[float, float]
    orbit: OrbitFit

    @classmethod
    def of(
        cls, orbit: OrbitFit, times: Sequence[float], lags: Floats, *, may_swap: bool
    ) -> "Guidance | None":
        """From these measured lags; None unless they follow the orbit, on opposite sides.

        ``may_swap``: they share a zero point, and some exposures may have the stars exchanged.
        """
        orbit = replace(orbit, object="", period_err_d=None, trend_kms_d=None)
        places = np.array([x.lags for time in times if (x := Ephemeris([orbit])("", time))])
        if may_swap:
            is_swapped = np.abs(lags[:, ::-1] - places).sum(axis=1) < np.abs(lags - places).sum(
                axis=1
            )
            lags = np.where(is_swapped[:, None], lags[:, ::-1], lags)
        shape = (places[:, 0] - to_lag(orbit.gamma_kms or 0.0)) / to_lag(orbit.k_kms or 1.0)
        design, kept = np.c_[np.ones(len(shape)), shape], np.ones(len(shape), bool)
        for _ in range(2):
            gammas, amplitudes = solution = np.linalg.lstsq(design[kept], lags[kept])[0]
            sigmas = SIGMA_PER_MAD * np.median(off := np.abs(lags - design @ solution), axis=0)
            kept = np.all(off <= 4 * sigmas, axis=1)
        if not np.all(sigmas < _LOOSEST * amplitudes * [1, -1]):
            return None
        speeds = to_kms(amplitudes[0]), to_kms(-amplitudes[1])
        return cls(design @ solution, sigmas + 1e-4 * np.abs(amplitudes), gammas, speeds, orbit)

    def ephemeris(self, gamma: float) -> Ephemeris:
        """For the stars once both have this systemic lag."""
        (one, two), rms_kms = self.amplitudes_kms, to_kms(float(self.sigmas.max()))
        return Ephemeris(
            [replace(self.orbit, k_kms=one, k2_kms=two, gamma_kms=to_kms(gamma), rms_kms=rms_kms)]
        )
