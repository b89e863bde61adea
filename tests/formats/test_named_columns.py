"""Logs, target lists, masks and text spectra, by the whole names of their columns."""

from pathlib import Path

import numpy as np
import pytest

from mlccf_cli import MlccfError, measure_series
from mlccf_cli.formats.tables.line_lists import load_lines, read_mask
from mlccf_cli.formats.tables.targets import read_targets
from mlccf_cli.frames.medium import to_vacuum
from mlccf_cli.plots.series import draw_series
from tests.support.files import SKY_BJD, SKY_SHIFT, run
from tests.support.made_up import assert_as_sky, measured, sky_file
from tests.support.sky import BASE_WAVE, STAR, base_flux

pytestmark = pytest.mark.usefixtures("folder")
WRONG_TIME = {"DATE-OBS": "2020-03-01T04:00:00"}


def logged(titles, cells, changes=WRONG_TIME, **options):
    Path("log.csv").write_text(f"file;{titles}\na.fits;{cells}\n")
    return measured(sky_file(changes, **options), "--observing-log", "log.csv")


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("bjd", "2458909.595596"),
        ("hjd", "2458909.594760"),
        ("jd", "2458909.59375"),
        ("mjd", "58909.09375"),
        ("BJD_UTC - 2450000", "8909,594795"),
        ("time (BJD)", "58909.595596"),
        ("mjd_obs", "58909.083333"),
        ("JD start", "2458909.583333"),
        ("date_obs (mid)", "2020-03-01T02:15:00"),
        ("date;UT (mid)", "2020-03-01;02:15:00"),
        ("date (end)", "2020-03-01T02:30:00"),
        ("date_mid", "2020-03-01T02:15:00"),
        ("start time", "2020-03-01T02:00:00"),
        ("Mid-exposure [TAI]", "2020-03-01T02:15:37"),
        ("date_obs [UTC-3]", "2020-02-29T23:00:00"),
        ("date (dd/mm/yyyy);start (UTC-2:15);end (UTC-2:15)", "29/02/2020;23:45;00:15"),
        ("date_obs (TT)", "2020-03-01T02:01:09.184"),
        ("date;UT;time (local)", "2020-03-01;02:00;23:00"),
        ("date_obs;exptime_min;bjd", "2020-03-01T02:00:00;30;2458909.595596"),
    ],
)
def test_the_time_in_a_log(titles, cells):
    assert_as_sky(logged(titles, cells))
    if "exptime" not in titles:
        assert_as_sky(logged(titles, cells, {"DATE-OBS": None}))


def test_a_logs_bjd_needs_no_position():
    bare = dict.fromkeys(("DATE-OBS", "EXPTIME", "RA", "DEC")) | {"SPECSYS": "BARYCENT"}
    assert_as_sky(logged("bjd", SKY_BJD, bare, shift=20))


@pytest.mark.parametrize(
    ("titles", "cells", "flag"),
    [
        ("date_obs;bjd", "2020-03-01T03:00:00;2458909.595596", "time_conflict"),
        ("date_obs;jd", "2020-03-01T02:00:00;2458909.583333", "time_conflict"),
        ("bjd", "2458909.6", "rough_time"),
        ("when", "2020-03-01T02:00:00", "unused_column"),
        ("drift", "0.1", "unused_column"),
    ],
)
def test_what_a_log_leaves_in_doubt_is_a_warning(titles, cells, flag):
    row = logged(f"object;{titles}", f"HD 1;{cells}")
    assert (row["status"], row["flags"]) == ("warning", flag)


@pytest.mark.parametrize(
    ("titles", "cells", "cause"),
    [
        ("time (local)", "2020-02-29T23:00:00", "time zone of the column time .local."),
        ("date;time [CLST]", "2020-02-29;23:00", "time zone of the column time .CLST."),
        ("exptime", "1,800", "may mark thousands"),
        ("jd", "58909.59375", "may lack 2400000"),
        ("bjd;drift (pixel)", "2458909.595596;0.1", "Give it in km/s"),
        ("ra (apparent);dec (apparent)", "82.75;-0.49", "one date only"),
        ("ra (B1950);dec (J2000)", "82.5;-0.5", "differ in system"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(titles, cells, cause):
    Path("log.csv").write_text(f"file;{titles}\na.fits;{cells}\n")
    with pytest.raises(MlccfError, match=f"log.csv: line 2: .*{cause}"):
        measure_series(sky_file(), "t.fits", observing_log="log.csv")


@pytest.mark.parametrize(("title", "cell"), [("drift_kms", "0.25"), ("Drift [m/s]", "250")])
def test_a_logs_drift_is_subtracted(title, cell):
    row = logged(title, cell, {}, shift=SKY_SHIFT + 0.25)
    assert_as_sky(row)
    assert row["corrections"] == "drift"


def test_the_run_names_the_columns_that_it_did_not_use():
    row = logged("bjd;remarks;seeing;empty", f'{SKY_BJD};"thin cloud;\nwind";1.2";')
    assert_as_sky(row)
    assert row["stderr"] == "log.csv: 2 columns were not used: remarks, seeing.\n"
    Path("t.csv").write_text("object,ra,dec,vmag\nHD 1,82.5,-0.5,7\n")
    assert "1 column was not used: vmag" in run("info", "a.fits", "--targets", "t.csv").stderr


@pytest.mark.parametrize(
    ("titles", "cells"),
    [
        ("ra (B1950);dec (B1950)", "05:27:26.86;-00:32:16.4"),
        ("ra;dec;equinox", "05:27:26.86;-00:32:16.4;1950"),
        ("RA1950;DEC1950", "81.86192;-0.53789"),
        ("ra;dec;radesys", "05:27:26.86;-00:32:16.4;fk4"),
        ("ra;dec;epoch", "05:27:26.86;-00:32:16.4;1950.0"),
        ("ra;dec;equinox", "05:28:43.43;-00:31:06.8;J1975"),
        ("RA_ICRS (2016);DE_ICRS (2016)", "82.5;-0.5"),
        ("ra_h;dec_deg;epoch", "5.5;-0.5;2016"),
    ],
)
def test_the_system_of_a_position_in_a_table(titles, cells):
    assert_as_sky(logged(titles, cells, {"RA": None, "DEC": None}))
    Path("t.csv").write_text(f"name;{titles}\nHD 1;{cells}\n")
    assert_as_sky(measured("a.fits", "--targets", "t.csv"))


def test_units_at_the_end_of_a_name():
    Path("t.csv").write_text(
        "name,ra_deg,dec_deg,pmra_mas_yr,plx_arcsec,rv_min,rv_max_kms\nx,1,2,3,0.1,-5,5\n"
    )
    entry = read_targets("t.csv")["X"]
    assert (entry.target.pm_ra_mas_yr, entry.target.parallax_mas, entry.rv_range) == (
        3,
        100,
        (-5, 5),
    )


AIR, DEPTH = STAR.table
VAC = to_vacuum(AIR)
MASK_COLUMNS = {
    **dict.fromkeys(("wave_air", "lambda(air)", "c2"), AIR),
    **dict.fromkeys(("wave_vac", "c1"), VAC),
    **dict.fromkeys(("start_vac", "vac_begin"), VAC - 0.02),
    "end_vac": VAC + 0.02,
    "start_air": AIR - 0.02,
    "end_air": AIR + 0.02,
    "wl_vacuum_nm": VAC / 10,
    "width": 0.04 + 0 * AIR,
    "weight": DEPTH,
    "Weight": 1000 + DEPTH,
}


@pytest.mark.parametrize(
    "titles",
    [
        "wave_vac wave_air weight",
        "wave_air wave_vac weight",
        "weight start_vac end_vac",
        "Weight start_vac end_vac",
        "end_vac weight start_vac",
        "start_air start_vac end_vac end_air weight",
        "wl_vacuum_nm lambda(air) weight",
        "vac_begin width weight",
        "c1 c2 weight",
    ],
)
def test_a_masks_columns(titles):
    np.savetxt("m.txt", np.transpose([MASK_COLUMNS[x] for x in titles.split()]), header=titles)
    mask = read_mask("m.txt")
    np.testing.assert_allclose(mask.wave, {"air": AIR, "vacuum": VAC}[mask.medium], rtol=1e-10)
    np.testing.assert_allclose(mask.weight % 1000, DEPTH)


def test_a_mask_in_two_media_gives_the_velocity_and_names_the_other():
    np.savetxt("m.txt", np.c_[VAC, AIR, DEPTH], header="wave_vac wave_air weight")
    result = run("ccf", sky_file({"AIRORVAC": "air"}), "--mask", "m.txt")
    assert float(result.rows[0]["rv_kms"]) == pytest.approx(20, abs=0.03)
    assert "not used: wave_air" in result.stderr


@pytest.mark.parametrize(
    ("titles", "unused"),
    [
        ("wave_vac wave_air counts_e", "wave_air"),
        ("wave_vac weight signal", "weight"),
        ("wave_vac continuum wave_air star", "continuum, wave_air"),
    ],
)
def test_a_spectrums_columns(titles, unused):
    wave, flux = BASE_WAVE.ravel(), base_flux().ravel()
    other = {
        "wave_vac": to_vacuum(wave),
        "wave_air": wave,
        "weight": 2 - flux,
        "continuum": wave**0,
    }
    np.savetxt("a.txt", np.transpose([other.get(x, flux) for x in titles.split()]), header=titles)
    row = measured("a.txt", "--frame", "barycentric", "--template-medium", "air")
    assert (float(row["rv_kms"]), row["status"]) == (pytest.approx(20, abs=0.02), "ok")
    assert f"not used: {unused}." in row["stderr"]


@pytest.mark.parametrize(
    ("log", "flags"), [("n1/log.csv", ["", "not_in_log"]), ("log.csv", ["shared_log_line"] * 2)]
)
def test_a_logs_line_belongs_to_one_file(log, flags):
    files = [sky_file({"DATE-OBS": None}, f"n{n}/a.fits", seed=n) for n in (1, 2)]
    Path(log).write_text("file,date_obs\na.fits,2020-03-01T02:00:00\n")
    for command in (["ccf", "-t", "t.fits"], ["info"]):
        rows = run(*command, *files, "--observing-log", log).rows
        assert [row["flags"].partition(";")[0] for row in rows] == flags


@pytest.mark.parametrize("name", ["#1.fits", "#night2.fits"])
def test_a_file_may_be_named_like_a_comment(name):
    sky_file(WRONG_TIME, name)
    Path("list").write_text(f"# tonight\n#gone.fits\n{name}\n")
    Path("log.csv").write_text(f"file,bjd\n#b.fits,cloudy\n# a, b, c\n{name},{SKY_BJD}\n")
    assert_as_sky(measured("@list", "--observing-log", "log.csv"))


@pytest.mark.parametrize("names", [("\u03b1 Cen", "\u03b2 Cen"), ("V* A/B", "V A B"), ("北", "南")])
def test_two_objects_never_share_a_picture(names):
    Path("log.csv").write_text(
        "file,object\n" + "".join(f"{n}.fits,{names[n % 2]}\n" for n in range(4)), "utf-8"
    )
    cards = [{"RA": 82.5 + n % 2} for n in range(4)]
    files = [sky_file(cards[n], f"{n}.fits", seed=n) for n in range(4)]
    rows = measure_series(files, "t.fits", observing_log="log.csv")
    draw_series(Path(), rows, set(names), {})
    assert len(list(Path().glob("*_series.png"))) == 2


def test_one_column_of_wavelengths_may_stand_beside_words(tmp_path):
    (path := tmp_path / "lines.csv").write_text("wavelength,species\n4026.19,He I\n4541.59,He II\n")
    found = [np.exp(line.log_wave) for line in load_lines([str(path)]).lines]
    assert found == pytest.approx([4026.19, 4541.59])


def test_a_garbled_first_line_of_a_mask_is_not_taken_for_a_title(tmp_path):
    (path := tmp_path / "mask.txt").write_text("4000.1x 0.5\n4010.1 0.5\n4020.1 0.5\n4030.1 0.5\n")
    with pytest.raises(MlccfError, match="line 1 is not 2 numbers"):
        read_mask(path)
