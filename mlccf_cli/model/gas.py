"""Interstellar gas. Its lines are not modelled: their pixels are left out.

They are sharper and often deeper than any of a hot star's, and a hot template has lines at the
same places, so a few of them can outweigh the whole star.
"""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Bools
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.frames.medium import converted
from mlccf_cli.model.components import Component, ModelFlux
from mlccf_cli.prepare.narrow import narrow_features, outstanding_features
from mlccf_cli.prepare.normalisation import NormalisedBlock
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.tellurics import mask_spans

LINES = np.log([3934.78, 3969.59, 4227.92, 4233.74, 4301.52, 5891.58, 5897.56, 7667.01, 7701.08])
"""ln(lambda) in vacuum of Ca II K and H, Ca I, CH+, CH, Na D and K I."""
_REACH = np.array([-1, 1]) * to_lag(90.0)
"""The gas of the Galaxy's disc lies within these lags of the barycentre's rest."""
_COARSE_PIXEL = to_lag(35.0)
"""In wider pixels its lines are shallow, and no sharper than the star's."""


@dataclass(frozen=True)
class InterstellarGas(Component):
    """Deep lines that the templates lack, at the places where the gas has them."""

    medium: str

    def left_out(self, data: NormalisedBlock, model: ModelFlux) -> Bools:
        """Those lines, from wing to wing."""
        near = np.zeros(data.flux.shape, bool)
        for line in converted(LINES, "vacuum", self.medium):
            for i in np.flatnonzero((model.log_wave[:, 0] < line) & (line < model.log_wave[:, -1])):
                near[i, slice(*model.log_wave[i].searchsorted(line + _REACH))] = True
        return (
            outstanding_features(
                -data.flux, data.inverse_variance * model.known * data.continuum**2, near
            )
            if near.any()
            else near
        )


@dataclass(frozen=True)
class NarrowLines(Component):
    """Beside broad lines: any gas or glow that is far narrower than they, and not faint."""

    core_width: float
    """The sigma of the templates' line cores, in ln(lambda)."""

    def left_out(self, data: NormalisedBlock, model: ModelFlux) -> Bools:
        """What a median over three core widths takes out, if a quarter as deep as the lines."""
        least, lit = float(np.ptp(model.flux, axis=1).max()) / 4, data.inverse_variance > 0
        rows = zip(data.block.log_wave, data.flux, lit, strict=True)
        return np.array([narrow_features(*row, 3 * self.core_width, least)[0] for row in rows])


def without_interstellar(piece: Piece) -> Piece:
    """A piece in vacuum, less all places where the gas may show: for the search for a hot star."""
    return piece if piece.pixel > _COARSE_PIXEL else mask_spans(piece, LINES[:, None] + _REACH)
