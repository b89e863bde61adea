"""Files as each format version wrote them. They are never rewritten: add a folder instead."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from tests.support.files import run

V1 = Path(__file__).parent / "v1"
V2 = Path(__file__).parent / "v2"
WRITTEN = Table.read(V1 / "result.csv")


def assert_as_written(row):
    error = WRITTEN["rv_err_kms"][0]
    assert float(row["rv_kms"]) == pytest.approx(WRITTEN["rv_kms"][0], abs=0.5 * error)
    assert float(row["bjd_tdb"]) == pytest.approx(WRITTEN["bjd_tdb"][0], abs=1e-7)
    assert (row["object"], row["frame"]) == ("simulated", "barycentric")


def test_saved_functions():
    assert_as_written(run("combine", V1 / "exposure_001_ccf.fits").rows[0])


def test_plain_spectrum_and_template_and_no_column_is_lost():
    (row,) = run("ccf", V1 / "exposure_001.fits", "-t", V1 / "template.fits").rows
    assert_as_written(row)
    assert list(row)[: len(WRITTEN.colnames)] == WRITTEN.colnames


@pytest.mark.parametrize("extension", ["ecsv", "fits", "rdb", "json"])
def test_result_tables(extension):
    path = V1 / f"result.{extension}"
    rows = json.loads(path.read_text()) if extension == "json" else Table.read(path)
    assert_as_written(rows[0])
    assert rows[1]["flags"] == "unreadable"


def test_a_co_added_template():
    (row,) = run("ccf", V1 / "exposure_001.fits", "-t", V1 / "coadded.fits").rows
    written = Table.read(V1 / "coadded.fits", hdu="EXPOSURES")
    (own,) = written[written["FILE"] == "n/exposure_001.fits"]
    assert (float(row["rv_kms"]), row["flags"]) == (pytest.approx(own["RV"], abs=0.03), "relative")


def test_saved_sums_of_two_stars():
    (row,), written = (
        run("combine", V2 / "exposure_001_ccf.fits").rows,
        Table.read(V2 / "result.csv"),
    )
    assert list(row)[: len(written.colnames)] == written.colnames
    for name, error in (
        ("rv_kms", "rv_err_kms"),
        ("rv2_kms", "rv2_err_kms"),
        ("ratio", "ratio_err"),
    ):
        assert float(row[name]) == pytest.approx(written[name][0], abs=0.5 * written[error][0])


def test_resume_state(tmp_path, monkeypatch):
    """The state holds a row and a plan with a fitted rotation, of a file that is now gone."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(V1 / "resume_state.jsonl", ".rv.csv.resume")
    shutil.copy(V1 / "resumed.csv", "rv.csv")
    call = "ccf", V1 / "exposure_001.fits", "-t", V1 / "template.fits", "--vsini", "auto"
    assert run(*call, "-o", "rv.csv", "--resume").exit_code == 0
    (old,), rows = Table.read(V1 / "resumed.csv"), Table.read("rv.csv")
    assert sorted(rows["file"]) == sorted([old["file"], str(V1 / "exposure_001.fits")])
    assert list(rows["vsini_kms"]) == [old["vsini_kms"]] * 2
    assert old["rv_kms"] in rows["rv_kms"]


@pytest.mark.parametrize(("name", "options"), [("chosen", []), ("sun", ["-t", "sun"])])
def test_a_nightly_job_keeps_its_built_in_template(tmp_path, monkeypatch, name, options):
    """The state holds the first exposure. The table is what that release made of both."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(V1 / f"nightly/{name}.jsonl", ".rv.csv.resume")
    shutil.copy(V1 / "nightly/exposure_002.fits", ".")
    shutil.copy(V1 / f"nightly/{name}.csv", "rv.csv")
    result = run("ccf", "exposure_002.fits", *options, "-o", "rv.csv", "--resume")
    assert (result.exit_code, result.stderr) == (0, "")
    old, new = Table.read(V1 / f"nightly/{name}.csv"), Table.read("rv.csv")
    new.sort("file")
    assert list(new["rv_kms"]) == pytest.approx(list(old["rv_kms"]), abs=old["rv_err_kms"][1] / 5)
    assert list(new["template"]) == list(old["template"])
    assert list(new["snr"].mask) == list(new["exptime_s"].mask) == [True, False]


@pytest.mark.parametrize("extension", ["csv", "ecsv", "fits", "rdb", "json"])
def test_orbit_reads_the_result_tables(extension):
    (row,) = run("orbit", V1 / f"result.{extension}").rows
    assert (row["object"], row["n_epochs"], row["flags"]) == ("simulated", "1", "too_few_points")


LAST = Path(__file__).parent / "6b0f5d8"


def assert_same_velocities(new, old, share):
    for name in {"rv_kms", "rv2_kms"} & set(old.colnames):
        errors = np.ma.filled(old[name.replace("_kms", "_err_kms")], 1)
        offsets = np.ma.filled(new[name], 0) - np.ma.filled(old[name], 0)
        assert np.all(np.abs(offsets) <= share * errors)


@pytest.mark.parametrize("stars", ["one", "two"])
def test_saved_functions_of_the_last_release(stars):
    old = Table.read(LAST / stars / "ccf.csv")
    new = Table.read(run("combine", LAST / stars / "ccf.fits").stdout, format="csv")
    assert_same_velocities(new, old, 0.2)
    assert list(new["status"]) == list(old["status"])


@pytest.mark.parametrize(("command", "stars"), [("ccf", "one"), ("todcor", "two")])
def test_a_nightly_job_of_the_last_release_goes_on(tmp_path, monkeypatch, command, stars):
    """The state lacks one exposure. The table is what that release made of them all."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(LAST / stars / "state.jsonl", ".rv.csv.resume")
    shutil.copy(LAST / stars / "nightly.csv", "rv.csv")
    Path(stars).mkdir()
    added = shutil.copy(max((LAST / stars).glob("exposure*")), stars)
    assert run(command, added, "-o", "rv.csv", "--resume").exit_code == 0
    old, new = Table.read(LAST / stars / "nightly.csv"), Table.read("rv.csv")
    old.sort("file")
    new.sort("file")
    assert new.colnames[: len(old.colnames)] == old.colnames
    assert list(new["template"]) == list(old["template"])
    assert_same_velocities(new, old, 0.3)


@pytest.mark.parametrize("extension", ["csv", "ecsv", "fits", "rdb", "json"])
def test_the_last_releases_tables_give_its_orbit(extension):
    (row,) = run("orbit", LAST / f"result.{extension}").rows
    path = LAST / f"orbit.{extension}"
    old = (json.loads(path.read_text()) if extension == "json" else Table.read(path))[0]
    assert float(row["period_d"]) == pytest.approx(old["period_d"], abs=old["period_err_d"] / 10)


def test_the_last_releases_co_added_template():
    (row,) = run("ccf", LAST / "one/exposure_001.fits", "-t", LAST / "coadded.fits").rows
    written = Table.read(LAST / "coadded.fits", hdu="EXPOSURES")
    (own,) = written[written["FILE"] == "one/exposure_001.fits"]
    assert float(row["rv_kms"]) == pytest.approx(own["RV"], abs=own["RV_ERR"])
