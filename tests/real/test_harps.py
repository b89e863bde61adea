"""Real spectra, against the HARPS pipeline's own velocities."""

from dataclasses import replace

import numpy as np
import pytest

from mlccf_cli import Template, combine, measure, read
from tests.support.files import run
from tests.support.series_trials import command_velocities
from tests.support.trials import SUN, SYNTHETIC, TRANSIT, transit_truth


@pytest.mark.parametrize(
    ("options", "rms_kms", "offset_kms"),
    [(["-t", SUN], 0.0025, 0.2), ([], 0.004, 0.5), (["-t", "self"], 0.0015, 0.5)],
    ids=["the Sun", "no template", "self"],
)
def test_hd189733_follows_the_pipeline_and_shows_the_transit(data, options, rms_kms, offset_kms):
    (rows, rv), truth = command_velocities(TRANSIT, *options), transit_truth()
    differences, about_orbit = rv - truth["rv_kms"], rv - truth["orbit_rel_kms"]
    assert differences.std() < rms_kms and abs(differences.mean()) < offset_kms
    assert {(row["status"], row["frame"]) for row in rows} == {("ok", "barycentric")}
    inside = truth["in_transit"] == 1
    assert np.ptp(about_orbit[inside]) > 0.05
    assert about_orbit[~inside].std() < (0.00139 if "self" in options else rms_kms)
    # The pipeline's BJD is in UTC, 65 s behind TDB, and ignores the flux-weighted middle.
    seconds = 86_400 * (np.array([float(row["bjd_tdb"]) for row in rows]) - truth["bjd"])
    assert np.all(np.abs(seconds - 65) < 30)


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
