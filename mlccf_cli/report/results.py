"""A run's rows, kept as they finish, and the tables that are written from them."""

import json
import sys
import threading
import time
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.batch.journal import Journal, Stamp, stamp_file
from mlccf_cli.batch.lock import hidden_sibling, lock_output
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.formats.files.outputs import check_free
from mlccf_cli.records.results import Measurement
from mlccf_cli.report import columns, tables
from mlccf_cli.report.output import Destination, announce, check_output, log
from mlccf_cli.report.tally import tally
from mlccf_cli.series.copies import Fingerprint

if TYPE_CHECKING:
    from rich.console import RenderableType

MIN_PAUSE_S, PAUSE_PER_WRITING = 0.25, 50
"""Between two writings of the tables. The journal has the rows that finish meanwhile."""
NEEDS_ATTENTION = ("failed", "unsaved")


@dataclass
class Report:
    """The tables of one run, kept up with its journal."""

    destination: Destination
    per_order: Destination | None
    quiet: bool
    verbose: bool
    per_line: Destination | None = None
    n_stars: int = 1
    indicators: bool = False
    meta: dict[str, str] = field(default_factory=dict)
    journal: Journal = field(default_factory=lambda: Journal(None, {}))
    order: list[str] = field(default_factory=list)
    """The keys of the rows, done or not, in the sequence of the table."""
    stars: dict[str, list[str]] = field(default_factory=dict)
    """For the key of a file with many stars, those of its rows."""
    changed: set[str] = field(default_factory=set)
    """The objects that got a row in this run."""
    _unwritten: list[str] = field(default_factory=list)
    _streamed: bool = False
    _pause_s: float | None = None
    _timer: threading.Timer | None = None
    _busy: threading.Lock = field(default_factory=threading.Lock)

    @classmethod
    @contextmanager
    def opened(
        cls,
        output: Path | None,
        format_: str | None,
        per_order: Path | None,
        *,
        quiet: bool,
        verbose: bool,
        per_line: Path | None = None,
    ) -> Iterator["Report"]:
        """Holds the outputs against other runs."""
        targets = [Destination.choose(output, format_)]
        targets += [Destination(x, tables.guess_format(x)) for x in (per_order, per_line) if x]
        paths = [target.path.resolve() for target in targets if target.path is not None]
        if len(set(paths)) < len(paths):
            named = "Two of -o, --per-order and --per-line" if per_line else "-o and --per-order"
            raise MlccfError(f"{named} name the same file. Give each its own.")
        with ExitStack() as stack:
            for i, target in enumerate(targets):
                if target.path is not None and target.is_file:
                    check_free(target.path, overwrite=True)
                    stack.enter_context(lock_output(target.path, log))
                    targets[i] = replace(target, locked=True)
            report = cls(targets[0], targets[1] if per_order else None, quiet, verbose)
            report.per_line = targets[-1] if per_line else None
            stack.callback(lambda: report.journal.close())
            yield report

    @property
    def paths(self) -> list[Path]:
        """The files that it writes."""
        targets = (self.destination, self.per_order, self.per_line)
        return [target.path for target in targets if target and target.path is not None]

    def check(
        self,
        *,
        overwrite: bool,
        inputs: Sequence[Input],
        others: Sequence[str] = (),
        otherwise: str = "",
    ) -> None:
        """Raise ``MlccfError`` if one of them may not be written."""
        for path in self.paths:
            check_output(
                path, overwrite=overwrite, inputs=inputs, others=others, otherwise=otherwise
            )

    def keep_state(self, settings: Mapping[str, Any], *, resume: bool) -> None:
        """Keep the journal beside the table. With ``resume``, go on from the one that is there."""
        path = self.destination.path
        if path is None or not self.destination.locked:
            if resume:
                raise MlccfError("--resume goes on from a table in a file. Give -o FILE.")
            return
        state = hidden_sibling(path, "resume")
        if resume:
            _check_ours(
                self.destination, b"status" if self.destination.format == "table" else b"rv_kms"
            )
            _check_ours(self.per_order, b"wave_min_angstrom")
            _check_ours(self.per_line, b"wave_angstrom")
        if not (resume and path.exists() and path.stat().st_size):
            self.journal = Journal(state, settings)
            return
        if not state.exists():
            raise MlccfError(
                f"{path} has no resume state beside it ({state.name}), so how it was made is not "
                "known. Give another -o, or --overwrite to measure everything again."
            )
        self.journal = Journal.resumed(state)

    def add(
        self,
        item: Input,
        row: Measurement | None,
        key: str = "",
        stamp: Stamp = None,
        made: str = "",
        marks: Fingerprint | None = None,
    ) -> None:
        """``row`` is None for a file that was passed over. With no ``key`` it goes at the end."""
        with self._busy:
            if not key:
                self.order.append(key := str(len(self.order)))
            self._add(item, row, key, stamp, made, marks)

    def row(self, key: str) -> Measurement:
        """One finished row."""
        with self._busy:
            return self.journal.row(key)

    def drop(self, key: str) -> None:
        """Take an earlier row out of the table."""
        with self._busy:
            self.journal.drop(key)

    def add_plan(self, plan: Mapping[str, Any]) -> None:
        """Keep what was decided for an object, for a resumed run."""
        with self._busy:
            try:
                self.journal.add_plan(plan)
            except MlccfError as error:
                raise self._rescued(error) from error

    def _add(
        self,
        item: Input,
        row: Measurement | None,
        key: str,
        stamp: Stamp,
        made: str,
        marks: Fingerprint | None,
    ) -> None:
        before = self.journal.records.get(key)
        again = False
        if (
            before
            and row
            and (before.stamp, before.status, row.status) == (stamp, "failed", "failed")
        ):
            again = self.journal.row(key).flags[:1] == row.flags[:1]
        if row is not None:
            troubled = (row.status == "failed" and not again) or "not_saved" in row.flags
            if self.verbose or (troubled and not self.destination.is_screen_table):
                log(_log_line(row, item.star))
        elif self.verbose:
            log(f"{item.path}: skipped, of another kind")
        if again and before and set(made) <= set(before.made):
            return
        try:
            self.journal.add(key, stamp, made, row, marks)
        except MlccfError as error:
            raise self._rescued(error, filter(None, [row])) from error
        if row is not None:
            self.changed.add(row.object)
            self._unwritten.append(key)
            self._publish(row)

    def rows(self, *, orders: bool = False) -> Iterator[Measurement]:
        """The finished rows, in the sequence of the table."""
        return (self.journal.row(key, orders=orders) for key in self._keys())

    def statuses(self, keys: Iterable[str]) -> Counter[str]:
        """How many of these rows have each status."""
        records = self.journal.records
        return Counter(records[key].status for key in keys if key in records)

    @contextmanager
    def writing(self, *, may_be_empty: bool = False) -> Iterator[None]:
        """Write the tables when the block ends, however it ends."""
        try:
            try:
                yield
            finally:
                if timer := self._timer:
                    timer.cancel()
                    timer.join()
        except BaseException as error:
            if self._unwritten and getattr(error, "flag", "") != "not_saved":
                self._finish(files_only=isinstance(error, BrokenPipeError))
            raise
        if any(self._keys()):
            self._finish()
        elif not may_be_empty:
            raise MlccfError(
                "None of the files is of the kind that this command takes. -v lists them; give "
                "one by name to see what it is."
            )

    def exit_code(self, keys: Iterable[str] | None = None) -> int:
        """1 if one of these rows, or of all, failed or could not be saved whole."""
        statuses = self.statuses(self._with_stars(self.order if keys is None else keys))
        return int(any(statuses[status] for status in NEEDS_ATTENTION))

    @property
    def _layout(self) -> tables.Columns:
        return columns.result(stars=self.n_stars, indicators=self.indicators)

    @property
    def _streaming(self) -> bool:
        """CSV goes down a pipe row by row."""
        return self.destination == Destination(None, "csv") and not sys.stdout.isatty()

    def _keys(self) -> Iterator[str]:
        records = self.journal.records
        keys = self._with_stars(self.order)
        return (key for key in keys if key in records and records[key].status != "skipped")

    def _with_stars(self, keys: Iterable[str]) -> Iterator[str]:
        return (key for parent in keys for key in self.stars.get(parent, (parent,)))

    def _publish(self, row: Measurement) -> None:
        if self._streaming:
            header = b"" if self._streamed else tables.csv_header(self._layout)
            self._streamed = True
            self.destination.send([header, tables.csv_row(self._layout, row)])
        if self._pause_s is None:
            try:
                self._write(files_only=True)
            except MlccfError as error:
                raise self._rescued(error) from error
            self._pause_s = MIN_PAUSE_S
        elif self._timer is None and any(
            t and t.locked for t in (self.destination, self.per_order, self.per_line)
        ):
            self._timer = threading.Timer(self._pause_s, self._catch_up)
            self._timer.start()

    def _catch_up(self) -> None:
        """On a timer, so that the tables keep up also while one exposure takes long."""
        with self._busy:
            start = time.thread_time()
            with suppress(MlccfError):  # If the fault lasts, the last writing reports it.
                self._write(files_only=True)
            self._pause_s = max(MIN_PAUSE_S, PAUSE_PER_WRITING * (time.thread_time() - start))
            self._timer = None

    def _finish(self, *, files_only: bool = False) -> None:
        if self.journal.tables != self._stamps() or not self.destination.locked:
            try:
                self._write(files_only=files_only)
                self.journal.mark_tables(self._stamps())
            except MlccfError as error:
                raise self._rescued(error) from error
        if not (self.quiet or self.destination.is_screen_table):
            announce(tally(self.statuses(self._keys()), self.destination.path))

    def _stamps(self) -> Any:
        stamps = [[path.name, stamp_file(path)] for path in self.paths]
        return json.loads(json.dumps([self.destination.format, self.order[-1:], *stamps]))

    def _write(self, *, files_only: bool) -> None:
        def view(width: int) -> "RenderableType":
            from mlccf_cli.report import terminal

            return terminal.results(list(self.rows()), width)

        if not any(self._keys()):
            return
        if not self._streaming and (self.destination.locked or not files_only):
            self.destination.write(self._layout, self.rows(), self.meta, view)
            self._unwritten.clear()
        if self.per_order is not None and (self.per_order.locked or not files_only):
            layout = columns.per_order(self.n_stars)
            orders = (order for row in self.rows(orders=True) for order in row.orders)
            self.per_order.write(layout, orders, self.meta, view)
        if self.per_line is not None and (self.per_line.locked or not files_only):
            lines = (line for row in self.rows(orders=True) for line in row.lines)
            self.per_line.write(columns.PER_LINE, lines, self.meta, view)

    def _rescued(self, error: MlccfError, more: Iterable[Measurement] = ()) -> MlccfError:
        """Print the rows that the table lacks. Returns the error, with the way on."""
        with suppress(MlccfError):
            self._write(files_only=True)
        rows = [*map(self.journal.row, self._unwritten), *more]
        if rows and self.destination.path is not None:
            log("The rows that could not be saved follow on standard output.")
            with suppress(MlccfError):
                Destination(None, "csv").send(tables.WRITERS["csv"](self._layout, rows, {}))
        way_on = " Then --resume goes on from here." if self.journal.path else ""
        return MlccfError(f"{error}{way_on}", Flag.NOT_SAVED)


def _check_ours(target: Destination | None, mark: bytes) -> None:
    """``--resume`` rewrites its own tables, and nothing else."""
    if target is not None and target.path is not None and target.locked and target.path.exists():
        with target.path.open("rb") as file:
            start = file.read(30_000)
        with suppress(zlib.error):
            start = zlib.decompressobj(wbits=31).decompress(start, 30_000)
        if start and mark not in start:
            raise MlccfError(f"{target.path} exists, and is no such table. Choose another name.")


def _log_line(row: Measurement, star: str) -> str:
    outcome = row.status
    if row.rv_kms is not None:
        others = (row.rv2_kms, row.rv2_err_kms), (row.rv3_kms, row.rv3_err_kms)
        second = "".join(f" and {rv:+.4f} +- {error:.4f}" for rv, error in others if rv is not None)
        outcome = f"{row.rv_kms:+.4f} +- {row.rv_err_kms:.4f}{second} km/s, {row.n_orders} orders"
    message = row.message.removeprefix(f"{row.file}: ")
    return ": ".join(filter(None, (row.file, star, outcome))) + (f": {message}" if message else "")
