"""The one chooser of templates: for each star in turn, on the spectrum less the other stars."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import combinations

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.settings import DEFAULT_RV_RANGE, HOT_PAIR_RV_RANGE, MAX_VSINI_KMS
from mlccf_cli.base.statistics import FWHM_PER_SIGMA
from mlccf_cli.core.grid import LogTemplate, ShiftedTemplate
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.core.presence import WEAK_MARGIN
from mlccf_cli.exposure.measurement import ExposureFit, fit_exposure, with_room
from mlccf_cli.exposure.preparation import frame_spectrum, select_pixels
from mlccf_cli.exposure.request import Request
from mlccf_cli.exposure.stars import NO_PRIOR
from mlccf_cli.fit.refine import refine
from mlccf_cli.fit.trial import Trial
from mlccf_cli.model.emission import find_emission
from mlccf_cli.model.gas import without_interstellar
from mlccf_cli.model.light import LineChange, stars_of
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.tellurics import mask_spans
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import Read
from mlccf_cli.series.fourier_match import FourierSpectrum, in_vacuum
from mlccf_cli.series.template_ranking import VSINI_PER_SIGMA, TemplateScore, rank_templates
from mlccf_cli.templates.catalogue import star_types
from mlccf_cli.templates.library import TemplateLibrary, TemplatePick
from mlccf_cli.templates.template import Template

_MAX_ROTATION_FITS = 5
"""Each is a Gauss-Newton step. They end with one that is within its error, or under a percent."""
_SHARP_KMS, _SAME_WIDTH = 5.0, 0.02
"""Sharp lines are as wide as this vsini makes them. Widths that agree to this share are one."""
_BROAD_KMS = 50.0
"""A pair that looks like one star of this vsini is blended at most phases."""
_BLUR_PIXELS = 1.0, 1.5
"""The sigma of a spectrograph's profile is seldom outside these."""
_OWN_BLUR_KMS = 3.0
"""The built-in types have about this sigma already."""

Picks = tuple[TemplatePick, ...]


def choose_template(spectrum: Spectrum, library: TemplateLibrary, request: Request) -> Template:
    """The likeliest template of a library for one star, broadened to fit if it says ``auto``."""
    return library.template(TemplateChooser((library,), request).choose([spectrum])[0])


@dataclass
class TemplateChooser:
    """Chooses each star's template from its library, and keeps what it learns on the way."""

    libraries: Sequence[TemplateLibrary]
    request: Request
    own_template: Callable[[Spectrum], Template] | None = None
    """The first star's template for each exposure, in place of the first library."""
    favourite: int | None = None
    """The first star's template in other exposures, which may be of this object."""
    scores: list[TemplateScore] = field(default_factory=list)
    """The first star's, in the best exposure."""
    emission: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The ln(lambda) to leave out, by line."""
    apart_kms: float | None = None
    """If one star was asked for and its lines are double: how far."""
    prior: PairPrior = NO_PRIOR
    """What the series has shown so far."""

    def __post_init__(self) -> None:
        self.request = replace(self.request, fits_star=False)

    def widest_first(self, names: Sequence[str], read: Read) -> list[str]:
        """Exposures of a broad-lined pair, by how plainly their lines are double.

        Sharp lines stand apart at most phases, so their exposures keep their sequence.
        """
        doubling: dict[str, float] = {}
        for name in names if self.libraries[0].has_choice and len(names) > 1 else ():
            with suppress(MlccfError):
                score = self._first_star(read(name))
                is_hot = self.libraries[0].templates[score.pick.index].label.is_hot
                if not (doubling or is_hot or (score.pick.vsini_kms or 0.0) > _BROAD_KMS):
                    return list(names)
                doubling[name] = score.doubling
        if any(doubling.values()):
            self.scores = []  # The type is chosen again, where the stars stand furthest apart.
        return sorted(names, key=lambda name: -doubling.get(name, 0.0))

    def with_third(self, pair: Picks, spectra: Iterable[Spectrum]) -> Picks | None:
        """Three picks, from the first exposure that shows three stars apart; None if none does."""
        best: tuple[ExposureFit, Picks, Spectrum] | None = None
        for spectrum in spectra:
            with suppress(MlccfError):
                thirds = [self.like(pair[1], 1, 2)]
                if self.libraries[2] is not self.libraries[1] and self.libraries[2].has_choice:
                    thirds.insert(0, self._rechosen(self.fit(pair, spectrum), (*pair, *thirds), 2))
                fits = ((self.fit((*pair, x), spectrum), (*pair, x), spectrum) for x in thirds)
                found = next((x for x in fits if _all_found(x[0])), None)
                if found and not ((trial := _all_found(found[0])) and trial.is_blended):
                    return self._each_rechosen(*found)[1]
                best = best or found
        return best and self._each_rechosen(*best)[1]

    def choose(self, spectra: Iterable[Spectrum]) -> Picks:
        """From the first exposure; for a second star, from as many as it takes to see it apart."""
        picks, merit = tuple(x.first for x in self.libraries), (False, 0.0)
        for spectrum in spectra if any(x.has_choice for x in self.libraries) else ():
            with suppress(MlccfError):
                first = self._first_star(spectrum)
                if len(picks) == 1:
                    return self._alone(spectrum, first)
                if not merit[1]:
                    alone = self.scores[0].pick if self.scores else first.pick
                    picks = alone, self.like(alone)
                own, pair = self._pair(spectrum, first.halves or first.pick)
                picks, merit = (pair, own) if own > merit else (picks, merit)
            if merit > (True, WEAK_MARGIN**2) or len(picks) == 1:
                break
        return picks

    def fit(self, picks: Picks, spectrum: Spectrum) -> ExposureFit:
        """One exposure's fit with these templates. Raises ``MlccfError`` if they cannot serve."""
        request = replace(self.request, emission=tuple(self.emission.values()))
        templates = self._templates(picks, spectrum)
        if len(picks) > 1:
            # Of two stars whose blend lies in the range, one may lie a line's width beyond it.
            low, high = with_room(request, spectrum, templates).rv_range
            width = 2 * (picks[0].vsini_kms or 0.0)
            request = replace(request, rv_range=(low - width, high + width))
        return fit_exposure(spectrum, templates, request, self.prior)

    def with_fitted_rotations(self, picks: Picks, spectra: Sequence[Spectrum]) -> Picks:
        """The rotations that are ``auto``, as further parameters of these exposures' fits."""
        free = [k for k, x in enumerate(self.libraries) if x.auto]
        for _ in range(_MAX_ROTATION_FITS if free else 0):
            squares = np.array([(picks[k].vsini_kms or 0.0) ** 2 for k in free])
            strides = np.maximum(squares / 20, 1)
            wider = _with_rotations(picks, free, squares + strides)
            found = [
                x for spectrum in spectra if (x := self._rotation_steps(picks, wider, spectrum))
            ]
            if not found:
                break
            steps, weights = np.transpose(found, (1, 0, 2))
            change = strides * np.average(steps, axis=0, weights=weights)
            picks = _with_rotations(
                picks, free, (squares + change).clip(squares / 3, 3 * squares + 25)
            )
            if np.all(
                np.abs(change)
                < np.maximum(strides * weights.sum(axis=0) ** -0.5, squares / 50 + 0.3)
            ):
                break
        return self._alike_as_one(picks)

    def _alike_as_one(self, picks: Picks) -> Picks:
        """Stars of one type and about one width get one template, so that brightness names them."""
        result = list(picks)
        for i, j in combinations(range(len(picks)), 2):
            one, two = result[i], result[j]
            widths = np.hypot([one.vsini_kms or 0.0, two.vsini_kms or 0.0], _SHARP_KMS)
            is_same = (
                self.libraries[i] is self.libraries[j]
                and replace(two, vsini_kms=one.vsini_kms) == one
            )
            result[j] = one if is_same and np.ptp(np.log(widths)) < _SAME_WIDTH else two
        return tuple(result)

    @property
    def _lag_range(self) -> tuple[float, float]:
        """A pair's type is not yet known, so the default range is that of a hot one."""
        is_open = len(self.libraries) > 1 and self.request.rv_range == DEFAULT_RV_RANGE
        return (
            replace(self.request, rv_range=HOT_PAIR_RV_RANGE) if is_open else self.request
        ).lag_range

    def _templates(self, picks: Picks, spectrum: Spectrum) -> list[Template]:
        pairs = list(zip([*self.libraries] * 2, picks, strict=False))[bool(self.own_template) :]
        return [
            *([self.own_template(spectrum)] if self.own_template else []),
            *(x.template(pick) for x, pick in pairs),
        ]

    def _first_star(self, spectrum: Spectrum) -> TemplateScore:
        """Strong emission goes before the choice. A filled core shows once the type is known."""
        library = self.libraries[0]
        if not library.has_choice:
            return TemplateScore(library.first, 0.0)
        prepared = select_pixels(
            frame_spectrum(spectrum, library.templates[0], self.request), None, self.request
        )
        medium = prepared.medium
        pieces = list(
            map(without_interstellar, in_vacuum(prepared.selection.pieces, medium, library))
        )

        def ranked() -> list[TemplateScore]:
            spans = np.array(sorted(self.emission.values())).reshape(-1, 2)
            clear = [
                x for piece in pieces if (x := mask_spans(piece, spans)).good.sum() >= MIN_PIXELS
            ]
            known = [x.pick.index for x in self.scores[:1]] or (
                None if library.is_built_in or self.favourite is None else [self.favourite]
            )
            return rank_templates(
                FourierSpectrum(clear or pieces, self._lag_range, medium),
                library,
                known,
                self.favourite,
            )

        if self.scores:
            return ranked()[0]
        self.emission = find_emission(pieces, 0.0, is_hot=False) if library.is_built_in else {}
        best = (scores := ranked())[0]
        if library.templates[best.pick.index].label.is_hot and not (
            best.halves and self._apart_kms(spectrum, best)
        ):
            more = find_emission(pieces, best.lag, is_hot=True) | self.emission
            self.emission, is_new = more, more != self.emission
            scores = ranked() if is_new else scores
        self.scores = scores
        return scores[0]

    def _alone(self, spectrum: Spectrum, score: TemplateScore) -> Picks:
        """One star's pick. If its lines are double, that of each half follows the brighter star."""
        if not self.libraries[0].is_built_in:
            return self.with_fitted_rotations((score.pick,), [spectrum])
        self.apart_kms = self._apart_kms(spectrum, score) if score.halves else None
        return (score.halves if score.halves and self.apart_kms else score.pick,)

    def _apart_kms(self, spectrum: Spectrum, score: TemplateScore) -> float | None:
        """How far apart two like stars are, if they are significant or nearly so."""
        assert score.halves is not None
        chooser = replace(self, libraries=self.libraries[:1])
        twins = chooser.fit((score.halves,) * 2, spectrum).stars.companion
        if twins is None or twins.trial.presence.margin < 1 / WEAK_MARGIN:
            return None
        return C_KMS * twins.trial.separation

    def like(self, first: TemplatePick, known: int = 0, wanted: int = 1) -> TemplatePick:
        """With no star to go by, the likeliest from one library is like that from another."""
        one, two = self.libraries[known], self.libraries[wanted]
        like = (
            replace(two.first, index=first.index) if one.checksums == two.checksums else two.first
        )
        if one.auto and two.auto:
            like = replace(
                like,
                vsini_kms=first.vsini_kms,
                resolution=first.resolution if two.fits_resolution else None,
            )
        return like

    def _pair(self, spectrum: Spectrum, first: TemplatePick) -> tuple[tuple[bool, float], Picks]:
        """Whether this exposure shows the stars apart, the weaker's margin, and the two picks."""
        alone = self.fit((first,), spectrum)
        picks: Picks
        for second in dict.fromkeys(
            [self._rechosen(alone, (first, self.like(first)), 1), self.like(first)]
        ):
            if (fit := self.fit(picks := (first, second), spectrum)).stars.pair:
                break
        else:
            return (False, 0.0), picks
        fit, picks = self._each_rechosen(fit, picks, spectrum)
        assert fit.stars.pair is not None
        return (not fit.stars.pair.is_blended, fit.stars.pair.presence.margin), picks

    def _each_rechosen(
        self, fit: ExposureFit, picks: Picks, spectrum: Spectrum
    ) -> tuple[ExposureFit, Picks]:
        """Each star is chosen again, now that the others can be taken out."""
        for k in (k for k in range(len(picks)) if self.libraries[k].has_choice):
            other = (*picks[:k], self._rechosen(fit, picks, k), *picks[k + 1 :])
            if all(x.fits_resolution and x.auto for x in self.libraries):
                other = _with_one_resolution(other, fit.stars.search.pieces[0].pixel)
            again = self.fit(other, spectrum) if other != picks else fit
            picks, fit = (other, again) if _all_found(again) else (picks, fit)
        return fit, picks

    def _rechosen(self, exposure: ExposureFit, picks: Picks, k: int) -> TemplatePick:
        """Star k's pick, from the exposure less every other light of its fit."""
        library, fit, medium = self.libraries[k], exposure.stars.fit, exposure.prepared.medium
        if not library.has_choice:
            return picks[k]
        stars, reach = stars_of(fit.model), 2 * exposure.stars.evidence.peak_width
        pieces = in_vacuum(_light_alone(exposure, f"star{k + 1}"), medium, library)
        lag = fit.model[stars[min(k, len(stars) - 1)].lag].value
        lags, clear_of = (lag - reach / 2, lag + reach / 2), None
        if k == len(stars):
            # A star that is not yet in the fit must stand clear of the first one's misfit.
            lags, clear_of = exposure.stars.evidence.lag_range, (lag, reach)
        spectrum = FourierSpectrum(pieces, lags, medium, clear_of, is_whole=False)
        return rank_templates(spectrum, library, _plausible(library, exposure.templates[0]))[0].pick

    def _rotation_steps(
        self, picks: Picks, wider: Picks, spectrum: Spectrum
    ) -> tuple[Floats, Floats] | None:
        """How far each free rotation should go towards the other pick; its inverse variance."""
        exposure = self.fit(picks, spectrum)
        model, names = exposure.stars.model, []
        if model is None or len(stars := stars_of(model)) < len(picks):
            return None
        for k, other in enumerate(self._templates(wider, spectrum)):
            if self.libraries[k].auto:
                other = other.around(spectrum, self.request.lag_range)
                lines = other.in_medium(exposure.templates[k].label.medium, other.label.medium).log
                names.append(f"{stars[k].name}.rotation")
                model += LineChange(names[-1], stars[k], partial(_difference, lines)).fitted(30.0)
        fit = refine(
            model,
            exposure.stars.fit.blocks,
            ~exposure.stars.search.stray | (len(stars) > 1),
            weigh=None,
            passes=2,
        )
        variances = np.diagonal(fit.likelihood.covariance_of(*names))
        if not np.isfinite(variances).all():
            return None
        return np.array([fit.model[x].value for x in names]), 1 / variances


def _all_found(exposure: ExposureFit) -> Trial | None:
    """The fit of its stars, if there is one for each template."""
    found = exposure.stars.found
    return found.trial if found and len(found.trial.lags) == len(exposure.templates) else None


def _with_one_resolution(picks: Picks, pixel: float) -> Picks:
    """One spectrograph blurs all stars alike: as the sharpest shows. The rest is rotation."""
    blurs = np.array([C_KMS / FWHM_PER_SIGMA / (x.resolution or np.inf) for x in picks])
    widths = np.hypot(blurs, [(x.vsini_kms or 0.0) / VSINI_PER_SIGMA for x in picks])
    least, most = C_KMS * pixel * np.array(_BLUR_PIXELS)
    blur = float(blurs[widths.argmin()].clip(math.sqrt(max(least**2 - _OWN_BLUR_KMS**2, 0)), most))
    resolution = float(f"{C_KMS / FWHM_PER_SIGMA / blur:.3g}") if blur else None
    squares = VSINI_PER_SIGMA**2 * (widths**2 - blur**2)
    return _with_rotations(
        tuple(replace(x, resolution=resolution) for x in picks), range(len(picks)), squares
    )


def _with_rotations(picks: Picks, free: Sequence[int], squares: Floats) -> Picks:
    speeds = dict(
        zip(free, np.sqrt(squares.clip(0, MAX_VSINI_KMS**2)).round(2).tolist(), strict=True)
    )
    return tuple(replace(x, vsini_kms=speeds.get(k, x.vsini_kms)) for k, x in enumerate(picks))


def _difference(other: LogTemplate, shape: ShiftedTemplate, rest_log_wave: Floats) -> Floats:
    there = other.shifted(rest_log_wave, 0.0)
    return np.asarray(
        (there.lines - shape.lines + (there.baseline - shape.baseline)) * there.covered
    )


def _light_alone(exposure: ExposureFit, name: str) -> list[Piece]:
    """The pieces with only this light's lines left in them; with none, if the fit lacks it."""
    fit = exposure.stars.fit
    rows: list[tuple[Floats, Bools]] = []
    for data, model in zip(fit.blocks, fit.fluxes, strict=True):
        own = (x for key, x in model.lights.items() if key == name)
        # The wings of broad lines are in a template's baseline.
        lines = sum(a * (g.lines + (g.baseline - 1) * g.covered * data.is_broad) for a, g in own)
        light = data.continuum * (1 if data.block.blaze is None else data.block.blaze)
        rows += zip(
            light * (1 + data.flux + lines) * (data.weight > 0), data.weight > 0, strict=True
        )
    return [
        replace(x, flux=flux[: len(x.flux)].astype(float), good=good[: len(x.flux)], error=None)
        for x, (flux, good) in zip(exposure.stars.search.pieces, rows, strict=True)
    ]


def _plausible(library: TemplateLibrary, first: Template) -> list[int] | None:
    """Of the whole library, the types that are cool or no hotter than the first star's group."""
    if not library.is_whole:
        return None
    kinds, own = list(star_types().values()), star_types().get(first.label.name)
    start = min((i for i, x in enumerate(kinds) if own and x.group == own.group), default=math.inf)
    # Beside a dwarf, a white dwarf would be too faint, and a supergiant would be the first star.
    barred = {"DA", "I"} - {own.group} if own else set()
    return [i for i, x in enumerate(kinds) if x.is_cool or (i >= start and x.group not in barred)]
