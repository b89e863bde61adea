"""A blaze or a variance that a pipeline keeps in a file of its own, beside the spectrum."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.formats.descriptions.schema import ERROR_ROLES, Table
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.layouts.found import FoundArrays, as_orders


def with_files_beside(found: FoundArrays, document: Document, beside: Table) -> FoundArrays:
    """With the arrays of those that are there and belong to it. The rest are done without."""
    shapes = [order.shape for order in found.arrays["flux"]]
    for role, entry in beside.items():
        lacking = not found.arrays.keys() & ({*ERROR_ROLES} if role in ERROR_ROLES else {role})
        for path in _candidates(document, entry) if lacking else ():
            with suppress(MlccfError, IndexError):
                other = Document.open(path)
                orders = as_orders(other.hdus[0].image(), path.name)
                # A file that the header does not name must be of the same exposure.
                dates = {x.header.text("DATE-OBS") for x in (document, other)} - {""}
                if [x.shape for x in orders] == shapes and (
                    isinstance(entry, str) or len(dates) < 2
                ):
                    arrays, origin = found.arrays | {role: orders}, found.origin | {role: path.name}
                    found = replace(found, arrays=arrays, origin=origin)
                    break
    return found


def _candidates(document: Document, entry: str | list[str]) -> list[Path]:
    """``entry`` is the card that names the file, or a part of the name and its replacement."""
    own = document.path.name
    name = (
        Path(document.header.text(entry.upper())).name
        if isinstance(entry, str)
        else own.replace(entry[0], entry[1])
    )
    # Archives and some file systems put an underscore for a colon.
    names = dict.fromkeys(x + end for x in (name, name.replace(":", "_")) for end in ("", ".gz"))
    paths = [document.path.parent / x for x in names if name and x != own]
    return [path for path in paths if os.path.isfile(path)]
