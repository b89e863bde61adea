"""The ledger of ``ccf`` and ``todcor``: rows go to the tables and to the journal."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from mlccf_cli.batch.job import Job
from mlccf_cli.batch.journal import Stamp
from mlccf_cli.batch.ledger import Ledger
from mlccf_cli.batch.resume import (
    STAR_MARK,
    Task,
    check_same_settings,
    describe_settings,
    is_done,
    key_path,
    make_tasks,
)
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.zero_points import ZeroPointLabel
from mlccf_cli.report.output import announce, log
from mlccf_cli.report.progress import progress
from mlccf_cli.report.results import Report
from mlccf_cli.series.copies import Fingerprint
from mlccf_cli.series.plans import ObjectPlan

_SAME_NIGHT_D, _SAME_SHARE = 0.25, 1e-3
"""Two versions of mlccf agree on an exposure's time to the first, or on its velocity to the second
share of its error."""


class LoggingLedger(Ledger):
    """A command's ledger, whose remarks go to standard error."""

    def remark(self, line: str) -> None:
        """On standard error."""
        log(line)


class TableLedger(LoggingLedger):
    """``options`` are those of the command, and ``recorded`` is the same as text for a header."""

    def __init__(self, report: Report, options: Mapping[str, Any], recorded: str) -> None:
        super().__init__(partial(progress, enabled=not report.quiet))
        self.report, self.options, self.changed = report, options, report.changed
        self.resuming = options["resume"]
        report.meta["options"], report.indicators = recorded, options["indicators"]
        products = {"o": "per_order", "c": "save_ccf", "p": "plot", "b": "save_profile"}
        products["l"] = "per_line"
        self._made = "".join(letter for letter, name in products.items() if options[name])
        self._keys: list[str] = []
        self._is_continued = False
        self._name_of: Callable[[ZeroPointLabel], str] = super().zero_point_name
        self._given: set[str] = set()
        self._done: dict[str, Task] = {}
        self._objects: frozenset[str] = frozenset()
        self._unmarked: dict[str, list[str]] = {}
        """Earlier rows with no fingerprint, by the name of their file, which is no input now."""
        self._moved: dict[str, str] = {}
        """The key of the row that each is to replace."""
        self._checksums: dict[str, None] = {}

    def open(self, job: Job, inputs: Sequence[Input], others: Sequence[str]) -> list[Task]:
        """Check that the tables may be written, and take up the journal if the run is resumed."""
        report, table = self.report, self.report.destination.path
        report.check(
            overwrite=self.resuming or self.options["overwrite"],
            inputs=inputs,
            others=others,
            otherwise=", or --resume to go on with it",
        )
        own = {os.path.realpath(path) for path in report.paths}
        names = {os.path.basename(path) for path in own}
        inputs = [
            x
            for x in inputs
            if not (os.path.basename(x.path) in names and os.path.realpath(x.path) in own)
        ]
        settings = describe_settings(job, self.options)
        report.keep_state(settings, resume=self.resuming)
        if report.journal.path is not None:
            check_same_settings(report.journal, job, settings, table)
        if report.journal.has_former_labels:
            from mlccf_cli.batch.former_labels import FormerLabels

            path_of = partial(key_path, table=table)
            former = FormerLabels.of(report.journal, job.reader, path_of, self.remark_once)
            self._name_of = former.name
        records = report.journal.records
        self._is_continued = bool(records)
        stamps = {key: record.stamp for key, record in records.items()}
        tasks, report.order = make_tasks(inputs, job.reader.log, table, stamps)
        self._objects, self._given = job.reader.objects, {task.key for task in tasks}
        for key, record in records.items():
            parent, mark, _ = key.partition(STAR_MARK)
            if mark:
                report.stars.setdefault(parent, []).append(key)
            if record.marks:
                self._seen.first(key, record.marks)
            elif parent not in self._given:
                self._unmarked.setdefault(os.path.basename(key), []).append(key)
        report.n_stars, self._keys = len(job.setup.stars), [task.key for task in tasks]
        self._note_templates(
            [
                x
                for library in job.planner.libraries
                if not library.is_whole
                for x in library.checksums
            ]
        )
        self._done = {x.key: x for x in tasks if is_done(x, report.journal, self._made)}
        return [task for task in tasks if task.key not in self._done]

    def finished(self, object_: str) -> tuple[list[Task], int]:
        """From the journal."""
        measured = (k for k, x in self.report.journal.records.items() if x.status != "skipped")
        keys = [x for x in measured if name_key(self.report.row(x).object) == name_key(object_)]
        return [self._done[x] for x in keys if x in self._done], len(set(keys) - self._given)

    def forget(self, tasks: Sequence[Task]) -> None:
        """From the journal, and so from the tables."""
        for task in tasks:
            self.report.drop(task.key)

    def zero_point_name(self, label: ZeroPointLabel) -> str:
        """In a table that an earlier release began, the name that it has there."""
        return self._name_of(label)

    def saved_plans(self) -> Sequence[Mapping[str, Any]]:
        """Those in the journal."""
        return self.report.journal.plans

    def recording(self) -> AbstractContextManager[None]:
        """The tables are written when it ends, however it ends."""
        return self.report.writing(may_be_empty=self.resuming)

    def split(self, task: Task, stars: Mapping[int, str]) -> list[Task]:
        """Their rows take the place of the file's own, and of stars that it no longer has."""
        report, parts = self.report, task.split(stars)
        keys, stamp = {part.key for part in parts}, task.stamp()
        for key in [task.key, *report.stars.get(task.key, ())] if parts else ():
            record = report.journal.records.get(key)
            if record and key not in keys:
                if self._objects and key != task.key and record.stamp == stamp:
                    keys.add(key)
                else:
                    report.drop(key)
        if parts:
            report.stars[task.key] = sorted(keys, key=lambda key: int(key.rpartition(STAR_MARK)[2]))
        return [part for part in parts if not is_done(part, report.journal, self._made)]

    def original(self, task: Task, marks: Fingerprint) -> str | None:
        """If the earlier one is gone from the disk, the exposure has moved, and gets a new row."""
        first = super().original(task, marks)
        record = self.report.journal.records.get(first or "")
        if first is None or not (record and self._is_gone(first)):
            return first
        self._seen.hand_over(task.key, marks)
        self._moved[task.key] = first
        return None

    def add_row(
        self, task: Task, stamp: Stamp, row: Measurement | None, marks: Fingerprint | None
    ) -> None:
        """To the journal at once, and to the tables soon after."""
        namesakes = self._unmarked.get(os.path.basename(task.key), ())
        alike = (key for key in namesakes if self._was_this(key, stamp, row))
        if earlier := self._moved.pop(task.key, None) or next(alike, None):
            self.report.drop(earlier)
        self.report.add(task.item, row, task.key, stamp, self._made, marks)

    def name(self, key: str) -> str:
        """From the journal, if it was measured in an earlier run."""
        return self._names.get(key) or self.report.row(key).file

    def remark_once(self, line: str) -> None:
        """A job that is resumed again and again has said it before, so cron hears it only once."""
        if not self._is_continued:
            super().remark_once(line)
        elif line not in self._said:
            self._said.add(line)
            announce(line)

    def note_plan(self, plan: ObjectPlan) -> None:
        """Name its templates in the table's header, and in the log of ``-v``."""
        self._note_templates(plan.checksums)
        for line in plan.log if self.report.verbose else ():
            log(line)

    def save_plan(self, plan: Mapping[str, Any]) -> None:
        """To the journal."""
        self.report.add_plan(plan)

    def rows(self) -> Iterable[Measurement]:
        """From the journal, with those of earlier runs."""
        return self.report.rows()

    def exit_code(self) -> int:
        """1 if an input of this run needs attention."""
        return self.report.exit_code(self._keys)

    def _is_gone(self, key: str) -> bool:
        path = key_path(key, self.report.destination.path)
        return key.partition(STAR_MARK)[0] not in self._given and not os.path.exists(path)

    def _was_this(self, key: str, stamp: Stamp, row: Measurement | None) -> bool:
        """Whether an earlier row, whose file had this name and is gone, was of this exposure."""
        record = self.report.journal.records.get(key)
        if not (record and record.stamp and stamp and record.stamp[0] == stamp[0]):
            return False
        if row is None or record.status == "skipped" or not self._is_gone(key):
            return False
        old = self.report.row(key)
        if old.rv_kms is None or row.rv_kms is None or record.stamp == stamp:
            return (
                old.rv_kms is None or abs((old.bjd_tdb or 0) - (row.bjd_tdb or 0)) < _SAME_NIGHT_D
            )
        return abs(old.rv_kms - row.rv_kms) < _SAME_SHARE * (row.rv_err_kms or 0)

    def _note_templates(self, checksums: Sequence[str]) -> None:
        self._checksums |= dict.fromkeys(checksums)
        self.report.meta["template_checksum"] = ";".join(self._checksums)
