"""A fit's rows on an even grid, on which a light's score can be weighted frequency by frequency."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.kernels.power import band_means
from mlccf_cli.kernels.spline_fit import smooth
from mlccf_cli.prepare.normalisation import NormalisedBlock

BAND_FREQUENCIES = np.pi * ((np.arange(48) + 1 / 2) / 48) ** 2
"""In radians a step: the middles of the bands in which a blend is judged. They are narrowest where
broad line profiles have their detail."""
_LEAST_MISMATCH = 0.1
"""No template is trusted to better than this share of its lines, at any frequency."""
_QUIETEST = 0.05
"""No frequency counts as quieter than this share of those that the lines have. Far from them,
template and residual hold only what weights and knots have put there."""

PlacedLight = tuple[LogTemplate, float, float]
"""A template, its lag, and its amplitude in one row."""


@dataclass
class EvenRow:
    """One row of a fit, binned to even steps in ln(lambda)."""

    places: Floats
    root: Floats
    """The root of each point's weight, tapered at the ends."""
    curves: Floats
    """The residual; the tested light; and for each other light its lines, their slope, and the
    tested template at its lag."""
    whitening: Floats | float = 1.0

    @classmethod
    def of(
        cls, data: NormalisedBlock, i: int, lights: Sequence[PlacedLight], step: float
    ) -> "EvenRow":
        """Row i of a fitted block. The tested light comes first.

        Holes are bridged and the ends tapered, since their edges would be the same in all curves.
        """
        (tested, own_lag, usual), good = lights[0], data.weight[i] > 0
        x, weight = data.block.log_wave[i], data.weight[i]
        parts = [usual * tested.lines.at(x, own_lag)]
        for template, lag, amplitude in lights[1:]:
            lines, slope, _ = template.lines.derivatives(x, lag)
            parts += [amplitude * lines, amplitude * step * slope, usual * tested.lines.at(x, lag)]
        curves = np.array(parts, float)
        if data.stiffness is not None:  # Of broad lines, the continuum follows a part.
            weights = np.tile(weight.astype(float), (len(curves), 1))
            curves -= smooth(curves, weights, data.n_segments, data.stiffness[i : i + 1])

        bins = np.rint((x[good] - x[good][0]) / step).astype(np.intp)
        total, points = np.bincount(bins, weight[good]), np.arange(max(bins[-1] + 1, 16))
        at = np.flatnonzero(total)
        sums = (np.bincount(bins, (weight * y)[good])[at] for y in (data.flux[i], *curves))
        means = np.array([np.interp(points, at, y / total[at]) for y in sums])
        from_end = (np.minimum(points, points[::-1]) + 1 / 2) / len(points)
        taper = np.sin(np.pi / 2 * np.minimum(32 * from_end, 1)) ** 2
        variance = float(weight @ data.flux[i] ** 2) / len(bins) + TINY
        root = np.interp(points, at, np.sqrt(total[at] / variance)) * taper
        return cls(x[good][0] + step * points, root, means)

    def spectra(self, curves: Floats) -> Floats:
        """The weighted and whitened Fourier transforms of curves on this grid."""
        size = 2 * fft.next_fast_len(math.ceil(len(self.root) / 2), real=True)
        return np.asarray(fft.rfft(curves * self.root, size) * self.whitening)

    def whiten(self) -> Floats:
        """Set the whitening. Returns the residual's power at the light's frequencies, and what it
        would be there if it were white."""
        residual, signal = np.abs(self.spectra(self.curves[:2])) ** 2
        power, at_lines = band_means(residual), residual @ signal
        least = max(power[len(power) // 4], _QUIETEST * at_lines / (signal.sum() + TINY))
        mismatch = _LEAST_MISMATCH**2 * band_means(signal)
        self.whitening = (np.maximum(power, least) + mismatch) ** -0.5
        return np.array([at_lines, residual.mean() * signal.sum()])

    def chance(self, stretch: int) -> tuple[Floats, float]:
        """The light's score in the residual at every shift around the row; and at its own place,
        the sum of the squares of the scores of stretches of so many points."""
        filtered = fft.irfft(self.spectra(self.curves[0]) * self.whitening)
        weighted = filtered[: len(self.root)] * self.root * len(filtered) / 2
        votes = self._by_stretch(weighted * self.curves[1], stretch)
        scores = fft.irfft(fft.rfft(weighted) * fft.rfft(self.curves[1]).conj(), len(weighted))
        return scores, float(votes @ votes)

    def mismatch(self) -> Floats:
        """The residual's power beyond the noise, and that of the other lights' lines.

        The noise shows just above the frequencies of those lines.
        """
        spectra = replace(self, whitening=1.0).spectra(self.curves[[0, 2]])
        residual, lines = np.abs(spectra[0]) ** 2, np.cumsum(np.abs(spectra[1]) ** 2)
        edge = min(int(lines.searchsorted(0.995 * lines[-1])) + 1, len(lines) * 2 // 3)
        return np.array(
            [residual[:edge].sum() - edge * residual[edge : 2 * edge].mean(), lines[-1]]
        )

    def signal(self, stretch: int) -> Floats:
        """The power of the tested light in each stretch."""
        return self._by_stretch((self.curves[1] * self.root) ** 2, stretch)

    def cross_spectra(self, lights: Sequence[PlacedLight]) -> Floats:
        """[band, i, j]: the products of two lights and of the residual.

        The weights are smoothed, so that a shift of the lights is a turn of their phases.
        """
        curves = [amplitude * g.lines.at(self.places, lag) for g, lag, amplitude in lights]
        root = np.minimum(uniform_filter1d(self.root, len(self.root) // 16 + 1), 2 * self.root)
        spectra = replace(self, root=root).spectra(np.array([*curves, self.curves[0]])).T
        bands = np.sqrt(np.arange(len(spectra)) / len(spectra)) * len(BAND_FREQUENCIES)
        filled, starts = np.unique(bands.astype(int), return_index=True)
        products = np.zeros((len(BAND_FREQUENCIES), 3, 3), complex)
        products[filled] = np.add.reduceat(spectra.conj()[..., None] * spectra[:, None], starts)
        return products

    @staticmethod
    def _by_stretch(values: Floats, stretch: int) -> Floats:
        return np.add.reduceat(values, np.arange(0, values.shape[-1], stretch), axis=-1)
