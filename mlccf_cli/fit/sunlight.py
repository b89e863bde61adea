"""Moonlight and twilight: one more light, with the Sun's template and a known velocity."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.core.presence import PROMISING, Presence
from mlccf_cli.fit.companion import CompanionSearch
from mlccf_cli.fit.evidence import PixelEvidence
from mlccf_cli.fit.presence import SAMPLE_ROWS, measure_presence
from mlccf_cli.fit.refine import Fit, refine
from mlccf_cli.fit.search import StarSearch
from mlccf_cli.model.components import Model, Parameter
from mlccf_cli.model.light import Light, blur, further_light, lights_of, stars_of, without_light

TOLERANCE = to_lag(1.5)
"""Sunlight lies within this lag of its ephemeris, with the errors of template and wavelengths."""
_LEAST_SCORE = 1.0
"""Sunlight that could pass the test of presence scores more than this, even in a star's flank."""


def has_sunlight(fit: Fit) -> bool:
    """Whether sunlight is one of a fit's lights."""
    return "sun.lag" in fit.model.parameters


@dataclass(frozen=True)
class Sunlight:
    """Sunlight that may be in an exposure."""

    lag: float
    template: Callable[[float, float], LogTemplate]
    """The Sun between two ln(lambda), in the medium of the pixels."""

    def beside_first_star(self, search: StarSearch, evidence: PixelEvidence) -> StarSearch:
        """The search with sunlight in its fit, if that shows. It may be what the search found."""
        star, fit, width = search.detection.best, search.fit, evidence.peak_width
        assert star is not None
        if abs(fit.model["star1.lag"].value - self.lag) < TOLERANCE and self.is_measured(fit):
            twins = replace(evidence, templates=[evidence.templates[0]] * 2)
            if (other := CompanionSearch(twins, PairPrior(), alike=True).run(fit)).is_found:
                lag, law = other.trial.lags[1], other.trial.ratio()
                model = fit.model.changed("star1.lag", value=lag)
                model = model.changed(
                    "depth",
                    offsets=other.trial.fit.values["depth"] * math.exp(law.log)
                    - model["depth"].value,
                )
                fit = refine(model + self._model(fit, ratio=math.exp(-law.log)), fit.blocks)
                star = replace(star, lag=lag, presence=other.trial.presence, asymmetry=0.0)
        fit = self.settled(fit, width)
        if not has_sunlight(fit):
            return search
        # The first CCFs held the sunlight: as a rival, or as a lopsided flank.
        rival = search.detection.rival
        is_another = rival and min(abs(rival.lag - x) for x in (self.lag, star.lag)) > width
        detection = replace(
            search.detection,
            best=replace(star, asymmetry=0.0),
            rival=rival if is_another else None,
            others=(),
        )
        return replace(search, fit=fit, detection=detection, stray=np.zeros_like(search.stray))

    def settled(self, fit: Fit, peak_width: float) -> Fit:
        """The fit with sunlight if that is significant, and else without."""
        model = fit.model
        if not has_sunlight(fit):
            if self._plain_score(fit, rows := _best_rows(fit)) < _LEAST_SCORE:
                return fit
            # Until it is fitted, sunlight in a star's flank counts as mismatch against itself.
            first = self._presence(fit, rows, peak_width)
            if first.plain < PROMISING or first.significance < PROMISING / 6:
                return fit
            # From a poor start, sunlight that may move would slide onto the star.
            held = (model + self._model(fit)).changed("sun.lag", is_held=True)
            model = refine(held, fit.blocks, weigh=None).model
            # Within a star's core its place cannot be told from its amount, and stays held.
            apart = min(abs(model[x.lag].value - self.lag) for x in stars_of(model))
            model = model.changed("sun.lag", is_held=apart < 1.2 * peak_width)
        # Each light's width is free. Sunlight would else make up for a star's misfit in one flank.
        for light in (x for x in lights_of(model) if f"{x.name}.blur" not in model.parameters):
            model += blur(f"{light.name}.blur", light).fitted(*[light.template.scale**2] * 2)
        trial = refine(model, fit.blocks)
        sun = next(x for x in lights_of(trial.model) if x.name == "sun")
        is_placed = abs(trial.model[sun.lag].value - self.lag) < TOLERANCE
        if is_placed and measure_presence(trial, sun, 2 * TOLERANCE, peak_width).margin >= 1:
            return trial
        return refine(without_light(fit.model, "sun"), fit.blocks) if has_sunlight(fit) else fit

    def is_measured(self, fit: Fit) -> bool:
        """Whether the Sun's lines explain the first star's nearly as well as its template does."""
        rows, star = _best_rows(fit), lights_of(fit.model)[0]
        (sun,) = lights_of(self._model(fit, rows))
        data, i = fit.rows[rows[len(rows) // 2]]
        x, root = data.block.log_wave[i], np.sqrt(data.weight[i])
        own = root * star.template.lines.at(x, fit.model[star.lag].value)
        solar = root * sun.template.lines.at(x, self.lag)
        flux = root * data.flux[i] + fit.values["depth"][rows[len(rows) // 2]] * own
        return bool(flux @ solar * np.linalg.norm(own) > 0.8 * flux @ own * np.linalg.norm(solar))

    def _plain_score(self, fit: Fit, rows: Sequence[int]) -> float:
        """The correlation of the Sun's lines with the residual, in units of its scatter."""
        (sun,), pull, power = lights_of(self._model(fit, rows)), 0.0, TINY
        variances = fit.likelihood.squares / fit.likelihood.equations.n_pixels
        for row in rows:
            data, i = fit.rows[row]
            lines = sun.template.lines.at(data.block.log_wave[i], self.lag)
            weighted = data.weight[i] * lines / variances[row]
            pull, power = pull + weighted @ data.flux[i], power + weighted @ lines
        return float(pull / np.sqrt(power))

    def _presence(self, fit: Fit, rows: Sequence[int], peak_width: float) -> Presence:
        model = self._model(fit, rows)
        return measure_presence(
            fit, lights_of(model)[0], 2 * TOLERANCE, peak_width, unfitted=model, numbers=rows
        )

    def _model(
        self, fit: Fit, rows: Sequence[int] | slice = slice(None), ratio: float = 0.05
    ) -> Model:
        """The model of sunlight over these rows."""
        ends = np.concatenate([x.block.log_wave[:, [0, -1]] for x in fit.blocks])[rows]
        template = self.template(ends.min() - self.lag, ends.max() - self.lag)
        lag = Parameter(self.lag, template.scale, (self.lag, TOLERANCE / 3))
        law = LightRatio(math.log(ratio), 0.0, float(ends.mean()))
        return further_light(Light("sun", template, is_optional=True), lag, law, is_held=False)


def _best_rows(fit: Fit) -> list[int]:
    """The neighbouring rows that hold the most of the first star's signal."""
    order = np.argsort(fit.likelihood.equations.centres)
    information = fit.information(lights_of(fit.model)[0])[order]
    first = np.convolve(information, np.ones(min(SAMPLE_ROWS, len(order))), "valid").argmax()
    return [int(x) for x in order[first:][:SAMPLE_ROWS]]
