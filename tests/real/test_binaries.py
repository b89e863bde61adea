import numpy as np
import pytest

from mlccf_cli import disentangle, todcor_series
from tests.support import multiple_trials as multiples
from tests.support.binary_trials import real_binary
from tests.support.files import run
from tests.support.trials import SUN, TRANSIT, rms


def test_the_tres_binary(data):
    rows, errors = real_binary("tres")
    assert len(rows) == 13
    assert rms(errors[:, 0]) <= 0.5
    assert rms(errors[:, 1]) <= 0.7


def test_the_apogee_binary(data):
    assert np.sum(np.all(np.abs(real_binary("apogee")[1]) < 3, axis=1)) >= 18


def test_optical_and_infrared_exposures_each_get_a_light_ratio(data):
    tres, apogee = (
        sorted((data / f"series/kic6778289_{name}_sb2").glob("*.fits"))[:3]
        for name in ("tres", "apogee")
    )
    rows = todcor_series([*tres, *apogee])
    assert [row.status for row in rows] == ["ok"] * 6
    assert rows[0].ratio < 0.3 < rows[-1].ratio


def test_hd189733_has_no_companion(data):
    """Every sixth exposure; ``make validate`` takes all."""
    rows = run("todcor", *sorted(TRANSIT.glob("*.fits"))[::6], "-t", SUN, "-j", 1).rows
    assert [(row["rv2_kms"], row["flags"]) for row in rows] == [("", "no_second_star")] * 6


@pytest.mark.parametrize("name", ["plain-1d/FEROS_Gl674.fits", "chiron/tchi*"])
def test_a_lopsided_instrument_profile_is_no_companion(data, name):
    for row in run("todcor", data / "formats" / name, "-j", 1).rows:
        assert row["rv_kms"] and not row["rv2_kms"]
        assert "Other exposures show a second star" not in row["message"]


def test_a_contact_pair_is_double_though_one_star_is_beyond_the_range(data):
    rows = run("ccf", data / "multiples/vfts352_giraffe", "-j", 1).rows
    assert len(rows) == 32
    assert all("double_lines" in row["flags"] for row in rows)


def test_a_cepheid_with_a_lopsided_line_is_one_star_with_a_velocity(data):
    rows = run("ccf", data / "multiples/deltacep_lhires", "-j", 1).rows
    assert len(rows) == 36
    assert all(row["rv_kms"] and "double_lines" not in row["flags"] for row in rows)


def test_the_contact_pair_of_o_stars_gives_its_amplitudes(data):
    rows, truth = multiples.real("vfts352_giraffe", multiples.VFTS_COLUMNS)
    assert multiples.where_apart(rows, truth, 300, 60) == (1, 0)
    assert multiples.vfts_amplitudes(multiples.vfts_orbit()) == pytest.approx(1, abs=0.08)


def test_the_contact_pair_is_disentangled(data):
    folder = data / "multiples/vfts352_giraffe"
    found = disentangle(folder, period=multiples.VFTS_PERIOD, circular=True)
    assert multiples.vfts_amplitudes(found.orbit) == pytest.approx(1, abs=0.08)
    apart = [row for row in found.results if abs(row.rv2_kms - row.rv_kms) > 300]
    assert len(apart) > 20
    assert not any("little_motion" in row.flags for row in apart)


def test_the_b_twins_in_the_small_cloud(data):
    rows, truth = multiples.real("bloem8-057_giraffe", ("rv_low_kms", "rv_high_kms"))
    assert multiples.where_apart(rows, truth, 110, 25) == (1, 0)
    five = sorted((data / "multiples/bloem8-057_giraffe").glob("*_0[3-7]_*"))
    assert all("double_lines" in row["flags"] for row in run("ccf", *five, "-j", 1).rows)


def test_a_cepheid_has_no_second_star(data):
    rows = multiples.real("deltacep_lhires", ("rv_kms",), coords=multiples.DELTA_CEP)[0]
    assert [row.rv2_kms for row in rows] == [None] * 36


def test_the_apogee_triple(data):
    columns = "rv_kms", "rv2_kms", "rv3_kms"
    rows, truth = multiples.real("kic6131659_apogee", columns, stars=3)
    apart = np.diff(np.sort(truth)).min(axis=1) > 20
    assert np.abs(multiples.velocities(rows, 3) - truth)[apart].max() < 4
    assert all("third_peak" in x.flags for x in multiples.real("kic6131659_apogee", columns)[0])
