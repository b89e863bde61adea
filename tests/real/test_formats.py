"""Every real file, with no options."""

from dataclasses import replace

import numpy as np
import pytest

from mlccf_cli import Template, measure, read
from mlccf_cli.exposure.inspection import inspect_spectrum
from mlccf_cli.frames.medium import to_vacuum
from tests.support.files import run
from tests.support.trials import KNOWN_VELOCITIES, SUN, SYNTHETIC, TRANSIT, known_velocity, only

REFUSED = {
    "fiberflat": "flat",
    "blaze": "blaze",
    "_wave_A": "wavelength",
    "_ccf_": "CCF",
    "variance": "variance",
    "log-linear.dat": "wavelength scale",
}


def test_each_is_read_or_refused_with_the_true_cause(data):
    files = sorted(data.glob("formats/*/*"))
    rows = list({row["file"]: row for row in run("info", *files).rows}.values())
    assert len(rows) == len(files) > 40
    for path, row in zip(files, rows, strict=True):
        cause = next((cause for mark, cause in REFUSED.items() if mark in path.name), None)
        assert (row["status"] == "failed") == bool(cause), row
        assert cause is None or cause in row["message"].removeprefix(str(path))
        assert "contradicted" not in row["flags"]


@pytest.mark.parametrize(
    ("name", "dump", "row"),
    [
        ("iraf-tres/TRES.fits", "iraf-tres/TRES.dat", 10),
        ("iraf-ucles/AAO.fits", "iraf-ucles/AAO_11.txt", 10),
        ("iraf-arces/*.fits", "iraf-arces/*.dat", 0),
        ("iraf-wat-edge-cases/multispec-linear-log.fits", "iraf-wat-edge-cases/log-linear.dat", 1),
    ],
)
def test_iraf_wavelengths_against_irafs_own_dumps(data, name, dump, row):
    lines = only(f"formats/{dump}").read_text().splitlines()
    dumped = [
        float(line.split()[0]) for line in lines if len(line.split()) == 2 and line[0].isdigit()
    ]
    np.testing.assert_allclose(read(only(f"formats/{name}")).wave[row], dumped, rtol=1e-14)


@pytest.mark.parametrize("case", KNOWN_VELOCITIES, ids=lambda case: case.name)
def test_known_velocities(data, case):
    result = known_velocity(case)
    assert result.frame == "barycentric"
    assert result.rv_kms == pytest.approx(case.rv_kms, abs=case.tolerance_kms)


@pytest.mark.parametrize(
    "pattern",
    [
        "harps-e2ds/*2007-04-04*",
        "harps-s1d/*2010*",
        "espresso-s2d/*",
        "elodie-s1d/*",
        "apogee-apvisit/*",
        "iraf-tres/Gls699.fits",
    ],
)
def test_pipelines_agree_with_our_correction_but_for_relativity(data, pattern):
    row = inspect_spectrum(read(only(f"formats/{pattern}")), "auto")
    assert row.computed_berv_kms - row.header_berv_kms == pytest.approx(0.00465, abs=0.001)


def test_lamosts_local_time_gives_its_own_correction(data):
    assert inspect_spectrum(
        read(only("formats/lamost-mrs/med-58625*")), "auto"
    ).computed_berv_kms == pytest.approx(11.942, abs=0.03)


def test_a_dopcor_shift_is_undone(data):
    plain, shifted = (
        read(only(f"formats/iraf-tres/{n}")) for n in ("Vega_2012*", "vega_dopcor.fits")
    )
    assert 299_792.458 * (plain.wave / shifted.wave - 1) == pytest.approx(13.069, abs=0.001)
    same, undone = (measure(spectrum, plain) for spectrum in (plain, shifted))
    assert (
        undone.rv_kms == pytest.approx(same.rv_kms, abs=0.005) and "dopcor_undone" in undone.flags
    )


@pytest.fixture(scope="module")
def star(data):
    spectrum, sun = read(min(TRANSIT.glob("*.fits"))), Template(read(SUN))
    return spectrum, sun, pytest.approx(measure(spectrum, sun).rv_kms, abs=0.002)


def test_oxygen_settles_an_unknown_medium_and_frame(star):
    spectrum, sun, right = star
    corrected = to_vacuum(spectrum.wave) * (1 + spectrum.berv_kms / 299_792.458)
    for wave in (spectrum.wave, corrected):
        result = measure(replace(spectrum, wave=wave, medium=None, frame="unknown"), sun)
        assert (result.rv_kms, result.status) == (right, "ok")


@pytest.mark.parametrize(
    ("lie", "flag"),
    [
        ({"medium": "vacuum"}, "medium_contradicted"),
        ({"frame": "barycentric"}, "frame_contradicted"),
    ],
)
def test_oxygen_overrules_a_false_header(star, lie, flag):
    spectrum, sun, right = star
    result = measure(replace(spectrum, **lie), sun)
    assert (result.rv_kms, result.status) == (right, "warning") and flag in result.flags


def test_an_option_overrules_oxygen_but_is_flagged(data):
    (row,) = run("ccf", min(TRANSIT.glob("*.fits")), "-t", SUN, "--medium", "vacuum").rows
    assert float(row["rv_kms"]) < -80 and "medium_contradicted" in row["flags"]


def test_an_unexplained_offset_is_flagged(data):
    assert (
        "telluric_offset" in inspect_spectrum(read(only("formats/iraf-arces/*.fits")), "auto").flags
    )


@pytest.mark.parametrize(
    ("pattern", "medium"),
    [
        ("synthetic_hires/*", "air"),
        ("observed/*alfTau*", "air"),
        ("phoenix_hband/*6800*", "air"),
        ("phoenix_cut/*4500*", "vacuum"),
        ("phoenix_r10000/*6400*", "vacuum"),
    ],
)
def test_stellar_lines_show_a_templates_medium(data, pattern, medium):
    model = read(only(f"templates/{pattern}"))
    assert Template(replace(model, medium=None)).label.medium == medium
    mislabelled = Template(replace(model, medium="air" if medium == "vacuum" else "vacuum")).label
    assert (mislabelled.medium, mislabelled.notes[0].flag) == (
        medium,
        "template_medium_contradicted",
    )


def test_heliocentric_vacuum_files_agree_between_two_chips(data):
    bf = Template(read(SYNTHETIC))
    first, second = (measure(read(path), bf) for path in sorted(data.glob("formats/hires-makee/*")))
    assert (first.frame, first.rv_kms) == ("barycentric", pytest.approx(second.rv_kms, abs=1))
