"""An object's orbits: for each companion a periodogram, the folded curve, and the residuals."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.text import with_error
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.orbits.judgement import OrbitDetail
from mlccf_cli.orbits.keplerian import K1, Keplerian
from mlccf_cli.orbits.periodogram import Periodogram
from mlccf_cli.plots.canvas import DOUBT, FIRST, GREY, INK, SECOND, figure, say, unit_for
from mlccf_cli.records.orbits import OrbitFit

_MARKERS = "osD^v<>ph*"

_SHOWN_FREQUENCIES = 4000
"""A longer periodogram is drawn by the highest of each few points."""

_MANY_POINTS = 150
"""From here on the markers are smaller."""


def draw_orbit(path: Path, rows: Sequence[OrbitFit], detail: OrbitDetail) -> None:
    """Save the picture. Where there is no orbit, the velocities are drawn against time."""
    fit, rows = detail.fit, rows[: max(len(detail.companions), 1)]
    if len(rows) > 1 or (fit.noise.process and detail.companions):
        with figure(path, _heading(rows), (12.0, 3.0 * len(rows) + 3.4)) as drawing:
            _system(drawing, rows, detail)
        return
    title = "\n".join(filter(None, (_heading(rows), _elements(rows[0]))))
    with figure(path, title, (9.0, 9.0)) as drawing:
        top, bottom = drawing.subfigures(2, 1, height_ratios=[1, 2.9])
        _periodogram(top.subplots(), detail.periodograms[0], rows[0].period_d)
        if not detail.companions:
            _in_time(axes := bottom.subplots(), fit, fit.residual, "velocity less its mean")
        else:
            axes, below = bottom.subplots(2, 1, sharex=True, height_ratios=[3, 1])
            phase = _folded(axes, rows[0], fit, detail.companions[0])
            _residuals(below, fit, phase)
            below.set(xlabel=_phase_label(rows[0]), xlim=(0, 1))
        _legend(axes, fit)


def _system(drawing: Any, rows: Sequence[OrbitFit], detail: OrbitDetail) -> None:
    """A line of panels for each companion, and under them what all of them leave."""
    fit, grid = detail.fit, drawing.add_gridspec(len(rows) + 1, 2, width_ratios=[3, 2])
    for i, (row, companion) in enumerate(zip(rows, detail.companions, strict=True)):
        _folded(axes := drawing.add_subplot(grid[i, 0]), row, fit, companion)
        axes.set(title=f"{row.companion}:  {_elements(row)}", xlabel=_phase_label(row), xlim=(0, 1))
        _periodogram(drawing.add_subplot(grid[i, 1]), detail.periodograms[i], row.period_d)
    _in_time(axes := drawing.add_subplot(grid[-1, :]), fit, fit.residual, "residual")
    _legend(axes, fit)


def _heading(rows: Sequence[OrbitFit]) -> str:
    flags = dict.fromkeys(flag for row in rows if row.status != "ok" for flag in row.flags)
    status = next((row.status for row in rows if row.status != "ok"), "")
    name = f"{rows[0].object or 'Unnamed object'}   {rows[0].n_epochs} epochs"
    return name + (f"   ({status}: {', '.join(flags)})" if status else "")


def _elements(row: OrbitFit) -> str:
    if row.period_d is None or row.k_kms is None:
        return ""
    factor, unit = unit_for(abs(row.k_kms))
    pairs = (row.k_kms, row.k_err_kms), (row.k2_kms, row.k2_err_kms)
    swings = " and ".join(
        with_error(factor * k, factor * (err or 0)) for k, err in pairs if k is not None
    )
    swings = f"= {swings}" if row.k_upper_kms is None else f"< {factor * row.k_upper_kms:.3g}"
    period, e = with_error(row.period_d, row.period_err_d), with_error(row.e, row.e_err)
    gap = "\n" if row.k2_kms else ",  "
    return f"P = {period} d,  e = {e}{gap}K {swings} {unit}".replace("+-", "±")


def _phase_label(row: OrbitFit) -> str:
    return "phase from " + ("conjunction" if row.t_peri_bjd == row.t_conj_bjd else "periastron")


def _periodogram(axes: Any, periodogram: Periodogram, period: float | None) -> None:
    if periodogram.frequency[-1] < 1.01 * periodogram.frequency[0]:
        say(axes, "the period was given")
        return
    frequency = periodogram.frequency
    starts = np.unique(
        frequency.searchsorted(np.geomspace(frequency[0], frequency[-1], _SHOWN_FREQUENCIES)[:-1])
    )
    power = np.maximum.reduceat(periodogram.power, starts)
    axes.semilogx(1 / frequency[starts], power, color=INK, linewidth=0.7)
    if period:
        axes.axvline(period, color=DOUBT, linewidth=4, alpha=0.5, zorder=0)
    axes.set(xlabel="period (days)", ylabel="power", ylim=(0, min(1.15 * power.max(), 1) or 1))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.margins(x=0)


def _folded(axes: Any, row: OrbitFit, fit: SystemFit, companion: Keplerian) -> Floats:
    """The velocities less all else that the model has. Returns the points' phases."""
    slots, points = fit.slots(companion), fit.points
    moving = (
        fit.model.signal(fit.values, companion) + fit.residual - fit.noise.activity(fit.residual)
    )
    factor, unit = unit_for(float(np.ptp(moving)))
    zero = fit.values[0] if unit == "km/s" and len(fit.model.companions) == 1 else 0.0
    orbit = companion.geometry(slots)
    # Closely spaced at both ends, where a periastron may be brief.
    grid = np.sin(np.linspace(0, np.pi / 2, 2000)) ** 2
    curve = companion.curve(slots, orbit.t_peri + grid * orbit.period)
    for star, colour in enumerate((FIRST, SECOND)[: points.n_stars]):
        model = (1 - 2 * star) * slots[K1 + star] * curve + zero
        axes.plot(
            grid,
            factor * model,
            color=colour if points.n_stars > 1 else INK,
            linewidth=1.1,
            alpha=0.8,
            zorder=3,
        )
    axes.axhline(factor * zero, color=GREY, linewidth=0.8, linestyle=":")
    phase = np.asarray((points.time - orbit.t_peri) / orbit.period % 1)
    _points(axes, fit, phase, factor * (moving + zero), factor)
    axes.set_ylabel(f"velocity ({unit})")
    if (row.e or 0) > 0.9:
        _passage(axes, fit, (phase + 0.5) % 1 - 0.5, factor * (moving + zero), factor, row.e or 0)
    return phase


def _passage(axes: Any, fit: SystemFit, phase: Floats, rv: Floats, factor: float, e: float) -> None:
    """An inset of the periastron, which is too brief to show in the whole turn."""
    inset, reach = axes.inset_axes([0.3, 0.07, 0.4, 0.33]), 4 * (1 - e) ** 1.5
    for line in axes.lines[: fit.points.n_stars]:
        x, y = line.get_data()
        inset.plot(np.r_[x - 1, x], np.r_[y, y], color=line.get_color(), linewidth=1, alpha=0.8)
    _points(inset, fit, phase, rv, factor)
    inset.set_xlim(-reach, reach)
    inset.tick_params(labelsize=9)


def _residuals(axes: Any, fit: SystemFit, phase: Floats) -> None:
    kept = np.abs(fit.residual[~fit.noise.outliers])
    usual = float(kept.max() + np.median(fit.noise.covariance.diagonal) ** 0.5)
    factor, unit = unit_for(2 * usual)
    _points(axes, fit, phase, factor * fit.residual.clip(-1.4 * usual, 1.4 * usual), factor)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set(ylabel=f"residual ({unit})", ylim=(-1.5 * factor * usual, 1.5 * factor * usual))


def _in_time(axes: Any, fit: SystemFit, values: Floats, label: str) -> None:
    points, (factor, unit) = fit.points, unit_for(float(np.ptp(values)))
    _points(axes, fit, points.time, factor * values, factor)
    axes.axhline(0, color=GREY, linewidth=0.8)
    if fit.noise.process:
        time = np.linspace(points.time.min(), points.time.max(), 3000)
        course = fit.noise.activity_between(fit.residual, time)
        axes.plot(time, factor * course, color=DOUBT, label="activity", zorder=0)
    axes.set(xlabel=f"days from {points.middle_bjd:.3f}", ylabel=f"{label} ({unit})")


def _points(axes: Any, fit: SystemFit, x: Floats, y: Floats, factor: float) -> None:
    """A colour for each star, a marker for each instrument, and outliers hollow."""
    points, is_odd = fit.points, fit.noise.outliers
    size, line = (5, 1.0) if len(points) < _MANY_POINTS else (3, 0.4)
    for k in range(len(points.instruments)):
        for star, colour in enumerate((FIRST, SECOND)):
            for chosen, face in ((~is_odd, colour), (is_odd, "white")):
                rows = chosen & (points.star == star) & (points.instrument == k)
                style = {"fmt": _MARKERS[k % len(_MARKERS)], "ms": size, "lw": line, "mfc": face}
                axes.errorbar(x[rows], y[rows], factor * points.error[rows], color=colour, **style)


def _legend(axes: Any, fit: SystemFit) -> None:
    names = fit.points.instruments
    for k, name in enumerate(names if len(names) > 1 else ()):
        axes.plot([], [], _MARKERS[k % len(_MARKERS)], color=GREY, label=name[-24:])
    if fit.points.n_stars > 1:
        axes.plot([], [], color=FIRST, label="first star")
        axes.plot([], [], color=SECOND, label="second star")
    if fit.noise.outliers.any():
        axes.plot([], [], "o", color=GREY, mfc="white", label="outlier")
    if axes.get_legend_handles_labels()[1]:
        axes.legend(
            loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, columnspacing=1
        )
