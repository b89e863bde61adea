"""Trials of ``orbit``. The orbits are made here, by bisection of Kepler's equation."""

import numpy as np

from mlccf_cli import fit_orbit

EPOCH = 2_460_000.0


def keplerian(bjd, period, k, e, omega, t_peri):
    mean = 2 * np.pi * ((bjd - t_peri) / period % 1)
    low, high = np.zeros(len(bjd)), np.full(len(bjd), 2 * np.pi)
    for _ in range(45):
        middle = (low + high) / 2
        is_past = middle - e * np.sin(middle) > mean
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    true = 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(low / 2))
    return k * (np.cos(true + omega) + e * np.cos(omega))


def nights(rng, count=45, span=400):
    """Each within three hours of midnight."""
    days = np.sort(rng.choice(span, count, replace=count > span))
    return EPOCH + days + rng.uniform(-0.125, 0.125, count)


def table(bjd, rv, error=1.0, **more):
    return {"bjd_tdb": bjd, "rv_kms": rv, "rv_err_kms": error + 0 * bjd, **more}


def random_orbit(seed):
    """The row, and the true P, K and e. K is 10 to 100 errors."""
    rng = np.random.default_rng(seed)
    bjd, period = nights(rng), 0.5 * 200 ** rng.random()
    k, e = 10 * 10 ** rng.random(), rng.uniform(0, 0.8)
    rv = keplerian(bjd, period, k, e, rng.uniform(0, 7), EPOCH + period * rng.random())
    (row,) = fit_orbit(table(bjd, 12 + rv + rng.standard_normal(len(bjd))))
    return row, (period, k, e)


def recovery(seeds):
    """The shares that are ok on the true and on a wrong period, and error / sigma of P, K, e."""
    pulls, wrong = [], 0
    for row, (period, k, e) in map(random_orbit, seeds):
        if row.status == "ok" and abs(1 / row.period_d - 1 / period) * 400 > 0.2:
            wrong += 1
        elif row.status == "ok":
            errors = row.period_err_d, row.k_err_kms, row.e_err
            pulls.append((np.array([row.period_d, row.k_kms, row.e]) - (period, k, e)) / errors)
    return len(pulls) / len(seeds), wrong / len(seeds), np.sqrt(np.mean(np.square(pulls), axis=0))


def noise_orbit(seed, instruments=1):
    """Of 10 to 60 nights whose scatter is three times their error."""
    rng = np.random.default_rng(seed)
    bjd = nights(rng, int(rng.integers(10, 61)))
    names = np.arange(len(bjd)) % instruments
    return fit_orbit(table(bjd, 3 * rng.standard_normal(len(bjd)), instrument=names))[0]


def twins(seed):
    """K of 50 and 54 km/s, with two of 20 epochs swapped. Returns the row and those two's files."""
    rng = np.random.default_rng(seed)
    bjd = nights(rng, 20, 200)
    shape = keplerian(bjd, rng.uniform(3, 30), 1, rng.uniform(0, 0.4), rng.uniform(0, 7), EPOCH)
    rv = -7 + np.outer([50, -54], shape) + 0.5 * rng.standard_normal((2, 20))
    swapped = np.sort(rng.choice(np.flatnonzero(np.abs(shape) > 0.1), 2, replace=False))
    rv[:, swapped] = rv[::-1, swapped]
    files = np.array([f"{i}.fits" for i in range(20)])
    (row,) = fit_orbit(table(bjd, rv[0], 0.5, rv2_kms=rv[1], rv2_err_kms=[0.5] * 20, file=files))
    return row, tuple(files[swapped])


def is_right_on_twins(seed):
    row, swapped = twins(seed)
    return (
        row.swapped == swapped
        and abs(row.k_kms - 50) < 3 * row.k_err_kms
        and abs(row.k2_kms - 54) < 3 * row.k2_err_kms
    )


def is_period(row, period, span=400):
    """Within a fifth of a cycle over the span."""
    return row.period_d is not None and abs(1 / row.period_d - 1 / period) * span < 0.2


def random_curve(rng, bjd, period, k, e):
    return keplerian(bjd, period, k, e, rng.uniform(0, 7), EPOCH + period * rng.random())


def shared_nights(seed, k=0.0, count=25, **options):
    """Four exposures a night that share three times their error, with a planet of this K.

    Returns the row and the period.
    """
    rng = np.random.default_rng(seed)
    bjd = (nights(rng, count)[:, None] + 0.01 * np.arange(4)).ravel()
    period = 2 * 40 ** rng.random()
    rv = np.repeat(3 * rng.standard_normal(count), 4) + rng.standard_normal(len(bjd))
    rv += random_curve(rng, bjd, period, k, rng.uniform(0, 0.3))
    return fit_orbit(table(bjd, rv), **options)[0], period


def sparse_pair(seed):
    """8 to 13 epochs in 400 days, of a period of 2 to 100 days. Returns the row and the period."""
    rng = np.random.default_rng(seed)
    bjd, period = nights(rng, int(rng.integers(8, 14))), 2 * 50 ** rng.random()
    curve = random_curve(rng, bjd, period, rng.uniform(20, 70), rng.uniform(0, 0.6))
    rv = 9 + np.outer([1, -1 / rng.uniform(0.5, 1)], curve)
    rv += [[0.5], [1.0]] * rng.standard_normal(rv.shape)
    second = {"rv2_kms": rv[1], "rv2_err_kms": np.ones(len(bjd))}
    return fit_orbit(table(bjd, rv[0], 0.5, **second))[0], period


def eccentric_pair(seed, e=0.98, stars=2):
    """Two passages are followed, one to four turns apart. Returns the row, period and span."""
    rng = np.random.default_rng(seed)
    period, turns = 100 * 20 ** rng.random(), int(rng.integers(1, 5))
    start, duration = EPOCH + period * rng.uniform(0.1, 0.9), period * (1 - e) ** 1.5
    passages = [start + n * period + duration * rng.uniform(-2, 2, 12) for n in (0, turns)]
    bjd = np.sort(np.r_[EPOCH + period * (turns + 1) * rng.random(30), *passages])
    curve = keplerian(bjd, period, 1, e, rng.uniform(0, 7), start)
    rv = 5 + np.outer([40, -46], curve) + 0.4 * rng.standard_normal((2, len(bjd)))
    second = {"rv2_kms": rv[1], "rv2_err_kms": np.full(len(bjd), 0.4)} if stars == 2 else {}
    return fit_orbit(table(bjd, rv[0], 0.4, **second))[0], period, np.ptp(bjd)


def spots(rng, bjd, rotation, amplitude):
    """A draw from the quasi-periodic kernel, whose spots live for one to four turns."""
    lag, life = bjd[:, None] - bjd, rotation * rng.uniform(1, 4)
    kernel = np.exp(-(lag**2) / (2 * life**2) - 2 * np.sin(np.pi * lag / rotation) ** 2)
    lower = np.linalg.cholesky(kernel + 1e-8 * np.eye(len(bjd)))
    return amplitude * lower @ rng.standard_normal(len(bjd))


def spotted_star(seed, **options):
    """No planet: 40 to 90 nights in 100 to 300 days, and activity of five errors."""
    rng = np.random.default_rng(seed)
    bjd = nights(rng, int(rng.integers(40, 91)), int(rng.integers(100, 301)))
    rv = spots(rng, bjd, rng.uniform(6, 35), 0.005) + 0.001 * rng.standard_normal(len(bjd))
    return fit_orbit(table(bjd, rv, 0.001), **options)


def planetary_system(seed, **options):
    """Two or three planets of 4 to 40 errors, on 90 nights. Returns the rows and the periods."""
    rng = np.random.default_rng(seed)
    bjd = nights(rng, 90, 800)
    periods = rng.uniform(2, 10) * np.cumprod([1, *rng.uniform(1.6, 5, rng.integers(1, 3))])
    curves = [
        random_curve(rng, bjd, x, 4 * 10 ** rng.random(), rng.uniform(0, 0.4)) for x in periods
    ]
    rv = sum(curves) + rng.standard_normal(len(bjd))
    return fit_orbit(table(bjd, rv / 1000, 0.001), **options), periods


def transiting_planet(seed, k, **options):
    """On 25 nights, with as much jitter as error, and with its ephemeris known."""
    rng = np.random.default_rng(seed)
    bjd, period = nights(rng, 25, 120), rng.uniform(2, 20)
    rv = -k * np.sin(2 * np.pi * (bjd - EPOCH) / period) + 2**0.5 * rng.standard_normal(25)
    known = {"period_d": period, "t_conj_bjd": EPOCH, "e": 0}
    return fit_orbit(table(bjd, rv), known=known, **options)[0]


def constant_stars(seed, count=200):
    """The p_constant of stars that are seen 2 to 6 times, with unequal errors, in one table."""
    rng = np.random.default_rng(seed)
    star = np.repeat(np.arange(count), rng.integers(2, 7, count))
    error = rng.uniform(0.2, 2, len(star))
    rv = rng.normal(0, 30, count)[star] + error * rng.standard_normal(len(star))
    bjd = EPOCH + rng.uniform(0, 400, len(star))
    return [x.p_constant for x in fit_orbit(table(bjd, rv, error, object=star))]
