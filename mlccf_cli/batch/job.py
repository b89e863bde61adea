"""All that a worker needs to know, and the three things that it can be asked to do."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

from mlccf_cli import verdict
from mlccf_cli.batch.inputs import Input
from mlccf_cli.batch.objects import Identity, information
from mlccf_cli.batch.planners import Detail, Plan, Planner, Setup
from mlccf_cli.batch.tasks import attempt, exposure_of, with_file
from mlccf_cli.errors import MlccfError
from mlccf_cli.formats.overrides import Reader
from mlccf_cli.formats.targets import Entry, name_key
from mlccf_cli.results import Exposure, Measurement
from mlccf_cli.spectrum import Spectrum

Known = Sequence[tuple[Identity, Plan]]
_PLANNERS_KEPT = 4


@dataclass(frozen=True)
class Done:
    row: Measurement | None
    """None for a file that is passed over."""
    identity: Identity | None = None
    followed: int | None = None
    """Which of the known plans it was measured by."""
    plan: Plan | None = None
    """Its own, if none of them was its object's."""


@dataclass(frozen=True)
class Job:
    setup: Setup
    reader: Reader
    planner: Planner
    save_ccf: Path | None = None
    plot: Path | None = None
    keep_orders: bool = False
    base: str = ""
    """Where relative paths start, for workers that have another working directory."""
    _own: dict[Entry, Planner] = field(default_factory=dict, init=False)

    @property
    def entries(self) -> list[Entry]:
        return list((self.reader.targets or {}).values())

    @property
    def needs_survey(self) -> bool:
        return self.planner.needs_survey or any(entry.template for entry in self.entries)

    def entry(self, object_: str) -> Entry:
        return (self.reader.targets or {}).get(name_key(object_), Entry())

    def survey(self, item: Input) -> tuple[Identity, float] | None:
        """A file that cannot be read is passed over here; it gets its row later."""

        def look() -> tuple[Identity, float]:
            spectrum = exposure_of(item, self._read)
            return Identity.of(spectrum), information(spectrum)

        return attempt(item, look, lambda error: None)

    def plan(self, object_: str, names: Sequence[str]) -> Plan:
        def work() -> Plan:
            return self._planner(object_).plan(names, self._read)

        plan = attempt(Input(names[0]), work, lambda error: Plan(error=error))
        assert plan is not None
        return plan

    def measure(self, item: Input, known: Known, stem: str) -> Done:
        """``stem`` names the files that are made from it."""
        about = [Exposure(file=item.path)]

        def work() -> Done:
            spectrum = exposure_of(item, self._read)
            about.append(Exposure(file=item.path, object=spectrum.object))
            identity, planner = Identity.of(spectrum), self._planner(spectrum.object)
            index = next((i for i, (its, _) in enumerate(known) if its.matches(identity)), None)
            own = None
            if index is None:
                own, row, detail = planner.first(spectrum)
            elif error := known[index][1].error:
                raise MlccfError(str(error), error.flag)
            else:
                row, detail = planner.measure(spectrum, known[index][1])
            return Done(self._with_files(row, detail, planner, stem), identity, index, own)

        return attempt(item, work, lambda error: self.failed(about[-1], error)) or Done(None)

    def failed(self, exposure: Exposure, error: MlccfError) -> Done:
        if self.base:
            text = str(error).replace(os.path.join(self.base, exposure.file), exposure.file)
            error = MlccfError(text, error.flag)
        names = [bank.name if bank.templates else "self" for bank in self.planner.banks]
        row = verdict.failure(
            replace(exposure, template=names[0]), self.setup.request.method, error
        )
        return Done(replace(row, template2="".join(names[1:])))

    def _read(self, path: str) -> Spectrum:
        spectrum = self.reader.spectrum(os.path.join(self.base, path))
        return replace(spectrum, name=path) if self.base else spectrum

    def _planner(self, object_: str) -> Planner:
        """That of the options, with whatever ``--targets`` says of this object."""
        entry = replace(self.entry(object_), target=None)
        request = replace(
            self.setup.request, rv_range=entry.rv_range or self.setup.request.rv_range
        )
        if not (entry.template or (entry.template2 and len(self.setup.stars) > 1)):
            return replace(self.planner, request=request)
        if (planner := self._own.get(entry)) is None:
            stars = list(self.setup.stars)
            for k, name in enumerate((entry.template, entry.template2)[: len(stars)]):
                if name:
                    path = os.path.join(self.base, name)
                    names, rv_kms = (path if os.path.exists(path) else name,), entry.template_rv_kms
                    stars[k] = replace(stars[k], names=names, mask=None, rv_kms=0 if k else rv_kms)
            planner = replace(self.setup, stars=tuple(stars), request=request).planner(self.reader)
            if len(self._own) >= _PLANNERS_KEPT:
                self._own.clear()
            self._own[entry] = planner
        return planner

    def _with_files(
        self, row: Measurement, detail: Detail, planner: Planner, stem: str
    ) -> Measurement:
        if self.save_ccf is not None and row.correlations is not None:
            from mlccf_cli.formats.correlations import write_correlations

            path = self.base / ccf_path(self.save_ccf, stem)
            row = with_file(row, partial(write_correlations, row.correlations, path))
        if self.plot is not None and detail is not None:
            from mlccf_cli.plots.exposure import draw_exposure

            path = self.base / self.plot / f"{stem}.png"
            row = with_file(
                row, partial(draw_exposure, path, row, detail, planner.request.rv_range)
            )
        return replace(row, correlations=None, orders=row.orders if self.keep_orders else ())


def ccf_path(folder: Path, stem: str) -> Path:
    return folder / f"{stem}_ccf.fits"
