"""Where a table goes, and whether it may."""

import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mlccf_cli.batch.inputs import Input
from mlccf_cli.errors import MlccfError
from mlccf_cli.files import write_whole
from mlccf_cli.formats.document import Document
from mlccf_cli.formats.fitsfile import KIND_CARD
from mlccf_cli.report import tables

if TYPE_CHECKING:
    from rich.console import RenderableType

View = Callable[[int], "RenderableType"]
"""Something to show, given the width of the screen."""


def check_free(
    path: Path, *, overwrite: bool, inputs: Iterable[str] = (), otherwise: str = ""
) -> None:
    """Refuse, before any work is done, an output that could not or should not be written."""
    if path.is_dir():
        raise MlccfError(f"{path} is a directory. Give the name of a file.")
    if path.is_file():
        if any(_same_file(path, name) for name in inputs):
            raise MlccfError(f"{path} is an input of this run. Choose another name for the output.")
        if not overwrite:
            raise MlccfError(f"{path} exists. Give --overwrite to replace it{otherwise}.")
    elif path.exists():
        return
    if not path.parent.is_dir():
        raise MlccfError(f"{path}: the directory {path.parent} does not exist. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise MlccfError(f"{path}: you may not write to {path.parent}. Choose another place.")


def check_output(
    path: Path,
    *,
    overwrite: bool,
    inputs: Sequence[Input],
    others: Iterable[str] = (),
    otherwise: str = "",
) -> None:
    """``check_free``, knowing that an earlier table among a directory's spectra is no input."""
    same = [item for item in inputs if _same_file(path, item.path)] if path.is_file() else []
    names = [item.path for item in same if not (item.found and _is_table(path))]
    check_free(path, overwrite=overwrite, inputs=[*names, *others], otherwise=otherwise)


def make_folder(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise MlccfError(
            f"{path}: cannot make this directory ({error.strerror}). Choose another place."
        ) from error


@dataclass(frozen=True)
class Destination:
    path: Path | None
    """None for standard output."""
    format: str
    locked: bool = False

    @classmethod
    def choose(cls, path: Path | None, format_: str | None) -> "Destination":
        if path is not None and str(path) != "-":
            return cls(path, format_ or tables.format_of(path))
        if format_ == "fits" and sys.stdout.isatty():
            raise MlccfError("FITS is not for a terminal. Give -o FILE.")
        return cls(None, format_ or ("table" if sys.stdout.isatty() else "csv"))

    @property
    def is_screen_table(self) -> bool:
        return self.path is None and self.format == "table" and sys.stdout.isatty()

    @property
    def is_file(self) -> bool:
        """Whether it can be written again and again, unlike a pipe or a device."""
        if self.path is None or str(self.path).startswith(("/dev/std", "/dev/fd/", "/proc/")):
            return False
        return self.path.is_file() or not self.path.exists()

    def write(
        self,
        layout: tables.Columns,
        records: tables.Records,
        meta: tables.Meta,
        view: View,
    ) -> None:
        if self.format != "table":
            self.send(tables.WRITERS[self.format](layout, records, meta))
            return
        from mlccf_cli.report import terminal

        if self.path is None:
            terminal.show(view)
        else:
            self.send([terminal.as_text(view)])

    def send(self, content: Iterable[bytes]) -> None:
        if self.path is None:
            try:
                sys.stdout.buffer.writelines(content)
                sys.stdout.buffer.flush()
            except BrokenPipeError:
                raise
            except OSError as error:
                # What is left in the buffer would fail again as Python exits.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
                raise MlccfError(
                    f"Cannot write to standard output ({error.strerror}). Free some space, and "
                    "give -o FILE --resume to keep what is done."
                ) from error
        else:
            write_whole(self.path, content, locked=self.locked)


def announce(message: str) -> None:
    """A line for a person at a terminal. Cron hears nothing."""
    if sys.stderr.isatty():
        print(tables.visible(message), file=sys.stderr)


def is_template(path: Path) -> bool:
    """Whether ``mlccf template`` wrote this file."""
    try:
        return "ZEROPT" in Document.open(path).header
    except MlccfError:
        return False


def _same_file(path: Path, name: str) -> bool:
    return os.path.exists(name) and path.samefile(name)


def _is_table(path: Path) -> bool:
    """Whether this is a result table of ours, in a format that a directory's search picks up."""
    try:
        document = Document.open(path)
    except MlccfError:
        return False
    if document.hdus:
        return document.header.text(KIND_CARD) == tables.KIND
    return any(re.match("file[, ](object|order|status)", line) for line in document.lines[:200])
