"""A cosmic ray does not change an activity index, and a flare does."""

import numpy as np
import pytest

from mlccf_cli import Spectrum, Template, measure
from mlccf_cli.exposure.index_spikes import find_hits
from tests.support.air_trials import dips
from tests.support.sky import C, Lines, spectrum

SPANS = (3885, 4015), (5870, 5920), (6540, 6590), (8480, 8680)
CORES = [3933.664, 3968.470, 5889.951, 5895.924, 6562.808, 8498.02, 8542.09, 8662.14]
LINES = Lines(3, 3800, 8800, 0.5)
WAVE = [np.arange(low, high, 0.02 * low / 6540) for low, high in SPANS]
INDICES = ("ca_hk", "na_d", "halpha", "ca_irt")


def star(wave, rv=0.0):
    return LINES(wave, rv) * (1 - dips(wave, CORES, 0.75, 14, rv))


@pytest.fixture(scope="module")
def indices():
    template = Template(Spectrum(WAVE, [star(x) for x in WAVE], medium="air", frame="rest"))
    rng = np.random.default_rng(0)
    clean = [star(x, 20) + rng.normal(0, 0.01, len(x)) for x in WAVE]

    def of(added, with_errors=False):
        flux = [x + added(wave) for x, wave in zip(clean, WAVE, strict=True)]
        error = [0.01 * np.sqrt(np.maximum(x, 1)) for x in flux] if with_errors else None
        exposure = spectrum(WAVE, flux, error=error, medium="air")
        row = measure(exposure, template, indicators=True, tellurics=None)
        return np.array([getattr(row, name) for name in INDICES])

    return of, of(lambda wave: 0)


def hits(places, shape):
    def added(wave):
        extra = np.zeros(len(wave))
        for place in np.searchsorted(wave, np.array(places) * (1 + 20 / C)):
            if 0 < place < len(wave):
                extra[place : place + len(shape)] += shape
        return extra

    return added


@pytest.mark.parametrize(
    ("places", "shape", "with_errors"),
    [
        (CORES, [5, 5], False),
        (CORES, [1, 4, 1.2], True),
        ([3901, 5885, 6567.19, 8505], [20, 20], False),
        (np.add(CORES, 0.15), [0.8, 0.9, 0.7, 0.8], True),
    ],
)
def test_no_index_is_changed_by_a_hit(indices, places, shape, with_errors):
    of, clean = indices
    assert of(hits(places, shape), with_errors) == pytest.approx(clean, rel=0.015)


def test_a_flare_adds_its_whole_area(indices):
    of, clean = indices
    flared = of(lambda wave: dips(wave, [6562.808], 3.0, 2.0, 20))
    reference = np.mean(star(np.r_[6556.24:6560.62:0.01, 6565.0:6569.38:0.01]))
    area = 3.0 * 2.0 * np.sqrt(2 * np.pi) / 80 / reference
    assert flared[2] - clean[2] == pytest.approx(area, rel=0.02)


@pytest.mark.parametrize("fwhm_pixels", [2.0, 2.3, 3.0, 5.0])
def test_a_line_as_sharp_as_a_spectrograph_can_be_is_no_hit(fwhm_pixels):
    rng, pixels = np.random.default_rng(1), np.arange(120.0)
    for _ in range(100):
        offsets = (pixels - rng.uniform(55, 65)) / fwhm_pixels
        flux = 1 + 10 ** rng.uniform(-0.5, 1.3) * 0.5 ** (4 * offsets**2)
        noise = np.full(len(flux), 0.01)
        assert not find_hits(flux + rng.normal(0, noise), noise, 1.0).any()
