"""Put a template on the cell's wavelengths, by what the exposures of a series show alike.

A template that was taken without the cell has the spectrograph's errors in wavelength, and a model
has its own. Each order then has an offset, which would pass for an error of every exposure.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.exposure.measurement import ExposureFit
from mlccf_cli.model.sharp_stars import TemplateWarp

_EXPOSURES = 6
"""The best so many serve. Their noise then adds a sixth to the variance of an order's offset."""
_ROUNDS = 2
"""The first round's fits are made with a template that is still off."""
_SPACING = to_lag(250.0)
"""Between the warp's knots: a few lines, and far less than an order."""
_REAL = 1.5
"""Offsets with under this many times the variance of their noise call for no warp."""


def learn_warp(
    names: Sequence[str], fit: Callable[[str, TemplateWarp | None], ExposureFit | None]
) -> TemplateWarp | None:
    """From exposures, the best first, which ``fit`` fits under a warp. None if none is needed."""
    warp = None
    for _ in range(_ROUNDS):
        cells = (x.prepared.air.cell for name in names[:_EXPOSURES] if (x := fit(name, warp)))
        if len(exposures := [x.shifts for x in cells if x and x.shifts]) < 2:
            break
        places, offsets, weight = np.hstack([[x.log_wave, x.offsets, x.weight] for x in exposures])
        knots = (
            warp.log_wave if warp else np.arange(places.min(), places.max() + _SPACING, _SPACING)
        )
        nearest = np.rint((places - knots[0]) / _SPACING).clip(0, len(knots) - 1).astype(int)
        total, weights = (np.bincount(nearest, x, len(knots)) for x in (offsets, weight))
        seen = weights > 0
        chi2 = float(np.mean(total[seen] ** 2 / weights[seen]))
        if chi2 < _REAL:
            break
        # Each offset is shrunk by the share of it that is noise.
        variance = (chi2 - 1) / np.mean(weights[seen])
        steps = total / (weights + 1 / variance)
        warp = TemplateWarp(knots, steps + (warp.offsets if warp else 0))
    return warp
