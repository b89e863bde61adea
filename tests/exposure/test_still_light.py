"""The atmosphere, gas between the stars, the sky, and sunlight."""

import numpy as np
import pytest
from astropy.time import Time
from astropy.utils import iers

from mlccf_cli import measure
from mlccf_cli.frames.sunlight import find_skylight
from mlccf_cli.records.pointing import Pointing
from tests.support import air_trials as trials
from tests.support.files import plain_file, run
from tests.support.trials import rms

FULL_MOON, NEW_MOON, DUSK = 58_917.2, 58_932.2, 58_931.98


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        yield


@pytest.mark.parametrize("kind", ["interstellar", "nebular", "airglow"])
def test_self_follows_a_hot_binary_and_not_what_stands_still(kind):
    rows, scatter = trials.hot_binary(kind)
    assert scatter < 0.5 and "failed" not in {row.status for row in rows}


def test_sharp_lines_count_if_they_move_and_a_constant_star_is_measured():
    assert trials.hot_binary("sharp")[1] < 0.1
    assert trials.hot_binary("sharp", amplitude=0)[1] < 0.3


@pytest.mark.parametrize(("mjd", "cause"), [(FULL_MOON, "moonlight"), (DUSK, "twilight")])
def test_the_velocity_of_sunlight_is_astropys(mjd, cause):
    sky = find_skylight(Pointing(mjd, None, trials.SITE), 0)
    kms, sun_deg, _ = trials.sunlight_kms(Time(mjd, format="mjd"))
    assert sky.cause.startswith(cause)
    assert (sky.kms, sky.sun_deg) == (
        pytest.approx(kms, abs=0.005),
        pytest.approx(sun_deg, abs=0.25),
    )


def test_a_dark_night_has_no_sunlight():
    assert find_skylight(Pointing(NEW_MOON, None, trials.SITE), 0) is None


@pytest.mark.parametrize(
    ("mjd", "apart_kms", "share", "status"),
    [(FULL_MOON, 6, 0.15, "ok"), (FULL_MOON, -12, 0.1, "ok"), (DUSK, 30, 3, "warning")],
)
def test_sunlight_is_taken_out(data, mjd, apart_kms, share, status):
    sky_kms = trials.sunlight_kms(Time(mjd, format="mjd"))[0]
    rng, star = np.random.default_rng(0), trials.solar_light()
    exposure, truth = trials.under_sky(rng, mjd, star, apart_kms, share, sky_kms)
    row = measure(exposure, "sun")
    assert (row.status, row.flags, row.corrections) == (status, ("sunlight",), ("sunlight",))
    assert row.rv_kms == pytest.approx(truth, abs=0.06)


def test_twilight_alone_is_no_star(data):
    sky_kms = trials.sunlight_kms(Time(DUSK, format="mjd"))[0]
    exposure = trials.under_sky(np.random.default_rng(0), DUSK, lambda *x: 0, 0, 1, sky_kms)[0]
    row = measure(exposure, "sun")
    assert (row.status, row.flags, row.corrections) == ("warning", ("sunlight",), ())


def test_clean_exposures_under_the_moon_are_not(data):
    assert not any("sunlight" in row.flags for row in trials.clean_under_the_moon(20))


def test_a_star_off_the_slit_is_flagged_or_put_right(data):
    plain, moved = trials.off_the_slit(0), trials.off_the_slit(0, zero_point="tellurics")
    assert "telluric_offset" in plain.flags and plain.telluric_kms == pytest.approx(9, abs=1.5)
    assert "zero_point" in moved.corrections and moved.rv_kms == pytest.approx(30, abs=1.5)


def test_a_gas_cell_is_never_ok(tmp_path, template_file):
    path = plain_file(tmp_path / "a.fits", cards={"SPECSYS": "BARYCENT", "GASCELL": "in"})
    (row,) = run("ccf", path, "-t", template_file).rows
    assert row["status"] == "warning" and "gas_cell" in row["flags"]


def test_an_m_dwarf_through_a_slit_in_the_h_band(data):
    offsets, errors, limit, _ = trials.infrared_year("H", 0, count=8)
    assert rms(offsets) < 1.8 * limit and rms(offsets / errors) < 1.6
