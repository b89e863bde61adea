"""Cut a spectrum into parts that each give a velocity, where its orders are too few for that.

Parts are stretches of whole lines. A line that holds several parts' worth is cut by depth instead,
from core to wings: at each depth its blue side then stands against its red.
"""

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Bools, Floats, Ints
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.ccf import LocalCcf
from mlccf_cli.fit.star_pixels import StarPixels

N_PARTS = 16
"""Enough to know their scatter to a fifth, and few enough that each has a velocity."""

MIN_ORDERS = 7.0
"""So many orders of equal weight serve as the parts, which costs nothing."""


def measure_parts(
    pixels: StarPixels, lag: float, local: LocalCcf, used: Bools
) -> tuple[Floats, Floats]:
    """Each part's lag from the common one, and its error; by the slope of the template."""
    columns, row = [], 0
    absorbed, n_lines = np.broadcast_to(pixels.absorbed, len(used)), 0
    for data in pixels.blocks:
        shape = pixels.template.shifted(data.block.log_wave, lag)
        for i, (x, w, f, g) in enumerate(
            zip(data.block.log_wave, data.weight, data.flux, shape.lines, strict=True), row
        ):
            if not used[i] or local.value[i] <= 0:
                continue
            depth = float((w * g) @ f) / float((w * g) @ g)
            rest, slope = f - depth * g, depth * shape.slope[i - row].astype(float)
            variance = max(float((w * rest) @ rest), TINY) / local.n_pixels[i]
            line = n_lines + _line_numbers(x, g, pixels.template.scale)
            n_lines = line[-1] + 1
            information = w * slope**2 * (1 - absorbed[i]) / variance
            columns.append((line, g, w * slope * rest / variance, information))
        row += len(data.flux)
    if not columns:
        return np.empty(0), np.empty(0)
    line, level, score, information = map(np.concatenate, zip(*columns, strict=True))
    part = _part_numbers(line, level, information)
    score, information = (np.bincount(part, x) for x in (score, information))
    there = information > 0
    return score[there] / information[there], information[there] ** -0.5


def _line_numbers(log_wave: Floats, lines: Floats, width: float) -> Ints:
    """A new line begins at each top between two."""
    smooth = ndimage.uniform_filter1d(
        lines.astype(float), 1 + 2 * int(width / (log_wave[1] - log_wave[0]))
    )
    rising = np.diff(smooth, prepend=smooth[0]) > 0
    return np.asarray(np.cumsum(np.r_[False, rising[:-1] & ~rising[1:]]))


def _part_numbers(line: Ints, level: Floats, information: Floats) -> Ints:
    worth = N_PARTS * np.bincount(line, information) / information.sum()
    part = (np.cumsum(worth) - worth / 2).astype(np.intp)[line]
    for number in np.flatnonzero(worth > 2):
        own = np.flatnonzero(line == number)
        own = own[np.argsort(level[own])]
        below = np.cumsum(information[own]) / information[own].sum()
        part[own] = part.max() + 1 + np.minimum(below * int(worth[number]), int(worth[number]) - 1)
    return np.asarray(part)
