"""What single pipelines mean by their cards and columns, on files built from their descriptions."""

import numpy as np
import pytest
from astropy.table import Table

from mlccf_cli import measure, read
from mlccf_cli.frames.medium import to_air
from tests.support.files import (
    BASE_SPECS,
    SKY,
    SKY_BERV,
    SKY_BJD,
    fits_file,
    image,
    multispec_cards,
    run,
    table,
)
from tests.support.pipelines import (
    AIR,
    AXIS,
    BLOCK,
    CORRECTED,
    DECOY,
    ERR,
    LONG,
    LONG_AIR,
    LONG_ERR,
    LONG_VAC,
    ONES,
    OTHER,
    PLACE,
    SEEN,
    SITE,
    START_JD,
    TEMPLATE,
    UNTRIED,
    VAC,
    geneva,
)
from tests.support.sky import STAR

START, MIDDLE = START_JD - 2400000.5, START_JD - 2400000.5 + 1 / 96
EVEN_VAC = LONG_VAC[0] + 0.05 * np.arange(9000)
CERES = SITE | PLACE | {"BARYCENTRIC CORRECTION (KM/S)": SKY_BERV, "TEXP (S)": 1800.0}
CUBE = np.array([VAC, CORRECTED, ERR**-2])
CORALIE = PLACE | geneva("ESO", "CORALIE")
BJD_UTC = SKY_BJD - 69.185 / 86400
TLS = PLACE | multispec_cards(BASE_SPECS) | {"RA": 5.5, "OBSERVAT": "TLS", "EXPOSURE": 1800.0}
METERED = {"DATE-OBS": "2020-03-01T02:12:00", "EXPTIME": 600.0}
PYPEIT = PLACE | {"PYP_SPEC": "x", "MJD": START, "EXPTIME": 1800.0}
SPEC1D = {"OPT_WAVE": LONG_VAC, "OPT_COUNTS": LONG}


def traces(*kinds, star):
    cards = SITE | {"JD_UTC": START_JD, "EXPTIME": 1800.0}
    hdus = []
    for n, kind in enumerate(kinds, start=1):
        place = ("05:30:00", "-00:30:00") if n in star else ("UNKNOWN", "UNKNOWN")
        cards |= {f"TRACE{n}": kind, f"CRA{n}": place[0], f"CDEC{n}": place[1]}
        hdus += [
            image(f"TRACE{n}_FLUX", SEEN if n in star else OTHER),
            image(f"TRACE{n}_WAVE", VAC),
        ]
    return cards, None, hdus


RIGHT = {
    "NIRPS Phase 3": (
        SKY | {"INSTRUME": "NIRPS", "SPECSYS": "BARYCENT"},
        None,
        [table("SPECTRUM", WAVE=[LONG_VAC], FLUX=[LONG], ERR=[LONG_ERR], WAVE_AIR=[LONG_AIR])],
    ),
    "both media, of an unknown instrument": (
        SKY | {"AIRORVAC": "vac", "SPECSYS": "BARYCENT"},
        None,
        [table(WAVE=LONG_VAC, FLUX=LONG, WAVE_AIR=LONG_AIR)],
    ),
    "GIANO-B s1d": (
        SKY
        | {
            "INSTRUME": "GIANO-B",
            "TNG DRS BERV": SKY_BERV,
            "CRVAL1": EVEN_VAC[0] / 10,
            "CDELT1": 0.005,
        },
        STAR(to_air(EVEN_VAC), 20.0) + LONG[:9000] - STAR(LONG_AIR[:9000], 20.0),
        [],
    ),
    "CERES, by MJD": (CERES | {"MJD": MIDDLE}, CUBE, []),
    "CERES, by MBJD": (CERES | {"MBJD": BJD_UTC - 2400000.5}, CUBE, []),
    "CERES, by the shutter": (
        CERES | {"SHUTTER START DATE": "2020-03-01", "SHUTTER START UT": "02:00:00"},
        CUBE,
        [],
    ),
    "CORALIE, by the shutter": (
        CORALIE
        | {
            "ESO CORA SHUTTER START DATE": 20200301,
            "ESO CORA SHUTTER START HOUR": 2.0,
            "ESO OBS TEXP": 1800.0,
        },
        SEEN,
        [],
    ),
    "CORALIE, by its BJD": (CORALIE | {"ESO DRS BJD": BJD_UTC}, SEEN, []),
    "CORALIE's meter": (CORALIE | METERED | {"ESO CORA PM FLUX TMMEAN": 0.3}, SEEN, []),
    "HARPS-N's meter": (
        PLACE | geneva("TNG", "HARPN") | METERED | {"TNG EXP_METER_A EXP CENTROID": 0.3},
        SEEN,
        [],
    ),
    "SOPHIE's meter": (
        PLACE | geneva("OHP", "SOPHIE") | METERED | {"OHP INS PM TMEAN": 0.3},
        SEEN,
        [],
    ),
    "SOPHIE's colon": (
        PLACE
        | geneva("OHP", "SOPHIE")
        | {"OHP OBS DATE START": "2020-03-01T02:00:00:000", "OHP CCD UIT": 1800.0},
        SEEN,
        [],
    ),
    "NIRPS's meter": (
        UNTRIED["nirps"][0] | METERED | {"ESO DET EM1 TMMEAN": 0.3},
        *UNTRIED["nirps"][1:],
    ),
    "Phase 3, joined": (
        PLACE
        | {
            "INSTRUME": "UVES",
            "SPECSYS": "BARYCENT",
            "MJD-OBS": START - 0.1,
            "MJD-END": START + 0.3,
            "EXPTIME": 1800.0,
            "NCOMBINE": 4,
            "TMID": MIDDLE,
        },
        None,
        [table("SPECTRUM", WAVE=[LONG_AIR], FLUX_REDUCED=[LONG], ERR_REDUCED=[LONG_ERR])],
    ),
    "EPRV, from NEID": traces("HD 1", "Sky", "Etalon", star=[1]),
    "EPRV, from MAROON-X": traces("Sky", "Target", "Target", "Etalon", star=[2, 3]),
    "PypeIt spec1d": (
        PYPEIT | {"VEL_TYPE": "barycentric"},
        None,
        [table("OBJ0001-DET01", **SPEC1D)],
    ),
}


def written(tmp_path, cards, data, hdus):
    return read(fits_file(tmp_path / "a.fits", cards, *hdus, data=data))


@pytest.mark.parametrize("name", RIGHT)
def test_the_true_velocity_and_time(tmp_path, name):
    result = measure(written(tmp_path, *RIGHT[name]), TEMPLATE)
    assert (result.rv_kms, result.frame) == (pytest.approx(20, abs=0.025), "barycentric")
    assert (result.bjd_tdb, result.flags) == (pytest.approx(SKY_BJD, abs=2e-5), ())


@pytest.mark.parametrize(
    ("cards", "data", "hdus", "flags"),
    [
        (PYPEIT, None, [table("SPAT0100-SLIT0100-DET01", **SPEC1D)], {"frame_unknown"}),
        (
            PYPEIT,
            None,
            [
                table(
                    "SPECTRUM",
                    wave=LONG_VAC,
                    wave_grid_mid=LONG_AIR,
                    flux=LONG,
                    ivar=LONG_ERR**-2,
                    mask=LONG > 0,
                )
            ],
            {"frame_unknown", "rough_time"},
        ),
        (UNTRIED["pepsi"][0] | {"RADVEL": 20000.0}, *UNTRIED["pepsi"][1:], {"frame_unknown"}),
        (
            PLACE
            | {
                "INSTRUME": "ESPaDOnS",
                "DATE-OB1": "2020-03-01",
                "UTIME1": "2:00:00",
                "EXPTIME": 1800.0,
            },
            np.array([*BLOCK[:2], *DECOY, BLOCK[2], *DECOY * 6]),
            [],
            {"rough_time"},
        ),
    ],
    ids=["PypeIt 2-D co-add", "PypeIt 1-D co-add", "PEPSI", "ESPaDOnS polarimetry"],
)
def test_what_a_description_leaves_open_is_flagged_and_not_guessed(
    tmp_path, cards, data, hdus, flags
):
    result = measure(written(tmp_path, cards, data, hdus), TEMPLATE)
    assert (result.rv_kms, set(result.flags)) == (pytest.approx(20, abs=0.025), flags)


@pytest.mark.parametrize(
    "more", [{}, {"JD-START": START_JD + 731}, {"JD-START": START_JD + 731 + 1 / 48}]
)
def test_tautenburgs_date_is_the_end_since_its_new_ccd(tmp_path, more):
    found = written(tmp_path, TLS | {"DATE-OBS": "2022-03-02T02:30:00"} | more, SEEN, [])
    assert (found.pointing.mjd_utc, found.provenance.notes) == (
        pytest.approx(MIDDLE + 731, abs=1e-6),
        (),
    )


def test_each_flux_has_its_own_error(tmp_path):
    columns = {
        "WAVE": AIR[0],
        "FLUX_REDUCED": SEEN[0],
        "ERR_REDUCED": ERR[0],
        "FLUX": 3 * SEEN[0],
        "ERR": 3 * ERR[0],
    }
    for count, factor in ((3, 1), (5, 3)):
        found = written(
            tmp_path, {"INSTRUME": "UVES"}, None, [table(**dict(list(columns.items())[:count]))]
        )
        np.testing.assert_array_equal(
            [found.flux, found.error], [factor * SEEN[0], factor * ERR[0]]
        )


def test_eprvs_position_has_its_own_epoch(tmp_path):
    cards, _, hdus = traces("SKY", "HD 1", star=[2])
    more = {"CPMR1": 0.0, "CPMR2": 1.5, "CEPCH1": 0.0, "CEPCH2": 2015.5}
    target = written(tmp_path, cards | more, None, hdus).pointing.target
    assert (target.pm_ra_mas_yr, target.epoch) == (1500, 2015.5)


@pytest.mark.parametrize("name", ["rvs.csv", "rvs.xml", "rvs.fits", "bulk.fits"])
def test_gaia_is_in_vacuum_and_at_rest(tmp_path, name):
    wave = np.linspace(846, 870, 2401)
    columns = {"wavelength": wave, "flux": LONG[:2401], "flux_error": LONG_ERR[:2401]}
    if name == "bulk.fits":
        columns = {
            "source_id": [5853498713190525696],
            "combined_transits": [9],
            "flux": [LONG[:2401]],
        }
    Table(columns).write(tmp_path / name, format="votable" if name.endswith("xml") else None)
    (row,) = run("info", tmp_path / name).rows
    assert (row["medium"], row["frame"], row["flags"]) == ("vacuum", "rest", "rest_frame")
    assert (float(row["wave_min_angstrom"]), float(row["wave_max_angstrom"])) == (8460, 8700)
    assert row["object"] == ("5853498713190525696" if name == "bulk.fits" else "")


def test_a_blaze_beside_the_spectrum_is_used_only_if_it_is_named_and_fits(tmp_path):
    cards = SKY | geneva("ESO", "HARPS") | {"ESO DRS BLAZE FILE": "a:b_blaze_A.fits"}
    for name, blaze, used in (
        ("c_blaze_A", ONES, False),
        ("a_b_blaze_A", ONES[:3], False),
        ("a_b_blaze_A", ONES, True),
    ):
        fits_file(tmp_path / f"{name}.fits", {}, data=blaze)
        assert (written(tmp_path, cards, SEEN, []).blaze is not None) == used


def test_galah_stars_of_one_field_stay_apart(tmp_path):
    for i, name in enumerate("aabb"):
        cards = {"INSTRUME": "HERMES-2dF", "OBJECT": "field", "OBJ_NAME": name, "UTMJD": MIDDLE + i}
        cards |= {"RA_ICRS": 82.5 + (name == "b") / 100, "DEC_ICRS": -0.5, "BARYEFF": SKY_BERV}
        noise = np.random.default_rng(i).normal(0, 0.01, 2000)
        fits_file(tmp_path / f"{i}.fits", AXIS | cards, data=STAR(AIR[0], 10.0 * i) + noise)
    rows = run("ccf", tmp_path, "-t", "self").rows
    assert [float(row["rv_kms"]) for row in rows] == pytest.approx([-5, 5, -5, 5], abs=0.1)
