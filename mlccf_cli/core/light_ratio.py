"""The light of one star over that of another, and what a series knows of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from mlccf_cli.base.arrays import Floats

SLOPE_PRIOR = 3.0
"""The 1-sigma prior of the slope. Black bodies of 3000 and 6000 K give 4.4 in the green."""


@dataclass(frozen=True)
class LightRatio:
    """A power law in wavelength: ln(ratio) = log + slope (ln(lambda) - pivot)."""

    log: float
    slope: float = 0.0
    pivot: float = 0.0
    covariance: Floats = field(default_factory=lambda: np.zeros((2, 2)), compare=False)
    """Of ``log`` and ``slope``."""

    @property
    def best_pivot(self) -> float:
        """The ln(lambda) at which the errors of ratio and slope are independent."""
        return float(self.pivot - self.covariance[0, 1] / (self.covariance[1, 1] or 1))

    def at(self, log_wave: Floats) -> Floats:
        """The ratio at these ln(lambda)."""
        return np.exp(self.log + self.slope * (log_wave - self.pivot))

    def about(self, pivot: float) -> "LightRatio":
        """The same law, given at another wavelength."""
        move = np.array([[1, pivot - self.pivot], [0, 1]])
        log = self.log + self.slope * (pivot - self.pivot)
        return LightRatio(log, self.slope, pivot, move @ self.covariance @ move.T)

    def inverted(self) -> "LightRatio":
        """The law with the two stars exchanged."""
        return replace(self, log=-self.log, slope=-self.slope)


@dataclass(frozen=True)
class ThirdPrior:
    """A third star that other exposures have shown."""

    ratio: LightRatio | None = None
    """Its light over the first star's. Held fixed, if given."""
    lag: float | None = None
    """Its place, if it stands still."""


@dataclass(frozen=True)
class OrbitPrior:
    """Where a known orbit puts the first two stars in one exposure."""

    lags: tuple[float, float]
    leeway: float
    """How far from those a star may be without casting doubt on the orbit."""
    is_double: bool = True
    """False if the orbit is of the first star alone: the second's lag then gives only its side."""


@dataclass(frozen=True)
class PairPrior:
    """What is known of a pair before an exposure is looked at."""

    ratio: LightRatio | None = None
    """Held fixed, if given."""
    seen: bool = False
    """Other exposures have shown the second star."""
    third: ThirdPrior | None = None
    orbit: OrbitPrior | None = None
    lead_noise: float = 0.0
    """The scatter that noise in the templates gives to the lead of one labelling, in chi-square."""
    ghost: float | None = None
    """The lag, from the first star, of a seeming second that moves with it: a template's flaw."""

    def sure_lead(self, sigmas: float) -> float:
        """The chi-square by which one labelling must beat another, to be so many sigmas ahead."""
        return sigmas * (sigmas + self.lead_noise)

    @classmethod
    def given(cls, ratio: float | None) -> Self:
        """From ``--ratio``, which holds at all wavelengths."""
        return cls(None if ratio is None else LightRatio(math.log(ratio)))


def share_ratio(estimates: Sequence[LightRatio]) -> LightRatio:
    """One law from those of several exposures. Its error grows if they disagree."""
    weights = [1 / one.covariance[0, 0] for one in estimates]
    pivot = float(np.average([one.pivot for one in estimates], weights=weights))
    laws = [one.about(pivot) for one in estimates]
    values = np.array([[law.log, law.slope] for law in laws])
    precisions = np.linalg.inv([law.covariance for law in laws])
    # Each estimate holds the slope's prior, which must count once.
    whole = precisions.sum(axis=0)
    once = whole - (len(laws) - 1) * np.diag([0, SLOPE_PRIOR**-2])
    result = np.linalg.inv(once if np.linalg.det(once) > 0 else whole)
    log, slope = result @ np.einsum("nij,nj->i", precisions, values)
    chi2 = np.sum((values[:, 0] - log) ** 2 / [law.covariance[0, 0] for law in laws])
    growth = max(1, chi2 / max(len(laws) - 1, 1))
    return LightRatio(float(log), float(slope), pivot, result * growth)
