"""A series that is resumed after a poor first night."""

import csv
from functools import cache

import numpy as np
import pytest

from mlccf_cli import read
from tests.support.files import plain_file, run
from tests.support.star_trials import blurred, log_grid
from tests.support.trials import SYNTHETIC

GOOD = [(-20.0, 35.0), (30.0, -42.0), (-35.0, 52.0)]


@cache
def sun():
    model, wave = read(SYNTHETIC), log_grid(5080, 5420, 0.5)
    return wave, blurred(wave, np.interp(wave, model.wave, model.flux), resolution=45_000)


def write_pair(path, velocities, snr, seed):
    wave, rng = log_grid(5100, 5400, 2.5), np.random.default_rng(seed)
    one, two = (np.interp(wave / (1 + rv / 299_792.458), *sun()) for rv in velocities)
    flux = (one + 0.7 * two) / 1.7 + rng.standard_normal(len(wave)) / snr
    plain_file(path, wave, flux, {"OBJECT": "pair", "SPECSYS": "BARYCENT", "AIRORVAC": "air"})


def resumed(folder):
    table = folder.with_name("rv.csv")
    result = run("todcor", folder, "-o", table, "--resume", "-j", 1)
    return list(csv.DictReader(table.read_text().splitlines())), result.stderr


def two_nights(folder, velocities, snr, seed):
    folder.mkdir()
    write_pair(folder / "a.fits", velocities, snr, seed)
    first = resumed(folder)[0]
    for i, both in enumerate(GOOD[:2]):
        write_pair(folder / f"b{i}.fits", both, 100, i)
    said = resumed(folder)[1]
    write_pair(folder / "c.fits", GOOD[2], 100, 9)
    rows, later = resumed(folder)
    found = [[float(row[x]) for x in ("rv_kms", "rv2_kms")] for row in rows[1:]]
    assert np.array(found) == pytest.approx(np.array(GOOD), abs=0.6)
    assert [row["status"] for row in rows[1:]] == ["ok"] * 3
    assert "chosen again" not in later
    return first[0], rows, said


@pytest.mark.parametrize(
    ("velocities", "snr", "seed"), [((-12, 14), 1.5, 1), ((12, -14), 1.0, 2), ((3, 4), 100, 3)]
)
def test_a_choice_on_a_poor_exposure_is_made_again(data, tmp_path, velocities, snr, seed):
    first, rows, said = two_nights(tmp_path / "night", velocities, snr, seed)
    assert ("chosen again" in said) == bool(first["rv_kms"])
    assert len({(row["template"], row["template2"]) for row in rows}) == 1


def test_a_good_first_exposure_keeps_its_row_and_later_ones_share_a_ratio(data, tmp_path):
    first, rows, said = two_nights(tmp_path / "night", (25, -30), 100, 4)
    assert (rows[0], said) == (first, "")
    assert len({row["ratio"] for row in rows[1:]}) == 1
    assert float(rows[1]["ratio"]) == pytest.approx(0.7, abs=0.07)
