"""``info``, and the options that override a header."""

import os
import subprocess
import sys

import pytest

from tests.support.files import SKY, SKY_BERV, SKY_BJD, SKY_SHIFT, plain_file, run
from tests.support.sky import base_flux

TWENTY = pytest.approx(20.0, abs=0.02)


def sky(tmp_path, drop=(), shift=SKY_SHIFT, **changes):
    cards = {key: value for key, value in SKY.items() if not key.startswith(drop)}
    cards |= {key.replace("_", "-"): value for key, value in changes.items()}
    return plain_file(tmp_path / "sky.fits", flux=base_flux(shift), cards=cards)


@pytest.mark.parametrize("site", ["La Silla", "-70.7345,-29.2584,2400", "289.2655, -29.2584"])
def test_site_and_coords(tmp_path, template_file, site):
    path = sky(tmp_path, drop=("OBSGEO", "RA", "DEC"))
    assert "--site" in run("ccf", path, "-t", template_file).rows[0]["message"]
    (row,) = run(
        "ccf", path, "-t", template_file, "--site", site, "--coords", "05:30:00 -00:30:00"
    ).rows
    assert (float(row["rv_kms"]), row["status"]) == (TWENTY, "ok")


def test_proper_motion_and_parallax(tmp_path):
    path = sky(tmp_path, OBJECT="GJ 699", DATE_OBS="2020-04-20T07:45:00", BERV=22.7113)
    (targets := tmp_path / "targets.csv").write_text(
        "object,ra,dec,pmra,pmdec,distance\ngj699,269.45208,4.69336,-802,10362,1.828\n"
    )
    for options, expected in (
        (["--targets", targets], 22.6977),
        (["--coords", "269.45208 4.69336 -802 10362 547"], 22.6977),
        (["--coords", "269.45208 4.69336"], 22.7113),
    ):
        assert float(run("info", path, *options).rows[0]["berv_kms"]) == pytest.approx(
            expected, abs=3e-4
        )
    assert run("info", sky(tmp_path), "--targets", targets).rows[0]["flags"] == "not_in_targets"


@pytest.mark.parametrize(
    ("drop", "changes"),
    [
        ((), {"TIMESYS": "TAI", "DATE_OBS": "2020-03-01T02:00:37"}),
        ((), {"DATE_OBS": "2020:03:01", "UTSTART": "02:00:00"}),
        ((), {"DATE_OBS": "2020-03-01-02:00:00.000"}),
        ("EXPTIME", {"DATE_AVG": "2020-03-01T02:15:00"}),
        ((), {"DATE_AVG": "2000-01-01T00:00:00"}),
        ((), {"RA": (5.5, "[hours]")}),
        ((), {"RA": 81.861078, "DEC": -0.538024, "EQUINOX": 1950.0}),
        ("OBSGEO", {"OBSERVAT": "La Silla Observatory"}),
        ("OBSGEO", {"SITELONG": "+70:44:04", "SITELAT": "-29:15:30", "SITEELEV": "2400"}),
        ("OBSGEO", {"OBSGEO_X": 1838256.0, "OBSGEO_Y": -5259330.0, "OBSGEO_Z": -3100093.0}),
    ],
)
def test_other_ways_to_say_the_same(tmp_path, drop, changes):
    (row,) = run("info", sky(tmp_path, drop, **changes)).rows
    assert float(row["berv_kms"]) == pytest.approx(SKY_BERV, abs=3e-4)
    assert float(row["bjd_tdb"]) == pytest.approx(SKY_BJD, abs=1e-6)


def test_info_names_the_cards_and_fits_the_screen(tmp_path):
    path = sky(tmp_path, OBJECT="[bold]x", AIRORVAC="vac")
    (row,) = run("info", path).rows
    assert (row["n_orders"], row["medium"], row["medium_source"]) == ("5", "vacuum", "AIRORVAC")
    assert (row["time_source"], row["wave_max_angstrom"]) == ("DATE-OBS + EXPTIME / 2", "5499.9500")
    shown = run("info", path, "--format", "table").stdout
    assert "[bold]x" in shown and "2020-03-01 02:15:00" in shown
    assert max(map(len, shown.splitlines())) <= 80


def test_info_exits_1_on_a_file_that_cannot_be_used(tmp_path):
    blank = plain_file(tmp_path / "blank.fits", flux=0 * base_flux())
    result = run("info", sky(tmp_path), blank, tmp_path / "gone.fits")
    assert result.exit_code == 1
    assert [row["flags"] for row in result.rows] == ["", "no_data", "unreadable"]


def test_a_blaze_file_is_skipped_in_a_directory_and_named_when_given(tmp_path, template_file):
    sky(tmp_path)
    blaze = plain_file(tmp_path / "b.fits", cards={"IMAGETYP": "blaze"})
    (tmp_path / "log.txt").write_text("a clear night")
    assert [row["status"] for row in run("ccf", tmp_path, "-t", template_file).rows] == ["ok"]
    named = run("ccf", blaze, "-t", template_file)
    assert named.exit_code == 1 and "blaze" in named.rows[0]["message"]


def test_years_from_now_with_no_home_and_no_network(tmp_path, template_file):
    path = sky(tmp_path, DATE_OBS="2044-03-01T02:00:00")
    guard = (
        "import sys\n"
        "def forbid(event, arguments):\n"
        "    if event.startswith('socket.'): print('NETWORK', event, file=sys.stderr)\n"
        "sys.addaudithook(forbid)\n"
        "from mlccf_cli.commands.main import main\n"
        "main()"
    )
    home = tmp_path / "no-such-home"
    environment = {k: v for k, v in os.environ.items() if not k.startswith("XDG")} | {
        "HOME": str(home)
    }
    command = [sys.executable, "-c", guard, "ccf", path, "-t", template_file, "--format", "ecsv"]
    result = subprocess.run(command, capture_output=True, text=True, env=environment, check=True)
    assert "barycentric" in result.stdout and result.stderr == "" and not home.exists()
