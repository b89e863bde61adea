"""The normalised cross-correlation of many orders at once, by FFT."""

import numpy as np
from scipy import fft

from mlccf_cli.arrays import Floats, Ints, column, ratio, row_dot
from mlccf_cli.core.grid import Grid

MIN_OVERLAP = 0.02
"""A lag with less than this share of an order's best template power has no correlation."""


def correlate(
    log_wave: Floats, flux: Floats, weight: Floats, template: Grid, lags: range
) -> Floats:
    """C(s) for each row, at s = ``template.step * k`` for k in ``lags``; NaN without overlap.

                    sum w f(x) g(x - s)
        C(s) = -------------------------------
               sqrt(sum w f^2  sum w g^2(x - s))

    The sums run over the spectrum's own pixels. Each pixel is rebinned to the log grid by sharing
    it among its neighbours with the weights that would interpolate g there. The FFT then gives
    those sums exactly, and no noise is interpolated. Wavelengths rise along each row.
    """
    index, fraction = template.locate(log_wave)
    first = index[:, :1].copy()
    index -= first
    n_lags = lags[-1] - lags[0] + 1
    size = fft.next_fast_len(int(index[:, -1].max()) + template.degree + n_lags, real=True)
    index += size * np.arange(len(index))[:, None]
    reach = first - template.degree // 2 - lags[-1] + np.arange(size + template.degree)
    g = template.coefficients.take(reach, mode="clip")
    taps = template.taps(fraction)

    def spectrum_of(shares: list[Floats], partner: Floats) -> Floats:
        product: Floats = fft.rfft(_rebin(index, shares, size)).conj() * fft.rfft(partner)
        return product

    weight = weight.astype(g.dtype, copy=False)
    signal = weight * flux
    cross = spectrum_of([signal * tap for tap in taps], g[:, :size])
    weighted_taps = [weight * tap for tap in taps]
    # g^2 between grid points is a sum over pairs of coefficients that lie `apart` from each other.
    power = sum(
        spectrum_of(
            [left * right for left, right in zip(weighted_taps, taps[apart:], strict=False)],
            (2 if apart else 1) * g[:, :size] * g[:, apart : apart + size],
        )
        for apart in range(len(taps))
    )
    cross, power = (
        fft.irfft(x, size)[:, n_lags - 1 :: -1][:, :: lags.step] for x in (cross, power)
    )

    # Single-precision rounding leaves a trace of power where there is no overlap at all.
    rounding = 1e-5 * weight.sum(axis=1) * row_dot(g, g) / size
    enough = power > np.maximum(MIN_OVERLAP * power.max(axis=1), rounding)[:, None]
    norm = np.sqrt(
        np.where(enough, power, 0) * column(row_dot(signal, flux.astype(g.dtype, copy=False)), g)
    )
    return ratio(cross, norm, fill=np.nan)


def _rebin(index: Ints, shares: list[Floats], size: int) -> Floats:
    """Add share k of each pixel to the bin k places past its index."""
    total = len(index) * size
    bins = np.bincount(index.ravel(), shares[0].ravel(), total)
    for offset, share in enumerate(shares[1:], start=1):
        bins[offset:] += np.bincount(index.ravel(), share.ravel(), total - offset)
    return bins.astype(shares[0].dtype, copy=False).reshape(-1, size)
