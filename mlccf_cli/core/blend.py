"""Whether a close pair is more than one star whose lines differ in shape from its template's.

A second template inside the first star's lines takes up any such difference, and raises the
likelihood enormously. So the single star is given its due: a type between those of the two
templates, any symmetric profile that falls from its centre, and a little of any shape at all.
"""

import math

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.statistics import TINY

_SHAPE_LEEWAY = 0.001, 0.03
"""The share of a star's lines by which spots or a transit may reshape them; and the share of its
template's mismatch that may be alike in all lines, as a lopsided instrument profile is."""
_TYPE_LEEWAY = 0.03, 0.1
"""The same for the second template, as far as it is unlike the first: their zero points differ."""


def blend_significance(
    omega: Floats,
    products: Floats,
    separation: float,
    amount: float,
    width: float,
    mismatch: float,
    n_lines: float,
) -> float:
    """The root of the fall in chi-square from one star to two, in units of what chance gives.

    ``products`` are the cross spectra [frequency, i, j], at the angular frequencies ``omega``, of
    both templates at the first star's lag and of the residual. The fit has ``amount`` of the
    second, ``separation`` further on. ``width`` is that of the first star's peak, and ``mismatch``
    the templates' rms misfit over the rms of their lines. Over the few ``n_lines`` that the second
    may have, it does not average out.
    """
    from scipy.optimize import minimize_scalar, nnls

    powers, axes = np.linalg.eigh(products)
    root = np.sqrt(powers.clip(0))[..., None] * axes.conj().mT
    first, second, residual = np.moveaxis(root, -1, 0)
    moved = second * np.exp(-1j * omega * separation)[:, None]
    # A box of each half-width, and a sharpening: any sum with positive amounts is one star.
    radii = np.r_[0, np.geomspace(width / 8, 1.3 * abs(separation) + 2.5 * width, 14)]
    profiles = np.vstack([np.sinc(np.outer(radii, omega) / np.pi), (omega * width) ** 2])[..., None]
    shapes = np.concatenate([profiles * first, profiles * second])
    spectrum = first + amount * moved + residual

    def misfit(centre: float, *lights: Floats) -> float:
        design = np.array([*(shapes * np.exp(-1j * omega * centre)[:, None]), *lights, spectrum])
        design = design.reshape(len(design), -1).view(float).T
        return float(nnls(design[:, :-1], design[:, -1], maxiter=50 * design.shape[1])[1]) ** 2

    centres = np.linspace(min(separation, 0) - width / 4, max(separation, 0) + width / 4, 6)
    bounds = min(centres, key=misfit) + np.diff(centres[:2]) * [-1, 1]
    single = minimize_scalar(misfit, bounds=bounds, options={"xatol": 1e-5 * width})
    double = min(misfit(x, first, moved) for x in (0.0, single.x))
    (one, both), (_, two) = products[:, :2, :2].sum(axis=0).real
    likeness = max(both, 0) ** 2 / (one * two + TINY)
    two, overlap = two * amount**2, math.exp(-((separation / width / 2) ** 4))
    shape, kind = (np.polyval(x[::-1], mismatch) ** 2 for x in (_SHAPE_LEEWAY, _TYPE_LEEWAY))
    unlike = overlap * (kind + mismatch**2 / max(n_lines, 1))
    leeway = shape * one * likeness + unlike * two * (1 - likeness)
    return math.sqrt(max(single.fun - double, 0) / (1 + leeway))
