"""The paper's one real result, simulated: a companion that only the orders together can show."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.base.arrays import Floats, rms
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.exposure.measurement import fit_exposure, measure_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.simulation.paper import BIN, N_BINS, PaperFigure
from mlccf_cli.simulation.star import SimulatedStar, make_up_star, sample_star
from mlccf_cli.templates.template import Template

N_ORDERS = 30
RATIOS = (0.01, 0.02, 0.03)
NOISE_PER_RATIO = 3.5
"""It leaves the companion about two standard deviations high in one order."""
_WAVE = np.exp(math.log(4600.0) + BIN * np.arange(N_ORDERS * N_BINS)).reshape(N_ORDERS, -1)
_SPAN = (4570.0, 6440.0)
_REQUEST = Request(tellurics=None, shape=False, rv_range=(-200.0, 200.0))
_FOUND_WITHIN_KMS = 5.0
"""A second velocity this near the true one is the companion's: about a line's width."""


@dataclass(frozen=True)
class SimulatedBinary:
    """Two made-up stars, and their perfect templates."""

    stars: tuple[SimulatedStar, SimulatedStar]
    templates: tuple[Template, Template]

    @classmethod
    def made_up(cls, rng: np.random.Generator) -> "SimulatedBinary":
        """A K dwarf and a cooler star, with lines as CORALIE shows them."""
        k, m = (make_up_star(rng, lines_per_angstrom=n, span_angstrom=_SPAN) for n in (2.5, 2.0))
        one, two = (Template(Spectrum(*sample_star(x, *_SPAN), frame="rest")) for x in (k, m))
        return cls((k, m), (one, two))

    def draw(self, rng: np.random.Generator, ratio: float) -> tuple[Spectrum, float]:
        """An exposure, and the companion's velocity in it."""
        rv = rng.uniform(-20, 20)
        rv2 = rv + rng.choice([-1, 1]) * rng.uniform(15, 80)
        one, two = (
            star.flux(_WAVE.ravel() / (1 + v / C_KMS)).reshape(_WAVE.shape)
            for star, v in zip(self.stars, (rv, rv2), strict=True)
        )
        noise = NOISE_PER_RATIO * ratio * rng.standard_normal(_WAVE.shape)
        return Spectrum(_WAVE, (one + ratio * two) / (1 + ratio) + noise, frame="barycentric"), rv2

    def cuts(self, rng: np.random.Generator, ratio: float) -> tuple[Floats, list[Floats], float]:
        """The second template against what the first leaves, in one order and in all."""
        (spectrum, truth), curves = self.draw(rng, ratio), []
        kms = np.linspace(*_REQUEST.rv_range, 801)
        for orders in (frozenset({N_ORDERS // 2}), None):
            request = replace(_REQUEST, orders=orders)
            stars = fit_exposure(spectrum, self.templates, request).stars
            todcor = stars.evidence.todcor(stars.search.fit)
            lags, rest = (
                todcor.sums.stars[1].offsets + todcor.sums.anchors[1],
                todcor.residual_ccf(1),
            )
            curves.append(np.interp(kms, C_KMS * np.expm1(lags), rest / rms(rest[todcor.away(1)])))
        return kms, curves, truth


def run(
    binary: SimulatedBinary, rng: np.random.Generator, draws: int, advance: Callable[[float], None]
) -> Iterator[PaperFigure]:
    """At each light ratio: how often the companion is found, in one order and in all."""
    for ratio in RATIOS:
        alone, together, heights = 0, 0, []
        for _ in range(draws):
            spectrum, truth = binary.draw(rng, ratio)
            whole, *orders = (
                measure_exposure(spectrum, binary.templates, replace(_REQUEST, orders=chosen))[0]
                for chosen in (None, *(frozenset({n + 1}) for n in range(N_ORDERS)))
            )
            found = [
                row.rv2_kms is not None and abs(row.rv2_kms - truth) < _FOUND_WITHIN_KMS
                for row in (whole, *orders)
            ]
            together, alone = together + found[0], alone + sum(found[1:])
            heights.append(whole.significance2 or 0.0)
            advance(1 / draws / len(RATIOS))
        experiment = (
            f"faint companion, {ratio:.0%} of the light, noise {NOISE_PER_RATIO * ratio:.3g}"
        )
        yield PaperFigure(
            experiment, "share found, in a single order", alone / draws / N_ORDERS, None
        )
        yield PaperFigure(
            experiment, f"share found, in all {N_ORDERS} orders", together / draws, None
        )
        yield PaperFigure(experiment, "significance, in all orders", float(np.mean(heights)), None)
