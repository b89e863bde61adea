"""Find the first star of an exposure: correlate, fit the highest peak, and test it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Bools
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.statistics import TINY
from mlccf_cli.core.ccf import Ccfs
from mlccf_cli.core.detection import ALONE, Detection, PeakCandidate, detect_peak, searched_span
from mlccf_cli.core.grid import LogTemplate
from mlccf_cli.core.orders import find_strays
from mlccf_cli.core.presence import Presence
from mlccf_cli.core.solution import bending_width
from mlccf_cli.fit.presence import measure_presence
from mlccf_cli.fit.refine import Fit, refine
from mlccf_cli.fit.star_pixels import StarPixels
from mlccf_cli.kernels.interpolation import Grid
from mlccf_cli.model.components import Model, Parameter
from mlccf_cli.model.emission import Glow
from mlccf_cli.model.gas import InterstellarGas, NarrowLines
from mlccf_cli.model.light import Light, first_light
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.prepare.pieces import Piece

_WINDOW_RANGE = to_lag(800.0), to_lag(10_000.0)
"""CCFs reach at least so far from zero, so that a narrow search range still has a scatter; and at
most so far, beyond which a typical order no longer meets the same stretch of the template."""
_WINDOW_IN_WIDTHS = 50
"""A CCF's scatter needs some tens of independent samples on each side of the peak."""
_MAX_SEARCH_POINTS = 100_000
"""In one row. It bounds the memory of the FFT."""
_DEEPEST_LINE = 3.0
"""No line differs from the mean flux by more than this many times that mean."""


@dataclass(frozen=True)
class StarSearch:
    """An exposure's CCFs against the first star's template, and the fit at their best peak."""

    pieces: list[Piece]
    """One for each row of the CCFs."""
    pixels: StarPixels
    """As they were before any fit."""
    ccfs: Ccfs
    detection: Detection
    fit: Fit
    """It holds a star only if the detection does."""
    stray: Bools
    """The rows that peak elsewhere, and were left out of the fit."""

    @property
    def window(self) -> tuple[float, float]:
        """The first and the last lag of the CCFs."""
        return self.ccfs.start, float(self.ccfs.lags[-1])


def find_star(
    stack: PieceStack,
    templates: Sequence[LogTemplate],
    lag_range: tuple[float, float],
    medium: str = "air",
    choices: int = 1,
) -> StarSearch:
    """Search for the first of the templates. The continuum spares the lines of them all.

    The templates are in ``medium``. The first was the best of so many ``choices``.
    """
    template, widest = templates[0], max(x.scale for x in templates)
    pieces, blocks = stack.normalise(widest)
    pixels, grid = StarPixels(blocks, template), search_grid(pieces, template)
    ccfs = pixels.correlate(grid, _window(lag_range, widest))
    detection = detect_peak(ccfs, lag_range)
    # A star with wider lines than the template's needs a wider window for its CCF's scatter.
    window = _window(lag_range, detection.best.width if detection.best else widest)
    if window[1] > 1.5 * ccfs.lags[-1]:
        detection = detect_peak(ccfs := pixels.correlate(grid, window), lag_range)
    is_broad, light = blocks[0].is_broad, Light("star1", template)
    gas = NarrowLines(min(x.bend_width for x in templates)) if is_broad else InterstellarGas(medium)
    # A row with only a trace of a broad line's wing must not blow it up to fit.
    deepest = _DEEPEST_LINE / template.deepest if is_broad else np.inf

    def fitted(peak: PeakCandidate) -> StarSearch:
        stray = find_strays(ccfs, peak, None if peak is detection.rival else detection.rival)
        stray &= peak.presence.margin >= 1
        scale, errors = bending_width(peak.width, template.scale), [x.wave_error for x in pieces]
        lag = Parameter(peak.lag, scale, scatter=np.array(errors))
        depths = np.nan_to_num(ccfs.values[:, ccfs.column(peak.lag)]) * pixels.depth_per_correlation
        model = first_light(light, lag, depths, deepest) + Model((gas, Glow()))
        return StarSearch(pieces, pixels, ccfs, detection, refine(model, blocks, ~stray), stray)

    if (clear := detection.star or detection.rival) and clear.presence.is_clear:
        return fitted(clear)

    # A CCF's scatter holds the star's own sidelobes. That is no matter if the peak stands far
    # above it, but with few lines only the residual of a fit is a fair sample of chance.
    nothing = PeakCandidate(sum(lag_range) / 2, Presence(0.0, np.inf), template.scale)
    # Weighted by its CCF's scatter, the row with a hot star's one strong line counts for little.
    pooled = detect_peak(ccfs.pooled(pixels.counts), lag_range).best if is_broad else None
    trials: dict[PeakCandidate, StarSearch] = {}
    for peak in _distinct([detection.best or nothing, *detection.others, *filter(None, [pooled])]):
        trial, searched = fitted(peak), choices * searched_span(lag_range)
        presence = measure_presence(trial.fit, light, searched, peak.width)
        # The CCF's highest peak gives way only to one that is clearly more significant.
        height = presence.significance * (ALONE if trials else 1)
        lag = trial.fit.model[light.lag].value
        trials[replace(peak, lag=lag, presence=presence, height=height + TINY)] = trial
    peaks = _distinct(sorted(trials, key=lambda x: -x.height))
    found = _redetected(detection, peaks, lag_range)
    return replace(trials[found.star or peaks[0]], detection=found)


def _distinct(peaks: Sequence[PeakCandidate]) -> list[PeakCandidate]:
    """The peaks, less those within a width of an earlier one."""
    return [x for i, x in enumerate(peaks) if all(abs(x.lag - y.lag) > y.width for y in peaks[:i])]


def _redetected(
    first: Detection, peaks: Sequence[PeakCandidate], lag_range: tuple[float, float]
) -> Detection:
    """The detection again, from fitted peaks with the most significant first."""
    best = next((x for x in peaks if lag_range[0] <= x.lag <= lag_range[1]), None)
    least = ALONE**2 * best.height if best else 0.0
    others = tuple(
        x for x in peaks if x is not best and x.presence.margin >= 1 and x.height > least
    )
    rival = None if first.rival in first.others else first.rival
    if rival and best and first.best:
        rival = replace(rival, height=rival.height / first.best.height * best.height)
    if others and (others[0] is peaks[0] or first.rival):
        rival = others[0]
    return Detection(best, rival, first.inverted, others)


def search_grid(pieces: Sequence[Piece], template: LogTemplate) -> Grid:
    """The template at three points to the width of a peak, but no more than two to a pixel."""
    longest = max(piece.log_wave[-1] - piece.log_wave[0] for piece in pieces)
    pixel = max(min(piece.pixel for piece in pieces), longest / _MAX_SEARCH_POINTS)
    return template.coarse(max(1, int(max(template.scale / 3, pixel / 2) / template.lines.step)))


def exact_grid(template: LogTemplate) -> tuple[Grid, int]:
    """The template in double precision, and how many of its steps lie between saved lags.

    At five lags to a width, ``combine`` finds the peak again within a hundredth of its error.
    """
    fine = replace(template.lines, coefficients=template.lines.coefficients.astype(float))
    return fine, max(1, math.floor(template.scale / 5 / fine.step))


def _window(lag_range: tuple[float, float], width: float) -> tuple[float, float]:
    """The lags to correlate over for a peak of this width: the same for every ordinary range."""
    reach = float(np.clip(_WINDOW_IN_WIDTHS * width, *_WINDOW_RANGE))
    return min(-reach, lag_range[0] - reach / 4), max(reach, lag_range[1] + reach / 4)
