"""One exposure, or one combination: its CCFs, its orders, and its spectrum."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats, Ints, row_dot
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.text import listed
from mlccf_cli.core.ccf import Ccfs
from mlccf_cli.core.schemes import ML, SCHEMES
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.exposure.air_findings import AirFindings
from mlccf_cli.exposure.broadening_function import measure_broadening
from mlccf_cli.exposure.measurement import ExposureFit
from mlccf_cli.fit.refine import Fit
from mlccf_cli.model.light import lights_of
from mlccf_cli.plots.canvas import (
    AIR,
    DOUBT,
    FIRST,
    GREY,
    INK,
    SECOND,
    SKY,
    THIRD,
    VELOCITY,
    figure,
    say,
    unit_for,
)
from mlccf_cli.plots.ccf2d import draw_ccf2d
from mlccf_cli.plots.cell import draw_cell_spectrum, draw_instrument_profile
from mlccf_cli.plots.lines import draw_lines
from mlccf_cli.records.results import Correlations, Measurement, OrderVelocity

_SHOWN_WIDTHS = 220
"""The stretch of spectrum that is shown, in line widths."""
_SHOWN_PIXELS = 400
_LIGHTS = {
    "star1": (FIRST, "first"),
    "star2": (SECOND, "second"),
    "star3": (THIRD, "third"),
    "sun": (SKY, "sunlight"),
}
Range = tuple[float, float]


def draw_exposure(
    path: Path, row: Measurement, detail: ExposureFit, rv_range: Range, *, profile: bool = False
) -> None:
    """Save the picture of one exposure. That of several stars always has the ``profile``."""
    if row.lines:
        draw_lines(path.with_name(f"{path.stem}_lines.png"), row, _title(row))
    cell = detail.prepared.air.cell and detail.prepared.air.cell.fit
    with figure(path, _title(row)) as drawing:
        stars, search = detail.stars, detail.stars.search
        fit = stars.fit if row.rv2_kms is not None else search.fit
        if stars.companion:
            left, right = drawing.subfigures(1, 2)
            draw_ccf2d(left, row, stars.evidence.todcor(fit), rv_range)
            panels, share = right.subplot_mosaic("pi;cc;ss" if cell else "p;c;s"), 0.5
        else:
            top, bottom = drawing.subfigures(2, 1, height_ratios=[1.15, 1])
            layout = "sssi" if cell else "ssp" if profile else "s"
            panels = top.subplot_mosaic("abc") | bottom.subplot_mosaic(layout)
            numbers, share = np.array([piece.order for piece in search.pieces]), 1 - profile / 3
            _ccfs(panels, row, search.ccfs, search.pixels.counts.astype(float), numbers, rv_range)
        if "p" in panels:
            _profile(panels["p"], row, detail)
        _orders(panels["c"], row)
        if cell:
            draw_cell_spectrum(panels["s"], cell)
            draw_instrument_profile(panels["i"], cell)
            _legend(panels["s"], 6)
        else:
            _spectrum(panels["s"], fit, row.rv_kms is not None, share, detail.prepared.air)


def _profile(axes: Any, row: Measurement, detail: ExposureFit) -> None:
    axes.set_title("Broadening function")
    if row.rv_kms is None:
        say(axes, "no star")
        return
    found = measure_broadening(detail)
    scale = 1 / (found.profile.max() or 1.0)
    low, high = (scale * (found.profile + x * found.profile_err) for x in (-1, 1))
    axes.fill_between(found.rv_kms, low, high, color=GREY, alpha=0.35, linewidth=0)
    axes.plot(found.rv_kms, scale * found.profile, color=INK, linewidth=1.1)
    for (rv, _), (colour, _) in zip(_velocities(row), _LIGHTS.values(), strict=False):
        if rv is not None:
            axes.axvline(rv, color=colour, linewidth=0.9)
    axes.set(xlabel=VELOCITY, ylabel="relative")
    axes.margins(x=0)


def _velocities(row: Measurement | OrderVelocity) -> list[tuple[Any, Any]]:
    """Each star's velocity and error; None for one that was not found."""
    return [(getattr(row, f"rv{k}_kms"), getattr(row, f"rv{k}_err_kms")) for k in ("", 2, 3)]


def draw_combination(
    path: Path,
    row: Measurement,
    detail: Ccfs | Todcor,
    parts: Sequence[Correlations],
    rv_range: Range,
) -> None:
    """Save the picture of a combination: that of an exposure, less the spectrum."""
    with figure(path, _title(row), (12.8, 7.2 if isinstance(detail, Todcor) else 4.8)) as drawing:
        if isinstance(detail, Todcor):
            left, right = drawing.subfigures(1, 2)
            draw_ccf2d(left, row, detail, rv_range)
            _orders(right.subplots(), row)
            return
        panels, size = drawing.subplot_mosaic("abc"), len(detail.values)
        counts = np.concatenate([part.n_pixels for part in parts])
        counts = counts if len(counts) == size else np.ones(size)
        _ccfs(panels, row, detail, counts, np.arange(1, size + 1), rv_range)
        panels["b"].set_ylabel("CCF")
        _orders(panels["c"], row)


def _title(row: Measurement) -> str:
    name, more = os.path.basename(row.file.split(";")[0]), row.file.count(";")
    name += f" and {more} more" if more else ""
    values = [
        f"{rv:+.{(n := min(max(1 - math.floor(math.log10(error)), 1), 6))}f} ± {error:.{n}f}"
        for rv, error in _velocities(row)
        if rv is not None and error
    ]
    result = listed(values) + " km/s" if values else "no velocity"
    result += f", light ratio {row.ratio:.3g}" if row.ratio else ""
    flags = f"   ({row.status}: {', '.join(row.flags)})" if row.status != "ok" else ""
    return f"{row.object + '   ' if row.object else ''}{name}\n{result}{flags}"


def _ccfs(
    panels: dict[str, Any],
    row: Measurement,
    ccfs: Ccfs,
    counts: Floats,
    numbers: Ints,
    rv_range: Range,
) -> None:
    kms = C_KMS * np.expm1(ccfs.lags)
    combined = SCHEMES.get(row.method, ML).combine(ccfs.values.astype(float), counts)
    low, high = rv_range
    if row.rv_kms is not None:
        top = ccfs.column(to_lag(row.rv_kms))
        below = np.flatnonzero(combined < combined[top] / 2)
        reach = 16 * float(np.abs(kms[below] - row.rv_kms).min(initial=200))
        low, high = row.rv_kms - reach, row.rv_kms + reach
        panels["a"].axvline(row.rv_kms, color=GREY, linewidth=0.8)
    shown = (kms >= low) & (kms <= high)
    shown = shown if shown.sum() > 8 else np.ones(len(kms), bool)
    panels["a"].plot(kms[shown], combined[shown], color=FIRST)
    method = row.method.upper() if row.method in SCHEMES else "ML"
    panels["a"].set(title=f"Combined CCF ({method})", xlabel=VELOCITY, ylabel="correlation")
    panels["a"].margins(x=0)

    values = ccfs.values[:, shown]
    image = np.full((numbers.max() - numbers.min() + 1, shown.sum()), np.nan)
    image[numbers - numbers.min()] = values
    first, last, label = numbers.min(), numbers.max(), "order"
    if len(set(numbers.tolist())) < len(numbers) / 2:  # A merged spectrum, worked in stretches.
        image, first, last, label = values, 1, len(values), "stretch"
    limit = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    extent = kms[shown][0], kms[shown][-1], first - 0.5, last + 0.5
    panels["b"].set_facecolor("#D9D9D9")
    drawn = panels["b"].imshow(
        image,
        "RdBu",
        vmin=-limit,
        vmax=limit,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
    )
    panels["b"].set(title="Each order's CCF", xlabel=VELOCITY, ylabel=label)
    panels["b"].yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    panels["b"].figure.colorbar(drawn, cax=panels["b"].inset_axes((1.02, 0, 0.04, 1)))


def _orders(axes: Any, row: Measurement) -> None:
    axes.set_title("Velocity by order")
    points = []
    for k, ((whole, _), colour) in enumerate(
        zip(_velocities(row), (FIRST, SECOND, THIRD), strict=True)
    ):
        for order in row.orders if whole is not None else ():
            rv, error = _velocities(order)[k]
            if rv is not None:
                shade = colour if order.status == "used" else DOUBT
                points.append((order.order, rv - whole, error, shade))
    used = [abs(offset) + error for _, offset, error, shade in points if shade != DOUBT]
    if not used:
        say(axes, "no order has\na velocity of its own")
        return
    reach = 1.6 * float(np.quantile(used, 0.9))
    factor, unit = unit_for(reach)
    for colour, label in (
        (FIRST, "first"),
        (SECOND, "second"),
        (THIRD, "third"),
        (DOUBT, "rejected"),
    ):
        if chosen := [point[:3] for point in points if point[3] == colour]:
            x, y, error = np.transpose(chosen)
            inside = np.abs(y) < reach
            label = "" if colour == FIRST and row.rv2_kms is None else label
            x = x + 0.2 * (colour == SECOND) - 0.2 * (colour == THIRD)
            axes.errorbar(
                x[inside],
                factor * y[inside],
                factor * error[inside],
                fmt="o",
                ms=4,
                lw=1,
                color=colour,
                label=label,
            )
            for sign, marker in ((1, "^"), (-1, "v")):
                beyond = x[sign * y >= reach]
                axes.plot(beyond, 0 * beyond + 0.96 * sign * factor * reach, marker, color=colour)
    axes.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    axes.set(
        xlabel="order",
        xlim=(min(points)[0] - 0.8, max(points)[0] + 0.8),
        ylabel=f"offset ({unit})",
        ylim=(-factor * reach, factor * reach),
    )
    axes.xaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    if row.rv2_kms is not None:
        _legend(axes)


def _spectrum(axes: Any, fit: Fit, has_star: bool, share: float, air: AirFindings) -> None:
    """The middle of the row that holds the most signal, with the model and each of its lights."""
    first, rows = lights_of(fit.model)[0], list(zip(fit.blocks, fit.fluxes, strict=True))
    merits = [
        b.block.unit * row_dot(b.weight * (lines := m.flux - 1 + b.flux), lines) for b, m in rows
    ]
    (data, model), merit = max(zip(rows, merits, strict=True), key=lambda pair: pair[1].max())
    i = int(merit.argmax())
    x, weight = data.block.log_wave[i], data.weight[i].astype(float)
    flux = np.where(weight > 0, data.block.flux[i] / data.continuum[i], np.nan)
    middle = min(int(np.searchsorted(np.cumsum(weight), weight.sum() / 2)), len(x) - 1)
    reach = max(_SHOWN_WIDTHS * first.template.scale, _SHOWN_PIXELS * np.ptp(x) / len(x))
    shown = np.abs(x - x[middle]) < reach * share / 2
    wave, flux, lights = np.exp(x[shown]), flux[shown], model.lights if has_star else {}
    axes.plot(wave, flux, color=GREY, linewidth=0.9, label="spectrum")
    if lights:
        rest = np.where(np.isnan(flux), np.nan, data.flux[i, shown])
        colour = INK if len(lights) > 1 else FIRST
        axes.plot(wave, flux - rest, color=colour, linewidth=1.2, label="fit")
    if len(lights) == 1:
        level = np.nanmin(flux, initial=1) - np.nanmax(rest, initial=0) - 0.03
        axes.plot(wave, rest + level, color=DOUBT, linewidth=0.8, label="residual, offset")
    level = np.nanmax(flux, initial=1) + 0.03
    for name, (amplitude, shape) in sorted(lights.items()) if len(lights) > 1 else ():
        own, (colour, label) = amplitude[i] * shape.lines[i, shown], _LIGHTS[name]
        axes.plot(wave, own - own.min() + level, color=colour, linewidth=1.1, label=label)
        level += np.ptp(own) + 0.03
    if _taken_out(axes, x[shown], air) or lights:
        _legend(axes)
    axes.set(title="Spectrum", xlabel="wavelength (Å)", ylabel="relative flux")
    axes.margins(x=0)


def _taken_out(axes: Any, log_wave: Floats, air: AirFindings) -> bool:
    """Above the star: the atmosphere that it was divided by, and the sky that was subtracted."""
    drawn = False
    for curves, colour, label in ((air.passed, AIR, "atmosphere"), (air.sky, SKY, "sky")):
        within = (
            curve for curve in curves if curve[0][0] <= log_wave[len(log_wave) // 2] <= curve[0][-1]
        )
        if (curve := next(within, None)) is not None:
            values = np.interp(log_wave, *curve, np.nan, np.nan).clip(-1, 1.5)
            level = axes.dataLim.y1 + 0.05 - np.nanmin(values)
            axes.plot(np.exp(log_wave), values + level, color=colour, linewidth=1, label=label)
            drawn = True
    return drawn


def _legend(axes: Any, columns: int = 5) -> None:
    """Beside the title, where it hides no data."""
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=columns,
        borderaxespad=0,
        columnspacing=0.9,
        handlelength=1.1,
        handletextpad=0.4,
    )
