"""Velocity against time, for each object."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.text import as_file_names
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.plots.canvas import FIRST, INK, SECOND, THIRD, figure, unit_for
from mlccf_cli.records.results import Measurement

_INDICATORS = {
    "crx{}_kms": "CRX\n(km/s)",
    "dlw{}_km2s2": "dLW\n(km²/s²)",
    "halpha{}": "H-alpha",
    "na_d{}": "Na D",
    "ca_hk{}": "Ca H, K",
    "ca_irt{}": "Ca triplet",
}


def draw_series(
    folder: Path, rows: Iterable[Measurement], only: set[str], titles: Mapping[tuple[str, str], str]
) -> None:
    """Of each object with two velocities or more whose picture is missing, or is in ``only``.

    ``titles`` name the series of those rows, by file and object, that have another name.
    """
    series: dict[str, list[list[float]]] = defaultdict(list)
    names: dict[str, str] = {}
    for row in rows:
        if row.rv_kms is not None and Flag.REPEATED_INPUT not in row.flags:
            values = (
                row.bjd_tdb,
                row.rv_kms,
                row.rv_err_kms,
                row.rv2_kms,
                row.rv2_err_kms,
                row.rv3_kms,
                row.rv3_err_kms,
            )
            activity = (getattr(row, name.format(x)) for name in _INDICATORS for x in ("", "_err"))
            title = titles.get((row.file, row.object), row.object)
            names.setdefault(key := name_key(title), title)
            series[key].append(
                [math.nan if x is None else x for x in (*values, row.status == "ok", *activity)]
            )
    changed = set(map(name_key, [*only, *titles.values()]))
    stems = as_file_names(names.values())
    for key, points in series.items():
        path = folder / f"{stems[names[key]]}_series.png"
        if len(points) > 1 and (key in changed or not path.exists()):
            title = f"{names[key] or 'Unnamed object'}   {len(points)} exposures"
            table = np.array(points, float)
            shown = {
                x: table[:, 8 + 2 * k : 10 + 2 * k] for k, x in enumerate(_INDICATORS.values())
            }
            shown = {label: x for label, x in shown.items() if np.isfinite(x).any()}
            with figure(path, title, (9.6, 5.4 + 1.3 * len(shown))) as drawing:
                ratios = [4, *[1.2] * len(shown)]
                panels = drawing.subplots(
                    len(ratios), sharex=True, squeeze=False, height_ratios=ratios
                )[:, 0]
                time, label = _velocities(panels[0], table)
                for axes, (name, x) in zip(panels[1:], shown.items(), strict=True):
                    axes.errorbar(time, x[:, 0], x[:, 1], fmt="o", ms=4, lw=1, color=INK)
                    axes.set_ylabel(name)
                    axes.grid(alpha=0.25)
                panels[-1].set_xlabel(label)
                drawing.align_ylabels()


def _velocities(axes: Any, points: Floats) -> tuple[Floats, str]:
    """Returns the abscissa and its label."""
    time, sound = points[:, 0], points[:, 7] > 0
    if np.isnan(time).any():
        time, label = np.arange(1.0, len(time) + 1), "exposure"
    elif np.ptp(time) < 1:
        time, label = 24 * (time - time.min()), f"hours from BJD {time.min():.4f}"
    else:
        time, label = time - math.floor(time.min()), f"days from BJD {math.floor(time.min())}"
    velocities, two = points[:, [1, 3, 5]], bool(np.isfinite(points[:, 3]).any())
    factor, unit = unit_for(float(np.nanmax(velocities) - np.nanmin(velocities)))
    zero = round(float(np.nanmedian(velocities)), 3) if unit == "m/s" else 0.0
    stars = (1, FIRST, "first star"), (3, SECOND, "second star"), (5, THIRD, "third star")
    for column, colour, name in (x for x in stars if np.isfinite(points[:, x[0]]).any()):
        y, error = factor * (points[:, column] - zero), factor * points[:, column + 1]
        for rows, face in ((sound, colour), (~sound, "white")):
            axes.errorbar(
                time[rows], y[rows], error[rows], fmt="o", ms=6, lw=1.2, color=colour, mfc=face
            )
        if two:
            axes.plot([], [], "o", color=colour, label=name)
    if not sound.all():
        axes.plot([], [], "o", color=FIRST, mfc="white", label="with a warning")
    if two or not sound.all():
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0)
    axes.set(ylabel=f"velocity ({unit})" + (f" from {zero:.3f} km/s" if zero else ""))
    axes.grid(alpha=0.25)
    return time, label
