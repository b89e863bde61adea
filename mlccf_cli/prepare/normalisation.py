"""A first guess at continuum, blaze and noise, from the flux alone. It serves to find the peak."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Ints, column, ratio, row_dot
from mlccf_cli.kernels.spline_fit import SplineFit, smooth
from mlccf_cli.prepare import noise
from mlccf_cli.prepare.blocks import (
    CELL,
    MIN_SEGMENTS,
    Block,
    is_broad,
    join_short_rows,
    knot_spacing,
    spline_layout,
    stack_rows,
)
from mlccf_cli.prepare.outliers import clip_to_envelope
from mlccf_cli.prepare.pieces import Piece

MIN_CONTINUUM = 1e-3
"""Where the continuum falls below this share of the row's mean, there is no light to use."""
MIN_VARIATION = 1e-4
"""A row that varies less is constant but for rounding, and would be scaled up to look like data."""
_NO_CONTINUUM, _PEDESTAL = 0.1, 6
"""A row whose mean is under the first times its rms gets a continuum of the second times its rms,
which keeps it positive."""
_FINEST_KNOTS, _LEAST_SEGMENT = 4.0, 16
"""Beside broad lines, knots come within so many line widths of each other, but no fewer pixels."""


@dataclass(frozen=True)
class NormalisedBlock:
    """A block as the correlation takes it: ``flux`` is the paper's f, in units of the continuum."""

    block: Block
    flux: Floats
    weight: Floats
    continuum: Floats
    coefficients: Floats
    """Of the continuum's spline."""
    inverse_variance: Floats
    """Of ``block.flux``; zero at a bad pixel."""
    suspect: Bools
    """Outside the envelope: a cosmic ray, unless the template proves to have it too."""
    kept: Bools
    """False at the pixels that a fit leaves out as outliers."""
    pedestal: Bools
    """Rows that came with no continuum, and were given a constant one."""
    halvings: int | None = None
    """Beside broad lines: how often a fit halves the segments, and then holds them by stiffness."""
    stiffness: Floats | None = None
    pixels_per_sample: Floats | float = 1.0
    """In each row: the pixels that are worth one independent sample."""

    @property
    def is_broad(self) -> bool:
        """Whether its continuum is that for broad lines."""
        return self.halvings is not None

    @property
    def n_segments(self) -> int:
        """Of the continuum's spline."""
        return int(self.coefficients.shape[1] - 3)

    @property
    def centres(self) -> Floats:
        """The ln(lambda) of each row's middle."""
        return np.asarray(self.block.log_wave[:, [0, -1]].mean(axis=1))

    @cached_property
    def count(self) -> Ints:
        """The pixels that each row has in use."""
        return np.array([np.count_nonzero(row) for row in self.weight > 0])

    @cached_property
    def sigma(self) -> Floats:
        """Each row's noise where the weight is 1."""
        return noise.pixel_sigma(self.flux, self.weight)

    @property
    def n_pixels(self) -> Floats:
        """The paper's N: each row's independent pixels, less the fitted parameters."""
        return np.maximum(self.count - self.block.n_parameters, 1) / self.pixels_per_sample


def level_block(block: Block) -> tuple[Block, Floats, Bools]:
    """The block with a mean flux of 1 in each row, that flux clipped, and the rows with a pedestal.

    A row whose mean is near zero or negative has no continuum to divide by, so one is added.
    """
    clipped = clip_to_envelope(block.flux, block.good)
    ones = block.good.astype(clipped.dtype)
    count = row_dot(ones, ones)
    mean = ratio(row_dot(clipped, ones), count)
    rms = np.sqrt(ratio(row_dot(clipped, clipped), count))
    pedestal, flux = np.where(mean < _NO_CONTINUUM * rms, _PEDESTAL * rms, 0), block.flux
    if pedestal.any():
        flux, clipped = (x + column(pedestal, x) * ones for x in (flux, clipped))
    level = np.where(mean + pedestal > 0, mean + pedestal, 1)
    scale = column(1 / level, flux)
    return replace(block, flux=flux * scale, unit=block.unit * level), clipped * scale, pedestal > 0


def normalise_block(block: Block) -> NormalisedBlock:
    """Divide by a spline through the flux, lines and all. This serves to find the peak."""
    block, clipped, pedestal = level_block(block)
    suspect, ones = clipped != block.flux, block.good.astype(clipped.dtype)
    spline = SplineFit(ones, block.n_segments)
    coefficients = 1 + spline.solve(spline.moments(clipped - ones))
    continuum = spline.curve(coefficients)
    lit = block.good & (continuum > MIN_CONTINUUM)
    continuum = np.maximum(continuum, MIN_CONTINUUM)
    flux = (clipped / continuum - 1) * lit
    lit[row_dot(flux, flux) < MIN_VARIATION**2] = False

    counts = noise.model_counts(block, continuum)
    rough = noise.measure_roughness(block, clipped, counts, block.good & ~suspect, trends=False)
    inverse_variance = noise.inverse_variance(block, rough, counts, 0.0) * lit
    weight = inverse_variance * continuum * continuum
    return NormalisedBlock(
        block, flux, weight, continuum, coefficients, inverse_variance, suspect, ~suspect, pedestal
    )


def row_slices(blocks: Sequence[NormalisedBlock]) -> list[slice]:
    """The place of each block among the rows of all."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *(len(x.flux) for x in blocks)]))]


class PieceStack:
    """An exposure's pieces. It keeps their last normalisation, which most templates can share."""

    def __init__(self, pieces: Sequence[Piece]) -> None:
        self.pieces = pieces
        self._layouts: list[tuple[int, int]] | None = None
        self._last: tuple[list[Piece], list[NormalisedBlock]] = [], []

    def normalise(self, line_width: float) -> tuple[list[Piece], list[NormalisedBlock]]:
        """The pieces in the sequence of the rows, and the blocks. Lines this wide are spared."""
        spacing = knot_spacing(line_width)
        rows = join_short_rows(self.pieces, spacing)
        layouts = [spline_layout(row, spacing, MIN_SEGMENTS) for row in rows]
        if layouts != self._layouts:
            ordered, blocks = stack_rows(rows, spacing)
            self._layouts, self._last = layouts, (ordered, [normalise_block(x) for x in blocks])
        ordered, normalised = self._last
        return ordered, [
            _for_broad(x, line_width) if is_broad(line_width) else x for x in normalised
        ]


def _for_broad(data: NormalisedBlock, line_width: float) -> NormalisedBlock:
    block = data.block
    span = float(np.ptp(block.log_wave[:, [0, -1]], axis=1).max()) / block.n_segments
    pixels = block.flux.shape[1] // block.n_segments
    wanted = math.ceil(math.log2(span / (_FINEST_KNOTS * line_width)))
    halvings = max(0, min(wanted, int(math.log2(min(pixels / _LEAST_SEGMENT, CELL)))))
    # The first spline gave all pixels one weight. What it left under the true weights could match
    # a broad line's wings better than the line does.
    slow = smooth(data.flux, data.weight, data.n_segments)
    return replace(data, flux=data.flux - slow, halvings=halvings)
