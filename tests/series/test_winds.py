"""Lines that do not show the star's velocity: half filled with emission, or made in a wind."""

import numpy as np
import pytest

from mlccf_cli import measure_series, read, todcor_series
from tests.support.sky import C, spectrum
from tests.support.star_trials import blurred, log_grid
from tests.support.trials import SYNTHETIC

WAVE, ALPHA, HELIUM = np.arange(6500, 6700, 0.1), 6562.8, 6678.15
PHOTOSPHERE = [(ALPHA, -0.25, 0, 400), (HELIUM, -0.08, 0, 150)]


def measured(parts, seed=0):
    """Each part is a Gaussian: its line, its height, its velocity from the star's, its sigma."""
    flux = 1 + np.random.default_rng(seed).normal(0, 0.005, len(WAVE))
    for line, height, kms, sigma in parts:
        flux += height * np.exp(-0.5 * ((C * (WAVE / line - 1) - 20 - kms) / sigma) ** 2)
    return measure_series(spectrum(WAVE, flux, medium="air"))[0]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("emission", [(0.15, -150, 80), (0.08, 200, 120)])
def test_a_half_filled_line_gives_the_right_velocity_or_is_not_ok(emission, seed):
    row = measured([*PHOTOSPHERE, (ALPHA, *emission)], seed)
    assert row.status != "ok" or abs(row.rv_kms - 20) < 25


@pytest.mark.parametrize(
    "wind", [[(0.5, 30, 60), (-0.5, -70, 35)], [(0.2, 60, 80), (-0.4, -120, 60)]]
)
def test_a_wind_is_left_out_and_a_clean_line_gives_the_velocity(wind):
    row = measured([(HELIUM, -0.1, 0, 30), *((ALPHA, *x) for x in wind)])
    assert (row.rv_kms, row.flags) == (pytest.approx(20, abs=3), ("emission",))


@pytest.mark.parametrize(("blue", "stronger"), [(-170, 1), (-300, 0.4)])
def test_with_every_line_in_a_wind_no_row_is_ok(blue, stronger):
    alpha = [(ALPHA, 8 * stronger, 15, 70), (ALPHA, -0.8, blue, 45)]
    helium = [(HELIUM, 0.6 * stronger, 15, 60), (HELIUM, -0.5, blue + 20, 40)]
    assert measured(alpha + helium).status != "ok"


def test_an_even_disc_with_clean_helium_stays_right():
    row = measured([*PHOTOSPHERE, (ALPHA, 0.8, 110, 70), (ALPHA, 0.8, -110, 70)])
    assert (row.rv_kms, row.status) == (pytest.approx(20, abs=10), "ok")


@pytest.mark.parametrize("height", [1, 2])
def test_a_pair_with_emission_at_h_beta_keeps_both_stars(data, height):
    model, fine, wave = read(SYNTHETIC), log_grid(4740, 5010, 0.5), log_grid(4760, 4990, 6.0)
    sun = blurred(fine, np.interp(fine, model.wave, model.flux), resolution=20_000)
    one, two = (np.interp(wave / (1 + rv / C), fine, sun) for rv in (-40, 50))
    flux = (one + 0.5 * two) / 1.5 + np.random.default_rng(height).normal(0, 0.01, len(wave))
    emission = height * np.exp(-0.5 * (C * (wave / 4861.3 - 1) / 80) ** 2)
    (clean,) = todcor_series(spectrum(wave, flux, medium="air"), exclude=[(4855, 4867.5)])
    (row,) = todcor_series(spectrum(wave, flux + emission, medium="air"))
    assert [row.rv_kms, row.rv2_kms] == pytest.approx([-40, 50], abs=1.5)
    assert row.rv_kms == pytest.approx(clean.rv_kms, abs=clean.rv_err_kms)
    assert row.rv2_kms == pytest.approx(clean.rv2_kms, abs=clean.rv2_err_kms)
    assert set(row.flags) - set(clean.flags) == {"emission"}
    (row,) = todcor_series(spectrum(wave, flux + emission, medium="air"), "sun")
    assert row.ratio == pytest.approx(0.5, abs=0.1)
