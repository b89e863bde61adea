"""One exposure's lines: the velocity of each against its depth."""

from pathlib import Path

import numpy as np

from mlccf_cli.plots.canvas import FIRST, GREY, figure, say, unit_for
from mlccf_cli.records.results import Measurement

_BINS = 10


def draw_lines(path: Path, row: Measurement, title: str) -> None:
    """Save the lines that are in use, and their weighted means in bins of depth."""
    used = [(x.depth, x.rv_kms, x.rv_err_kms) for x in row.lines if x.status == "used"]
    with figure(path, title, (12.8, 5.4)) as drawing:
        each, binned = drawing.subplots(1, 2, sharex=True)
        if not used:
            for axes in (each, binned):
                say(axes, "no line is whole")
            return
        depth, rv, error = np.transpose(sorted(used))
        offsets = rv - row.rv_kms
        reach = 2 * float(np.quantile(np.abs(offsets), 0.85)) or 1.0
        factor, unit = unit_for(reach)
        each.plot(depth, factor * offsets, ".", color=GREY, ms=3)
        each.set(
            title="Each line", ylabel=f"offset ({unit})", ylim=(-factor * reach, factor * reach)
        )
        means = []
        bins = (_BINS * depth / depth.max()).astype(int).clip(0, _BINS - 1)
        for own in (np.flatnonzero(bins == k) for k in np.unique(bins)):
            weights = error[own] ** -2
            mean = np.average(offsets[own], weights=weights)
            chi2 = weights @ (offsets[own] - mean) ** 2 / max(len(own) - 1, 1)
            means.append((depth[own].mean(), mean, (max(chi2, 1) / weights.sum()) ** 0.5))
        x, y, sigma = np.transpose(means)
        factor, unit = unit_for(float(np.max(np.abs(y) + sigma)))
        binned.errorbar(x, factor * y, factor * sigma, fmt="o", color=FIRST, lw=1)
        binned.set(title="Weighted means", ylabel=f"offset ({unit})")
        for axes in (each, binned):
            axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
            axes.set_xlabel("depth of the line")
