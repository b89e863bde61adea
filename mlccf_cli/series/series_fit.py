"""The fit of a whole series, in rounds: continua and noise; the stars' lags; their spectra."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, Single
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.light_ratio import LightRatio
from mlccf_cli.exposure.measurement import ExposureFit
from mlccf_cli.fit.refine import refine
from mlccf_cli.fit.separation import LevelledExposure, Separation, Spectra, SpectrumPrior
from mlccf_cli.fit.sunlight import has_sunlight
from mlccf_cli.kernels.spline_fit import upper_envelope
from mlccf_cli.model.components import Component, Model
from mlccf_cli.model.light import Light, LineChange, stars_of
from mlccf_cli.model.separated import SeparatedStars
from mlccf_cli.prepare.noise_spectrum import ResidualNoise
from mlccf_cli.prepare.normalisation import MIN_CONTINUUM, NormalisedBlock, row_slices
from mlccf_cli.series.leave_one_out import sunlight_in
from mlccf_cli.templates.stacking import OtherLight

_MAX_ROUNDS, _STEPS_IN_A_ROUND = 4, 3
"""Bounds for lags that do not settle."""
_SETTLED_WIDTHS = 0.02
"""A step of the lags under this share of the lines' width, or within their errors, is the last."""
_FINEST_PIXELS, _COARSEST_PIXELS, _WIDEST_BAND = 0.7, 1.5, 100
"""The grid's step follows the lines within these, but for a motion of over so many steps."""
_LEAST_MISMATCH = 0.1
"""No template is trusted to better than this share of its lines."""

Advance = Callable[[float], None]


@dataclass(frozen=True)
class Member:
    """An exposure's pixels before any fit, and where its stars were found."""

    blocks: Sequence[NormalisedBlock]
    lags: Floats
    is_sure: bool = True
    """False for a blend, or if the labels are in doubt."""
    masks: tuple[Component, ...] = ()
    sunlight: OtherLight | None = None

    @classmethod
    def of(cls, exposure: ExposureFit) -> "Member | None":
        """From a fit against templates; None unless it has a star for each."""
        stars = exposure.stars
        if stars.found is None or len(stars.found.trial.lags) < len(exposure.templates):
            return None
        fit = stars.fit
        return cls(
            # A continuum that may bend at will would keep what the templates lack.
            [replace(x, halvings=None) for x in stars.search.pixels.blocks],
            np.array([fit.model[x.lag].value for x in stars_of(fit.model)]),
            not (stars.found.is_swappable or stars.found.trial.is_blended),
            tuple(x for x in fit.model.components if not isinstance(x, Light | LineChange)),
            sunlight_in(fit) if has_sunlight(fit) else None,
        )

    def _stray(self, log_wave: Floats) -> Floats:
        """The lines of its sunlight."""
        share, flux = self.sunlight.light(log_wave) if self.sunlight else (np.zeros(1, Single),) * 2
        return flux - share

    def levelled(
        self, stars: SeparatedStars, width: float, overfit: float | None
    ) -> LevelledExposure:
        """Its pixels, with continuum and noise fitted against these spectra.

        They have taken up all but 1 / ``overfit`` of its noise. With None, the residual is not
        noise at all, and the first estimate of that is kept.
        """
        model = replace(stars, stray=self._stray).held_at(self.lags) + Model(self.masks)
        if not overfit:
            return self._pixels(refine(model, self.blocks, weigh=None, passes=1).blocks)
        fit = refine(model, self.blocks, passes=2)
        noise = ResidualNoise.of(fit.blocks, [x.curves[0] for x in fit.fluxes], width)
        variances = fit.likelihood.squares / fit.likelihood.equations.n_pixels
        return self._pixels(fit.blocks, variances * overfit * noise.pixels_per_sample)

    def under_envelope(self) -> LevelledExposure:
        """Its pixels, with a continuum along their top: for stars whose lines are not yet known.

        A curve through the flux would sag by amounts that no shift of a spectrum can give.
        """
        blocks = []
        for data in self.blocks:
            precision = data.inverse_variance * data.kept
            noise = 2 * data.sigma[:, None] / np.sqrt(precision + TINY)
            top = upper_envelope(data.block.flux, precision, noise, data.n_segments)
            weight = precision * top**2 * (top > MIN_CONTINUUM)
            blocks.append(replace(data, continuum=top.clip(MIN_CONTINUUM), weight=weight))
        return self._pixels(blocks)

    def _pixels(
        self, blocks: Sequence[NormalisedBlock], variances: Floats | None = None
    ) -> LevelledExposure:
        if variances is None:
            variances = np.concatenate([x.sigma**2 for x in self.blocks])
        parts = []
        for data, own in zip(blocks, row_slices(blocks), strict=True):
            x, good = data.block.log_wave, (data.weight > 0) & ~data.pedestal[:, None]
            flux = data.block.flux / data.continuum - 1 - self._stray(x)
            parts.append(
                (x[good], flux[good], np.sqrt(data.weight / (variances[own, None] + TINY))[good])
            )
        log_wave, flux, root = map(np.concatenate, zip(*parts, strict=True))
        rising = np.argsort(log_wave, kind="stable")
        return LevelledExposure(
            log_wave[rising], flux[rising].astype(Single), root[rising].astype(Single)
        )


@dataclass(frozen=True)
class StarGuess:
    """What is known of one star before the series is fitted."""

    template: LogTemplate | None
    """At rest, in the medium of the pixels; None if no template is like the star."""
    law: LightRatio
    """Its light over the first star's."""
    core_width: float
    """The sigma of its lines' cores."""
    depth: float = 1.0
    """The depth of its lines over that of the template's."""


def shares_of(guesses: Sequence[StarGuess], log_wave: Floats) -> Floats:
    """[star, point]: each star's share of the light."""
    lights = np.array([x.law.at(log_wave) for x in guesses])
    return np.asarray(lights / lights.sum(axis=0))


@dataclass
class SeriesFit:
    """The exposures that guide the fit, by name, and the spectra that they give."""

    members: dict[str, Member]
    guesses: list[StarGuess]
    separation: Separation = field(init=False)
    spectra: Spectra = field(init=False)
    lag_errors: Floats = field(init=False)
    """[exposure, star]"""
    added_variances: Floats = field(init=False)
    """[exposure, star]: what the spectra's own errors add to the variance of each lag."""
    _overfit: float | None = None

    def __post_init__(self) -> None:
        lags, blocks = self._lags, [x for member in self.members.values() for x in member.blocks]
        pixel = float(np.median([np.median(np.diff(x.block.log_wave[0, :32])) for x in blocks]))
        coarsest = max(_COARSEST_PIXELS * pixel, np.ptp(lags, axis=0).max() / _WIDEST_BAND)
        step = float(np.clip(self.width / 1.5, _FINEST_PIXELS * pixel, coarsest))
        margin = np.ptp(lags) + 20 * max(self.width, step)
        start = min(x.block.log_wave.min() for x in blocks) - lags.max() - margin
        size = math.ceil(
            (max(x.block.log_wave.max() for x in blocks) - lags.min() + margin - start) / step
        )
        lengths = np.array([x.core_width / step for x in self.guesses])
        prior = SpectrumPrior(np.zeros((len(lengths), size)), lengths / 100, lengths)
        self.separation = Separation([], lags, float(start), step, prior)
        self.separation = self.about(smooth=False)
        self.spectra = Spectra(
            self.separation.prior.means.astype(Single), np.ones(prior.means.shape, bool)
        )

    @property
    def width(self) -> float:
        """The sigma of the sharpest star's line cores."""
        return min(x.core_width for x in self.guesses)

    @property
    def log_wave(self) -> Floats:
        """The ln(lambda) of the grid."""
        series = self.separation
        return series.start + series.step * np.arange(series.prior.means.shape[1], dtype=float)

    def about(self, *, smooth: bool) -> Separation:
        """The problem with the templates, or only their ``smooth`` part, as the prior's means."""
        means, x = np.zeros_like(self.separation.prior.means), self.log_wave
        for k, (guess, share) in enumerate(
            zip(self.guesses, shares_of(self.guesses, x), strict=True)
        ):
            if guess.template is not None:
                shape = guess.template.shifted(x, 0.0)
                flux = np.where(
                    shape.covered, shape.baseline - 1 + (0 if smooth else shape.lines), 0
                )
                means[k] = ndimage.spline_filter1d(guess.depth * share * flux)
        return replace(self.separation, prior=replace(self.separation.prior, means=means))

    def levelled(self, member: Member) -> LevelledExposure:
        """An exposure's pixels, against the present spectra."""
        if not (self.separation.exposures or all(x.template for x in self.guesses)):
            return member.under_envelope()
        stars = SeparatedStars([self.separation.grid(x) for x in self.spectra.coefficients])
        return member.levelled(stars, math.sqrt(3) * self.width, self._overfit)

    def tuned(self, series: Separation) -> Separation:
        """That problem with its likeliest prior."""
        lines = series.prior.means - ndimage.uniform_filter1d(
            series.prior.means, round(40 * self.width / series.step)
        )
        least = math.pi * series.prior.lengths * _LEAST_MISMATCH**2 * np.var(lines, axis=1) + 1e-10
        longest = 3 * max(x.core_width for x in self.guesses) / series.step
        return series.with_likeliest_prior(least, max(longest, 1))

    def settle(
        self, sigmas: Mapping[str, Floats] | None = None, advance: Advance = lambda amount: None
    ) -> None:
        """Fit the lags and the spectra. ``sigmas`` hold some exposures near their present lags."""
        widths, start = np.array([x.core_width for x in self.guesses]), self._lags
        precisions = np.array([(sigmas or {}).get(x, 3 * widths) for x in self.members]) ** -2.0
        for done in range(_MAX_ROUNDS):
            exposures = [self.levelled(x) for x in self.members.values()]
            self.separation = self.tuned(
                replace(self.separation, exposures=exposures, lags=self._lags)
            )
            is_still = self._stepped(start, precisions)
            for _ in range(_STEPS_IN_A_ROUND - 1):
                if is_still or self._stepped(start, precisions):
                    break
            self.spectra = self.separation.spectra()[0]
            # With few exposures the spectra hold most of their noise, and the residual hardly any.
            count, was_rough = len(exposures), self._overfit is None
            self._overfit = count / (count - len(widths)) if count > 2 * len(widths) else None
            advance(1 / _MAX_ROUNDS)
            if is_still and (done or not was_rough):
                break
        advance((_MAX_ROUNDS - 1 - done) / _MAX_ROUNDS)

    @property
    def _lags(self) -> Floats:
        return np.array([x.lags for x in self.members.values()])

    def _stepped(self, start: Floats, precisions: Floats) -> bool:
        """One Gauss-Newton step in the lags and the templates' depths. True if it was small."""
        lags, equations = self._lags, self.separation.lag_equations()
        (n_exposures, n_stars), size = lags.shape, lags.size
        normal = equations.normal + np.diag(np.r_[precisions.ravel(), np.zeros(n_stars)])
        pull = equations.pull - np.r_[(precisions * (lags - start)).ravel(), np.zeros(n_stars)]
        scales = np.diagonal(normal) ** -0.5
        covariance = np.linalg.inv(normal * np.outer(scales, scales)) * np.outer(scales, scales)
        change, widths = covariance @ pull, np.array([x.core_width for x in self.guesses])
        steps = change[:size].reshape(lags.shape).clip(-widths, widths)

        # A star's zero point is not the series' to give, and is no part of these errors.
        own = covariance[:size, :size].reshape(n_exposures, n_stars, n_exposures, n_stars)
        own, weights = (
            np.einsum("ikjk->kij", own),
            equations.held[:size].reshape(lags.shape).T + TINY,
        )
        apart = np.eye(n_exposures) - (weights / weights.sum(axis=1, keepdims=True))[:, None]
        variances = np.einsum("kii->ik", apart @ own @ apart.mT)
        blocks = normal[:size, :size].reshape(n_exposures, n_stars, n_exposures, n_stars)
        alone = np.einsum("ikk->ik", np.linalg.inv(np.einsum("ikil->ikl", blocks)))
        self.added_variances = (variances - alone).clip(0)
        self.lag_errors = np.sqrt(alone + self.added_variances)

        for (name, member), step in zip(list(self.members.items()), steps, strict=True):
            self.members[name] = replace(member, lags=member.lags + step)
        depths = zip(self.guesses, change[size:].clip(-0.6, 1), strict=True)
        self.guesses = [replace(x, depth=x.depth * (1 + float(more))) for x, more in depths]
        self.separation = replace(self.about(smooth=False), lags=self._lags)
        moves = np.abs(steps - np.median(steps, axis=0))
        return bool(
            np.quantile(moves / np.maximum(_SETTLED_WIDTHS * widths, np.sqrt(alone)), 0.9) < 1
        )
