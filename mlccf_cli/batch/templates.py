"""The templates that ``-t``, ``-T`` and ``--mask`` name."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace

from mlccf_cli.batch.inputs import expand
from mlccf_cli.errors import MlccfError, WrongKindError
from mlccf_cli.formats.overrides import Reader
from mlccf_cli.formats.source import naming
from mlccf_cli.prepare.tellurics import Choice
from mlccf_cli.settings import BUILT_IN_TEMPLATES, LIMB_DARKENING
from mlccf_cli.templates.bank import Bank, Vsini
from mlccf_cli.templates.template import Template


@dataclass(frozen=True, kw_only=True)
class Star:
    """The options that describe one star's template."""

    names: tuple[str, ...] = ()
    mask: str | None = None
    rv_kms: float = 0.0
    medium: str | None = None
    vsini: Vsini = None
    resolution: float | None = None
    limb_darkening: float = LIMB_DARKENING

    @property
    def is_self(self) -> bool:
        return any(is_word(name, ["self"]) for name in self.names)

    @property
    def is_built_in(self) -> bool:
        return not self.mask and all(is_word(name, BUILT_IN_TEMPLATES) for name in self.names)

    def load(self, reader: Reader, tellurics: Choice, like: Bank | None = None) -> Bank:
        """``like`` holds the same templates, not yet broadened."""
        if self.mask and (self.names or self.rv_kms):
            raise MlccfError(
                "--mask takes the place of -t and --template-rv. Give one or the other."
            )
        vsini = "auto" if self.vsini is None and not self.names else self.vsini
        if like is not None:
            templates = like.templates
        elif self.mask:
            templates = [Template.from_mask(self.mask, medium=self.medium)]
        else:
            templates = load_bank(
                self.names or BUILT_IN_TEMPLATES,
                rv_kms=self.rv_kms,
                medium=self.medium,
                reader=reader,
                tellurics=tellurics,
            )
        fixed, darkening = None if vsini == "auto" else vsini, self.limb_darkening
        if fixed is not None or self.resolution:
            templates = [
                one.broadened(vsini_kms=fixed, resolution=self.resolution, limb_darkening=darkening)
                for one in templates
            ]
        return Bank(templates, vsini, darkening)

    def unbroadened(self) -> "Star":
        return replace(self, vsini="auto", resolution=None)


def is_word(argument: str, words: Sequence[str]) -> bool:
    """A file of that name comes first."""
    return argument.lower() in words and not os.path.isfile(argument)


def load_template(
    argument: str,
    *,
    rv_kms: float = 0.0,
    medium: str | None = None,
    reader: Reader | None = None,
    tellurics: Choice = "auto",
) -> Template:
    if is_word(argument, BUILT_IN_TEMPLATES):
        if rv_kms or medium:
            raise MlccfError(
                f"{argument} is built in, at rest and in a known medium. Drop --template-rv and "
                "--template-medium."
            )
        return Template.built_in(argument.lower())
    spectrum = (reader or Reader()).template(argument, medium)
    with naming(argument):
        return Template(spectrum, rv_kms=rv_kms, tellurics=tellurics)


def load_bank(
    arguments: Sequence[str],
    *,
    rv_kms: float,
    medium: str | None,
    reader: Reader,
    tellurics: Choice,
) -> list[Template]:
    bank = []
    for item in expand(arguments, words=lambda x: is_word(x, BUILT_IN_TEMPLATES)):
        if item.problem:
            raise MlccfError(item.problem)
        try:
            bank.append(
                load_template(
                    item.path, rv_kms=rv_kms, medium=medium, reader=reader, tellurics=tellurics
                )
            )
        except WrongKindError:
            if not item.found:
                raise
    if not bank:
        raise MlccfError(f"{arguments[0]}: it holds no spectrum to serve as a template.")
    return bank
