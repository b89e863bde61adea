"""Fit a gas cell to rows of an exposure: first alone, and then together with the stars."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, ratio, row_dot, sorted_median
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY
from mlccf_cli.fit.atmosphere import robustly_weighed
from mlccf_cli.fit.cell_search import CellLines
from mlccf_cli.fit.refine import Fit, learn_noise, refine
from mlccf_cli.fit.telluric_zero_point import WIND_KMS
from mlccf_cli.model.atmosphere.series_residuals import Habits, RowKey
from mlccf_cli.model.cell import DEPTH_OFFSET, FineAir
from mlccf_cli.model.components import Model, Parameter
from mlccf_cli.model.light import stars_of
from mlccf_cli.model.profile import SCALE_TERMS, SHAPES, FineSpectrum, Spectrograph
from mlccf_cli.model.sharp_stars import SharpStars
from mlccf_cli.prepare.blocks import CELL, KNOT_SPACING, stack_rows
from mlccf_cli.prepare.normalisation import NormalisedBlock, normalise_block, row_slices
from mlccf_cli.prepare.pieces import Piece

_ROUGH, _FINE = 0.05, 0.01
"""The steps, in the parameters' scales, at which a rough and a fine fit end."""
_ROUGH_PASSES, _FINE_PASSES = 5, 6
"""Rows that have not settled by then hold little information."""
_SEEN_SIGMAS, _LEAST_DEPTH = 6.0, 0.1
"""The cell is there if its depth has this significance, and this share of the laboratory's."""
_ROWS_FOR_SCATTER = 4
"""Fewer rows cannot tell how far their wavelengths differ, so each keeps to its own lines."""
_AIR_SHIFT_KMS = 0.05
"""How far winds, and the laboratory's zero point, may part the air's lines from the cell's."""
_SLOPES = {
    "h2_tilt": ("h2", 1),
    "h2_bend": ("h2", 2),
    "h3_tilt": ("h3", 1),
    "sharpening_tilt": ("star1.sharpening", 1),
}
"""What changes along an order."""
STAR_SCALE = {f"star_wave{n}": ("star1.lag", n) for n in (1, 2, 3)}
"""The terms that let the first template's wavelengths differ from the cell's along a row."""
_ALLOWED_EXCESS, WORST_EXCESS = 1.4, 4.0
"""Chance gives a stretch the first times its row's usual variance. With the second, the model
does not hold there, as at the end of an order whose wavelengths are far off."""
_OPAQUE_AIR, _ABSORBED = 0.4, 0.05
"""Where the air passes less than the first, a pixel is left out. The misfit of its lines is
measured where they are deeper than the second."""


@dataclass(frozen=True)
class CellFit:
    """The fit of a cell, the air and the stars, through the spectrograph's profile."""

    pieces: Sequence[Piece]
    """In the sequence of the rows; in vacuum and in the observer's frame."""
    first: Sequence[NormalisedBlock]
    """The blocks before any fit."""
    spectrograph: Spectrograph
    fit: Fit
    doubts: Sequence[Floats] = ()
    """For each block, the variance that the fit gave each pixel, over that of its noise."""
    misses: Sequence[Floats] = ()
    """For each block, what a series says the model lacks. The fit's pixels are divided by it."""
    water: float = 1.0
    """The rough fit's depth of water, with which that changes."""
    air_shifts: Floats | float = np.nan
    """Where the series has the air's lines against the cell's, in each row; NaN if unknown."""

    @classmethod
    def rough(cls, lines: CellLines, *, with_air: bool) -> "CellFit":
        """With a Gaussian profile and no star, whose lines count as outliers."""
        (ordered, blocks), sigma = _stacked(lines.rows), lines.sigma_kms
        spectrograph = Spectrograph((lines.cell, *[FineAir()] * with_air))
        parameters = _rough_parameters(sigma, lines.shift_kms)
        model = Model((spectrograph,), {name: parameters[name] for name in spectrograph.names})

        def weigh(fit: Fit) -> list[NormalisedBlock]:
            width = math.exp(fit.model["log_sigma"].value) / C_KMS
            return [robustly_weighed(*x, width) for x in zip(fit.blocks, blocks, strict=True)]

        fit = refine(model, blocks, weigh=weigh, tolerance=_ROUGH, passes=_ROUGH_PASSES)
        return cls(ordered, blocks, spectrograph, fit)

    def moved_to(self, rows: Sequence[Piece]) -> "CellFit":
        """A rough fit's values, on the same rows with another flux."""
        ordered, blocks = _stacked(rows)
        return replace(self, pieces=ordered, first=blocks, fit=replace(self.fit, blocks=blocks))

    def with_habits(self, habits: Habits | None) -> "CellFit":
        """A rough fit, with what the model misses in each exposure of a series taken out."""
        shared = self.fit.model.parameters
        water = math.exp(shared["water"].value) - DEPTH_OFFSET if "water" in shared else 0.0
        keys, misses, blocks, shifts = iter(self.keys), [], [], []
        for data, places in zip(self.fit.blocks, self.places, strict=True):
            own = [(x, habits and habits.get(next(keys), x)) for x in places]
            misses.append(np.array([its.factor(x, water) if its else 1 + 0 * x for x, its in own]))
            shifts += [its.offsets[0] if its else np.nan for _, its in own]
            flux = data.block.flux / misses[-1].astype(data.block.flux.dtype)
            blocks.append(replace(data, block=replace(data.block, flux=flux)))
        fit = replace(self.fit, blocks=blocks)
        return replace(self, fit=fit, misses=misses, water=water, air_shifts=np.array(shifts))

    @property
    def keys(self) -> list[RowKey]:
        """Each row's order, and its number within that."""
        starts = [(x.order, x.log_wave[0]) for x in self.pieces]
        return [(n, sum(n == m and y <= x for m, y in starts)) for n, x in starts]

    def with_stars(self, stars: SharpStars, found: Model, *, frees_scale: bool) -> "CellFit":
        """Go on to the end, with stars that start where ``found`` has them.

        ``frees_scale``: the first template's wavelengths may differ from the cell's along a row.
        """
        spectrograph = Spectrograph(
            (stars, *self.spectrograph.factors), _SLOPES | (STAR_SCALE if frees_scale else {})
        )
        parameters = {**self.fit.model.parameters, **_star_parameters(found, self.sigma_kms)}
        parameters |= dict.fromkeys(_SLOPES, Parameter(0.0, 1.0, is_held=True, prior=(0.0, 0.0)))
        model = Model((spectrograph,), {name: parameters[name] for name in spectrograph.names})
        air = [1 - ndimage.minimum_filter1d(x, 3) for x in self.alone(FineAir)]
        blocks = [
            replace(x, inverse_variance=first.inverse_variance * (its < 1 - _OPAQUE_AIR))
            for x, first, its in zip(self.fit.blocks, self.first, air, strict=True)
        ]
        doubts: list[Floats] = []

        def weigh(fit: Fit) -> list[NormalisedBlock]:
            width = math.exp(fit.model["log_sigma"].value) / C_KMS
            weighed = [_with_misfit(*x, width) for x in zip(learn_noise(fit), air, strict=True)]
            doubts[:] = [x[1] for x in weighed]
            return [x[0] for x in weighed]

        fit = refine(model, blocks, weigh=weigh, tolerance=_ROUGH, passes=_ROUGH_PASSES - 1)
        model = _with_profile_free(fit.model, len(self.pieces))
        if (known := np.isfinite(self.air_shifts)).any():
            # Only winds then part the two, so the air's lines are a ruler too.
            usual, scatter = (
                np.nan_to_num(self.air_shifts),
                np.where(known, WIND_KMS / 2, _AIR_SHIFT_KMS),
            )
            tied = {"prior": (0.0, WIND_KMS), "scatter": scatter, "fits_scatter": False}
            model = model.changed("air_shift", offsets=usual, usual=usual, **tied)
        fit = refine(model, weigh(fit), weigh=weigh, tolerance=_FINE, passes=_FINE_PASSES)
        return replace(self, spectrograph=spectrograph, fit=fit, doubts=doubts)

    @property
    def sigma_kms(self) -> float:
        """Of the profile's Gaussian."""
        return math.exp(self.fit.model["log_sigma"].value)

    @property
    def is_seen(self) -> bool:
        """Whether the fit plainly shows the cell's lines."""
        factor = math.exp(self.fit.model["cell"].value)
        likelihood, k = self.fit.likelihood, self.spectrograph.names.index("cell")
        equations = likelihood.equations
        information = equations.gram[:, k, k] @ (equations.n_pixels / likelihood.squares)
        least = _SEEN_SIGMAS * factor / math.sqrt(abs(information) + TINY)
        return factor - DEPTH_OFFSET > max(_LEAST_DEPTH, least)

    def alone(self, *kinds: type[FineSpectrum]) -> list[Floats]:
        """For each block, only these kinds of factor as the spectrograph sees them."""
        factors = tuple(x for x in self.spectrograph.factors if isinstance(x, kinds))
        model = Model((Spectrograph(factors),))
        return [
            model.draw(data, {name: x[own] for name, x in self.fit.values.items()}).flux
            if factors
            else np.ones_like(data.flux)
            for data, own in zip(self.first, row_slices(self.first), strict=True)
        ]

    @cached_property
    def places(self) -> list[Floats]:
        """For each block, the true ln(lambda) of its pixels."""
        return [
            self.spectrograph.calibrate(
                data.block.log_wave, {name: x[own] for name, x in self.fit.values.items()}
            )
            for data, own in zip(self.first, row_slices(self.first), strict=True)
        ]

    def by_rows(self, blocks: Sequence[Floats]) -> list[Floats]:
        """Arrays of the blocks, as one for each piece, without the padding."""
        rows = (row for block in blocks for row in block)
        return [row[: len(piece.flux)] for row, piece in zip(rows, self.pieces, strict=True)]


def _stacked(rows: Sequence[Piece]) -> tuple[list[Piece], list[NormalisedBlock]]:
    pixel = float(np.median([x.pixel for x in rows]))
    ordered, blocks = stack_rows(rows, max(KNOT_SPACING, 40 * pixel))
    return ordered, [normalise_block(x) for x in blocks]


def _rough_parameters(sigma_kms: float, shift_kms: float) -> dict[str, Parameter]:
    lowest, highest, start = np.log(np.array([0, 40, 1]) + DEPTH_OFFSET)
    depth = Parameter(start, 2.0, (start, 2.0), bounds=(lowest, highest), scatter=0.05)
    held = Parameter(0.0, 1.0, (0.0, 0.0), is_held=True)
    term = Parameter(0.0, 2 * sigma_kms, (0.0, 0.3 * sigma_kms), scatter=sigma_kms / 10)
    widths = math.log(0.3 * sigma_kms), math.log(15 * sigma_kms)
    return {
        **dict.fromkeys(("cell", "water", "dry"), depth),
        **dict.fromkeys(("air_shift", *SHAPES), held),
        **dict.fromkeys(SCALE_TERMS, term),
        "log_sigma": Parameter(math.log(sigma_kms), 1.0, bounds=widths),
        "wave0": replace(
            term, value=shift_kms, prior=(shift_kms, 10 * sigma_kms), scatter=sigma_kms / 2
        ),
    }


def _star_parameters(found: Model, sigma_kms: float) -> dict[str, Parameter]:
    """Each row has its own velocity and depth, as it has in the fit that follows."""
    parameters: dict[str, Parameter] = {}
    width = to_lag(sigma_kms)
    values = found.values(np.size(found["depth"].offsets))
    for light in stars_of(found):
        depth = float(np.median(light.amplitude(values, np.array(light.pivot or 0.0))))
        lag, scale = found[light.lag].value, max(found[light.lag].scale, width)
        parameters |= {
            light.lag: Parameter(lag, scale, scatter=scale),
            f"{light.name}.depth": Parameter(depth, 1.0, bounds=(0, np.inf), scatter=0.3 * depth),
            f"{light.name}.sharpening": Parameter(0.3, 1.5, (0.0, 3.0), bounds=(-50, 2)),
            f"{light.name}.flat_top": Parameter(0.0, 1.0, (0.0, 0.0), is_held=True),
        }
    return parameters | dict.fromkeys(
        STAR_SCALE, Parameter(0.0, 2 * width, (0.0, width / 3), scatter=width / 10)
    )


def _with_profile_free(model: Model, n_rows: int) -> Model:
    """The Gaussian is now held, so that the flux is linear in the profile's other terms. The data
    say how far the rows differ in each term, and so how much a row with few lines may borrow."""
    sigma_kms = math.exp(model["log_sigma"].value)
    model = model.changed("log_sigma", is_held=True, prior=(0.0, 0.0))
    free = {"is_held": False, "scale": 1.0, "scatter": 0.02, "fits_scatter": True}
    for name in model.parameters:
        if name in (*SHAPES, *_SLOPES) or name.endswith(".flat_top"):
            model = model.changed(name, prior=(0.0, 0.3), **free)
        elif name.endswith(".sharpening"):
            model = model.changed(name, scatter=0.1, fits_scatter=True)
        elif name in SCALE_TERMS and n_rows >= _ROWS_FOR_SCATTER:
            model = model.changed(name, scale=sigma_kms, scatter=sigma_kms / 20, fits_scatter=True)
        elif name in ("cell", *STAR_SCALE):
            model = model.changed(name, fits_scatter=True)
        elif name == "air_shift":
            model = model.changed(name, prior=(0.0, _AIR_SHIFT_KMS), **free)
    return model


def _with_misfit(
    data: NormalisedBlock, air: Floats, sigma: float
) -> tuple[NormalisedBlock, Floats]:
    """The block with less weight wherever the model fits worse than in the rest of its row, and
    the factor on each pixel's variance. ``air`` is the depth of the atmosphere's lines."""
    weight = data.inverse_variance * data.continuum**2
    lit, squares = (data.weight > 0) & data.kept, weight * data.flux**2
    doubt = np.ones_like(squares)
    for i in np.flatnonzero(lit.sum(axis=1) > MIN_PIXELS):
        deep, clear = lit[i] & (air[i] > _ABSORBED), lit[i] & (air[i] <= _ABSORBED)
        if min(deep.sum(), clear.sum()) > MIN_PIXELS:
            lever, usual = weight[i] * air[i] ** 2, sorted_median(squares[i, clear]) + TINY
            misfit = max(sorted_median(squares[i, deep]) / usual - 1, 0)
            doubt[i] += misfit * lever / (sorted_median(lever[deep]) + TINY)
        pulls = squares[i] / doubt[i]
        pulls /= SIGMA_PER_MAD**2 * sorted_median(pulls[lit[i]]) + TINY
        sums = (ndimage.uniform_filter1d(x * lit[i], 2 * CELL) for x in (pulls.clip(0, 100), 1.0))
        local = next(sums) / np.maximum(next(sums), 0.1)
        excess = local / (_ALLOWED_EXCESS * np.quantile(local[lit[i]], 0.4) + TINY)
        doubt[i] *= np.maximum(excess, 1) * np.maximum(excess / WORST_EXCESS, 1) ** 2
    # What exceeds the noise is a misfit of lines, and is alike over the width of one.
    weight = weight * lit / doubt
    noise = replace(data, weight=weight).sigma ** 2 * lit.sum(axis=1)
    misfit_share = 1 - ratio(noise, row_dot(weight * data.flux, data.flux), 1)
    pixels = sigma * data.flux.shape[1] / np.ptp(data.block.log_wave[:, [0, -1]], axis=1)
    worth = 1 + np.maximum(2 * math.sqrt(math.pi) * pixels - 1, 0) * misfit_share.clip(0)
    inverse_variance = data.inverse_variance / doubt
    return replace(data, inverse_variance=inverse_variance, pixels_per_sample=worth), doubt
