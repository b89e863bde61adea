"""Separate the spectra of a binary or a triple: start, fit the series, and put each at rest."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.core.light_ratio import PairPrior, ThirdPrior
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.separation import LevelledExposure, Separation, Spectra
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.series.cache import Read
from mlccf_cli.series.pair_plan import plan_stars
from mlccf_cli.series.separated_stars import SeparatedTemplates
from mlccf_cli.series.series_fit import Advance, Member, SeriesFit
from mlccf_cli.series.series_start import SeriesStart, guides_among, start_blind, start_by_templates
from mlccf_cli.series.template_choice import TemplateChooser
from mlccf_cli.series.zero_point import RELATIVE, as_spectrum_at_rest, find_rest
from mlccf_cli.templates.library import TemplateLibrary
from mlccf_cli.templates.loading import TemplateOptions

_FOLDS = 6
"""An exposure is measured against spectra that lack it and at most this part of the others."""
_MAX_PIXELS = 25_000_000
"""The spectra are made from as many exposures as have these pixels, in some 400 MB."""
_LIKE = 0.2
"""A correlation with a separated spectrum that no trace of the other star can give."""
_FIRST_STAR = "the first star"
"""As the source of another's zero point."""


def separate_stars(
    libraries: Sequence[TemplateLibrary],
    names: Sequence[str],
    read: Read,
    given: PairPrior,
    request: Request,
    advance: Advance = lambda amount: None,
) -> "Disentangling | None":
    """The fit of the series, if templates or the exposures alone show its stars.

    An empty first library stands for the built-in one. ``names`` begin with the best exposure.
    """
    request = for_planning(request)
    first = libraries[0] if libraries[0].templates else libraries[1]
    if not (libraries[0].templates or first.is_whole):
        first = TemplateOptions().load(Reader(), None)
    chooser = TemplateChooser((first, *libraries[1:]), request)
    start = start_by_templates(chooser, plan_stars(chooser, names, read, given), names, read)
    if start is not None:
        return Disentangling.begun(start, names, read, given, advance)
    if (start := start_blind(names, read, request)) is None:
        return None
    found = Disentangling.begun(start, names, read, given, advance)
    found.identify(libraries)
    return found if found.shows_both() else None


def for_planning(request: Request) -> Request:
    """The spectra are separated at all wavelengths, and by the likelihood."""
    return replace(request, method="ml", keep=False, shape=False, indicators=False, lines=None)


@dataclass
class Disentangling:
    """The fit of a series, from which come templates for each exposure and each star's spectrum."""

    start: SeriesStart
    fit: SeriesFit
    names: Sequence[str]
    read: Read
    given: PairPrior
    zeros: Floats
    """The lag by which each fitted spectrum lies off its rest."""
    zero_points: list[str]
    """What set each of those."""
    ratio_source: str
    _others: dict[str, tuple[LevelledExposure, Floats]] = field(default_factory=dict)
    """The exposures that add to the spectra but do not guide the fit, with their lags."""

    @classmethod
    def begun(
        cls,
        start: SeriesStart,
        names: Sequence[str],
        read: Read,
        given: PairPrior,
        advance: Advance,
    ) -> "Disentangling":
        """Fit the guides, and weigh the stars' light."""
        fit, labels = SeriesFit(dict(start.members), start.guesses), start.labels
        fit.settle(advance=advance)
        zero_points = [
            "relative" if RELATIVE in x.notes else x.name or "the template" for x in labels
        ]
        found = cls(start, fit, names, read, given, np.zeros(len(labels)), zero_points, "")
        found.weigh_light()
        return found

    def weigh_light(self) -> None:
        """Set the light ratios, which the series cannot give: it shows only light times lines."""
        guesses, known = self.fit.guesses, self.fit.spectra.known.all(axis=0)
        lights = np.array([math.exp(x.law.log) for x in guesses])
        before = lights / lights.sum()
        if all(x.template for x in guesses):
            shares, self.ratio_source = (
                before * [x.depth for x in guesses],
                "the templates' line depths",
            )
        elif (
            all(x.template for x in guesses[1:])
            and (rest := before[1:] * [x.depth for x in guesses[1:]]).sum() < 1 / 2
        ):
            shares, self.ratio_source = np.r_[1 - rest.sum(), rest], "the fainter star's template"
        else:
            shares, self.ratio_source = (
                np.std(self._lines()[:, known], axis=1),
                "equally strong lines",
            )
        ratios = shares / shares[0]
        if self.given.ratio:
            ratios[1], self.ratio_source = math.exp(self.given.ratio.log), "--ratio"
        self.fit.guesses = [
            replace(
                x,
                law=self.given.ratio
                if k == 1 and self.given.ratio
                else replace(x.law, log=math.log(ratio)),
                depth=x.depth * old * ratios.sum() / ratio,
            )
            for k, (x, ratio, old) in enumerate(zip(guesses, ratios, before, strict=True))
        ]

    def identify(self, libraries: Sequence[TemplateLibrary]) -> None:
        """After a start with no templates: put the brighter star first, and each at rest."""
        if self.fit.guesses[1].law.log > 0 and not self.given.ratio:
            members = {name: replace(x, lags=x.lags[::-1]) for name, x in self.fit.members.items()}
            self.fit = SeriesFit(members, self.start.guesses)
            self.fit.settle()
            self.weigh_light()
        templates, labels = self.templates(is_final=False).templates(""), list(self.start.labels)
        reference, lags = self.read(self.names[0]), self.fit.separation.lags
        for k, template in enumerate(templates):
            spares = [
                *libraries[k].templates,
                *[templates[0].relabelled(name=_FIRST_STAR)] * k,
            ]
            # Noise is learnt from roughness, so where the prior left none, weights would soar.
            star, rng = template.star, np.random.default_rng(0)
            grain = np.std(star.flux[star.known]) / 10 * rng.standard_normal(len(star.flux))
            whole = as_spectrum_at_rest(
                replace(star, flux=star.flux + grain), template.label.medium, reference, 2
            )
            found = find_rest(whole, reference, self.start.request.rv_range, spares, like=_LIKE)
            if found is None:
                self.zeros[k] = -lags[:, k].mean()
                continue
            row, notes = found
            is_tied = row.template == _FIRST_STAR
            self.zeros[k], self.zero_points[k] = (
                to_lag(row.rv_kms or 0.0) + is_tied * self.zeros[0],
                row.template,
            )
            labels[k] = replace(labels[k], notes=labels[0].notes if is_tied else notes)
        self.start = replace(self.start, labels=labels)

    def shows_both(self) -> bool:
        """Whether most guides show the fainter star, each against spectra that owe it nothing."""
        templates, found = replace(self.templates(is_final=False), prior=PairPrior()), 0
        for name in self.fit.members:
            fit = templates.measure(self.read(name), self.start.request)[1]
            found += bool(fit and fit.stars.pair)
            if 3 * found > len(self.fit.members):
                return True
        return False

    def place_all(self, advance: Advance = lambda amount: None) -> None:
        """Measure the doubtful guides again against the spectra, and then the other exposures."""
        guides, members = guides_among(self.names, self.read), self.fit.members
        if doubtful := [x for x in guides if x not in members or not members[x].is_sure]:
            templates, has_moved = self.templates(is_final=False), False
            for name in doubtful:
                old, new = members.get(name), self._member(templates, name)
                if new and (old is None or np.abs(new.lags - old.lags).max() > self.fit.width):
                    members[name], has_moved = new, True
            if has_moved:
                self.fit.settle()
                self.weigh_light()
        room = _MAX_PIXELS // len(self.fit.separation.exposures[0].flux)
        if others := self.names[len(guides) : max(room, len(guides))]:
            templates = self.templates(is_final=False)
            for name in others:
                if member := self._member(templates, name):
                    self._others[name] = self.fit.levelled(member), member.lags
                advance(1 / len(others))

    @property
    def lags(self) -> dict[str, Floats]:
        """Those of the stars in each exposure that has been placed, from their rest."""
        placed = {name: x.lags for name, x in self.fit.members.items()}
        return {
            name: x + self.zeros
            for name, x in (placed | {name: x[1] for name, x in self._others.items()}).items()
        }

    @property
    def is_tied(self) -> bool:
        """Whether the first two stars' lags have one zero point, as far as templates can tell."""
        return "relative" not in self.zero_points[:2] or self.zero_points[1] == _FIRST_STAR

    def tie(self, gammas: Floats) -> Floats:
        """Move the first two stars, which have these systemic lags, to one. Returns the new.

        It is that of the first star that a template has put at rest; else zero. Two that one
        template has put at rest are left there, which is surer than any orbit.
        """
        labels, (one, two) = list(self.start.labels), self.zero_points[:2]
        if one == two != "relative":
            return gammas
        known = next((k for k in range(2) if RELATIVE not in labels[k].notes), None)
        gamma = 0.0 if known is None else float(gammas[known])
        self.zeros[:2] += gamma - gammas
        if known is not None:
            labels[1 - known] = replace(labels[1 - known], notes=labels[known].notes)
            self.zero_points[1 - known] = "the same systemic velocity"
        self.start = replace(self.start, labels=labels)
        return np.full(2, gamma)

    def follow(self, lags: Mapping[str, Floats], sigmas: Floats, advance: Advance) -> None:
        """Fit again with the first two stars of these exposures held near an orbit's lags."""
        members = self.fit.members
        for name in lags.keys() & members.keys():
            members[name] = replace(
                members[name], lags=np.r_[lags[name] - self.zeros[:2], members[name].lags[2:]]
            )
        for name in lags.keys() & self._others.keys():
            pixels, own = self._others[name]
            self._others[name] = pixels, np.r_[lags[name] - self.zeros[:2], own[2:]]
        sigmas = np.append(sigmas, [3 * x.core_width for x in self.fit.guesses[2:]])
        self.fit.settle(dict.fromkeys(lags, sigmas), advance)
        self.weigh_light()

    def templates(self, *, is_final: bool = True) -> SeparatedTemplates:
        """From the guides; or from all the exposures that have been placed."""
        fit, series = self.fit, self._with_others(self.fit.separation, is_final)
        names = [*fit.members, *self._others][: len(series.lags)]
        # Neighbours in phase go to different folds, so that each fold's spectra have all phases.
        by_phase, count = np.argsort(series.lags[:, 1] - series.lags[:, 0]), min(_FOLDS, len(names))
        folds = [by_phase[i::count] for i in range(count)]
        laws, old = [x.law for x in fit.guesses], self.start.prior.third
        third = ThirdPrior(laws[2], old.lag if old else None) if len(laws) > 2 else None
        # Each spectrum holds the noise of the others, which makes any two differ.
        samples = min(len(series.exposures[0].flux), float(np.ptp(fit.log_wave)) / fit.width / 3)
        prior = PairPrior(
            self.given.ratio or laws[1],
            True,
            third,
            lead_noise=4 * math.sqrt(samples / max(len(names) - 1, 1)),
        )
        labels = [
            replace(x, name="self", vsini_kms=None, resolution=None, choices=1)
            if k == 0
            else replace(x, choices=1)
            for k, x in enumerate(self.start.labels)
        ]
        return SeparatedTemplates(
            series.start,
            series.step,
            series.spectra(folds),
            {names[j]: i for i, fold in enumerate(folds, start=1) for j in fold},
            {name: x for name, x in self.lags.items() if name in names},
            self.zeros.copy(),
            dict(zip(fit.members, fit.added_variances, strict=True)),
            [replace(x, template=None) for x in fit.guesses],
            labels,
            prior,
            self.start.request,
            self.start.notes,
        )

    def own_spectra(self) -> tuple[Spectra, Floats]:
        """The spectra that owe the templates only their slow part, and their errors."""
        series = self._with_others(self.fit.tuned(self.fit.about(smooth=True)), True)
        return series.spectra()[0], series.errors()

    def _with_others(self, series: Separation, is_wanted: bool) -> Separation:
        others = list(self._others.values()) * is_wanted
        exposures = [*series.exposures, *(x[0] for x in others)]
        return replace(
            series, exposures=exposures, lags=np.array([*series.lags, *(x[1] for x in others)])
        )

    def _member(self, templates: SeparatedTemplates, name: str) -> Member | None:
        with suppress(MlccfError):
            fit = templates.measure(self.read(name), self.start.request)[1]
            if fit and (member := Member.of(fit)):
                return replace(member, lags=member.lags - self.zeros)
        return None

    def _lines(self) -> Floats:
        """The spectra less their slow part, which the series hardly holds."""
        spectra, series = self.fit.spectra.coefficients, self.fit.separation
        return np.asarray(
            spectra - uniform_filter1d(spectra, round(12 * self.fit.width / series.step))
        )
