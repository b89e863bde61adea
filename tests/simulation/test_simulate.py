from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from scipy.integrate import solve_ivp

from mlccf_cli import read
from mlccf_cli.simulation.orbit import Orbit
from tests.support.files import run

SAMPLE = Path(__file__).parents[2] / "sample_data"


def assert_matches_truth(folder, *arguments, template="template.fits", column="rv_kms"):
    truth = Table.read(folder / "truth.csv")
    rows = run("ccf", folder / "exposure*", "-t", folder / template, *arguments).rows
    assert len(rows) == len(truth)
    for row, true in zip(rows, truth, strict=True):
        assert abs(float(row["rv_kms"]) - true[column]) < 4 * float(row["rv_err_kms"])
        assert float(row["bjd_tdb"]) == pytest.approx(true["bjd_tdb"], abs=1e-7)
        assert "below_horizon" not in row["flags"]
    return rows, truth


def test_the_sample_night_is_small_and_is_what_the_defaults_write(tmp_path):
    assert sum(path.stat().st_size for path in SAMPLE.iterdir()) < 3e6
    rows, truth = assert_matches_truth(SAMPLE)
    assert {row["status"] for row in rows} == {"ok"}
    run("simulate", "spectra", tmp_path)
    assert list(Table.read(tmp_path / "truth.csv")["rv_kms"]) == pytest.approx(truth["rv_kms"])
    np.testing.assert_allclose(*(read(f / "template.fits").flux for f in (tmp_path, SAMPLE)), 1e-6)


def test_a_year_of_an_eccentric_orbit_from_a_given_star(tmp_path, template_file):
    orbit = ["--span", 365, "--period", 71, "--k", 30, "--eccentricity", 0.6]
    assert run("simulate", "spectra", tmp_path, "-t", template_file, *orbit).exit_code == 0
    _, truth = assert_matches_truth(tmp_path, "--bary", "compute")
    assert np.ptp(truth["berv_kms"]) > 40 and np.ptp(truth["rv_kms"]) > 20


def test_a_second_star(tmp_path):
    binary = ["-n", 2, "--ratio", 0.6, "--k", 40, "--k2", 60, "--period", 1000, "--omega", 0]
    run("simulate", "spectra", tmp_path, *binary)
    _, truth = assert_matches_truth(tmp_path)
    assert_matches_truth(
        tmp_path, "--rv-range", "-90:0", template="template2.fits", column="rv2_kms"
    )
    assert (truth["rv_kms"][0], truth["rv2_kms"][0]) == pytest.approx((52, -48), abs=0.01)


def test_the_seed_decides_the_noise_and_snr_its_size(tmp_path):
    fluxes = []
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        run("simulate", "spectra", tmp_path / name, "-n", 2, "--seed", seed, "--cosmics", 0)
        fluxes.append(read(tmp_path / name / "exposure_001.fits").flux)
    assert np.array_equal(fluxes[0], fluxes[1]) and not np.array_equal(fluxes[0], fluxes[2])
    assert np.sqrt(np.sort(fluxes[0][-1])[-60]) == pytest.approx(100, rel=0.03)


def test_an_earlier_night_is_neither_overwritten_nor_mixed_in(tmp_path):
    run("simulate", "spectra", tmp_path, "-n", 2)
    assert run("simulate", "spectra", tmp_path, "-n", 2).exit_code == 2
    assert "exposure_002" in run("simulate", "spectra", tmp_path, "-n", 1, "--overwrite").stderr


def test_the_orbit_obeys_newton():
    e, omega, times = 0.6, np.radians(40), np.linspace(0, 2 * np.pi, 9)

    def gravity(t, state):
        return [*state[2:], *(-state[:2] / np.hypot(*state[:2]) ** 3)]

    start = [1 - e, 0, 0, np.sqrt((1 + e) / (1 - e))]
    path = solve_ivp(gravity, (0, 2 * np.pi), start, t_eval=times, rtol=1e-10, atol=1e-12)
    receding = (path.y[2] * np.sin(omega) + path.y[3] * np.cos(omega)) * np.sqrt(1 - e**2)
    orbit = Orbit(2 * np.pi, 0.0, e, 40)
    assert [orbit.shape(t) for t in times] == pytest.approx(receding, abs=1e-6)


def test_the_papers_experiments_on_a_made_up_star(tmp_path):
    rows = run("simulate", "paper", "--draws", 800, "--plot", tmp_path).rows
    assert sorted(path.name[6] for path in tmp_path.glob("figure*.png")) == list("12345678")
    companion = [float(row["measured"]) for row in rows if "share found" in row["quantity"]]
    assert max(companion[::2]) < 0.04
    assert companion[1::2] == [1, 1, 1]
    found = {(row["experiment"], row["quantity"]): float(row["measured"]) for row in rows}
    for noise in (0.05, 0.1, 0.2):
        assert found[f"one order, noise {noise}", "std of error / sigma"] == pytest.approx(
            1, abs=0.08
        )
    faint = {key[1].split(", ")[-1]: value for key, value in found.items() if "3.5" in key[0]}
    assert faint["one order"] < 0.5 < faint["ML"]
    uneven = {key[1]: value for key, value in found.items() if "0.1 i" in key[0]}
    assert uneven["scatter of ML, km/s"] < uneven["scatter of SA, km/s"] / 1.3
    assert uneven["prominence of ML"] > uneven["prominence of DC"] > uneven["prominence of SA"]
