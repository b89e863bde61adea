"""Effects in combination: sunlight, emission and interstellar gas, on one star and on two."""

import numpy as np
import pytest
from astropy.time import Time

from mlccf_cli import coadd, measure, measure_series, todcor
from tests.support import air_trials
from tests.support import model_trials as trials
from tests.support.trials import DATA

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="The Sun's spectrum is in ../shared/data")


@pytest.mark.parametrize("kind", ["made-up", "solar"])
@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("effect", trials.EFFECTS)
def test_each_effect_leaves_the_velocities_right(effect, count, kind):
    row, errors = trials.with_effects(effect, count, kind)
    assert np.abs(errors).max() < 0.06
    # The built-in Sun lies 0.35 km/s off the true one in the order of the sodium lines.
    assert row.status == "ok" or (kind == "solar" and row.flags[-1] == "orders_rejected")
    assert ("sunlight" in row.corrections) == ("moon" in trials.EFFECTS[effect])


@pytest.mark.parametrize(
    ("share", "star", "apart"), [(0.15, 0, 4.0), (0.08, 1, 5.0), (0.0, 0, 4.0)]
)
def test_twilight_beside_either_star_of_a_pair_is_fitted_or_flagged(share, star, apart):
    mjd, sun = 58_909.0, air_trials.solar_light()
    sky_kms = air_trials.sunlight_kms(Time(mjd, format="mjd"))[0]
    speeds = np.array([[0, 55], [-55, 0]][star]) + apart

    def pair(wave, rv):
        return sun(wave, rv + speeds[0]) + 0.4 * sun(wave, rv + speeds[1])

    exposure, rest = air_trials.under_sky(np.random.default_rng(0), mjd, pair, 0, share, sky_kms)
    row = todcor(exposure, "sun", tellurics=None)
    if row.status == "ok":
        assert [row.rv_kms, row.rv2_kms] == pytest.approx(rest + speeds, abs=0.1)
    assert ("sunlight" in row.flags) == (share > 0)


def test_sunlight_is_taken_out_of_a_series_that_is_its_own_template():
    exposures, truth = trials.moonlit_series()
    rows = measure_series(exposures, "self", tellurics=None)
    assert ["sunlight" in row.corrections for row in rows] == [False, True] * 4
    assert np.abs([row.rv_kms for row in rows] - truth).max() < 0.1


def test_a_template_of_moonlit_exposures_is_nearly_free_of_the_moonlight():
    clean = trials.moonlit_series(0.0, seed=1)[0][0]
    dark, moonlit = (
        measure(clean, coadd(trials.moonlit_series(moon)[0], tellurics=None), tellurics=None)
        for moon in (0.0, 0.25)
    )
    assert moonlit.rv_kms == pytest.approx(dark.rv_kms, abs=0.03)
    assert moonlit.rv_err_kms < 3 * dark.rv_err_kms  # With the moonlight left in, 16 times.
