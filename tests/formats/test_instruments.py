"""Instruments with no real file at hand, built from their published layouts; and a user's own."""

import tomllib
from importlib import resources
from pathlib import Path

import numpy as np
import pytest

from mlccf_cli import MlccfError, Template, measure, read
from mlccf_cli.formats.descriptions.instrument import built_in_instruments
from mlccf_cli.formats.descriptions.schema import check_description
from mlccf_cli.frames.medium import to_vacuum
from tests.support.files import (
    BASE_SPECS,
    SKY,
    SKY_BERV,
    SKY_BJD,
    SKY_SHIFT,
    fits_file,
    image,
    multispec_cards,
    plain_file,
    run,
    table,
)
from tests.support.sky import BASE_WAVE, STAR, base_flux, spectrum

# The star's lines are given in air. Every file holds the same exposure, from the same place.
AIR, VAC = BASE_WAVE, to_vacuum(BASE_WAVE)
SEEN, CORRECTED, OTHER = base_flux(SKY_SHIFT), base_flux(20.0), base_flux(-90.0)
ERR, ONES = np.full(AIR.shape, 0.01), np.ones(AIR.shape)
TEMPLATE = Template(spectrum(STAR.spectrum().wave, STAR.spectrum().flux, medium="air"))
SITE = {key: SKY[key] for key in ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H")}
PLACE = SITE | {"RA": 82.5, "DEC": -0.5}
AXIS = {"CRVAL1": 5000.0, "CDELT1": 0.05, "CRPIX1": 1}
START_JD = 2458909.5 + 2 / 24


def geneva(prefix, instrument, drift_ms=0.0):
    terms = np.c_[AIR[:, 0], [0.05] * 5, [0] * 5].ravel()
    cards = {"CAL TH DEG LL": 2, "BERV": SKY_BERV, "DRIFT RV USED": drift_ms}
    cards |= {f"CAL TH COEFF LL{i}": term for i, term in enumerate(terms)}
    return {"INSTRUME": instrument} | {f"{prefix} DRS {key}": value for key, value in cards.items()}


S2D = [image("SCIDATA", CORRECTED), image("ERRDATA", ERR), image("WAVEDATA_VAC_BARY", VAC)]
LOG_AXIS = {"CRVAL1": np.log(5000), "CDELT1": 1e-5, "CTYPE1": "log(wavelength)"}
LONG_AIR = np.arange(5000, 5500, 0.05)
LONG_VAC, LONG_ERR = to_vacuum(LONG_AIR), np.full(len(LONG_AIR), 0.01)
LONG = STAR(LONG_AIR, 20.0) + np.random.default_rng(0).normal(0, 0.01, len(LONG_AIR))
HELIOCENTRIC = CORRECTED  # Within 18 m/s.
BLOCK = [AIR.ravel() / 10, HELIOCENTRIC.ravel(), ERR.ravel()]
DECOY = [AIR.ravel() / 10, OTHER.ravel(), ERR.ravel()]
LMJM = round((START_JD - 2400000.5 + 1 / 3) * 1440)
UNTRIED = {
    "aaomega": (
        SITE | AXIS | {"UTMJD": START_JD - 2400000.5, "EXPOSED": 1800.0, "SPECSYS": "TOPOCENT"},
        np.array([OTHER[0], SEEN[0]]),
        [
            image("VARIANCE", ERR[:2] ** 2),
            table(
                "FIBRES",
                NAME=["sky", "a"],
                TYPE=["S", "P"],
                RA=np.radians([80, 82.5]),
                DEC=np.radians([0, -0.5]),
            ),
        ],
    ),
    "espadons": (
        SKY | {"INSTRUME": "ESPaDOnS", "DATE-OBS": "2020-03-01", "UTC-OBS": "2:00:00.00"},
        np.array(BLOCK + 3 * DECOY),
        [],
    ),
    "giano": (
        SKY | {"INSTRUME": "GIANO-B", "TNG DRS BERV": SKY_BERV},
        None,
        [
            table(
                ORDER=np.arange(5),
                WAVE=np.roll(VAC, 700, 1) / 10,
                FLUX=np.roll(SEEN, 700, 1),
                SNR=100 * ONES,
            )
        ],
    ),
    "lamost-dr9": (
        PLACE
        | {
            "TELESCOP": "LAMOST",
            "HELIO": True,
            "EXPTIME": 1200.0,
            "LMJMLIST": f"{LMJM}-{LMJM + 20}",
        },
        None,
        [
            table(
                "COADD",
                FLUX=[HELIOCENTRIC[0]],
                IVAR=[ONES[0]],
                WAVELENGTH=[VAC[0]],
                ANDMASK=[0 * ONES[0]],
            )
        ],
    ),
    "pepsi": (
        SITE
        | {
            "INSTRUME": "PEPSI",
            "JD-OBS": START_JD + 1 / 96,
            "EXPTIME": "00:30:00.0",
            "SSBVEL": 1e3 * SKY_BERV,
            "RA2000": "05:30:00",
            "DE2000": "-00:30:00",
        },
        None,
        [table(Arg=LONG_AIR, Fun=LONG, Var=LONG_ERR**2, Mask=LONG > 0)],
    ),
    "coralie": (SKY | geneva("ESO", "CORALIE"), SEEN, []),
    "harps-n": (
        SKY | geneva("TNG", "HARPN", 90.0) | {"MJD-OBS": 58909.58},
        base_flux(SKY_SHIFT + 0.09),
        [],
    ),
    "sophie": (
        PLACE
        | geneva("OHP", "SOPHIE")
        | {"OHP OBS DATE START": SKY["DATE-OBS"], "OHP CCD UIT": 1800.0},
        SEEN,
        [image("BLAZE_A", ONES)],
    ),
    "nirps": (SKY | {"INSTRUME": "NIRPS", "ESO QC BERV": SKY_BERV}, None, S2D),
    "mike": (
        PLACE
        | multispec_cards(BASE_SPECS)
        | {
            "INSTRUME": "MIKE-Red",
            "EXPTIME": 1800.0,
            "UT-DATE": "2020-03-01",
            "UT-START": "02:00:00",
            "UT-TIME": 7200,
            "EPOCH": 2020.16,
        },
        np.array([OTHER, SEEN, ERR, OTHER, OTHER, OTHER, OTHER]),
        [],
    ),
    "tautenburg": (
        PLACE
        | multispec_cards(BASE_SPECS)
        | {"RA": 5.5, "EQUINOX": 0, "EXP_TIME": 1800.0, "JD-START": START_JD},
        SEEN,
        [],
    ),
    "uves": (SKY | AXIS | {"INSTRUME": "UVES", "ESO QC VRAD BARYCOR": SKY_BERV}, SEEN[0], []),
    "x-shooter": (
        SKY | {"INSTRUME": "XSHOOTER", "CRVAL1": 500.0, "CDELT1": 0.005},
        1e-13 * SEEN[0],
        [image("ERRS", 1e-13 * ERR[0]), image("QUAL", np.zeros(2000, int))],
    ),
    "carmenes": (
        SKY
        | {
            "EXPTIME": 2000.0,
            "CARACAL BERV": SKY_BERV,
            "CARACAL TMEAN": 900.0,
            "CARACAL DRIFT FP RV": -80.0,
        },
        None,
        [
            image("SPEC", base_flux(SKY_SHIFT - 0.08)),
            image("CONT", ONES),
            image("SIG", ERR),
            image("WAVE", VAC),
        ],
    ),
    "neid": (
        SKY | {"INSTRUME": "NEID", "SSBRV100": SKY_BERV - 0.001, "SSBRV101": SKY_BERV + 0.001},
        None,
        [
            image("SKYFLUX", OTHER),
            image("SCIFLUX", SEEN),
            image("SCIVAR", ERR**2),
            image("SCIWAVE", VAC),
        ],
    ),
    "kpf": (
        SKY,
        None,
        [
            image(f"{chip}_SCI_{name}{k}", values[rows])
            for chip, rows in (("GREEN", slice(3)), ("RED", slice(3, 5)))
            for k in (1, 2, 3)
            for name, values in (
                ("FLUX", base_flux(SKY_SHIFT, seed=k)),
                ("WAVE", VAC),
                ("VAR", ERR**2),
            )
        ],
    ),
    "spirou": (
        SKY,
        None,
        [
            image("FluxAB", SEEN, {"BERV": SKY_BERV}),
            image("WaveAB", VAC / 10),
            image("BlazeAB", ONES),
        ],
    ),
    "ceres": (
        PLACE
        | {
            "DATE-OBS": SKY["DATE-OBS"],
            "TEXP (S)": 1800.0,
            "BARYCENTRIC CORRECTION (KM/S)": SKY_BERV,
        },
        np.array([VAC, CORRECTED, ONES, OTHER]),
        [],
    ),
    "nres": (
        SKY | {"SCIFIBER": 2, "BARYCORR": 1000 * SKY_BERV},
        None,
        [
            table(
                "SPECTRUM",
                fiber=[1] * 5 + [2] * 5,
                order=[*range(5)] * 2,
                wavelength=np.r_[VAC, VAC],
                flux=np.r_[OTHER, SEEN],
            )
        ],
    ),
    "hermes": (
        SKY | LOG_AXIS | {"INSTRUME": "HERMES", "BVCOR": SKY_BERV},
        STAR(5000 * np.exp(1e-5 * np.arange(9000)), 20.0),
        [],
    ),
    "eprv": (
        {
            "OBSLON": -70.7345,
            "OBSLAT": -29.2584,
            "OBSALT": 2400.0,
            "JD_UTC": START_JD,
            "EXPTIME": 1800.0,
        }
        | {"TRACE1": "CAL", "TRACE2": "SCI", "CRA1": "", "CRA2": SKY["RA"], "CDEC2": SKY["DEC"]},
        None,
        [
            image(f"TRACE{n}_{name}", values)
            for n, flux in ((1, OTHER), (2, SEEN))
            for name, values in (("FLUX", flux), ("WAVE", VAC))
        ],
    ),
}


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
