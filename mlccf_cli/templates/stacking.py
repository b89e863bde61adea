"""Running sums of exposures on one grid, from which any one of them can be taken out again."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import fft, ndimage
from scipy.linalg import block_diag

from mlccf_cli.base.arrays import Bools, Floats, Single, column, erode, ratio, row_dot
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.kernels.spline_fit import SplineFit
from mlccf_cli.prepare.normalisation import MIN_CONTINUUM, PieceStack
from mlccf_cli.prepare.outliers import find_spikes
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.templates.denoise import low_pass
from mlccf_cli.templates.gridded import GriddedSpectrum
from mlccf_cli.templates.septic import b_spline_terms
from mlccf_cli.templates.template import Template

MAX_SHARE = 0.8
"""What is left of the light is divided by, so no more than this is taken out as another's."""
_FADE_PIXELS = 24
"""A row's weight rises from its ends over this many pixels, or two line widths, to leave no
step."""
_UNGUIDED_WEIGHT = 0.003
"""Of a pixel that the guide lacks, in the continuum: it counts only where nothing else does."""
_WINDOW = 1024
"""In grid points: the stretches whose power spectra show where the noise begins."""
_TO_POWERS = block_diag(b_spline_terms(5), b_spline_terms(1)).astype(Single)
"""From six taps of flux and two of weight to the terms of their polynomials."""
_ROUNDING = 1e-6
"""What is left of the weight when the only exposure is taken out."""
_LEAST_WEIGHT = 0.03
"""Of the highest nearby."""
_BAND, _LOWER_BAND, _UPPER_BAND, _LEVEL_FLOOR = 0.04, 0.26, 0.34, 1.5
"""In cycles a pixel: the half-width and middles of two bands. Lines fall between them by more than
this factor, and noise does not."""
_DEAD_PIXEL = 0.2
"""A pixel with under this share of the guide's flux is no line."""
_LEAST_GUIDED = 0.1
"""A row with a smaller share of its pixels on the guide has no sure continuum, and is left out."""


@dataclass(frozen=True, eq=False)
class WeightedSums:
    """Sums of weight and of weighted flux at each grid point."""

    weight: Floats
    total: Floats

    def __add__(self, other: "WeightedSums") -> "WeightedSums":
        return WeightedSums(self.weight + other.weight, self.total + other.total)

    def __iadd__(self, other: "WeightedSums") -> "WeightedSums":
        np.add(self.weight, other.weight, out=self.weight)
        np.add(self.total, other.total, out=self.total)
        return self

    def without(self, other: "WeightedSums") -> "WeightedSums":
        """Less one exposure's own sums."""
        weight = self.weight - other.weight
        return WeightedSums(weight * (weight > _ROUNDING * self.weight), self.total - other.total)


@dataclass(frozen=True)
class OtherLight:
    """A second star or sunlight in one exposure, to be taken out of it."""

    template: LogTemplate
    lag: float | None
    """None if it is not known: then only its continuum goes."""
    share: Callable[[Floats], Floats]
    """Of the light, by ln(lambda)."""
    depth: Callable[[Floats], Floats]
    """What its template's lines are multiplied by: the share, if that template is right."""

    @classmethod
    def by_rows(
        cls, template: LogTemplate, lag: float, centres: Floats, depths: Floats
    ) -> "OtherLight":
        """One whose share is the depth of its lines in the rows with these centres."""
        order = np.argsort(centres)
        depth = partial(_between, centres[order], np.clip(depths[order], 0, MAX_SHARE))
        return cls(template, lag, depth, depth)

    def light(self, log_wave: Floats) -> tuple[Floats, Floats]:
        """Its share of each row's light, and its flux."""
        centres = log_wave[:, [0, -1]].mean(axis=1)
        share, depth = (of(centres).astype(Single)[:, None] for of in (self.share, self.depth))
        if self.lag is None:
            return share, share
        shape = self.template.shifted(log_wave, self.lag)
        return share, share + depth * np.where(shape.covered, shape.lines + shape.baseline - 1, 0)


def _between(centres: Floats, depths: Floats, log_wave: Floats) -> Floats:
    return np.asarray(np.interp(log_wave, centres, depths))


@dataclass(frozen=True)
class StackingGrid:
    """The uniform ln(lambda) grid on which exposures are added, two points to a pixel."""

    start: float
    step: float
    size: int
    pixel: float

    @classmethod
    def around(cls, pieces: Sequence[Piece], margin: float) -> "StackingGrid":
        """One that spans these pieces, and a margin at each end."""
        pixel = float(np.median([np.ptp(piece.log_wave) / len(piece.flux) for piece in pieces]))
        start = min(piece.log_wave[0] for piece in pieces) - margin
        span = max(piece.log_wave[-1] for piece in pieces) + margin - start
        return cls(float(start), pixel / 2, math.ceil(2 * span / pixel), pixel)

    def blank(self) -> WeightedSums:
        """Sums of no exposure."""
        return WeightedSums(np.zeros(self.size), np.zeros(self.size))

    def layer(
        self, stack: PieceStack, lag: float, guide: Template, others: Sequence[OtherLight]
    ) -> WeightedSums:
        """One exposure at rest, on the guide's continuum, weighted by its noise, less outliers."""
        sums = WeightedSums(np.zeros(self.size, Single), np.zeros(self.size, Single))
        for log_wave, flux, weight, model in _level_rows(stack, lag, guide, others):
            first, last = np.ceil((log_wave[[0, -1]] - self.start) / self.step).clip(0, self.size)
            pixels, good = np.arange(len(flux), dtype=float), weight > 0
            at = np.interp(self.start + self.step * np.arange(first, last), log_wave, pixels)
            if not good.all():
                # A hole takes the guide's shape, so that interpolation holds right up to its edges.
                flux[~good] = model[~good] + np.interp(
                    pixels[~good], pixels[good], (flux - model)[good]
                )
            length = max(_FADE_PIXELS, min(round(2 * guide.log.scale / self.pixel), len(flux) // 4))
            fade = (np.arange(length, dtype=Single) / length) ** 2
            weight[:length] *= fade
            weight[-length:] *= fade[::-1]
            flux, shares = _resample(flux, weight, good, at)
            sums.weight[int(first) : int(last)] += shares
            sums.total[int(first) : int(last)] += shares * flux
        return sums

    def star(self, layer: WeightedSums, cutoff: float | None) -> GriddedSpectrum:
        """The mean of the sums, with frequencies above ``cutoff`` filtered out."""
        # Where a few faint edge pixels are all there is, the mean is noise.
        nearby = ndimage.maximum_filter1d(layer.weight, 16 * _FADE_PIXELS)
        known = layer.weight > _LEAST_WEIGHT * nearby
        star = GriddedSpectrum(
            self.start, self.step, ratio(layer.total, layer.weight), known, self.pixel
        )
        if cutoff is None or not known.any():
            return star
        # Beside a hole the filter has seen a guess.
        inner = erode(known, 2)
        smooth = low_pass((star.filled().flux - 1).astype(Single), cutoff).astype(float) + 1
        return replace(star, flux=smooth, known=inner)

    def noise_cutoff(self, first: WeightedSums, second: WeightedSums) -> float | None:
        """The frequency above which two halves of the exposures show more noise than lines."""
        halves = [self.star(layer, None) for layer in (first, second)]
        both = halves[0].known & halves[1].known
        window = min(_WINDOW, 2 ** int(math.log2(self.size / 4)))
        count = self.size // window
        wanted = both[: count * window].reshape(count, window).mean(axis=1) > 0.5
        if not wanted.any():
            return None
        transforms = []
        for half in halves:
            cut = (
                replace(half, known=both).filled().flux[: count * window].reshape(count, -1)[wanted]
            )
            transforms.append(
                fft.rfft((cut - cut.mean(axis=1, keepdims=True)) * np.hanning(window))
            )
        differing = np.abs(transforms[0] - transforms[1]) ** 2 / 4
        scale = ratio(1.0, differing[:, 1:].sum(axis=1))
        shared = scale @ (transforms[0] * transforms[1].conj()).real
        noise = scale @ differing
        # Flat-field noise is the same in every exposure, so the halves share it, and it would hold
        # the velocities to the detector. Like photon noise, it shows as a level floor of power.
        per_pixel = fft.rfftfreq(window, self.step / self.pixel)
        lower, upper = (
            np.mean((shared + noise)[np.abs(per_pixel - middle) < _BAND])
            for middle in (_LOWER_BAND, _UPPER_BAND)
        )
        if lower < _LEVEL_FLOOR * upper:
            shared, noise = shared + noise - lower, np.maximum(noise, lower)
        noisy = ndimage.uniform_filter1d(shared, 5) < ndimage.uniform_filter1d(noise, 5)
        return max(int(noisy.argmax()), 3) / window if noisy.any() else None


def _resample(flux: Floats, weight: Floats, good: Bools, at: Floats) -> tuple[Floats, Floats]:
    """At fractional pixels: the flux by a spline of degree 5, and the weight between good pixels.

    All that a point needs is fetched as one row of a table. scipy's own takes four times as long.
    """
    spline = ndimage.spline_filter1d(flux, 5, output=Single, mode="mirror")
    padded, size = np.concatenate([spline[2:0:-1], spline, spline[-2:-4:-1]]), len(flux) - 1
    whole = good[:-1] & good[1:]
    taps = [padded[k : k + size] for k in range(6)]
    table = np.stack([*taps, weight[:-1] * whole, weight[1:] * whole], axis=1)
    index = np.minimum(at.astype(np.intp), size - 1)
    u, terms = (at - index).astype(Single), _TO_POWERS @ table.take(index, axis=0).T
    values = terms[5] * u
    for term in terms[4:0:-1]:
        values += term
        values *= u
    return values + terms[0], terms[6] + u * terms[7]


def _level_rows(
    stack: PieceStack, lag: float, guide: Template, others: Sequence[OtherLight]
) -> Iterator[list[Floats]]:
    """Each row's ln(lambda) at rest, flux, inverse variance, and the guide's flux."""
    ordered, blocks = stack.normalise(guide.log.scale)
    lengths = iter(len(piece.flux) for piece in ordered)
    # Among orders that have a continuum, one with none has no light.
    has_continuum = np.concatenate([data.pedestal for data in blocks]).mean() < 1 / 2
    for data in blocks:
        block = data.block
        shape = guide.log.shifted(block.log_wave, lag)
        model, guided, flux = shape.lines + shape.baseline, shape.covered, block.flux
        good, keep = data.inverse_variance > 0, ~data.suspect
        precision = data.inverse_variance / column(data.sigma**2, flux)
        # Where the guide has nothing, its mean level keeps the continuum from running wild.
        covered = (good & guided).astype(flux.dtype)
        level = column(ratio(row_dot(covered, model), row_dot(covered, covered), fill=1.0), flux)
        model = np.where(guided, model, level)
        own, share, stray = model, np.zeros((1, 1), Single), np.zeros((1, 1), Single)
        for its_share, its_flux in (x.light(block.log_wave) for x in others):
            share = np.minimum(share + its_share, MAX_SHARE, dtype=Single)
            stray = np.add(stray, its_flux, dtype=Single)
            model = (1 - share) * own + stray
        for _ in range(2):
            carrier = precision * model * keep * np.maximum(covered, _UNGUIDED_WEIGHT)
            spline = SplineFit(carrier * model, block.n_segments)
            misfit = flux - data.continuum * model
            continuum = spline.curve(
                data.coefficients + spline.solve(spline.moments(carrier * misfit))
            )
            pulls = (flux - continuum * model) * np.sqrt(precision)
            # A dip below the guide may be the guide's own cosmic ray, so only a dead pixel goes.
            fault = (pulls > 0) | (flux < _DEAD_PIXEL * continuum * model)
            keep = ~(find_spikes(pulls, good & guided, data.suspect) & fault)
            keep &= guided | ~data.suspect
        lit = good & keep & (continuum > MIN_CONTINUUM)
        continuum = np.maximum(continuum, MIN_CONTINUUM)
        anchored = (good & guided).sum(axis=1) > _LEAST_GUIDED * good.sum(axis=1)
        anchored &= ~(data.pedestal & has_continuum)
        arrays = (
            block.log_wave - lag,
            (flux / continuum - stray) / (1 - share),
            precision * (continuum * (1 - share)) ** 2 * lit,
            own,
        )
        for i, usable in enumerate(anchored):
            length = next(lengths)
            if usable and arrays[2][i].any():
                yield [array[i, :length] for array in arrays]
