"""Real spectra, against the HARPS pipeline's own velocities."""

from dataclasses import replace

import numpy as np
import pytest

from mlccf_cli import Template, combine, measure, read
from tests.support.files import run
from tests.support.trials import SUN, SYNTHETIC, TRANSIT, transit_series


@pytest.fixture(scope="module")
def transit(data):
    return transit_series()


def test_hd189733_follows_the_pipeline(transit):
    results, truth = transit
    differences = np.array([result.rv_kms for result in results]) - truth["rv_kms"]
    assert differences.std() < 0.0045 and abs(differences.mean()) < 0.2
    assert {(result.status, result.frame) for result in results} == {("ok", "barycentric")}
    # The pipeline's BJD is in UTC, 65 s behind TDB, and ignores the flux-weighted middle.
    seconds = 86_400 * (np.array([result.bjd_tdb for result in results]) - truth["bjd"])
    assert np.all(np.abs(seconds - 65) < 30)


def test_the_transit_anomaly_shows(transit):
    results, truth = transit
    about_orbit = np.array([result.rv_kms for result in results]) - truth["orbit_rel_kms"]
    inside = truth["in_transit"] == 1
    assert np.ptp(about_orbit[inside]) > 0.05 > 20 * about_orbit[~inside].std()


def test_a_real_exposure_saved_and_combined(data):
    direct = measure(read(min(TRANSIT.glob("*.fits"))), read(SUN), keep_correlations=True)
    again = combine([direct])
    assert abs(again.rv_kms - direct.rv_kms) < 0.5 * direct.rv_err_kms
    assert again.n_orders == direct.n_orders


def test_a_real_star_far_outside_the_range(data):
    rng, star, sun = (
        np.random.default_rng(0),
        read(min(TRANSIT.glob("*.fits"))),
        Template(read(SUN)),
    )
    false = 0
    for shift in rng.uniform(1000, 9000, 200) * rng.choice([-1, 1], 200):
        first, count = rng.integers(1, 69), rng.choice([1, 2, 5])
        moved = replace(star, wave=star.wave * (1 + shift / 3e5))
        false += measure(moved, sun, orders=range(first, first + count)).rv_kms is not None
    assert false <= 2


def test_the_papers_figures(data):
    rows = run("simulate", "paper", "-t", SYNTHETIC, "--draws", 4000).rows
    figures = {row["quantity"].removesuffix(", km/s"): row for row in rows}
    for kind in ("scatter", "prominence"):
        measured = {}
        for scheme in ("SA", "DC", "ML"):
            row = figures[f"{kind} of {scheme}"]
            measured[scheme] = float(row["measured"])
            assert measured[scheme] == pytest.approx(float(row["paper"]), rel=0.15)
        assert (min if kind == "scatter" else max)(measured, key=measured.get) == "ML"
