"""The zero point from the atmosphere: where its lines lie, and how well that is known."""

import math
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.statistics import TINY
from mlccf_cli.fit.atmosphere import AirFit
from mlccf_cli.model.atmosphere.absorber import WAVELENGTHS, depths_of, legendre_terms
from mlccf_cli.model.atmosphere.lines import STEP, optical_depths

WIND_KMS = 0.006
"""Winds along the line of sight move the lines by about this."""

_WHOLE_DEPTH = 0.45
"""Lines of less optical depth may be what a correction has left, which lies up to a sigma off."""

PROFILE_SHARE = 0.03
"""A lopsided instrument profile moves them by about this share of its sigma, and a star's alike."""


@dataclass(frozen=True)
class Ruler:
    """The offset of the atmosphere's lines from their place, in km/s."""

    offset_kms: float
    error_kms: float
    """From the fit, and from the wind."""
    sigma_kms: float
    row_errors_kms: Floats
    """Of each row's wavelengths, beyond the error that all share."""
    shared_error_kms: float
    """That error. It is less than the offset's if the rows have lines enough of their own."""
    scatter_kms: float
    """Of the rows' true shifts."""

    @property
    def whole_error_kms(self) -> float:
        """With what the instrument's profile may add."""
        return float(np.hypot(self.error_kms, PROFILE_SHARE * self.sigma_kms))


def read_ruler(air: AirFit) -> Ruler:
    """The zero point that a fit of the atmosphere gives."""
    likelihood, leans, deepest = air.fit.likelihood, [], 0.0
    for row in air.rows:
        # What reaches the star's velocity is each Legendre term's mean over the star's signal.
        signal = row.weight * row.passed**2 * (row.star_slope.astype(float) ** 2 + TINY)
        leans.append(legendre_terms(row.piece.log_wave) @ signal / (signal.sum() + TINY**2))
        first, last = (row.piece.log_wave[[0, -1]] / STEP).astype(int)
        deepest = max(
            deepest, (depths_of(air.shared) @ optical_depths(first, last - first + 1)).max()
        )
    own, shift = likelihood.row_covariances(*WAVELENGTHS), air.fit.model["shift"]
    borrowed = float(np.median(own[:, 0, 0]) / shift.scatter**2)
    error = min(math.sqrt(abs(likelihood.covariance_of("shift")[0, 0])), shift.prior[1])
    remnant = air.sigma_kms * max(1 - deepest / _WHOLE_DEPTH, 0)
    return Ruler(
        shift.value,
        math.hypot(error, WIND_KMS, remnant),
        air.sigma_kms,
        np.sqrt(np.abs(np.einsum("ri,rij,rj->r", leans, own, leans))),
        math.hypot(borrowed * error, WIND_KMS, remnant),
        float(shift.scatter),
    )
