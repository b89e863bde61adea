"""Exposures through a gas cell, and a cell that nobody mentioned."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from mlccf_cli import MlccfError, Spectrum, measure, measure_series, read, todcor
from tests.support.cell_trials import IODINE_LIKE, TLS, tautenburg
from tests.support.files import plain_file, run
from tests.support.sky import Lines
from tests.support.trials import rms

BENCH = replace(IODINE_LIKE, gas=replace(IODINE_LIKE.gas, high=5250), n_orders=2)


@pytest.fixture(scope="module")
def cell(tmp_path_factory):
    return BENCH.write_cell(tmp_path_factory.mktemp("cell") / "cell.txt")


@pytest.fixture(scope="module")
def exposure():
    return BENCH.observe(np.random.default_rng(0), 12.0, 5.0, 200.0)[0]


def measured(exposure, cell):
    return measure(exposure, BENCH.model(), cell=cell, tellurics="none")


@pytest.mark.parametrize("template", ["model", "observed"])
def test_a_changing_profile_and_scale_leave_the_photon_limit(tmp_path, template):
    rows, offsets, errors, limits, lopsided = BENCH.series(tmp_path, 1, 20, template)
    assert {(row.status, row.corrections) for row in rows} == {("ok", ("cell",))}
    scatter = offsets.std(ddof=1)
    assert scatter < 1.5 * rms(limits) and 0.7 < np.median(errors) / scatter < 1.4
    assert abs(np.corrcoef(offsets, lopsided)[0, 1]) < 0.55
    assert template == "observed" or abs(offsets.mean()) < 3 * scatter / 20**0.5


@pytest.mark.parametrize(("bervs", "is_flagged"), [(25.0, False), (0.5, True)])
def test_the_stars_own_sum_serves_if_it_has_moved(tmp_path, bervs, is_flagged):
    rows, offsets, _, limits, _ = BENCH.series(tmp_path, 2, 5, "self", bervs=bervs)
    assert {"little_motion" in row.flags for row in rows} == {is_flagged}
    assert is_flagged or offsets.std(ddof=1) < 2.5 * rms(limits)


def write_as(kind, path):
    wave, flux = BENCH.fine, BENCH.passed
    if kind == "air":
        np.savetxt(path, np.c_[wave / 1.0002785, flux], "%.6f")
    elif kind == "nm":
        np.savetxt(path, np.c_[wave / 10, 900 * flux], "%.7f", ",", header="wave (nm),counts")
    elif kind == "table":
        Table({"wavenumber": 1e8 / wave, "flux": flux}).write(path, format="fits")
    else:
        even = np.arange(1e8 / wave[-1], 1e8 / wave[0], 0.005)
        cards = fits.Header({"CRVAL1": even[100], "CRPIX1": 101, "CDELT1": 0.005})
        fits.writeto(path, BENCH.gas((1e8 / even)[::-1])[::-1], cards)
    return path


@pytest.mark.parametrize("kind", ["air", "nm", "table", "image"])
def test_any_form_of_the_laboratory_spectrum_gives_one_velocity(tmp_path, exposure, cell, kind):
    row = measured(exposure, write_as(kind, tmp_path / "lab"))
    # The index of air that the test takes is good to some tens of metres a second.
    tolerance = 0.15 if kind == "air" else 0.002
    assert row.status == "ok"
    assert row.rv_kms == pytest.approx(measured(exposure, cell).rv_kms, abs=tolerance)


def test_a_cell_that_does_not_fit_the_exposure_is_named(tmp_path, exposure, cell):
    far = replace(BENCH, gas=Lines(4, 7000, 7100, 9.0, 0.55)).write_cell(tmp_path / "far.txt")
    other = replace(BENCH, gas=replace(BENCH.gas, seed=9)).write_cell(tmp_path / "other.txt")
    clear = BENCH.observe(np.random.default_rng(1), 12.0, 5.0, 200.0, cell=False)[0]
    for spectrum, lab, flag in (
        (exposure, far, "no_overlap"),
        (exposure, other, "no_cell_lines"),
        (clear, cell, "no_cell_lines"),
    ):
        row = measured(spectrum, lab)
        assert (row.status, row.flags[0]) == ("failed", flag) and lab.name in row.message
    (tmp_path / "words.txt").write_text("iodine, 50 C\n")
    with pytest.raises(MlccfError, match=r"words\.txt.*wavenumber or wavelength"):
        measured(exposure, tmp_path / "words.txt")


def test_a_few_weak_lines_are_found_under_the_stars(tmp_path):
    thin = replace(IODINE_LIKE, gas=replace(IODINE_LIKE.gas, per_angstrom=0.15))
    rows, offsets, errors, limits, _ = thin.series(tmp_path, 1, 3)
    assert {row.status for row in rows} == {"ok"}
    assert np.all(np.abs(offsets) < 4 * errors) and np.median(errors / limits) < 2


def test_the_cell_does_not_invent_a_star(cell):
    lamp = replace(BENCH, star=replace(BENCH.star, depth=(0, 0)))
    row = measured(lamp.observe(np.random.default_rng(3), 0.0, 0.0, 200.0)[0], cell)
    assert row.status == "failed"


def test_two_stars_through_a_cell(cell):
    def pair(wave, rv=0.0):
        return (BENCH.star(wave, rv) + 0.4 * BENCH.star(wave, rv + 40)) / 1.4

    spectrum = replace(BENCH, star=pair).observe(np.random.default_rng(4), 12.0, 0.0, 200.0)[0]
    row = todcor(spectrum, BENCH.model(), cell=cell, tellurics="none")
    assert abs(row.rv_kms - 12) < 4 * row.rv_err_kms < 0.06
    assert abs(row.rv2_kms - 52) < 4 * row.rv2_err_kms < 0.15


def test_the_command_draws_resumes_and_leaves_a_logged_drift_to_the_cell(folder, cell):
    model, rng = BENCH.model(), np.random.default_rng(5)
    plain_file("model.fits", model.wave, model.flux, {"SPECSYS": "SOURCE"})
    for name in ("a.fits", "b.fits"):
        made = BENCH.observe(rng, 12.0, 0.0, 200.0)[0]
        plain_file(name, made.wave, made.flux, {"OBJECT": "a"})
    with open("log.csv", "w") as log:
        log.write("file,drift_kms\na.fits,0.3\nb.fits,0.3\n")
    options = "-t", "model.fits", "--bary", "none", "--observing-log", "log.csv", "-o", "rv.csv"
    assert run("ccf", "a.fits", *options, "--cell", cell, "--plot", "qc").exit_code == 0
    assert run("ccf", "b.fits", *options, "--cell", cell, "--resume").exit_code == 0
    assert list(Table.read("rv.csv")["rv_kms"]) == pytest.approx([12, 12], abs=0.03)
    assert "--cell" in run("ccf", "b.fits", *options, "--resume").stderr


@pytest.mark.parametrize("strength", [0.0, 0.5, 3.0])
def test_a_still_forest_is_flagged_whether_or_not_it_wins(strength):
    rng, spectra = np.random.default_rng(6), []
    for k, berv in enumerate((-20.0, -5.0, 8.0, 21.0)):
        light = IODINE_LIKE.star(IODINE_LIKE.fine, 12 - berv) * IODINE_LIKE.passed**strength
        flux = 1e4 * np.interp(
            IODINE_LIKE.pixels, IODINE_LIKE.fine, IODINE_LIKE.blurred(light, 1.9, 0)
        )
        flux = rng.poisson(flux * (1 + 0.02 * np.random.default_rng(0).normal(size=flux.shape)))
        spectra.append(
            Spectrum(IODINE_LIKE.pixels, 1.0 * flux, medium="vacuum", berv_kms=berv, name=f"{k}")
        )
    rows = measure_series([replace(x, object="a") for x in spectra], "self")
    flagged = {bool({"gas_cell", "follows_observer"} & set(row.flags)) for row in rows}
    assert flagged == {strength > 0}
    assert all(("--cell" in row.message) == (strength > 0) for row in rows)


def test_hd_189733_through_iodine(data):
    rows, offsets = tautenburg(cell=TLS / "TLS_I2_FTS.fits", count=4)
    errors = 1000 * np.array([row.rv_err_kms for row in rows])
    assert offsets.std(ddof=1) < 7 and 1 / 3 < errors.mean() / offsets.std(ddof=1) < 3
    assert {flag for row in rows for flag in row.flags} == {"template_not_at_rest"}


def test_iodine_is_known_by_its_lines(data):
    def flags(path, **options):
        whole = read(path)
        bare = Spectrum(whole.wave, whole.flux, medium="air", berv_kms=-18.0)
        return measure(bare, "K2V", **options).flags

    assert "iodine" in flags(TLS / "hd189733_tls/TV00015.fits")
    assert "iodine" not in flags(TLS / "hd189733_tls/TV00015.fits", exclude=[(5000, 6300)])
    assert "iodine" not in flags(TLS / "HD189733_no_cell.fits")
