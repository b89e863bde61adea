"""The experiments of Zucker (2003), sections 2.4 and 3.2, run through the product's engine."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.settings import DEFAULT_RV_RANGE
from mlccf_cli.base.statistics import FWHM_PER_SIGMA
from mlccf_cli.core.schemes import SCHEMES
from mlccf_cli.core.solution import Solution
from mlccf_cli.exposure.stars import StarsFit, fit_stars
from mlccf_cli.fit.velocities import measure_star
from mlccf_cli.model.light import stars_of
from mlccf_cli.prepare.normalisation import PieceStack
from mlccf_cli.prepare.pieces import Piece
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.simulation.star import SimulatedStar, sample_star
from mlccf_cli.templates.template import Template

N_BINS = 1920
N_ORDERS = 10
BIN = math.log(5683 / 5621) / N_BINS
SPAN_ANGSTROM = (5189.0, 5683.0)
RESOLUTION = 50_000
"""That of CORALIE, which took the paper's spectrum."""
SINGLE_NOISES = (0.05, 0.1, 0.2)
FAINT_NOISE = 3.5
FAR_BINS = (100, 600)
"""Where the paper measures the scatter of a CCF, on both sides of the peak."""
PAPER_SCATTER_KMS = {"sa": 0.128, "dc": 0.078, "va": 0.099, "ml": 0.068}
PAPER_PROMINENCE = {"sa": 36.0, "dc": 58.0, "ml": 65.0}
HISTOGRAM_EDGES = (-math.inf, -3, -2, -1, 0, 1, 2, 3, math.inf)
_DRAWS_AT_ONCE = 100
_LAG_RANGE = to_lag(DEFAULT_RV_RANGE[0]), to_lag(DEFAULT_RV_RANGE[1])


@dataclass(frozen=True)
class PaperFigure:
    """One number from an experiment, beside the paper's."""

    experiment: str
    quantity: str
    measured: float | None
    paper: float | None
    """None where the paper gives no number."""


@dataclass(frozen=True)
class PaperSetup:
    """The paper's set-up: ten rectified orders on a log grid, at rest, and their own template."""

    log_wave: Floats
    flux: Floats
    template: Template
    samples: dict[str, Floats] = field(default_factory=dict)
    """The draws behind the figures, for their histograms."""

    def draw(self, rng: np.random.Generator, orders: list[int], noise: Floats | float) -> StarsFit:
        """Add noise to these orders, and fit them."""
        flux = self.flux[orders] + np.reshape(noise, (-1, 1)) * rng.standard_normal(
            (len(orders), N_BINS)
        )
        good = np.ones(N_BINS, bool)
        pieces = [
            Piece(i, self.log_wave[k], flux[i], good, None, None) for i, k in enumerate(orders)
        ]
        return fit_stars(PieceStack(pieces), [self.template], _LAG_RANGE)


def set_up(star: SimulatedStar, *, broaden: bool) -> PaperSetup:
    """The paper's orders of this star; ``broaden`` brings it to the paper's resolution."""
    low, high = SPAN_ANGSTROM
    if star.span_angstrom[0] > low or star.span_angstrom[1] < high:
        raise MlccfError(
            f"The paper's orders run from {low:.0f} to {high:.0f} A, but the template covers "
            f"{star.span_angstrom[0]:.0f} to {star.span_angstrom[1]:.0f} A. Use a wider one."
        )
    wave, flux = sample_star(star, low - 30, high + 30)
    if broaden:
        flux = gaussian_filter1d(flux, C_KMS / RESOLUTION / FWHM_PER_SIGMA / star.sampling_kms)
    template = Template(Spectrum(wave, flux, frame="rest"))
    starts = np.linspace(math.log(low), math.log(high) - N_BINS * BIN, N_ORDERS)
    log_wave = starts[:, None] + BIN * np.arange(N_BINS)
    shape = template.log.shifted(log_wave, 0.0)
    return PaperSetup(log_wave, shape.lines + shape.baseline, template)


def run(
    bench: PaperSetup, rng: np.random.Generator, draws: int, advance: Callable[[float], None]
) -> Iterator[PaperFigure]:
    """``draws`` is that of the one-order tests; the ten-order tests take a tenth, as the paper's.

    ``advance`` is told each share of the whole that is done.
    """
    fewer = max(draws // 10, 2)
    for noise in SINGLE_NOISES:
        yield from one_order(bench, rng, noise, draws, lambda share: advance(share * 0.15))
    yield from faint_orders(bench, rng, fewer, lambda share: advance(share * 0.15))
    yield from uneven_orders(bench, rng, fewer, lambda share: advance(share * 0.4))


def one_order(
    bench: PaperSetup,
    rng: np.random.Generator,
    noise: float,
    draws: int,
    advance: Callable[[float], None],
) -> Iterator[PaperFigure]:
    """Figure 4. For speed, a hundred draws go through as the orders of one exposure."""
    lags, errors = [], []
    for done in range(0, draws, _DRAWS_AT_ONCE):
        count = min(_DRAWS_AT_ONCE, draws - done)
        if solution := _solved(bench.draw(rng, [N_ORDERS - 1] * count, noise), "ml"):
            lags += solution.own.lags[solution.own.measured].tolist()
            errors += solution.own.errors[solution.own.measured].tolist()
        advance(count / draws)
    experiment = f"one order, noise {noise:g}"
    bench.samples[experiment] = np.divide(lags, errors)
    yield from _pulls(experiment, bench.samples[experiment])


def faint_orders(
    bench: PaperSetup, rng: np.random.Generator, draws: int, advance: Callable[[float], None]
) -> Iterator[PaperFigure]:
    """Figure 5, which shows one draw. Here: how often the highest peak is the true one."""
    hits = dict.fromkeys(("one order", "SA", "DC", "ML"), 0.0)
    accepted = 0
    for _ in range(draws):
        fit = bench.draw(rng, list(range(N_ORDERS)), FAINT_NOISE)
        lags = fit.search.ccfs.lags
        inside = (lags >= _LAG_RANGE[0]) & (lags <= _LAG_RANGE[1])
        values, near = fit.search.ccfs.values[:, inside], np.abs(lags[inside]) < 5 * BIN
        hits["one order"] += float(near[np.nan_to_num(values).argmax(axis=1)].mean())
        for name in ("SA", "DC", "ML"):
            combined = SCHEMES[name.lower()].combine(values, np.full(N_ORDERS, float(N_BINS)))
            hits[name] += float(near[combined.argmax()])
        accepted += fit.search.detection.star is not None
        advance(1 / draws)
    experiment = f"ten orders, noise {FAINT_NOISE:g}"
    for name, count in hits.items():
        yield PaperFigure(
            experiment, f"share with the true peak highest, {name}", count / draws, None
        )
    yield PaperFigure(experiment, "share with a significant peak", accepted / draws, None)


def uneven_orders(
    bench: PaperSetup, rng: np.random.Generator, draws: int, advance: Callable[[float], None]
) -> Iterator[PaperFigure]:
    """Figures 6 and 7, and the prominences quoted beside them."""
    lags: dict[str, list[float]] = {method: [] for method in PAPER_SCATTER_KMS}
    prominences: dict[str, list[float]] = {method: [] for method in PAPER_PROMINENCE}
    pulls = []
    for _ in range(draws):
        fit = bench.draw(rng, list(range(N_ORDERS)), 0.1 * np.arange(1.0, N_ORDERS + 1))
        for method, found in lags.items():
            solution = _solved(fit, method)
            if solution and solution.peak:
                found.append(solution.peak.lag)
                if method == "ml":
                    pulls.append(solution.peak.lag / solution.peak.error)
        for method, prominence in _prominences(fit, bench.template).items():
            prominences[method].append(prominence)
        advance(1 / draws)
    experiment = "ten orders, noise 0.1 i"
    bench.samples.update({k: np.array(v) for k, v in {**lags, experiment: pulls}.items()})
    for method, paper in PAPER_SCATTER_KMS.items():
        scatter = C_KMS * float(np.std(lags[method])) if lags[method] else None
        yield PaperFigure(experiment, f"scatter of {method.upper()}, km/s", scatter, paper)
    for method, paper in PAPER_PROMINENCE.items():
        mean = float(np.mean(prominences[method]))
        yield PaperFigure(experiment, f"prominence of {method.upper()}", mean, paper)
    yield from _pulls(experiment, np.array(pulls))
    counts = np.histogram(pulls, HISTOGRAM_EDGES)[0]
    edges = HISTOGRAM_EDGES
    for low, high, count in zip(edges[:-1], edges[1:], counts, strict=True):
        share = count / len(pulls) if pulls else None
        label = f"share of error / sigma in {low:g} to {high:g}"
        yield PaperFigure(experiment, label, share, float(ndtr(high) - ndtr(low)))


def _solved(stars: StarsFit, method: str) -> Solution | None:
    search = stars.search
    if search.detection.star is None:
        return None
    (star,) = stars_of(search.fit.model)
    return measure_star(
        stars.evidence, search.fit, star, search.detection, search.stray, method
    ).solution


def _prominences(fit: StarsFit, template: Template) -> dict[str, float]:
    """Peak over the standard deviation of the far parts of each combined CCF."""
    reach = (FAR_BINS[1] + 1) * BIN
    ccfs = fit.search.pixels.correlate(template.log.lines, (-reach, reach))
    bins = np.abs(ccfs.lags) / BIN
    far, result = (bins >= FAR_BINS[0]) & (bins <= FAR_BINS[1]), {}
    for method in PAPER_PROMINENCE:
        combined = SCHEMES[method].combine(ccfs.values, np.full(N_ORDERS, float(N_BINS)))
        result[method] = float(combined[bins < FAR_BINS[0]].max() / combined[far].std())
    return result


def _pulls(experiment: str, pulls: Floats) -> Iterator[PaperFigure]:
    mean, spread = (float(pulls.mean()), float(pulls.std())) if len(pulls) else (None, None)
    yield PaperFigure(experiment, "mean of error / sigma", mean, 0.0)
    yield PaperFigure(experiment, "std of error / sigma", spread, 1.0)
