"""Fit the atmosphere to rows of an exposure: first alone, and then together with the stars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, ndimage

from mlccf_cli.base.arrays import Bools, Floats, Single, ratio, row_dot
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY
from mlccf_cli.fit.refine import Fit, refine
from mlccf_cli.model.atmosphere.absorber import (
    SPECTROGRAPH,
    WAVELENGTHS,
    Atmosphere,
    air_parameters,
    depths_of,
)
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.model.atmosphere.lines import STEP
from mlccf_cli.model.atmosphere.series_residuals import RowHabit
from mlccf_cli.model.atmosphere.transmission import Transmission
from mlccf_cli.model.components import Model
from mlccf_cli.model.light import Light, lights_of
from mlccf_cli.prepare.blocks import CELL, KNOT_SPACING, stack_rows
from mlccf_cli.prepare.normalisation import NormalisedBlock, normalise_block, row_slices
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.records.spectrum import MAX_BERV_KMS

_MAX_PASSES = 5
"""Of a rough fit, and of a fine one. Rows that have not settled by then are all but opaque."""
_ROUGH, _FINE = 0.05, 0.012
"""The steps, in the parameters' scales, at which those two fits end."""
_SEEN_SIGNIFICANCE = 8.0
"""Of the lines' depth. A star's own lines do not mimic so much."""
_LEAST_DEPTH = 0.15
"""In standard columns. Less than this of both gases is what a correction has left."""


@dataclass(frozen=True)
class AirRow:
    """One row as the fit leaves it, without its padding."""

    piece: Piece
    values: dict[str, Floats]
    passed: Floats
    star: Floats
    """The flux of the lights."""
    star_slope: Floats
    residual: Floats
    """In units of the continuum."""
    weight: Floats
    """The inverse variance of the noise in that."""
    known: Bools


@dataclass(frozen=True)
class AirFit:
    """The fit of the atmosphere to pieces in vacuum and in the observer's frame."""

    pieces: Sequence[Piece]
    """In the sequence of the rows."""
    first: Sequence[NormalisedBlock]
    """The blocks before any fit, with the weights of their noise alone."""
    air: Atmosphere
    fit: Fit

    @classmethod
    def rough(
        cls, pieces: Sequence[Piece], habits: Sequence[RowHabit | None], passes: int = _MAX_PASSES
    ) -> "AirFit":
        """With no star, in one pass and so many more. The pieces begin with the most telling."""
        pixel = float(np.median([x.pixel for x in pieces]))
        ordered, stacked = stack_rows(pieces, max(KNOT_SPACING, 40 * pixel))
        blocks, sigma_kms = [normalise_block(x) for x in stacked], max(1.2 * C_KMS * pixel, 1)
        known = {x.log_wave[0]: habit for x, habit in zip(pieces, habits, strict=True)}
        shift_kms = _locate_lines(
            blocks, [x.log_wave[0] for x in pieces[:3]], sigma_kms / C_KMS, pixel
        )
        model = Model(
            (air := Atmosphere(known),), air_parameters(C_KMS * pixel, sigma_kms, shift_kms)
        )
        usual = [
            x.offsets if (x := known[row.log_wave[0]]) else [0] * len(SPECTROGRAPH)
            for row in ordered
        ]
        for name, offsets in zip(SPECTROGRAPH, np.array(usual, float).T, strict=True):
            model = model.changed(name, offsets=offsets, usual=offsets)
        fit = refine(model, blocks, weigh=None, tolerance=_ROUGH, passes=1)
        first = cls(ordered, blocks, air, fit)
        return first._continued(air, (), fit.model, _ROUGH, passes) if first.is_seen else first

    def fine(
        self, stars: Model | None = None, frame: ObserverFrame | None = None, *, moved: bool = False
    ) -> "AirFit":
        """Go on to the end, with the ``stars`` of a fit in this ``frame`` if there are any.

        ``moved``: they were found on the wavelengths that the atmosphere's lines had set.
        """
        model, sigma, air = self.fit.model, self.sigma_kms, self.air
        for name in WAVELENGTHS:
            prior = model[name].prior[0], sigma * (10 if name == "shift" else 0.3)
            changes = {"scale": 1.6 * sigma, "scatter": sigma / 8, "fits_scatter": True}
            model = model.changed(name, prior=prior, **changes)
        lights = [replace(x, is_optional=True) for x in lights_of(stars or Model())]
        if stars is not None and frame is not None:
            air = replace(air, to_lights=frame.undone, moves_lights=moved)
            model = (stars + model).changed("depth", offsets=0.0, scatter=stars["depth"].value)
        for light in lights:
            scale = max(model[light.lag].scale, 1.6 * to_lag(sigma))
            model = model.changed(light.lag, offsets=0.0, scatter=to_lag(sigma), scale=scale)
        return self._continued(air, lights, model, _FINE)

    def _continued(
        self,
        air: Atmosphere,
        lights: Sequence[Light],
        model: Model,
        tolerance: float,
        passes: int = _MAX_PASSES,
    ) -> "AirFit":
        def weigh(fit: Fit) -> list[NormalisedBlock]:
            sigma = math.exp(fit.model["log_sigma"].value) / C_KMS
            return [robustly_weighed(*x, sigma) for x in zip(fit.blocks, self.first, strict=True)]

        # What the last fit weighted down may be the lines of the stars that now join it.
        pairs = zip(self.fit.blocks, self.first, strict=True)
        blocks = [replace(x, inverse_variance=first.inverse_variance) for x, first in pairs]
        air = replace(air, water=float(depths_of(self.shared)[0]))
        model = replace(model, components=(*lights, air))
        fit = refine(model, blocks, weigh=weigh, tolerance=tolerance, passes=passes)
        return replace(self, air=air, fit=fit)

    @property
    def shared(self) -> dict[str, Floats]:
        """The values that all rows share."""
        return {name: np.array(x.value) for name, x in self.fit.model.parameters.items()}

    @property
    def sigma_kms(self) -> float:
        """Of the instrument's profile."""
        return math.exp(self.shared["log_sigma"])

    @property
    def is_seen(self) -> bool:
        """Whether the rough fit plainly shows the atmosphere's lines."""
        likelihood, depths = self.fit.likelihood, depths_of(self.fit.values)
        power = np.einsum("ir,rij,jr->r", depths, likelihood.equations.gram[:, :2, :2], depths)
        gain = power @ (likelihood.equations.n_pixels / likelihood.squares)
        return bool(gain > _SEEN_SIGNIFICANCE**2 and depths_of(self.shared).max() > _LEAST_DEPTH)

    @cached_property
    def rows(self) -> list[AirRow]:
        """Each row, with the model drawn at the fitted values."""
        rows: list[AirRow] = []
        for data, first, own in zip(
            self.fit.blocks, self.first, row_slices(self.first), strict=True
        ):
            model = self.fit.model.draw(data, {name: x[own] for name, x in self.fit.values.items()})
            slope = sum((a * g.slope for a, g in model.lights.values()), 0 * data.flux)
            weight = first.inverse_variance * (data.continuum / first.sigma[:, None]) ** 2
            known = np.broadcast_to(model.known, weight.shape) & first.kept
            for arrays in zip(
                model.passed,
                ratio(model.flux, model.passed, 1),
                slope,
                data.flux,
                weight,
                known,
                strict=True,
            ):
                piece = self.pieces[len(rows)]
                values = {name: x[len(rows)] for name, x in self.fit.values.items()}
                rows.append(AirRow(piece, values, *(x[: len(piece.flux)] for x in arrays)))
        return rows


def robustly_weighed(
    data: NormalisedBlock, first: NormalisedBlock, sigma: float
) -> NormalisedBlock:
    """A pixel three sigmas off has half its weight: it holds a star's line, or the sky's."""
    pulls = data.flux * data.continuum * np.sqrt(first.inverse_variance) * (data.weight > 0)
    sizes = np.sort(np.abs(pulls[:, ::4]), axis=1)
    middle = sizes.shape[1] - 1 - np.count_nonzero(sizes, axis=1) // 2
    scaled = pulls / (SIGMA_PER_MAD * sizes[np.arange(len(sizes)), middle, None] + TINY)
    kept = 1 / (1 + np.minimum(np.abs(scaled) / 3, 1e6) ** 2) / local_excess(scaled)
    # What exceeds the noise is a misfit of lines, and is alike over the width of one.
    misfit = 1 - ratio(first.sigma**2 * data.count, row_dot(kept * pulls, pulls), 1)
    pixels = sigma * data.count / np.ptp(data.block.log_wave[:, [0, -1]], axis=1)
    return replace(
        data,
        inverse_variance=first.inverse_variance * kept,
        pixels_per_sample=1 + 4 * pixels * misfit.clip(0),
    )


def local_excess(pulls: Floats) -> Floats:
    """How many times 1 the variance of pulls is around each pixel, where that is clearly more.

    At an order's ends, neither its blaze nor its wavelengths keep to a smooth curve.
    """
    squares = ndimage.uniform_filter1d(pulls.clip(-10, 10) ** 2, 2 * CELL)
    counted = ndimage.uniform_filter1d((pulls != 0).astype(Single), 2 * CELL)
    return np.asarray(np.maximum(squares / np.maximum(counted, 0.1) - 1, 1))


def _locate_lines(
    blocks: Sequence[NormalisedBlock], starts: Sequence[float], sigma: float, pixel: float
) -> float:
    """Where the lines lie in km/s, by their correlation with the rows that have these starts.

    They may be off by a barycentric correction. A low peak leaves them at their place.
    """
    step, furthest = max(sigma / 2, STEP), to_lag(MAX_BERV_KMS + 5) + 2 * pixel
    reach = math.ceil(max(4 * furthest, 20 * sigma) / step)
    total, lags = np.zeros(2 * reach + 1), step * np.arange(-reach, reach + 1)
    rows = (
        row
        for data in blocks
        for row in zip(data.block.log_wave, data.flux * (data.weight > 0), strict=True)
    )
    for x, flux in (row for row in rows if row[0][0] in starts):
        grid = np.arange(x[0] - (reach + 2) * step, x[-1] + (reach + 2) * step, step)
        lines = Transmission.over(grid[0], grid[-1], 1, 1, sigma).at(grid)[0]
        lines -= ndimage.uniform_filter1d(lines, 41)
        echo = fft.irfft(
            fft.rfft(np.interp(grid, x, flux.clip(-1, 1), 0, 0)) * fft.rfft(lines).conj(), len(grid)
        )
        total += np.r_[echo[-reach:], echo[: reach + 1]]
    top = int(np.argmax(np.where(np.abs(lags) <= furthest, total, -np.inf)))
    noise = SIGMA_PER_MAD * np.median(np.abs(total[np.abs(lags - lags[top]) > 4 * sigma]))
    return float(C_KMS * lags[top]) if total[top] > max(4.5 * noise, 1.5 * total[reach]) else 0.0
