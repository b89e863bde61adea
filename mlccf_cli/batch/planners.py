"""What is decided once for each object, and the measuring of its exposures by that plan."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from mlccf_cli.analysis import Analysis
from mlccf_cli.batch.templates import Star
from mlccf_cli.binary.choosing import Chooser
from mlccf_cli.binary.coadding import Disentangled, disentangle
from mlccf_cli.binary.likelihood import Prior, Ratio
from mlccf_cli.binary.measuring import Outcome, fixed, measured_pair
from mlccf_cli.choosing import choose, is_mismatched
from mlccf_cli.coadding import CoAdd, co_add
from mlccf_cli.errors import MlccfError
from mlccf_cli.formats.overrides import Reader
from mlccf_cli.measuring import Request, examined
from mlccf_cli.results import Measurement
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.bank import Bank, Pick

_CHOICE_TRIES = 3

Read = Callable[[str], Spectrum]
Detail = Analysis | Outcome | None
"""What lies behind a row, for its pictures."""


@dataclass(frozen=True)
class Plan:
    picks: tuple[Pick, ...] = ()
    all_year: bool = False
    """Whether to leave out what tellurics cover in any season."""
    prior: Prior = field(default_factory=Prior)
    checksums: tuple[str, ...] = field(default=(), compare=False)
    log: tuple[str, ...] = field(default=(), compare=False)
    sums: CoAdd | Disentangled | None = field(default=None, compare=False)
    """For ``-t self``. Such a plan is large, and is not saved."""
    error: MlccfError | None = field(default=None, compare=False)

    def saved(self) -> dict[str, Any]:
        law = self.prior.ratio
        return {
            "picks": [asdict(pick) for pick in self.picks],
            "all_year": self.all_year,
            "ratio": law and {**vars(law), "covariance": law.covariance.tolist()},
            "seen": self.prior.seen,
            "checksums": self.checksums,
        }

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Plan":
        law = saved["ratio"]
        law = law and Ratio(**{**law, "covariance": np.array(law["covariance"])})
        picks = tuple(Pick(**pick) for pick in saved["picks"])
        return cls(picks, saved["all_year"], Prior(law, saved["seen"]), tuple(saved["checksums"]))


@dataclass(frozen=True)
class Planner(ABC):
    banks: tuple[Bank, ...]
    """One for each star. An empty one stands for ``-t self``."""
    request: Request
    given: Prior = field(default_factory=Prior)

    @property
    def needs_survey(self) -> bool:
        """Whether a plan depends on which exposures the object has."""
        return True

    @abstractmethod
    def plan(self, names: Sequence[str], read: Read) -> Plan:
        """``names`` begin with the best exposure."""

    @abstractmethod
    def measure(self, spectrum: Spectrum, plan: Plan) -> tuple[Measurement, Detail]: ...

    def first(self, spectrum: Spectrum) -> tuple[Plan, Measurement, Detail]:
        """Plan from one exposure, and measure it."""
        plan = self.plan([spectrum.name], lambda name: spectrum)
        return plan, *self.measure(spectrum, plan)


class Single(Planner):
    """One star, against the likeliest template of a bank."""

    @property
    def needs_survey(self) -> bool:
        return self.banks[0].has_choice

    def plan(self, names: Sequence[str], read: Read) -> Plan:
        for name in names[:_CHOICE_TRIES]:
            plan, _, analysis = self._judged(
                read(name), replace(self.request, keep=False, shape=False)
            )
            if analysis is not None and analysis.start is not None:
                break
        return plan

    def first(self, spectrum: Spectrum) -> tuple[Plan, Measurement, Detail]:
        plan, row, analysis = self._judged(spectrum, self.request)
        return (plan, *self.measure(spectrum, plan)) if plan.all_year else (plan, row, analysis)

    def measure(self, spectrum: Spectrum, plan: Plan) -> tuple[Measurement, Detail]:
        bank, (pick,), request = self.banks[0], plan.picks, self.request
        if plan.all_year and request.tellurics is not None:
            request = replace(request, tellurics=replace(request.tellurics, all_year=True))
        if bank.auto and not spectrum.object and spectrum.pointing.target is None:
            # Nothing says that these are one star, so each gets its own rotation.
            sharp = [bank.templates[pick.index]]
            template = choose(spectrum, sharp, self.request, "auto", bank.limb_darkening).template
        else:
            template = bank.template(pick)
        return examined(spectrum, template, request)

    def _judged(
        self, spectrum: Spectrum, request: Request
    ) -> tuple[Plan, Measurement, Analysis | None]:
        bank, log = self.banks[0], []
        template = bank.templates[0]
        if bank.has_choice:
            choice = choose(spectrum, bank.templates, request, bank.vsini, bank.limb_darkening)
            template = choice.template
            log.append(f"Templates for {_title(spectrum)}, judged on {spectrum.name}:")
            for one in choice.ranking:
                rotation = "" if one.vsini_kms is None else f", vsini {one.vsini_kms:g} km/s"
                log.append(f"  log L {one.log_likelihood:12.1f}  {one.name}{rotation}")
        row, analysis = examined(spectrum, template, request)
        # Where star and template differ, each line has its own offset. Lines that came and went
        # with the season, as the tellurics move over them, would then move the velocity.
        all_year = request.tellurics is not None and bool(is_mismatched(analysis))
        checksums = (template.label.checksum,)
        return (
            Plan((bank.pick_of(template),), all_year, checksums=checksums, log=tuple(log)),
            row,
            analysis,
        )


class Pairs(Planner):
    """Two stars, against the likeliest pair of templates."""

    def plan(self, names: Sequence[str], read: Read) -> Plan:
        chooser = Chooser((self.banks[0], self.banks[1]), self.given, self.request)
        picks, prior = chooser.decide(names, read)
        labels = [b.templates[p.index].label for b, p in zip(self.banks, picks, strict=True)]
        log = [f"Templates for the object of {names[0]}:"]
        for label, pick in zip(labels, picks, strict=True):
            log.append(
                f"  {label.name}" + (f", vsini {pick.vsini_kms:g} km/s" if pick.vsini_kms else "")
            )
        checksums = tuple(label.checksum for label in labels)
        return Plan(picks, prior=prior, checksums=checksums, log=(*log, *chooser.log))

    def measure(self, spectrum: Spectrum, plan: Plan) -> tuple[Measurement, Detail]:
        one, two = (bank.template(pick) for bank, pick in zip(self.banks, plan.picks, strict=True))
        return measured_pair(spectrum, (one, two), plan.prior, self.request)


class Selves(Planner):
    """The first star against the sum of the object's other exposures."""

    def plan(self, names: Sequence[str], read: Read) -> Plan:
        title = _title(read(names[0]))
        for skip in range(min(_CHOICE_TRIES, len(names) - 1)):
            # The exposure that looks best may be a lamp's, which matches no other.
            names = [*names[1:], names[0]] if skip else names
            with suppress(MlccfError):
                if len((sums := co_add(names, read, self.request)).members) > 1:
                    break
        else:
            raise MlccfError(
                f"-t self needs two exposures of {title} that match each other. Give more, or "
                "another template.",
                "no_template",
            )
        pair = None
        if len(self.banks) > 1:
            pair = disentangle(sums, names, read, self.banks[1], self.given, self.request)
            sums = pair.sums
        log = (
            f"Template for {title}: {len(sums.members)} of {len(names)} exposures; zero point "
            f"{sums.zero_point}."
        )
        return Plan(checksums=(sums.guide.label.checksum,), log=(log,), sums=pair or sums)

    def measure(self, spectrum: Spectrum, plan: Plan) -> tuple[Measurement, Detail]:
        assert plan.sums is not None
        return plan.sums.measure(spectrum, self.request)


@dataclass(frozen=True)
class Setup:
    """The options from which a planner is made."""

    stars: tuple[Star, ...]
    """The second has no names and no mask if it is to be like the first."""
    request: Request
    ratio: float | None = None

    def planner(self, reader: Reader) -> Planner:
        one, tellurics, given = self.stars[0], self.request.tellurics, fixed(self.ratio)
        if one.is_self:
            own = (one.medium, one.resolution) if len(self.stars) == 1 else ()
            if len(one.names) > 1 or one.mask or one.rv_kms or any(own) or one.vsini is not None:
                raise MlccfError(
                    "-t self is made from the exposures. Drop the other template options."
                )
        if len(self.stars) == 1:
            if one.is_self:
                return Selves((Bank([]),), self.request)
            return Single((one.load(reader, tellurics),), self.request)
        two = self._second()
        if two.is_self:
            raise MlccfError("Only the first star's template can be self. Give another for -T.")
        if one.is_self:
            return Selves((Bank([]), two.load(reader, tellurics)), self.request, given)
        sharp = one.unbroadened().load(reader, tellurics)
        first = one.load(reader, tellurics, sharp)
        same = one.unbroadened() == two.unbroadened()
        second = first if one == two else two.load(reader, tellurics, sharp if same else None)
        return Pairs((first, second), self.request, given)

    def _second(self) -> Star:
        one, two = self.stars
        if not two.names and not one.is_self:
            two = replace(two, names=one.names, mask=one.mask)
        if (two.names, two.mask) == (one.names, one.mask):
            two = replace(two, rv_kms=two.rv_kms or one.rv_kms)
        if not two.is_built_in:
            two = replace(two, medium=two.medium or one.medium)
        return replace(two, vsini="auto") if two.vsini is None and one.vsini == "auto" else two


def _title(spectrum: Spectrum) -> str:
    return spectrum.object or "unnamed exposures"
