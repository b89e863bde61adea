"""Instruments with no real file at hand, built from their published layouts; and a user's own."""

import tomllib
from importlib import resources
from pathlib import Path

import pytest

from mlccf_cli import MlccfError, measure, read
from mlccf_cli.formats.descriptions.instrument import built_in_instruments
from mlccf_cli.formats.descriptions.schema import check_description
from mlccf_cli.frames.medium import to_vacuum
from tests.support.files import (
    SKY,
    SKY_BJD,
    fits_file,
    image,
    plain_file,
    run,
)
from tests.support.pipelines import AIR, CORRECTED, OTHER, SEEN, TEMPLATE, UNTRIED, VAC, geneva
from tests.support.sky import STAR, spectrum


@pytest.mark.parametrize("name", UNTRIED)
def test_from_the_written_layout(tmp_path, name):
    cards, data, hdus = UNTRIED[name]
    found = read(fits_file(tmp_path / "a.fits", cards, *hdus, data=data))
    result = measure(found, TEMPLATE)
    assert found.provenance.sources["instrument"].split()[0] == name
    assert result.frame == "barycentric"
    assert result.rv_kms == pytest.approx(20, abs=0.05 if found.n_orders == 1 else 0.02)
    assert (result.bjd_tdb, result.flags) == (pytest.approx(SKY_BJD, abs=1e-6), ())


def test_every_description_is_valid_tested_and_in_the_manual():
    for file in (resources.files("mlccf_cli.formats") / "instruments").iterdir():
        assert check_description(tomllib.loads(file.read_text()))
    assert {name for name, one in built_in_instruments().items() if not one.table.get("tried")} == {
        *UNTRIED,
        "gaia-rvs",
    }
    tried_in_turn = [
        (-x.table.get("priority", 0), name) for name, x in built_in_instruments().items()
    ]
    assert tried_in_turn == sorted(tried_in_turn)
    manual = (Path(__file__).parents[2] / "docs/instruments.md").read_text()
    tried, _, untried = manual.partition("## Not tried on a real file")
    assert all(
        f"`{name}`" in (tried if one.table.get("tried") else untried)
        for name, one in built_in_instruments().items()
    )


def test_phoenix_with_its_wavelength_file(tmp_path):
    star = STAR.spectrum()
    (tmp_path / "Z-0.0").mkdir()
    model = fits_file(tmp_path / "Z-0.0/lte05800.fits", {"PHXTEFF": 5800.0}, data=1e15 * star.flux)
    with pytest.raises(MlccfError, match=r"Put WAVE_PHOENIX.* beside it"):
        read(model)
    waves = fits_file(
        tmp_path / "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits", {}, data=to_vacuum(star.wave)
    )
    result = measure(spectrum(AIR, CORRECTED, medium="air"), read(model))
    assert (result.rv_kms, result.flags) == (pytest.approx(20, abs=0.02), ())
    with pytest.raises(MlccfError, match="wavelength file"):
        read(waves)


def manual_example():
    page = (Path(__file__).parents[2] / "docs/adding-an-instrument.md").read_text()
    return page.split("```toml\n")[1].split("```")[0]


@pytest.fixture
def odd_file(tmp_path):
    cards = {"INSTRUME": "MYSPEC-2", "STAR": "HD 1", "T-START": SKY["DATE-OBS"], "T-MS": 1.8e6}
    cards |= {"RA-H": 5.5, "DE": -0.5}
    return fits_file(
        tmp_path / "odd.fits", cards, image("DATA", [OTHER, SEEN]), image("CAL", VAC / 10)
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_manuals_own_description(tmp_path, odd_file, encoding):
    toml = tmp_path / "myspec.toml"
    toml.write_bytes(manual_example().replace("\n", "\r\n").encode(encoding))
    template = plain_file(
        tmp_path / "t.fits", STAR.spectrum().wave, STAR.spectrum().flux, {"AIRORVAC": "air"}
    )
    (row,) = run("ccf", odd_file, "-t", template, "--instrument", toml).rows
    assert (float(row["rv_kms"]), row["object"], row["status"]) == (
        pytest.approx(20, abs=0.02),
        "HD 1",
        "ok",
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("medum = 'air'", "unknown key medum"),
        ("frame = 'lsr'", "Give one of"),
        ("medium = air", "not valid TOML"),
        ("[cards]\nberv = { card = 'X', factor = 2 }", "unknown key"),
        ("match = { INSTRUME = '(' }", "regular expression"),
        ("site = 'atlantis'", "no site"),
        ("extends = 'nothing'", "no built-in"),
        ("[data]\nflux = 1.5", "Give a"),
    ],
)
def test_a_faulty_description_stops_the_run(tmp_path, odd_file, text, cause):
    (toml := tmp_path / "my.toml").write_text(text)
    result = run("info", odd_file, "--instrument", toml)
    assert result.exit_code == 2 and cause in result.stderr and "my.toml" in result.stderr


def test_a_built_in_reader_can_be_forced(tmp_path):
    cards = geneva("ESO", "stripped") | SKY
    path = fits_file(tmp_path / "a.fits", cards, data=SEEN)
    assert (read(path).frame, read(path, instrument="HARPS").frame) == ("unknown", "observer")
