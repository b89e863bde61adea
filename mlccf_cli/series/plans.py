"""What is decided once for each object, so that its series keeps one zero point."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Note
from mlccf_cli.core.light_ratio import LightRatio, PairPrior, ThirdPrior
from mlccf_cli.exposure.request import ShapeWeights
from mlccf_cli.model.atmosphere.series_residuals import Habits
from mlccf_cli.model.sharp_stars import TemplateWarp
from mlccf_cli.templates.library import TemplatePick

if TYPE_CHECKING:
    from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates
    from mlccf_cli.series.separated_stars import SeparatedTemplates
    from mlccf_cli.series.sum_beside import SumBesideTemplates


class Footing(IntEnum):
    """How well the exposures behind a plan showed the stars. A later run may better it."""

    POOR = 0
    """No exposure showed them clearly, so the templates may be wrong."""
    NO_RATIO = 1
    """The templates are sound, but there is no shared light ratio yet."""
    FIRM = 2


@dataclass(frozen=True)
class ObjectPlan:
    """An object's templates and light ratio, or why it can have none."""

    picks: tuple[TemplatePick, ...] = ()
    all_year: bool = False
    """Whether to leave out what tellurics cover in any season."""
    prior: PairPrior = field(default_factory=PairPrior)
    emission: tuple[tuple[float, float], ...] = ()
    """Spans of ln(lambda) to leave out, in vacuum."""
    notes: tuple[Note, ...] = ()
    """For each of its rows."""
    corrects: bool = True
    """False for a series that the first release began: see ``upgrades``."""
    footing: Footing = Footing.FIRM
    shape_weights: ShapeWeights | None = None
    warp: TemplateWarp | None = field(default=None, compare=False)
    """Of the first template's wavelengths, against a gas cell's."""
    habits: Habits | None = field(default=None, compare=False)
    """What the atmosphere's model misses, under a gas cell."""
    checksums: tuple[str, ...] = field(default=(), compare=False)
    log: tuple[str, ...] = field(default=(), compare=False)
    sums: "LeaveOneOutTemplates | SeparatedTemplates | SumBesideTemplates | None" = field(
        default=None, compare=False
    )
    """For ``-t self``. Such a plan is large, and is not saved."""
    error: MlccfError | None = field(default=None, compare=False)

    def to_json(self) -> dict[str, Any]:
        """As the resume state holds it."""
        third = self.prior.third
        return {
            "picks": [asdict(pick) for pick in self.picks],
            "all_year": self.all_year,
            "ratio": _law_to_json(self.prior.ratio),
            "third": third and {"ratio": _law_to_json(third.ratio), "lag": third.lag},
            "ghost": self.prior.ghost,
            "seen": self.prior.seen,
            "checksums": self.checksums,
            "corrects": self.corrects,
            "footing": int(self.footing),
            "shape_weights": self.shape_weights and vars(self.shape_weights),
            "habits": self.habits and self.habits.to_json(),
            "warp": self.warp and [self.warp.log_wave.tolist(), self.warp.offsets.tolist()],
            "emission": self.emission,
            "notes": [asdict(note) for note in self.notes],
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "ObjectPlan":
        """From the resume state, once that has been upgraded."""
        third = saved["third"] and ThirdPrior(_law(saved["third"]["ratio"]), saved["third"]["lag"])
        picks = tuple(TemplatePick(**pick) for pick in saved["picks"])
        return cls(
            picks,
            saved["all_year"],
            PairPrior(_law(saved["ratio"]), saved["seen"], third, ghost=saved["ghost"]),
            emission=tuple((low, high) for low, high in saved["emission"]),
            notes=tuple(Note(**note) for note in saved["notes"]),
            corrects=saved["corrects"],
            footing=Footing(saved["footing"]),
            shape_weights=_shape_weights(saved.get("shape_weights")),
            habits=Habits.from_json(saved["habits"]) if saved.get("habits") else None,
            warp=TemplateWarp(*np.array(saved["warp"])) if saved.get("warp") else None,
            checksums=tuple(saved["checksums"]),
        )


def _shape_weights(saved: Mapping[str, Any] | None) -> ShapeWeights | None:
    if not saved:
        return None
    return ShapeWeights(tuple(saved["log_wave"]), tuple(saved["light"]), saved["width"])


def _law_to_json(law: LightRatio | None) -> dict[str, Any] | None:
    return {**vars(law), "covariance": law.covariance.tolist()} if law else None


def _law(saved: Mapping[str, Any] | None) -> LightRatio | None:
    return LightRatio(**{**saved, "covariance": np.array(saved["covariance"])}) if saved else None
