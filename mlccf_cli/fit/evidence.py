"""What a second star is fitted to: an exposure's pixels, or the sums that ``todcor`` saved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import numpy as np
from scipy.ndimage import correlate1d

from mlccf_cli.base.arrays import Floats, column, ratio, row_dot
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.ccf import Ccfs, LocalCcf
from mlccf_cli.core.detection import searched_span
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.pair_sums import PairSums, TemplateProducts
from mlccf_cli.core.peak import TRUSTED_STEP, Evaluate
from mlccf_cli.core.presence import Presence, judge
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.fit.presence import NEAR_WIDTHS, measure_presence
from mlccf_cli.fit.refine import MAX_PASSES, Fit, learn_noise, refine
from mlccf_cli.fit.search import StarSearch, search_grid
from mlccf_cli.fit.solver import Equations, Likelihood
from mlccf_cli.fit.star_pixels import StarPixels
from mlccf_cli.kernels.correlation import pair_pixels, sum_products
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.model.components import Model
from mlccf_cli.model.light import Light, stars_of
from mlccf_cli.prepare.normalisation import NormalisedBlock, row_slices
from mlccf_cli.records.results import SavedPair

_DEPTH_SPREAD = 0.3
"""How far the depth of the lines is expected to vary from order to order."""
_DERIVATIVE = np.array([3, -32, 168, -672, 0, 672, -168, 32, -3]) / 840
"""The central difference of eighth order."""


@dataclass(frozen=True)
class StarCcfs:
    """One star's CCFs, with every other light taken out."""

    sampled: Ccfs
    local: LocalCcf
    """At the star's fitted lag."""
    evaluate: Evaluate
    pixels: StarPixels | None = None


@dataclass(frozen=True)
class Evidence(Protocol):
    """The data in which stars are sought. Fits, sums and tests of presence all come from it."""

    templates: Sequence[LogTemplate]
    lag_range: tuple[float, float]
    peak_width: float
    """The Gaussian sigma of the first template's CCF peak."""

    def refine(self, model: Model, start: Fit, *, weigh: bool = True) -> Fit:
        """Fit a model, from the continuum and the weights of another fit."""

    def sums(self, fit: Fit) -> PairSums:
        """Both templates' CCFs, about the stars of a fit."""

    def presence(self, fit: Fit, light: Light) -> Presence:
        """How far one star of a fit stands above chance."""

    def isolated(self, fit: Fit, light: Light) -> StarCcfs:
        """One star's CCFs."""

    def start_from(self, fit: Fit) -> Fit:
        """The fit of one star, as a search for others should see it."""
        return fit

    @property
    def zone(self) -> float:
        """Stars closer than this are near: a misfit of one's line shape can pass for the other."""
        widths = [x.scale for x in self.templates]
        return NEAR_WIDTHS * math.hypot(max(self.peak_width, widths[0]), widths[-1]) / math.sqrt(2)

    def todcor(self, fit: Fit) -> Todcor:
        """The sums about a fit, with each row's depth steadied by that of the others."""
        likelihood, stars, usual = fit.likelihood, stars_of(fit.model)[:2], fit.usual_depth
        centres, depths = likelihood.equations.centres, fit.values["depth"]
        seen = sum(fit.information(x) for x in stars) * _DEPTH_SPREAD**2
        trust = ratio(seen * usual**2, depths**2)
        steady = (trust * depths + usual) / (trust + 1)
        amplitudes, colour = np.zeros((2, len(centres))), np.ones((2, len(centres)))
        amplitudes[: len(stars)] = [x.amplitude(fit.values, centres) for x in stars]
        colour[1] = replace(stars[-1].light_ratio(fit.model), log=0.0).at(centres)
        noise = likelihood.squares / likelihood.equations.n_pixels
        return Todcor(self.sums(fit), amplitudes, steady * colour, noise)


@dataclass(frozen=True)
class PixelEvidence(Evidence):
    """An exposure's pixels, in which the first star has been sought."""

    search: StarSearch
    choices: int = 1
    """The number of templates of which the second star's was the best."""

    def refine(self, model: Model, start: Fit, *, weigh: bool = True) -> Fit:
        """Fit a model, from the continuum and the weights of another fit."""
        pairs = zip(start.blocks, self.search.pixels.blocks, strict=True)
        blocks = [
            x
            if x.halvings == first.halvings
            else replace(x, halvings=first.halvings, stiffness=None)
            for x, first in pairs
        ]
        return refine(model, blocks, weigh=learn_noise if weigh else None)

    def start_from(self, fit: Fit) -> Fit:
        """Beside one broad star, the continuum bends to follow another. So it is made stiff."""
        if not any(x.halvings for x in fit.blocks):
            return fit
        pairs = zip(fit.blocks, self.search.pixels.blocks, strict=True)
        blocks = [
            replace(first, halvings=0, kept=x.kept, inverse_variance=x.inverse_variance)
            for x, first in pairs
        ]
        return refine(fit.model, blocks, weigh=None, passes=3)

    def presence(self, fit: Fit, light: Light) -> Presence:
        """How far one star of a fit stands above chance."""
        return measure_presence(
            fit, light, self.choices * searched_span(self.lag_range), self.peak_width
        )

    def isolated(self, fit: Fit, light: Light) -> StarCcfs:
        """One star's CCFs. Those of the search serve if the fit has no other light."""
        (pixels, local), ccfs = StarPixels.isolated(fit, light), self.search.ccfs
        if len(fit.fluxes[0].lights) > 1:
            grid = search_grid(self.search.pieces, light.template)
            ccfs = pixels.correlate(grid, self.search.window, near=fit.model[light.lag].value)
        return StarCcfs(ccfs, local, pixels.evaluate, pixels)

    def sums(self, fit: Fit, exact: Sequence[tuple[Grid, int]] = ()) -> PairSums:
        """On the search grids; or on ``exact`` ones, at every n-th step."""
        grids = exact or [(search_grid(self.search.pieces, x), 1) for x in self.templates]
        stars, equations = stars_of(fit.model)[:2], fit.likelihood.equations
        anchors, spans = [fit.model[stars[k].lag].value for k in (0, -1)], []
        for (grid, every), anchor in zip(grids, anchors, strict=True):
            low, high = ((end - anchor) / (grid.step * every) for end in self.search.window)
            spans.append(
                range(min(math.floor(low), -8) * every, max(math.ceil(high), 8) * every + 1, every)
            )
        depths = np.zeros((2, len(equations.centres)))
        depths[: len(stars)] = [x.amplitude(fit.values, equations.centres) for x in stars]
        blocks = zip(fit.blocks, row_slices(fit.blocks), strict=True)
        parts = [
            _block_sums(x, depths[:, own], anchors, [g for g, _ in grids], spans)
            for x, own in blocks
        ]
        *values, total, steep1, steep2 = (
            np.concatenate(x, axis=-min(x[0].ndim, 2)) for x in zip(*parts, strict=True)
        )
        one, two = (
            TemplateProducts(
                anchor, grid.step * every, -span[0] // every, products, template.scale, steep
            )
            for anchor, (grid, every), span, products, template, steep in zip(
                anchors, grids, spans, values, self.templates, (steep1, steep2), strict=True
            )
        )
        counts = np.concatenate([x.n_pixels for x in fit.blocks]) / fit.noise.pixels_per_sample
        return PairSums((one, two), total, counts, equations.centres)


def _block_sums(
    data: NormalisedBlock,
    depths: Floats,
    anchors: list[float],
    grids: list[Grid],
    spans: list[range],
) -> list[Floats]:
    """Both templates' products, the spectrum's own, and both templates' steepness.

    The spectrum is rebuilt from the residual and the stars as these grids show them. What a search
    grid blurs of a bright star can then not pass for a faint one.
    """
    finest = min(grids, key=lambda grid: grid.step)
    x, joined, weight = pair_pixels(data.block.log_wave, data.flux, data.weight, finest)
    stars = [grid.at(x, anchor) for grid, anchor in zip(grids, anchors, strict=True)]
    flux = joined + sum(column(a, g) * g for a, g in zip(depths, stars, strict=True))
    result, steepness = [], [0 * depths[0]] * 2
    for k, (grid, span) in enumerate(zip(grids, spans, strict=True)):
        fluxes, other = [flux, stars[k], stars[1 - k]], grids[1 - k]
        if is_exact := grid.degree == 3:
            fluxes += other.derivatives(x, anchors[1 - k])[1:]
            slope, lines = (row_dot(weight * g, g) for g in (fluxes[3], fluxes[2]))
            steepness[1 - k] = ratio(slope, lines)
        values = sum_products(x - anchors[k], fluxes, weight, grid, span, few_lines=data.is_broad)
        if is_exact:
            # Along the diagonal both stars move: add the derivatives by this one's lag.
            along = partial(correlate1d, weights=_DERIVATIVE / (grid.step * span.step))
            drift = values[4] + along(values[3])
            values[4:] = drift, values[5] + along(values[4] + drift)
        result.append(np.array(values))
    total = row_dot(weight * flux, flux) - row_dot(weight * joined, joined)
    return [*result, total + row_dot(data.weight * data.flux, data.flux), *steepness]


@dataclass(frozen=True)
class SavedEvidence(Evidence):
    """The saved sums of one or more exposures."""

    parts: Sequence[SavedPair]

    def refine(self, model: Model, start: Fit | None = None, *, weigh: bool = True) -> Fit:
        """Fit a model. Saved sums lack the products of high derivatives, so it takes more steps."""
        sums, stars = [x.sums for x in self.parts], stars_of(model)
        counts, centres = (
            np.concatenate([getattr(x, name) for x in sums]) for name in ("n_pixels", "centres")
        )
        curves = [*range(3 * len(stars)), 6]
        for _ in range(2 * MAX_PASSES):
            lags = model[stars[0].lag].value, model[stars[-1].lag].value
            gram = np.concatenate([x.gram(lags) for x in sums])[:, curves][:, :, curves]
            equations = Equations(
                gram, counts, centres, model.values(len(gram)), 0 * gram[:, 0, 1:]
            )
            best = Likelihood(model, equations.keeping(gram[:, 0, 0] > 0)).maximised()
            model = best.model
            if best.drifts.max() < TRUSTED_STEP**2:
                break
        return Fit(best)

    def sums(self, fit: Fit) -> PairSums:
        """The rows of all the files, on one grid about the stars of a fit."""
        stars = stars_of(fit.model)
        anchors = fit.model[stars[0].lag].value, fit.model[stars[-1].lag].value
        return PairSums.join([part.sums for part in self.parts], anchors)

    def presence(self, fit: Fit, light: Light) -> Presence:
        """Near the other star the test needs pixels, so the files' best result stands for all."""
        todcor, k = self.todcor(fit), stars_of(fit.model).index(light)
        (height, alone), anchors = todcor.heights(k), todcor.sums.anchors
        chance = np.where(todcor.away(k), todcor.residual_ccf(k), np.nan)
        result = judge(
            max(height, TINY), chance, searched_span(self.lag_range) / todcor.sums.stars[k].step
        )
        plain = significance = result.significance
        if abs(anchors[1] - anchors[0]) < self.zone:
            widths = [x.scale for x in self.templates]
            same = (
                x
                for x in self.parts
                if np.all(np.abs(np.subtract(x.sums.anchors, anchors)) < widths)
            )
            significance = min(plain, max((x.blend_significance for x in same), default=0.0))
        excess = max(self.parts, key=lambda x: x.excess).excess
        return Presence(
            significance, result.needed, plain, alone * plain / max(height, TINY), excess
        )

    def isolated(self, fit: Fit, light: Light) -> StarCcfs:
        """One star's CCFs, interpolated from the saved ones."""
        todcor, k = self.todcor(fit), stars_of(fit.model).index(light)
        ccfs, sums = todcor.isolated(k), todcor.sums

        def evaluate(lags: Floats) -> LocalCcf:
            return LocalCcf(*ccfs.derivatives(lags), sums.n_pixels, sums.stars[k].steepness)

        return StarCcfs(ccfs, evaluate(np.full(len(sums.total), sums.anchors[k])), evaluate)
