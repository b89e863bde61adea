"""The score of one light in an exposure's pixels, and its sample of chance, for ``core.presence``.

Both are weighted frequency by frequency with the inverse power of the residual, so that a wavy
continuum or a template's mismatch counts as the noise that it is.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d

from mlccf_cli.base.arrays import Floats, rms
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SINGLE_ROUNDING, TINY
from mlccf_cli.core.blend import blend_significance
from mlccf_cli.core.detection import peak_columns
from mlccf_cli.core.mismatch import effective_parts
from mlccf_cli.core.presence import PROMISING, WEAK_MARGIN, Presence, judge
from mlccf_cli.fit.even_rows import BAND_FREQUENCIES, EvenRow
from mlccf_cli.fit.refine import Fit
from mlccf_cli.model.components import Model
from mlccf_cli.model.light import Light, lights_of

SAMPLE_ROWS = 6
"""A first look at so many rows spares most exposures the test of all."""
NEAR_WIDTHS = 4.0
"""Within so many peak widths of another light, a misfit of its line shape can pass for a light."""
_LONGER_TAIL = 0.15
"""A stronger light's mismatch has a longer tail than its sample shows, so its rms counts
this much more. Set on real single stars."""


def measure_presence(
    fit: Fit,
    light: Light,
    searched: float,
    peak_width: float,
    *,
    unfitted: Model | None = None,
    numbers: Sequence[int] | None = None,
) -> Presence:
    """How far one light of a fit stands above chance, if it was sought over this span of lags.

    ``peak_width`` is the Gaussian sigma of the first star's CCF peak. A light that is not yet in
    the fit comes with its ``unfitted`` model. ``numbers`` limits the test to those rows.
    """
    if numbers is None and (every := len(fit.rows) // SAMPLE_ROWS) > 3:
        # A light that is clear in a sample of the rows is as clear in the others.
        information = fit.information(light)
        sample = range(every // 2, len(fit.rows), every)
        found = measure_presence(fit, light, searched, peak_width, numbers=sample)
        if found.margin > 3 and found.significance == found.plain:
            return found.scaled(math.sqrt(information.sum() / information[sample].sum()))
    model, equations = fit.model + (unfitted or Model()), fit.likelihood.equations
    counts = np.minimum(equations.n_pixels, [data.count[i] for data, i in fit.rows])
    if not (numbers := [x for x in numbers or range(len(counts)) if counts[x] >= MIN_PIXELS / 2]):
        return Presence(0.0, np.inf)
    others = [x for x in lights_of(fit.model) if x != light]
    others.sort(key=lambda x: abs(model[x.lag].value - model[light.lag].value))
    # A light can be no more than the odd shape of a stronger one's lines, so those come first.
    stronger = [x for x in others if unfitted or fit.strength(x) >= fit.strength(light)]
    lights = [light, *stronger, *(x for x in others if x not in stronger)]
    values, lags = model.values(len(counts)), [model[x.lag].value for x in lights]
    fitted = np.array([x.amplitude(values, equations.centres)[numbers] for x in lights])
    # A row's own depth has followed its noise, so the light is sought at one depth in all rows.
    values["depth"][:] = fit.usual_depth
    usual = light.amplitude(values, equations.centres)[numbers]
    pixel = float(np.median([x[1] - x[0] for data in fit.blocks for x in data.block.log_wave]))
    step = max(pixel, min(x.template.bend_width for x in lights) / 2.5)
    templates = [x.template for x in lights]
    rows = [
        EvenRow.of(*fit.rows[number], list(zip(templates, lags, amplitudes, strict=True)), step)
        for number, amplitudes in zip(numbers, np.c_[usual, fitted[1:].T], strict=True)
    ]
    own, width = fitted[0] / usual * (unfitted is None), light.template.scale
    if not others and peak_width > 2 * width and peak_width > 2 * light.template.peak_width:
        # A star whose lines are far wider than the template's is sought at its own width.
        for row, amount in zip(rows, own, strict=True):
            row.curves[0] += amount * row.curves[1]
            row.curves[1] = gaussian_filter1d(row.curves[1], peak_width / step)
        own, width = 0 * own, peak_width

    # Chance is sampled in what is left once the light has the amount that fits best.
    pull, power = np.sum([(x.curves[:2] * x.root**2) @ x.curves[1] for x in rows], axis=0)
    more, stretch = pull / (power + TINY), math.ceil(6 * width / step)
    for row in rows:
        row.curves[0] -= more * row.curves[1]
    rules = not others and fit.strength(light) ** 2 > equations.n_pixels.sum()
    result, unit = _plain_presence(rows, own + more, searched / step, stretch, rules=rules)
    result = replace(result, excess=max(result.excess / fit.noise.pixels_per_sample**0.5, 1))
    if not stronger or result.plain < (PROMISING if unfitted else 1):
        return result
    n_lines = max(effective_parts(np.concatenate([x.signal(stretch) for x in rows])), 1)
    # One line or two may be any flaw of the other's template, or of the continuum.
    tail = 1 + _LONGER_TAIL * (1 - result.excess**-2) + min(2 / n_lines, 1) ** 3
    result = result.scaled(1 / tail)
    seen = max(peak_width * (stronger[0].name != "sun"), templates[1].scale)
    width, separation = math.hypot(seen, width) / math.sqrt(2), lags[0] - lags[1]
    if abs(separation) > NEAR_WIDTHS * width:
        return result

    amount, spectra = (unfitted is None) + more, np.zeros(1)
    for row, left, (own_amplitude, its) in zip(
        rows, own + more - amount * fitted[0] / usual, fitted[:2].T, strict=True
    ):
        row.curves[0] += left * row.curves[1]
        pair = (templates[1], lags[1], its), (templates[0], lags[1], own_amplitude)
        spectra = spectra + row.cross_spectra(pair) / unit
    misfit, lines = np.sum([x.mismatch() for x in rows], axis=0)
    mismatch = math.sqrt(max(misfit, 0) / (lines + TINY))
    omega = BAND_FREQUENCIES / step
    blend = blend_significance(omega, spectra, separation, amount, width, mismatch, n_lines)
    return replace(result, significance=min(result.plain, blend / tail))


def _plain_presence(
    rows: Sequence[EvenRow], amounts: Floats, searched: float, stretch: int, *, rules: bool
) -> tuple[Presence, float]:
    """The light's presence if the others' lines have their templates' shape, and the variance that
    chance gives to the score of a unit vector. The data hold ``amounts`` of it in each row.

    A light ``rules`` if it explains over half of the spectrum's variance.
    """
    at_lines, if_white = np.sum([x.whiten() for x in rows], axis=0) + TINY
    vectors = [x.spectra(x.curves).view(float) for x in rows]
    data = np.concatenate([x[0] + a * x[1] for x, a in zip(vectors, amounts, strict=True)])
    tested, *free = np.concatenate(vectors, axis=1)[1:]
    # The other lights' depths, lags and types are free, and take their part of this light.
    apart = tested
    if free:
        apart = tested - np.linalg.lstsq(np.transpose(free), tested, SINGLE_ROUNDING)[0] @ free
    chance, at_place = _sample_of_chance(rows, stretch)
    result = judge(max(apart @ data, 0) * rms(tested) / rms(apart), chance, searched)
    # Mismatch may be greater under this light's lines than elsewhere; and a few strong lines that
    # match by chance leave the others unmatched. Either shows in the scatter of the stretches.
    elsewhere, power = rms(chance[np.isfinite(chance)]), float(tested @ tested) + TINY
    scatter = max(elsewhere, at_place)
    # That can make a ruling light weak, but not absent.
    weak = min(result.significance, result.needed * WEAK_MARGIN**0.5) if rules else 0.0
    result = replace(result, significance=max(result.significance * elsewhere / scatter, weak))
    excess = math.sqrt(at_lines / if_white)
    presence = replace(result, plain=result.significance, alone=power / scatter, excess=excess)
    return presence, scatter**2 / power


def _sample_of_chance(rows: Sequence[EvenRow], stretch: int) -> tuple[Floats, float]:
    """The light's score in the residual at wrong lags, summed over the rows; and the scatter of
    its score at its own place, as the stretches there give it."""
    scores, votes = zip(*(x.chance(stretch) for x in rows), strict=True)
    variances = np.array([rms(x) ** 2 for x in scores])
    length = len(scores[variances.argmax()])
    # Rows that count alike give a longer sample, since each may be turned against the others.
    turned = (
        sum(np.resize(np.roll(x, turn * n * length // 13), length) for n, x in enumerate(scores))
        for turn in range(np.clip(round(effective_parts(variances)), 1, 4))
    )
    chance: Floats = np.concatenate(list(turned))
    # One peak that stands far above the rest is no chance, but a light that the fit lacks.
    if chance.max() > 8 * rms(chance[chance < 0]):
        chance = np.roll(chance, len(chance) // 2 - chance.argmax())
        chance[peak_columns(chance, len(chance) // 2, 0.0)] = np.nan
    return chance, math.sqrt(sum(votes))
