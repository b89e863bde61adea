"""The one chooser of templates: for each star in turn, on the spectrum less the other stars."""

import math
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.settings import MAX_VSINI_KMS
from mlccf_cli.core.grid import LogTemplate, ShiftedTemplate
from mlccf_cli.core.presence import WEAK_MARGIN
from mlccf_cli.exposure.measurement import ExposureFit, fit_exposure
from mlccf_cli.exposure.preparation import frame_spectrum, select_pixels
from mlccf_cli.exposure.request import Request
from mlccf_cli.fit.refine import refine
from mlccf_cli.model.emission import find_emission
from mlccf_cli.model.gas import without_interstellar
from mlccf_cli.model.light import LineChange, stars_of
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.prepare.tellurics import mask_spans
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.fourier_match import FourierSpectrum, in_vacuum
from mlccf_cli.series.template_ranking import TemplateScore, rank_templates
from mlccf_cli.templates.catalogue import star_types
from mlccf_cli.templates.library import TemplateLibrary, TemplatePick
from mlccf_cli.templates.template import Template

_MAX_ROTATION_FITS = 5
"""Each is a Gauss-Newton step. They end with one that is within its error, or under a percent."""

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
                    picks = alone, self._like(alone)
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
            low, high = request.rv_range
            width = 2 * (picks[0].vsini_kms or 0.0)
            request = replace(request, rv_range=(low - width, high + width))
        return fit_exposure(spectrum, templates, request)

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
        return picks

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
                FourierSpectrum(clear or pieces, self.request.lag_range, medium),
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

    def _like(self, first: TemplatePick) -> TemplatePick:
        """With no second star to go by, the likeliest is one like the first."""
        one, two = self.libraries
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
            [self._rechosen(alone, (first, self._like(first)), 1), self._like(first)]
        ):
            if (fit := self.fit(picks := (first, second), spectrum)).stars.pair:
                break
        else:
            return (False, 0.0), picks
        # Each star is chosen again, now that the other can be taken out.
        for k in (k for k in range(2) if fit.stars.pair and self.libraries[k].has_choice):
            other = (*picks[:k], self._rechosen(fit, picks, k), *picks[k + 1 :])
            again = self.fit(other, spectrum) if other != picks else fit
            picks, fit = (other, again) if again.stars.pair else (picks, fit)
        assert fit.stars.pair is not None
        return (not fit.stars.pair.is_blended, fit.stars.pair.presence.margin), picks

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
            lags, clear_of = self.request.lag_range, (lag, reach)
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
        lines = sum(a * g.lines for key, (a, g) in model.lights.items() if key == name)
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
    is_white_dwarf = own is None or own.group == "DA"
    return [
        i
        for i, x in enumerate(kinds)
        if x.is_cool or (i >= start and (x.group != "DA" or is_white_dwarf))
    ]
