"""The score of one light in an exposure's pixels, and its sample of chance, for ``core.presence``.

Both are weighted frequency by frequency with the inverse power of the residual, so that a wavy
continuum or a template's mismatch counts as the noise that it is.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from mlccf_cli.base.arrays import Floats, rms
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SINGLE_ROUNDING, TINY
from mlccf_cli.core.blend import blend_significance
from mlccf_cli.core.detection import peak_columns
from mlccf_cli.core.mismatch import effective_parts
from mlccf_cli.core.presence import Presence, judge
from mlccf_cli.fit.refine import Fit
from mlccf_cli.kernels.power import band_means
from mlccf_cli.kernels.spline_fit import smooth
from mlccf_cli.model.components import Model
from mlccf_cli.model.light import Light, lights_of

NEAR_WIDTHS = 4.0
"""Within this many peak widths of another light, a misfit of its line shape can pass for a light."""
_LEAST_MISMATCH = 0.1
"""No template is trusted to better than this share of its lines, at any frequency."""
_QUIETEST = 0.05
"""No frequency counts as quieter than this share of those that the lines have. Far from them,
template and residual hold only what weights and knots have put there."""
_VOTE_WIDTHS = 6
"""A stretch of so many line widths holds a whole line, and scores on its own."""
_BANDS = 48
"""Of frequency, in which a blend is judged. They are narrowest where broad profiles have detail."""


@dataclass
class _Row:
    """One row on an even grid."""

    number: int
    places: Floats
    root: Floats
    """The root of each point's weight, tapered at the ends."""
    curves: Floats
    """The residual, the tested light, and the lines and the slope of each other light."""
    whitening: Floats | float = 1.0

    def spectra(self, curves: Floats) -> Floats:
        """The weighted and whitened transforms of curves on this grid, as real vectors."""
        size = 2 * fft.next_fast_len(math.ceil(len(self.root) / 2), real=True)
        return np.ascontiguousarray(fft.rfft(curves * self.root, size) * self.whitening).view(float)

    def whiten(self) -> Floats:
        """Set the whitening. Returns the residual's power at the light's frequencies, and at all."""
        residual, signal = np.abs(self.spectra(self.curves[:2]).view(complex)) ** 2
        power, usual = band_means(residual), residual @ signal
        least = max(power[len(power) // 4], _QUIETEST * usual / (signal.sum() + TINY))
        self.whitening = (
            np.maximum(power, least) + _LEAST_MISMATCH**2 * band_means(signal)
        ) ** -0.5
        return np.array([usual, residual.mean() * signal.sum()])

    def mismatch(self, cell: int) -> Floats:
        """The residual's power beyond the noise, which shows just above the frequencies of the
        lights' lines; the power of those; and for the first other light and this one, the sums of the stretches' signal and of its square."""
        spectra = replace(self, whitening=1.0).spectra(self.curves).view(complex)
        residual, lines = np.abs(spectra[0]) ** 2, np.cumsum(np.abs(spectra[2::3].sum(axis=0)) ** 2)
        signals = np.add.reduceat(
            (self.curves[[2, 1]] * self.root) ** 2, np.arange(0, len(self.root), cell), axis=1
        )
        edge = min(int(lines.searchsorted(0.995 * lines[-1])) + 1, len(lines) * 2 // 3)
        return np.array(
            [
                residual[:edge].sum() - edge * residual[edge : 2 * edge].mean(),
                lines[-1],
                *signals.sum(axis=1),
                *np.vecdot(signals, signals),
            ]
        )

    def chance(self, cell: int) -> tuple[Floats, float]:
        """The light's score in the residual at every shift around the row; and, where the light
        is, the sum of the squares of its scores in stretches of so many points."""
        filtered = fft.irfft(self.spectra(self.curves[0]).view(complex) * self.whitening)
        weighted = filtered[: len(self.root)] * self.root * len(filtered) / 2
        votes = np.add.reduceat(weighted * self.curves[1], np.arange(0, len(weighted), cell))
        echo = fft.irfft(fft.rfft(weighted) * fft.rfft(self.curves[1]).conj(), len(weighted))
        return echo, float(votes @ votes)


def measure_presence(
    fit: Fit,
    light: Light,
    searched: float,
    peak_width: float = 0.0,
    *,
    unfitted: Model | None = None,
    numbers: Sequence[int] | None = None,
) -> Presence:
    """How far one light of a fit stands above chance, if it was sought over this span of lags.

    ``peak_width`` is the Gaussian sigma of the first star's CCF peak. A light that is not yet in
    the fit comes with its ``unfitted`` model. ``numbers`` limits the test to those rows.
    """
    model, equations = fit.model + (unfitted or Model()), fit.likelihood.equations
    lights, values = (
        [light, *(x for x in lights_of(fit.model) if x != light)],
        model.values(len(equations.centres)),
    )
    lags, amplitudes = (
        [model[x.lag].value for x in lights],
        np.array([x.amplitude(values, equations.centres) for x in lights]),
    )
    # A row's own depth has followed its noise, so the light is sought at one depth in all rows.
    usual = light.amplitude(
        {**values, "depth": 0 * values["depth"] + fit.usual_depth}, equations.centres
    )
    own = amplitudes[0] / usual * (unfitted is None)
    nominal, amplitudes[0] = amplitudes[0].copy(), usual
    pixel = np.median([x[1] - x[0] for data in fit.blocks for x in data.block.log_wave])
    step = max(pixel, min(x.template.bend_width for x in lights) / 2.5)
    counts = np.concatenate([data.count for data in fit.blocks])
    wanted = [
        x
        for x in numbers or range(len(usual))
        if min(equations.n_pixels[x], counts[x]) >= MIN_PIXELS / 2
    ]
    if not (rows := [_binned(fit, x, lights, lags, amplitudes[:, x], step) for x in wanted]):
        return Presence(0.0, np.inf)

    if len(lights) == 1 and peak_width > 2 * max(light.template.scale, light.template.peak_width):
        # A star whose lines are far wider than the template's is sought at its own width.
        for row in rows:
            row.curves[0] += own[row.number] * row.curves[1]
            row.curves[1] = gaussian_filter1d(row.curves[1], peak_width / step)
        own = 0 * own
    # Chance is sampled in what is left once the light has the amount that fits best.
    products = sum((x.curves[:2] * x.root**2) @ x.curves[1] for x in rows) + np.array([0, TINY])
    for row in rows:
        row.curves[0] -= products[0] / products[1] * row.curves[1]
    own, (at_lines, overall) = own + products[0] / products[1], sum(x.whiten() for x in rows) + TINY
    vectors = [x.spectra(x.curves) for x in rows]
    data = np.concatenate(
        [x[0] + own[row.number] * x[1] for x, row in zip(vectors, rows, strict=True)]
    )
    tested, *free = np.concatenate(vectors, axis=1)[1:]
    # The other lights' depths and lags are free, and take their part of this light with them.
    apart = (
        tested - np.linalg.lstsq(np.transpose(free), tested, SINGLE_ROUNDING)[0] @ free
        if free
        else tested
    )
    cell = math.ceil(
        _VOTE_WIDTHS * max(light.template.scale, peak_width * (len(lights) == 1)) / step
    )
    chances, votes = zip(
        *(x.chance(cell) for x in rows),
        strict=True,
    )
    length = len(max(chances, key=rms))
    # Rows that count alike give a longer sample, since each may be turned against the others.
    turns = range(min(round(effective_parts(np.array([rms(x) ** 2 for x in chances]))), 4) or 1)
    chance = np.concatenate(
        [
            sum(np.resize(np.roll(x, k * n * length // 13), length) for n, x in enumerate(chances))
            for k in turns
        ]
    )
    # One peak that stands far above the rest is no chance, but a light that the fit lacks.
    if chance.max() > 8 * rms(chance[chance < 0]):
        chance = np.roll(chance, len(chance) // 2 - chance.argmax())
        chance[peak_columns(chance, len(chance) // 2, 0.0)] = np.nan
    # Mismatch may be greater under this light's lines than elsewhere; and a few strong lines that
    # match by chance leave the others unmatched. Either shows in the scatter of the stretches.
    chance *= max(math.sqrt(sum(votes)) / rms(chance[np.isfinite(chance)]), 1)
    result = judge(max(apart @ data, 0) * rms(tested) / rms(apart), chance, searched / step)
    scatter, excess = (
        rms(chance[np.isfinite(chance)]),
        math.sqrt(max(at_lines / overall / fit.noise.pixels_per_sample, 1)),
    )
    result = replace(
        result, plain=result.significance, alone=float(tested @ tested) / scatter, excess=excess
    )

    # A light can be no more than the odd shape of a stronger one's lines.
    stronger = (
        k
        for k, x in enumerate(lights)
        if k and (unfitted or fit.strength(x) >= fit.strength(light))
    )
    k = min(stronger, key=lambda k: abs(lags[k] - lags[0]), default=0)
    peak_width *= lights[k].name != "sun"
    width = math.hypot(max(peak_width, lights[k].template.scale), light.template.scale) / math.sqrt(
        2
    )
    if (
        not k
        or abs(lags[k] - lags[0]) > NEAR_WIDTHS * width
        or result.plain < 1 + 2 * bool(unfitted)
    ):
        return result
    amount = (unfitted is None) + products[0] / products[1]
    for row in rows:
        row.curves[0] += (own - amount * nominal / usual)[row.number] * row.curves[1]
    pairs = np.transpose([amplitudes[k], nominal])
    spectra = sum(_cross_spectra(x, [lights[k], light], lags[k], pairs[x.number]) for x in rows)
    omega = np.pi / step * ((np.arange(_BANDS) + 1 / 2) / _BANDS) ** 2
    misfit, lines, *sums = sum(x.mismatch(cell) for x in rows) + TINY
    mismatch = math.sqrt(max(misfit, 0) / (lines + TINY))
    blend = blend_significance(
        omega,
        spectra * result.alone / scatter,
        lags[0] - lags[k],
        amount,
        width,
        mismatch,
        np.square(sums[:2]) / sums[2:] + TINY,
    )
    return replace(result, significance=min(result.plain, blend))


def _binned(
    fit: Fit,
    number: int,
    lights: Sequence[Light],
    lags: Sequence[float],
    amplitudes: Floats,
    step: float,
) -> _Row:
    """A row on an even grid, with the lights' curves less what its continuum follows.

    Holes are bridged and the ends tapered, since their edges would be the same in all curves.
    """
    data, i = fit.rows[number]
    x, weight, good = data.block.log_wave[i], data.weight[i].astype(float), data.weight[i] > 0
    shapes = [one.template.shifted(x, lag) for one, lag in zip(lights, lags, strict=True)]
    curves = [amplitudes[0] * shapes[0].lines]
    for amplitude, shape, lag in zip(amplitudes[1:], shapes[1:], lags[1:], strict=True):
        # The other star's type may lie anywhere between its template and the tested one.
        curves += [
            amplitude * shape.lines,
            amplitude * step * shape.slope,
            amplitudes[0] * lights[0].template.lines.at(x, lag),
        ]
    curves, stiffness = (
        np.array(curves, float),
        None if data.stiffness is None else data.stiffness[i : i + 1],
    )
    curves -= smooth(curves, np.tile(weight, (len(curves), 1)), data.n_segments, stiffness)
    bins = np.rint((x[good] - x[good][0]) / step).astype(np.intp)
    total, points = np.bincount(bins, weight[good]), np.arange(max(bins[-1] + 1, 16))
    at = np.flatnonzero(total)
    means = (np.bincount(bins, (weight * y)[good])[at] / total[at] for y in (data.flux[i], *curves))
    root, *bridged = (np.interp(points, at, y) for y in (np.sqrt(total[at]), *means))
    root *= (
        np.sin(
            np.pi / 2 * np.minimum(32 * (np.minimum(points, points[::-1]) + 1 / 2) / len(points), 1)
        )
        ** 2
    )
    noise = math.sqrt(fit.likelihood.squares[number] / data.count[i])
    return _Row(number, x[good][0] + step * points, root / noise, np.array(bridged))


def _cross_spectra(row: _Row, lights: Sequence[Light], lag: float, amplitudes: Floats) -> Floats:
    """[band, i, j]: the products of two lights at one lag and of the residual, band by band.

    The weights are smoothed, so that a shift of the lights is a turn of their phases.
    """
    curves = [
        a * x.template.lines.at(row.places, lag) for x, a in zip(lights, amplitudes, strict=True)
    ]
    even = replace(
        row, root=np.minimum(uniform_filter1d(row.root, len(row.root) // 16 + 1), 2 * row.root)
    )
    spectra = even.spectra(np.array([*curves, row.curves[0]])).view(complex).T
    products = np.zeros((_BANDS, 3, 3), complex)
    bands, starts = np.unique(
        (_BANDS * np.sqrt(np.arange(len(spectra)) / len(spectra))).astype(int), return_index=True
    )
    products[bands] = np.add.reduceat(spectra.conj()[..., None] * spectra[:, None], starts)
    return products
