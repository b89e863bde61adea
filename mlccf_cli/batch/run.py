"""A run over many exposures: survey, plan each object, measure, and keep each row."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.batch.executors import Executor, WorkerDeath, map_in_order
from mlccf_cli.batch.job import Job, KnownPlans, Outcome, Sighting
from mlccf_cli.batch.journal import Stamp
from mlccf_cli.batch.ledger import Advance, Ledger
from mlccf_cli.batch.resume import Task, describe_target
from mlccf_cli.exposure.flags import add_notes
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.records.results import Exposure
from mlccf_cli.series.copies import repeated
from mlccf_cli.series.objects import ObjectIdentity, ObjectIndex, ObjectKey
from mlccf_cli.series.plans import Footing, ObjectPlan
from mlccf_cli.series.upgrades import upgrade_plan

_PLANS_SENT = 32
"""With each call. An object that has not been seen for so many others is measured twice."""


@dataclass
class Run:
    """Rows are taken in the sequence of the inputs, and only this process says which plan an object
    has. So the result is the same however the work is spread, and wherever it was interrupted."""

    job: Job
    ledger: Ledger
    executor_for: Callable[[int], Executor]
    """Gives workers for so many inputs. A file may prove to hold thousands."""
    check: Callable[[Sequence[Task]], None]
    """Refuses stars whose files may not be written."""
    objects: ObjectIndex = field(default_factory=ObjectIndex)
    plans: dict[ObjectKey, ObjectPlan] = field(default_factory=dict)
    titles: dict[tuple[str, str], str] = field(default_factory=dict)
    """For a row's file and object, the name of its series, where that is another."""
    _saved: set[ObjectKey] = field(default_factory=set)
    _recent: dict[ObjectKey, None] = field(default_factory=dict)
    _surveyed: dict[str, ObjectKey] = field(default_factory=dict)
    _twins: dict[str, Input] = field(default_factory=dict)
    _left: Counter[ObjectKey] = field(default_factory=Counter)

    def __post_init__(self) -> None:
        for saved in map(upgrade_plan, self.ledger.saved_plans()):
            find = self.objects.key if saved["replaces"] else self.objects.new_key
            key = find(ObjectIdentity(**saved["identity"]))
            self._adopt(key, ObjectPlan.from_json(saved))
            self._saved.add(key)

    def work(self, tasks: Sequence[Task]) -> None:
        """Measure each task, and give its row to the ledger."""
        shaky = [key for key, plan in self.plans.items() if plan.footing < Footing.FIRM]
        if self.job.needs_survey and len(tasks) > (0 if shaky else 1):
            with self.ledger.progress("Reading", len(tasks)) as advance:
                tasks = list(self._survey(tasks, advance, {}))
            tasks = [*(x for key in shaky for x in self._revise(key, tasks)), *tasks]
        if tasks:
            with self.ledger.progress("Measuring", len(tasks)) as advance:
                self._measure(tasks, advance)

    def _revise(self, key: ObjectKey, tasks: Sequence[Task]) -> list[Task]:
        """Better an earlier run's plan, if the new exposures can. Returns what to measure again."""
        items = {x.item.name: x.item for x in tasks}
        if not (new := [items[x] for x in self.objects.best_first(key)]):
            return []
        old, first = self.plans[key], self.objects.first(key)
        plan = self.executor_for(len(tasks)).submit("plan", first.object, new, old)()
        if isinstance(plan, WorkerDeath) or plan.error or plan.footing <= old.footing:
            return []
        again: list[Task] = []
        if old.footing == Footing.POOR:
            done, n_absent = self.ledger.finished(first.object)
            surveyed = self._survey(done, lambda amount: None, {})
            again = [x for x in surveyed if self._surveyed.get(x.key) == key]
            # The rows go before the plan does, so that a run that is cut off leaves no mixture.
            self.ledger.forget(again)
            self.ledger.remark(_chosen_again(first.object, len(again), n_absent))
        self._adopt(key, plan)
        self._save(key, plan, replaces=True)
        return again

    def _save(self, key: ObjectKey, plan: ObjectPlan, *, replaces: bool = False) -> None:
        first = self.objects.first(key)
        about = {"identity": asdict(first), "entry": describe_target(self.job, first.object)}
        self.ledger.save_plan(about | plan.to_json() | {"replaces": replaces})
        self._saved.add(key)

    def _split(self, task: Task, stars: Mapping[int, str]) -> list[Task]:
        self.check(parts := self.ledger.split(task, stars))
        return parts

    def _survey(
        self, tasks: Sequence[Task], advance: Advance, items: dict[str, Input]
    ) -> Iterator[Task]:
        """File each exposure under its object. Yields the tasks, with one for each star."""
        calls = ((task, (task.item,)) for task in tasks)
        for task, seen in map_in_order(self.executor_for(len(tasks)), "survey", calls):
            if isinstance(seen, dict):
                parts = self._split(task, seen)
                yield from self._survey(parts, _in_shares(advance, len(parts)), items)
                continue
            if isinstance(seen, Sighting):
                first = self.ledger.original(task, seen.marks)
                if first is None or first not in items:
                    items[task.key] = task.item
                    key = self.objects.add(seen.identity, task.item.name, seen.merit)
                else:
                    self._twins[task.key], key = items[first], self._surveyed[first]
                self._surveyed[task.key] = key
                self._left[key] += 1
            advance(1)
            yield task

    def _measure(self, tasks: Sequence[Task], advance: Advance) -> None:
        executor = self.executor_for(len(tasks))
        for (task, stamp, known), outcome in map_in_order(
            executor, "measure", self._calls(tasks, executor)
        ):
            done = self._reconcile(task, known, outcome, executor)
            if done.stars is not None:
                parts = self._split(task, done.stars)
                if self.job.needs_survey and len(parts) > 1:  # A lone input had no survey.
                    parts = list(self._survey(parts, lambda amount: None, {}))
                self._measure(parts, _in_shares(advance, len(parts)))
                continue
            row, marks = done.row, done.marks
            for line in done.remarks:
                self.ledger.remark_once(line)
            if row and done.label:
                row = replace(row, instrument=self.ledger.zero_point_name(done.label))
            if row and marks and (first := self.ledger.original(task, marks)) is not None:
                notes = [] if row.rv_kms is None else [repeated(self.ledger.name(first))]
                row, marks = add_notes(row, notes), None
            self.ledger.add_row(task, stamp, row, marks)
            advance(1)

    def _calls(
        self, tasks: Sequence[Task], executor: Executor
    ) -> Iterator[tuple[tuple[Task, Stamp, KnownPlans], tuple[Any, ...]]]:
        # An object with one exposure is planned by the call that measures it.
        keys = dict.fromkeys(self._surveyed[x.key] for x in tasks if x.key in self._surveyed)
        wanted = [key for key in keys if self._left[key] > 1 and key not in self.plans]
        items = {task.item.name: task.item for task in tasks}
        asks = (
            (k, (self.objects.first(k).object, [items[x] for x in self.objects.best_first(k)]))
            for k in wanted
        )
        coming, awaited = map_in_order(executor, "plan", asks), set(wanted)
        for task in tasks:
            key = self._surveyed.get(task.key)
            while key in awaited:
                planned, plan = next(coming)
                awaited.remove(planned)
                is_lost = isinstance(plan, WorkerDeath)
                self._adopt(planned, ObjectPlan(error=_death(plan)) if is_lost else plan)
            known: KnownPlans
            if key is not None:
                known = [(None, self.plans[key])] if key in self.plans else []
            else:  # Without a survey the object is not known yet, so the likeliest plans go along.
                known = [(self.objects.first(k), self.plans[k]) for k in self._recent]
            yield (
                (task, task.stamp(), known),
                (task.item, known, task.stem, self._twins.get(task.key)),
            )

    def _reconcile(
        self, task: Task, known: KnownPlans, outcome: Outcome | WorkerDeath, executor: Executor
    ) -> Outcome:
        """The outcome, or a new one if it was not measured by its object's plan."""
        if isinstance(outcome, WorkerDeath):
            exposure = Exposure(file=task.item.path, object=task.item.star)
            return self.job.fail(exposure, _death(outcome))
        if outcome.identity is None or outcome.row is None:
            return outcome
        if (key := self._surveyed.get(task.key)) is None:
            key = self.objects.key(outcome.identity)
        row, plan = outcome.row, self.plans.get(key)
        used = outcome.plan if outcome.followed is None else known[outcome.followed][1]
        if plan is None and outcome.plan is not None:
            if row.rv_kms is None:
                return outcome
            self._adopt(key, plan := outcome.plan)
        if plan != used:
            known = [(None, plan)] if plan else []
            again = executor.submit("measure", task.item, known, task.stem)()
            return self._reconcile(task, known, again, executor)
        assert plan is not None
        if (title := self.objects.title(key)) != row.object:
            self.titles[row.file, row.object] = title
        self._left[key] -= 1
        if plan.sums is not None:
            if not self._left[key]:
                del self.plans[key]
            return outcome
        self._remember(key)
        if row.rv_kms is not None and key not in self._saved:
            self._save(key, plan)
        return outcome

    def _adopt(self, key: ObjectKey, plan: ObjectPlan) -> None:
        self.plans[key] = plan
        if plan.sums is None and plan.error is None:
            self._remember(key)
        self.ledger.note_plan(plan)

    def _remember(self, key: ObjectKey) -> None:
        self._recent.pop(key, None)
        self._recent = dict.fromkeys([*self._recent, key][-_PLANS_SENT:])


def _in_shares(advance: Advance, count: int) -> Advance:
    """For the stars of one file, which counts as one."""
    if not count:
        advance(1)
    return lambda amount: advance(amount / count)


def _chosen_again(object_: str, n_again: int, n_absent: int) -> str:
    text = (
        f"{object_ or 'The unnamed object'}: its templates had been chosen on poor exposures, and "
        f"are now chosen again on better ones. Earlier rows measured again: {n_again}."
    )
    rest = f" {n_absent} more keep the old templates, since their files are not among the inputs."
    return text + rest * bool(n_absent)


def _death(died: WorkerDeath) -> MlccfError:
    return MlccfError(
        f"The worker process died on it ({died.cause}). If memory ran out, give a smaller -j. "
        "--resume tries it again.",
        Flag.WORKER_DIED,
    )
