"""Several companions, known ones, correlated noise, and the flags that keep an ``ok`` honest."""

import numpy as np
import pytest
from astropy import constants, units
from scipy.stats import chi2, kstest, truncnorm

from mlccf_cli import MlccfError, fit_orbit
from tests.support import orbit_trials as trials
from tests.support.orbit_trials import EPOCH, is_period, keplerian, nights, table

RNG = np.random.default_rng(4)
BJD, NOISE = nights(RNG, 60), RNG.standard_normal((2, 60))
INNER = keplerian(BJD, 5.7, 8, 0, np.pi / 2, EPOCH)
OUTER = keplerian(BJD, 43, 20, 0.35, 2.0, EPOCH + 190)
TRANSIT = {"period_d": 5.7, "t_conj_bjd": EPOCH, "e": 0}


def fitted(rv, **options):
    return fit_orbit(table(BJD, rv + NOISE[0]), **options)


def pair(offset=0.0, **options):
    second = {"rv2_kms": offset - 1.5 * OUTER + NOISE[1], "rv2_err_kms": np.ones(60)}
    return fit_orbit(table(BJD, OUTER + NOISE[0], **second), **options)[0]


@pytest.mark.parametrize("companions", [2, "auto"])
def test_two_companions_come_largest_first(companions):
    rows = fitted(INNER + OUTER, companions=companions)
    assert [(x.companion, x.status) for x in rows] == [(1, "ok"), (2, "ok")]
    for row, period, k in zip(rows, (43, 5.7), (20, 8), strict=True):
        assert row.period_d == pytest.approx(period, abs=3 * row.period_err_d)
        assert row.k_kms == pytest.approx(k, abs=3 * row.k_err_kms)


def test_a_companion_that_is_not_there_fails_and_spoils_nothing():
    first, second = fitted(OUTER, companions=2)
    assert (second.companion, second.status, second.flags) == (2, "failed", ("no_orbit",))
    assert first.k_kms == pytest.approx(fitted(OUTER)[0].k_kms, abs=first.k_err_kms / 20)


def test_a_weak_companion_that_is_asked_for_is_marginal():
    row = fitted(OUTER + 0.15 * INNER, companions=2)[1]
    assert row.flags[0] == "marginal" and is_period(row, 5.7)


def test_two_resonant_planets_are_not_one_eccentric_one():
    rv = keplerian(BJD, 30.4, 15, 0.05, 1, EPOCH) + keplerian(BJD, 60, 20, 0.05, 4, EPOCH)
    assert fitted(rv)[0].status == "warning"
    assert [x.period_d for x in fitted(rv, companions=2)] == pytest.approx([60, 30.4], abs=0.3)


def test_what_the_model_lacks_is_named_with_its_option():
    for rv, options, words in [
        (INNER + OUTER, {}, "period of 5.7"),
        (INNER + OUTER, {}, "--companions 2"),
        (OUTER + (BJD - EPOCH) / 50, {}, "--trend"),
        (OUTER, {"circular": True}, "eccentricity"),
    ]:
        (row,) = fitted(rv, **options)
        assert row.status == "warning" and words in row.message, row.message


def test_a_yearly_signal_is_flagged():
    bjd = nights(np.random.default_rng(0), 60, 1500)
    (row,) = fit_orbit(table(bjd, 9 * np.sin(2 * np.pi * bjd / 365.256) + NOISE[0]))
    assert row.flags == ("earth_period",)


def test_a_second_systemic_velocity():
    assert (pair().status, pair(2.0).flags) == ("ok", ("second_gamma",))
    row = pair(2.0, gamma2=True)
    assert (row.status, row.gamma2_kms) == ("ok", pytest.approx(2, abs=3 * row.gamma2_err_kms))


def test_a_known_companion_comes_first_and_keeps_what_is_held():
    known, other = fitted(INNER + OUTER, known=TRANSIT, companions=2)
    assert (known.period_d, known.t_conj_bjd, known.e) == (5.7, EPOCH, 0)
    assert (known.period_err_d, known.t_conj_err_bjd, known.k_upper_kms) == (None, None, None)
    assert known.k_kms == pytest.approx(8, abs=3 * known.k_err_kms) and is_period(other, 43)


@pytest.mark.parametrize(
    "name",
    [
        "period{}_d",
        "t_peri{}_bjd",
        "t_conj{}_bjd",
        "e{}",
        "omega{}_deg",
        "k{}_kms",
        "k2{}_kms",
        "gamma{}_kms",
    ],
)
def test_any_element_can_be_held_or_given_a_prior(name):
    """A prior as wide as the data's error, two errors away, meets them halfway."""
    column, free = name.format(""), pair()
    value, error = getattr(free, column), getattr(free, name.format("_err"))
    held = pair(known={column: value + error})
    assert getattr(held, column) == pytest.approx(value + error, abs=error / 1000)
    assert (held.status, getattr(held, name.format("_err"))) == ("ok", None)
    row = pair(known=f"{column}={value + 2 * error!r}+-{error!r}")
    assert getattr(row, column) == pytest.approx(value + error, abs=error / 5)
    assert getattr(row, name.format("_err")) == pytest.approx(error / 2**0.5, rel=0.1)


def test_the_conjunction_is_where_the_true_longitude_is_a_right_angle():
    row = pair()
    elements = row.period_d, 1, row.e, np.radians(row.omega_deg), row.t_peri_bjd
    before, at = keplerian(row.t_conj_bjd + np.array([-0.01, 0]), *elements)
    assert at == pytest.approx(row.e * np.cos(elements[3]), abs=1e-6) and before > at


def test_minimum_masses_and_axes_against_astropy():
    (row,) = fitted(OUTER, star_mass=(0.9, 0.05))
    period, mass, flat = (
        row.period_d * units.day,
        row.m_sini_mjup * units.M_jup,
        (1 - row.e**2) ** 0.5,
    )
    total = 0.9 * units.M_sun + mass
    k = (2 * np.pi * constants.G / period / total**2) ** (1 / 3) * mass / flat
    axis = (constants.G * total * (period / (2 * np.pi)) ** 2) ** (1 / 3)
    assert (k.to_value("km/s"), axis.to_value("au")) == pytest.approx((row.k_kms, row.a_au))
    assert row.m_sini_mearth == pytest.approx(mass.to_value("Mearth"))
    assert row.a1_sini_rsun == pytest.approx((axis * mass / total).to_value("Rsun"))
    assert row.m_sini_err_mjup > 2 * fitted(OUTER, star_mass=0.9)[0].m_sini_err_mjup


def test_an_unseen_companion_gets_the_limit_of_a_truncated_gaussian():
    (row,) = fitted(0 * INNER, known=TRANSIT, star_mass=1)
    limit = truncnorm(-row.k_kms / row.k_err_kms, np.inf, row.k_kms, row.k_err_kms).ppf(0.95)
    assert (row.status, row.flags) == ("warning", ("not_detected",))
    assert row.k_upper_kms == pytest.approx(limit, rel=0.05) and row.m_sini_upper_mearth > 0
    (row,) = fitted(0 * INNER, known={"period_d": 5.7})
    assert row.e == 0 and 0.2 < row.k_upper_kms < 0.8


def test_upper_limits_hold_the_truth():
    truths = np.linspace(0, 1.5, 80)
    rows = [trials.transiting_planet(seed, k) for seed, k in enumerate(truths)]
    holds = [k < x.k_upper_kms for k, x in zip(truths, rows, strict=True) if x.k_upper_kms]
    assert len(holds) > 40 and np.mean(holds) > 0.88


def test_an_ephemeris_in_another_zero_of_time_is_refused():
    (row,) = fitted(INNER, known=TRANSIT | {"t_conj_bjd": 3000.0})
    assert (row.status, row.flags) == ("failed", ("time_conflict",))


def test_nightly_noise_is_no_orbit_but_a_planet_above_it_is():
    assert {trials.shared_nights(seed)[0].status for seed in range(8)} == {"failed"}
    found = [trials.shared_nights(seed, k=15) for seed in range(8)]
    assert all(row.status == "ok" and is_period(row, period) for row, period in found)
    assert np.std([(row.k_kms - 15) / row.k_err_kms for row, _ in found]) < 1.5
    assert np.median([row.nightly_kms for row, _ in found]) == pytest.approx(3, abs=0.6)


def test_sparse_pairs_are_found_or_flagged():
    found = [
        (is_period(row, period), row.status) for row, period in map(trials.sparse_pair, range(15))
    ]
    assert found.count((True, "ok")) >= 13 and (False, "ok") not in found


@pytest.mark.parametrize("seed", range(4))
def test_a_very_eccentric_pair_needs_no_hint(seed):
    row, period, _ = trials.eccentric_pair(seed)
    assert (row.status, row.period_d) == ("ok", pytest.approx(period, abs=4 * row.period_err_d))
    assert row.e == pytest.approx(0.98, abs=0.002)


def test_spots_are_no_planet():
    assert "ok" not in {trials.spotted_star(seed)[0].status for seed in range(8)}


def test_spots_are_no_system_of_planets():
    rows = trials.spotted_star(3, companions=3)
    assert all(row.period_d and "activity" in row.flags for row in rows)


def test_a_planet_is_found_under_spots():
    rng = np.random.default_rng(3)
    bjd = nights(rng, 80, 110)
    rv = keplerian(bjd, 3.3, 4, 0, 0, EPOCH) + trials.spots(rng, bjd, 19, 8)
    (row,) = fit_orbit(table(bjd, rv + rng.standard_normal(80)), noise="activity")
    assert (row.status, row.k_kms) == ("ok", pytest.approx(4, abs=3 * row.k_err_kms))
    assert row.rotation_d == pytest.approx(19, abs=2) and row.k_err_kms < 0.4


def test_p_constant_is_uniform_for_constant_stars_and_is_chi_square():
    assert kstest(trials.constant_stars(0), "uniform").pvalue > 0.05
    (row,) = fit_orbit(table(BJD[:2], np.array([0.0, 3.0])))
    assert (row.flags, row.p_constant) == (("too_few_points",), pytest.approx(chi2.sf(4.5, 1)))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"known": "perod_d=3"}, "Did you mean period_d"),
        ({"known": "e=1.2"}, "from 0 to 0.995"),
        ({"known": [TRANSIT, TRANSIT], "companions": 1}, "counts the known ones"),
        ({"rotation": 9}, "--noise activity"),
        ({"companions": 0}, "neither auto nor"),
        ({"star_mass": "heavy"}, "is not like"),
        ({"columns": "flux=2"}, "time=NAME"),
        ({"companion": 2}, "Did you mean companions"),
    ],
)
def test_a_wrong_option_is_told_its_fault(options, words):
    with pytest.raises(MlccfError, match=words):
        fitted(INNER, **options)
