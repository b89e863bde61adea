"""All companions of one object: added one by one, sought again beside the others, and tested."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from mlccf_cli.base.orbit_settings import MAX_COMPANIONS, Estimate, OrbitOptions
from mlccf_cli.orbits.activity import SpotProcess
from mlccf_cli.orbits.fit import SystemFit, constant_fit
from mlccf_cli.orbits.keplerian import Keplerian
from mlccf_cli.orbits.model import OrbitModel
from mlccf_cli.orbits.noise import Noise
from mlccf_cli.orbits.points import Points
from mlccf_cli.orbits.search import PeriodSearch, seek, settled, usual_periods, with_rotation
from mlccf_cli.orbits.significance import (
    MAX_FAP,
    MAX_FAP_OF_ASKED,
    MAX_FAP_OF_KNOWN,
    as_circular,
    false_alarm,
)

MIN_SPARE = 3
"""Times beyond the parameters. With fewer, any period fits."""

_PASSES, _BETTER = 3, 2.0
"""The companions are sought again up to so many times, while that gains so much in chi-square."""

_ALWAYS_REVISITED, _FAR_BEHIND = 2, 20.0
"""In a larger system, a new companion sends only those to the search again that had another period
within this much in chi-square. All go once more at the end."""


@dataclass(frozen=True)
class Finding:
    """One companion's search, and the fit that lacks it."""

    search: PeriodSearch
    without: SystemFit
    fap: float


@dataclass
class OrbitSystem:
    """The fit of all companions that were found or are known, and what became of the others."""

    fit: SystemFit
    findings: dict[Keplerian, Finding] = field(default_factory=dict)
    undetected: set[Keplerian] = field(default_factory=set)
    """Those of the fit that are known, but that the velocities do not show."""
    rejected: list[tuple[Keplerian, Finding]] = field(default_factory=list)
    """Those that were sought, but are not significant."""
    is_count_given: bool = False

    def add(self, companion: Keplerian) -> None:
        """Seek one more, and then again those whose periods it may change."""
        self._seek(companion, self.fit)
        is_small = len(self.fit.model.companions) <= _ALWAYS_REVISITED
        if is_small or not self.is_spurious(companion):
            self._revisit(lambda x: is_small or self._has_rival(x))

    def prune(self) -> None:
        """Drop those that are neither significant nor known, the weakest first."""
        self._revisit(self.is_spurious)
        while self._drop_weakest():
            self._revisit(self.is_spurious)
        self._revisit(lambda x: True)
        while self._drop_weakest():
            self._revisit(lambda x: True)
        for companion in self.fit.model.companions:
            if self.is_firm(companion) and self.findings[companion].fap >= MAX_FAP_OF_KNOWN:
                self._keep_undetected(companion)

    def is_spurious(self, companion: Keplerian) -> bool:
        """Whether noise could give it, and nothing else vouches for it."""
        others = (x for x in self.fit.model.companions if x is not companion)
        is_asked = self.is_count_given and any(map(self.is_firm, others))
        return not (
            self.is_firm(companion)
            or (is_asked and self.findings[companion].fap < MAX_FAP_OF_ASKED)
        )

    def is_firm(self, companion: Keplerian) -> bool:
        """Whether it is significant, or known to be there."""
        is_known = companion.rank is not None and "period_d" in companion.known
        return is_known or self.findings[companion].fap < MAX_FAP

    def _seek(
        self, companion: Keplerian, without: SystemFit, former: SystemFit | None = None
    ) -> None:
        search = seek(without, companion, former)
        self.fit = search.fits[0]
        self.findings[companion] = Finding(
            search, without, false_alarm(without, self.fit, companion)
        )

    def _revisit(self, is_wanted: Callable[[Keplerian], bool]) -> None:
        """Seek each wanted companion again, unless the others are as they were at its search."""
        for companion in self.fit.model.companions * _PASSES:
            found = self.findings[companion].search.fits[0]
            is_current = set(found.model.companions) == set(self.fit.model.companions)
            if is_wanted(companion) and not (is_current and found.cost < self.fit.cost + _BETTER):
                fewer = self.fit.without(companion)
                former = fewer.plus(companion, self.fit.slots(companion))
                self._seek(companion, settled(fewer), former.moved(former.values, self.fit.swaps))

    def _has_rival(self, companion: Keplerian) -> bool:
        best, *others = self.findings[companion].search.fits
        return any(x.evidence_cost < best.evidence_cost + _FAR_BEHIND for x in others)

    def _drop_weakest(self) -> bool:
        """Whether there was a spurious companion to drop."""
        if not (spurious := [x for x in self.fit.model.companions if self.is_spurious(x)]):
            return False
        weakest = max(reversed(spurious), key=lambda x: self.findings[x].fap)
        finding = self.findings.pop(weakest)
        self.rejected.insert(0, (weakest, finding))
        self.fit = finding.without
        return True

    def _keep_undetected(self, companion: Keplerian) -> None:
        """Velocities that do not show an orbit cannot give its shape, so it becomes a circle."""
        if "e" not in companion.known:
            circle = companion.as_circle()
            self.fit = as_circular(self.fit, companion, circle)
            self.findings[circle], companion = self.findings.pop(companion), circle
        self.undetected.add(companion)


def wanted_companions(points: Points, options: OrbitOptions) -> Iterator[Keplerian]:
    """The known ones and then those to be sought; for ``auto``, as many as there may be."""
    periods = options.period_range or usual_periods(points.span)
    circular = {"e": Estimate(0.0, 0.0)} if options.circular else {}
    held = {"period_d": Estimate(options.period, 0.0)} if options.period else {}
    count = MAX_COMPANIONS if options.companions == "auto" else options.n_companions
    for i in range(max(count, len(options.known))):
        known = dict(options.known[i]) if i < len(options.known) else {}
        for name in known.keys() & {"t_conj_bjd", "t_peri_bjd"}:
            known[name] = known[name]._replace(value=known[name].value - points.middle_bjd)
        if "period_d" not in known:
            known, held = held | known, {}
        yield Keplerian(periods, circular | known, i if i < len(options.known) else None)


def times_needed(model: OrbitModel) -> int:
    """The different times that a model needs. Two stars at each give more to go on."""
    has_prior = model.prior_weight > 0
    second = (model.points.n_stars - 1) * (len(model.companions) + model.gamma2 + 2)
    return MIN_SPARE + int((model.free & ~has_prior).sum()) - second


def bare_model(points: Points, options: OrbitOptions) -> OrbitModel:
    """The model without companions."""
    return OrbitModel(points, (), options.gamma2 and points.n_stars > 1, options.trend)


def fit_system(points: Points, options: OrbitOptions, companions: list[Keplerian]) -> OrbitSystem:
    """With these companions; for ``auto``, until two in a row are not significant."""
    noise = Noise.of(points, nightly=options.noise != "white")
    fit = constant_fit(bare_model(points, options), noise)
    if options.noise == "activity":
        fit = with_rotation(fit, SpotProcess(points, options.rotation))
    system = OrbitSystem(fit, is_count_given=options.companions != "auto")
    for companion in companions:
        # Two of like size hide each other, so one that is not significant is not yet the end.
        spurious = sum(map(system.is_spurious, system.fit.model.companions))
        if options.companions == "auto" and companion.rank is None and spurious > 1:
            break
        system.add(companion)
    system.prune()
    return system
