import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlccf_cli import MlccfError, measure, read
from tests.support.files import SKY, SKY_BERV, SKY_BJD, SKY_SHIFT, image_file, plain_file
from tests.support.sky import BASE_WAVE, STAR, base_flux

TWENTY = pytest.approx(20.0, abs=0.02)


@pytest.mark.parametrize(("unit", "factor"), [(None, 1), ("nm", 0.1), ("um", 1e-4), ("m", 1e-10)])
def test_wavelength_units(tmp_path, unit, factor):
    path = plain_file(tmp_path / "a.fits", BASE_WAVE * factor, unit=unit)
    assert measure(read(path), STAR.template).rv_kms == TWENTY


@pytest.mark.parametrize(
    "cards",
    [
        {"CRVAL1": 5000.0, "CDELT1": 0.05},
        {"CRVAL1": 5050.0, "CRPIX1": 1001, "CDELT1": 0.05},
        {"CRVAL1": 5000.0, "CRPIX1": 1, "CD1_1": 0.05, "CDELT1": 1.0},
        {"CRVAL1": 500.0, "CRPIX1": 1, "CDELT1": 0.005, "CUNIT1": "nm"},
        {"CRVAL1": 5000.0, "CDELT1": 0.05, "CTYPE2": "LINEAR", "CD2_2": 1.0, "BUNIT": "odd/s"},
    ],
)
def test_linear_axes(tmp_path, cards):
    spectrum = read(image_file(tmp_path / "a.fits", base_flux()[0], cards))
    np.testing.assert_allclose(spectrum.wave, BASE_WAVE[0], rtol=1e-13)


@pytest.mark.parametrize(
    "cards",
    [
        {"CRVAL1": 3.7, "CD1_1": 4e-6, "DC-FLAG": 1},
        {"CRVAL1": 3.7 * np.log(10), "CDELT1": 4e-6 * np.log(10), "CTYPE1": "log(wavelength)"},
        {"CRVAL1": 3.7 * np.log(10), "CDELT1": 4e-6 * np.log(10), "CTYPE1": "AWAV-LOG"},
        {"CRVAL1": 10**3.7, "CDELT1": 10**3.7 * 4e-6 * np.log(10), "CTYPE1": "WAVE-LOG"},
    ],
)
def test_log_axes(tmp_path, cards):
    spectrum = read(image_file(tmp_path / "a.fits", base_flux()[0], cards))
    assert spectrum.wave[1000] == pytest.approx(5058.2466, abs=1e-4)


def test_a_one_dimensional_file_is_never_corrected_on_a_guess(tmp_path):
    cards = {"CRVAL1": 5000.0, "CDELT1": 0.05, "BERV": 12.0}
    result = measure(read(image_file(tmp_path / "a.fits", base_flux()[0], cards)), STAR.template)
    assert result.rv_kms == pytest.approx(20, abs=0.04)
    assert (result.frame, result.flags[0]) == ("as-given", "frame_unknown")


def sky(tmp_path, shift=SKY_SHIFT, bary="auto", **changes):
    cards = SKY | {key.replace("_", "-"): value for key, value in changes.items()}
    path = plain_file(tmp_path / "sky.fits", flux=base_flux(shift), cards=cards)
    return measure(read(path), STAR.template, bary=bary)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"OBSGEO_L": 289.2655},
        {"RA": 82.5, "DEC": -0.5},
        {"DATE_OBS": "2020-03-01", "TIME_OBS": "02:00:00"},
        {"DATE_OBS": "2020-03-01", "MJD_OBS": 58909 + 2 / 24},
    ],
)
def test_time_and_place(tmp_path, changes):
    result = sky(tmp_path, **changes)
    assert (result.rv_kms, result.status, result.berv_source) == (TWENTY, "ok", "computed")
    assert result.bjd_tdb == pytest.approx(SKY_BJD, abs=1e-6)
    assert result.berv_kms == pytest.approx(SKY_BERV, abs=1e-4)


def test_a_west_positive_longitude_is_noticed(tmp_path):
    assert "below_horizon" in sky(tmp_path, OBSGEO_L=70.7345).flags


@pytest.mark.parametrize(
    "changes", [{"RA": -9999.99}, {"DATE_OBS": None}, {"DATE_OBS": "2020-03-01"}]
)
def test_no_correction_is_made_up(tmp_path, changes):
    result = sky(tmp_path, **changes)
    assert result.rv_kms == pytest.approx(SKY_SHIFT, abs=0.02)
    assert (result.frame, result.flags) == ("as-given", ("no_berv",))
    assert result.bjd_tdb is result.berv_kms is None


def test_nothing_is_corrected_twice(tmp_path):
    result = sky(tmp_path, shift=20, SPECSYS="BARYCENT", BERV=SKY_BERV)
    assert (result.rv_kms, result.frame) == (TWENTY, "barycentric")


def test_a_header_correction_that_disagrees_is_flagged(tmp_path):
    result = sky(tmp_path, bary="header", BERV=SKY_BERV + 0.06)
    assert (result.berv_source, result.flags) == ("header", ("berv_mismatch",))
    assert sky(tmp_path, bary="compute", BERV=SKY_BERV + 0.06).rv_kms == TWENTY
    assert sky(tmp_path, bary="none").frame == "as-given"


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda path: None, "no such file"),
        (lambda path: path.write_bytes(b""), "empty"),
        (lambda path: path.write_bytes(plain_file(path).read_bytes()[:100_000]), "truncated"),
        (lambda path: plain_file(path, flux=np.ones((5, 1999))), "differ in shape"),
        (lambda path: plain_file(path, unit="parsec"), "parsec"),
        (lambda path: plain_file(path, cards={"AIRORVAC": "maybe"}), "AIRORVAC"),
        (lambda path: image_file(path, np.ones(99), {}), "no wavelength"),
        (lambda path: image_file(path, np.ones(99), {"CRVAL1": 1, "CDELT1": 1}), "no wavelength"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, make, cause):
    make(path := tmp_path / "bad.fits")
    with pytest.raises(MlccfError, match=cause) as raised:
        read(path)
    assert str(raised.value).startswith(f"{path}: ")


@given(st.integers(0, 160_000))
def test_a_file_cut_before_its_last_pixel_is_refused(tmp_path_factory, length):
    path = plain_file(tmp_path_factory.getbasetemp() / "cut.fits")
    path.write_bytes(path.read_bytes()[:length])
    with pytest.raises(MlccfError):
        read(path)
