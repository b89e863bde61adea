"""The one test of presence: its odds, and what it finds."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from mlccf_cli.core.presence import judge
from tests.support import model_trials as trials
from tests.support.sky import STAR


@pytest.mark.parametrize(("size", "width"), [(4000, 2), (1500, 8)])
def test_noise_passes_as_often_as_the_odds_say(size, width):
    rng, searched, draws, odds = np.random.default_rng(5), 300, 1500, 0.04
    curves = gaussian_filter1d(rng.standard_normal((draws, size + searched)), width, mode="wrap")
    passed = sum(judge(x[:searched].max(), x[searched:], searched, odds).margin > 1 for x in curves)
    assert 0.6 < passed / (odds * draws) < 1.3


def test_a_skewed_sample_of_chance_asks_for_more():
    curve = gaussian_filter1d(np.random.default_rng(6).standard_normal(20_000), 2)
    skewed = np.exp(2 * curve) - np.exp(2 * curve).mean()
    assert judge(1, skewed, 500).needed > 1.3 * judge(1, curve, 500).needed


@pytest.mark.parametrize("kind", ["first", "second", "mismatched"])
def test_an_absent_light_is_not_found(kind):
    margins = trials.chance_margins(kind, 12)
    assert 0.3 < margins.max() < 1


def test_a_white_dwarf_with_five_lines_is_found_at_low_snr():
    assert trials.white_dwarfs_found(24) >= 23


@pytest.mark.parametrize("options", [{}, {"apart": 25.0, "stars": (STAR, STAR)}])
def test_a_companion_grows_more_significant_with_its_light_and_never_jumps(options):
    ratios = np.geomspace(0.004, 0.8, 12)
    growth = np.diff(np.log(trials.rising_companion(ratios, **options))) / np.diff(np.log(ratios))
    assert np.all(growth > 0)
    assert np.all(growth < 1.6)
