"""``mlccf orbit``: tables in, a table and a picture out."""

import re

import numpy as np
import pytest
from astropy.table import Table

from mlccf_cli import fit_orbit, measure_series
from tests.support.files import run
from tests.support.orbit_trials import EPOCH, keplerian, nights

BJD = nights(np.random.default_rng(2), 24, 60)
RV = keplerian(BJD, 7.7, 20, 0.2, 1, EPOCH) + np.random.default_rng(3).normal(0, 0.3, 24)
LINES = [f"{bjd},{rv},0.3" for bjd, rv in zip(BJD, RV, strict=True)]
HEAD = "bjd_tdb,rv_kms,rv_err_kms"


def written(path, *lines):
    path.write_text("\n".join(lines))
    return path


@pytest.fixture(scope="module")
def night(tmp_path_factory):
    folder = tmp_path_factory.mktemp("orbit")
    shape = "--n-orders", 2, "--pixels", 1024, "-n", 16
    run("simulate", "spectra", folder, *shape, "--k", 9, "--period", 6.1, "--span", 20)
    return folder


@pytest.mark.parametrize("name", ["csv", "tsv", "ecsv", "fits", "json", "rdb", "csv.gz"])
def test_from_spectra_to_an_orbit_in_every_format(night, tmp_path, name):
    path = tmp_path / f"rv.{name}"
    run("ccf", night, tmp_path / "gone.fits", "-t", night / "template.fits", "-o", path, "-j", 1)
    result = run("orbit", path, "--period-range", "2:30")
    (row,) = result.rows
    assert (result.exit_code, row["status"], row["n_epochs"]) == (0, "ok", "16")
    assert (float(row["period_d"]), float(row["k_kms"])) == pytest.approx((6.1, 9), abs=0.03)


def test_results_serve_as_a_table(night):
    (row,) = fit_orbit(measure_series(night, night / "template.fits"), period_range=(2, 30))
    assert (row.object, row.k_kms) == ("simulated", pytest.approx(9, abs=0.03))


def test_the_picture_and_the_terminal(tmp_path):
    path = written(tmp_path / "a.csv", f"object,{HEAD}", *(f"Ab,{x}" for x in LINES))
    lines = run("orbit", path, "--plot", tmp_path, "--format", "table").stdout.splitlines()
    assert max(map(len, lines)) <= 80 and lines[-1] == "1 fitted, 0 warned, 0 failed."
    assert (tmp_path / "Ab_orbit.png").stat().st_size > 20_000


def test_tables_are_joined_as_one_star_on_request(tmp_path):
    one = written(tmp_path / "a.csv", f"object,{HEAD}", *(f"Ab,{x}" for x in LINES[::2]))
    two = written(tmp_path / "b.csv", f"object,{HEAD}", *(f"Cd,{x}" for x in LINES[1::2]))
    assert [row["object"] for row in run("orbit", one, two).rows] == ["Ab", "Cd"]
    (row,) = run("orbit", one, two, two, "--one-star").rows
    assert (row["n_epochs"], row["zero_points"].count("=")) == ("24", 2)


@pytest.mark.parametrize(
    ("lines", "words"),
    [
        (["bjd_tdb,rv_kms", "1,2"], "no column rv_err_kms"),
        ([HEAD, *LINES, "2460100,fast,0.3"], "rv_kms is 'fast'"),
        ([HEAD, *LINES, "2460100,3,0"], "an error above zero"),
        (
            [f"{HEAD},frame", *(f"{x},barycentric" for x in LINES), "1,2,3,as-given"],
            "frames are mixed",
        ),
        ([HEAD, *LINES, "10100.5,3,0.3"], "two zeros"),
        ([HEAD, ",3,0.3"], "bjd_tdb is empty in line 2"),
        ([""], "a.csv"),
    ],
)
def test_a_bad_table_is_told_its_fault(tmp_path, lines, words):
    result = run("orbit", written(tmp_path / "a.csv", *lines))
    assert result.exit_code == 1 and words in result.stderr


def test_rows_without_a_time_or_a_correction_are_flagged(tmp_path):
    lines = (f"{x},as-given" for x in [*LINES, ",3,0.3"])
    (row,) = run("orbit", written(tmp_path / "a.csv", f"{HEAD},frame", *lines)).rows
    assert (row["n_epochs"], row["status"], row["flags"]) == ("24", "warning", "no_berv;no_time")


@pytest.fixture(scope="module")
def paper(tmp_path_factory):
    """Two planets, with all that a paper needs."""
    folder, rng = tmp_path_factory.mktemp("paper"), np.random.default_rng(7)
    bjd = nights(rng, 40, 150)
    rv = keplerian(bjd, 23, 30, 0, 1, EPOCH) + keplerian(bjd, 4.1, 9, 0, np.pi / 2, EPOCH)
    lines = (f"HD_1,{t},{v},1" for t, v in zip(bjd, rv + rng.standard_normal(40), strict=True))
    path = written(folder / "a.csv", "object,bjd,rv_ms,err", *lines)
    known = "--known", f"period_d=4.1,t_conj_bjd={EPOCH}+-0.01"
    return folder, ("orbit", path, *known, "--companions", 2, "--circular", "--star-mass", "1+-0.1")


def test_samples_residuals_and_pictures(paper):
    folder, call = paper
    files = "--posterior", folder / "samples.ecsv", "--residuals", folder / "left.fits"
    result = run(*call, *files, "--plot", folder, "--max-steps", 150)
    assert (result.exit_code, [row["companion"] for row in result.rows]) == (0, ["1", "2"])
    samples, left = (Table.read(x) for x in files[1::2])
    for row in result.rows:
        own = samples["k_kms"][samples["companion"] == int(row["companion"])]
        listed = [float(row[f"k{x}_kms"]) for x in ("_low", "", "_high")]
        assert np.percentile(own, [15.87, 50, 84.13]) == pytest.approx(listed, abs=1e-6)
    assert np.array(left["rv_kms"] - left["model_kms"]) == pytest.approx(left["residual_kms"])
    assert np.std(left["residual_kms"]) == pytest.approx(0.001, rel=0.3)
    phase = (np.array(left["bjd_tdb"]) - float(result.rows[0]["t_peri_bjd"])) / 4.1 % 1
    assert phase == pytest.approx(left["phase"], abs=1e-5)
    assert all((folder / f"HD_1_{x}.png").stat().st_size > 20_000 for x in ("orbit", "corner"))
    assert "Give --overwrite" in run(*call, *files).stderr


def test_latex_and_the_terminal_list_each_companion(paper):
    folder, call = paper
    run(*call, "-o", folder / "table.tex")
    latex = (folder / "table.tex").read_text()
    assert latex == run(*call, "--format", "latex").stdout and r"of HD\_1," in latex
    (line,) = (x for x in latex.splitlines() if x.startswith(r"$K$ (m\,s$^{-1}$)"))
    amplitudes = re.findall(r"\$([\d.]+) \\pm 0\.\d\d\$", line)
    assert list(map(float, amplitudes)) == pytest.approx([9, 30], abs=0.7)
    lines = run(*call, "--format", "table").stdout.splitlines()
    assert max(map(len, lines)) <= 80 and "companion 2" in lines[0]


def test_columns_that_are_set_for_spectra_do_not_reach_it(tmp_path, monkeypatch):
    monkeypatch.setenv("MLCCF_COLUMNS", "wave=1,flux=2")
    assert run("orbit", written(tmp_path / "a.csv", HEAD, *LINES)).exit_code == 0
