"""Where a run's rows go: a file or standard output, with the failures on standard error."""

import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from mlccf_cli.batch.inputs import Input
from mlccf_cli.errors import MlccfError
from mlccf_cli.files import write_whole
from mlccf_cli.formats.document import Document
from mlccf_cli.formats.fitsfile import KIND_CARD
from mlccf_cli.report import columns, tables, terminal
from mlccf_cli.results import Measurement


def check_free(path: Path, *, overwrite: bool, inputs: Iterable[str] = ()) -> None:
    """Refuse, before any work is done, an output that could not or should not be written."""
    if path.is_dir():
        raise MlccfError(f"{path} is a directory. Give the name of a file.")
    if path.is_file():
        if any(os.path.exists(name) and path.samefile(name) for name in inputs):
            raise MlccfError(f"{path} is an input of this run. Choose another name for the output.")
        if not overwrite:
            raise MlccfError(f"{path} exists. Give --overwrite to replace it.")
    elif path.exists():
        return
    if not path.parent.is_dir():
        raise MlccfError(f"{path}: the directory {path.parent} does not exist. Make it first.")
    if not os.access(path.parent, os.W_OK):
        raise MlccfError(f"{path}: you may not write to {path.parent}. Choose another place.")


def check_output(
    path: Path, *, overwrite: bool, inputs: Sequence[Input], others: Iterable[str] = ()
) -> None:
    """``check_free``, knowing that an earlier table among a directory's spectra is no input."""
    ours = path.is_file() and _is_table(path)
    names = [item.path for item in inputs if not (item.found and ours)]
    check_free(path, overwrite=overwrite, inputs=[*names, *others])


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

    def write(
        self,
        layout: tables.Columns,
        records: tables.Records,
        meta: tables.Meta,
        view: terminal.View,
    ) -> None:
        if self.format != "table":
            self.send(tables.WRITERS[self.format](layout, records, meta))
        elif self.path is None:
            terminal.show(view)
        else:
            self.send(terminal.as_text(view))

    def send(self, content: bytes) -> None:
        if self.path is None:
            sys.stdout.buffer.write(content)
            sys.stdout.buffer.flush()
        else:
            write_whole(self.path, content)


@dataclass
class Report:
    """Collects the rows of ``ccf`` or ``combine``."""

    destination: Destination
    per_order: Path | None
    quiet: bool
    verbose: bool
    rows: list[Measurement] = field(default_factory=list)

    def check(
        self, *, overwrite: bool, inputs: Sequence[Input], others: Sequence[str] = ()
    ) -> None:
        paths = [path for path in (self.destination.path, self.per_order) if path is not None]
        if len({path.resolve() for path in paths}) < len(paths):
            raise MlccfError("-o and --per-order name the same file. Give each its own.")
        for path in paths:
            check_output(path, overwrite=overwrite, inputs=inputs, others=others)

    def add(self, item: Input, row: Measurement | None) -> None:
        """``row`` is None for a file that was passed over."""
        if row is None:
            if self.verbose:
                print(tables.visible(f"{item.path}: skipped, of another kind"), file=sys.stderr)
            return
        self.rows.append(row if self.per_order else replace(row, orders=()))
        if self._streaming:
            header = tables.csv_header(columns.RESULT) if len(self.rows) == 1 else b""
            self.destination.send(header + tables.csv_row(columns.RESULT, row))
        if self.verbose or (_needs_attention(row) and not self.destination.is_screen_table):
            print(tables.visible(_log_line(row)), file=sys.stderr)

    @contextmanager
    def writing(self, meta: tables.Meta) -> Iterator[None]:
        """Write the tables when the block ends, also if Ctrl-C ends it."""
        try:
            yield
        except KeyboardInterrupt:
            if self.rows:
                self._write(meta)
            raise
        if not self.rows:
            raise MlccfError(
                "None of the files is of the kind that this command takes. -v lists them; give "
                "one by name to see what it is."
            )
        self._write(meta)

    @property
    def exit_code(self) -> int:
        return int(any(map(_needs_attention, self.rows)))

    def _write(self, meta: tables.Meta) -> None:
        try:
            if not self._streaming:
                view = partial(terminal.results, self.rows)
                self.destination.write(columns.RESULT, self.rows, meta, view)
        except MlccfError:
            print("The rows that could not be saved follow on standard output.", file=sys.stderr)
            Destination(None, "csv").send(tables.WRITERS["csv"](columns.RESULT, self.rows, meta))
            raise
        if self.per_order is not None:
            orders = [order for row in self.rows for order in row.orders]
            write = tables.WRITERS[tables.format_of(self.per_order)]
            write_whole(self.per_order, write(columns.PER_ORDER, orders, meta))
        if self.destination.path is not None and not self.quiet:
            statuses = [row.status for row in self.rows]
            counts = ", ".join(f"{statuses.count(s)} {s}" for s in dict.fromkeys(statuses))
            announce(f"Wrote {self.destination.path}: {counts}.")

    @property
    def _streaming(self) -> bool:
        """CSV goes down a pipe row by row."""
        return self.destination == Destination(None, "csv") and not sys.stdout.isatty()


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


def _is_table(path: Path) -> bool:
    """Whether this is a result table of ours, in a format that a directory's search picks up."""
    try:
        document = Document.open(path)
    except MlccfError:
        return False
    if document.hdus:
        return document.header.text(KIND_CARD) == tables.KIND
    return any(re.match("file[, ](object|order|status)", line) for line in document.lines[:200])


def _needs_attention(row: Measurement) -> bool:
    return row.status == "failed" or "not_saved" in row.flags


def _log_line(row: Measurement) -> str:
    outcome = row.status
    if row.rv_kms is not None:
        outcome = f"{row.rv_kms:+.4f} +- {row.rv_err_kms:.4f} km/s, {row.n_orders} orders"
    message = row.message.removeprefix(f"{row.file}: ")
    return f"{row.file}: {outcome}" + (f": {message}" if message else "")
