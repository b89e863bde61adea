"""The width, depth and bisector of a star's mean line, from lines that a whole series can share.

The Earth's motion carries lines under tellurics and over the ends of orders. Each line has a shape
of its own, so only those count that stay clear in every season.
"""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.core.line_shape import REACH_WIDTHS, LineShape, ProfileRows, measure_line_shape
from mlccf_cli.exposure.preparation import PreparedSpectrum
from mlccf_cli.exposure.request import Request, ShapeWeights
from mlccf_cli.fit.refine import Fit
from mlccf_cli.fit.velocities import MeasuredStar
from mlccf_cli.model.atmosphere.frame import ObserverFrame
from mlccf_cli.prepare.normalisation import row_slices
from mlccf_cli.prepare.selection import telluric_spans
from mlccf_cli.records.spectrum import MAX_BERV_KMS
from mlccf_cli.templates.template import Template

_YEAR, _FADE = to_lag(MAX_BERV_KMS), to_lag(8.0)
"""A line must keep the first from all that hides it. Its weight then rises over the second, so
that the star's own motion does not switch it on and off."""
_WIDE_HOLE = 12
"""In pixels. A narrower hole, such as a cosmic ray's, is filled by the model."""
_LEAST_STEADY = 0.1
"""With under this share of the lines' weight always clear, the others count too."""
_SAME_STAR = 0.25
"""An exposure whose peak differs in width from the series' by more keeps its own window."""


@dataclass(frozen=True)
class _Hiders:
    """What hides lines in one exposure, in the frame of its result."""

    holes: Floats
    """The starts of the file's wide holes, and their ends."""
    file_lag: float
    air: Floats
    """The same of the telluric ranges."""
    air_lag: float


def measure_shape(
    star: MeasuredStar, fit: Fit, prepared: PreparedSpectrum, template: Template, request: Request
) -> LineShape:
    """The mean profile of the template's isolated lines in this exposure, with its errors."""
    pixels, peak, best = star.ccfs.pixels, star.solution.peak, star.detection.best
    assert pixels and peak and best
    places, depths = (request.lines_of or template).lines
    fixed = request.shape_weights or ShapeWeights.of(prepared.selection.pieces, best.width)
    width = fixed.width if abs(best.width / fixed.width - 1) < _SAME_STAR else best.width
    places, reach, hiders = places + peak.lag, REACH_WIDTHS * width, _hiders(prepared, request)
    clear = _faded(_distance(places + hiders.file_lag, hiders.holes) - reach)
    clear *= _faded(_distance(places + hiders.air_lag, hiders.air) - reach)

    strips, steady, noise = [], [], fit.noise
    for data, model, own, others in zip(
        pixels.blocks, fit.fluxes, row_slices(pixels.blocks), pixels.other_lights, strict=True
    ):
        x, is_seen = data.block.log_wave, (data.weight > 0) & star.solution.used[own, None]
        firsts, lasts = places.searchsorted([x[:, 2] + reach, x[:, -3] - reach])
        rows = np.repeat(np.arange(len(x)), np.maximum(lasts - firsts, 0))
        line = np.concatenate([np.arange(a, b) for a, b in zip(firsts, lasts, strict=True)])
        at = places[line] + hiders.file_lag
        steady.append(clear[line] * _faded(np.minimum(at - x[rows, 0], x[rows, -1] - at) - reach))
        variance = (noise.variance * np.maximum(noise.share * noise.pixels_per_sample, 1))[own]
        strips.append(
            ProfileRows(
                x,
                np.where(is_seen, data.block.flux / data.continuum, model.flux) - others,
                data.weight * is_seen / variance.astype(data.weight.dtype)[:, None].clip(1e-30),
                rows,
                places[line],
                depths[line] * fixed.light_at(data.centres)[rows],
            )
        )
    whole, kept = (
        sum(x.weights @ y**n for x, y in zip(strips, steady, strict=True)) for n in (0, 1)
    )
    if kept > _LEAST_STEADY * whole:
        strips = [x.scaled(y) for x, y in zip(strips, steady, strict=True)]
    return measure_line_shape(strips, width)


def _hiders(prepared: PreparedSpectrum, request: Request) -> _Hiders:
    whole, spectrum = prepared.with_air, prepared.spectrum
    holes: list[Floats] = [np.empty((0, 2))]
    for piece in (x for x in whole.pieces if not x.good.all()):
        runs = np.flatnonzero(np.diff(piece.good, prepend=True, append=True)).reshape(-1, 2)
        starts, stops = runs[runs[:, 1] - runs[:, 0] >= _WIDE_HOLE].T
        holes.append(np.c_[piece.log_wave[starts], piece.log_wave[stops - 1]])
    air: Floats = np.empty((0, 2))
    if request.tellurics and not spectrum.provenance.in_space:
        air = telluric_spans(whole, spectrum, request.tellurics, all_year=False)
    return _Hiders(np.concatenate(holes), whole.lag, air, ObserverFrame.of(spectrum, whole).lag)


def _distance(places: Floats, spans: Floats) -> Floats:
    """From each place to the nearest span; negative within one."""
    starts, ends = spans.T
    order = np.argsort(starts)
    starts, ends = np.r_[starts[order], np.inf], np.maximum.accumulate(np.r_[-np.inf, ends[order]])
    after = starts.searchsorted(places)
    return np.asarray(np.minimum(starts[after] - places, places - ends[after]))


def _faded(room: Floats) -> Floats:
    return np.clip((room - _YEAR) / _FADE, 0, 1)
