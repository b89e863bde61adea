"""The one fit to pixels: any model, with its continuum, its noise and its outliers.

Each pass takes the model's curves to the pixels once. The solver then works on the sums alone.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, ratio
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SINGLE_ROUNDING, TINY
from mlccf_cli.core.peak import TRUSTED_STEP
from mlccf_cli.fit.solver import Equations, Likelihood
from mlccf_cli.model.components import Model, ModelFlux
from mlccf_cli.model.continuum import ContinuumFit
from mlccf_cli.model.light import Light, lights_of
from mlccf_cli.prepare import noise
from mlccf_cli.prepare.noise_spectrum import ResidualNoise
from mlccf_cli.prepare.normalisation import NormalisedBlock, row_slices
from mlccf_cli.prepare.outliers import find_spikes

MAX_PASSES = 14
"""A bound that only a fit which does not settle reaches. Broad lines may start far off."""
_ROUGH_CHANGE = 0.1
"""A pass that changes the lines by more than this share leaves residuals that are not yet noise."""
_SETTLED_SIGMAS = 0.01
"""The fit ends when Taylor's series, which errs by the cube of a step, costs this share of an
error."""

Weigh = Callable[["Fit"], list[NormalisedBlock]]
"""From a pass, the blocks with the weights and the outliers for the next."""


@dataclass(frozen=True)
class Fit:
    """A model at the maximum of its likelihood, and the pixels as it leaves them."""

    likelihood: Likelihood
    blocks: Sequence[NormalisedBlock] = ()
    """Their ``flux`` is the residual. A fit to saved CCFs has none."""
    fluxes: Sequence[ModelFlux] = ()
    held_gram: Floats | None = None
    """The equations' sums as they would be if the continuum were held."""

    @property
    def model(self) -> Model:
        """The model, with the fitted values."""
        return self.likelihood.model

    @cached_property
    def values(self) -> dict[str, Floats]:
        """Each parameter's fitted value in each row."""
        return self.model.values(len(self.likelihood.equations.centres))

    @cached_property
    def rows(self) -> list[tuple[NormalisedBlock, int]]:
        """Each row's block, and its place in that."""
        return [(data, i) for data in self.blocks for i in range(len(data.flux))]

    @cached_property
    def noise(self) -> ResidualNoise:
        """The noise in the residual, as it bears on the first light's velocity."""
        first = lights_of(self.model)[0]
        slopes = [x.lights[first.name][1].slope for x in self.fluxes]
        return ResidualNoise.of(self.blocks, slopes, first.template.scale)

    @property
    def usual_depth(self) -> float:
        """The mean of the rows' depths, by the information that each has on it."""
        information = sum(self.information(x) for x in lights_of(self.model))
        weights = ratio(information, self.values["depth"] ** 2)
        return (
            float(weights @ self.values["depth"] / (weights.sum() + TINY))
            or self.model["depth"].value
        )

    def curve_of(self, light: Light) -> int:
        """The index of a light's lines among the model's curves. Its slope comes next."""
        before = self.model.components[: self.model.components.index(light)]
        return sum(len(x.coefficients(self.values, self.values, np.zeros(1))) for x in before)

    def information(self, light: Light) -> Floats:
        """The square of the S/N that a light's lines have in each row."""
        equations, k = self.likelihood.equations, self.curve_of(light)
        power = light.amplitude(self.values, equations.centres) ** 2 * equations.gram[:, k, k]
        return np.asarray(power.clip(0) * equations.n_pixels / self.likelihood.squares)

    def own_depths(self, light: Light) -> tuple[Floats, Floats]:
        """A light's amplitude in each row if no ratio tied it, and the inverse variance of that."""
        likelihood, at = self.likelihood, [self.curve_of(x) for x in lights_of(self.model)]
        gram, k = likelihood.equations.gram[:, at][:, :, at], at.index(self.curve_of(light))
        inverse = np.linalg.inv(gram + (SINGLE_ROUNDING * gram + TINY) * np.eye(len(at)))[:, k]
        amplitude = light.amplitude(self.values, likelihood.equations.centres)
        weight = likelihood.equations.n_pixels / likelihood.squares / inverse[:, k]
        return amplitude + np.vecdot(inverse, likelihood.products[:, at]), weight

    def strength(self, light: Light) -> float:
        """The S/N of a light's lines."""
        return math.sqrt(self.information(light).sum())

    def solved(self, rows: Bools) -> "Fit":
        """The maximum again, from the sums of these rows, with the noise's correlation counted."""
        equations = self.likelihood.equations.keeping(rows)
        counts = equations.n_pixels / (self.noise.pixels_per_sample if self.blocks else 1)
        return replace(
            self, likelihood=Likelihood(self.model, replace(equations, n_pixels=counts)).maximised()
        )


def learn_noise(fit: Fit) -> list[NormalisedBlock]:
    """Weights from the shape of the noise in the residuals; spikes, gas and glow are left out."""
    blocks, counts, rough = [], [], []
    for data, model in zip(fit.blocks, fit.fluxes, strict=True):
        residual, lit = data.flux * data.continuum, (data.inverse_variance > 0) & model.known
        spoilt = find_spikes(residual * np.sqrt(data.inverse_variance), lit, data.suspect)
        for component in fit.model.components:
            spoilt |= component.left_out(data, model)
        blocks.append(replace(data, kept=~spoilt))
        counts.append(noise.model_counts(data.block, data.continuum, model.flux))
        good = (data.weight > 0) & ~spoilt
        rough.append(noise.measure_roughness(data.block, residual, counts[-1], good))
    floor = noise.fit_floor(rough)
    return [
        replace(
            x,
            inverse_variance=noise.inverse_variance(x.block, r, n, floor)
            * (x.inverse_variance > 0),
        )
        for x, r, n in zip(blocks, rough, counts, strict=True)
    ]


def refine(
    model: Model,
    blocks: Sequence[NormalisedBlock],
    rows: Bools | bool = True,
    *,
    weigh: Weigh | None = learn_noise,
    tolerance: float = 0.0,
    passes: int = MAX_PASSES,
) -> Fit:
    """Fit the model to these ``rows`` of the blocks, from its present values.

    ``weigh`` learns new weights until the model holds still; None keeps the blocks' own. With a
    ``tolerance``, it does so in every pass, and the fit ends at steps of that many scales.
    """
    centres, slices = np.concatenate([x.centres for x in blocks]), row_slices(blocks)
    drift, is_weighed, origin = np.inf, weigh is None, model.values(len(centres))
    for left in reversed(range(passes)):
        values = model.values(len(centres))
        if drift > TRUSTED_STEP or tolerance:
            origin = values
            fluxes = [
                model.draw(data, {name: x[own] for name, x in values.items()})
                for data, own in zip(blocks, slices, strict=True)
            ]
        # Two stiffnesses may be about as likely, and must not take turns for ever.
        stiffen = weigh is not None and 2 * left >= passes
        parts = [ContinuumFit.of(*x, stiffen=stiffen) for x in zip(blocks, fluxes, strict=True)]
        gram = np.concatenate([x.gram for x in parts])
        counts = np.concatenate([x.n_pixels for x in blocks])
        start = model.coefficients(values, origin, centres)
        is_used = rows & (np.concatenate([x.count for x in blocks]) >= MIN_PIXELS / 2)
        best = Likelihood(model, Equations(gram, counts, centres, origin, start).keeping(is_used))
        best = best.maximised(2) if tolerance else best.maximised()
        steps = [x.stepped(best.change[own]) for x, own in zip(parts, slices, strict=True)]
        model, blocks, fluxes = best.model, [x[0] for x in steps], [x[1] for x in steps]
        fit = Fit(best, blocks, fluxes, np.concatenate([x.held_gram for x in parts]))

        drift, is_rough = float(np.quantile(best.drifts, 3 / 4, axis=0).max()), _is_rough(best)
        is_still = drift < tolerance or (not is_rough and _is_settled(best, drift))
        if not left or (is_still and is_weighed):
            break
        if weigh and (is_rough or tolerance or not is_weighed):
            blocks, is_weighed = weigh(fit), bool(tolerance) or not is_rough
    return fit


def _is_rough(best: Likelihood) -> bool:
    """Whether the last pass changed the lines much, in the rows that have most of them."""
    gram, weights = best.equations.gram[:, :-1, :-1], best.equations.n_pixels / best.squares
    change, lines = (
        np.einsum("ri,rij,rj->r", x, gram, x) * weights
        for x in (best.change, best.change + best.equations.start)
    )
    # A change within the noise is none.
    return bool(np.median(ratio(change - 4, lines)[lines >= np.median(lines)]) > _ROUGH_CHANGE**2)


def _is_settled(best: Likelihood, drift: float) -> bool:
    if drift < TRUSTED_STEP:
        return True
    scales = np.array([x.scale for x in best.model.parameters.values()])
    errors = (
        0.0 if best.covariance is None else np.sqrt(np.abs(np.diagonal(best.covariance))) / scales
    )
    cubes = np.median(best.drifts, axis=0) ** 3
    return bool(drift < _ROUGH_CHANGE and np.all(cubes <= _SETTLED_SIGMAS * errors))
