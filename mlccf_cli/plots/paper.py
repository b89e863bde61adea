"""The seven figures of Zucker (2003), from this engine, and an eighth of the faint companion."""

from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.core.schemes import ML, SA
from mlccf_cli.plots.canvas import FIRST, GREY, INK, SECOND, VELOCITY, figure, say
from mlccf_cli.simulation import companion
from mlccf_cli.simulation.paper import (
    FAINT_NOISE,
    N_BINS,
    N_ORDERS,
    PAPER_SCATTER_KMS,
    SINGLE_NOISES,
    PaperSetup,
)

_SIZE = (9.6, 5.4)
_WAVELENGTH = "wavelength (Å)"


def draw_paper(
    folder: Path, bench: PaperSetup, binary: companion.SimulatedBinary, rng: np.random.Generator
) -> None:
    """The histograms are of the draws that ``bench`` has kept."""

    def numbered(number: int, name: str, title: str) -> Any:
        return figure(folder / f"figure{number}_{name}.png", title, _SIZE)

    wave, flux, last = np.exp(bench.log_wave[-1]), bench.flux[-1], [N_ORDERS - 1]
    with numbered(1, "template", "One order of the template") as drawing:
        axes = drawing.subplots()
        axes.plot(wave, flux, color=FIRST, linewidth=0.9)
        axes.set(xlabel=_WAVELENGTH, ylabel="flux", xlim=wave[[0, -1]])

    draws = [bench.draw(rng, last, noise) for noise in SINGLE_NOISES]
    labels = [f"noise {noise:g}" for noise in SINGLE_NOISES]
    with numbered(2, "spectra", "The same order with noise") as drawing:
        curves = [draw.search.pieces[0].flux for draw in draws]
        _stacked(drawing, wave, curves, labels, _WAVELENGTH, "flux", linewidth=0.5)
    with numbered(3, "correlations", "Their correlations with the template") as drawing:
        kms, shown = _axis(draws[0].search.ccfs.lags)
        curves = [draw.search.ccfs.values[0, shown] for draw in draws]
        _stacked(drawing, kms, curves, labels, VELOCITY, "correlation")
    with numbered(
        4, "errors", "One order: error over its estimate, and the unit Gaussian"
    ) as drawing:
        for axes, label in zip(drawing.subplots(1, 3, sharey=True), labels, strict=True):
            _pulls(axes, bench.samples[f"one order, {label}"], label)
        drawing.supylabel("density", size=12)

    with numbered(5, "combination", f"Ten orders, each with noise {FAINT_NOISE:g}") as drawing:
        ccfs = bench.draw(rng, list(range(N_ORDERS)), FAINT_NOISE).search.ccfs
        (kms, shown), counts = _axis(ccfs.lags), np.full(N_ORDERS, float(N_BINS))
        values = ccfs.values[:, shown]
        curves = [values[-1], SA.combine(values, counts), ML.combine(values, counts)]
        names = ["one order", "simple average", "maximum likelihood"]
        _stacked(drawing, kms, curves, names, VELOCITY, "correlation", share=False)
    with numbered(6, "schemes", "Ten orders of unequal noise: where each scheme peaks") as drawing:
        panels = drawing.subplots(2, 2, sharex=True, sharey=True).ravel()
        for axes, (method, paper) in zip(panels, PAPER_SCATTER_KMS.items(), strict=True):
            kms = C_KMS * bench.samples[method]
            axes.hist(kms, np.linspace(-0.5, 0.5, 41), color=FIRST if method == "ml" else GREY)
            scatter = f"{np.std(kms):.3f}" if len(kms) else "-"
            axes.set_title(f"{method.upper()}: {scatter} km/s (paper {paper:.3f})")
        drawing.supxlabel(VELOCITY, size=12)
        drawing.supylabel("draws", size=12)
    with numbered(
        7, "combined_errors", "Ten orders by maximum likelihood: error over its estimate"
    ) as drawing:
        _pulls(axes := drawing.subplots(), bench.samples["ten orders, noise 0.1 i"], "")
        axes.set_ylabel("density")

    ratio = companion.RATIOS[1]
    with numbered(
        8, "companion", f"A companion with {ratio:.0%} of the light, the K star taken out"
    ) as drawing:
        kms, curves, truth = binary.cuts(rng, ratio)
        names = ["one order", f"all {companion.N_ORDERS} orders"]
        for axes in _stacked(drawing, kms, curves, names, VELOCITY, "height over scatter"):
            axes.axvline(truth, color=SECOND, linewidth=5, alpha=0.3, zorder=0)


def _axis(lags: Floats) -> tuple[Floats, Any]:
    shown = np.abs(lags) < to_lag(500.0)
    return C_KMS * np.expm1(lags[shown]), shown


def _stacked(
    drawing: Any,
    x: Floats,
    curves: list[Floats],
    titles: list[str],
    xlabel: str,
    ylabel: str,
    *,
    share: bool = True,
    linewidth: float = 1.1,
) -> Any:
    panels = drawing.subplots(len(curves), 1, sharex=True, sharey=share)
    for axes, curve, title in zip(panels, curves, titles, strict=True):
        axes.plot(x, curve, color=FIRST, linewidth=linewidth)
        axes.set(title=title, xlim=x[[0, -1]])
    panels[-1].set_xlabel(xlabel)
    drawing.supylabel(ylabel, size=12)
    return panels


def _pulls(axes: Any, pulls: Floats, title: str) -> None:
    if not len(pulls):
        say(axes, "no draw gave a velocity")
        return
    x = np.linspace(-4, 4, 201)
    axes.hist(pulls, x[:: 5 if len(pulls) > 2000 else 8], density=True, color=FIRST)
    axes.plot(x, np.exp(-0.5 * x**2) / np.sqrt(2 * np.pi), "--", color=INK)
    spread = f"std {np.std(pulls):.2f}"
    axes.set(xlabel="error / estimate", title=f"{title}: {spread}" if title else spread)
