"""Spectral disentangling (Simon & Sturm 1994): the stars' spectra and lags that fit a whole series.

    flux_j(x) = 1 + sum_k S_k(x - lag_jk) + noise

Each S_k is a cubic spline, fitted to the files' own pixels. With the stars' coefficients
interleaved, the normal equations are banded, so the work grows in step with the pixels. What the
motion cannot tell apart, slow waves above all, is settled by a Gaussian prior about a template.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse

from mlccf_cli.base.arrays import Bools, Floats, Ints, Single
from mlccf_cli.base.statistics import TINY
from mlccf_cli.kernels.banded import Cholesky, normal_bands, smoothness_bands
from mlccf_cli.kernels.interpolation import Grid

_STRETCH_STEPS, _STRETCH_OVERLAPS = 3000, 10
"""The series is solved in stretches of at least so many grid steps, and so many overlaps."""
_TELLING_SHARE, _TELLING_STRETCHES = 0.7, 4
"""The lags are fitted to the stretches with this share of the lines, or to the best so many."""
_LEAST_COVER = 0.2
"""A point is known if it has this share of the pixels that the best nearby has."""
_DRAWS = 48
"""Of the posterior. Averaged over some points, they give its errors to a few percent."""
_AMOUNT_PRIOR = 0.5
"""How far, as a share, the depth of a star's lines may differ from that of its template."""


@dataclass(frozen=True)
class LevelledExposure:
    """An exposure's good pixels in rising ln(lambda). The flux is over its continuum, less 1."""

    log_wave: Floats
    flux: Floats
    root: Floats
    """One over each pixel's error."""


@dataclass(frozen=True)
class SpectrumPrior:
    """What is expected of each star's coefficients: a mean, and smooth noise about it."""

    means: Floats
    """[star, point]"""
    powers: Floats
    """Each star's variance about its mean, at long wavelengths."""
    lengths: Floats
    """In grid steps: over which that noise is smooth."""


@dataclass(frozen=True)
class Spectra:
    """Each star's coefficients, [star, point], and where the exposures cover them."""

    coefficients: Floats
    known: Bools


@dataclass(frozen=True)
class LagEquations:
    """The normal equations of all lags, and then of the means' amounts, with the spectra free."""

    normal: Floats
    pull: Floats
    held: Floats
    """The diagonal as it would be if the spectra were known."""


@dataclass(frozen=True)
class Separation:
    """A series with its stars at given lags, [exposure, star], and a grid for their spectra."""

    exposures: Sequence[LevelledExposure]
    lags: Floats
    start: float
    step: float
    prior: SpectrumPrior

    def grid(self, coefficients: Floats) -> Grid:
        """One star's coefficients as a function."""
        return Grid(self.start, self.step, coefficients, 3)

    def spectra(self, folds: Sequence[Ints] = ()) -> list[Spectra]:
        """From all the exposures; and then from all but those of each fold."""
        shape = 1 + len(folds), *self.prior.means.shape
        sums, cover, weight = (
            np.zeros(shape, Single),
            np.zeros(shape, Single),
            np.zeros(shape[1:], Single),
        )
        for stretch in self._stretches():
            whole = stretch.normal_equations()
            for i, fold in enumerate([None, *folds]):
                own = (0, 0) if fold is None else stretch.normal_equations(fold)
                bands, side = whole[0] - own[0], whole[1] - own[1]
                stretch.add(sums[i], stretch.factor(bands, self.prior).solve(side))
                stretch.add(cover[i], stretch.pixels_without(fold))
            stretch.add(weight, np.ones(len(whole[1])))
        cover = ndimage.uniform_filter1d(cover, 5)
        known = cover > _LEAST_COVER * ndimage.maximum_filter1d(cover, 2 * self._overlap) + TINY
        means = self.prior.means.astype(Single)
        return [
            Spectra(means + x / np.maximum(weight, TINY), k)
            for x, k in zip(sums, known, strict=True)
        ]

    def errors(self) -> Floats:
        """[star, point]: the posterior's sigma of each spectrum, from seeded draws."""
        (sums, weight), rng = np.zeros((2, *self.prior.means.shape)), np.random.default_rng(0)
        for stretch in self._stretches():
            bands, n_stars = stretch.normal_equations()[0], len(sums)
            noise = rng.standard_normal((bands.shape[1], _DRAWS))
            draws = stretch.factor(bands, self.prior).half_solve(noise, transposed=True)
            values = (np.roll(draws, n_stars, 0) + 4 * draws + np.roll(draws, -n_stars, 0)) / 6
            stretch.add(sums, np.mean(values**2, axis=1))
            stretch.add(weight, np.ones(len(values)))
        variances = ndimage.uniform_filter1d(sums / np.maximum(weight, TINY), 9)
        return np.asarray(np.sqrt(variances.clip(0)))

    def lag_equations(self) -> LagEquations:
        """For a Gauss-Newton step, from the stretches with the most lines."""
        parts = [x.lag_sums() for x in self._telling()]
        normal, pull, held = (np.sum(x, axis=0) for x in zip(*parts, strict=True))
        amounts = np.arange(self.lags.size, len(pull))
        normal[amounts, amounts] += _AMOUNT_PRIOR**-2
        return LagEquations(normal, pull, held)

    def with_likeliest_prior(self, least_powers: Floats, longest: float) -> "Separation":
        """With the powers and lengths of greatest marginal likelihood, in the best stretch."""
        stretch = next(self._telling())
        bands, side = stretch.normal_equations()

        def trial(logs: Floats) -> tuple[float, SpectrumPrior]:
            powers, lengths = np.exp(logs)
            prior = SpectrumPrior(
                self.prior.means, np.maximum(powers, least_powers), lengths.clip(1 / 3, longest)
            )
            factor, size = stretch.factor(bands, prior), len(side) // len(powers)
            volumes = [
                Cholesky(smoothness_bands(size, length) / power).log_determinant
                for power, length in zip(prior.powers, prior.lengths, strict=True)
            ]
            return float(side @ factor.solve(side) - factor.log_determinant + sum(volumes)), prior

        best, prior = trial(np.log([self.prior.powers, self.prior.lengths]))
        for stride in ((2.0, 0.5), (1.2, 0.3), (0.7, 0.2)):
            for i, k in np.ndindex(2, len(prior.powers)):
                for sign in (1, -1):
                    move = np.zeros((2, len(prior.powers)))
                    move[i, k] = sign * stride[i]
                    while (other := trial(np.log([prior.powers, prior.lengths]) + move))[
                        0
                    ] > best + 1:
                        best, prior = other
        return replace(self, prior=prior)

    @cached_property
    def _overlap(self) -> int:
        """In steps: twice the widest motion, over which one stretch fades into the next."""
        return 2 * math.ceil(float(np.ptp(self.lags, axis=0).max()) / self.step) + 24

    @cached_property
    def _spans(self) -> Floats:
        low = min(x.log_wave[0] for x in self.exposures)
        span = max(x.log_wave[-1] for x in self.exposures) - low
        length = self.step * max(_STRETCH_STEPS, _STRETCH_OVERLAPS * self._overlap)
        edges = np.linspace(low, low + span, max(round(span / length), 1) + 1)
        margin = self.step * self._overlap
        return np.column_stack([edges[:-1] - margin, edges[1:] + margin])

    def _stretches(self) -> Iterator["_Stretch"]:
        return (x for low, high in self._spans if len((x := _Stretch(self, low, high)).flux))

    def _telling(self) -> Iterator["_Stretch"]:
        """The stretches with the most lines. Unlike noise, those are alike in near pixels."""
        merits = np.zeros(len(self._spans))
        for x in self.exposures:
            pulls = (x.flux * x.root).clip(-30, 30)
            total = np.r_[0, np.cumsum(pulls[4:] * pulls[:-4])]
            merits += np.diff(total[x.log_wave.searchsorted(self._spans).clip(0, len(total) - 1)])[
                :, 0
            ]
        best = np.argsort(-merits)[:_TELLING_STRETCHES]
        before = np.cumsum(merits[best]) - merits[best]
        wanted = [best[0], *best[1:][before[1:] < _TELLING_SHARE * merits.clip(0).sum()]]
        return (_Stretch(self, *self._spans[i]) for i in wanted)


class _Stretch:
    """The pixels of all exposures between two ln(lambda), and their design matrix."""

    def __init__(self, series: Separation, low: float, high: float) -> None:
        cuts = [slice(*x.log_wave.searchsorted([low, high])) for x in series.exposures]
        log_wave, flux, self.root = (
            np.concatenate(
                [getattr(x, name)[cut] for x, cut in zip(series.exposures, cuts, strict=True)]
            )
            for name in ("log_wave", "flux", "root")
        )
        self.series, self.flux = series, flux * self.root
        self.exposure = np.repeat(np.arange(len(cuts)), [x.stop - x.start for x in cuts])
        # Each star's points are counted from the middle of its own motion, which narrows the band.
        lags, step = series.lags, series.step
        middles, reach = (
            (lags.max(axis=0) + lags.min(axis=0)) / 2,
            math.ceil(np.ptp(lags, axis=0).max() / 2 / step) + 3,
        )
        firsts = np.floor((low - middles - series.start) / step).astype(int) - reach
        self.points = firsts[:, None] + np.arange(math.ceil((high - low) / step) + 2 * reach + 2)
        self.rest = log_wave[:, None] - lags[self.exposure]
        grid, n_stars = series.grid(np.zeros(0)), lags.shape[1]
        below, fraction = grid.locate(self.rest)
        columns = ((below - 1 - firsts)[..., None] + np.arange(4)) * n_stars + np.arange(n_stars)[
            :, None
        ]
        columns = columns.reshape(-1, 4 * n_stars)
        taps = np.stack(grid.taps(fraction), axis=-1) * self.root[:, None, None]
        starts = 4 * n_stars * np.arange(len(flux) + 1)
        self.design = sparse.csr_array(
            (taps.ravel(), columns.ravel(), starts), (len(flux), self.points.size)
        )
        self.n_bands = max(int(np.ptp(columns, axis=1).max(initial=0)), 3 * n_stars) + 1
        self.means = np.array(
            [x.take(at, mode="clip") for x, at in zip(series.prior.means, self.points, strict=True)]
        )
        self.residual = self.flux - self.design @ self.means.T.ravel()

    def normal_equations(self, exposures: Ints | None = None) -> tuple[Floats, Floats]:
        """The bands and the right side for the change from the means: of all, or of some."""
        design, residual = self.design, self.residual
        if exposures is not None:
            rows = np.flatnonzero(np.isin(self.exposure, exposures))
            design, residual = design[rows], residual[rows]
        return normal_bands(design, self.n_bands), design.T @ residual

    def pixels_without(self, exposures: Ints | None) -> Floats:
        """How many pixels of the other exposures fall on each point."""
        is_used = ~np.isin(self.exposure, [] if exposures is None else exposures)
        return np.asarray(self.design.T @ (is_used / (self.root + TINY)))

    def factor(self, bands: Floats, prior: SpectrumPrior) -> Cholesky:
        """Of these bands with the prior's added."""
        bands, (n_stars, size) = bands.copy(order="F"), self.points.shape
        for k, (power, length) in enumerate(zip(prior.powers, prior.lengths, strict=True)):
            bands[: 4 * n_stars : n_stars, k::n_stars] += smoothness_bands(size, length) / power
        return Cholesky(bands)

    def add(self, sums: Floats, values: Floats) -> None:
        """Add interleaved values to each star's points, fading out towards the ends."""
        n_stars, size = self.points.shape
        fade = (
            np.minimum(
                np.minimum(np.arange(size), np.arange(size)[::-1]) / self.series._overlap / 2, 1
            )
            ** 4
        )
        for total, at, own in zip(sums, self.points, values.reshape(size, n_stars).T, strict=True):
            inside = (at >= 0) & (at < len(total))
            total[at[inside]] += ((fade + 1e-6) * own)[inside]

    def lag_sums(self) -> tuple[Floats, Floats, Floats]:
        """The fields of ``LagEquations``. The spectra are projected out, as a Schur complement."""
        (bands, side), series, (n_stars, size) = (
            self.normal_equations(),
            self.series,
            self.points.shape,
        )
        factor = self.factor(bands, series.prior)
        change = factor.solve(side)
        slopes, means = [], []
        for k, own in enumerate(self.means + change.reshape(size, n_stars).T):
            grid = Grid(series.start + series.step * self.points[k, 0], series.step, own, 3)
            slopes.append(grid.derivatives(self.rest[:, k], 0.0)[1])
            means.append(replace(grid, coefficients=self.means[k]).at(self.rest[:, k]))
        count, stars = series.lags.size, np.arange(n_stars)
        columns = np.c_[
            self.exposure[:, None] * n_stars + stars, np.tile(count + stars, (len(self.root), 1))
        ]
        values = np.transpose([*slopes, *means]) * self.root[:, None]
        starts = 2 * n_stars * np.arange(len(values) + 1)
        curves = sparse.csr_array(
            (values.ravel(), columns.ravel(), starts), (len(values), count + n_stars)
        )
        held, taken = (
            (curves.T @ curves).toarray(),
            factor.half_solve((curves.T @ self.design).toarray().T),
        )
        return (
            held - taken.T @ taken,
            curves.T @ (self.residual - self.design @ change),
            np.diagonal(held),
        )
