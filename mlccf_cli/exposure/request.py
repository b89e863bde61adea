"""How to measure: the options that apply to each exposure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Floats, sorted_median
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.settings import (
    DEFAULT_RV_RANGE,
)
from mlccf_cli.core.light_ratio import OrbitPrior
from mlccf_cli.model.atmosphere.series_residuals import Habits
from mlccf_cli.model.cell import LaboratorySpectrum
from mlccf_cli.model.line_windows import ChosenLines
from mlccf_cli.model.sharp_stars import TemplateWarp
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.tellurics import Tellurics
from mlccf_cli.templates.template import Template


@dataclass(frozen=True)
class ShapeWeights:
    """What a series holds fixed in its mean line profile, lest the weather change the shape."""

    log_wave: tuple[float, ...]
    light: tuple[float, ...]
    """Rows count by their light, as in the pipelines' mask correlations: here, one exposure's."""
    width: float
    """Of that exposure's correlation peak. It sets how far the profile runs."""

    @classmethod
    def of(cls, pieces: Sequence[Piece], width: float) -> "ShapeWeights":
        """From the pieces of one exposure."""
        places, light = np.transpose(
            sorted(
                (x.log_wave[len(x.flux) // 2], sorted_median(x.flux[x.good][::32])) for x in pieces
            )
        )
        light = light.clip(0) / light.max() if light.max() > 0 else np.ones(len(light))
        return cls(tuple(places.tolist()), tuple(light.tolist()), float(width))

    def light_at(self, log_wave: Floats) -> Floats:
        """The weight of rows with these centres."""
        return np.asarray(np.interp(log_wave, self.log_wave, self.light))


@dataclass(frozen=True, kw_only=True)
class Request:
    """How to measure: the keywords of ``measure``."""

    method: str = "ml"
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE
    orders: frozenset[int] | None = None
    exclude: tuple[tuple[float, float], ...] = ()
    lines: ChosenLines | None = None
    orbit: Callable[[str, float | None], OrbitPrior | None] | None = None
    """Where a known orbit has the stars, from an object's name and a BJD."""
    bary: str = "auto"
    tellurics: Tellurics | None
    zero_point: str | None = None
    """None: as the instrument's description says."""
    corrects: bool = True
    """Whether a sky fibre is subtracted and the atmosphere is fitted, where they call for it."""
    star: Template | None = None
    """For the fit of the atmosphere, in place of the template."""
    others: tuple[Template, ...] = ()
    """Further stars, for that fit."""
    cell: LaboratorySpectrum | None = None
    fits_star: bool = True
    """False to divide by the cell alone, so that the pixels serve any template."""
    warp: TemplateWarp | None = None
    """What a series has taught of the template's wavelengths, for the fit of the cell."""
    learns_warp: bool = False
    habits: Habits | None = None
    """What a series has taught of the atmosphere's residuals, for that fit."""
    blind_to: float = 0.0
    """Features narrower than this ln(lambda) are not the star's."""
    emission: tuple[tuple[float, float], ...] = ()
    """Spans of ln(lambda) to leave out, in vacuum and in the frame of the result."""
    remove_secular: bool = False
    indicators: bool = False
    keep: bool = False
    shape: bool = True
    """False for a row that serves only a plan, which needs no line shape and no lines."""
    shape_weights: ShapeWeights | None = None
    lines_of: Template | None = None
    """Whose lines give the shape and the velocities by line, if not the template's own."""
    per_line: bool = False

    @property
    def lag_range(self) -> tuple[float, float]:
        """The search range, as shifts in ln(lambda)."""
        return to_lag(self.rv_range[0]), to_lag(self.rv_range[1])
