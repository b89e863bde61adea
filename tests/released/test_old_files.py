"""Files as each format version wrote them. They are never rewritten: add a folder instead."""

import json
from pathlib import Path

import pytest
from astropy.table import Table

from tests.support.files import run

V1 = Path(__file__).parent / "v1"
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
