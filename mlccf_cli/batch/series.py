"""What is decided once for each object, so that its series keeps one zero point."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import erfa
import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.choosing import Vsini, choose, is_mismatched
from mlccf_cli.coadding import CoAdd, co_add
from mlccf_cli.errors import MlccfError
from mlccf_cli.formats.targets import name_key
from mlccf_cli.measuring import Request, measured
from mlccf_cli.results import Measurement
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template

SAME_STAR_DEG = 0.2
"""Exposures of one name that lie further apart are of different stars, as under OBJECT = STD."""
_CHOICE_TRIES = 3

Key = tuple[str, int]
Read = Callable[[str], Spectrum]


@dataclass
class Objects:
    """Sorts exposures into objects, by name and by place."""

    places: dict[str, list[Floats]] = field(default_factory=dict)
    exposures: dict[Key, dict[str, float]] = field(default_factory=dict)

    def key(self, spectrum: Spectrum) -> Key:
        name, target = name_key(spectrum.object), spectrum.pointing.target
        if target is None:
            # With no name either, at least files of different make are kept apart.
            sources = spectrum.provenance.sources
            return (
                name or f"{sources.get('instrument')} {sources.get('layout')} {spectrum.n_orders}",
                0,
            )
        here = erfa.s2c(*np.radians([target.ra_deg, target.dec_deg]))
        known = self.places.setdefault(name, [])
        for i, place in enumerate(known):
            if here @ place > np.cos(np.radians(SAME_STAR_DEG)):
                return name, i
        known.append(here)
        return name, len(known) - 1

    def add(self, spectrum: Spectrum) -> None:
        self.exposures.setdefault(self.key(spectrum), {})[spectrum.name] = _information(spectrum)

    def best_first(self, key: Key) -> list[str]:
        merits = self.exposures.get(key, {})
        return sorted(merits, key=lambda name: -merits[name])


@dataclass
class Bank:
    """Measures each object against the likeliest of some templates."""

    templates: Sequence[Template]
    request: Request
    vsini: Vsini
    limb_darkening: float
    read: Read
    log: Callable[[str], None]
    objects: Objects = field(default_factory=Objects)
    _plans: dict[Key, tuple[Template, Request]] = field(default_factory=dict)
    _done: Counter[Key] = field(default_factory=Counter)

    @property
    def needs_survey(self) -> bool:
        return len(self.templates) > 1 or self.vsini == "auto"

    @property
    def name(self) -> str:
        return self.templates[0].label.name if len(self.templates) == 1 else ""

    @property
    def checksums(self) -> list[str]:
        return [template.label.checksum for template in self.templates]

    def measure(self, spectrum: Spectrum) -> Measurement:
        key = self.objects.key(spectrum)
        template, request = self._plans.get(key) or self._plan(key, spectrum)
        if self.vsini == "auto" and not spectrum.object and spectrum.pointing.target is None:
            # Nothing says that these are one star, so each gets its own rotation.
            sharp = [t for t in self.templates if t.label.checksum == template.label.checksum]
            template = choose(spectrum, sharp, request, "auto", self.limb_darkening).template
        self._done[key] += 1
        if self._done[key] == len(self.objects.exposures.get(key, ())):
            self._plans.pop(key, None)
        return measured(spectrum, template, request)

    def _plan(self, key: Key, spectrum: Spectrum) -> tuple[Template, Request]:
        """From the object's best exposure in which the star can be found."""
        template, request, mismatch = self.templates[0], self.request, None
        for name in self.objects.best_first(key)[:_CHOICE_TRIES] or [spectrum.name]:
            best = spectrum if name == spectrum.name else self.read(name)
            if self.needs_survey:
                choice = choose(best, self.templates, request, self.vsini, self.limb_darkening)
                template = choice.template
                self.log(f"Templates for {best.object or 'unnamed exposures'}, judged on {name}:")
                for one in choice.ranking:
                    rotation = "" if one.vsini_kms is None else f", vsini {one.vsini_kms:g} km/s"
                    self.log(f"  log L {one.log_likelihood:12.1f}  {one.name}{rotation}")
            if (mismatch := is_mismatched(best, template, request)) is not None:
                break
        # Where star and template differ, each line has its own offset. Lines that came and went
        # with the season, as the tellurics move over them, would then move the velocity.
        if mismatch and request.tellurics is not None:
            request = replace(request, tellurics=replace(request.tellurics, all_year=True))
        if mismatch is not None or self.needs_survey:
            self._plans[key] = template, request
        return template, request


@dataclass
class Selves:
    """Measures each object against the sum of its other exposures."""

    request: Request
    read: Read
    log: Callable[[str], None]
    objects: Objects = field(default_factory=Objects)
    checksums: list[str] = field(default_factory=list)
    needs_survey: bool = True
    name: str = "self"
    _sums: dict[Key, CoAdd | MlccfError] = field(default_factory=dict)
    _done: Counter[Key] = field(default_factory=Counter)

    def measure(self, spectrum: Spectrum) -> Measurement:
        key = self.objects.key(spectrum)
        sums = self._sums.get(key) or self._build(self.objects.best_first(key), spectrum.object)
        self._done[key] += 1
        self._sums[key] = sums
        if self._done[key] == len(self.objects.exposures.get(key, ())):
            del self._sums[key]
        if isinstance(sums, MlccfError):
            raise MlccfError(str(sums), sums.flag)
        return sums.measure(spectrum, self.request)

    def _build(self, names: list[str], object_: str) -> CoAdd | MlccfError:
        try:
            sums = co_add(names, self.read, self.request) if len(names) > 1 else None
        except MlccfError as error:
            return error
        if sums is None or len(sums.members) < 2:
            return MlccfError(
                f"-t self needs two exposures of {object_ or 'the object'} that match each other. "
                "Give more, or another template.",
                "no_template",
            )
        self.checksums.append(sums.guide.label.checksum)
        self.log(
            f"Template for {object_ or 'unnamed exposures'}: {len(sums.members)} of {len(names)} "
            f"exposures; zero point {sums.zero_point}."
        )
        return sums


def _information(spectrum: Spectrum) -> float:
    """Pixels times (S/N)^2, roughly. Every other pixel has its own noise, even if resampled."""
    total = 0.0
    with np.errstate(all="ignore"):
        for _, _, flux, _, _ in spectrum.orders():
            flux = flux[np.isfinite(flux) & (flux != 0)]
            if len(flux) > 48:
                noise = np.median(np.abs(np.diff(flux[::2], n=4)))
                total += len(flux) * float(np.nan_to_num(np.median(flux) / noise, posinf=1e6)) ** 2
    return total
