import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from mlccf_cli import OrbitFit, disentangle, measure, read, to_table, todcor_series
from tests.support import multiple_trials as trials
from tests.support.binary_trials import awkward_series
from tests.support.files import run
from tests.support.sky import STAR, spectrum

PAIR = (STAR, STAR), (1, 0.6), (40, -55)


@pytest.fixture(scope="module")
def blind(tmp_path_factory):
    folder = tmp_path_factory.mktemp("blind")
    return folder, *trials.separated(folder / "series", 0, output=folder / "out")


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    star = trials.template_of(STAR)
    path = tmp_path_factory.mktemp("model") / "model.fits"
    return trials.plain_file(path, star.wave, star.flux, {"SPECSYS": "SOURCE", "AIRORVAC": "vac"})


def test_stars_that_no_template_fits_are_separated_with_no_period(blind):
    _, found, likeness, pulls, amplitudes = blind
    assert min(likeness) > 0.99
    assert all(0.5 < x < 1.5 for x in pulls)
    assert amplitudes == pytest.approx(1, abs=0.003)
    assert found.orbit.period_d == pytest.approx(trials.PERIOD, abs=0.002)
    assert {row.flags[-1] for row in found.results} == {"relative"}
    assert "equally strong lines" in found.assumptions[0]


def test_the_files_hold_the_result_and_serve_as_templates(blind):
    folder, found = blind[0] / "out", blind[1]
    names = {"star1.fits", "star2.fits", "rv.ecsv", "orbit.ecsv"}
    assert {x.name for x in folder.iterdir()} == names
    star = read(folder / "star2.fits")
    assert np.allclose(star.error, found.spectra[1].error, equal_nan=True)
    assert fits.getheader(folder / "star2.fits")["ZEROPT"] == "relative"
    assert Table.read(folder / "orbit.ecsv")["k2_kms"][0] == pytest.approx(55, abs=0.1)
    rows = Table.read(folder / "rv.ecsv")
    assert rows["rv2_kms"].tolist() == pytest.approx([x.rv2_kms for x in found.results])
    wave = trials.THREE_ORDERS.wave
    alone = spectrum(wave, trials.UNLIKE[1](wave, 30.0), medium="vacuum")
    # The systemic velocity, 10 km/s, has become zero.
    assert measure(alone, folder / "star2.fits").rv_kms == pytest.approx(20, abs=0.1)


def test_a_hot_pair_needs_no_template_and_is_drawn(tmp_path):
    trials.write_hot_pair(tmp_path / "hot", 1, count=10)
    options = "--period", trials.PERIOD, "--circular", "--plot", tmp_path / "qc", "-j", 1
    result = run("disentangle", tmp_path / "hot", "-o", tmp_path / "out", *options)
    assert (result.exit_code, result.stderr) == (0, "")
    assert "Light: shares of" in result.stdout
    assert max(map(len, result.stdout.splitlines())) <= 80
    (orbit,) = Table.read(tmp_path / "out/orbit.ecsv")
    assert [orbit["k_kms"], orbit["k2_kms"]] == pytest.approx([210, 290], rel=0.02)
    assert (tmp_path / "qc/made-up_spectra.png").stat().st_size > 20_000


def test_a_triple_gives_three_spectra(tmp_path, model):
    phases = trials.random_phases(2, 10)
    truth = trials.write_series(tmp_path, 2, [STAR] * 3, (1, 0.6, 0.45), (45, -62, 0), phases)
    found = disentangle(tmp_path, template=model, stars=3)
    apart = np.diff(np.sort(truth)).min(axis=1) > 20
    assert np.abs(trials.velocities(found.results, 3) - truth)[apart].max() < 0.2
    for star in found.spectra:
        seen = np.isfinite(star.flux)
        assert np.corrcoef(star.flux[seen], STAR(star.wave[seen]))[0, 1] > 0.97
    assert len(found.spectra) == 3


def test_near_twins_keep_their_labels_against_themselves(tmp_path):
    phases = trials.random_phases(1, 8)
    truth = trials.write_series(tmp_path, 1, (STAR, STAR), (1, 0.9), (40, -44), phases)
    rows = todcor_series(tmp_path, "self")
    errors = (trials.velocities(rows) - truth)[np.ptp(truth, axis=1) > 20]
    assert np.ptp(errors) < 0.15
    assert rows[0].ratio == pytest.approx(0.9, abs=0.06)


def test_two_exposures_cannot_vouch_for_each_other(tmp_path):
    flags, errors, _ = awkward_series(tmp_path, 127)
    assert len(flags) == 2
    assert all("little_motion" in x for x, off in zip(flags, errors, strict=True) if abs(off) > 1)


def test_too_little_motion_is_flagged_in_rows_and_spectra(tmp_path, model):
    trials.write_series(tmp_path / "night", 0, *PAIR, np.linspace(0.07, 0.08, 5))
    result = run("disentangle", tmp_path / "night", "-t", model, "-o", tmp_path / "out", "-q")
    assert result.stderr.startswith("little_motion")
    assert all("little_motion" in x for x in Table.read(tmp_path / "out/rv.ecsv")["flags"])
    assert fits.getheader(tmp_path / "out/star1.fits")["FLAGS"] == "little_motion"


def orbit_table(path, name, k_kms):
    elements = {"period_d": trials.PERIOD, "t_peri_bjd": trials.START, "e": 0.0, "omega_deg": 0.0}
    orbit = OrbitFit(object=name, k_kms=k_kms, k2_kms=k_kms, gamma_kms=10, status="ok", **elements)
    to_table([orbit]).write(path)
    return path


@pytest.mark.parametrize(
    ("case", "cause"),
    [
        ("one exposure", "one exposure"),
        ("two objects", "2 objects"),
        ("another's orbit", "is of Algol, not of pair"),
        ("a wrong orbit with no name", "far from --orbit"),
        ("one star", "No second star"),
        ("an earlier result", "--overwrite"),
    ],
)
def test_bad_input_gets_an_error_and_nothing_is_written(tmp_path, model, case, cause):
    series, out, options = tmp_path / "series", tmp_path / "out", []
    phases = [0.075] if case == "one exposure" else trials.random_phases(0, 4)
    trials.write_series(
        series, 0, PAIR[0], (1, 0) if case == "one star" else PAIR[1], PAIR[2], phases
    )
    if case == "two objects":
        trials.write_series(series, 1, *PAIR, phases, name="other")
        for path in series.glob("other*"):
            fits.setval(path, "RA", value=120.0)
    if "orbit" in case:
        name, k_kms = ("Algol", 45) if case == "another's orbit" else ("", 150)
        options = ["--orbit", orbit_table(tmp_path / "orbit.csv", name, k_kms)]
    if case == "an earlier result":
        out.mkdir()
        (out / "rv.ecsv").write_text("mine")
    result = run("disentangle", series, "-t", model, "-o", out, "-j", 1, *options)
    assert result.exit_code == 2
    assert cause in result.stderr
    assert [x.read_text() for x in out.glob("*")] == ["mine"] * (case == "an earlier result")
