"""The sums of a cross-correlation for many rows at once, by FFT."""

from collections.abc import Sequence

import numpy as np
from scipy import fft

from mlccf_cli.base.arrays import Floats, Ints, row_dot
from mlccf_cli.base.statistics import TINY
from mlccf_cli.kernels.interpolation import Grid

MIN_OVERLAP = 0.02
"""A lag with less than this share of an order's best template power has no correlation."""
_ROUNDING = 1e-5
"""Single precision leaves a trace of power, below this share, where there is no overlap at all."""
_PAIRED_BELOW = 1.2
"""Pixels are joined in pairs if a step of the search grid holds this many of them."""


def sum_products(
    log_wave: Floats,
    fluxes: Sequence[Floats],
    weight: Floats,
    template: Grid,
    lags: range,
    *,
    few_lines: bool = False,
) -> list[Floats]:
    """sum w g^2(x - s), zero without overlap, and then sum w f(x) g(x - s) for each f.

    The sums run over the spectrum's own pixels. Each pixel is rebinned to the log grid by sharing
    it among its neighbours with the weights that would interpolate g there. The FFT then gives
    those sums exactly, and no noise is interpolated. Wavelengths rise along each row.

    With ``few_lines``, little power at a lag is no sign that the template ends there.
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

    def forward(shares: list[Floats]) -> Floats:
        transform: Floats = fft.rfft(_rebin(index, shares, size)).conj()
        return transform

    def back(transform: Floats) -> Floats:
        values: Floats = fft.irfft(transform, size)[:, n_lags - 1 :: -1][:, :: lags.step]
        return values

    weight = weight.astype(g.dtype, copy=False)
    weighted_taps = [weight * tap for tap in taps]
    # g^2 between grid points is a sum over pairs of coefficients that lie `apart` from each other.
    squares = [
        forward([left * right for left, right in zip(weighted_taps, taps[apart:], strict=False)])
        * fft.rfft((2 if apart else 1) * g[:, :size] * g[:, apart : apart + size])
        for apart in range(len(taps))
    ]
    power = back(sum(squares[1:], squares[0]))
    rounding = _ROUNDING * weight.sum(axis=1) * row_dot(g, g) / size
    enough = (
        power > np.maximum(MIN_OVERLAP * (not few_lines) * power.max(axis=1), rounding)[:, None]
    )
    partner = fft.rfft(g[:, :size])
    crosses = [back(forward([flux * tap for tap in weighted_taps]) * partner) for flux in fluxes]
    return [np.where(enough, power, 0), *crosses]


def pair_pixels(log_wave: Floats, flux: Floats, weight: Floats, grid: Grid) -> tuple[Floats, ...]:
    """Wavelengths, flux and weights, with pixels finer than a search grid joined in pairs."""
    x, w = log_wave, weight
    if grid.degree != 1 or _PAIRED_BELOW * np.max(x[:, -1] - x[:, 0]) > grid.step * x.shape[1]:
        return x, flux, w
    signal = w * flux
    weight, joined = w[:, ::2] + w[:, 1::2], signal[:, ::2] + signal[:, 1::2]
    inverse = 1 / np.maximum(weight, TINY)
    # The pair stands at its centre of weight, which matters beside a bad pixel.
    place = x[:, ::2] + (x[:, 1::2] - x[:, ::2]) * (w[:, 1::2] * inverse)
    return place, joined * inverse, weight


def _rebin(index: Ints, shares: list[Floats], size: int) -> Floats:
    """Add share k of each pixel to the bin k places past its index."""
    total = len(index) * size
    bins = np.bincount(index.ravel(), shares[0].ravel(), total)
    for offset, share in enumerate(shares[1:], start=1):
        bins[offset:] += np.bincount(index.ravel(), share.ravel(), total - offset)
    return bins.astype(shares[0].dtype, copy=False).reshape(-1, size)
