"""One name for each zero point; and a pipeline's weighted time, drift and proper motion, once."""

import json
import math
from pathlib import Path

import numpy as np
import pytest

from mlccf_cli import MlccfError, Spectrum, measure, read
from tests.support.batch import rows_in
from tests.support.files import SKY, SKY_BERV, SKY_BJD, SKY_SHIFT, fits_file, image, run, table
from tests.support.pipelines import (
    AIR,
    ERR,
    ONES,
    SEEN,
    TEMPLATE,
    UNTRIED,
    VAC,
    geneva,
)
from tests.support.sky import STAR, base_flux

pytestmark = pytest.mark.usefixtures("folder")
KINDS = UNTRIED | {
    "harps": (SKY | geneva("ESO", "HARPS"), SEEN, []),
    "espresso": (SKY | {"INSTRUME": "ESPRESSO"}, *UNTRIED["nirps"][1:]),
    "carmenes-nir": (UNTRIED["carmenes"][0], None, [image("SPEC", SEEN), image("WAVE", 2.5 * VAC)]),
}
BARNARD_KMS_YR = 0.004538


def made(kind, changes, *more, name="a.fits"):
    cards, data, hdus = KINDS[kind]
    cards = {key: x for key, x in (cards | changes).items() if x is not None}
    return fits_file(name, cards, *hdus, *more, data=data)


def on(day):
    return {"DATE-OBS": f"{day}T02:00:00"}


@pytest.mark.parametrize(
    ("kind", "changes", "label"),
    [
        ("eprv", {"INSTRUME": "HARPS"}, "harps_post2015"),
        (
            "eprv",
            {"INSTRUME": "ESPRESSO", "OBSMODE": "SINGLEUHR", "INSTERA": "2.0"},
            "espresso_singleuhr_era2",
        ),
        ("eprv", {"INSTRUME": "NEID", "OBSMODE": "HR", "INSTERA": 3}, "neid_era3"),
        ("ceres", {"INST": "FEROS"}, "feros"),
        ("ceres", {"INST": "FIDEOS"}, "fideos"),
        ("carmenes", {}, "carmenes_vis"),
        ("carmenes", {"SUBSYS": "NIR"}, "carmenes_nir"),
        ("carmenes-nir", {}, "carmenes_nir"),
        ("x-shooter", {"ESO SEQ ARM": "VIS"}, "x-shooter_vis"),
        ("harps", {"ESO INS MODE": "HARPS"}, "harps_post2015"),
        ("harps", {"ESO INS MODE": "EGGS"}, "harps_eggs_post2015"),
        ("espresso", {"ESO INS MODE": "SINGLEHR"}, "espresso_post2019"),
        ("espresso", {"ESO INS MODE": "MULTIMR"}, "espresso_multimr_post2019"),
        ("nirps", {"ESO INS MODE": "HA"}, "nirps"),
        ("nirps", {"ESO INS MODE": "HE"}, "nirps_he"),
        ("sophie", {"OHP INS FIBER": "HE"}, "sophie_he_post2011"),
        (
            "sophie",
            {"OHP INS FIBER": "HR", "OHP OBS DATE START": "2010-03-01T02:00"},
            "sophie_pre2011",
        ),
        ("neid", {"OBS-MODE": "HE"} | on("2021-03-01"), "neid_he_era4"),
        ("neid", {"OBS-MODE": "HR"} | on("2022-10-18"), "neid_era5"),
        ("neid", on("2025-12-20"), "neid_era7"),
        ("kpf", {"KPFERA": 1.0} | on("2024-03-01"), "kpf_era1"),
        ("kpf", {"KPFERA": "2.0"}, "kpf_era2"),
        ("kpf", on("2024-03-01"), "kpf_era2"),
        ("kpf", on("2024-12-01"), "kpf_era2.5"),
        ("lamost-dr9", {}, "lamost-lrs"),
    ],
)
def test_names(kind, changes, label):
    assert read(made(kind, changes)).provenance.instrument == label


def test_two_jumps_in_one_year_and_a_time_from_the_log():
    Path("my.toml").write_text('extends = "harps"\njumps = [2020-02-01, 2020-06-01]\n')
    files = [made("harps", {"DATE-OBS": None}, name=f"{n}.fits") for n in range(3)]
    days = "".join(f"{n}.fits,2020-0{month}-01T02:00\n" for n, month in enumerate("137"))
    Path("log.csv").write_text(f"file,date_obs\n{days}")
    rows = run(
        "ccf", *files, "-t", "t.fits", "--instrument", "my.toml", "--observing-log", "log.csv"
    ).rows
    assert [row["instrument"] for row in rows] == ["my_pre2020", "my_post2020", "my_post2020-06-01"]


@pytest.mark.parametrize("is_gone", [False, True])
def test_a_resumed_series_of_the_last_release_keeps_its_zero_point(is_gone):
    def resume(*files):
        run("ccf", *files, "-t", "t.fits", "-o", "rv.csv", "--resume")
        return [row["instrument"] for row in rows_in(Path("rv.csv"))]

    assert resume(made("neid", on("2021-03-01"), name="1.fits")) == ["neid_era4"]
    # That release's state differs in the name, and in lacking the edition of the names.
    head, rest = Path(".rv.csv.resume").read_text().replace("neid_era4", "neid").split("\n", 1)
    head = {key: x for key, x in json.loads(head).items() if key != "labels"}
    Path(".rv.csv.resume").write_text(f"{json.dumps(head)}\n{rest}")
    if is_gone:
        Path("1.fits").unlink()
    later = [on("2021-03-02") | {"OBS-MODE": "HE"}, on("2021-03-03"), on("2023-03-01")]
    files = [made("neid", x, name=f"{n}.fits") for n, x in enumerate(later, start=2)]
    assert resume(*files) == ["neid", "neid" if is_gone else "neid_he_era4", "neid", "neid_era5"]


EARLY_BJD = SKY_BJD - 300 / 86400


@pytest.mark.parametrize(
    ("kind", "changes", "more"),
    [
        (
            "kpf",
            {"DATE-MID": "2020-03-01T02:15:00"},
            [table("BARY_CORR", PHOTON_BJD=[EARLY_BJD] * 5)],
        ),
        ("neid", {"SSBJD100": EARLY_BJD - 1e-5, "SSBJD101": EARLY_BJD + 1e-5, "SSBJD173": 0.0}, []),
        ("eprv", {}, [image("BJD_TDB", [EARLY_BJD])]),
    ],
)
def test_the_middle_that_the_pipeline_weighted(kind, changes, more):
    result = measure(made(kind, changes, *more), TEMPLATE, bary="compute")
    plain = measure(made(kind, {}), TEMPLATE, bary="compute")
    assert (result.bjd_tdb, result.status) == (pytest.approx(EARLY_BJD, abs=1e-6), "ok")
    assert result.berv_kms - plain.berv_kms == pytest.approx(0.0074, abs=0.0005)


def test_a_weighted_middle_outside_the_exposure_is_not_believed():
    result = measure(made("neid", {"SSBJD100": SKY_BJD + 0.1}), TEMPLATE)
    assert (result.bjd_tdb, result.flags) == (pytest.approx(SKY_BJD, abs=1e-6), ("time_conflict",))


@pytest.mark.parametrize("has_drift", [False, True])
def test_the_secular_drift_is_taken_out_once(has_drift):
    cards = {"QRA": SKY["RA"], "QDEC": SKY["DEC"], "QEPOCH": 2000.0, "SSBRV101": None}
    cards |= {"QPMRA": -802.0, "QPMDEC": 10362.0, "QPLX": 547.0}
    berv_kms, drift_kms = (
        measure(made("neid", cards), TEMPLATE, bary="compute").berv_kms,
        20.16 * BARNARD_KMS_YR,
    )
    path = made("neid", cards | {"SSBRV100": berv_kms - drift_kms * has_drift})
    whole, kept = (measure(path, TEMPLATE, bary=x) for x in ("compute", "auto"))
    assert (whole.status, kept.status, whole.secular_kms_yr) == ("ok", "ok", None)
    assert kept.secular_kms_yr == (pytest.approx(BARNARD_KMS_YR, rel=0.002) if has_drift else None)
    assert whole.rv_kms - kept.rv_kms == pytest.approx(drift_kms * has_drift, abs=3e-4)
    for options in ([], ["--bary", "header", "--coords", "82.5 -0.5 -802 10362 547"]):
        (row,) = run(
            "ccf", path, "-t", "t.fits", "--template-medium", "air", "--remove-secular", *options
        ).rows
        assert whole.rv_kms - float(row["rv_kms"]) == pytest.approx(drift_kms, abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "cards", "motion"),
    [
        ("eprv", {"INSTRUME": "NEID", "CPMR2": -802.0, "CPMD2": 10362.0}, (-802, 10362)),
        ("eprv", {"INSTRUME": "NEID", "CPMR2": 3.0, "CPMD2": -15.0}, (3, -15)),
        ("eprv", {"INSTRUME": "HARPS", "CPMR2": 0.3, "CPMD2": -1.5}, (300, -1500)),
        (
            "eprv",
            {"INSTRUME": "KPF", "CDEC2": "60:00:00", "CPMR2": 0.04, "CPMD2": 1.0},
            (300, 1000),
        ),
        (
            "kpf",
            {"TARGRA": "05:30:00", "TARGDEC": "-00:30:00", "TARGPMRA": -0.1, "TARGPMDC": 2.0},
            (-1500 * math.cos(math.radians(0.5)), 2000),
        ),
    ],
)
def test_each_pipelines_unit_of_proper_motion(kind, cards, motion):
    target = read(made(kind, cards)).pointing.target
    assert (target.pm_ra_mas_yr, target.pm_dec_mas_yr) == pytest.approx(motion)


@pytest.mark.parametrize(
    "cards",
    [
        {"CARACAL SERVAL FP RV": 12.0},
        {"CARACAL DRIFT FP RV": None, "CARACAL DRIFT RV": 12.0},
        {"CARACAL DRIFT FP RV": 12.0, "CARACAL DRIFT RV": 50.0},
    ],
)
def test_the_drift_of_carmenes(cards):
    assert read(made("carmenes", cards)).provenance.drift_kms == pytest.approx(0.012)


def test_the_iodine_cell_of_harps():
    idle = {"ESO DPR TECH": "ECHELLE", "ESO INS OPTI4 TYPE": "I2CELL"}
    assert measure(made("harps", idle), TEMPLATE).flags == ()
    used = idle | {"ESO DPR TECH": "ECHELLE,ABSORPTION-CELL"}
    assert measure(made("harps", used), TEMPLATE).flags == ("iodine",)


def test_nirps_from_apero():
    cards, own = (
        SKY | {"INSTRUME": "NIRPS"},
        {"BERV": SKY_BERV, "MJDMID": 58909.09375, "DRSMODE": "HE"},
    )
    hdus = image("FluxA", SEEN, own), image("WaveA", VAC / 10), image("BlazeA", ONES)
    result = measure(fits_file("t_.fits", cards, *hdus), TEMPLATE)
    assert (result.rv_kms, result.flags) == (pytest.approx(20, abs=0.02), ())
    assert (result.instrument, result.bjd_tdb) == ("nirps_he", pytest.approx(SKY_BJD, abs=1e-6))
    with pytest.raises(MlccfError, match="e2dsff"):
        read(fits_file("e.fits", cards | {"WAVEORDN": 5, "WAVEDEGN": 1}, data=SEEN))


@pytest.mark.parametrize(
    ("kind", "medium", "corrected", "shift"),
    [("WAVE", VAC, "none", SKY_SHIFT), ("AWAV", AIR, "barycentric", 20.0)],
)
def test_the_choices_of_kcwi(kind, medium, corrected, shift):
    axis = {"CRVAL1": medium[0, 0], "CDELT1": np.diff(medium[0]).mean(), "CTYPE1": kind}
    cards = UNTRIED["kcwi"][0] | axis | {"VCORRTYP": corrected, "VCORR": 0.0}
    result = measure(fits_file("a.fits", cards, data=base_flux(shift)[0]), TEMPLATE)
    assert (result.rv_kms, result.flags) == (pytest.approx(20, abs=0.05), ())


@pytest.mark.parametrize(("name", "factor"), [("STIS", 0.28), ("COS", 0.28), ("STIS", 1.37)])
def test_hubble_is_in_vacuum_and_corrected_and_has_no_air(name, factor):
    """The larger factor lays the lines over the atmosphere's oxygen and water."""
    cards = {"TELESCOP": "HST", "INSTRUME": name, "HELCORR": "COMPLETE", "V_HELIO": -SKY_BERV}
    cards |= {
        "RA_TARG": 82.5,
        "DEC_TARG": -0.5,
        "EXPSTART": 58909 + 2 / 24,
        "EXPEND": 58909 + 2.5 / 24,
    }
    rows = table(
        "SCI", WAVELENGTH=factor * AIR, FLUX=base_flux(20), ERROR=ERR, DQ=np.zeros(AIR.shape, int)
    )
    fine = np.arange(4960, 5540, 0.02)
    template = Spectrum(factor * fine, STAR(fine), medium="vacuum", frame="rest")
    result = measure(fits_file("a.fits", cards, rows), template)
    assert (result.rv_kms, result.frame) == (pytest.approx(20, abs=0.03), "barycentric")
    assert (result.flags, result.n_orders, result.instrument) == ((), 5, name.lower())
