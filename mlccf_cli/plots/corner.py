"""A corner plot of an object's posterior: each element's histogram, and each pair's contours."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from mlccf_cli.base.arrays import Floats
from mlccf_cli.plots.canvas import FIRST, GREY, INK, figure, unit_for
from mlccf_cli.records.orbits import OrbitFit

_OWN = {
    "k_kms": "K",
    "k2_kms": "K2",
    "period_d": "P",
    "e": "e",
    "omega_deg": "ω",
    "t_conj_bjd": "conjunction",
}
_SHARED = {
    "gamma_kms": "γ",  # noqa: RUF001
    "jitter_kms": "jitter",
    "nightly_kms": "nightly",
    "activity_kms": "activity",
    "rotation_d": "rotation",
}
"""The first of each are kept, where there is no room for all."""

_MOST_PANELS = 12
_BINS = 32
_LEVELS = (0.393, 0.865, 0.989)
"""The shares of a Gaussian of two dimensions within one, two and three sigma."""


def draw_corner(path: Path, rows: Sequence[OrbitFit]) -> None:
    """Save the picture, from the samples of these companions."""
    room = max(_MOST_PANELS // len(rows), 1)
    shown = [
        _scaled(f"{_OWN[name]} [{row.companion}]" if len(rows) > 1 else _OWN[name], name, row)
        for row in rows
        for name in [x for x in _OWN if x in row.intervals][:room]
    ]
    shared = (x for x in _SHARED if x in rows[0].samples and np.ptp(rows[0].samples[x]))
    shown = (shown + [_scaled(_SHARED[x], x, rows[0]) for x in shared])[:_MOST_PANELS]
    count, title = len(shown), f"{rows[0].object or 'Unnamed object'}   posterior"
    with figure(path, title, (max(1.45 * count + 1, 6),) * 2) as drawing:
        # The automatic layout of so many panels would take longer than the sampling.
        drawing.set_layout_engine("none")
        margin = 1.05 / drawing.get_figwidth()
        edges = {"left": margin, "bottom": margin, "right": 0.98, "top": 1 - margin / 2}
        grid = drawing.add_gridspec(count, count, wspace=0.07, hspace=0.07, **edges)
        for i, (y_label, y) in enumerate(shown):
            for k, (x_label, x) in enumerate(shown[: i + 1]):
                axes = drawing.add_subplot(grid[i, k])
                _histogram(axes, x) if i == k else _contours(axes, x, y)
                axes.locator_params(nbins=3)
                axes.tick_params(
                    labelsize=9, labelbottom=i == count - 1, labelleft=k == 0 and i > 0
                )
                axes.tick_params(axis="x", labelrotation=45)
                axes.set_xlabel(x_label * (i == count - 1), size=10)
                axes.set_ylabel(y_label * (k == 0 and i > 0), size=10)


def _scaled(label: str, name: str, row: OrbitFit) -> tuple[str, Floats]:
    """In a unit that suits them, and less a round value if they are far from zero."""
    samples = row.samples[name]
    unit = {"d": "d", "bjd": "d", "deg": "deg"}.get(name.rpartition("_")[2], "")
    if name.endswith("_kms"):
        factor, unit = unit_for(abs(row.k_kms or 0))
        samples = factor * samples
    spread, middle = float(np.std(samples)), float(np.median(samples))
    if abs(middle) > 300 * spread:
        decimals = max(-math.floor(math.log10(spread)) - 1, 0)
        zero = round(middle, decimals)
        return f"{label} ({unit})\n{-zero:+.{decimals}f}".replace(" ()", ""), samples - zero
    return f"{label} ({unit})".replace(" ()", ""), samples


def _range(samples: Floats) -> tuple[float, float]:
    low, high = np.percentile(samples, [0.05, 99.95])
    return float(low), float(high)


def _histogram(axes: Any, samples: Floats) -> None:
    axes.hist(samples, _BINS, _range(samples), histtype="step", color=INK)
    for x in np.percentile(samples, [15.87, 50, 84.13]):
        axes.axvline(x, color=GREY, linewidth=0.8, linestyle=":")
    axes.set(xlim=_range(samples), yticks=[])
    axes.spines["left"].set_visible(False)


def _contours(axes: Any, x: Floats, y: Floats) -> None:
    counts, *edges = np.histogram2d(x, y, _BINS, [_range(x), _range(y)])
    density = gaussian_filter(counts, 1.0)
    falling = np.sort(density.ravel())[::-1]
    levels = falling[np.searchsorted(np.cumsum(falling) / falling.sum(), _LEVELS)]
    middles = [(edge[1:] + edge[:-1]) / 2 for edge in edges]
    for level in levels:
        axes.contourf(*middles, density.T, [level, np.inf], colors=FIRST, alpha=0.3)
    axes.set(xlim=_range(x), ylim=_range(y))
