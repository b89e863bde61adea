"""From a detected peak to one lag: the last step of both ``ccf`` and ``combine``."""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.arrays import Bools
from mlccf_cli.core.functions import Functions, Local
from mlccf_cli.core.orders import OwnPeaks, outliers, own_peaks, reduced_chi2
from mlccf_cli.core.peak import Evaluate, Peak, average_velocities, climb
from mlccf_cli.core.schemes import ML, SCHEMES


@dataclass(frozen=True)
class Start:
    """A lag near the peak, and the exact functions there."""

    lag: float
    local: Local
    stray: Bools
    """Rows already known to peak elsewhere."""
    width: float


@dataclass(frozen=True)
class Solution:
    peak: Peak | None
    own: OwnPeaks
    used: Bools
    rejected: Bools
    chi2: float | None
    broadening: float
    """The template's sharpness over the peak's: 1 for the star's own lines, more for wider ones."""


def solve(method: str, evaluate: Evaluate, functions: Functions, start: Start) -> Solution:
    """Measure the orders apart, reject the gross outliers, and combine the rest by ``method``."""
    lag, local, stray, width = start.lag, start.local, start.stray, start.width
    present = local.sharpness > 0
    own = own_peaks(evaluate, functions, lag, local, stray, width)
    rejected = stray | outliers(own, present & ~stray, width)
    used = present & ~rejected
    if method == "va":
        used &= own.measured
    if not used.any():
        return Solution(None, own, used, rejected, None, 1.0)

    chosen = local.select(used)
    if method == "va":
        height = min(float(ML.combine(chosen.value, chosen.n_pixels)), 1.0)
        peak: Peak | None = Peak(*average_velocities(own.lags[used], own.errors[used]), height)
    else:
        peak = climb(SCHEMES[method], evaluate, used, lag, local, width)
    chi2 = reduced_chi2(own, used, peak.lag) if peak else None
    weights = ML.terms(chosen.value, chosen.n_pixels)[1]
    bend = float(weights @ -chosen.curvature)
    broadening = float(weights @ (chosen.sharpness * chosen.value)) / bend if bend > 0 else np.inf
    return Solution(peak, own, used, rejected, chi2, broadening)
