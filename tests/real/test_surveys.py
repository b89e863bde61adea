"""Survey and pipeline files with known times and velocities, and the frames of real templates."""

import numpy as np
import pytest

from mlccf_cli import Template, measure, read
from mlccf_cli.formats.tables.line_lists import read_mask
from mlccf_cli.frames.correction import best_berv
from mlccf_cli.frames.medium import to_vacuum
from tests.support.files import SKY, image_file, run
from tests.support.trials import SUN, TRANSIT, only

C = 299_792.458


def info(pattern, *more):
    return run("info", only(pattern), *more).rows[-1]


@pytest.mark.parametrize(
    ("pattern", "middle", "name", "medium", "frame"),
    [
        ("galah/2101150001*", 59229.47970, "gaiadr2_3335031144588572416", "air", "barycentric"),
        ("galah/2101150022*", 59229.68398, "Vesta/Sun", "air", "observer"),
        (
            "lamost-lrs/spec-57287*",
            57286.49838,
            "LAMOST J192814.09+435530.8",
            "vacuum",
            "heliocentric",
        ),
        (
            "lamost-lrs/spec-58397*",
            58396.68079,
            "LAMOST J013730.44+252537.7",
            "vacuum",
            "heliocentric",
        ),
        (
            "lamost-mrs/med-58408*",
            58407.58105,
            "LAMOST J230311.44+321335.5",
            "vacuum",
            "heliocentric",
        ),
        ("sdss-spec/spec-3586*", 55181.09185, "3586-55181-500", "vacuum", "heliocentric"),
        ("crires-plus/*", 59731.10179, "CD-40 9712", "vacuum", "observer"),
        ("eso-phase3-xshooter/*", 56215.03217, "BR J2349-3712", "air", "heliocentric"),
    ],
)
def test_known_middles(data, pattern, middle, name, medium, frame):
    row = info(f"formats/{pattern}")
    assert float(row["mid_mjd_utc"]) == pytest.approx(middle, abs=1e-5)
    assert (row["object"], row["medium"], row["frame"]) == (name, medium, frame)


@pytest.mark.parametrize(
    ("pattern", "options", "rv_kms", "within"),
    [
        ("galah/2101150001*", [], 31.85, 0.7),
        ("galah/2101150022*", ["--bary", "none"], -21.40, 0.5),
        ("lamost-lrs/spec-58397*", [], -1.9, 5),
        ("sdss-spec/spec-3586*", [], -24, 15),
    ],
)
def test_survey_velocities(data, pattern, options, rv_kms, within):
    (row,) = run("ccf", only(f"formats/{pattern}"), *options).rows
    assert float(row["rv_kms"]) == pytest.approx(rv_kms, abs=within)


def test_sdss_is_its_co_add_at_the_stars_own_position(data):
    row = info("formats/sdss-spec/spec-3586*")
    assert (row["n_orders"], row["ra_deg"], row["status"]) == ("1", "6.713739", "ok")
    row = info("formats/sdss-spec/spec-0266*")
    assert (row["flags"], row["mid_mjd_utc"][:7]) == ("rough_time", "51602.2")


def test_apstar_says_that_it_is_at_rest(data):
    path = only("formats/apogee-apstar/*")
    result = measure(path, path)
    assert (result.rv_kms, result.frame) == (pytest.approx(0, abs=0.01), "as-given")
    assert result.status == "warning" and "VHELIO = -25.745" in result.message


def test_the_rest_of_the_samples(data):
    assert float(info("formats/wiyn-hydra/*")["berv_kms"]) == pytest.approx(-15.594, abs=0.005)
    assert info("formats/desi-coadd/*")["object"] == "39633300968442591"
    assert info("formats/pypeit-coadd1d/*")["frame"] == "unknown"
    assert "variance.fits" in info("formats/igrins/*0059.spec.fits")["extras"]
    assert "FLAT_2018" in info("formats/iraf-tres/Gls699.fits")["extras"]
    viper = info("formats/crires-viper-template/*")
    assert (viper["frame"], viper["berv_kms"], viper["wave_min_angstrom"][:3]) == (
        "barycentric",
        "",
        "217",
    )


def test_igrins_doubled_headers_give_the_stars_time(data):
    truth = np.genfromtxt(
        data / "series/gj281_igrins/truth.csv", delimiter=",", names=True, dtype=None
    )
    rows = run("info", data / "series/gj281_igrins", "--coords", "07:39:23.04 +02:11:01.2").rows
    for row, (name, bjd, berv_kms, *_) in zip(rows, np.sort(truth), strict=True):
        assert row["file"].endswith(name) and row["object"] == "GJ 281"
        assert float(row["bjd_tdb"]) == pytest.approx(bjd, abs=60 / 86400)
        assert float(row["berv_kms"]) == pytest.approx(berv_kms, abs=0.005)


def test_two_products_of_one_exposure_count_once(data):
    files = only("formats/harps-e2ds/*371_e2ds*"), only("formats/harps-s1d/*2003*")
    rows = run("ccf", *files, "-t", "m-dwarf").rows
    assert ["repeated_input" in row["flags"] for row in rows] == [False, True]


@pytest.fixture(scope="module")
def star(data):
    spectrum = read(min(TRANSIT.glob("*.fits")))
    return spectrum, measure(spectrum, Template(read(SUN))).rv_kms


def sun_file(path, rv_kms, cards):
    """A stretch without oxygen, under a header that says nothing of medium or frame."""
    sun = read(SUN)
    part = (sun.wave > 5400) & (sun.wave < 5850)
    wave = sun.wave[part] * (1 + rv_kms / C)
    return image_file(
        path, sun.flux[part], {"CRVAL1": wave[0], "CDELT1": np.diff(wave).mean()} | cards
    )


@pytest.mark.parametrize("day", ["2019-12-15", "2019-12-17", "2019-12-20", "2020-03-01"])
def test_a_template_gets_its_own_correction_however_small(star, tmp_path, day):
    spectrum, right = star
    cards = SKY | {"DATE-OBS": f"{day}T02:00:00"}
    berv_kms = best_berv(read(sun_file(tmp_path / "a.fits", 0, cards)))
    assert abs(berv_kms) < 4 or day == "2020-03-01"
    result = measure(spectrum, sun_file(tmp_path / "a.fits", -berv_kms, cards))
    assert result.rv_kms == pytest.approx(right, abs=0.15)


@pytest.mark.parametrize(
    ("rv_kms", "cards"),
    [(14, {"VHELIO": 14.0}), (30, {}), (-30, {}), (220, {}), (30, {"SPECSYS": "BARYCENT"})],
)
def test_a_template_that_is_not_at_rest_is_flagged_with_its_velocity(star, tmp_path, rv_kms, cards):
    spectrum, right = star
    path = sun_file(tmp_path / "a.fits", rv_kms, cards)
    result = measure(spectrum, path)
    assert "template_not_at_rest" in result.flags
    advised = float(result.message.partition("--template-rv ")[2].partition(",")[0])
    assert advised == pytest.approx(rv_kms, abs=0.5)
    result = measure(spectrum, Template(path, rv_kms=rv_kms))
    assert (result.rv_kms, result.status) == (pytest.approx(right, abs=0.15), "ok")


def test_templates_at_rest_are_not_flagged(data):
    for path in data.glob("templates/*/*"):
        if path.suffix != ".md":
            assert not Template(path).label.notes, path


def test_a_masks_medium_is_found_from_its_lines(data, tmp_path):
    for path in [*data.glob("masks/ceres/*"), *data.glob("masks/espresso_fits/*")]:
        mask = read_mask(path)
        np.savetxt(tmp_path / "vacuum.txt", np.c_[to_vacuum(mask.wave), mask.weight])
        labels = [Template.from_mask(x).label for x in (path, tmp_path / "vacuum.txt")]
        assert [(x.medium, x.notes) for x in labels] == [("air", ()), ("vacuum", ())], path
