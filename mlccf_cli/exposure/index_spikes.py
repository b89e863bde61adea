"""Cosmic rays in the bands of an activity index, told from a flare by their shape alone.

The fit's own rejection cannot serve: it needs the template, and an index is wanted just where the
star differs from that. But all of a star's light is blurred by the instrument, and a hit is not.
"""

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, sorted_median
from mlccf_cli.base.statistics import SIGMA_PER_MAD

_WIDEST = 5
"""Pixels of one hit."""
_SIGMAS = 6.0
"""A hit stands this far above the noise, and above the bumps between the star's lines."""
_CORNER_SIGMAS = 2.0
_SHARPEST_STEP = 0.8
"""Of its height, from one pixel to the next. A Gaussian with an FWHM of 2 pixels reaches 0.75."""
_LEAST_AREA = 1.8
"""Over its height, in pixels. That Gaussian has 2.1."""
_SHARPEST_PROFILE_KMS = 1.5
"""The FWHM at R = 200,000. On finer pixels than half this, every true feature is the wider."""


def find_hits(flux: Floats, noise: Floats, pixel_kms: float) -> Bools:
    """The pixels of each peak that is narrower or steeper than any spectrograph could draw."""
    fineness = max(_SHARPEST_PROFILE_KMS / 2 / pixel_kms, 1.0)
    reach = round(_WIDEST * fineness)
    excess = flux - ndimage.median_filter(flux, 2 * reach + 3, mode="reflect")
    scatter = np.maximum(noise, SIGMA_PER_MAD * sorted_median(np.abs(excess)))
    # A hit's own photons are in the file's errors, so those of the pixels around it count.
    scatter = ndimage.median_filter(scatter, 2 * reach + 3, mode="reflect")
    hits = np.zeros(len(flux), bool)
    for (run,) in ndimage.find_objects(ndimage.label(excess > _SIGMAS * scatter)[0]):
        peak = run.start + int(np.argmax(excess[run]))
        hits[_hit_around(flux, peak, reach, float(scatter[peak]), fineness)] = True
    return hits


def _hit_around(flux: Floats, peak: int, reach: int, sigma: float, fineness: float) -> slice:
    """Empty if the peak is as smooth as a line.

    Its foot on either side is where the fall from it ends, or gives way to a far gentler one.
    """
    low, high = (_foot(flux, peak, step, reach, sigma) for step in (-1, 1))
    above = flux[low : high + 1] - np.linspace(flux[low], flux[high], high - low + 1)
    height = float(above.max())
    is_steep = np.abs(np.diff(above)).max(initial=0) - sigma > _SHARPEST_STEP / fineness * height
    is_narrow = above.sum() + sigma < _LEAST_AREA * fineness * height
    is_high = flux[peak] - max(flux[low], flux[high]) > _SIGMAS * sigma
    return slice(low + 1, high) if is_high and (is_steep or is_narrow) else slice(0, 0)


def _foot(flux: Floats, peak: int, step: int, reach: int, sigma: float) -> int:
    places = np.arange(peak, peak + step * (reach + 2), step)
    places = places[(places >= 0) & (places < len(flux))]
    falls = -np.diff(flux[places])
    if not len(falls):
        return peak
    edge = int(np.argmax(falls))
    gentle = falls[edge:] < max(falls[edge] / 20, _CORNER_SIGMAS * sigma)
    return int(places[edge + int(np.argmax(gentle))] if gentle.any() else places[-1])


def bridge_hits(wave: Floats, values: Floats, hits: Bools) -> Floats:
    """The values, with each hit replaced by the line between the pixels on its two sides."""
    if not hits.any():
        return values
    sequence = np.argsort(wave[~hits])
    return np.where(hits, np.interp(wave, wave[~hits][sequence], values[~hits][sequence]), values)
