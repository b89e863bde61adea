"""Orbits whose elements are known."""

import numpy as np
import pytest
from astropy import constants, units
from astropy.table import QTable

from mlccf_cli import fit_orbit
from tests.support import orbit_trials as trials
from tests.support.orbit_trials import EPOCH, keplerian, nights, table

RNG = np.random.default_rng(1)
BJD, NOISE = nights(RNG), RNG.standard_normal((2, 45))
CURVE = keplerian(BJD, 17.3, 30, 0.4, 1.0, EPOCH + 200)
RV = 12 + CURVE + NOISE[0]


def fitted(rv=RV, bjd=BJD, columns=None, **options):
    (row,) = fit_orbit(table(bjd, rv, **columns or {}), **options)
    return row


def test_every_element_and_the_mass_function():
    row = fitted()
    periastron = EPOCH + 200 + 17.3 * round((row.t_peri_bjd - EPOCH - 200) / 17.3)
    truths = {"period{}_d": 17.3, "k{}_kms": 30, "e{}": 0.4, "gamma{}_kms": 12}
    for name, true in {**truths, "omega{}_deg": np.degrees(1), "t_peri{}_bjd": periastron}.items():
        value, error = (getattr(row, name.format(x)) for x in ("", "_err"))
        assert value == pytest.approx(true, abs=3 * error) and error < 1.5, name
    speed = row.k_kms * units.km / units.s
    mass = row.period_d * units.day * speed**3 * (1 - row.e**2) ** 1.5 / (2 * np.pi * constants.G)
    assert row.mass_function_msun == pytest.approx(mass.to_value("Msun"), rel=1e-6)
    assert (row.status, row.flags) == ("ok", ())


def test_random_orbits_are_found_with_true_errors():
    right, wrong, pulls = trials.recovery(range(20))
    assert right >= 0.9 and wrong == 0
    assert list(pulls) == pytest.approx([1] * 3, abs=0.4)


def test_noise_has_no_orbit():
    rows = [trials.noise_orbit(seed) for seed in range(12)]
    assert {(row.flags, row.period_d) for row in rows} == {(("no_orbit",), None)}


@pytest.mark.parametrize("seed", [0, 1, 4, 124, 125])
def test_swapped_twins_are_put_right_and_listed(seed):
    assert trials.is_right_on_twins(seed)


def test_the_masses_of_two_stars():
    row = fitted(columns={"rv2_kms": 12 - 2 * CURVE + NOISE[1], "rv2_err_kms": np.ones(45)})
    assert row.mass_ratio == pytest.approx(0.5, abs=3 * row.mass_ratio_err)
    heavier = 1.0361e-7 * (1 - 0.4**2) ** 1.5 * 90**2 * 60 * 17.3
    assert row.m1_sin3i_msun == pytest.approx(heavier, abs=3 * row.m1_sin3i_err_msun)


def test_an_outlier_is_listed_and_does_not_pull():
    row = fitted(RV + 80 * (np.arange(45) == 7))
    assert (row.status, row.outliers) == ("ok", (f"{BJD[7]:.5f}",))
    assert row.k_kms == pytest.approx(fitted().k_kms, abs=row.k_err_kms)


def test_understated_errors_become_jitter():
    row = fitted(columns={"error": 0.01})
    assert row.jitter_kms == pytest.approx(1, abs=0.3)
    assert row.k_err_kms == pytest.approx(fitted().k_err_kms, rel=0.3)


def test_each_instrument_has_its_zero_point():
    is_second = np.arange(45) >= 30
    row = fitted(RV + 100 * is_second, columns={"instrument": np.where(is_second, "b", "a")})
    zeros = {x[0]: float(x[2:]) for x in row.zero_points}
    assert zeros == pytest.approx({"a": 12, "b": 112}, abs=0.8)


def test_constraints():
    held = fitted(period=17.3)
    assert (held.period_d, held.period_err_d) == (pytest.approx(17.3), None)
    circle = fitted(keplerian(BJD, 5.1, 30, 0, 0, EPOCH) + NOISE[0], circular=True)
    assert (circle.e, circle.e_err, circle.k_kms) == (0, None, pytest.approx(30, abs=0.7))
    drifting = fitted(RV + 0.2 * (BJD - EPOCH), trend=True)
    assert drifting.trend_kms_d == pytest.approx(0.2, abs=3 * drifting.trend_err_kms_d)
    assert fitted(period_range=(40, 45)).status != "ok"


def test_what_the_data_cannot_decide_is_not_ok():
    days = np.round(BJD)
    assert "rival_period" in fitted(keplerian(days, 17.3, 30, 0, 0, EPOCH) + NOISE[0], days).flags
    assert fitted(keplerian(BJD, 700, 60, 0.1, 0, EPOCH) + NOISE[0]).status == "warning"
    assert fitted(RV[:6], BJD[:6]).flags == ("too_few_points",)


@pytest.mark.parametrize(
    ("index", "words"),
    [
        (CURVE, "follows the velocities"),
        (20 * np.sin(2 * np.pi * (BJD - EPOCH - 200) / 17.3 - 0.5), "halpha"),
    ],
)
def test_an_indicator_that_keeps_step_is_flagged(index, words):
    row = fitted(columns={"halpha": 50 + index + 5 * NOISE[1]})
    assert (row.status, row.flags) == ("warning", ("activity",)) and words in row.message
    assert fitted(columns={"halpha": NOISE[1]}).status == "ok"


def test_units_are_converted():
    metres = units.m / units.s
    given = QTable({"bjd": BJD, "rv": 1000 * RV * metres, "rv_err": np.full(45, 1000) * metres})
    assert fit_orbit(given)[0].k_kms == pytest.approx(fitted().k_kms)
