import pytest
from astropy.io import fits

from tests.support.files import plain_file, run
from tests.support.sky import base_flux


@pytest.fixture
def saved(tmp_path, template_file, monkeypatch):
    """The rows of two exposures of one name, whose functions are now in ./ccfs."""
    monkeypatch.chdir(tmp_path)
    for seed, folder in enumerate(("red", "blue")):
        (tmp_path / folder).mkdir()
        plain_file(tmp_path / folder / "star.fits", flux=base_flux(seed=seed))
    return run("ccf", "red", "blue", "-t", template_file, "--save-ccf", "ccfs").rows


def test_each_and_together(saved):
    direct = sorted(float(row["rv_kms"]) for row in saved)
    each = run("combine", "ccfs", "--each").rows
    assert sorted(float(row["rv_kms"]) for row in each) == pytest.approx(direct, abs=1e-4)
    (both,) = run("combine", "ccfs", "--method", "dc", "--orders", "1-5").rows
    assert (both["n_orders"], both["method"], both["status"]) == ("10", "dc", "ok")
    assert direct[0] < float(both["rv_kms"]) < direct[1]


def test_saved_functions_are_not_replaced_unasked(saved, template_file):
    again = run("ccf", "red", "blue", "-t", template_file, "--save-ccf", "ccfs")
    assert again.exit_code == 2 and "--overwrite" in again.stderr


def test_bad_files_are_named_and_the_rest_combined(saved, tmp_path):
    good = next((tmp_path / "ccfs").iterdir())
    (tmp_path / "half.fits").write_bytes(good.read_bytes()[:20_000])
    (tmp_path / "future.fits").write_bytes(good.read_bytes())
    fits.setval("future.fits", "MLCCFFMT", value=99)
    result = run("combine", "half.fits", "ccfs", "red/star.fits", "future.fits")
    assert result.exit_code == 1
    assert result.rows[0]["n_orders"] == "10"
    for row, cause in zip(result.rows[1:], ("truncated", "--save-ccf", "Upgrade"), strict=True):
        assert row["status"] == "failed" and cause in row["message"]


def test_faint_exposures_end_to_end(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    faint = ["-n", 30, "--n-orders", 1, "--snr", 0.8, "--k", 0, "--span", 300, "--cosmics", 1]
    assert run("simulate", "spectra", "faint", *faint).exit_code == 0
    alone = run("ccf", "faint", "-t", "faint/template.fits", "--save-ccf", "ccfs")
    assert sum(row["flags"] == "no_peak" for row in alone.rows) > 20
    (row,) = run("combine", "ccfs").rows
    assert abs(float(row["rv_kms"]) - 12) < 3 * float(row["rv_err_kms"]) < 3
