"""How to measure: the options that apply to each exposure."""

from collections.abc import Callable
from dataclasses import dataclass

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.settings import (
    DEFAULT_RV_RANGE,
)
from mlccf_cli.core.light_ratio import OrbitPrior
from mlccf_cli.model.atmosphere.series_residuals import Habits
from mlccf_cli.model.line_windows import ChosenLines
from mlccf_cli.prepare.tellurics import Tellurics
from mlccf_cli.templates.template import Template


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
    second: Template | None = None
    """A second star, for that fit."""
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

    @property
    def lag_range(self) -> tuple[float, float]:
        """The search range, as shifts in ln(lambda)."""
        return to_lag(self.rv_range[0]), to_lag(self.rv_range[1])
