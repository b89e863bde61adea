"""Spectra, masks, targets and logs as tables, read by the names and units of their columns."""

import gzip
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import votable
from astropy.table import Table
from astropy.time import Time

from mlccf_cli import MlccfError, measure_series, read
from mlccf_cli.base import limits
from mlccf_cli.formats.tables.line_lists import read_mask
from tests.support.batch import rows_in
from tests.support.files import SKY, SKY_BJD, SKY_SHIFT, plain_file, run
from tests.support.sky import BASE_WAVE, STAR, base_flux

WAVE, BASE, SEEN, DECOY = (x.ravel() for x in (BASE_WAVE, *map(base_flux, (20, SKY_SHIFT, -90))))
NO_PLACE = SKY | {"RA": None, "DEC": None}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, template_file):
    monkeypatch.chdir(tmp_path)
    Path("t.fits").write_bytes(template_file.read_bytes())


def save(name, columns, **options):
    Table(columns, **options).write(name, format="votable" if name.endswith("xml") else None)
    return name


def measured(*arguments):
    (row,) = run("ccf", *arguments, "-t", "t.fits").rows
    return row


def assert_as_sky(row):
    assert float(row["rv_kms"]) == pytest.approx(20, abs=0.015)
    assert float(row["bjd_tdb"]) == pytest.approx(SKY_BJD, abs=2e-5)


@pytest.mark.parametrize(
    "meta", [SKY, {"header": SKY}, SKY | {"DATE-OBS": Time(SKY["DATE-OBS"]), "EXPTIME": 30 * u.min}]
)
def test_an_ecsvs_metadata_are_its_header(meta):
    assert_as_sky(
        measured(save("a.ecsv", {"flux": SEEN, "wavelength": WAVE / 1e4 * u.um}, meta=meta))
    )


def test_a_votables_parameters_are_its_header():
    whole = votable.from_table(Table({"flux": SEEN, "wave": WAVE / 10 * u.nm}))
    for key, value in SKY.items():
        param = votable.tree.Param(
            whole, name=key, datatype="char", arraysize="*", value=str(value)
        )
        whole.get_first_table().params.append(param)
    Path("night").mkdir()
    whole.to_xml("night/a.vot", tabledata_format="binary2")
    assert_as_sky(measured("night"))


def test_a_votable_is_not_followed_to_other_files():
    text = Path(save("a.xml", {"wave": WAVE, "flux": BASE})).read_text()
    start, end = text.index("<TABLEDATA>"), text.index("</DATA>")
    Path("b.xml").write_text(f'{text[:start]}<FITS><STREAM href="t.fits"/></FITS>{text[end:]}')
    assert read("a.xml").n_orders == 1
    with pytest.raises(MlccfError, match="refers to other files"):
        read("b.xml")


@pytest.mark.parametrize("name", ["a.csv", "a.ecsv", "a.fits", "a.xml"])
def test_unknown_columns_are_named_in_the_row_and_can_be_chosen(name):
    save(name, {"x": WAVE, "y1": DECOY, "y2": BASE, "y3": np.full(len(WAVE), 0.01)})
    row = measured(name, "--bary", "none")
    assert (row["status"], float(row["rv_kms"])) == ("warning", pytest.approx(-90, abs=0.02))
    assert "1 X was taken as the wavelength and 2 Y1 as the flux" in row["message"]
    assert "--columns" in row["message"]
    for choice in ("wave=x,flux=Y2,error=y3", "flux=3, wave=1"):
        row = measured(name, "--bary", "none", "--columns", choice)
        assert (row["status"], float(row["rv_kms"])) == ("ok", pytest.approx(20, abs=0.02))
    assert (
        "its columns are X, Y1, Y2, Y3" in measured(name, "--columns", "wave=x,flux=z")["message"]
    )
    np.testing.assert_allclose(read(name, columns={"wave": "x", "flux": 3}).flux, BASE)


@pytest.mark.parametrize("name", ["a.csv", "a.fits"])
def test_zero_inverse_variance_is_a_bad_pixel_even_over_most_of_an_order(name):
    bad = WAVE < 5300
    save(
        name, {"wave": WAVE, "flux": np.where(bad, base_flux(23).ravel(), BASE), "ivar": 1e4 * ~bad}
    )
    assert float(measured(name, "--bary", "none")["rv_kms"]) == pytest.approx(20, abs=0.03)


LOG = {
    "file": ["a.txt"],
    "date_obs": [SKY["DATE-OBS"]],
    "exptime": [1800],
    "ra": ["05:30:00"],
    "dec": [-0.5],
    "object": ["Vega"],
}


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("log.csv", {}),
        ("log.csv", {"file": ["night/a.txt"], "date_obs": ["2020-03-01"], "UT": ["02:00"]}),
        ("log.fits", {"exptime": [30] * u.min, "file": ["a"]}),
        ("log.ecsv", {"date_obs": Time([SKY["DATE-OBS"]]), "ra": [5.5] * u.hourangle}),
    ],
)
def test_a_log_completes_two_bare_columns(name, changes):
    Path("night").mkdir()
    np.savetxt("night/a.txt", np.c_[WAVE, SEEN])
    row = measured(
        "night",
        "--observing-log",
        save(name, LOG | changes),
        "--site",
        "lasilla",
        "--frame",
        "observer",
    )
    assert_as_sky(row)
    assert (row["object"], row["status"]) == ("Vega", "ok")


def test_a_changed_line_of_the_log_is_measured_again_and_a_missing_one_is_flagged():
    for seed, name in enumerate("ab"):
        plain_file(
            f"{name}.fits", flux=base_flux(SKY_SHIFT, seed=seed), cards=SKY | {"DATE-OBS": None}
        )
    for hour in (3, 2):
        Path("log.csv").write_text(f"file,date_obs\na.fits,2020-03-01 0{hour}:00\n")
        run(
            "ccf",
            "a.fits",
            "b.fits",
            "-t",
            "t.fits",
            "--observing-log",
            "log.csv",
            "-o",
            "rv.csv",
            "--resume",
        )
    first, second = rows_in(Path("rv.csv"))
    assert_as_sky(first)
    assert "not_in_log" in second["flags"]
    Path("log.csv").write_text("file,date_obs\na.fits,01/03/2020 02:00\n")
    with pytest.raises(MlccfError, match=r"line 2.*day from month"):
        measure_series("a.fits", "t.fits", observing_log="log.csv")


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("s.fits", {"dec": [-0.5], "ra": [82.5], "name": ["sky"]}),
        (
            "s.ecsv",
            {
                "object": ["sky"],
                "ra": [5.5] * u.hourangle,
                "dec": [-0.5] * u.deg,
                "pmra": [1] * u.mas / u.yr,
            },
        ),
        ("s.ecsv", {"object": ["sky"], "coord": SkyCoord([82.5], [-0.5], unit="deg")}),
        (
            "s.xml",
            {
                "MAIN_ID": ["sky"],
                "RA": np.radians([82.5]) * u.rad,
                "DEC": np.radians([-0.5]) * u.rad,
                "PMRA": [1] * u.mas / u.yr,
            },
        ),
    ],
)
def test_targets(name, columns):
    path = plain_file("a.fits", flux=base_flux(SKY_SHIFT), cards=NO_PLACE)
    assert_as_sky(measured(path, "--targets", save(name, columns)))


@pytest.mark.parametrize("name", ["m.csv", "m.ecsv", "m.fits", "m.xml"])
@pytest.mark.parametrize(
    "sequence",
    [
        "centre depth width",
        "centre width weight",
        "width contrast species lambda",
        "id start end weight",
    ],
)
def test_masks(name, sequence):
    wave, depth = STAR.table
    columns = {
        "width": 0.04 + 0 * wave,
        "start": wave - 0.02,
        "end": wave + 0.02,
        "species": ["Fe"] * len(wave),
        "id": np.arange(len(wave)),
    }
    columns |= dict.fromkeys(("centre", "lambda"), wave) | dict.fromkeys(
        ("depth", "weight", "contrast"), depth
    )
    mask = read_mask(save(name, {key: columns[key] for key in sequence.split()}))
    np.testing.assert_allclose([mask.wave, mask.weight], [wave, depth])


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"1 1\n" * (limits.MAX_TEXT_LINES + 1), "lines"),
        (b"x\n" + b"1 " * limits.MAX_LINE_BYTES, "in one line"),
    ],
    ids=["lines", "line"],
)
def test_too_much_text_is_refused_by_name(content, cause, zipped):
    Path("a.txt").write_bytes(gzip.compress(content, 1) if zipped else content)
    row = measured("a.txt")
    assert row["flags"] == "too_large" and cause in row["message"] and "a.txt" in row["message"]
