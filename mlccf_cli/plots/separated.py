"""The separated spectra of a binary or a triple, one above the other."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mlccf_cli.plots.canvas import FIRST, SECOND, THIRD, figure
from mlccf_cli.series.separated_file import SeparatedStar

_PANELS, _POINTS = 3, 900
"""A spectrum of more points than the panels hold is shown where it has the most lines."""
_STARS = (FIRST, "first"), (SECOND, "second"), (THIRD, "third")


def draw_separated(path: Path, title: str, stars: Sequence[SeparatedStar]) -> None:
    """Save the picture. Each spectrum has a band of one error, and its continuum as a line."""
    wave, signal = stars[0].wave_angstrom, np.nan_to_num((1 - stars[0].flux) / stars[0].error) ** 2
    parts = np.array_split(np.arange(len(wave)), max(_PANELS, len(wave) // _POINTS))
    parts = sorted(sorted(parts, key=lambda x: -signal[x].sum())[:_PANELS], key=lambda x: x[0])
    with figure(path, f"{title}\nSeparated spectra, at rest") as drawing:
        panels = drawing.subplots(_PANELS)
        for axes, part in zip(panels, parts, strict=True):
            (low, high), level = wave[part[[0, -1]]], 0.0
            for k, (star, (colour, name)) in enumerate(zip(stars, _STARS, strict=False)):
                shown = (star.wave_angstrom >= low) & (star.wave_angstrom <= high)
                x, flux, error = star.wave_angstrom[shown], star.flux[shown], star.error[shown]
                level -= bool(k) * (np.nanmax(flux, initial=1) - 0.97)
                axes.axhline(1 + level, color=colour, linewidth=0.5, alpha=0.5)
                axes.fill_between(
                    x, flux + level - error, flux + level + error, color=colour, alpha=0.25, lw=0
                )
                label = f"{name} star, {star.share:.0%} of the light"
                axes.plot(x, flux + level, color=colour, linewidth=1, label=label)
                level -= 1 - np.nanmin(flux, initial=1)
            axes.set(xlim=(low, high), ylabel="flux, offset")
        panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, borderaxespad=0)
        panels[-1].set_xlabel("wavelength (Å)")
