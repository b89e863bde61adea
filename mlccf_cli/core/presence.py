"""The one test of whether a component is there: a star, another star, or sunlight.

A component's score is its template's correlation with the data. At wrong velocities the same score
samples what noise and template mismatch give by chance. The significance is the score over the rms
of that sample, and the sample's smoothness and skew tell what significance is needed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from mlccf_cli.base.arrays import Floats, rms
from mlccf_cli.base.statistics import TINY_DOUBLE

FALSE_ALARM = 1e-4
"""The odds that chance gives a component: once in 10,000 searches."""
PROMISING = 3.0
"""A peak that stands fewer times its scatter high is not worth a fit."""
WEAK_MARGIN = 1.25
"""A significance within this factor of the one needed is too near to chance for ``ok``."""
_CLEAR_SIGNIFICANCE = 10.0
"""The chance alignments of a quasar's lines with the best of the library have reached 9."""


@dataclass(frozen=True)
class Presence:
    """How far a component stands above chance."""

    significance: float
    needed: float
    """The significance that chance reaches with the odds ``FALSE_ALARM``."""
    plain: float = 0.0
    """The significance if the lines of its neighbour had just the shape of their template's."""
    alone: float = 0.0
    """The significance that it would have far from any other light."""
    excess: float = 1.0
    """The factor by which template mismatch raises the errors of its amount and its lag."""

    @property
    def margin(self) -> float:
        """The significance over the one needed: the component is there from 1 up."""
        return self.significance / self.needed

    def scaled(self, factor: float) -> "Presence":
        """With each significance multiplied by a factor."""
        significance, plain, alone = (
            factor * x for x in (self.significance, self.plain, self.alone)
        )
        return Presence(significance, self.needed, plain, alone, self.excess)

    @property
    def is_clear(self) -> bool:
        """Whether it stands so high that no choice of template or of method could have made it."""
        return self.margin > WEAK_MARGIN and self.significance > _CLEAR_SIGNIFICANCE


def judge(score: float, chance: Floats, searched: float, odds: float = FALSE_ALARM) -> Presence:
    """Hold a score against ``chance``: the same score at evenly spaced wrong lags, NaN in gaps.

    ``searched`` is the span in which the score was the highest, in those spacings. Rice's count of
    upward crossings, for an rms that rests on nu independent samples, gives the height t:

        odds = (1 + searched / (2 pi tau)) (1 + t^2 / nu)^(-(nu - 1) / 2),  tau = rms(G) / rms(G')

    Unexplained lines that meet the template's by chance skew the sample, and lengthen its tail.
    Wilson and Hilferty's cube allows for that.
    """
    known, steps = np.isfinite(chance), np.diff(chance)
    scatter, curve = rms(chance[known]), np.nan_to_num(chance)
    size = fft.next_fast_len(2 * len(curve), real=True)
    echo = fft.irfft(np.abs(fft.rfft(curve, size)) ** 2, size)[: len(curve)]
    echo = echo[: max(int(np.argmax(echo <= 0)), 1)] / max(echo[0], TINY_DOUBLE)
    nu = known.sum() / max(2 * echo @ echo - 1, 1)
    if nu < 3 or not np.isfinite(steps).any():
        return Presence(float(score / scatter), np.inf)
    trials = 1 + searched * rms(steps[np.isfinite(steps)]) / (2 * np.pi * scatter)
    height = np.sqrt(nu * ((trials / odds) ** (2 / (nu - 1)) - 1))
    # The skew is measured too, and counts only beyond its own error.
    scaled = chance[known] / scatter
    skew = np.mean(scaled * scaled * scaled) - np.sqrt(6 / nu)
    if skew > 0:
        height = 2 / skew * ((1 + skew * height / 6 - skew**2 / 36) ** 3 - 1)
    return Presence(float(score / scatter), float(height))
