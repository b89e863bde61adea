"""Where the rows of a run go as they finish."""

import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from mlccf_cli.batch.job import Job
from mlccf_cli.batch.journal import Stamp
from mlccf_cli.batch.resume import Task, make_tasks
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.zero_points import ZeroPointLabel
from mlccf_cli.series.copies import Fingerprint, SeenExposures
from mlccf_cli.series.plans import ObjectPlan

Advance = Callable[[float], None]
Progress = Callable[[str, float], AbstractContextManager[Advance]]
"""Given a title and a total, it yields a function that hears of each amount done."""


def no_progress(title: str, total: float) -> AbstractContextManager[Advance]:
    """Shows nothing."""
    return nullcontext(lambda amount: None)


class Ledger:
    """Keeps the rows in memory. The commands' ledger writes tables and a journal instead."""

    resuming = False

    def __init__(self, progress: Progress = no_progress) -> None:
        self.progress = progress
        self.changed: set[str] = set()
        """The objects that got a row in this run."""
        self._rows: list[Measurement] = []
        self._seen = SeenExposures()
        self._names: dict[str, str] = {}
        self._said: set[str] = set()

    def open(self, job: Job, inputs: Sequence[Input], others: Sequence[str]) -> list[Task]:
        """The tasks that are left to do. ``others`` are the files that the options name."""
        return make_tasks(inputs)[0]

    def split(self, task: Task, stars: Mapping[int, str]) -> list[Task]:
        """The tasks that are left to do for a file of many stars."""
        return task.split(stars)

    def original(self, task: Task, marks: Fingerprint) -> str | None:
        """The key of an earlier task, if that was the same exposure."""
        first = self._seen.first(task.key, marks)
        self._names[task.key] = task.item.name
        return None if first == task.key else first

    def name(self, key: str) -> str:
        """That of the input behind a key that ``original`` gave."""
        return self._names[key]

    def remark(self, line: str) -> None:
        """Hear of something that concerns no one row."""
        warnings.warn(line, stacklevel=2)

    def remark_once(self, line: str) -> None:
        """Like ``remark``, for what may be true of every file."""
        if line not in self._said:
            self._said.add(line)
            self.remark(line)

    def zero_point_name(self, label: ZeroPointLabel) -> str:
        """What the column ``instrument`` calls a zero point."""
        return label.name

    def saved_plans(self) -> Sequence[Mapping[str, Any]]:
        """Those of an earlier run."""
        return ()

    def finished(self, object_: str) -> tuple[list[Task], int]:
        """The inputs that earlier runs measured under this name, and how many more rows have it."""
        return [], 0

    def forget(self, tasks: Sequence[Task]) -> None:
        """Drop the rows that earlier runs gave these tasks."""

    def recording(self) -> AbstractContextManager[None]:
        """Holds while rows come in."""
        return nullcontext()

    def add_row(
        self, task: Task, stamp: Stamp, row: Measurement | None, marks: Fingerprint | None
    ) -> None:
        """Take a finished row, in the sequence of the inputs. None: the file was passed over."""
        if row is not None:
            self._rows.append(row)
            self.changed.add(row.object)

    def note_plan(self, plan: ObjectPlan) -> None:
        """Hear of a plan that is now in force."""

    def save_plan(self, plan: Mapping[str, Any]) -> None:
        """Keep a plan that has given a velocity, for a later run."""

    def rows(self) -> Iterable[Measurement]:
        """All of them, in the sequence of the table."""
        return self._rows
