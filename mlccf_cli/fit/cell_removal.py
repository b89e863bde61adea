"""Take a fitted gas cell out of an exposure's rows, and put them on the cell's wavelengths.

The flux is divided by the model and multiplied by the templates, each at the velocity that the
row has in the fit. What is left is the stars as their templates show them, and the fit's residual.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats, ratio
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.fit.cell import STAR_SCALE, WORST_EXCESS, CellFit
from mlccf_cli.fit.solver import Likelihood
from mlccf_cli.model.atmosphere.series_residuals import RowResidual
from mlccf_cli.model.cell import FineAir, GasCell
from mlccf_cli.model.profile import along_rows
from mlccf_cli.model.sharp_stars import SharpStars
from mlccf_cli.prepare.pieces import Piece

_DARKEST = 0.1
"""Where the cell passes less, or a template has less light, the pixel is left out."""
_DARKEST_ROUGH = 0.4
"""The same before the stars are fitted, when the division is only roughly right."""

ToLights = Callable[[Floats], Floats]
"""From vacuum and the observer's frame to the frame and medium of the result."""


@dataclass(frozen=True)
class PixelShifts:
    """What each pixel says of the first star's lag: all in ln(lambda), as a template has it."""

    log_wave: Floats
    offsets: Floats
    """From the exposure's lag, times the weight."""
    weight: Floats


def roughly_cleared(fit: CellFit, to_lights: ToLights) -> list[Piece]:
    """The rows over the absorbers alone. This serves to find the stars and to choose templates."""
    arrays = map(fit.by_rows, (fit.places, fit.alone(GasCell, FineAir)))
    return [
        _divided(piece, to_lights(places), passed, _DARKEST_ROUGH)
        for piece, places, passed in zip(fit.pieces, *arrays, strict=True)
    ]


def cleared(
    fit: CellFit, templates: Sequence[LogTemplate], to_lights: ToLights
) -> tuple[list[Piece], float]:
    """The rows as if no cell were there; and the error in the lag that all of them share."""
    likelihood, values, pieces = fit.fit.likelihood, fit.fit.values, []
    variances = np.abs(likelihood.row_covariances("star1.lag")[:, 0, 0])
    arrays = (fit.places, [x.flux for x in fit.fit.fluxes], _weights(fit), fit.doubts, fit.misses)
    rows = zip(fit.pieces, *map(fit.by_rows, (*arrays, [x.flux for x in fit.fit.blocks])))  # noqa: B905
    for i, (piece, places, model, weight, doubt, missed, residual) in enumerate(rows):
        at, stars, slopes = to_lights(places), np.ones(len(places)), []
        for k, template in enumerate(templates, start=1):
            shape = template.shifted(at, values[f"star{k}.lag"][i])
            flux, depth = shape.lines + shape.baseline, values[f"star{k}.depth"][i]
            stars += depth * (flux - flux.mean())
            slopes.append(depth * shape.slope.astype(float))
            weight = weight * shape.covered
        passed = ratio(model, stars)
        is_good = (weight > 0) & (stars > _DARKEST) & (passed > _DARKEST)
        is_good &= doubt < WORST_EXCESS**2
        # The fit has set each row's velocity. The residual must not move it again, as it would
        # where the template's lines are sharper than those that reached the pixels.
        design = np.array(slopes) * (root := np.sqrt(weight * is_good)) * passed
        steps = np.linalg.lstsq(design.T, root * residual, rcond=None)[0]
        passed = ratio(model * missed, stars - steps @ np.array(slopes))
        error = math.sqrt(max(variances[i] - 1 / (design[0] @ design[0] + TINY), 0))
        piece = replace(piece, doubt=doubt.astype(float), wave_error=error).without(~is_good)
        pieces.append(_divided(piece, at, passed, _DARKEST))
    model = fit.fit.model.changed("star1.lag", offsets=0.0, scatter=0.0)
    whole = Likelihood(model, likelihood.equations).maximised().covariance_of("star1.lag")[0, 0]
    shared = whole - 1 / np.sum(1 / (variances + TINY)) if np.isfinite(whole) else 0.0
    return pieces, math.sqrt(max(shared, 0))


def pixel_shifts(fit: CellFit, stars: SharpStars) -> PixelShifts:
    """Where the first star's lines lie against its template, from which a series learns a warp."""
    values, k = fit.fit.values, fit.spectrograph.names.index("star1.lag")
    slopes, rests = [x.curves[k] for x in fit.fit.fluxes], [x.flux for x in fit.fit.blocks]
    rows = zip(*map(fit.by_rows, (fit.places, slopes, rests, _weights(fit))), strict=True)
    parts = []
    for i, (places, slope, residual, weight) in enumerate(rows):
        terms, slope = along_rows(places), slope.astype(float)
        lag = values["star1.lag"][i] + sum(
            values[x][i] * terms[n] for x, (_, n) in STAR_SCALE.items()
        )
        parts.append([places, weight * slope * (residual + slope * lag), weight * slope**2])
    places, lags, weight = np.hstack(parts)
    mean = lags.sum() / weight.sum()
    return PixelShifts(stars.to_lights(places) - mean, lags - mean * weight, weight)


def residuals(fit: CellFit) -> list[RowResidual]:
    """What the model alone leaves in each row, for a series to learn from."""
    models, rests = [x.flux for x in fit.fit.fluxes], [x.flux for x in fit.fit.blocks]
    weights: list[Floats] = [x * doubt for x, doubt in zip(_weights(fit), fit.doubts, strict=True)]
    arrays = map(fit.by_rows, (fit.places, models, rests, weights, fit.misses))
    result, shifts = [], fit.fit.values["air_shift"][:, None]
    for key, shift, places, model, rest, weight, missed in zip(
        fit.keys, shifts, *arrays, strict=True
    ):
        weight = weight * model**2 * (model > _DARKEST)
        share = ((1 + ratio(rest, model)) * missed - 1) * (weight > 0)
        result.append(RowResidual(key, places, share, weight, fit.water, shift))
    return result


def _weights(fit: CellFit) -> list[Floats]:
    """For each block, the inverse variance of the residual."""
    variances = iter(fit.fit.likelihood.squares / fit.fit.likelihood.equations.n_pixels)
    return [np.array([row / next(variances) for row in x.weight]) for x in fit.fit.blocks]


def _divided(piece: Piece, log_wave: Floats, passed: Floats, darkest: float) -> Piece:
    """The division goes into the blaze, so that the noise keeps its shape."""
    blaze = passed.clip(darkest, 1 / darkest) * (1 if piece.blaze is None else piece.blaze)
    return replace(piece, log_wave=log_wave, blaze=blaze).without(passed <= darkest)
