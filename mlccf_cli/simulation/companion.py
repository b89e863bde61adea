"""The paper's one real result, simulated: a companion that only the orders together can show."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from mlccf_cli.arrays import Floats
from mlccf_cli.binary.likelihood import Prior
from mlccf_cli.binary.measuring import Templates, begun, measured_pair
from mlccf_cli.binary.pooled import Pooled
from mlccf_cli.doppler import C_KMS
from mlccf_cli.measuring import Request, framed_for
from mlccf_cli.simulation.paper import BIN, N_BINS, Figure
from mlccf_cli.simulation.star import Star, made_up, sampled
from mlccf_cli.spectrum import Spectrum
from mlccf_cli.templates.template import Template

N_ORDERS = 30
RATIOS = (0.01, 0.02, 0.03)
NOISE_PER_RATIO = 3.5
"""It leaves the companion about two standard deviations high in one order."""
_WAVE = np.exp(math.log(4600.0) + BIN * np.arange(N_ORDERS * N_BINS)).reshape(N_ORDERS, -1)
_SPAN = (4570.0, 6440.0)
_REQUEST = Request(tellurics=None, shape=False, rv_range=(-200.0, 200.0))
_FOUND_WITHIN_KMS = 5.0


@dataclass(frozen=True)
class Binary:
    stars: tuple[Star, Star]
    templates: Templates

    @classmethod
    def made_up(cls, rng: np.random.Generator) -> "Binary":
        """A K dwarf and a cooler star, with lines as CORALIE shows them."""
        k, m = (made_up(rng, lines_per_angstrom=n, span_angstrom=_SPAN) for n in (2.5, 2.0))
        one, two = (Template(Spectrum(*sampled(x, *_SPAN), frame="rest")) for x in (k, m))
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
        for orders in ({N_ORDERS // 2}, None):
            request = replace(_REQUEST, orders=orders)
            framed = framed_for(spectrum, self.templates[0], request)
            *_, start, search = begun(framed, self.templates, Prior(), request)
            pooled = Pooled(start.sums(), start.point, search.peak_width)
            lags = pooled.sums.stars[1].offsets + pooled.sums.anchors[1]
            curves.append(np.interp(kms, C_KMS * np.expm1(lags), pooled.rest(1) / pooled.scatter))
        return kms, curves, truth


def run(
    binary: Binary, rng: np.random.Generator, draws: int, advance: Callable[[float], None]
) -> Iterator[Figure]:
    for ratio in RATIOS:
        alone, together, heights = 0, 0, []
        for _ in range(draws):
            spectrum, truth = binary.draw(rng, ratio)
            whole, *orders = (
                measured_pair(
                    spectrum, binary.templates, Prior(), replace(_REQUEST, orders=chosen)
                )[0]
                for chosen in (None, *({n + 1} for n in range(N_ORDERS)))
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
        yield Figure(experiment, "share found, in a single order", alone / draws / N_ORDERS, None)
        yield Figure(experiment, f"share found, in all {N_ORDERS} orders", together / draws, None)
        yield Figure(experiment, "significance, in all orders", float(np.mean(heights)), None)
