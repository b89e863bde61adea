"""A run over many exposures: survey, plan each object, measure, and keep each row."""

import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from mlccf_cli.batch.executors import Died, Executor, in_order
from mlccf_cli.batch.job import Done, Job, Known
from mlccf_cli.batch.journal import Stamp, stamp_of
from mlccf_cli.batch.objects import Identity, Key, Objects
from mlccf_cli.batch.planners import Plan
from mlccf_cli.batch.resume import Task, entry_of
from mlccf_cli.errors import MlccfError
from mlccf_cli.report.progress import progress
from mlccf_cli.report.results import Report
from mlccf_cli.report.tables import visible
from mlccf_cli.results import Exposure

_PLANS_SENT = 32


@dataclass
class Run:
    """Rows are taken in the sequence of the inputs, and only this process says which plan an object
    has. So the result is the same however the work is spread, and wherever it was interrupted."""

    job: Job
    report: Report
    made: str
    objects: Objects = field(default_factory=Objects)
    plans: dict[Key, Plan] = field(default_factory=dict)
    _saved: set[Key] = field(default_factory=set)
    _recent: dict[Key, None] = field(default_factory=dict)
    _surveyed: dict[str, Key] = field(default_factory=dict)
    _left: Counter[Key] = field(default_factory=Counter)
    _checksums: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._note([checksum for bank in self.job.planner.banks for checksum in bank.checksums])
        for saved in self.report.journal.plans:
            key = self.objects.key(Identity(**saved["identity"]))
            self._adopt(key, Plan.restored(saved))
            self._saved.add(key)

    def work(self, tasks: Sequence[Task], executor: Executor) -> None:
        shown = not self.report.quiet
        if self.job.needs_survey and len(tasks) > 1:
            with progress("Reading", len(tasks), enabled=shown) as advance:
                for task, seen in in_order(executor, "survey", ((t, (t.item,)) for t in tasks)):
                    if isinstance(seen, tuple):
                        key = self.objects.add(seen[0], task.item.path, seen[1])
                        self._surveyed[task.key] = key
                        self._left[key] += 1
                    advance(1)
        with progress("Measuring", len(tasks), enabled=shown) as advance:
            calls = self._calls(tasks, executor)
            for (task, stamp, known), outcome in in_order(executor, "measure", calls):
                done = self._settled(task, known, outcome, executor)
                self.report.add(task.item, done.row, task.key, stamp, self.made)
                advance(1)

    def _calls(
        self, tasks: Sequence[Task], executor: Executor
    ) -> Iterator[tuple[tuple[Task, Stamp, Known], tuple[Any, ...]]]:
        # An object with one exposure is planned by the call that measures it.
        wanted = [key for key, n in self._left.items() if n > 1 and key not in self.plans]
        asks = ((k, (self.objects.first(k).object, self.objects.best_first(k))) for k in wanted)
        coming, awaited = in_order(executor, "plan", asks), set(wanted)
        for task in tasks:
            key = self._surveyed.get(task.key)
            while key in awaited:
                planned, plan = next(coming)
                awaited.remove(planned)
                self._adopt(planned, Plan(error=_death(plan)) if isinstance(plan, Died) else plan)
            # Without a survey the object is not known yet, so the likeliest plans go along.
            keys = [key] if key else list(self._recent)
            known = [(self.objects.first(k), self.plans[k]) for k in keys if k in self.plans]
            yield (task, stamp_of(task.item.path), known), (task.item, known, task.stem)

    def _settled(self, task: Task, known: Known, outcome: Done | Died, executor: Executor) -> Done:
        """The outcome, or a new one if it was not measured by its object's plan."""
        if isinstance(outcome, Died):
            return self.job.failed(Exposure(file=task.item.path), _death(outcome))
        if outcome.identity is None or outcome.row is None:
            return outcome
        key, has_star = self.objects.key(outcome.identity), outcome.row.rv_kms is not None
        used = outcome.plan if outcome.followed is None else known[outcome.followed][1]
        plan = self.plans.get(key)
        if plan is None and outcome.plan is not None:
            if not has_star:
                return outcome
            self._adopt(key, plan := outcome.plan)
        if plan != used:
            known = [(outcome.identity, plan)] if plan else []
            again = executor.submit("measure", task.item, known, task.stem)()
            return self._settled(task, known, again, executor)
        assert plan is not None
        self._left[key] -= 1
        if plan.sums is not None:
            if not self._left[key]:
                del self.plans[key]
            return outcome
        self._recent.pop(key, None)
        self._recent = dict.fromkeys([*self._recent, key][-_PLANS_SENT:])
        if has_star and key not in self._saved:
            first = self.objects.first(key)
            about = {"identity": asdict(first), "entry": entry_of(self.job, first.object)}
            self.report.add_plan(about | plan.saved())
            self._saved.add(key)
        return outcome

    def _adopt(self, key: Key, plan: Plan) -> None:
        self.plans[key] = plan
        if plan.sums is None and plan.error is None:
            self._recent = dict.fromkeys([*self._recent, key][-_PLANS_SENT:])
        self._note(plan.checksums)
        for line in plan.log if self.report.verbose else ():
            print(visible(line), file=sys.stderr)

    def _note(self, checksums: Sequence[str]) -> None:
        self._checksums |= dict.fromkeys(checksums)
        self.report.meta["template_checksum"] = ";".join(self._checksums)


def _death(died: Died) -> MlccfError:
    return MlccfError(
        f"The worker process died on it ({died.cause}). If memory ran out, give a smaller -j. "
        "--resume tries it again.",
        "worker_died",
    )
