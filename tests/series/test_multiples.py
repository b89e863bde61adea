"""Hot pairs, triples, and what the user knows: an orbit, ranges, lines."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from mlccf_cli import MlccfError, OrbitFit, measure_series, todcor_series
from mlccf_cli.formats.tables.orbit_tables import read_orbits
from tests.support import multiple_trials as trials
from tests.support.batch import ROOT
from tests.support.binary_trials import SECOND
from tests.support.files import plain_file, run
from tests.support.sky import BASE_WAVE, STAR, C, base_flux, spectrum

MODEL = trials.template_of(STAR)


def test_a_hot_pair_in_the_magellanic_clouds_needs_no_option(tmp_path):
    truth = trials.write_hot_pair(tmp_path / "hot", 0, count=8)
    rows, apart = todcor_series(tmp_path / "hot"), np.ptp(truth, axis=1) > 200
    assert truth.max() > 520
    assert np.abs(trials.velocities(rows) - truth)[apart].max() < 12
    assert [rows[0].vsini_kms, rows[0].vsini2_kms] == pytest.approx([150, 100], rel=0.2)


@pytest.mark.parametrize(
    "kinds", [(STAR,) * 3, (STAR, SECOND, trials.THIRD)], ids=["like", "unlike"]
)
def test_three_stars_are_measured_and_the_still_one_is_third(tmp_path, kinds):
    rows, errors, apart = trials.triple(tmp_path, 3, kinds, count=7, stars="auto")
    assert apart.sum() >= 3
    assert np.abs(errors[apart]).max() < 0.15
    assert {row.status for row in np.array(rows)[apart]} == {"ok"}
    assert [rows[0].ratio, rows[0].ratio3] == pytest.approx([0.6, 0.45], abs=0.02)


def test_with_two_fitted_a_third_star_is_flagged_in_every_row(tmp_path):
    rows = trials.triple(tmp_path, 1, count=6)[0]
    assert all("third_peak" in row.flags and row.rv3_kms is None for row in rows)


@pytest.mark.parametrize(("stars", "flags"), [("auto", ()), (3, ("no_third_star",))])
def test_a_pair_never_gets_a_third_star(tmp_path, stars, flags):
    trials.write_series(tmp_path, 0, (STAR, STAR), (1, 0.5), (40, -55), [0.075, 0.505, 1.043])
    rows = todcor_series(tmp_path, MODEL, stars=stars)
    assert [(row.rv3_kms, row.flags) for row in rows] == [(None, flags)] * 3


def test_a_triple_is_tabulated_drawn_and_resumed(tmp_path):
    model = plain_file(
        tmp_path / "m.fits", MODEL.wave, MODEL.flux, {"SPECSYS": "SOURCE", "AIRORVAC": "vac"}
    )
    system, table = ([STAR] * 3, (1, 0.6, 0.45), (45, -62, 0)), tmp_path / "rv.csv"
    call = "todcor", tmp_path / "s", "-t", model, "--stars", 3, "-j", 1
    trials.write_series(tmp_path / "s", 0, *system, [0.075, 0.505])
    run(*call, "-o", table)
    truth = trials.write_series(tmp_path / "later", 1, *system, [1.473])
    run(*call[:1], tmp_path / "later", *call[2:], "-o", table, "--resume")
    shown = run(
        *call[:1], tmp_path / "later", *call[2:], "--format", "table", "--plot", tmp_path / "qc"
    )
    assert "RV3" in shown.stdout and max(map(len, shown.stdout.splitlines())) <= 80
    assert (tmp_path / "qc/pair_000.png").stat().st_size > 20_000
    rows = list(csv.DictReader(table.read_text().splitlines()))
    (row,) = (x for x in rows if "later" in x["file"])
    assert [float(row[f"rv{k}_kms"]) for k in ("", 2, 3)] == pytest.approx(truth[0], abs=0.15)


def test_a_flaw_that_moves_with_the_star_is_no_second_star(tmp_path):
    def echoed(wave, rv):
        return (STAR(wave, rv) + 0.1 * STAR(wave, rv + 60)) / 1.1

    trials.write_series(tmp_path, 0, [echoed], [1], [40], [0.075, 0.29, 0.505, 1.15])
    rows = todcor_series(tmp_path, MODEL)
    assert [row.rv2_kms for row in rows] == [None] * 4
    assert "moves with the first" in rows[0].message


def test_true_twins_follow_an_orbit_and_show_in_the_broadening_function(tmp_path):
    rows, truth = trials.twins(tmp_path / "twins", 0, 6, save_profile=tmp_path / "profiles")
    assert np.abs(trials.velocities(rows) - truth).max() < 0.2
    assert not any({"swap_possible", "off_orbit"} & set(row.flags) for row in rows)
    widest = np.ptp(truth, axis=1).argmax()
    path = tmp_path / f"profiles/pair_{widest:03d}_profile.fits"
    centres, areas = trials.profile_peaks(path, truth[widest])
    assert centres == pytest.approx(truth[widest], abs=0.2)
    assert areas == pytest.approx([0.5, 0.5], abs=0.06)
    assert areas[0] == pytest.approx(areas[1], rel=0.03)


def test_the_errors_of_a_broadening_function_are_its_scatter(tmp_path):
    draws = [
        replace(spectrum(BASE_WAVE, base_flux(seed=k, snr=30)), name=f"d{k}") for k in range(12)
    ]
    measure_series(draws, STAR.template, save_profile=tmp_path)
    tables = [fits.getdata(path) for path in tmp_path.iterdir()]
    at = np.arange(-10, 50, 4.0)
    values, errors = (
        np.array([np.interp(at, x["rv_kms"], x[name]) for x in tables])
        for name in ("profile", "profile_err")
    )
    assert np.sqrt(np.mean(values.var(axis=0, ddof=1) / errors.mean(axis=0) ** 2)) == pytest.approx(
        1, abs=0.25
    )


@pytest.mark.parametrize("format_", ["csv", "ecsv", "fits", "json", "rdb"])
def test_each_released_orbit_table_serves_as_an_orbit(format_):
    (orbit,) = read_orbits(Path(ROOT, f"tests/released/6b0f5d8/orbit.{format_}"))
    assert (orbit.object, round(orbit.period_d, 2), round(orbit.k_kms, 2)) == (
        "simulated",
        7.01,
        0.5,
    )


def test_an_orbit_that_the_stars_do_not_follow_is_flagged_and_another_stars_refused(tmp_path):
    truth = trials.write_series(tmp_path, 0, (STAR, STAR), (1, 0.5), (40, -55), [0.075])
    elements = {"period_d": trials.PERIOD, "t_peri_bjd": trials.START, "e": 0.0, "omega_deg": 0.0}
    orbit = OrbitFit(k_kms=90.0, k2_kms=120.0, gamma_kms=10.0, status="ok", **elements)
    (row,) = todcor_series(tmp_path, MODEL, orbit=orbit)
    assert row.flags == ("off_orbit",)
    assert trials.velocities([row]) == pytest.approx(truth, abs=0.1)
    (row,) = todcor_series(tmp_path, MODEL, orbit=replace(orbit, object="Algol"))
    assert row.status == "failed" and "is of Algol, not of pair" in row.message


def two_speeds():
    """The lines below 5200 A are at +20 km/s, and the others at +26."""
    return spectrum(BASE_WAVE, np.where(BASE_WAVE < 5200, base_flux(20.0), base_flux(26.0)))


def test_include_keeps_to_its_ranges():
    def measured(*ranges):
        return measure_series(two_speeds(), STAR.template, include=ranges)[0]

    assert measured((5010, 5013), (5090, 5095), (5150, 5160)).rv_kms == pytest.approx(20, abs=0.2)
    assert measured("5250:5450").rv_kms == pytest.approx(26, abs=0.05)
    assert "--include" in measured((7000, 7100)).message


def test_a_file_of_lines_is_followed_wherever_the_star_moves(tmp_path):
    centres = STAR.table[0]
    np.savetxt(tmp_path / "lines.txt", centres[(centres > 5220) & (centres < 5480)][::4])
    (row,) = measure_series(two_speeds(), STAR.template, lines=tmp_path / "lines.txt")
    assert row.rv_kms == pytest.approx(26, abs=0.1)
    assert 0 < sum(x.n_pixels for x in row.orders if x.status == "used") < 2500


def test_sets_of_lines_tell_helium_from_hydrogen_and_metals():
    wave, rng = np.arange(4000, 4600, 0.1), np.random.default_rng(0)
    sets = {
        "balmer": [4102.89, 4341.68],
        "he1": [4027.33, 4389.16, 4472.75],
        "metals": [4268.3, 4420.0, 4553.9, 4569.1],
    }

    def star(speeds):
        flux = np.ones(len(wave))
        for (name, lines), rv in zip(sets.items(), speeds, strict=True):
            offsets = C * (wave[:, None] / np.array(lines) - 1) - rv
            flux -= 0.3 * np.exp(-0.5 * (offsets / (70 if name == "balmer" else 35)) ** 2).sum(
                axis=1
            )
        return flux

    model, speeds = replace(MODEL, wave=wave, flux=star([0, 0, 0])), [215, 200, 188]
    exposure = spectrum(wave, star(speeds) + rng.normal(0, 0.003, len(wave)), medium="vacuum")
    found = [measure_series(exposure, model, lines=name)[0].rv_kms for name in sets]
    assert found == pytest.approx(speeds, abs=1)
    assert "none of the lines" in measure_series(exposure, model, lines="ca-triplet")[0].message
    with pytest.raises(MlccfError, match="'he3' is no file"):
        measure_series(exposure, model, lines="he1,he3")
