"""Templates to choose from, and a choice among them that is small enough to send and to save."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from mlccf_cli.settings import LIMB_DARKENING
from mlccf_cli.templates.template import Template

Vsini = float | Literal["auto"] | None
_KEPT = 3


@dataclass(frozen=True)
class Pick:
    index: int
    vsini_kms: float | None = None
    """A fitted rotation, still to be applied."""


@dataclass(frozen=True, eq=False)
class Bank:
    templates: Sequence[Template]
    vsini: Vsini = None
    """A number has been applied already."""
    limb_darkening: float = LIMB_DARKENING
    _broadened: dict[Pick, Template] = field(default_factory=dict, init=False)

    @property
    def auto(self) -> bool:
        return self.vsini == "auto"

    @property
    def has_choice(self) -> bool:
        return len(self.templates) > 1 or self.auto

    @property
    def first(self) -> Pick:
        return Pick(0, 0.0 if self.auto else None)

    @property
    def name(self) -> str:
        return self.templates[0].label.name if len(self.templates) == 1 else ""

    @property
    def checksums(self) -> list[str]:
        return [template.label.checksum for template in self.templates]

    def pick_of(self, template: Template) -> Pick:
        index = self.checksums.index(template.label.checksum)
        return Pick(index, template.label.vsini_kms if self.auto else None)

    def narrowed(self, pick: Pick) -> "Bank":
        return replace(self, templates=[self.templates[pick.index]])

    def template(self, pick: Pick) -> Template:
        if pick.vsini_kms is None:
            return self.templates[pick.index]
        template = self._broadened.pop(pick, None) or self.templates[pick.index].broadened(
            vsini_kms=pick.vsini_kms, limb_darkening=self.limb_darkening
        )
        self._broadened[pick] = template
        for old in list(self._broadened)[:-_KEPT]:
            self._broadened.pop(old, None)
        return template
