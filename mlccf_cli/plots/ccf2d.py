"""The two-dimensional CCF of a binary, with the two cuts through its peak."""

from typing import Any

import numpy as np

from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.plots.canvas import FIRST, GREY, SECOND
from mlccf_cli.records.results import Measurement

_POINTS = 200
_UNSEEN_RATIO = 0.05
"""The ratio at which it is drawn if there is no second star."""


def draw_ccf2d(
    drawing: Any, row: Measurement, todcor: Todcor, rv_range: tuple[float, float]
) -> None:
    """Draw the two-dimensional CCF about the two stars, with its cuts along two edges."""
    sums, lags = todcor.sums, todcor.sums.anchors
    margin = max(6 * max(c.width for c in sums.stars), 0.4 * abs(lags[1] - lags[0]))
    if row.rv2_kms is None:
        margin = max(margin, min(to_lag(150.0), to_lag(rv_range[1] - rv_range[0]) / 2))
    low, high = min(lags) - margin, max(lags) + margin
    step = (high - low) / _POINTS
    axes = [
        a + step * np.arange(round((low - a) / step), round((high - a) / step) + 1.0) for a in lags
    ]
    surface = todcor.surface((axes[0], axes[1]), row.ratio or _UNSEEN_RATIO)
    ccf2d = np.sqrt(surface.explained / todcor.total)
    kms = [C_KMS * np.expm1(axis) for axis in axes]
    i, j = (int(np.abs(axis - lag).argmin()) for axis, lag in zip(axes, lags, strict=True))

    panels = drawing.subplot_mosaic("t.;pr", width_ratios=[3, 1.15], height_ratios=[1, 3])
    main, top, right = panels["p"], panels["t"], panels["r"]
    extent = *kms[0][[0, -1]], *kms[1][[0, -1]]
    main.imshow(
        ccf2d.T, "Greys", extent=extent, origin="lower", aspect="auto", vmax=1.25 * ccf2d.max()
    )
    if np.ptp(ccf2d) > 0:
        main.contour(
            *kms,
            ccf2d.T,
            np.linspace(ccf2d.min(), ccf2d.max(), 12)[2:-1],
            colors="white",
            linewidths=0.5,
        )
    main.axhline(kms[1][j], color=SECOND, linewidth=0.9)
    main.axvline(kms[0][i], color=FIRST, linewidth=0.9)
    main.set(xlabel="first star (km/s)", ylabel="second star (km/s)")
    top.plot(kms[0], ccf2d[:, j], color=FIRST)
    right.plot(ccf2d[i], kms[1], color=SECOND if row.ratio else GREY)
    at = "" if row.ratio else f", at a ratio of {_UNSEEN_RATIO:g}"
    top.set(title=f"Two-dimensional CCF{at}", ylabel="R", xlim=extent[:2], xticklabels=[])
    right.set(xlabel="R", ylim=extent[2:], yticklabels=[])
    right.xaxis.get_major_locator().set_params(nbins=2)
