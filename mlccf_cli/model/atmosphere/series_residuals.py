"""What a series teaches about its spectrograph and its sky, beyond the model.

The model's lines are not quite the sky's, nor are a pipeline's wavelengths quite right. Most of
that repeats in the observer's frame, while the star moves on. So it is measured once, from all
exposures.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from mlccf_cli.base.arrays import Floats, ratio

RowKey = tuple[int, int]
"""An order, and the number of a row within it."""

MIN_EXPOSURES = 5
"""Fewer would mostly teach their own noise."""

_POWER_PIXELS = 15
"""A residual is kept as far as its power over so many pixels exceeds that of its noise."""

_LARGEST = 0.5
"""A greater share of the light is no small error of a line."""


@dataclass(frozen=True)
class RowResidual:
    """One row of one exposure's fit."""

    key: RowKey
    places: Floats
    """ln(lambda), as the atmosphere's lines have it."""
    share: Floats
    """The flux over the plain model, less 1."""
    weight: Floats
    water: float
    offsets: Floats
    """Of its parameters from the exposure's shared ones."""


@dataclass(frozen=True)
class RowHabit:
    """A row's usual residual, its change with the water, and its usual offsets."""

    places: Floats
    terms: Floats
    water: float
    offsets: Floats

    def factor(self, places: Floats, water: float) -> Floats:
        """To multiply the model's transmission by."""
        curve = self.terms[0] + (water - self.water) * self.terms[1]
        return 1 + np.clip(_resampled(curve, self.places, places), -_LARGEST, _LARGEST)


@dataclass(frozen=True, eq=False)
class Habits:
    """Of each row that enough exposures have."""

    rows: dict[RowKey, RowHabit]

    @classmethod
    def of(cls, residuals: Iterable[RowResidual]) -> "Habits":
        """From the rows of a series."""
        alike: dict[RowKey, list[RowResidual]] = defaultdict(list)
        for row in residuals:
            if not alike[row.key] or same_stretch(row.places, alike[row.key][0].places):
                alike[row.key].append(row)
        return cls({key: _habit(rows) for key, rows in alike.items() if len(rows) >= MIN_EXPOSURES})

    def to_json(self) -> list[Any]:
        """As the resume state holds them."""
        return [
            [key, x.places.tolist(), x.terms.tolist(), x.water, x.offsets.tolist()]
            for key, x in self.rows.items()
        ]

    @classmethod
    def from_json(cls, saved: Sequence[Any]) -> "Habits":
        """From the resume state."""
        return cls(
            {
                (key[0], key[1]): RowHabit(np.array(places), np.array(terms), water, np.array(rest))
                for key, places, terms, water, rest in saved
            }
        )

    def get(self, key: RowKey, places: Floats) -> RowHabit | None:
        """That of a row, unless it is of another setting of the spectrograph."""
        habit = self.rows.get(key)
        return habit if habit and same_stretch(places, habit.places) else None


def same_stretch(one: Floats, other: Floats) -> bool:
    """Whether two rows cover about the same wavelengths."""
    return bool(np.abs(one[[0, -1]] - other[[0, -1]]).max() < np.ptp(one) / 4)


def _habit(rows: Sequence[RowResidual]) -> RowHabit:
    places, waters = rows[0].places, np.array([row.water for row in rows])
    shares = np.array([_resampled(row.share, row.places, places) for row in rows])
    weights = np.array(
        [
            np.interp(places, row.places, ndimage.minimum_filter1d(row.weight, 3), 0, 0)
            for row in rows
        ]
    )
    # No exposure may count for much more than the rest, or it would teach its own star.
    weights = np.minimum(weights, 2 * np.median(weights, axis=0))
    total = weights.sum(axis=0)
    mean_water = ratio(waters @ weights, total)
    apart, level = waters[:, None] - mean_water, ratio(np.sum(weights * shares, axis=0), total)
    leverage = np.sum(weights * apart**2, axis=0)
    slope = ratio(np.sum(weights * apart * shares, axis=0), leverage)
    misfit = np.sum(weights * (shares - level - slope * apart) ** 2, axis=0) / (len(rows) - 2)
    level, slope = (x * _trust(x * x * w, misfit) for x, w in ((level, total), (slope, leverage)))
    water, offsets = float(waters.mean()), np.median([row.offsets for row in rows], axis=0)
    return RowHabit(places, np.array([level + slope * (water - mean_water), slope]), water, offsets)


def _trust(power: Floats, noise: Floats) -> Floats:
    power, noise = (ndimage.uniform_filter1d(x, _POWER_PIXELS) for x in (power, noise))
    return np.maximum(1 - ratio(noise, power, fill=1.0), 0)


def _resampled(values: Floats, places: Floats, wanted: Floats) -> Floats:
    at = np.interp(wanted, places, np.arange(len(places)), -9, -9)
    return np.asarray(ndimage.map_coordinates(values, [at], order=3))
