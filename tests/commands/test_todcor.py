from dataclasses import replace

import numpy as np
import pytest
from astropy.table import QTable, Table

from tests.support import binary_trials as trials
from tests.support.binary_trials import SECOND, column, observe
from tests.support.files import plain_file, run
from tests.support.sky import ECHELLE, STAR

CARDS = {"OBJECT": "pair", "SPECSYS": "BARYCENT"}
TRUTH = np.array([[40.0, -50], [-30, 45], [1.5, -2], [20, -26], [-2, 3]])


def write_series(folder, stars, ratio, snr=100):
    rng = np.random.default_rng(0)
    folder.mkdir()
    for i, pair in enumerate(TRUTH):
        exposure = observe(rng, *pair, ratio, snr, stars)
        plain_file(folder / f"{i}.fits", exposure.wave, exposure.flux, CARDS)
    return folder


def template_of(star, path):
    return plain_file(path, star.spectrum().wave, star.spectrum().flux, {"SPECSYS": "SOURCE"})


def pulls(rows):
    found = np.transpose([column(rows, "rv_kms"), column(rows, "rv2_kms")])
    return (found - TRUTH) / np.transpose([column(rows, "rv_err_kms"), column(rows, "rv2_err_kms")])


def test_a_series_shares_its_ratio_which_resolves_the_blends(tmp_path, template_file):
    night = write_series(tmp_path / "night", (STAR, STAR), 0.6, snr=200)
    saving = "--save-ccf", tmp_path / "ccf", "--per-order", tmp_path / "orders.csv"
    result = run("todcor", night, "-t", template_file, *saving)
    assert (result.exit_code, result.stderr) == (0, "")
    assert np.abs(pulls(result.rows)).max() < 4
    assert list(set(column(result.rows, "ratio"))) == [pytest.approx(0.6, rel=0.01)]
    assert [row["flags"] for row in result.rows] == ["", "", "blended", "", "blended"]
    assert "rv2_err_kms" in (tmp_path / "orders.csv").read_text().splitlines()[0]
    again = run("combine", tmp_path / "ccf", "--each").rows
    assert pulls(again) == pytest.approx(pulls(result.rows), abs=0.3)
    screen = run("todcor", night, "-t", template_file, "--format", "table").stdout
    assert "RV2 km/s" in screen
    assert max(map(len, screen.splitlines())) <= 80


def test_the_pair_is_chosen_from_a_bank_and_each_star_gets_its_rotation(tmp_path):
    night = write_series(tmp_path / "n", (trials.spun(SECOND, 25), trials.spun(STAR, 8)), 0.4)
    (tmp_path / "bank").mkdir()
    for name, star in (("a", STAR), ("b", SECOND), ("c", replace(STAR, seed=3))):
        template_of(star, tmp_path / "bank" / f"{name}.fits")
    rows = run("todcor", night, "-t", tmp_path / "bank", "--vsini", "auto").rows
    assert {(row["template"][-6], row["template2"][-6]) for row in rows} == {("b", "a")}
    assert list(set(column(rows, "vsini_kms"))) == [pytest.approx(25, rel=0.05)]
    assert list(set(column(rows, "vsini2_kms"))) == [pytest.approx(8, rel=0.1)]
    assert np.abs(pulls(rows)).max() < 4


def test_a_giant_shows_its_faint_companion_against_itself(tmp_path):
    rows, truth = trials.giant_series(tmp_path)
    errors = column(rows, "rv2_kms") - truth[:, 1]
    assert np.sum(np.abs(errors) < 1.5) >= 19
    assert not any("little_motion" in row["flags"] for row in rows)
    assert np.std(column(rows, "rv_kms") - truth[:, 0]) < 1.6 * column(rows, "rv_err_kms").mean()


def test_lines_that_the_companion_lacks_leave_no_ghost_in_the_sum(tmp_path):
    red = np.linspace(0, 1, ECHELLE.n_orders)[:, None] > 0.25
    phases, rng = (np.arange(6) + 0.3) / 6, np.random.default_rng(0)
    rows, errors = trials.against_itself(tmp_path, rng, phases, 0.06, 250, lined=red)
    assert np.abs(errors).max() < 0.3
    assert {row["flags"] for row in rows} == {""}


def test_a_companion_that_barely_moves_is_flagged_against_itself(tmp_path):
    night, saved = tmp_path / "night", tmp_path / "ccf"
    night.mkdir()
    phases, rng = np.linspace(0.07, 0.078, 4), np.random.default_rng(0)
    rows, errors = trials.against_itself(night, rng, phases, 0.15, 300, "--save-ccf", saved)
    assert np.nanmax(np.abs(errors / column(rows, "rv2_err_kms"))) > 4
    for found in (rows, run("combine", saved, "--each").rows):
        paired = [row for row in found if row["rv2_kms"]]
        assert paired
        assert all("little_motion" in row["flags"] for row in paired)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["-T", "self"], "Only the first"),
        (["--ratio", "-1"], "between"),
        (["-T", "missing.fits"], "missing.fits"),
    ],
)
def test_wrong_calls(template_file, arguments, cause):
    result = run("todcor", template_file, "-t", template_file, *arguments)
    assert result.exit_code == 2
    assert cause in result.stderr


@pytest.mark.parametrize("suffix", ["ecsv", "fits"])
def test_tables_open_in_astropy_with_units_and_empty_cells(tmp_path, template_file, suffix):
    for name, ratio in (("a", 0.0), ("b", 0.5)):
        exposure = observe(np.random.default_rng(0), 40.0, -50.0, ratio, 100, (STAR, STAR))
        plain_file(
            tmp_path / f"{name}.fits", exposure.wave, exposure.flux, CARDS | {"OBJECT": name}
        )
    run("todcor", tmp_path, "-t", template_file, "-o", path := tmp_path / f"rv.{suffix}")
    assert Table.read(path)["rv2_kms"].mask.tolist() == [True, False]
    QTable.read(path).write(path, overwrite=True)
    row = QTable.read(path)[1]
    assert float((row["rv_kms"] - row["rv2_kms"]).to_value("m/s")) == pytest.approx(90_000, abs=100)
    assert float(row["ratio_wave_angstrom"].to_value("nm")) == pytest.approx(520, abs=10)


@pytest.mark.parametrize(("ratio", "first"), [(0.4, 0), (2.5, 1)])
def test_a_given_ratio_says_which_star_is_first(tmp_path, template_file, ratio, first):
    exposure = observe(
        np.random.default_rng(0), 40.0, -50.0, 0.4, 100, (trials.spun(STAR, 40), STAR)
    )
    plain_file(tmp_path / "a.fits", exposure.wave, exposure.flux, CARDS)
    (row,) = run("todcor", tmp_path, "-t", template_file, "--vsini", "auto", "--ratio", ratio).rows
    assert (float(row["rv_kms"]), row["flags"]) == (pytest.approx(TRUTH[0, first], abs=0.3), "")
