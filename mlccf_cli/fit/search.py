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
    if (
        detection.best
        and (window := _window(lag_range, detection.best.width))[1] > 1.5 * ccfs.lags[-1]
    ):
        detection = detect_peak(ccfs := pixels.correlate(grid, window), lag_range)
    foreign = (
        NarrowLines(min(x.bend_width for x in templates))
        if blocks[0].is_broad
        else InterstellarGas(medium)
    )
    light, others = Light("star1", template), Model((foreign, Glow()))
    wave_errors = np.array([x.wave_error for x in pieces])

    def fitted(peak: PeakCandidate, stray: Bools) -> Fit:
        lag = Parameter(peak.lag, bending_width(peak.width, template.scale), scatter=wave_errors)
        depths = np.nan_to_num(ccfs.values[:, ccfs.column(peak.lag)]) * pixels.depth_per_correlation
        # A row with only a trace of a broad line's wing must not blow it up to fit.
        deepest = _DEEPEST_LINE / template.deepest if blocks[0].is_broad else np.inf
        return refine(first_light(light, lag, depths, deepest) + others, blocks, ~stray)

    def tested(peak: PeakCandidate) -> tuple[PeakCandidate, Fit, Bools]:
        is_significant = peak.presence.margin >= 1
        stray = (
            find_strays(ccfs, peak, None if peak is detection.rival else detection.rival)
            & is_significant
        )
        fit = fitted(peak, stray)
        # A CCF's scatter holds the star's own sidelobes. That is no matter if the peak stands far
        # above it, but with few lines only the residual of the fit is a fair sample of chance.
        if not peak.presence.is_clear:
            peak = replace(
                peak,
                presence=measure_presence(
                    fit, light, choices * searched_span(lag_range), peak.width
                ),
            )
        return replace(peak, lag=fit.model[light.lag].value), fit, stray

    if (clear := detection.star or detection.rival) and clear.presence.is_clear:
        return StarSearch(pieces, pixels, ccfs, detection, *tested(clear)[1:])
    # Weighted by its CCF's scatter, the row with a hot star's one strong line counts for little.
    pooled = detect_peak(ccfs.pooled(pixels.counts), lag_range).best if blocks[0].is_broad else None
    nothing = PeakCandidate(sum(lag_range) / 2, Presence(0.0, np.inf), template.scale)
    starts = _distinct([detection.best or nothing, *detection.others, *filter(None, [pooled])])
    # The CCF's highest peak gives way only to one that is clearly more significant.
    trials = list(map(tested, starts))
    trials.sort(
        key=lambda x, first=trials[0]: -x[0].presence.significance / (ALONE if x is first else 1)
    )  # type: ignore[misc]
    detection = _redetected(detection, _distinct([x[0] for x in trials]), lag_range)
    shown = detection.star or trials[0][0]
    _, fit, stray = min(trials, key=lambda x: abs(x[0].lag - shown.lag))
    return StarSearch(pieces, pixels, ccfs, detection, fit, stray)


def _distinct(peaks: Sequence[PeakCandidate]) -> list[PeakCandidate]:
    """The peaks, less those within a width of an earlier one."""
    return [x for i, x in enumerate(peaks) if all(abs(x.lag - y.lag) > y.width for y in peaks[:i])]


def _redetected(
    first: Detection, peaks: Sequence[PeakCandidate], lag_range: tuple[float, float]
) -> Detection:
    """The detection again, from fitted peaks with the most significant first."""
    peaks = [
        replace(x, height=x.presence.significance / (peaks[0].presence.significance + TINY))
        for x in peaks
    ]
    best = next((x for x in peaks if lag_range[0] <= x.lag <= lag_range[1]), None)
    others = tuple(
        x
        for x in peaks
        if x is not best
        and x.presence.margin >= 1
        and x.height > ALONE * (best.height if best else 0)
    )
    rival = first.rival if first.rival and first.rival not in first.others else None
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
