"""The one parser of column titles."""

from dataclasses import asdict

import pytest

from mlccf_cli import MlccfError
from mlccf_cli.formats.files.column_names import find_columns, parse_title
from mlccf_cli.formats.tables.listing import read_listing


@pytest.mark.parametrize(
    ("title", "facts"),
    [
        ("Wave length (nm)", {"stem": "WAVE_LENGTH", "unit": "nm"}),
        ("lambda_vac [0.1 nm]", {"stem": "LAMBDA", "unit": "0.1 nm", "medium": "vacuum"}),
        ("wavelength (in air, um)", {"stem": "WAVELENGTH", "unit": "um", "medium": "air"}),
        ("WAVEVAC/A", {"stem": "WAVE", "unit": "A", "medium": "vacuum"}),
        ("start_vac", {"moment": "start", "medium": "vacuum"}),
        ("date_obs (mid-exposure)", {"stem": "DATE_OBS", "moment": "mid"}),
        ("date (end of exposure) [TT]", {"stem": "DATE", "moment": "end", "scale": "TT"}),
        ("UTSTART", {"moment": "start", "scale": "UTC"}),
        ("date_obs [UTC-3]", {"stem": "DATE_OBS", "scale": "UTC", "zone_s": -10_800}),
        ("time UTC+05:30", {"stem": "TIME", "scale": "UTC", "zone_s": 19_800}),
        ("Local time", {"stem": "TIME", "scale": "local"}),
        ("BJD_TDB - 2450000 (d)", {"stem": "BJD", "scale": "TDB", "zero": 2_450_000, "unit": "d"}),
        ("_RAJ2000", {"stem": "RA", "equinox": "J2000"}),
        ("R.A. (B1950.0, h)", {"stem": "R_A", "equinox": "B1950.0", "unit": "h"}),
        ("dec_fk4_deg", {"stem": "DEC", "system": "FK4", "unit": "DEG"}),
        ("rv_err_kms", {"stem": "RV_ERR", "unit": "KMS"}),
        ("RV km/s", {"stem": "RV", "unit": "km/s"}),
        ("rv [km s-1]", {"stem": "RV", "unit": "km s-1"}),
        ("rv_min", {"stem": "RV_MIN"}),
        ("exptime_min", {"stem": "EXPTIME", "unit": "MIN"}),
        ("time (BJD_TDB)", {"stem": "TIME", "unit": "BJD", "scale": "TDB"}),
        ("RA_ICRS (Ep=2016.0)", {"stem": "RA", "system": "ICRS", "epoch": "2016.0"}),
        ("v_rad", {"stem": "V_RAD"}),
        ("RV_A", {"stem": "RV_A"}),
    ],
)
def test_a_title_gives_its_unit_and_qualifiers(title, facts):
    found = asdict(parse_title(title))
    assert {key: x for key, x in found.items() if x and key not in ("title", "name")} == facts


def test_a_whole_name_comes_before_a_stem():
    titles = [parse_title(x) for x in ("ra_app", "ra", "dec_deg")]
    assert find_columns(titles, {"ra": "RA", "dec": "DEC"}) == {"ra": 1, "dec": 2}


def test_a_listing_knows_what_it_left_and_refuses_namesakes(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("name ra (B1950, deg) note\nx 1.5 cloudy\n")
    arguments = {"object": "NAME", "ra": "RA"}, lambda keys: len(keys) == 2, "name and ra"
    listing = read_listing(path, *arguments)
    assert listing.rows == {"line 2": {"object": "x", "ra": "1.5"}}
    assert (listing.titles["ra"].equinox, listing.units["ra"]) == ("B1950", "deg")
    assert listing.unused == {"note": {"line 2": "cloudy"}}
    path.write_text("name,ra,RA\nx,1.5,2.5\n")
    with pytest.raises(MlccfError, match="two columns are named RA"):
        read_listing(path, *arguments)
