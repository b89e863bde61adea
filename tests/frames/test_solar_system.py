"""The Moon and the day sky give zero, and no other body is corrected as a star."""

from itertools import pairwise

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import EarthLocation, get_body, get_body_barycentric
from astropy.time import Time
from astropy.utils import iers

from mlccf_cli.base.doppler import to_kms
from mlccf_cli.frames.body_names import body_named
from mlccf_cli.series.objects import ObjectIdentity
from tests.support.headers import described
from tests.support.made_up import STAR_CARDS, assert_as_sky, measured, sky_file
from tests.support.sky import C

pytestmark = pytest.mark.usefixtures("folder")
SITES = [
    (-70.7345, -29.2584, 2400),
    (-155.478, 19.828, 4160),
    (5.713, 43.931, 650),
    (149.07, -31.28, 1164),
]
MOON = {"DATE-OBS": "2020-03-03T01:00:00", "RA": "04:54:11.9", "DEC": "+21:30:54", "EXPTIME": 60.0}
DAY = {"DATE-OBS": "2020-03-01T21:00:00", "RA": "02:57:11.7", "DEC": "-28:19:59", "EXPTIME": 60.0}
VENUS = {"DATE-OBS": "2020-03-01T23:50:00", "RA": "01:35:39.1", "DEC": "+11:14:51", "EXPTIME": 60.0}


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False):
        yield


def path_kms(time, site, by_moon):
    """The change in a minute of the light path's length, from astropy's positions alone."""
    times = time + [-30, 30] * u.s
    observer = get_body_barycentric("earth", times) + site.get_gcrs_posvel(times)[0]
    stops = [get_body_barycentric(x, times) for x in ("sun", "moon")[: 1 + by_moon]] + [observer]
    length = sum((a - b).norm() for a, b in pairwise(stops))
    return float(np.diff(length.to_value("km"))[0]) / 60


def sunlight_errors_kms(by_moon, count):
    rng = np.random.default_rng(0)
    for n in range(count):
        time, place = Time(rng.uniform(52_000, 60_000), format="mjd"), SITES[n % len(SITES)]
        cards = dict(zip(("OBSGEO-L", "OBSGEO-B", "OBSGEO-H"), place, strict=True))
        noon = np.floor(time.mjd) + 0.5 - place[0] / 360 + rng.uniform(-0.25, 0.25)
        time = time if by_moon else Time(noon, format="mjd")
        cards |= {"OBJECT": "Moon" if by_moon else "day sky", "MJD-AVG": time.mjd, "EXPTIME": 60}
        lines_kms = path_kms(time, EarthLocation.from_geodetic(*place), by_moon)
        yield to_kms(described(cards)[1].lag + np.log1p(lines_kms / C))


@pytest.mark.parametrize("by_moon", [True, False])
def test_sunlight_is_brought_to_rest_at_any_date_and_site(by_moon):
    """What is left is the observer's relativistic 4.65 m/s, which the classical path lacks."""
    assert list(sunlight_errors_kms(by_moon, 8)) == pytest.approx([0.00465] * 8, abs=0.001)


@pytest.mark.parametrize(
    ("cards", "shift"),
    [
        (MOON | {"OBJECT": "Moon"}, 1.462),
        (MOON | {"OBJECT": "standard 3"}, 1.462),
        (MOON | {"OBJECT": "Lune", "RA": None, "DEC": None}, 1.462),
        (MOON | {"OBJECT": "solar", "SPECSYS": "BARYCENT", "BERV": -30.1}, 1.462 - 30.1),
        (DAY | {"OBJECT": "daytime sky"}, 0.768),
        (DAY | {"OBJECT": "SKY,SKY", "BERV": -16.9}, 0.768),
        (DAY | {"OBJECT": "Twilight_02", "RA": None, "DEC": None}, 0.768),
    ],
)
def test_the_standards_give_zero(cards, shift):
    row = measured(sky_file(cards, shift=shift))
    assert float(row["rv_kms"]) == pytest.approx(0, abs=0.02)
    assert (row["status"], row["flags"]) == ("ok", "solar_system")


def test_a_star_that_passes_for_the_sky_is_flagged():
    row = measured(sky_file(DAY | {"OBJECT": "sky"}, shift=30))
    assert row["status"] == "warning" and "it is no sunlight" in row["message"]


@pytest.mark.parametrize("name", ["Venus", "HD 1", "(4) Vesta", "Ganymede", "C/2020 F3"])
def test_other_bodies_keep_the_observers_velocity(name):
    row = measured(sky_file(VENUS | {"OBJECT": name}, shift=-12.438))
    assert float(row["rv_kms"]) == pytest.approx(-12.438, abs=0.02)
    assert (row["frame"], row["status"], row["flags"]) == ("as-given", "warning", "solar_system")


@pytest.mark.parametrize("planet", ["mercury", "mars", "jupiter", "saturn", "uranus", "neptune"])
def test_a_planet_is_known_by_its_place_and_a_star_beside_it_is_not(planet):
    place = get_body(planet, Time("2020-03-01T02:15:00"))
    for north_deg, frame in ((0, "as-given"), (0.6, "barycentric")):
        cards = {"RA": place.ra.deg, "DEC": place.dec.deg + north_deg}
        assert described(STAR_CARDS | cards)[1].frame == frame


@pytest.mark.parametrize("name", ["Mars 12", "sky", "Io Vir"])
def test_a_star_with_a_name_like_a_bodys_stays_a_star(name):
    assert_as_sky(row := measured(sky_file({"OBJECT": name})))
    assert row["flags"] == ""


def test_names():
    stars = "IO And,Marsic,Titawin,Saturn Nebula,solar twin,hot Jupiter host,SkyMapper J0313,Atlas,"
    stars += "51 Peg,SN 2020ab,Vesta-20311,Sunflower,HD 189733,Moonfleet,TRES Background,Ceres B"
    assert [name for name in stars.split(",") if body_named(name)] == []
    bodies = {
        "Vesta/Sun": "Vesta",
        "4 Vesta": "Vesta",
        "JUPITER_2": "Jupiter",
        "Moon (Tycho)": "the Moon",
    }
    bodies |= {"solar (Moon) 2020-03-03": "the Moon", "Vénus": "Venus", "2005 YU55": "2005 YU55"}
    assert {name: body_named(name).name for name in bodies} == bodies


def test_the_moon_is_one_object_wherever_it_stands():
    nights = MOON, {"DATE-OBS": "2020-03-09T05:00:00", "RA": "10:54:00", "DEC": "+12:00:00"}
    one, other = (
        ObjectIdentity.of(described(STAR_CARDS | x | {"OBJECT": "Moon"})[0]) for x in nights
    )
    assert one.matches(other)
