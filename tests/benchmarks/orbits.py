"""Orbits and indicators: the figures of docs/validation.md.

Name some of the sections to run only those.
"""

import contextlib
import io
import sys
import time
import tracemalloc
from collections import Counter
from unittest import mock

import emcee
import numpy as np
import radvel
from scipy.optimize import least_squares
from scipy.stats import kstest

from mlccf_cli import fit_orbit, to_table, todcor_series
from mlccf_cli.orbits import judgement
from tests.support import orbit_trials as trials
from tests.support import published_orbits as published
from tests.support import star_trials
from tests.support.indicator_trials import injected
from tests.support.trials import DATA


def against_radvel(table, row):
    """Our elements less those that fit radvel's Keplerian from a displaced start, in errors."""
    table = table[table["status"] != "failed"]
    if "rv2_kms" in table.colnames and row.k2_kms:
        table = table[~np.ma.getmaskarray(table["rv2_kms"])]
    bjd, names = (
        np.array(table["bjd_tdb"]),
        ["period{}_d", "t_peri{}_bjd", "e{}", "omega{}_deg", "k{}_kms"],
    )
    rv = np.array([table[x] for x in ("rv_kms", "rv2_kms")[: 1 + bool(row.k2_kms)]])
    names += ["k2{}_kms"] * bool(row.k2_kms)
    ours, errors = (np.array([getattr(row, x.format(y)) for x in names]) for y in ("", "_err"))
    zeros = np.unique(table["instrument"], return_inverse=True)[1]

    quoted = [table[x] for x in ("rv_noise_kms", "rv2_err_kms")[: len(rv)]]
    sigma = np.hypot(np.array(quoted), row.jitter_kms)

    def residuals(steps):
        period, time, e, omega, *swings = ours + errors * steps[: len(ours)]
        shape = radvel.kepler.rv_drive(bjd, np.array([period, time, e, np.radians(omega), 1]))
        model = np.outer(np.multiply(swings, [1, -1][: len(swings)]), shape)
        return ((rv - model - steps[len(ours) :][zeros]) / sigma).ravel()

    start = np.r_[np.full(len(ours), 3.0), np.full(zeros.max() + 1, row.gamma_kms)]
    return np.abs(
        least_squares(residuals, start, diff_step=1e-3, loss="soft_l1", f_scale=3).x[: len(ours)]
    ).max()


def own_series():
    alpha_dra = star_trials.alpha_dra()[0]
    binary = [
        x
        for name in ("tres", "apogee")
        for x in todcor_series(DATA / f"series/kic6778289_{name}_sb2")
    ]
    for results in (alpha_dra, binary):
        (row,) = fit_orbit(results, one_star=True, noise="white")
        print(
            row, f"\nradvel differs by at most {against_radvel(to_table(results), row):.1f} errors"
        )


def published_systems():
    for name, system in published.SYSTEMS.items():
        rows = published.fitted(name, **system.model)
        for row, (period, period_error, k, k_error) in zip(rows, system.orbits, strict=True):
            offsets = [
                f"{(ours - theirs) / error:+.1f}" if error else "-"
                for ours, theirs, error in (
                    (row.period_d, period, period_error),
                    (row.k_kms, k, k_error),
                )
            ]
            print(
                f"{name}: P {row.period_d:.7g} +- {row.period_err_d or 0:.2g}, "
                f"K {row.k_kms:.5g} +- {row.k_err_kms:.2g}, "
                f"K2 {row.k2_kms}; in published errors {offsets}; "
                f"{row.status} {row.flags}"
            )
        (row,) = published.fitted(name)
        print(f"  only read: {row.status} {row.flags}, P {row.period_d}")


def radvel_samples():
    """K2-24 with the same model and priors: the samples of both K, and how many are independent."""
    time_, rv, error = np.loadtxt(
        published.FOLDER / "k2-24/epic203771098.csv", delimiter=",", skiprows=1, usecols=(2, 3, 1)
    ).T
    values = radvel.Parameters(2, basis="per tc e w k")
    for i, orbit in enumerate(((20.885258, 2072.79438), (42.363011, 2082.62516)), start=1):
        for name, value in zip(
            ("per", "tc", "e", "w", "k"), (*orbit, 0, np.pi / 2, 5), strict=True
        ):
            values[f"{name}{i}"] = radvel.Parameter(value=value, vary=name == "k")
    values["dvdt"], values["curv"] = (radvel.Parameter(value=0, vary=False) for _ in range(2))
    likelihood = radvel.likelihood.RVLikelihood(
        radvel.RVModel(values, time_base=2420), time_, rv, error
    )
    likelihood.params["gamma"], likelihood.params["jit"] = (
        radvel.Parameter(value=x) for x in (-1.0, 3.0)
    )
    likelihood.vector.dict_to_vector()
    posterior = radvel.posterior.Posterior(likelihood)
    posterior.priors += [radvel.prior.HardBounds(x, 0, 300) for x in ("jit", "k1", "k2")]
    with contextlib.redirect_stdout(io.StringIO()):
        posterior = radvel.fitting.maxlike_fitting(posterior, verbose=False)
        chains = radvel.mcmc(posterior, nwalkers=50, ensembles=3, serial=True, headless=True)
    walkers = np.array(chains[["k1", "k2", "gamma", "jit"]]).reshape(50, 3, -1, 4)
    times = [emcee.autocorr.integrated_time(x, tol=0).max() for x in walkers.transpose(1, 2, 0, 3)]
    return chains, len(chains) / np.mean(times)


def posterior_beside_radvel():
    start = time.process_time()
    chains, independent = radvel_samples()
    theirs, sampler, ours = time.process_time() - start, judgement.sample_posterior, []
    spy = mock.patch.object(
        judgement, "sample_posterior", lambda *x: ours.append(sampler(*x)) or ours[-1]
    )
    for noise in ("white", "auto"):
        start = time.process_time()
        with spy:
            rows = published.fitted("k2-24", known=published.K2_24, noise=noise, posterior=True)
        seconds = time.process_time() - start
        pairs = [(rows[0].k_kms, "k1"), (rows[1].k_kms, "k2"), (rows[0].gamma_kms, "gamma")]
        pairs += [(rows[0].jitter_kms, "jit")] * (noise == "white")
        offsets = [f"{(1000 * x - chains[y].median()) / chains[y].std():+.3f}" for x, y in pairs]
        share = seconds / ours[-1].independent / (theirs / independent)
        print(
            f"K2-24, {noise}: medians differ by {offsets} errors; {ours[-1].independent:.0f} "
            f"independent in {seconds:.1f} s, radvel {independent:.0f} in {theirs:.1f} s; "
            f"CPU for each, over radvel's: {share:.3f}"
        )


def single_orbits():
    print(
        "300 orbits: {:.1%} right and ok, {:.1%} wrong and ok, error / sigma {}".format(
            *trials.recovery(range(1000, 1300))
        )
    )
    print(f"twins: {sum(map(trials.is_right_on_twins, range(100, 150)))} of 50 right")


def false_alarms():
    for name, rows in (
        ("white noise", [trials.noise_orbit(seed) for seed in range(1000)]),
        ("four instruments", [trials.noise_orbit(seed, 4) for seed in range(1000, 1500)]),
        ("nightly noise", [trials.shared_nights(seed)[0] for seed in range(1000, 1200)]),
    ):
        under = {x: int(sum((row.fap or 1) < x for row in rows)) for x in (0.5, 0.1, 0.01, 0.001)}
        print(f"{name}: {dict(Counter(row.status for row in rows))}; fap under {under}")
    print(f"spots: {dict(Counter(trials.spotted_star(x)[0].status for x in range(1000, 1100)))}")
    print(f"p_constant: K-S {kstest(trials.constant_stars(1000), 'uniform').pvalue:.2f}")


def outcomes(results):
    """How many have the true period or not, with each status."""
    return dict(Counter((bool(trials.is_period(*x)), x[0].status) for x in results))


def searches():
    for count in (15, 20, 25):
        found = [trials.shared_nights(seed, 15, count) for seed in range(1000, 1060)]
        pulls = [(row.k_kms - 15) / row.k_err_kms for row, _ in found if row.status == "ok"]
        spread = np.sqrt(np.mean(np.square(pulls)))
        print(f"planets on {count} shared nights: {outcomes(found)}; K error / sigma {spread:.2f}")
    print(f"sparse pairs: {outcomes(map(trials.sparse_pair, range(1000, 1300)))}")
    print(f"pairs of e = 0.98: {outcomes(map(trials.eccentric_pair, range(1000, 1060)))}")
    systems = Counter()
    for rows, periods in (trials.planetary_system(x, companions="auto") for x in range(1000, 1030)):
        found = sum(any(trials.is_period(row, x, 800) for row in rows) for x in periods)
        systems[found == len(periods) == len(rows), all(x.status == "ok" for x in rows)] += 1
    print(f"systems with all planets and no other, and all ok: {dict(systems)}")


def limits():
    truths = np.random.default_rng(0).uniform(0, 2, 1000)
    rows = [trials.transiting_planet(1000 + i, k) for i, k in enumerate(truths)]
    holds = [k < x.k_upper_kms for k, x in zip(truths, rows, strict=True) if x.k_upper_kms]
    print(f"k_upper_kms holds the truth in {sum(holds)} of {len(holds)}")


def intervals():
    holds = Counter()
    for seed in range(100):
        rng = np.random.default_rng(seed)
        bjd, truth = trials.nights(rng, 35), {"period_d": 3 * 20 ** rng.random()}
        truth |= {"k_kms": rng.uniform(8, 30), "e": rng.uniform(0, 0.6)}
        rv = trials.random_curve(rng, bjd, *truth.values()) + 1.5 * rng.standard_normal(35)
        (row,) = fit_orbit(trials.table(bjd, rv), posterior=True)
        holds.update(
            x for x, (low, high) in row.intervals.items() if low < truth.get(x, np.inf) < high
        )
        holds.update(row.flags)
    print(f"of 100 posteriors, the 68% interval holds the truth in {dict(holds)}")


def size():
    rng = np.random.default_rng(0)
    bjd = trials.nights(rng, 5000, 3000)
    given = trials.table(
        bjd, trials.random_curve(rng, bjd, 17.3, 30, 0.4) + rng.standard_normal(5000)
    )
    tracemalloc.start()
    status = fit_orbit(given)[0].status
    print(f"5,000 epochs: {status}, arrays of {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB")
    tracemalloc.stop()


def indicators():
    print("crx and dlw: {}; scatter over error {}".format(*injected(400)))


if __name__ == "__main__":
    real = [own_series, published_systems, posterior_beside_radvel] * DATA.is_dir()
    for section in (
        single_orbits,
        false_alarms,
        searches,
        limits,
        intervals,
        size,
        indicators,
        *real,
    ):
        if section.__name__ in (sys.argv[1:] or [section.__name__]):
            section()
            sys.stdout.flush()
