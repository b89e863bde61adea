"""Activity indicators, the secular drift, and the columns that describe an exposure."""

import math

import numpy as np
import pytest

from mlccf_cli import Spectrum, measure_series
from tests.support.air_trials import dips
from tests.support.files import SKY, plain_file, run
from tests.support.indicator_trials import injected
from tests.support.sky import STAR, Lines, base, spectrum

RED = Lines(2, 6380, 6540)
WAVE = np.arange(6400, 6620, 0.03)


def test_an_injected_slope_and_blur_come_back():
    (crx, dlw), pulls = injected(60)
    assert (crx, dlw) == (pytest.approx(0.2, abs=0.025), pytest.approx(0.32, rel=0.04))
    assert list(pulls) == pytest.approx([1, 1], abs=0.25)


def test_h_alpha_is_measured_in_the_stars_frame():
    def star(wave, rv=0.0):
        return RED(wave, rv) * (1 - dips(wave, [6562.808], 0.7, 25, rv))

    rng, fine = np.random.default_rng(0), np.arange(6380, 6640, 0.02)
    template = Spectrum(fine, star(fine), medium="air", frame="rest")
    noisy = (star(WAVE, rv) + rng.normal(0, 0.005, len(WAVE)) for rv in [0, 90] * 10)
    exposures = [spectrum(WAVE, flux, medium="air") for flux in noisy]
    rows = measure_series(exposures, template, indicators=True, tellurics=None)
    expected = 1 - 0.7 * 25 * math.sqrt(2 * math.pi) * math.erf(40 / 25 / math.sqrt(2)) / 80
    values = [row.halpha for row in rows]
    assert values == pytest.approx([expected] * 20, rel=0.005)
    assert np.std(values) == pytest.approx(rows[0].halpha_err, rel=0.4)
    assert (rows[0].na_d, rows[0].ca_hk, rows[0].ca_irt) == (None, None, None)


def test_indicators_change_nothing_else():
    plain, more = (measure_series([base()], STAR.template, indicators=x)[0] for x in (False, True))
    assert more.crx_kms is not None and plain.crx_kms is None
    assert (more.rv_kms, more.rv_err_kms, more.flags) == (
        plain.rv_kms,
        plain.rv_err_kms,
        plain.flags,
    )


def test_the_secular_drift_of_barnards_star(tmp_path, template_file):
    call = "ccf", plain_file(tmp_path / "a.fits", cards=SKY), "-t", template_file
    coords = "--coords", "05:30:00 -00:30:00 -801.55 10362.39 546.98"
    (plain,), (less,) = run(*call, *coords).rows, run(*call, *coords, "--remove-secular").rows
    assert float(less["secular_kms_yr"]) == pytest.approx(0.004538, rel=0.002)
    assert float(less["secular_epoch"]) == 2000 and plain["secular_kms_yr"] == ""
    drift = float(plain["rv_kms"]) - float(less["rv_kms"])
    assert drift == pytest.approx(20.16 * 0.004538, rel=0.003)
    (row,) = run(*call, "--remove-secular").rows
    assert "no_secular" in row["flags"] and "no parallax" in row["message"]


def test_the_columns_of_an_exposure(tmp_path, template_file):
    path = plain_file(tmp_path / "a.fits", cards={**SKY, "INSTRUME": "Mine"})
    (row,) = run("ccf", path, "-t", template_file).rows
    assert (row["instrument"], float(row["exptime_s"])) == ("mine", 1800)
    assert float(row["snr"]) == pytest.approx(100, rel=0.1)


def test_a_jump_of_the_zero_point_splits_the_label(tmp_path, template_file):
    (toml := tmp_path / "mine.toml").write_text("jumps = [2020-06-01]")
    for year in (2020, 2021):
        plain_file(tmp_path / f"{year}.fits", cards={**SKY, "DATE-OBS": f"{year}-03-01T02:00:00"})
    rows = run("ccf", tmp_path, "-t", template_file, "--instrument", toml).rows
    assert [row["instrument"] for row in rows] == ["mine_pre2020", "mine_post2020"]
