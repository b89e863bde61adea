"""Templates to choose from, and a choice among them that is small enough to send and to save."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.settings import LIMB_DARKENING
from mlccf_cli.templates.catalogue import star_types
from mlccf_cli.templates.template import Template

Vsini = float | Literal["auto"] | None
_KEPT = 4
"""Both stars of a binary, each with a broader one. Each takes some ten megabytes."""


@dataclass(frozen=True)
class TemplatePick:
    """One template of a library, and its fitted rotation."""

    index: int
    vsini_kms: float | None = None
    """A fitted rotation, still to be applied."""
    resolution: float | None = None
    """Likewise."""


@dataclass(frozen=True, eq=False)
class TemplateLibrary:
    """The templates that one star may have, and how they are broadened."""

    templates: Sequence[Template]
    vsini: Vsini = None
    """A number has been applied already."""
    limb_darkening: float = LIMB_DARKENING
    resolution: float | None = None
    """One that has been applied already."""
    fits_resolution: bool = False
    _broadened: dict[TemplatePick, Template] = field(default_factory=dict, init=False)

    @property
    def auto(self) -> bool:
        """Whether the rotation is to be fitted."""
        return self.vsini == "auto"

    @property
    def has_choice(self) -> bool:
        """Whether there is a template or a rotation to choose."""
        return len(self.templates) > 1 or self.auto

    @property
    def is_built_in(self) -> bool:
        """Whether all its templates are."""
        return bool(self.templates) and all(x.drawing for x in self.templates)

    @property
    def is_whole(self) -> bool:
        """Whether it is the built-in library, with all its types."""
        return self.is_built_in and len(self.templates) == len(star_types())

    @property
    def first(self) -> TemplatePick:
        """The pick that stands until one is made."""
        index = list(star_types()).index("sun") if self.is_whole else 0
        return TemplatePick(index, 0.0 if self.auto else None)

    @property
    def name(self) -> str:
        """That of its template, if it has just one."""
        return self.templates[0].label.name if len(self.templates) == 1 else ""

    @property
    def checksums(self) -> list[str]:
        """Of each template's data."""
        return [template.label.checksum for template in self.templates]

    def describe(self, pick: TemplatePick) -> str:
        """The template's name and rotation, for the log."""
        label = self.templates[pick.index].label
        vsini_kms = label.vsini_kms if pick.vsini_kms is None else pick.vsini_kms
        rotation = "" if vsini_kms is None else f", vsini {vsini_kms:g} km/s"
        return label.name + rotation + (f", R {pick.resolution:g}" if pick.resolution else "")

    def located(self, pick: TemplatePick, checksum: str) -> TemplatePick:
        """A pick that an earlier run made, when the library may have been another."""
        if self.checksums[pick.index : pick.index + 1] == [checksum]:
            return pick
        if checksum not in self.checksums:
            raise MlccfError(
                "This object's series began with a template that this version of mlccf lacks, and "
                "another would have another zero point. Upgrade it, or give --overwrite.",
                Flag.NO_TEMPLATE,
            )
        return replace(pick, index=self.checksums.index(checksum))

    def only(self, indices: Sequence[int]) -> "TemplateLibrary":
        """With only these templates."""
        return replace(self, templates=[self.templates[i] for i in indices])

    def template(self, pick: TemplatePick) -> Template:
        """The picked template, broadened. The last few are kept."""
        template = self._broadened.pop(pick, None) or self.templates[pick.index].broadened(
            vsini_kms=pick.vsini_kms, resolution=pick.resolution, limb_darkening=self.limb_darkening
        ).relabelled(choices=len(self.templates) * (3 if self.auto else 1))
        self._broadened[pick] = template
        for old in list(self._broadened)[:-_KEPT]:
            self._broadened.pop(old, None)
        return template
