"""What is decided once for each object, so that its series keeps one zero point."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Note
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.templates.library import TemplatePick

if TYPE_CHECKING:
    from mlccf_cli.series.disentangling import DisentangledPair
    from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates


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
    checksums: tuple[str, ...] = field(default=(), compare=False)
    log: tuple[str, ...] = field(default=(), compare=False)
    sums: "LeaveOneOutTemplates | DisentangledPair | None" = field(default=None, compare=False)
    """For ``-t self``. Such a plan is large, and is not saved."""
    error: MlccfError | None = field(default=None, compare=False)

    def to_json(self) -> dict[str, Any]:
        """As the resume state holds it."""
        law = self.prior.ratio
        return {
            "picks": [asdict(pick) for pick in self.picks],
            "all_year": self.all_year,
            "ratio": law and {**vars(law), "covariance": law.covariance.tolist()},
            "seen": self.prior.seen,
            "checksums": self.checksums,
            "corrects": self.corrects,
            "emission": self.emission,
            "notes": [asdict(note) for note in self.notes],
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "ObjectPlan":
        """From the resume state, once that has been upgraded."""
        law = saved["ratio"]
        law = law and LightRatio(**{**law, "covariance": np.array(law["covariance"])})
        picks = tuple(TemplatePick(**pick) for pick in saved["picks"])
        return cls(
            picks,
            saved["all_year"],
            PairPrior(law, saved["seen"]),
            emission=tuple((low, high) for low, high in saved["emission"]),
            notes=tuple(Note(**note) for note in saved["notes"]),
            corrects=saved["corrects"],
            checksums=tuple(saved["checksums"]),
        )
