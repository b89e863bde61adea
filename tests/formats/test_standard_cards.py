"""Positions, clocks and spectral axes by the FITS standard, and held against other cards."""

from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import (
    FK4,
    FK5,
    LSRD,
    LSRK,
    TETE,
    AltAz,
    EarthLocation,
    SkyCoord,
)
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers

from mlccf_cli import Spectrum, Template, measure, read
from mlccf_cli.frames.medium import to_air, to_vacuum
from mlccf_cli.frames.rest_frames import to_barycentre_kms
from mlccf_cli.records.pointing import Pointing, Target
from tests.support.files import SKY_BERV, SKY_BJD, image_file, plain_file
from tests.support.headers import described
from tests.support.made_up import STAR_CARDS, assert_as_sky, measured, sky_file
from tests.support.sky import BASE_WAVE, STAR, Lines, base_flux

pytestmark = pytest.mark.usefixtures("folder")
B1950 = {"RA": "05:27:26.86", "DEC": "-00:32:16.4"}
LA_SILLA = EarthLocation(-70.7345 * u.deg, -29.2584 * u.deg, 2400 * u.m)
TWENTY = pytest.approx(20, abs=0.04)


@pytest.fixture(autouse=True)
def offline():
    with iers.conf.set_temp("auto_download", False):
        yield


def seen(changes):
    return described({k: x for k, x in (STAR_CARDS | changes).items() if x is not None})


def warnings_of(changes):
    return [note.flag for note in seen(changes)[1].notes if note.status != "ok"]


@pytest.mark.parametrize(
    "changes",
    [
        B1950 | {"RADESYS": "FK4"},
        B1950 | {"RADECSYS": "FK4"},
        B1950 | {"EQUINOX": "B1950"},
        {"RA": "05:28:43.43", "DEC": "-00:31:06.8", "EQUINOX": "J1975.0"},
        {"RA": "05:31:01.08", "DEC": "-00:29:17.2", "RADESYS": "GAPPT"},
        {"RADESYS": "ICRS", "EPOCH": 2020.16},
        {"RADESYS": "ICRS", "EQUINOX": 2015.5},
        {"TIMESYS": "TDB", "TREFPOS": "BARYCENTER", "DATE-OBS": "2020-03-01T02:02:39.478"},
        {"TREFPOS": "HELIOCENTER", "DATE-OBS": "2020-03-01T02:01:27.277"},
        {"TIMESYS": "TT(TAI)", "DATE-OBS": "2020-03-01T02:01:09.184"},
        {"TIMESYS": "UTC(NIST)", "TREFPOS": "TOP"},
        {"TIMESYS": "IAT", "DATE-OBS": "2020-03-01T02:00:37"},
        {"BERV": 0.0},
        {"RA": None, "DEC": None, "TARGRA": 82.5, "TARGDEC": -0.5},
        {"TARGRA": "05:30:08", "TARGDEC": "-00:27:00", "AIRMASS": 1.42, "HA": "02:25:00"},
    ],
    ids=str,
)
def test_as_sky(changes):
    assert_as_sky(measured(sky_file(changes)))


@pytest.mark.parametrize(
    ("frame", "cards"),
    [
        (FK4(equinox="B1900"), {"EQUINOX": 1900.0}),
        (FK4(equinox="B1950"), {"RADESYS": "fk4-no-e", "EPOCH": "1950.0"}),
        (FK5(equinox="J2012.5"), {"RADECSYS": "FK5", "EPOCH": 2012.5}),
        (TETE(obstime=Time("2020-03-01T02:15")), {"EQUINOX": "JNow"}),
    ],
)
def test_positions_against_astropy(frame, cards):
    for truth in SkyCoord([10, 130, 300] * u.deg, [-70, 5, 62] * u.deg):
        given = truth.transform_to(frame)
        target = seen(cards | {"RA": given.ra.deg, "DEC": given.dec.deg})[0].pointing.target
        assert truth.separation(SkyCoord(target.ra_deg, target.dec_deg, unit="deg")).arcsec < 2


@pytest.mark.parametrize(
    ("card", "scale"), [("TCB", "tcb"), ("TCG", "tcg"), ("ET", "tt"), ("tdb (TT)", "tdb")]
)
def test_time_scales_against_astropy(card, scale):
    start = getattr(Time(STAR_CARDS["DATE-OBS"]), scale).isot
    correction = seen({"TIMESYS": card, "DATE-OBS": start})[1]
    assert correction.bjd_tdb == pytest.approx(SKY_BJD, abs=0.1 / 86400)


def test_a_barycentric_clock_waits_for_the_users_position():
    cards = {"TIMESYS": "TDB", "TREFPOS": "BARYCENT", "DATE-OBS": "2020-03-01T02:02:39.478"}
    path = sky_file(cards | {"RA": None, "DEC": None})
    assert float(measured(path)["bjd_tdb"]) == pytest.approx(SKY_BJD, abs=1e-6)
    assert_as_sky(measured(path, "--coords", "82.5 -0.5"))


@pytest.mark.parametrize("changes", [{"TREFPOS": "JUPITER"}, {"TIMESYS": "LOCAL"}])
def test_a_clock_that_cannot_be_read_gives_no_time(changes):
    assert warnings_of(changes) == ["no_berv"]


@pytest.mark.parametrize("witness", ["AIRMASS", "ZD", "HA", "BERV", "OBJCTRA"])
@pytest.mark.parametrize("ra_deg", [82.5, 5.5])
def test_a_right_ascension_under_24_is_what_its_witness_says(witness, ra_deg):
    start, star = Time("2020-12-01T04:00:00", location=LA_SILLA), SkyCoord(ra_deg, -0.5, unit="deg")
    sky = star.transform_to(AltAz(obstime=start, location=LA_SILLA))
    berv_kms = star.radial_velocity_correction(obstime=start + 900 * u.s).to_value("km/s")
    cards = {
        "AIRMASS": {"AIRMASS": round(sky.secz.value, 2)},
        "ZD": {"ZD": sky.zen.deg},
        "HA": {"HA": start.sidereal_time("mean").hour - star.ra.hour},
        "BERV": {"BERV": berv_kms},
        "OBJCTRA": {"OBJCTRA": star.ra.to_string("hour", sep=" "), "OBJCTDEC": "-00 30 00"},
    }[witness] | {"RA": 5.5, "DEC": -0.5, "DATE-OBS": start.isot}
    assert seen(cards)[1].berv_kms == pytest.approx(berv_kms, abs=0.001)
    assert warnings_of(cards) == []


@pytest.mark.parametrize(
    "pair", [("TARGRA", "TARGDEC"), ("OBJCTRA", "OBJCTDEC"), ("TELRA", "TELDEC")]
)
def test_two_positions_in_one_header_are_both_given(pair):
    row = measured(sky_file({"RA": "05:45:00", pair[0]: "05:30:00", pair[1]: "-00:30:00"}))
    assert (row["status"], row["flags"]) == ("warning", "position_conflict")
    assert "RA, DEC (86.2500 -0.5000) was used" in row["message"]
    assert f"3.75 degrees from that of {pair[0]}, {pair[1]} (82.5000 -0.5000)" in row["message"]
    assert_as_sky(measured("a.fits", "--coords", "82.5 -0.5"))


@pytest.mark.parametrize("changes", [{"AIRMASS": 2.4}, {"HA": "-01:00:00"}])
def test_the_telescopes_cards_show_a_wrong_time_or_place(changes):
    assert warnings_of(changes) == ["airmass_mismatch"]


@pytest.mark.parametrize(("coords", "off"), [("113.5 -0.5", "31.00"), ("82.5 +0.5", "1.00")])
def test_the_users_position_is_used_and_held_against_the_headers(coords, off):
    Path("t.csv").write_text(f"object,ra,dec\nHD 1,{coords.replace(' ', ',')}\n")
    for option in (("--coords", coords), ("--targets", "t.csv")):
        row = measured(sky_file(), *option)
        assert (row["flags"], float(row["ra_deg"])) == ("position_conflict", float(coords[:5]))
        assert f"is {off} degrees" in row["message"]


def test_an_airmass_that_barely_favours_hours_is_followed_with_a_warning():
    cards = {"RA": 5.5, "DEC": -0.5, "DATE-OBS": "2020-12-01T03:00:00", "AIRMASS": 1.38}
    assert seen(cards)[1].berv_kms == pytest.approx(6.05, abs=0.01)
    assert warnings_of(cards) == ["position_conflict"]
    assert warnings_of(cards | {"AIRMASS": 1.55}) == []


def test_a_pointing_error_or_a_proper_motion_is_no_conflict():
    for header in ({"DEC": "-00:26:30"}, {"RA": "05:30:20"}, {"RA": 5.5}):
        assert_as_sky(measured(sky_file(header), "--coords", "82.5 -0.5"))


def test_a_correction_that_rested_on_the_replaced_position_is_no_mismatch():
    wrong = {"RA": "05:40:00"}
    row = measured(sky_file(wrong | {"BERV": seen(wrong)[1].berv_kms}), "--coords", "82.5 -0.5")
    assert (float(row["rv_kms"]), row["flags"]) == (TWENTY, "position_conflict")
    row = measured(sky_file({"BERV": SKY_BERV + 1}), "--coords", "82.501 -0.5")
    assert row["flags"] == "berv_mismatch"


@pytest.mark.parametrize(
    ("cards", "shift"),
    [
        ({"SPECSYS": "GEOCENTR"}, 46.9354),
        ({"SPECSYS": "LSRK"}, 2.782),
        ({"SPECSYS1": "BARYCENT"}, 20.0),
    ],
)
def test_frames_of_wavelengths(cards, shift):
    row = measured(sky_file(cards, shift=shift))
    assert_as_sky(row)
    assert row["frame"] == "barycentric"


@pytest.mark.parametrize(("name", "frame"), [("lsrk", LSRK()), ("lsrd", LSRD())])
def test_standards_of_rest_against_astropy(name, frame):
    still = {"pm_ra_cosdec": 0 * u.mas / u.yr, "pm_dec": 0 * u.mas / u.yr, "distance": 1 * u.pc}
    for ra, dec in ((10, -70), (130, 5), (300, 62)):
        star = SkyCoord(ra * u.deg, dec * u.deg, radial_velocity=0 * u.km / u.s, **still)
        kms = star.transform_to(frame).radial_velocity.to_value("km/s")
        found = to_barycentre_kms(name, Pointing(target=Target(ra, dec)))
        assert found == pytest.approx(-kms, abs=0.003)


AXIS = {"CRVAL1": 5000.0, "CRPIX1": 1, "CDELT1": 0.05, "SPECSYS": "BARYCENT"}


def axis_file(changes, flux=None):
    cards = {key: x for key, x in (AXIS | changes).items() if x is not None}
    return image_file("a.fits", base_flux()[0] if flux is None else flux, cards)


@pytest.mark.parametrize("key", ["PC1_1", "PC001001"])
def test_the_step_defaults_to_one_beside_a_matrix(key):
    row = measured(axis_file({"CDELT1": None, key: 0.05}))
    assert (float(row["rv_kms"]), row["status"]) == (TWENTY, "ok")


@pytest.mark.parametrize(
    ("kind", "status"), [("AWAV", "warning"), ("WAVE", "warning"), (None, "ok")]
)
def test_a_missing_reference_pixel_is_said_with_its_size(kind, status):
    (note,) = read(axis_file({"CRPIX1": None, "CTYPE1": kind})).provenance.notes
    assert (note.flag, note.status) == ("axis_assumed", status) and "3 km/s" in note.message


def test_the_standards_wave_makes_vacuum_the_likelier():
    flux = STAR(to_air(BASE_WAVE[0]), 20) + np.random.default_rng(0).normal(0, 0.01, 2000)
    row = measured(axis_file({"CTYPE1": "WAVE"}, flux))
    assert (float(row["rv_kms"]), row["flags"], row["status"]) == (
        TWENTY,
        "medium_assumed",
        "warning",
    )
    template = image_file("v.fits", STAR(to_air(BASE_WAVE[0])), AXIS | {"CTYPE1": "WAVE"})
    assert measure("a.fits", template).status == "ok"
    assert measure(axis_file({}), template).rv_kms == TWENTY


@pytest.mark.parametrize(
    ("low", "high", "medium"),
    [(7700, 9900, "air"), (7700, 10_100, "air"), (3700, 10_600, "air"), (9700, 10_800, "vacuum")],
)
def test_a_ccds_spectrum_is_optical_past_one_micron(low, high, medium):
    lines = Lines(4, low - 50, high + 50, 0.05, 45.0)
    wave, fine = np.arange(low, high, 0.8), np.arange(low - 50, high + 50, 0.3)
    template = Template(Spectrum(to_vacuum(fine), lines(fine), medium="vacuum", frame="rest"))
    flux = lines(wave if medium == "air" else to_air(wave), 20)
    path = axis_file({"CRVAL1": float(low), "CDELT1": 0.8}, flux)
    assert measure(path, template, tellurics=None).rv_kms == pytest.approx(20, abs=0.3)


def with_zero(path, zero):
    raw = Path(path).read_bytes()
    Path(path).write_bytes(raw.replace(b"XZERO   =", b"BZERO   =", zero))
    return path


def test_a_zero_that_is_left_from_integers_is_not_added_to_floats():
    flux = np.float32(1e-14 * base_flux()[0])
    row = measured(with_zero(axis_file({"XZERO": 32768.0}, flux), 1))
    assert (float(row["rv_kms"]), row["status"]) == (TWENTY, "ok") and "BZERO" in row["message"]
    counts = np.round(20_000 * base_flux()[0])
    for stored in (np.uint16(counts), np.float32(counts - 32768)):
        path = axis_file({"XZERO": 32768.0} if stored.dtype.kind == "f" else {}, stored)
        np.testing.assert_array_equal(read(with_zero(path, 1)).flux, counts)
        assert fits.getheader(path)["BZERO"] == 32768


@pytest.mark.parametrize("bare", ["spectrum", "template"])
def test_the_ultraviolet_takes_the_unit_under_which_the_two_overlap(bare):
    lines, wave, fine = (
        Lines(5, 1300, 1700, 1.0, 10.0),
        *map(np.arange, (1350, 1300), (1650, 1700), (0.02, 0.01)),
    )
    flux = lines(wave, 20) + np.random.default_rng(0).normal(0, 0.01, len(wave))
    np.savetxt("a.txt", np.c_[wave, flux], header="" if bare == "spectrum" else "wave(A) flux")
    np.savetxt("t.txt", np.c_[fine, lines(fine)])
    cards = {"SPECSYS": "SOURCE", "AIRORVAC": "vac"}
    template = "t.txt" if bare == "template" else plain_file("t.fits", fine, lines(fine), cards)
    result = measure("a.txt", template, bary="none")
    assert (result.rv_kms, result.status, result.flags) == (TWENTY, "ok", ("unit_guessed",))
    assert f"The {bare} states no unit, and was taken to be in Angstrom" in result.message
