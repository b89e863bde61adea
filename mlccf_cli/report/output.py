"""Where a table goes, and whether it may."""

import os
import re
import sys
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import write_whole
from mlccf_cli.base.text import escape_controls
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import KIND_CARD
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.formats.files.outputs import check_free, is_same_file
from mlccf_cli.report import tables

if TYPE_CHECKING:
    from mlccf_cli.report.terminal import View


def check_output(
    path: Path,
    *,
    overwrite: bool,
    inputs: Sequence[Input],
    others: Iterable[str] = (),
    otherwise: str = "",
) -> None:
    """``check_free``, knowing that an earlier table among a directory's spectra is no input."""
    same = [item for item in inputs if is_same_file(path, item.path)] if path.is_file() else []
    names = [item.path for item in same if not (item.found and _is_table(path))]
    check_free(path, overwrite=overwrite, inputs=[*names, *others], otherwise=otherwise)


@dataclass(frozen=True)
class Destination:
    """A file or standard output, and the format that goes there."""

    path: Path | None
    """None for standard output."""
    format: str
    locked: bool = False

    @classmethod
    def choose(cls, path: Path | None, format_: str | None) -> "Destination":
        """From ``-o`` and ``--format``: else by the extension, or by whether it is a terminal."""
        if path is not None and str(path) != "-":
            return cls(path, format_ or tables.guess_format(path))
        if format_ == "fits" and sys.stdout.isatty():
            raise MlccfError("FITS is not for a terminal. Give -o FILE.")
        return cls(None, format_ or ("table" if sys.stdout.isatty() else "csv"))

    @property
    def is_screen_table(self) -> bool:
        """Whether a person will see the table, with its messages under it."""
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
        view: "View",
    ) -> None:
        """Write the records; the format ``table`` shows the ``view`` instead."""
        if self.format != "table":
            self.send(tables.WRITERS[self.format](layout, records, meta))
            return
        from mlccf_cli.report import terminal

        if self.path is None:
            terminal.show(view)
        else:
            self.send([terminal.as_text(view)])

    def send(self, content: Iterable[bytes]) -> None:
        """Write bytes. A file is replaced in one step."""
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
            zipped = self.path.suffix.lower() == ".gz"
            write_whole(self.path, _gzipped(content) if zipped else content, locked=self.locked)


def log(line: str) -> None:
    """A line on standard error, which cron would mail."""
    print(escape_controls(line), file=sys.stderr)


def announce(message: str) -> None:
    """A line for a person at a terminal. Cron hears nothing."""
    if sys.stderr.isatty():
        log(message)


def _gzipped(content: Iterable[bytes]) -> Iterator[bytes]:
    packer = zlib.compressobj(wbits=31)
    yield from map(packer.compress, content)
    yield packer.flush()


def _is_table(path: Path) -> bool:
    """Whether this is a result table of ours, in a format that a directory's search picks up."""
    try:
        document = Document.open(path)
    except MlccfError:
        return False
    if document.is_fits:
        return document.header.text(KIND_CARD) == tables.KIND
    lines = [" ".join(hdu.columns).lower() for hdu in document.hdus] or document.lines[:200]
    return any(re.match(r"file[,\s](object|order|status)", line) for line in lines)
