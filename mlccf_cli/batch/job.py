"""All that a worker needs to know, and the three things that it can be asked to do."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from mlccf_cli.base.errors import ManyStarsError, MlccfError, OtherObjectError
from mlccf_cli.batch.attempts import attempt, read_exposure, save_beside
from mlccf_cli.exposure.companion_flags import label_stars
from mlccf_cli.exposure.flags import failed_row
from mlccf_cli.exposure.preparation import ReusedSpectrum
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.formats.tables.targets import TargetEntry
from mlccf_cli.records.results import Exposure, Measurement
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.records.zero_points import ZeroPointLabel
from mlccf_cli.series.cache import SpectrumCache
from mlccf_cli.series.copies import Fingerprint
from mlccf_cli.series.objects import ObjectIdentity, estimate_information
from mlccf_cli.series.planners import Detail, Planner
from mlccf_cli.series.plans import ObjectPlan
from mlccf_cli.series.setup import SeriesSetup
from mlccf_cli.series.upgrades import planner_for

KnownPlans = Sequence[tuple[ObjectIdentity | None, ObjectPlan]]
"""Each with the object that it is for; None if it is for this input, whatever that is."""
Draw = Callable[[Path, Measurement, Any, tuple[float, float]], None]
"""Draws an exposure: from the path, the row, the fit behind it, and the search range."""
_PLANNERS_KEPT = 4
"""Of those that ``--targets`` calls for. Each holds templates of tens of megabytes."""


@dataclass(frozen=True)
class Outcome:
    """What a worker made of one input."""

    row: Measurement | None
    """None for a file that is passed over."""
    identity: ObjectIdentity | None = None
    followed: int | None = None
    """Which of the known plans it was measured by."""
    plan: ObjectPlan | None = None
    """Its own, if none of them was its object's."""
    marks: Fingerprint | None = None
    stars: dict[int, str] | None = None
    """For a file of many, which has no row of its own. Empty if ``--object`` wants none of it."""
    label: ZeroPointLabel | None = None
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Sighting:
    """What a survey learns of one exposure."""

    identity: ObjectIdentity
    merit: float
    marks: Fingerprint


@dataclass(frozen=True)
class Products:
    """What is made of each exposure beside its row."""

    save_ccf: Path | None = None
    save_profile: Path | None = None
    plot: Path | None = None
    draw: Draw | None = None
    orders: bool = False
    correlations: bool = False
    """Whether the row keeps them."""

    def ccf_path(self, stem: str) -> Path | None:
        """Where an exposure's CCFs go, if they are saved."""
        return self.save_ccf and self.save_ccf / f"{stem}_ccf.fits"

    def profile_path(self, stem: str) -> Path | None:
        """Where an exposure's broadening function goes, if it is saved."""
        return self.save_profile and self.save_profile / f"{stem}_profile.fits"


@dataclass(frozen=True)
class Job:
    """A run's settings and templates. Each worker is given them once."""

    setup: SeriesSetup
    reader: Reader
    planner: Planner
    products: Products
    base: str = ""
    """Where relative paths start, for workers that have another working directory."""
    _own: dict[TargetEntry, Planner] = field(default_factory=dict, init=False)
    _cache: SpectrumCache = field(default_factory=SpectrumCache, init=False)

    @property
    def needs_survey(self) -> bool:
        """Whether all inputs must be sorted into objects before any is measured."""
        return self.planner.needs_survey or any(entry.template for entry in self.reader.entries)

    def survey(self, item: Input) -> Sighting | dict[int, str] | None:
        """What an input is of, or the stars that it holds. One that fails gets its row later."""

        def look() -> Sighting:
            spectrum = self._read(item)
            merit = estimate_information(spectrum)
            return Sighting(self._identify(spectrum), merit, Fingerprint.of(spectrum))

        try:
            return attempt(item, look, lambda error: None)
        except ManyStarsError as many:
            return many.stars

    def plan(
        self, object_: str, items: Sequence[Input], earlier: ObjectPlan | None = None
    ) -> ObjectPlan:
        """The plan for an object, from its exposures, the best first; or a revision of one."""
        named = {item.name: item for item in items}

        def work() -> ObjectPlan:
            planner = self.planner_of(object_)
            make = partial(planner.revised, earlier) if earlier else planner.plan
            return make(list(named), lambda name: self._read(named[name]))

        plan = attempt(Input(items[0].path), work, lambda error: ObjectPlan(error=error))
        assert plan is not None
        return plan

    def measure(
        self, item: Input, known: KnownPlans, stem: str, twin: Input | None = None
    ) -> Outcome:
        """One input's row, by its object's plan. ``stem`` names the files that are made from it.

        ``twin`` is the same exposure under the name by which the plan's sums know it.
        """
        about = [Exposure(file=item.path, object=item.star)]

        def work() -> Outcome:
            try:
                spectrum = self._read(item)
            except OtherObjectError:
                return Outcome(None, stars={})
            about.append(Exposure(file=item.path, object=spectrum.object))
            identity, marks = self._identify(spectrum), Fingerprint.of(spectrum)
            planner = self.planner_of(spectrum.object)
            fitting = (
                i for i, (its, _) in enumerate(known) if its is None or its.matches(identity)
            )
            index, own = next(fitting, None), None
            if index is None:
                own, row, detail = planner.plan_and_measure(spectrum)
            elif error := known[index][1].error:
                raise MlccfError(str(error), error.flag)
            else:
                plan = known[index][1]
                row, detail = planner_for(plan, planner).measure(
                    self._read(twin) if twin and plan.sums else spectrum, plan
                )
            row = self._save_products(
                _relabelled(row, item, about[-1].object), detail, planner, stem
            )
            origin = spectrum.provenance
            label = origin.label(spectrum.pointing.mjd_utc)
            return Outcome(row, identity, index, own, marks, label=label, remarks=origin.remarks)

        try:
            return attempt(item, work, lambda error: self.fail(about[-1], error)) or Outcome(None)
        except ManyStarsError as many:
            return Outcome(None, stars=many.stars)
        finally:
            for one in filter(None, (item, twin)):
                self._cache.release(one.name)

    def fail(self, exposure: Exposure, error: MlccfError) -> Outcome:
        """The failed row of an input that could not be measured."""
        if self.base:
            text = str(error).replace(os.path.join(self.base, exposure.file), exposure.file)
            error = MlccfError(text, error.flag)
        names = [x.name if x.templates else "self" for x in self.planner.libraries]
        row = failed_row(replace(exposure, template=names[0]), self.setup.request.method, error)
        return Outcome(label_stars(row, names[1:], ()))

    @property
    def _may_coadd(self) -> bool:
        return self.setup.stars[0].is_self or self.reader.names_self

    def _read(self, item: Input) -> Spectrum:
        read = partial(read_exposure, item, self.reader, self.base)
        # Only co-adding goes through the exposures again and again.
        return self._cache.get(item.name, read) if self._may_coadd else ReusedSpectrum.of(read())

    def _identify(self, spectrum: Spectrum) -> ObjectIdentity:
        identity, entry = ObjectIdentity.of(spectrum), self.reader.entry(spectrum.object)
        if (own := replace(entry, target=None)) != TargetEntry():
            identity = replace(identity, settings=repr(own))
        # Neither a co-added template nor a light ratio carries over to another band.
        if self.setup.stars[0].is_self or len(self.setup.stars) > 1:
            lows, highs = zip(*spectrum.spans(), strict=True)
            identity = replace(identity, span=(float(min(lows)), float(max(highs))))
        return identity

    def planner_of(self, object_: str) -> Planner:
        """That of the options, with whatever ``--targets`` says of this object."""
        if self.planner.is_final:
            return self.planner
        entry = replace(self.reader.entry(object_), target=None)
        setup = self.setup.for_target(entry, self.base)
        if not (entry.template or (entry.template2 and len(setup.stars) > 1)):
            return replace(self.planner, request=setup.request)
        if (planner := self._own.get(entry)) is None:
            planner = setup.make_planner(self.reader)
            if len(self._own) >= _PLANNERS_KEPT:
                self._own.clear()
            self._own[entry] = planner
        return planner

    def _save_products(
        self, row: Measurement, detail: Detail, planner: Planner, stem: str
    ) -> Measurement:
        wanted = self.products
        if (path := wanted.ccf_path(stem)) and row.correlations is not None:
            from mlccf_cli.formats.saved.correlations import write_correlations

            row = save_beside(row, partial(write_correlations, row.correlations, self.base / path))
        if (path := wanted.profile_path(stem)) and detail is not None and row.rv_kms is not None:
            from mlccf_cli.exposure.broadening_function import write_broadening

            row = save_beside(row, partial(write_broadening, detail, row, self.base / path))
        if wanted.plot and wanted.draw and detail is not None:
            path, rv_range = self.base / wanted.plot / f"{stem}.png", planner.request.rv_range
            row = save_beside(row, partial(wanted.draw, path, row, detail, rv_range))
        return replace(
            row,
            correlations=row.correlations if wanted.correlations else None,
            orders=row.orders if wanted.orders else (),
        )


def _relabelled(row: Measurement, item: Input, object_: str) -> Measurement:
    """The row names the file; what has no column for the object names the star's row in it too."""
    if row.file != item.name:
        orders = tuple(replace(order, file=item.name) for order in row.orders)
        ccfs = row.correlations
        ccfs = ccfs and replace(ccfs, exposure=replace(ccfs.exposure, file=item.name))
        row = replace(row, orders=orders, correlations=ccfs)
    return replace(row, file=item.path, object=object_)
