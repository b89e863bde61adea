"""Rank the templates of a library for one star, each at its best rotation and resolution."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.settings import MAX_VSINI_KMS, RESOLUTION_RANGE
from mlccf_cli.base.statistics import FWHM_PER_SIGMA
from mlccf_cli.series.fourier_match import FourierSpectrum, Match, TemplateSpectra
from mlccf_cli.templates.catalogue import FIRST_EDITIONS, star_types
from mlccf_cli.templates.library import TemplateLibrary, TemplatePick

_TRIAL_WIDTHS_KMS = (0.0, *np.geomspace(2.5, 640.0, 13).tolist())
"""The Gaussian blurs that every template is tried at."""
VSINI_PER_SIGMA = 1.9
"""The rotation that is about as wide as a Gaussian."""
_FINALISTS = 3
"""So many templates get a fitted broadening."""
_PREFERENCE = 1.12
"""Mismatch moves log L by about this factor from one type to its neighbour. Within it, what is
known beforehand decides: see ``_prior_steps``."""
_LONE_LINE_SPAN = 0.05
"""So short a range of ln(lambda) holds one line of a hot star."""
_DOUBLE_HINT = 1.03
"""If two like stars raise log L by this factor, a fit of two is worth its time."""


@dataclass(frozen=True)
class TemplateScore:
    """How well one template of a library explains a spectrum, at its best broadening."""

    pick: TemplatePick
    log_likelihood: float
    """Over that of no lines at all."""
    lag: float = 0.0
    halves: TemplatePick | None = None
    """If the lines may be double: the template at the broadening of each half."""
    doubling: float = 0.0
    """The share by which two such stars raise log L."""


def rank_templates(
    spectrum: FourierSpectrum,
    library: TemplateLibrary,
    allowed: Sequence[int] | None = None,
    favourite: int | None = None,
) -> list[TemplateScore]:
    """The likeliest first, of those ``allowed`` that were worth trying.

    ``favourite`` is the template of other exposures, which may be of this star.
    """
    allowed = allowed or range(len(library.templates))
    kinds = {i: star_types()[library.templates[i].label.name] for i in allowed if library.is_whole}
    fitter = _Broadening(library, spectrum.pixel, min(spectrum.widest_kms, _TRIAL_WIDTHS_KMS[-1]))
    spectra: dict[int, TemplateSpectra] = {}
    matches: dict[int, Match] = {}

    def ranked(wanted: Iterable[int]) -> list[int]:
        for i in (i for i in wanted if i not in spectra):
            spectra[i] = spectrum.against(library.templates[i], library.limb_darkening)
            matches[i] = fitter.rough(spectra[i])
        leader = library.templates[max(matches, key=lambda i: matches[i].log_likelihood)].label.name
        steps = {
            i: _prior_steps(kinds[i].name, leader, spectrum.span) if kinds else 0 for i in matches
        }
        steps |= {i: 2.3 for i in matches if i == favourite}
        return sorted(
            matches, key=lambda i: -(_PREFERENCE ** steps[i]) * max(matches[i].log_likelihood, 0)
        )

    # Of the whole library, a scout of each group goes first; then the rest of the best two groups.
    order = ranked(i for i in allowed if len(kinds) < 2 or kinds[i].is_scout or i == favourite)
    groups = list(dict.fromkeys(kinds[i].group for i in order if kinds))[:2]
    for i in ranked(i for i, kind in kinds.items() if kind.group in groups)[:_FINALISTS]:
        matches[i] = fitter.refined(spectra[i], matches[i])
    best, *others = ranked(())
    # Double lines make a hotter or a broader type win as one star, so the finalists compete again.
    pairs = {best: fitter.halves(spectra[best], matches[best])}
    if pairs[best][0]:
        pairs |= {i: fitter.halves(spectra[i], matches[i]) for i in others[: _FINALISTS - 1]}
    twin = max(pairs, key=lambda i: pairs[i][0] * _PREFERENCE ** (i in (best, favourite)))
    two, halves = pairs[twin]
    return [
        TemplateScore(
            fitter.pick(i, x := matches[i]),
            x.log_likelihood,
            x.lag,
            fitter.pick(twin, halves) if two else None,
            two / matches[best].log_likelihood - 1 if two else 0.0,
        )
        for i in (best, *others)
    ]


def _prior_steps(name: str, leader: str, span: float) -> float:
    """The power of ``_PREFERENCE`` by which a built-in type is favoured.

    The two observed stars have the best zero points. A stars are far commoner than white dwarfs,
    and hot dwarfs than supergiants; and one line alone looks much the same in both.
    """
    if star_types()[name].group in ("DA", "I"):
        return -1.4 if span < _LONE_LINE_SPAN else -0.6
    return float(name in FIRST_EDITIONS.values() and star_types()[leader].is_cool)


@dataclass(frozen=True)
class _Broadening:
    """Fits whichever of rotation and resolution the options leave open."""

    library: TemplateLibrary
    pixel: float
    widest_kms: float

    @property
    def _is_free(self) -> tuple[bool, bool]:
        return self.library.auto, self.library.fits_resolution

    def _ways(self, width: float) -> list[tuple[float, float]]:
        """A width as a rotation and as a blur, as far as those are free."""
        ways = [
            (min(VSINI_PER_SIGMA * width, MAX_VSINI_KMS), 0.0),
            (0.0, min(width, self.widest_kms)),
        ]
        return list(compress(ways, self._is_free)) or [(0.0, 0.0)]

    def rough(self, spectra: TemplateSpectra) -> Match:
        return spectra.best(self._ways(width)[-1] for width in _TRIAL_WIDTHS_KMS)

    def refined(self, spectra: TemplateSpectra, rough: Match) -> Match:
        """One kind of broadening, unless both together are clearly better."""
        width, axes = _width(rough), list(compress(range(2), self._is_free))
        alone = [
            self._climb(spectra, spectra.best([way]), [k])
            for k, way in zip(axes, self._ways(width), strict=False)
        ]
        if len(alone) < 2:
            return alone[0] if alone else rough
        # Where pixels are wider than the templates' lines, a blur of about one is no rotation.
        spun, blurred = alone
        is_pixel = max(blurred.sigma_kms / 2, _TRIAL_WIDTHS_KMS[1]) < self.pixel * C_KMS
        one = (
            blurred
            if _is_better(blurred, spun) or (is_pixel and not _is_better(spun, blurred))
            else spun
        )
        mixed = ((VSINI_PER_SIGMA * width * x, width * y) for x, y in ((0.6, 0.8), (0.9, 0.4)))
        both = self._climb(spectra, spectra.best(mixed), axes)
        return both if _is_better(both, one) else one

    def _climb(self, spectra: TemplateSpectra, best: Match, axes: Sequence[int]) -> Match:
        """A pattern search, in strides from a third to a hundredth of the lines' width."""
        stride = 0.3
        unit = np.array([VSINI_PER_SIGMA, 1]) * max(_width(best), _TRIAL_WIDTHS_KMS[1])
        moves = [np.eye(2)[k] for k in axes] + [np.array([1, -1]) / 2] * (len(axes) > 1)
        while stride > 0.01:
            here = np.array([best.vsini_kms, best.sigma_kms])
            near = (here + sign * stride * unit * move for move in moves for sign in (1, -1))
            trial = spectra.best(tuple(x.clip(0, (MAX_VSINI_KMS, self.widest_kms))) for x in near)
            best, stride = (
                (trial, stride)
                if trial.log_likelihood > best.log_likelihood
                else (best, stride / 2)
            )
        return best

    def halves(self, spectra: TemplateSpectra, one: Match) -> tuple[float, Match]:
        """The log L of two like stars, zero unless the lines are double; and their broadening."""
        ways = {way for share in np.linspace(0, 1, 9) for way in self._ways(share * _width(one))}
        two, way = max((spectra.pair(*way), way) for way in ways)
        is_double = two > _DOUBLE_HINT * one.log_likelihood + 10 and one.log_likelihood > 0
        return (two, spectra.best([way])) if is_double else (0.0, one)

    def pick(self, index: int, match: Match) -> TemplatePick:
        """The pick of a template at this broadening. A blur under 0.3 km/s changes no line."""
        resolution = float(f"{C_KMS / FWHM_PER_SIGMA / max(match.sigma_kms, 0.3):.3g}")
        return TemplatePick(
            index,
            round(float(match.vsini_kms), 2) if self.library.auto else None,
            max(resolution, RESOLUTION_RANGE[0]) if match.sigma_kms > 0.3 else None,
        )


def _width(match: Match) -> float:
    return math.hypot(match.vsini_kms / VSINI_PER_SIGMA, match.sigma_kms)


def _is_better(match: Match, other: Match) -> bool:
    """Whether one kind of broadening beats another by more than noise or rounding."""
    return match.log_likelihood - other.log_likelihood > max(4, 2e-4 * other.log_likelihood)
