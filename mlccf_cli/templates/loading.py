"""From what ``-t``, ``-T`` and ``--mask`` name, or a Python caller holds, to templates."""

import os
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mlccf_cli.base.errors import MlccfError, WrongKindError
from mlccf_cli.base.files import is_path
from mlccf_cli.base.settings import LIMB_DARKENING
from mlccf_cli.base.star_types import is_built_in
from mlccf_cli.formats.files.inputs import expand_inputs, is_word
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.spectrum.foreign import SPECTRUM_KINDS, as_spectrum, is_spectrum
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.formats.tables.line_lists import TelluricChoice
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.templates.catalogue import star_types
from mlccf_cli.templates.library import TemplateLibrary, Vsini
from mlccf_cli.templates.template import Template

TemplateSource = str | Spectrum | Template
"""Text is a path, a directory, a glob, a built-in name or ``self``."""
TemplateLike = Any
"""A ``Template``, a built-in name, or anything that serves as a spectrum."""


@dataclass(frozen=True, kw_only=True)
class TemplateOptions:
    """The options that describe one star's template."""

    sources: tuple[TemplateSource, ...] = ()
    mask: str | None = None
    rv_kms: float = 0.0
    medium: str | None = None
    vsini: Vsini = None
    resolution: float | None = None
    limb_darkening: float = LIMB_DARKENING

    @property
    def is_self(self) -> bool:
        """Whether the template is to be made from the exposures."""
        return any(isinstance(x, str) and is_word(x, ["self"]) for x in self.sources)

    @property
    def is_built_in(self) -> bool:
        """Whether it names only built-in templates, as it does by default."""
        return not self.mask and all(map(is_built_in, self.sources))

    def load(
        self, reader: Reader, tellurics: TelluricChoice, like: TemplateLibrary | None = None
    ) -> TemplateLibrary:
        """``like`` holds the same templates, not yet broadened."""
        if self.mask and (self.sources or self.rv_kms):
            raise MlccfError(
                "--mask takes the place of -t and --template-rv. Give one or the other."
            )
        vsini = "auto" if self.vsini is None and not self.sources else self.vsini
        if like is not None:
            templates = like.templates
        elif self.mask:
            templates = [Template.from_mask(self.mask, medium=self.medium)]
        else:
            templates = self._load_all(reader, tellurics)
        fixed, darkening = None if vsini == "auto" else vsini, self.limb_darkening
        if fixed is not None or self.resolution:
            templates = [
                one.broadened(vsini_kms=fixed, resolution=self.resolution, limb_darkening=darkening)
                for one in templates
            ]
        return TemplateLibrary(
            templates,
            vsini,
            darkening,
            self.resolution,
            not (self.sources or self.mask or self.resolution),
        )

    def unbroadened(self) -> "TemplateOptions":
        """The options for the same templates, as sharp as they come."""
        return replace(self, vsini="auto", resolution=None)

    def _load_all(self, reader: Reader, tellurics: TelluricChoice) -> list[Template]:
        sources, templates = self.sources, []
        if not sources:
            return _whole_library(self.rv_kms, self.medium)
        load = partial(
            load_template,
            rv_kms=self.rv_kms,
            medium=self.medium,
            reader=reader,
            tellurics=tellurics,
        )
        for source in sources:
            if not isinstance(source, str):
                templates.append(load(source))
                continue
            for item in expand_inputs([source], words=is_built_in):
                if item.problem:
                    raise MlccfError(item.problem)
                try:
                    templates.append(load(item.path))
                except WrongKindError:
                    if not item.found:
                        raise
        if not templates:
            raise MlccfError(f"{sources[0]}: it holds no spectrum to serve as a template.")
        return templates


def template_source(value: TemplateLike) -> TemplateSource:
    """Raises ``MlccfError`` for anything that cannot be a template, saying what would serve."""
    if is_path(value):
        return os.fspath(value)
    if isinstance(value, Template):
        return value
    if is_spectrum(value):
        return as_spectrum(value)
    raise MlccfError(
        f"{type(value).__name__} is no template. Give a Template, a name like 'sun' or 'A0V', "
        f"{SPECTRUM_KINDS}."
    )


def load_template(
    source: TemplateSource,
    *,
    rv_kms: float = 0.0,
    medium: str | None = None,
    reader: Reader | None = None,
    tellurics: TelluricChoice = "auto",
) -> Template:
    """One template, from a file, a built-in name or a spectrum."""
    if isinstance(source, Template) or is_built_in(source):
        if rv_kms or medium:
            what = f"{source} is built in, at rest and in a known medium"
            what = (
                "A Template has its velocity and medium" if isinstance(source, Template) else what
            )
            raise MlccfError(f"{what}. Drop --template-rv and --template-medium.")
        return source if isinstance(source, Template) else Template(source)
    spectrum = (reader or Reader()).template(source, medium)
    with naming_file(spectrum.name) if spectrum.name else nullcontext():
        return Template(spectrum, rv_kms=rv_kms, tellurics=tellurics)


def _whole_library(rv_kms: float, medium: str | None) -> list[Template]:
    if rv_kms or medium:
        raise MlccfError(
            "The built-in templates are at rest and in a known medium. Give -t, or drop "
            "--template-rv and --template-medium."
        )
    return [Template.built_in(name) for name in star_types()]
