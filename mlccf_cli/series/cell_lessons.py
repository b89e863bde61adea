"""What the exposures of a series through a gas cell show alike, and the next fits take out.

A template that was taken without the cell has the spectrograph's errors in wavelength, and a model
has its own. Each order then has an offset, which would pass for an error of every exposure. And
where the atmosphere is fitted, what its model misses repeats in the observer's frame.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.exposure.air_findings import AirFindings
from mlccf_cli.exposure.measurement import ExposureFit
from mlccf_cli.fit.cell_removal import PixelShifts
from mlccf_cli.model.atmosphere.series_residuals import MIN_EXPOSURES, Habits
from mlccf_cli.model.sharp_stars import TemplateWarp
from mlccf_cli.series.plans import ObjectPlan

_EXPOSURES, _UNDER_AIR = 6, 24
"""The best so many serve: their noise adds a sixth to the variance of an order's offset. The
atmosphere's misfit is learnt for each pixel, and takes more."""
_ROUNDS = 2
"""The first round's fits are made with a model that is still off."""
_SPACING = to_lag(250.0)
"""Between the warp's knots: a few lines, and far less than an order."""
_REAL = 1.5
"""Offsets with under this many times the variance of their noise call for no warp."""


def with_lessons(
    plan: ObjectPlan, names: Sequence[str], fit: Callable[[str, ObjectPlan], ExposureFit | None]
) -> ObjectPlan:
    """The plan with a warp and habits, from exposures, the best first, which ``fit`` fits."""
    for _ in range(_ROUNDS):
        shifts: list[PixelShifts] = []
        under_air: list[AirFindings] = []
        for name in names[:_UNDER_AIR]:
            air = x.prepared.air if (x := fit(name, plan)) else AirFindings()
            shifts += [air.cell.shifts] if air.cell and air.cell.shifts else []
            under_air += [replace(air, cell=None)] if air.residuals else []
            if len(shifts) == _EXPOSURES and not under_air:
                break
        warp = _improved(plan.warp, shifts) if len(shifts) > 1 else plan.warp
        if len(under_air) >= MIN_EXPOSURES:
            plan = replace(plan, habits=Habits.of(x for air in under_air for x in air.residuals))
        elif warp is plan.warp:
            break
        plan = replace(plan, warp=warp)
    return plan


def _improved(warp: TemplateWarp | None, shifts: Sequence[PixelShifts]) -> TemplateWarp | None:
    """The warp with the offsets that are left, if those are more than noise."""
    places, offsets, weight = np.hstack([[x.log_wave, x.offsets, x.weight] for x in shifts])
    knots = warp.log_wave if warp else np.arange(places.min(), places.max() + _SPACING, _SPACING)
    nearest = np.rint((places - knots[0]) / _SPACING).clip(0, len(knots) - 1).astype(int)
    total, weights = (np.bincount(nearest, x, len(knots)) for x in (offsets, weight))
    seen = weights > 0
    chi2 = float(np.mean(total[seen] ** 2 / weights[seen]))
    if chi2 < _REAL:
        return warp
    # Each offset is shrunk by the share of it that is noise.
    variance = (chi2 - 1) / np.mean(weights[seen])
    return TemplateWarp(knots, total / (weights + 1 / variance) + (warp.offsets if warp else 0))
