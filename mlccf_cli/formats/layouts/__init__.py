"""One module a layout. Each finds a file's arrays; none knows of any instrument."""

from collections.abc import Callable
from functools import partial

from mlccf_cli.base.errors import UnreadableError, WrongKindError
from mlccf_cli.formats.descriptions.schema import Table
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.layouts import images
from mlccf_cli.formats.layouts.found import FoundArrays


def find_arrays(document: Document, data: Table) -> FoundArrays | None:
    """By an instrument's ``data`` table, which may be empty. None if no layout fits."""
    layout = data.get("layout", "auto")
    if document.is_fits and layout == "images":
        return images.read(document, data)
    from mlccf_cli.formats.layouts import tables, text, unnamed  # Most pipelines need none.

    if not document.hdus:
        return text.read(document, data if layout in ("auto", "text") else {})
    if not document.is_fits:
        own = data | {"strict": True} if layout == "text" else {} if layout == "images" else data
        if (found := tables.read(document, own, guess=True)) is None:
            raise WrongKindError("a table with no wavelengths and flux. Name them with --columns.")
        return found
    if layout == "text":
        raise UnreadableError("a FITS file, but the instrument's layout is text. Check which.")
    readers: list[Callable[[Document, Table], FoundArrays | None]]
    readers = [images.read, tables.read, unnamed.read, partial(tables.read, guess=True)]
    for reader in readers[1:2] if layout == "tables" else readers:
        if (found := reader(document, data)) is not None:
            return found
    return None
