"""Know the lines of an iodine cell in one exposure, whatever its header says."""

from functools import cache
from importlib import resources

import numpy as np

from mlccf_cli.base.arrays import Floats, sorted_median
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY
from mlccf_cli.exposure.preparation import PreparedSpectrum
from mlccf_cli.model.atmosphere.frame import ObserverFrame

_LAGS = to_lag(3.0) * np.arange(-32, 33)
"""They hold an error in the frame or in the medium, and show what chance gives."""
_COARSEST_PIXEL = to_lag(12.0)
"""Wider pixels do not part the listed blends from their neighbours."""
_ENOUGH_LINES, _LEAST_LINES = 100, 12
"""The first shows a cell in any star at a small cost. With under the second, nothing is tried."""
_SIGMAS, _LEAST_DIP = 6.5, 0.01
"""The mean dip at the lines must be so many times its scatter at other lags, and this deep."""


@cache
def _lines() -> Floats:
    with (resources.files("mlccf_cli.exposure") / "iodine_lines.csv").open() as rows:
        return np.log(np.loadtxt(rows))


def iodine_notes(prepared: PreparedSpectrum) -> list[Note]:
    """A flag, if the pixels in use dip where iodine has its deepest lines."""
    lines, samples = ObserverFrame.of(prepared.spectrum, prepared.selection).undone(_lines()), []
    count = 0
    for piece in prepared.selection.pieces:
        x = piece.log_wave
        if x[-1] < lines[0] or x[0] > lines[-1] or piece.pixel > _COARSEST_PIXEL:
            continue
        own = lines[slice(*lines.searchsorted([x[0] - _LAGS[0], x[-1] - _LAGS[-1]]))]
        if len(own) and piece.good.any():
            flux = np.interp(
                own[:_ENOUGH_LINES, None] + _LAGS, x[piece.good], piece.flux[piece.good]
            )
            samples.append(flux / (np.abs(flux).mean(axis=1, keepdims=True) + TINY))
            if (count := count + len(own)) >= _ENOUGH_LINES:
                break
    if count < _LEAST_LINES:
        return []
    mean = np.concatenate(samples).clip(0, 2).mean(axis=0)
    dips = sorted_median(mean) - mean
    if dips.max() < max(_SIGMAS * SIGMA_PER_MAD * sorted_median(np.abs(dips)), _LEAST_DIP):
        return []
    return [Flag.IODINE.note("The lines of an iodine cell show, and pull the velocity.")]
