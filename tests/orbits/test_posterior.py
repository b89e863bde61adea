"""The posterior, against sums over a grid and against the curvature."""

import numpy as np
import pytest

from mlccf_cli import MlccfError, fit_orbit
from mlccf_cli.orbits import posterior
from tests.support.orbit_trials import EPOCH, keplerian, nights, table

RNG = np.random.default_rng(6)
BJD, NOISE = nights(RNG, 30), RNG.standard_normal(30)
TRANSIT = {"period_d": 5.7, "t_conj_bjd": EPOCH, "e": 0}
SHAPE = keplerian(BJD, 5.7, 1, 0, np.pi / 2, EPOCH)


def test_the_interval_of_a_weak_planet_is_that_of_a_literal_grid():
    rv, shape = (0.8 * SHAPE + 1.5 * NOISE)[:12], SHAPE[:12]
    (row,) = fit_orbit(table(BJD[:12], rv), known=TRANSIT, posterior=True)
    k, gamma, jitter = np.ix_(
        np.arange(0.005, 7, 0.01), np.linspace(-4, 4, 61), np.arange(0.05, 9, 0.1)
    )
    squares = sum((v - k * x - gamma) ** 2 for v, x in zip(rv, shape, strict=True))
    density = np.exp(-squares / (1 + jitter**2) / 2) / (1 + jitter**2) ** 6
    total = np.cumsum(density.sum(axis=(1, 2))) / density.sum()
    expected = np.interp([0.1587, 0.5, 0.8413, 0.95], total, k.ravel() + 0.005)
    low, high = row.intervals["k_kms"]
    assert [low, row.k_kms, high, row.k_upper_kms] == pytest.approx(expected, abs=row.k_err_kms / 7)


def test_a_strong_orbit_has_the_errors_of_its_curvature_and_omega_does_not_wrap():
    given = table(BJD, keplerian(BJD, 17.3, 60, 0.4, 0, EPOCH) + 2 * NOISE)
    (best,), (row,) = fit_orbit(given), fit_orbit(given, posterior=True)
    assert row.status == "ok"
    for name in ("period{}_d", "t_peri{}_bjd", "e{}", "omega{}_deg", "k{}_kms"):
        value, error = (getattr(best, name.format(x)) for x in ("", "_err"))
        assert getattr(row, name.format("")) == pytest.approx(value, abs=error / 4), name
        assert getattr(row, name.format("_err")) == pytest.approx(error, rel=0.15), name
        assert np.median(row.samples[name.format("")]) == pytest.approx(
            getattr(row, name.format(""))
        )


def test_the_seed_decides_and_a_short_chain_is_flagged():
    def short(seed):
        given = table(BJD, 9 * SHAPE + NOISE)
        return fit_orbit(given, known=TRANSIT, posterior=True, max_steps=30, seed=seed)[0]

    assert short(0).flags == ("short_chain",)
    assert short(0).k_kms == short(0).k_kms != short(1).k_kms


def test_without_emcee_the_error_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(posterior, "find_spec", lambda name: None)
    with pytest.raises(MlccfError, match=r"pip install .mlccf-cli\[posterior\]"):
        fit_orbit(table(BJD, NOISE), posterior=True)
