"""Each order's own velocity, and the orders that disagree grossly with the rest."""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Ints, ratio
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import MEDIAN_ERROR, SIGMA_PER_MAD
from mlccf_cli.core.ccf import Ccfs, LocalCcf
from mlccf_cli.core.detection import RIVAL_SHARE, PeakCandidate, locate_vertex
from mlccf_cli.core.peak import MAX_STEP, Evaluate, slope_variance
from mlccf_cli.core.schemes import unexplained

MIN_ORDER_SNR = 4.0
"""Below this C sqrt(N / (1 - C^2)), noise reshapes an order's peak and its error means little."""
PARABOLA_REACH = 0.04
"""In peak widths: an order this near the common lag is within 0.3 m/s of its parabola."""
STRAY_SIGNIFICANCE = 6.0
"""Over the scatter of one order's CCF: more than noise reaches in all the orders of a night."""
STRAY_REACH = to_lag(2000.0)
"""A peak further off is one of a hot star's few lines, matched to another."""
STRAY_EXCESS = 1.25
"""A stray's peak must be clearly higher than its CCF at the star, not merely as high."""
OUTLIER_SIGMAS = 6.0
"""Only a gross fault goes. A tighter cut would clip sound orders, and shrink the error."""
MIN_OUTLIER_OFFSET = 0.002
"""In peak widths, about 10 m/s: less is not gross, however small the errors are."""
_PARABOLA_START = 0.2
"""In peak widths: up to here, the parabola is a better start than the sampled CCF's top."""


@dataclass(frozen=True)
class OrderPeaks:
    """NaN for an order that is too faint to have a peak of its own."""

    lags: Floats
    errors: Floats
    heights: Floats

    @property
    def measured(self) -> Bools:
        """The rows that have a peak of their own."""
        return np.isfinite(self.lags)


def find_strays(ccfs: Ccfs, star: PeakCandidate, rival: PeakCandidate | None) -> Bools:
    """Orders whose highest peak is significant, and is clearly not the star's."""
    present = np.isfinite(ccfs.values)
    values = np.where(present, ccfs.values, 0)
    lags, reach = ccfs.lags, 3 * star.width
    own = values.argmax(axis=1)
    at_star = np.abs(lags - star.lag) <= reach
    away = present & ~at_star & (np.abs(lags - lags[own, None]) > reach)
    scatter = np.sqrt(ratio(np.sum(values**2, axis=1, where=away), away.sum(axis=1), fill=np.inf))
    height, at_common = values.max(axis=1), values[:, ccfs.column(star.lag)]
    stray: Bools = (
        (np.abs(lags[own] - star.lag) > star.width)
        & (np.abs(lags[own] - star.lag) < STRAY_REACH)
        & (height > STRAY_SIGNIFICANCE * scatter)
        & (height - at_common > 3 * scatter)
        & (height > STRAY_EXCESS * at_common)
    )
    if rival is not None:
        # With two stars, an order may well prefer the other, so long as it shows this one too.
        share = min(star.height / rival.height, 1)
        at_rival = np.abs(lags[own] - rival.lag) <= rival.width
        stray &= ~at_rival | (at_common < RIVAL_SHARE * share * height)
    return stray


def locate_order_peaks(
    evaluate: Evaluate, ccfs: Ccfs, lag: float, local: LocalCcf, stray: Bools, width: float
) -> OrderPeaks:
    """The peak that each order reaches uphill from the common lag; a stray's highest."""
    # Judged at the common lag, where noise has had no say in the choice of the place.
    snr = local.value * np.sqrt(local.n_pixels / unexplained(local.value))
    measured = stray | (snr >= MIN_ORDER_SNR)
    nearby = ratio(local.slope, -local.curvature, fill=np.inf)
    far = measured & (stray | (np.abs(nearby) > PARABOLA_REACH * width))
    starts, there = np.full(len(far), lag), local
    if far.any():
        values = np.nan_to_num(ccfs.values[far])
        columns = np.where(stray[far], values.argmax(axis=1), _uphill(values, ccfs.column(lag)))
        tops = [
            locate_vertex(row, column) for row, column in zip(values, columns.tolist(), strict=True)
        ]
        starts[far] = ccfs.start + ccfs.step * np.array(tops)
        starts = np.where(
            far & ~stray & (np.abs(nearby) < _PARABOLA_START * width), lag + nearby, starts
        )
        there = local.patched(far, evaluate(np.where(far, starts, np.nan)))
    steps = ratio(there.slope, -there.curvature, fill=np.inf)
    measured &= np.abs(steps) < MAX_STEP * width
    top = there.moved(np.where(measured, steps, 0))
    errors = ratio(np.sqrt(np.abs(slope_variance(top))), -top.curvature)
    measured &= errors > 0
    return OrderPeaks(*(np.where(measured, x, np.nan) for x in (starts + steps, errors, top.value)))


def find_outliers(peaks: OrderPeaks, rows: Bools, width: float) -> Bools:
    """The ``rows`` far from the median, by both their own error and the others' spread."""
    rows = rows & peaks.measured
    result = np.zeros(len(rows), bool)
    if rows.sum() >= 3:
        lags, errors = peaks.lags[rows], peaks.errors[rows]
        offsets = np.abs(lags - np.median(lags))
        # The median has an error too, which matters to an order far better than the rest.
        pulls = offsets / np.hypot(errors, MEDIAN_ERROR * np.median(errors) / np.sqrt(len(lags)))
        spread = max(1.0, SIGMA_PER_MAD * float(np.median(pulls)))
        result[rows] = (pulls > OUTLIER_SIGMAS * spread) & (offsets > MIN_OUTLIER_OFFSET * width)
    return result


def reduced_chi2(peaks: OrderPeaks, rows: Bools, lag: float) -> float | None:
    """Of the rows' own lags about the common one; None with fewer than two."""
    rows = rows & peaks.measured
    if rows.sum() < 2:
        return None
    return float(np.sum(((peaks.lags[rows] - lag) / peaks.errors[rows]) ** 2) / (rows.sum() - 1))


def _uphill(values: Floats, start: int) -> Ints:
    rows, columns = np.arange(len(values)), np.full(len(values), start)
    while True:
        around = np.clip(columns[:, None] + [0, -1, 1], 0, values.shape[1] - 1)
        higher = around[rows, values[rows[:, None], around].argmax(axis=1)]
        if np.array_equal(higher, columns):
            return columns
        columns = higher
