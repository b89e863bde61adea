"""Emission lines, of a nebula or of the star. They are not modelled: their pixels are left out."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.statistics import TINY
from mlccf_cli.model.components import Component, ModelFlux
from mlccf_cli.prepare.narrow import OUTSTANDING_HEIGHT, outstanding_features
from mlccf_cli.prepare.normalisation import NormalisedBlock
from mlccf_cli.prepare.pieces import Piece

LINES = {"H-alpha": 6564.62, "H-beta": 4862.68, "H-gamma": 4341.68}
LINES |= {"He I 5876": 5877.29, "He I 6678": 6680.00, "He II 4686": 4687.01}
"""In vacuum, in Angstrom."""

_SMOOTHING_KMS, _NEAR_KMS, _FAR_KMS = 25.0, 600.0, 3000.0
"""The flux is smoothed by the first. Emission peaks within the second of the line, and the
continuum is drawn from there to the third."""

_OVERT, _REVERSAL, _SIGMAS = 0.3, 0.06, 7.0
"""A peak is emission if it stands the first share above the continuum, which no gap between a cool
star's lines does; or, in a hot star, the second above the dips beside it. It needs so many
errors."""

_FLANK_SCATTERS = 6.0
"""Where the flanks hold no forest of lines, so many times their scatter is overt already."""

_WIDER, _MARGIN_KMS = 1.3, 100.0
"""What is left out is wider by this factor, and by this margin for the star's motion."""


class Glow(Component):
    """Emission that the templates lack, wherever it rises well above the continuum."""

    def left_out(self, data: NormalisedBlock, model: ModelFlux) -> Bools:
        """Those lines, from wing to wing."""
        top = model.flux.max(axis=1, keepdims=True) + OUTSTANDING_HEIGHT
        above, weight = data.flux + model.flux > top, data.inverse_variance * model.known
        return (
            outstanding_features(data.flux, weight * data.continuum**2, above)
            if above.any()
            else above
        )


def find_emission(
    pieces: Sequence[Piece], lag: float, *, is_hot: bool
) -> dict[str, tuple[float, float]]:
    """The ln(lambda) to leave out, by line. ``pieces`` are in vacuum, with the star near
    ``lag``."""
    found = {}
    for name, wave in LINES.items():
        centre = math.log(wave) + lag
        piece = max(pieces, key=lambda x: min(centre - x.log_wave[0], x.log_wave[-1] - centre))
        kms = C_KMS * (piece.log_wave - centre)
        seen = piece.good & (np.abs(kms) < _FAR_KMS)
        kms = kms[seen]
        flux = (piece.flux / (1 if piece.blaze is None else piece.blaze.clip(TINY)))[seen]
        if min(np.sum(kms < -_NEAR_KMS), np.sum(kms > _NEAR_KMS)) < 4 or not np.any(
            np.abs(kms) < _NEAR_KMS
        ):
            continue
        if spans := list(_emitting(kms, flux, is_hot)):
            low, high = min(x[0] for x in spans), max(x[1] for x in spans)
            middle, reach = (low + high) / 2, _WIDER * (high - low) / 2 + _MARGIN_KMS
            found[name] = centre + (middle - reach) / C_KMS, centre + (middle + reach) / C_KMS
    return found


def _emitting(kms: Floats, flux: Floats, is_hot: bool) -> Iterator[tuple[float, float]]:
    width = max(_SMOOTHING_KMS / float(np.median(np.diff(kms))), 0.7)
    smooth = ndimage.gaussian_filter1d(ndimage.median_filter(flux, 3), width)
    apart = max(2, round(width / 2))  # Resampled pixels share their noise with their neighbours.
    noise = np.median(np.abs(flux[apart:] - flux[:-apart])) / math.sqrt(3.5 * width / apart)
    continuum = _continuum(kms, smooth)
    level, near = float(np.median(continuum)), np.abs(kms) < _NEAR_KMS
    if not level > 0:
        return
    above = smooth - continuum
    flanks = _FLANK_SCATTERS * float(np.std(above[~near]))
    overt = np.clip(flanks, _REVERSAL * level, _OVERT * level) + _SIGMAS * noise
    runs = ndimage.label(above > max(noise, _OVERT * level / 10))[0]
    for run in np.unique(runs[near & (above > overt) & (runs > 0)]):
        low, high = kms[runs == run][[0, -1]]
        # A wind absorbs on the blue side of its emission, far from the star's own velocity.
        blue, red = (above[x].min(initial=0) for x in (near & (kms < low), near & (kms > high)))
        trough = kms[near & (kms < low) & (above < blue / 10)]
        yield (trough[0] if -blue > overt - 2 * red else low), high
    if is_hot:
        # A plain absorption line only falls to its core and rises again, and so is its own floor.
        core = smooth[near]
        floor = np.maximum(np.minimum.accumulate(core), np.minimum.accumulate(core[::-1])[::-1])
        bumps = ndimage.label(core > floor)[0]
        for bump in np.unique(bumps[core - floor > max(_REVERSAL * level, _SIGMAS * noise)]):
            yield kms[near][bumps == bump][0], kms[near][bumps == bump][-1]


def _continuum(kms: Floats, flux: Floats) -> Floats:
    """A parabola along the tops of both flanks, which can follow a blaze."""
    weight = 1.0 * (np.abs(kms) > _NEAR_KMS)
    curve = flux
    for _ in range(3):
        shares = weight * np.where(flux < curve, 0.3, 1)
        curve = np.polyval(np.polyfit(kms / _FAR_KMS, flux, 2, w=shares), kms / _FAR_KMS)
    return curve
