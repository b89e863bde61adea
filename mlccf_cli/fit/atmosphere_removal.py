"""Take the atmosphere out of an exposure's pieces, or only read their wavelengths by it."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, Single, ratio, sorted_median
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.base.limits import MIN_PIXELS
from mlccf_cli.base.statistics import SIGMA_PER_MAD, TINY
from mlccf_cli.fit.atmosphere import AirFit, AirRow, local_excess
from mlccf_cli.fit.telluric_zero_point import Ruler
from mlccf_cli.model.atmosphere.absorber import SPECTROGRAPH, wavelength_errors
from mlccf_cli.model.atmosphere.lines import STEP
from mlccf_cli.model.atmosphere.series_residuals import Habits, RowHabit, RowKey, RowResidual
from mlccf_cli.model.atmosphere.transmission import Transmission, absorbed_share
from mlccf_cli.prepare.blocks import CELL
from mlccf_cli.prepare.pieces import Piece

DEEPEST = 0.45
"""Where less of the light passes, the pixel is left out: the star's own lines then blur
unevenly."""

DEEPEST_CORRECTED = 0.6
"""The same for a spectrum that was corrected before, by a standard atmosphere."""

_LEAST_LINE = 0.01
"""A row with no deeper line in a standard atmosphere is not fitted. Nor is any line modelled better
than to this share of its depth."""

_ROW_SPAN = to_lag(7000.0)
"""A piece is cut into rows of about this span, which one profile serves."""

_BENT, _END_SHARE = 0.2, 0.07
"""An order whose wavelengths err along it by over this share of the profile's sigma keeps to no
smooth curve at its ends. It loses the second share at each."""

_ABSORBED = 0.05
"""The model's misfit is measured in pixels that are absorbed by more than this."""

_RULER_PASSES = 2
"""A few rows are fitted only for the place of their lines, which settles before their depths do."""

Places = Callable[[Floats], Floats]
"""From a piece's ln(lambda) to that in vacuum and in the observer's frame."""


@dataclass(frozen=True)
class Stretch:
    """A row of the fit, and where it lies in the exposure's pieces."""

    piece: int
    pixels: slice
    row: Piece
    key: RowKey
    habit: RowHabit | None


@dataclass(frozen=True)
class Air:
    """An exposure's pieces, and the fit of the atmosphere to those that hold its lines."""

    pieces: Sequence[Piece]
    places: Places
    stretches: Sequence[Stretch]
    fit: AirFit

    @classmethod
    def fitted(
        cls,
        pieces: Sequence[Piece],
        places: Places,
        most_rows: int | None = None,
        habits: Habits | None = None,
    ) -> "Air | None":
        """To all rows, or to the most telling. None if none has a line. The fit is still rough."""
        stretches = list(islice(_stretches(pieces, places, habits), most_rows))
        if not stretches:
            return None
        rows, known = [x.row for x in stretches], [x.habit for x in stretches]
        fit = AirFit.rough(rows, known, _RULER_PASSES) if most_rows else AirFit.rough(rows, known)
        return cls(pieces, places, stretches, fit)

    def divided(self) -> tuple[list[Piece], list[Floats]]:
        """The pieces with the transmission in their blaze, less deep lines; and that alone."""
        curves = [np.ones((2, len(x.flux))) for x in self.pieces]
        for stretch, row in self._rows():
            curves[stretch.piece][:, stretch.pixels] = row.passed, _misfit_factor(row)
        pieces = [
            replace(
                x, blaze=passed.clip(DEEPEST) * (1 if x.blaze is None else x.blaze), doubt=doubt
            ).without(ndimage.minimum_filter1d(passed, 3) <= DEEPEST)
            for x, (passed, doubt) in zip(self.pieces, curves, strict=True)
        ]
        return pieces, [x[0] for x in curves]

    def moved(self, pieces: Sequence[Piece], ruler: Ruler) -> list[Piece]:
        """The pieces on the wavelengths that the lines give, each with its error from that."""
        result = []
        for k, piece in enumerate(pieces):
            own = [
                (x, error)
                for (stretch, x), error in zip(self._rows(), ruler.row_errors_kms, strict=True)
                if stretch.piece == k
            ]
            shift, knots = to_lag(ruler.offset_kms) + 0 * piece.log_wave, []
            for row, _ in sorted(own, key=lambda pair: pair[0].piece.log_wave[0]):
                x, is_whole = row.piece.log_wave, len(row.passed) == len(piece.flux)
                errors = wavelength_errors(x, row.values)
                # Where rows meet, the shift passes smoothly from one's middle to the next one's.
                knots.append(
                    np.array([x, errors])[
                        :, slice(None) if is_whole else slice(len(x) // 4, -len(x) // 4)
                    ]
                )
                if is_whole and np.ptp(errors) > _BENT * to_lag(ruler.sigma_kms):
                    piece = piece.without(np.minimum(x - x[0], x[-1] - x) < _END_SHARE * np.ptp(x))
            shift = np.interp(self.places(piece.log_wave), *np.hstack(knots)) if knots else shift
            error = float(np.mean([error for _, error in own] or ruler.scatter_kms))
            result.append(replace(piece, log_wave=piece.log_wave - shift, wave_error=to_lag(error)))
        return result

    def residuals(self) -> list[RowResidual]:
        """What the fit leaves in each row, for a series to learn from."""
        result, shared = [], self.fit.shared
        for stretch, row in self._rows():
            at = row.piece.log_wave - wavelength_errors(row.piece.log_wave, row.values)
            model, water = row.star * row.passed, self.fit.air.water
            weight = row.weight * model**2 * (row.known & (row.passed > DEEPEST / 2) & (model > 0))
            known = stretch.habit.factor(at, water) if stretch.habit else 1.0
            share = ((1 + ratio(row.residual, model)) * known - 1) * (weight > 0)
            offsets = np.array([row.values[name] - shared[name] for name in SPECTROGRAPH])
            result.append(
                RowResidual(
                    stretch.key, at, share.astype(Single), weight.astype(Single), water, offsets
                )
            )
        return result

    def _rows(self) -> list[tuple[Stretch, AirRow]]:
        stretches = {id(x.row): x for x in self.stretches}
        return [(stretches[id(row.piece)], row) for row in self.fit.rows]


def without_deep_lines(piece: Piece, place: Floats) -> Piece:
    """Less the pixels where a standard atmosphere is so deep that no correction can be trusted."""
    if absorbed_share(place[0], place[-1])[0] < 1 - DEEPEST_CORRECTED:
        return piece
    sigma = max(float(np.ptp(place)) / len(place), 3 * STEP)
    passed = Transmission.over(place[0], place[-1], 1, 1, sigma).at(place)[0]
    return piece.without(ndimage.minimum_filter1d(passed, 3) <= DEEPEST_CORRECTED)


def _stretches(pieces: Sequence[Piece], places: Places, habits: Habits | None) -> Iterator[Stretch]:
    """The stretches that hold lines of the atmosphere, the most telling first."""
    cuts: list[tuple[int, slice, RowKey]] = []
    counts: Counter[int] = Counter()
    for k, piece in enumerate(pieces):
        span, length = float(piece.log_wave[-1] - piece.log_wave[0]), len(piece.flux)
        count = max(1, min(round(span / _ROW_SPAN), length // (3 * CELL)))
        for i in range(count):
            counts[piece.order] += 1
            pixels = slice(i * length // count, (i + 1) * length // count)
            cuts.append((k, pixels, (piece.order, counts[piece.order])))
    ends = [(pieces[k].log_wave[x.start], pieces[k].log_wave[x.stop - 1]) for k, x, _ in cuts]
    merits = [absorbed_share(*pair) for pair in places(np.array(ends)).tolist()]
    for (deepest, _), (k, pixels, key) in sorted(
        zip(merits, cuts, strict=True), key=lambda pair: -pair[0][1]
    ):
        if deepest > _LEAST_LINE and np.count_nonzero(pieces[k].good[pixels]) >= 2 * MIN_PIXELS:
            row = replace(pieces[k][pixels], log_wave=places(pieces[k].log_wave[pixels]))
            yield Stretch(k, pixels, row, key, habits.get(key, row.log_wave) if habits else None)


def _misfit_factor(row: AirRow) -> Floats:
    """The variance with the model's misfit, over that without. The misfit grows with the depth."""
    depth, lit = ndimage.maximum_filter1d(1 - row.passed, 5).clip(0), (row.weight > 0) & row.known
    squares, lever = row.residual**2 * row.weight * lit, row.weight * depth**2
    deep, clear = lit & (depth > _ABSORBED) & (row.passed > DEEPEST), lit & (depth < _ABSORBED)
    usual = (
        max(1, SIGMA_PER_MAD**2 * sorted_median(squares[clear])) if clear.sum() > MIN_PIXELS else 1
    )
    misfit = _LEAST_LINE**2
    if deep.sum() > MIN_PIXELS:
        excess = SIGMA_PER_MAD**2 * sorted_median(squares[deep]) - usual
        misfit = max(misfit, excess / max(sorted_median(lever[deep]), TINY))
    factor = 1 + misfit * lever / usual
    # In a star's deep line the misfit is the template's, and that line may be all there is.
    voting = (row.passed > DEEPEST) & (row.star > 1 - 2 * _ABSORBED)
    return np.asarray(factor * local_excess(np.sqrt(squares / factor / usual) * voting))
