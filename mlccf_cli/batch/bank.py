"""The templates that ``-t`` and ``--mask`` name."""

import os
from collections.abc import Sequence

from mlccf_cli.batch.inputs import expand
from mlccf_cli.errors import MlccfError, WrongKindError
from mlccf_cli.formats.overrides import Reader
from mlccf_cli.formats.source import naming
from mlccf_cli.prepare.tellurics import Choice
from mlccf_cli.settings import BUILT_IN_TEMPLATES
from mlccf_cli.templates.template import Template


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
