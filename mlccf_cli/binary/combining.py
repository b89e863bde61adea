"""Two velocities from the saved sums of several exposures, arms or orders."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.binary import verdict
from mlccf_cli.binary.likelihood import Moments, Point, Prior, climb
from mlccf_cli.binary.pooled import Pooled
from mlccf_cli.binary.search import Search
from mlccf_cli.binary.sums import Sums
from mlccf_cli.core.detection import Candidate
from mlccf_cli.core.schemes import ML
from mlccf_cli.doppler import to_lag
from mlccf_cli.order_table import Source
from mlccf_cli.results import Correlations, Exposure, Measurement, Note, SavedPair

_REACH = 0.2
_MAX_PASSES = 25


@dataclass(frozen=True)
class Saved:
    """What ``PairPixels`` is to the search, without the pixels."""

    parts: Sequence[SavedPair]
    point: Point

    @property
    def widths(self) -> Floats:
        widths = [[curves.width for curves in part.sums.stars] for part in self.parts]
        return np.asarray(np.median(widths, axis=0))

    def moments(self, point: Point) -> Moments:
        return Moments.join([part.sums.moments(point.lags) for part in self.parts])

    def refined(self, point: Point, *, free: bool) -> "Saved":
        for _ in range(_MAX_PASSES):
            moments = self.moments(point)
            point = climb(
                ML, moments.select(moments.present), point, _REACH * self.widths, free=free
            )
            if np.all(np.abs(np.subtract(point.lags, moments.lags)) < 1e-4 * self.widths):
                break
        return replace(self, point=point)

    def sums(self) -> Sums:
        return Sums.join([part.sums for part in self.parts], self.point.lags)

    def blend_significance(self, pooled: Pooled, *, alike: bool) -> float:
        """It needs the pixels, so the best of the files' own stands for all."""
        same = (
            part.blend_significance
            for part in self.parts
            if np.all(np.abs(np.subtract(part.sums.anchors, self.point.lags)) < self.widths)
        )
        return max(same, default=0.0)


def combined_pair(
    parts: Sequence[Correlations],
    exposure: Exposure,
    doubts: Sequence[Note],
    rv_range: tuple[float, float],
    single: Measurement,
    best: Candidate | None,
) -> tuple[Measurement, Pooled]:
    """``single`` is the row of the first star alone, and ``best`` its template's highest peak."""
    pairs = [part.pair for part in parts if part.pair is not None]
    lag_range, first = (to_lag(rv_range[0]), to_lag(rv_range[1])), pairs[0]
    lag = best.lag if best else sum(lag_range) / 2
    lag = lag if single.rv_kms is None else to_lag(single.rv_kms)
    prior = first.prior if all(pair.prior == first.prior for pair in pairs) else Prior()
    width = best.width if best else first.sums.stars[0].width
    search = Search(lag_range, prior, all(pair.alike for pair in pairs), width)
    finding = search.run(Saved(pairs, Point((lag, lag), None)))
    rejected = np.concatenate([part.rejected for part in parts])
    pair = verdict.solved(finding, search, single.method, rejected)
    if pair is None or finding.trial is None:
        row, shown = verdict.alone(single, finding, search), finding.first
    else:
        shown = finding.trial.pooled
        row = verdict.conclude(
            exposure,
            single.method,
            rv_range,
            finding,
            pair,
            sources=[Source(part.exposure.file, part.rows) for part in parts],
            n_pixels=np.concatenate([part.n_pixels for part in parts]),
            doubts=doubts,
        )
    names = ";".join(dict.fromkeys(pair.template2 for pair in pairs))
    same = all(pair.vsini_kms == first.vsini_kms for pair in pairs)
    return verdict.with_labels(row, names, first.vsini_kms if same else (None, None)), shown
