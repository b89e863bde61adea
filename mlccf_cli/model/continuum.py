"""The continuum: a spline in each row, which is linear and so is projected out of the fit.

A continuum drawn through the flux alone sags under the lines, by an amount that changes with the
shift. Fitted against the model it does not, and the velocity is free of that bias.
"""

from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats, column
from mlccf_cli.base.statistics import SINGLE_ROUNDING, TINY
from mlccf_cli.kernels.spline_fit import SplineFit, roughness_slope, subdivided
from mlccf_cli.kernels.sums import gram_matrices, scaled_curves
from mlccf_cli.model.components import ModelFlux
from mlccf_cli.prepare.normalisation import MIN_CONTINUUM, NormalisedBlock

_STIFFNESSES = np.logspace(-3, 9, 17)
"""The trials, in a segment's weight: from a spline that is all but free to a parabola."""


@dataclass(frozen=True)
class ContinuumFit:
    """The normal equations of one block for the model's curves, with the continuum free."""

    data: NormalisedBlock
    model: ModelFlux
    gram: Floats
    """Each row's weighted products of the curves and, last, of the residual."""
    held_gram: Floats
    """The same with the continuum held."""
    spline: SplineFit
    followed: Floats
    """The spline's coefficients that mimic each curve, and the residual."""

    @classmethod
    def of(cls, data: NormalisedBlock, model: ModelFlux, *, stiffen: bool) -> "ContinuumFit":
        """Linearise about the block's continuum. ``stiffen`` resets a broad one's stiffness."""
        while data.halvings and data.n_segments < data.block.n_segments << data.halvings:
            data = replace(data, coefficients=subdivided(data.coefficients))
        root = np.sqrt(data.inverse_variance * (data.kept & model.known))
        carrier, misfit = root * model.flux, data.block.flux - data.continuum * model.flux
        vectors = scaled_curves(model.curves, root * data.continuum, root * misfit)
        spline, held = SplineFit(carrier * carrier, data.n_segments), gram_matrices(vectors)
        vectors *= carrier
        moments, stiffness = spline.moments(vectors), data.stiffness
        if data.is_broad and (stiffen or stiffness is None):
            stiffness = _likeliest_stiffness(spline, data, moments, held)
        gram, followed, _ = _projected(spline, data, moments, held, stiffness)
        return cls(replace(data, stiffness=stiffness), model, gram, held, spline, followed)

    def stepped(self, change: Floats) -> tuple[NormalisedBlock, ModelFlux]:
        """The block and the model after this change of each curve's coefficient in each row.

        The block's ``flux`` is then the residual, in units of the continuum.
        """
        data, flux = self.data, self.model.flux
        for curve, amount in zip(self.model.curves, change.T, strict=True):
            flux = flux + column(amount, flux) * curve.astype(flux.dtype, copy=False)
        step = self.followed[-1] - np.einsum("rj,jrk->rk", change, self.followed[:-1])
        continuum = self.spline.curve(data.coefficients + step)
        used = data.kept & self.model.known & (continuum > MIN_CONTINUUM)
        continuum = np.maximum(continuum, MIN_CONTINUUM)
        return replace(
            data,
            flux=data.block.flux / continuum - flux,
            weight=data.inverse_variance * used * continuum * continuum,
            continuum=continuum,
            coefficients=data.coefficients + step,
        ), replace(self.model, flux=flux)


def _projected(
    spline: SplineFit,
    data: NormalisedBlock,
    moments: Floats,
    gram: Floats,
    stiffness: Floats | None,
) -> tuple[Floats, Floats, Floats | float]:
    """The products less what the spline follows; its coefficients; and its Occam factor."""
    volume: Floats | float = 0.0
    if stiffness is not None:
        penalty, moments, gram = stiffness * spline.typical, moments.copy(), gram.copy()
        volume = spline.stiffen(penalty) - data.n_segments * np.log(penalty)
        moments[-1] -= penalty[:, None] * roughness_slope(data.coefficients)
        gram[:, -1, -1] += penalty * np.sum(np.diff(data.coefficients, 3) ** 2, axis=1)
    followed = spline.solve(moments)
    return gram - moments.swapaxes(0, 1) @ followed.transpose(1, 2, 0), followed, volume


def _likeliest_stiffness(
    spline: SplineFit, data: NormalisedBlock, moments: Floats, gram: Floats
) -> Floats:
    """Beside broad lines, each row's marginal likelihood decides how far its continuum may bend.

    A supple one takes the lines' wings, and with them their information. A stiff one turns any
    error of the blaze or of the template's wings into a velocity.
    """
    merits, ridge = [], (SINGLE_ROUNDING * gram[:, :-1, :-1] + TINY) * np.eye(len(moments) - 1)
    for trial in _STIFFNESSES:
        left, _, volume = _projected(spline, data, moments, gram, np.full(len(gram), trial))
        taken = left[:, -1:, :-1] @ np.linalg.solve(left[:, :-1, :-1] + ridge, left[:, :-1, -1:])
        misfit = np.maximum(left[:, -1, -1] - taken[:, 0, 0], SINGLE_ROUNDING * gram[:, -1, -1])
        merits.append(-data.n_pixels * np.log(misfit + TINY) - volume)
    return np.asarray(_STIFFNESSES[np.argmax(merits, axis=0)])
