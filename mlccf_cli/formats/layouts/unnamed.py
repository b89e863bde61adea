"""The last resort: images or planes with no telling names, of which one can only be wavelengths."""

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.formats.descriptions.schema import Table
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.layouts.found import FoundArrays, as_orders

_MAX_PLANES = 12
"""An axis with more is one of orders or pixels, not of kinds of data."""
_STEADY, _MAX_STEP = 0.999, 0.01
"""The share of steps that go one way, and the longest in ln(lambda). No flux is so smooth."""


def read(document: Document, data: Table) -> FoundArrays | None:
    """None unless just one array can be wavelengths."""
    hdus = [hdu for hdu in document.hdus if hdu.shape][:_MAX_PLANES]
    if not hdus:
        return None
    first = np.squeeze(hdus[0].image())
    alike = {h.label: np.squeeze(h.image()) for h in hdus if h.shape == hdus[0].shape}
    groups = [("unnamed images", alike)]
    for axis in (0, -1):
        if first.ndim in (2, 3) and first.shape[axis] <= _MAX_PLANES:
            planes = enumerate(np.moveaxis(first, axis, 0))
            groups.append(("cube", {f"{hdus[0].label}, plane {i}": plane for i, plane in planes}))
    for layout, group in groups:
        waves = [label for label, array in group.items() if _is_wavelength(array)]
        fluxes = [label for label in group if label not in waves]
        if len(waves) == 1 and fluxes:
            origin = {"wave": waves[0], "flux": fluxes[0]}
            arrays = {role: as_orders(group[label], role) for role, label in origin.items()}
            return FoundArrays(layout, arrays, origin=origin)
    return None


def _is_wavelength(array: Floats) -> bool:
    """Steadily rising or falling along every row, in steps that no pixel count has."""
    if array.ndim not in (1, 2) or array.shape[-1] < MIN_PIXELS:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(np.log(array.astype(float)), axis=-1)
        steps = steps[np.isfinite(steps)]
    if len(steps) < array.size / 2 or np.nanmin(array) in (0, 1):
        return False
    return bool(
        max(np.mean(steps > 0), np.mean(steps < 0)) > _STEADY and np.abs(steps).max() < _MAX_STEP
    )
