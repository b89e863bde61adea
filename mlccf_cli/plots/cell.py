"""The fit of a gas cell: the spectrum with its model, the star, the cell, and the profile."""

from typing import Any

import numpy as np

from mlccf_cli.fit.cell import CellFit
from mlccf_cli.model.cell import FineAir, GasCell
from mlccf_cli.model.profile import profile_curve
from mlccf_cli.model.sharp_stars import SharpStars
from mlccf_cli.plots.canvas import AIR, DOUBT, FIRST, GREY, INK, SKY

_SHOWN_PIXELS = 260
_SHOWN_SIGMAS = 5


def draw_cell_spectrum(axes: Any, fit: CellFit) -> None:
    """The middle of the row that fixes the velocity best, with each factor above it."""
    i = int(np.argmin(np.abs(fit.fit.likelihood.row_covariances("star1.lag")[:, 0, 0])))
    blocks = fit.fit.blocks
    weight, residual = (fit.by_rows([getattr(x, y) for x in blocks])[i] for y in ("weight", "flux"))
    middle = int(np.searchsorted(np.cumsum(weight), weight.sum() / 2))
    shown = slice(max(middle - _SHOWN_PIXELS // 2, 0), middle + _SHOWN_PIXELS // 2)
    wave = np.exp(fit.by_rows(fit.places)[i][shown])
    model = fit.by_rows([x.flux for x in fit.fit.fluxes])[i][shown]
    residual = np.where(weight > 0, residual, np.nan)[shown]
    axes.plot(wave, model + residual, ".", color=GREY, ms=4, label="spectrum")
    axes.plot(wave, model, color=INK, linewidth=0.9, label="model")
    level = model.min() - np.nanmax(residual, initial=0) - 0.05
    axes.plot(wave, residual + level, color=DOUBT, linewidth=0.8, label="residual")
    for kind, colour, label in (
        (GasCell, SKY, "cell"),
        (FineAir, AIR, "air"),
        (SharpStars, FIRST, "star"),
    ):
        if any(isinstance(x, kind) for x in fit.spectrograph.factors):
            own = fit.by_rows(fit.alone(kind))[i][shown]
            level = axes.dataLim.y1 + 0.05 - own.min()
            axes.plot(wave, own + level, color=colour, linewidth=1, label=label)
    axes.set(title="Spectrum", xlabel="observed wavelength in vacuum (Å)", ylabel="flux, offset")
    axes.margins(x=0)


def draw_instrument_profile(axes: Any, fit: CellFit) -> None:
    """Each row's profile at its middle, and the one that they share."""
    shared = {name: x.value for name, x in fit.fit.model.parameters.items()}
    for i in range(len(fit.pieces)):
        own = {name: float(x[i]) for name, x in fit.fit.values.items()}
        axes.plot(*profile_curve(own), color=GREY, linewidth=0.5)
    velocity, curve = profile_curve(shared)
    axes.plot(velocity, curve, color=FIRST)
    width = np.mean(curve > curve.max() / 2) * np.ptp(velocity)
    reach = _SHOWN_SIGMAS * fit.sigma_kms
    axes.set(
        title=f"Profile, FWHM {width:.1f} km/s",
        xlabel="velocity (km/s)",
        ylabel="per km/s",
        xlim=(-reach, reach),
    )
