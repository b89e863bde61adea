"""Leave out the wavelengths that the Earth's air absorbs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib import resources

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from mlccf_cli.base.arrays import Bools, Floats, sorted_median
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.statistics import FWHM_PER_SIGMA, TINY, TINY_DOUBLE
from mlccf_cli.frames.correction import applied_kms, best_berv
from mlccf_cli.frames.earth import yearly_swing_kms
from mlccf_cli.frames.medium import convert_medium
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.records.spectrum import MAX_BERV_KMS, Spectrum

MIN_DEPTH_BLUE, MIN_DEPTH_RED = 0.02, 0.01
"""Weaker lines are left in: to leave them out would cost more in photons than they do harm."""
RED_FROM_ANGSTROM = 6000.0
"""Stellar lines are fewer and weaker in the red, so a weaker telluric line matters there."""
STRONG_DEPTH = 0.1
"""If the observer's frame is not known, only lines this deep are worth a wide margin."""
MOST_LOSS = 0.2
"""Up to this share, ranges cost a tenth in precision, which is not worth the time of a fit."""

_SIGNAL_POWER = -4
"""A star's lines crowd to the blue, about as this power of the wavelength."""

_RESOLUTION = 100_000
"""A transmission is judged as the sharpest common spectrographs would see it."""
_PAD_KMS = 1.5
"""Beside each range, for winds and for the wavelength solution."""
_PAD_PIXELS = 1.5
"""A coarser spectrograph spreads each line further."""
_LINE_WIDTH, _PROFILE_PIXELS = to_lag(7.0), 2.0
"""The whole width of a listed line, and the least width of a spectrograph's profile."""
_NEAR_KMS, _FAR_KMS, _OWN_TOP = 200.0, 5000.0, 0.9
"""A line's depth counts from the top within the first, unless that is under this share of the top
within the second."""


@dataclass(frozen=True, eq=False)
class Tellurics:
    """Ranges in the observer's frame, in Angstrom."""

    low: Floats
    high: Floats
    depth: Floats
    medium: str | None
    """None: that of the spectrum."""
    all_year: bool = False
    """Also leave out what the ranges cover in other seasons, so that the star keeps its lines."""
    most_loss: float = 1.0
    """If the ranges would cost more than this share of the signal, the atmosphere is fitted
    instead."""
    end_angstrom: float = np.inf
    """Where the list was cut short, if it was."""

    def only_masked(self, end_angstrom: float = np.inf) -> "Tellurics":
        """The ranges up to a wavelength, which are left out whatever that costs."""
        kept = self.low < end_angstrom
        return Tellurics(
            self.low[kept],
            self.high[kept],
            self.depth[kept],
            self.medium,
            self.all_year,
            1.0,
            end_angstrom,
        )

    def seen_by(self, pieces: Sequence[Piece]) -> "Tellurics":
        """Less the built-in ranges that these pixels blur until they are shallower than any listed.

        Each would cost several wide pixels, and together they would cover H-alpha.
        """
        pixel = sorted_median(
            np.array([(x.log_wave[-1] - x.log_wave[0]) / len(x.flux) for x in pieces])
        )
        if self.most_loss == 1 or (blur := _PROFILE_PIXELS * pixel) <= _LINE_WIDTH:
            return self
        middles = np.log(self.low * self.high) / 2
        areas = self.depth * np.maximum(np.log(self.high / self.low) / 2, _LINE_WIDTH)
        sums = np.r_[0, np.cumsum(areas)]
        near = middles.searchsorted(middles + np.array([[-blur], [blur]]) / 2)
        kept = sums[near[1]] - sums[near[0]] > MIN_DEPTH_RED * blur
        return replace(self, low=self.low[kept], high=self.high[kept], depth=self.depth[kept])

    def spans(self, spectrum: Spectrum, medium: str | None) -> Floats:
        """Rows of first and last wavelength, as ``spectrum`` gives them; it is in ``medium``."""
        shift_kms, reach_kms = observer_offset(spectrum), 0.0
        wanted = np.ones(len(self.low), bool)
        if shift_kms is None:
            shift_kms, reach_kms, wanted = 0.0, MAX_BERV_KMS, self.depth >= STRONG_DEPTH
        elif self.all_year and (berv_kms := best_berv(spectrum)) is not None:
            target = spectrum.pointing.target
            shift_kms -= berv_kms
            reach_kms = yearly_swing_kms(target) if target else MAX_BERV_KMS
        ends = np.stack([self.low[wanted], self.high[wanted]], axis=1)
        ends = convert_medium(
            ends, self.medium, medium or spectrum.provenance.likely_medium or "air"
        )
        spans: Floats = ends * (1 + (shift_kms + np.array([-reach_kms, reach_kms])) / C_KMS)
        return spans


def observer_offset(spectrum: Spectrum) -> float | None:
    """How far the observer's frame has been moved in these wavelengths, in km/s, if known."""
    origin = spectrum.provenance
    if spectrum.frame == "observer":
        return -C_KMS * origin.doppler_z
    if (kms := applied_kms(spectrum)) is not None:
        return kms
    return origin.oxygen_kms


def mask_spans(piece: Piece, log_spans: Floats) -> Piece:
    """The piece with the pixels in these spans marked bad. Spans are sorted by both their ends."""
    log_wave = piece.log_wave
    pad = max(to_lag(_PAD_KMS), _PAD_PIXELS * (log_wave[-1] - log_wave[0]) / len(log_wave))
    first = log_spans[:, 1].searchsorted(log_wave[0] - pad)
    near = log_spans[first : log_spans[:, 0].searchsorted(log_wave[-1] + pad)]
    if not len(near):
        return piece
    good = piece.good.copy()
    for start, stop in log_wave.searchsorted(near + np.array([-pad, pad])).tolist():
        good[start:stop] = False
    return replace(piece, good=good, flux=piece.flux * good)


def signal_lost(whole: Sequence[Piece], masked: Sequence[Piece]) -> float:
    """The share of a usual star's signal that masking has cost."""

    def signal(pieces: Sequence[Piece]) -> float:
        return sum(
            float(np.exp(_SIGNAL_POWER * x.log_wave[::16][x.good[::16]]).sum()) for x in pieces
        )

    return 1 - signal(masked) / max(signal(whole), TINY_DOUBLE)


def from_ranges(low: Floats, high: Floats, depth: Floats, medium: str | None) -> Tellurics:
    """Sorted, with overlapping ranges joined."""
    sequence = np.argsort(low)
    low, high, depth = low[sequence], np.maximum.accumulate(high[sequence]), depth[sequence]
    starts = np.flatnonzero(np.r_[True, low[1:] > high[:-1]][: len(low)])
    ends = np.r_[starts[1:], len(low)][: len(starts)] - 1
    return Tellurics(low[starts], high[ends], np.maximum.reduceat(depth, starts), medium)


def from_curve(wave: Floats, values: Floats, medium: str | None) -> Tellurics:
    """From a transmission, or from a step function that is 1 where there is absorption."""
    if np.isin(values, (0, 1)).all():
        return _runs(wave, values > 0, values, medium)
    step = 0.1 / _RESOLUTION
    log_wave = np.arange(np.log(wave[0]), np.log(wave[-1]), step)
    seen = gaussian_filter1d(np.interp(log_wave, np.log(wave), values), 10 / FWHM_PER_SIGMA)
    # Against the top close by, since the broad dips of ozone and O4 do no harm; but against one
    # further off where a band is so deep that it has no top of its own.
    near, far = (maximum_filter1d(seen, round(to_lag(kms) / step)) for kms in (_NEAR_KMS, _FAR_KMS))
    depth = 1 - seen / np.maximum(np.where(near > _OWN_TOP * far, near, far), TINY)
    least = np.where(log_wave < np.log(RED_FROM_ANGSTROM), MIN_DEPTH_BLUE, MIN_DEPTH_RED)
    return _runs(np.exp(log_wave), depth > least, depth, medium)


def _runs(wave: Floats, inside: Bools, depth: Floats, medium: str | None) -> Tellurics:
    edges = np.flatnonzero(np.diff(inside, prepend=False, append=False))
    starts, stops = edges[::2], edges[1::2]
    deepest = np.array([depth[a:b].max() for a, b in zip(starts, stops, strict=True)])
    return from_ranges(wave[starts], wave[stops - 1], deepest, medium)


@cache
def built_in_tellurics() -> Tellurics:
    """The list that comes with mlccf."""
    with (resources.files("mlccf_cli.prepare") / "tellurics.csv").open() as lines:
        low, high, depth = np.loadtxt(lines, delimiter=",", unpack=True)
    return Tellurics(low, high, depth, "vacuum", most_loss=MOST_LOSS)
