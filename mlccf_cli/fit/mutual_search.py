"""Both stars' motion from a binary's exposures alone, with no template, to start disentangling.

The two lags keep a fixed ratio: s2 = -q s1, each from its place in a reference exposure. At each
frequency the two spectra are integrated out, as in Hadrava's (1995) Fourier disentangling. All
that is needed of the pixels is then the exposures' cross spectra, so many q can be tried.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from mlccf_cli.base.arrays import Floats, Single
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY
from mlccf_cli.fit.separation import LevelledExposure

_FARTHEST = to_lag(900.0)
"""No star is sought further than this from its place in the reference exposure."""
_MASS_RATIOS = np.geomspace(1 / 6, 6, 49)
"""The trials of q."""
_MISFIT = 0.05
"""Lags from a coarse grid leave this share of the lines unexplained."""
_STANDS_OUT = 6.0
"""The best q must beat the others by so many times their scatter."""
_PEAKS = 3
"""Of an exposure's correlation with the reference: so many are tried as either star."""


def search_motion(exposures: Sequence[LevelledExposure], width: float) -> Floats | None:
    """[exposure, star]: lags from the first exposure's; None unless a bright second star shows.

    ``width`` is the sigma of the lines' autocorrelation.
    """
    series = _CrossSpectra.of(exposures, width)
    if series.reach < 2 * width:
        return None
    trials = [series.placed(q) for q in _MASS_RATIOS]
    values = np.array([value for value, _ in trials])
    scatter = SIGMA_PER_MAD * np.median(np.abs(np.diff(values))) + TINY
    if values.max() - np.median(values) < _STANDS_OUT * scatter:
        return None
    q, (_, lags) = _MASS_RATIOS[values.argmax()], trials[values.argmax()]
    for stride in (0.04, 0.02, 0.01):
        near = [(*series.polished(x, lags), x) for x in q * np.exp(stride * np.array([-1, 0, 1]))]
        value, lags, q = max(near, key=lambda x: x[0])
    # Two stars that move as one are one star.
    alone = max(series.polished(-1.0, x)[0] for x in (lags, -q * lags))
    return np.outer(lags, [1, -q]) if value > alone else None


@dataclass(frozen=True)
class _CrossSpectra:
    """[frequency, i, j]: the exposures' products, in units of their noise."""

    products: Floats
    omega: Floats
    gains: Floats
    """[frequency, exposure]: the S/N that one star's lines have."""
    n_modes: float
    """How many independent frequencies each of these stands for."""
    peaks: Floats
    """[exposure, rank]: the lags of its highest correlations with the first exposure."""
    width: float

    @classmethod
    def of(cls, exposures: Sequence[LevelledExposure], width: float) -> "_CrossSpectra":
        low, high = min(x.log_wave[0] for x in exposures), max(x.log_wave[-1] for x in exposures)
        step = max(width / 3, (high - low) / min(len(x.flux) for x in exposures) / 2)
        size = fft.next_fast_len(math.ceil((high - low + 4 * _FARTHEST) / step) + 2, real=True)
        sums, weights = np.zeros((2, len(exposures), size), Single)
        for x, total, weight in zip(exposures, sums, weights, strict=True):
            below, part = np.divmod((x.log_wave - low) / step, 1)
            for offset, share in enumerate((x.root**2 * (1 - part), x.root**2 * part)):
                total += np.bincount(
                    below.astype(int) + offset,
                    share * (x.flux - np.average(x.flux, weights=x.root**2)),
                    size,
                )
                weight += np.bincount(below.astype(int) + offset, share, size)
        # All exposures get one smooth pattern of weights, so that a shift is a turn of phase.
        usual = ndimage.uniform_filter1d(np.median(weights, axis=0), 64).clip(0)
        scales = np.sqrt(weights.sum(axis=1) / usual.sum())
        transforms = fft.rfft(
            sums / (weights + usual * scales[:, None] ** 2 / 100 + TINY) * np.sqrt(usual)
        )

        far = math.ceil(_FARTHEST / step)
        ccfs = np.roll(fft.irfft(transforms * transforms[0].conj(), size), far, axis=1)[
            :, : 2 * far
        ]
        is_top = ccfs == ndimage.maximum_filter1d(ccfs, 5)
        peaks = step * (np.argsort(-ccfs * is_top, axis=1)[:, :_PEAKS] - far)
        half = fft.next_fast_len(math.ceil((6 * np.abs(peaks[:, 0]).max() + 30 * width) / step))
        half = min(half, size // 2)
        taper = np.cos(np.pi / 2 * fft.fftfreq(2 * half) * 2) ** 0.5
        products = np.empty((half + 1, len(exposures), len(exposures)), complex)
        for i, own in enumerate(transforms):
            echo = fft.irfft(own * transforms[i:].conj(), size)
            products[:, i, i:] = fft.rfft(np.c_[echo[:, :half], echo[:, -half:]] * taper).T
            products[:, i:, i] = products[:, i, i:].conj()

        omega, share = np.pi / step * np.arange(half + 1) / half, np.mean(usual > 0)
        noise = share * size / scales**2
        power = ndimage.uniform_filter1d(np.einsum("wjj->w", products).real - noise.sum(), 9)
        signal = power.clip(0)[:, None] / len(exposures) / 2
        roots, wanted = np.sqrt(noise + _MISFIT**2 * signal), (omega > 0) & (omega * width < 3.5)
        n_modes = share * size / (2 * half)
        products *= n_modes / (roots[:, :, None] * roots[:, None])
        return cls(
            products[wanted],
            omega[wanted],
            (np.sqrt(signal) / roots)[wanted],
            n_modes,
            peaks,
            width,
        )

    @property
    def reach(self) -> float:
        """How far the stronger star moves."""
        return float(np.ptp(self.peaks[:, 0]))

    def placed(self, q: float) -> tuple[float, Floats]:
        """log L and the first star's lags, as each exposure in turn joins those before it."""
        lags, value = np.zeros(len(self.peaks)), 0.0
        for j in range(1, len(lags)):
            trials = np.r_[self.peaks[j], -self.peaks[j] / q, 0][:, None] + self.width * np.array(
                [-0.5, 0, 0.5]
            )
            value, lags[j] = self._best(q, lags[: j + 1], j, trials.ravel())
        return value, lags

    def polished(self, q: float, lags: Floats) -> tuple[float, Floats]:
        """The same after each exposure has been placed again, near its lag or as the other star."""
        lags, value, near = lags.copy(), 0.0, self.width * np.linspace(-1, 1, 17) ** 3
        for j in [*range(len(lags))] * 2:
            trials = np.r_[lags[j] + near, self.peaks[j] + lags[0], lags[0] - self.peaks[j] / q]
            value, lags[j] = self._best(q, lags, j, trials)
        return value, lags

    def _best(self, q: float, lags: Floats, j: int, trials: Floats) -> tuple[float, float]:
        """The highest log L of these exposures as the j-th takes the trial lags, and that lag."""
        others, turn = (
            [i for i in range(len(lags)) if i != j],
            -1j * self.omega[:, None, None] * [1, -q],
        )
        known = self.gains[:, others, None] * np.exp(turn * lags[others, None])
        new = self.gains[:, j, None, None] * np.exp(turn * trials[:, None])
        shared = self.products[:, j : j + 1, others] @ known
        outer, mixed = (new.conj()[..., None] * x[..., None, :] for x in (new, shared))
        gram = (np.eye(2) + known.conj().mT @ known)[:, None] + outer
        seen = (known.conj().mT @ self.products[:, others][:, :, others] @ known)[:, None]
        seen = seen + mixed + mixed.conj().mT + self.products[:, j, j, None, None, None] * outer
        volume = (gram[..., 0, 0] * gram[..., 1, 1]).real - np.abs(gram[..., 0, 1]) ** 2
        trace = (
            gram[..., 1, 1] * seen[..., 0, 0]
            + gram[..., 0, 0] * seen[..., 1, 1]
            - 2 * gram[..., 0, 1] * seen[..., 1, 0]
        )
        values = np.sum(trace.real / volume - self.n_modes * np.log(volume), axis=0)
        return float(values.max()), float(trials[values.argmax()])
