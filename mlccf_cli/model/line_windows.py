"""``--lines``: only windows around chosen lines are fitted, wherever the stars have moved them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.arrays import Bools, Floats
from mlccf_cli.base.doppler import to_lag
from mlccf_cli.frames.medium import converted
from mlccf_cli.model.components import Component, ModelFlux
from mlccf_cli.prepare.normalisation import NormalisedBlock

_HYDROGEN_LIMIT = 911.753
"""In Angstrom, in vacuum."""
_HELIUM_I = (
    *(3820.69, 3927.65, 4010.39, 4027.33, 4121.98, 4144.93, 4389.16, 4438.80, 4472.75, 4714.49),
    *(4923.30, 5017.08, 5049.15, 5877.29, 6680.00, 7067.20, 7283.36, 10833.2, 17007.0, 21125.9),
)
"""In vacuum (NIST). Those that lie in the core of a Balmer line are not listed."""
_HELIUM_II = (4026.74, 4201.01, 4542.86, 4687.01, 5413.02, 10126.4)
_CALCIUM_TRIPLET = (8500.35, 8544.44, 8664.52)
_CORE_WIDTHS = 6.0
"""A window reaches so many sigmas of the line cores beyond the wings, to hold some continuum."""


@dataclass(frozen=True)
class ChosenLine:
    """A line's ln(lambda) at rest, and how far its wings reach."""

    log_wave: float
    wings: float = 0.0
    medium: str | None = "vacuum"
    """None: that of the spectra."""


def _lines(waves: Sequence[float], wings_kms: float) -> tuple[ChosenLine, ...]:
    return tuple(ChosenLine(math.log(x), to_lag(wings_kms)) for x in waves)


def _hydrogen(lower: int, last: int) -> tuple[ChosenLine, ...]:
    uppers = range(lower + 1, last + 1)
    return _lines([_HYDROGEN_LIMIT / (lower**-2 - n**-2) for n in uppers], 1000.0)


LINE_SETS = {
    "balmer": _hydrogen(2, 12),
    "he1": _lines(_HELIUM_I, 150.0),
    "he2": _lines(_HELIUM_II, 200.0),
    "ca-triplet": _lines(_CALCIUM_TRIPLET, 200.0),
}
METALS = "metals"
"""The name of all that lies outside the lines of hydrogen and helium."""
_NO_METALS = (
    _hydrogen(2, 20) + _hydrogen(3, 20) + _hydrogen(4, 20) + LINE_SETS["he1"] + LINE_SETS["he2"]
)


@dataclass(frozen=True)
class ChosenLines:
    """What ``--lines`` asks for."""

    lines: tuple[ChosenLine, ...]
    metals: bool = False

    def windows(
        self, lags: Sequence[tuple[float, float]], width: float, media: tuple[str, str]
    ) -> "LineWindows":
        """For stars anywhere in these spans of lag, with line cores of this sigma.

        ``media`` are that of the spectra, and that in which their pixels now are.
        """

        def spans(lines: Sequence[ChosenLine], reach: float) -> Floats:
            places = [
                converted(np.array([x.log_wave]), x.medium or media[0], media[1])
                + (x.wings + reach) * np.array([-1, 1])
                for x in lines
            ]
            return np.reshape([place + span for place in places for span in lags], (-1, 2))

        avoided = spans(_NO_METALS, _CORE_WIDTHS / 2 * width) if self.metals else None
        return LineWindows(spans(self.lines, _CORE_WIDTHS * width), avoided)


@dataclass(frozen=True, eq=False)
class LineWindows(Component):
    """Spans of ln(lambda) that are fitted; with ``avoided``, so is all that lies outside those."""

    wanted: Floats
    avoided: Floats | None = None

    def outside(self, log_wave: Floats) -> Bools:
        """The pixels that are not to be fitted."""
        unwanted = ~_within(log_wave, self.wanted)
        return unwanted if self.avoided is None else unwanted & _within(log_wave, self.avoided)

    def left_out(self, data: NormalisedBlock, model: ModelFlux) -> Bools:
        """All pixels outside the windows."""
        return self.outside(model.log_wave)


def _within(log_wave: Floats, spans: Floats) -> Bools:
    begun, ended = (np.sort(x).searchsorted(log_wave) for x in spans.T)
    return np.asarray(begun > ended)
