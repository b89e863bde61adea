"""The errors and the steadiness of the line shape, and the velocities by line."""

import csv
from pathlib import Path

import numpy as np
import pytest
from scipy import interpolate, ndimage

from mlccf_cli import measure, measure_series, to_table
from tests.support import shape_trials as trials
from tests.support.files import plain_file, run
from tests.support.sky import BASE_WAVE, STAR, Lines, base_flux, spectrum
from tests.support.trials import only


@pytest.mark.parametrize("snr", [20.0, 200.0])
def test_the_shapes_errors_are_their_scatter(snr):
    assert trials.shape_errors(snr, 60) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("template", [None, "self"])
def test_the_width_does_not_follow_the_earth(data, template):
    trend = trials.width_trend(trials.m_dwarf_year(template, count=6, snr=1000.0))[2]
    assert abs(trend) < 10


def test_shallow_lines_that_moved_are_found():
    apart, from_whole, pulls = np.mean([trials.shallow_lines_moved(x) for x in range(3)], axis=0)
    assert apart == pytest.approx(50, abs=10) and abs(from_whole) < 5
    assert pulls == pytest.approx(1, abs=0.2)


def test_the_table_of_lines_is_resumed_and_drawn(folder):
    for seed, name in enumerate(("a.fits", "b.fits")):
        plain_file(name, BASE_WAVE, base_flux(seed=seed), {"SPECSYS": "BARYCENT"})
    options = "-t", "t.fits", "-o", "rv.csv", "--per-line", "lines.csv"
    assert run("ccf", "a.fits", *options, "--plot", "qc").exit_code == 0
    assert run("ccf", "b.fits", *options, "--resume").exit_code == 0
    lines = list(csv.DictReader(Path("lines.csv").read_text().splitlines()))
    assert list(lines[0]) == ["file", "wave_angstrom", "depth", "rv_kms", "rv_err_kms", "status"]
    one, two = ({x["wave_angstrom"] for x in lines if x["file"] == y} for y in ("a.fits", "b.fits"))
    assert len(one & two) > 0.98 * len(one) > 300
    assert Path("qc/a_lines.png").stat().st_size > 5000
    (row,) = measure_series("a.fits", "t.fits", per_line="own.csv")
    assert len(to_table(row.lines)) == len(one) == len(Path("own.csv").read_text().split()) - 1


@pytest.mark.parametrize("smoothing", [0.0, 1.5])
def test_the_noise_of_resampled_pixels_is_told_from_mismatch(smoothing):
    """Smoothed pixels do not show their noise, and must not be taken to have less."""
    rng, other = np.random.default_rng(1), Lines(8, per_angstrom=2.0, depth=(0.01, 0.08))
    coarse, fine = np.arange(5000, 5400, 0.02), np.arange(5001, 5399, 0.0133)
    flux = STAR(coarse, 20) * other(coarse, 20) + rng.normal(0, 0.01, len(coarse))
    merged = interpolate.CubicSpline(coarse, flux)(fine)
    merged = ndimage.gaussian_filter1d(merged, smoothing) if smoothing else merged
    plain, row = (measure(spectrum(*x), STAR.template) for x in ((coarse, flux), (fine, merged)))
    assert 0.75 < row.rv_noise_kms / plain.rv_noise_kms < (np.inf if smoothing else 1.4)


def test_a_merged_harps_spectrum_has_the_noise_of_its_orders(data):
    files = (only(f"formats/harps-{x}/*2003*{x}*") for x in ("s1d", "e2ds"))
    merged, orders = (measure_series(x)[0].rv_noise_kms for x in files)
    assert 1 / 1.5 < merged / orders < 1.5
