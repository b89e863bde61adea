"""From a detected peak to one lag: the last step of both ``ccf`` and ``combine``."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Bools
from mlccf_cli.core.ccf import Ccfs, LocalCcf
from mlccf_cli.core.mismatch import mismatch_error
from mlccf_cli.core.orders import OrderPeaks, find_outliers, locate_order_peaks, reduced_chi2
from mlccf_cli.core.peak import Evaluate, Peak, average_velocities, lag_error, locate_peak
from mlccf_cli.core.schemes import ML, SCHEMES

MAX_BROADENING = 2.5
"""A peak this many times as wide as the template's own has a top that noise ripples."""


@dataclass(frozen=True)
class PeakStart:
    """A lag near the peak, and the exact CCFs there."""

    lag: float
    local: LocalCcf
    stray: Bools
    """Rows already known to peak elsewhere."""
    width: float
    """The scale on which the CCFs bend."""
    peak_width: float
    """Gaussian sigma of the whole peak: more than ``width`` if the star's lines are very wide."""
    own_width: float = 0.0
    """That of the template's own peak, where it may be more than its curvature suggests."""
    rejects: bool = True
    """Whether outliers are rejected. A fainter star keeps to the rows of the brighter."""


@dataclass(frozen=True)
class Solution:
    """One star's combined peak, each row's own, and which rows entered or were rejected."""

    peak: Peak | None
    own: OrderPeaks
    used: Bools
    rejected: Bools
    chi2: float | None
    too_broad: bool = False
    """The star's lines are so much wider than the template's that the error is only rough."""
    mismatch: float = 0.0
    """The error that the template's misfit adds to the peak's."""
    noise_share: float = 1.0
    """Of the square of the peak's error."""


def template_width(local: LocalCcf) -> float:
    """The Gaussian sigma that the peak would have if the star's lines were the template's."""
    sharpness = local.sharpness[local.sharpness > 0]
    return float(np.median(sharpness) ** -0.5) if len(sharpness) else np.inf


def bending_width(peak_width: float, template_scale: float) -> float:
    """The scale on which the CCFs bend. The template's narrow lines ripple even a broad peak."""
    return min(peak_width, 3 * template_scale)


def solve_velocity(
    method: str,
    evaluate: Evaluate,
    ccfs: Ccfs,
    start: PeakStart,
    fitted: Callable[[Bools], tuple[float, float]] | None = None,
) -> Solution:
    """Measure the orders apart, reject the gross outliers, and combine the rest by ``method``.

    ``fitted`` gives the lag and the error that a fit has from some rows. It stands for ML's peak.
    """
    lag, local, stray, width = start.lag, start.local, start.stray, start.width
    present = local.sharpness > 0
    own = locate_order_peaks(evaluate, ccfs, lag, local, stray, width)
    rejected = stray | find_outliers(own, present & ~stray & start.rejects, width)
    used = present & ~rejected
    if method == "va":
        used &= own.measured
    if not used.any():
        return Solution(None, own, used, rejected, None)

    chosen = local.select(used)
    height = min(float(ML.combine(chosen.value, chosen.n_pixels)), 1.0)
    if method == "va":
        peak: Peak | None = Peak(*average_velocities(own.lags[used], own.errors[used]), height)
    elif method == "ml" and fitted:
        peak = Peak(*fitted(used), height)
    else:
        peak = locate_peak(SCHEMES[method], evaluate, used, lag, local, width)
    if peak is None or not peak.error < 2 * start.peak_width:
        return Solution(None, own, used, rejected, None)
    chi2 = reduced_chi2(own, used, peak.lag)
    too_broad = start.peak_width > MAX_BROADENING * max(template_width(chosen), start.own_width)
    if too_broad:
        # Noise ripples the top of such a peak, and a ripple's curvature promises too much.
        # Take the curvature of the whole peak instead, where that gives more.
        overall = replace(
            chosen, curvature=-chosen.value / start.peak_width**2, slope=0 * chosen.slope
        )
        rippled = min(lag_error(ML, overall), start.peak_width / 3)
        peak = replace(peak, error=max(peak.error, rippled))
    mismatch = mismatch_error(own.lags[used], own.errors[used])
    return Solution(peak, own, used, rejected, chi2, too_broad, mismatch)
