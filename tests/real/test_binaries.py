import numpy as np
import pytest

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
