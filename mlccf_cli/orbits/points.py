"""One object's velocities as a fit takes them: a point for each star in each exposure."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats, Ints
from mlccf_cli.records.orbits import Epoch

_LEAST_OF_SECOND_STAR = 3
"""A second star that shows in fewer exposures is left out."""


@dataclass(frozen=True, eq=False)
class Points:
    """Sorted by star, instrument and time, so that the points of a night lie side by side."""

    epochs: Sequence[Epoch]
    instruments: list[str]
    """Each has its own zero point. The first has the most epochs."""
    middle_bjd: float
    epoch: Ints
    star: Ints
    instrument: Ints
    time: Floats
    """In days from ``middle_bjd``."""
    rv: Floats
    error: Floats
    night: Ints
    """Numbers the nights of each star at each instrument."""
    night_starts: Ints
    pairs: tuple[Ints, Ints]
    """The first and the second star's point, in each exposure that has both."""

    @classmethod
    def of(cls, epochs: Sequence[Epoch]) -> "Points":
        """From epochs of which at least one has the first star."""
        is_pair = sum(x.rv2_kms is not None for x in epochs) >= _LEAST_OF_SECOND_STAR
        epochs = [x for x in epochs if is_pair or x.rv_kms is not None]
        names = [name for name, _ in Counter(x.instrument for x in epochs).most_common()]
        number, middle = {x: i for i, x in enumerate(names)}, np.mean([x.bjd for x in epochs])
        rows = sorted(
            (star, number[x.instrument], x.bjd - middle, i, rv, error)
            for i, x in enumerate(epochs)
            for star, rv, error in ((0, x.rv_kms, x.error_kms), (1, x.rv2_kms, x.error2_kms))
            if rv is not None and star <= is_pair
        )
        table = np.array(rows, float).T.copy()
        star, instrument, epoch = table[[0, 1, 3]].astype(np.intp)
        time, rv, error = table[[2, 4, 5]]

        date = np.zeros(len(time))
        for k in range(len(names)):
            date[instrument == k] = _dates(time[instrument == k])
        is_new = np.r_[True, np.diff([star, instrument, date]).any(axis=0)]
        place = np.full((2, len(epochs)), -1)
        place[star, epoch] = np.arange(len(time))
        first, second = place[:, (place >= 0).all(axis=0)]
        nights = np.cumsum(is_new) - 1, np.flatnonzero(is_new)
        arrays = epoch, star, instrument, time, rv, error
        return cls(epochs, names, float(middle), *arrays, *nights, (first, second))

    def __len__(self) -> int:
        return len(self.rv)

    @property
    def span(self) -> float:
        """From the first epoch to the last, in days."""
        return float(np.ptp(self.time))

    @property
    def n_stars(self) -> int:
        """One or two."""
        return int(self.star[-1]) + 1

    @property
    def n_nights(self) -> int:
        """The nights of the star that has most."""
        return int(np.bincount(self.star[self.night_starts]).max())

    def night_sums(self, values: Floats) -> Floats:
        """The sum over each night, along the last axis."""
        return np.add.reduceat(values, self.night_starts, axis=-1)

    def labels(self, chosen: Ints | Bools) -> tuple[str, ...]:
        """The files or times by which the user finds these points."""
        return tuple(self.epochs[i].label for i in np.unique(self.epoch[chosen]))

    def swapped(self, which: Bools) -> "Points":
        """With the two stars exchanged in these of the pairs."""
        order, (first, second) = np.arange(len(self)), self.pairs
        order[first[which]], order[second[which]] = second[which], first[which]
        return replace(self, rv=self.rv[order], error=self.error[order])


def _dates(time: Floats) -> Floats:
    """Days that begin in the middle of the longest part of the day without an exposure."""
    hours = np.sort(time % 1)
    gaps = np.diff(hours, append=hours[0] + 1)
    return np.asarray(np.floor(time - hours[gaps.argmax()] - gaps.max() / 2))
