"""Add a third star to a fit: take starts from TRICOR's surface, refine, and test each star."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, column
from mlccf_cli.base.settings import RATIO_RANGE
from mlccf_cli.core.detection import Detection, detect_peak
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.core.tricor import three_star_fit
from mlccf_cli.fit.companion import Companion
from mlccf_cli.fit.evidence import PixelEvidence
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.search import search_grid
from mlccf_cli.fit.star_pixels import StarPixels
from mlccf_cli.fit.trial import SWAP_SIGMAS, Trial, pivot_of, with_stars
from mlccf_cli.kernels.correlation import pair_pixels, sum_products
from mlccf_cli.model.light import stars_of
from mlccf_cli.prepare.normalisation import row_slices

_HINT = 0.6
"""A peak in the residual with this share of the significance needed is worth a fit of three. Its
own sidelobes, and what the pair has taken of it, keep it lower than it will be in that fit."""
_STEP, _STEPS = 0.4, 4
"""Around each place where a star may be: the step in line widths, and the steps to either side."""


@dataclass(frozen=True)
class TripleSearch:
    """The search for three stars, from a fit of one or two. Its evidence has three templates."""

    evidence: PixelEvidence
    prior: PairPrior
    alike: tuple[bool, bool]
    """Whether the second template is the first, and the third the second."""

    def run(self, start: Fit, *, labels: bool = True) -> Companion | None:
        """The best fit of three stars; None if nothing speaks for a third.

        Without ``labels``, no other way to name the stars is tried.
        """
        left = self._left_over(start)
        if self.prior.third is None and not (left.best and left.best.presence.margin > _HINT):
            return None
        lags = self._places(start, left)
        laws, pivot = self._held, np.array(pivot_of(start))
        ratios = [1.0, *(float(x.at(pivot)) for x in laws if x)] if all(laws) else None
        explained, amounts = three_star_fit(*self._sums(start, lags), ratios)
        grids = np.ix_(lags, lags, lags)
        for i, j in self._by_brightness():
            explained[amounts[..., i] < amounts[..., j]] = -np.inf
        if not np.isfinite(best := explained.max()):
            return None
        # What is known of the places decides among the labels, unless a star is missing there.
        known, lights = (
            np.where(self._as_known(grids), explained, -np.inf),
            _at_top(explained, amounts),
        )
        if known.max() > best * (1 - lights.min() ** 2 / (lights @ lights) / 2):
            explained = known

        def tried(surface: Floats, origin: Fit, *, weigh: bool) -> Trial:
            places = lags[list(np.unravel_index(surface.argmax(), surface.shape))].tolist()
            first, *others = _at_top(surface, amounts)
            shares = np.clip(np.divide(others, first), *RATIO_RANGE).tolist()
            model = with_stars(origin, self.evidence, places, shares, laws)
            return Trial(self.evidence.refine(model, origin, weigh=weigh), self.evidence)

        trial = tried(explained, start, weigh=True)
        if not (holds := self._holds(trial)) or not labels:
            return Companion(trial, holds, trial.presence.significance)
        is_swappable = any(_are_as_bright(trial, *x) for x in self._by_brightness())
        others = np.where(self._in_another_sequence(grids, trial), explained, -np.inf)
        if np.isfinite(others.max()):
            rival = tried(others, trial.fit, weigh=False)
            if self._is_another(rival, trial):
                is_swappable |= abs(lead := trial.lead_over(rival)) < self.prior.sure_lead(
                    SWAP_SIGMAS
                )
                trial = rival if lead < 0 and self._holds(rival) else trial
        return Companion(trial, True, trial.presence.significance, is_swappable)

    @property
    def _held(self) -> list[LightRatio | None]:
        return [self.prior.ratio, self.prior.third.ratio if self.prior.third else None]

    @property
    def _known_lags(self) -> dict[int, float]:
        """Where the orbit puts the first two stars, and where the series has shown the third."""
        third = self.prior.third.lag if self.prior.third else None
        known = dict(enumerate(self.prior.orbit.lags)) if self.prior.orbit else {}
        return known if third is None else known | {2: third}

    def _by_brightness(self) -> Iterator[tuple[int, int]]:
        """The pairs of stars that only their brightness tells apart, the brighter first."""
        for k in range(2):
            if self.alike[k] and not self._held[k] and k + 1 not in self._known_lags:
                yield k, k + 1

    def _left_over(self, fit: Fit) -> Detection:
        """The peaks of the third template's correlation with a fit's residual."""
        template, search = self.evidence.templates[2], self.evidence.search
        pixels = StarPixels(list(fit.blocks), template)
        ccfs = pixels.correlate(search_grid(search.pieces, template), search.window)
        return detect_peak(ccfs, self.evidence.lag_range)

    def _places(self, start: Fit, left: Detection) -> Floats:
        """Lags around each star of the fit, each peak of its residual, and each known place."""
        peaks = [x.lag for x in (left.best, left.rival, *left.others) if x][:2]
        stars = [start.model[x.lag].value for x in stars_of(start.model)]
        step = _STEP * float(np.median([x.scale for x in self.evidence.templates]))
        middles = np.rint(np.array([*stars, *peaks, *self._known_lags.values()]) / step)
        return np.asarray(step * np.unique(middles[:, None] + np.arange(-_STEPS, _STEPS + 1)))

    def _sums(self, fit: Fit, lags: Floats) -> tuple[Floats, Floats]:
        """P and X at these lags, summed over the rows. X depends on the stars' separation alone."""
        likelihood, stars = fit.likelihood, stars_of(fit.model)
        weights, centres = (
            likelihood.equations.n_pixels / likelihood.squares,
            likelihood.equations.centres,
        )
        grids = [search_grid(self.evidence.search.pieces, x) for x in self.evidence.templates]
        anchor, reach = fit.model["star1.lag"].value, float(np.ptp(lags))
        heights, products = np.zeros((3, len(lags))), np.zeros((3, 3, len(lags), len(lags)))
        for data, own in zip(fit.blocks, row_slices(fit.blocks), strict=True):
            x, flux, weight = pair_pixels(data.block.log_wave, data.flux, data.weight, grids[0])
            for star, grid in zip(stars, grids, strict=False):
                amplitude = column(star.amplitude(fit.values, centres)[own], flux)
                flux = flux + amplitude * grid.at(x, fit.model[star.lag].value)
            curves = [flux, *(grid.at(x, anchor) for grid in grids)]
            for k, grid in enumerate(grids):
                span = range(-(count := math.ceil(reach / grid.step) + 1), count + 1)
                sums = sum_products(x - anchor, curves, weight, grid, span, few_lines=True)[1:]
                offsets, (cross, *alike) = grid.step * np.array(span), weights[own] @ np.array(sums)
                heights[k] += np.interp(lags - anchor, offsets, cross)
                products[k] += [np.interp(lags[:, None] - lags, offsets, y) for y in alike]
        return heights, (products + products.transpose(1, 0, 3, 2)) / 2

    def _as_known(self, grids: tuple[Floats, ...]) -> Bools:
        allowed = np.ones((1, 1, 1), bool)
        for k, lag in self._known_lags.items():
            leeway = self.prior.orbit.leeway if self.prior.orbit and k < 2 else 0.0
            allowed = allowed & (np.abs(grids[k] - lag) < leeway + self.evidence.templates[k].scale)
        return allowed

    def _in_another_sequence(self, grids: tuple[Floats, ...], trial: Trial) -> Bools:
        """The points at which two stars that the trial has well apart have changed sides."""
        lags, found = trial.lags, np.zeros((1, 1, 1), bool)
        for i, j in combinations(range(3), 2):
            if abs(apart := lags[j] - lags[i]) > self.evidence.templates[j].scale:
                found = found | ((grids[j] - grids[i]) / apart < -1 / 2)
        return found

    def _is_another(self, rival: Trial, trial: Trial) -> bool:
        """Whether it is neither the trial again, nor the trial with like stars renamed."""
        logs = [0.0, *(rival.fit.model[f"star{k}.ratio"].value for k in (2, 3))]
        has_moved = np.abs(np.subtract(rival.lags, trial.lags)).max() > self.evidence.peak_width
        return bool(has_moved) and all(logs[i] >= logs[j] for i, j in self._by_brightness())

    def _holds(self, trial: Trial) -> bool:
        """Each star is significant or, if the series has shown all three, lies within another."""
        for k, presence in trial.presences.items():
            nearest = np.sort(np.abs(np.subtract(trial.lags, trial.lags[k])))[1]
            is_hidden = nearest < self.evidence.zone and presence.alone > presence.needed
            if presence.margin < 1 and not (is_hidden and all(self._held)):
                return False
        return trial.outside is None


def _at_top(surface: Floats, amounts: Floats) -> Floats:
    return np.asarray(amounts[np.unravel_index(surface.argmax(), surface.shape)])


def _are_as_bright(trial: Trial, i: int, j: int) -> bool:
    laws = [LightRatio(0.0), trial.ratio(1), trial.ratio(2)]
    variance = laws[i].covariance[0, 0] + laws[j].covariance[0, 0]
    return bool(laws[i].log - laws[j].log < SWAP_SIGMAS * math.sqrt(abs(variance)))
