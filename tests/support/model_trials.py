"""Trials of the one model: effects in combination, and the test of presence."""

from dataclasses import replace
from functools import cache

import numpy as np
from astropy.io import fits
from astropy.time import Time
from astropy.utils import iers
from scipy import ndimage

from mlccf_cli import Spectrum, Template, measure, todcor, todcor_series
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.measurement import fit_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.frames.earth import compute_barycentric
from mlccf_cli.records.pointing import Pointing, Target
from tests.support import binary_trials, star_trials
from tests.support.air_trials import SITE, dips, sunlight_kms
from tests.support.sky import ECHELLE, STAR, C, Lines, spectrum
from tests.support.trials import DATA, SUN, SYNTHETIC

FULL_MOON = 58_917.2
EFFECTS = {
    "nothing": {},
    "5% of moonlight": {"moon": 0.05},
    "25% of moonlight": {"moon": 0.25},
    "emission": {"emission": 1},
    "sodium": {"sodium": 1},
    "all at once": {"moon": 0.25, "emission": 1, "sodium": 1},
}
_ORDERS = np.array([np.geomspace(a, a + 60, 3000) for a in (4990, 5075, 5160, 5860)])


@cache
def _sunlight():
    flux, header = fits.getdata(SUN, header=True)
    wave = header["CRVAL1"] + header["CDELT1"] * np.arange(len(flux))
    level = ndimage.uniform_filter1d(ndimage.maximum_filter1d(flux, 2001), 2001)
    return star_trials.tabulated(wave, ndimage.gaussian_filter1d(flux / level.clip(1e-9), 2))


@cache
def _moon_kms():
    with iers.conf.set_temp("auto_download", False), iers.conf.set_temp("auto_max_age", None):
        return float(sunlight_kms(Time(FULL_MOON, format="mjd"))[0])


def spoilt(rng, stars, moon=0.0, emission=0, sodium=0, snr=100.0):
    """An exposure under the full Moon, and each star's true velocity.

    ``stars`` are rows of a flux as a function, its light, and its km/s from the moonlight.
    """
    lst = Time(FULL_MOON, format="mjd").earth_rotation_angle("tio").deg + SITE[0]
    pointing, sky = Pointing(FULL_MOON, Target(lst % 360, -40.0), SITE), _moon_kms()
    berv = compute_barycentric(FULL_MOON, pointing.target, SITE).berv_kms
    light = sum(share * star(_ORDERS, sky + apart) for star, share, apart in stars)
    light = light / sum(share for _, share, _ in stars)
    light *= 1 - sodium * dips(_ORDERS, (5889.95, 5895.92), 0.85, 4, sky + 14)
    light += emission * dips(_ORDERS, (5006.84, 5015.68, 5197.9, 5875.62), 1.5, 11, sky + 3)
    mean = snr**2 * (light + moon * _sunlight()(_ORDERS, sky))
    exposure = Spectrum(_ORDERS, rng.poisson(mean).astype(float), medium="air", pointing=pointing)
    return exposure, [(sky + apart) * (1 + berv / C) + berv for *_, apart in stars]


@cache
def _stars(kind):
    """Two stars and their templates: made-up ones, or two Suns against the built-in one."""
    if kind == "solar":
        return (_sunlight(),) * 2, (Template("sun").broadened(resolution=120_000),) * 2
    stars = [Lines(seed, 4950, 5960, 1.5, 3.5) for seed in (1, 2)]
    return stars, [Template(replace(x.spectrum(), medium="air")) for x in stars]


def with_effects(effect, count, kind="made-up", seed=0, apart=8.0):
    """The row of one or two stars, the first so far from the moonlight; and its errors in km/s."""
    stars, templates = _stars(kind)
    rows = [(stars[0], 1, apart), (stars[1], 0.4, -45)][:count]
    exposure, truth = spoilt(np.random.default_rng(seed), rows, **EFFECTS[effect])
    row = (measure if count == 1 else todcor)(exposure, *templates[:count], tellurics=None)
    found = [np.nan if x is None else x for x in (row.rv_kms, row.rv2_kms)]
    return row, np.subtract(found[:count], truth)


def moonlit_series(moon=0.25, seed=0):
    """Eight exposures of a star that moves, every other one with moonlight; their velocities."""
    (star, _), _ = _stars("solar")
    rng = np.random.default_rng(seed)
    made = [
        spoilt(rng, [(star, 1, apart)], moon=moon * (i % 2), snr=100.0 + 10 * (i % 2 == 0))
        for i, apart in enumerate((4, 8, 5, 10, -7, 9, 20, 12))
    ]
    exposures = [replace(x, name=f"exposure {i}") for i, (x, _) in enumerate(made)]
    return exposures, np.array([truth[0] for _, truth in made])


def coreless_white_dwarf(wave, rv=0.0):
    flux = np.ones(np.shape(wave))
    for centre in star_trials.BALMER:
        flux *= 1 - 0.45 * star_trials.lorentzian(C * (wave / (1 + rv / C) / centre - 1), 1500)
    return flux


def white_dwarfs_found(draws, wave=None):
    """Five Balmer lines of half-width 1,500 km/s on 2,500 pixels at S/N 15, against themselves."""
    wave = np.linspace(3850, 7000, 2500) if wave is None else wave
    setup, rng = star_trials.Setup(coreless_white_dwarf, wave, 15), np.random.default_rng(17)
    template, truths = setup.copy(), rng.uniform(-200, 200, draws)
    rows = [measure(setup.observe(rng, rv), template, tellurics=None) for rv in truths]
    return sum(
        row.rv_kms is not None and abs(row.rv_kms - rv) < 4 * row.rv_err_kms
        for row, rv in zip(rows, truths, strict=True)
    )


def rising_companion(ratios, apart=60.0, stars=(STAR, binary_trials.SECOND), snr=100.0):
    """``significance2`` at each light ratio, on one draw of the noise."""
    noise, result = np.random.default_rng(3).standard_normal(ECHELLE.wave.shape), []
    for ratio in ratios:
        mean = binary_trials.counts(10.0, 10 + apart, ratio, snr, stars)
        exposure = spectrum(ECHELLE.wave, mean + np.sqrt(mean + ECHELLE.read_noise**2) * noise)
        result.append(todcor(exposure, *(x.template for x in stars)).significance2)
    return np.array(result)


def chance_margins(kind, draws, seed=0):
    """Significance over the one needed, where the component is absent.

    ``first`` seeks a star in noise. ``second`` seeks a companion of a star that its template fits,
    and ``mismatched`` of one with other depths and lines of its own.
    """
    rng, margins, request = np.random.default_rng(seed), [], Request(tellurics=None)
    templates = [STAR.template, binary_trials.SECOND.template][: 1 + (kind != "first")]
    echelle = replace(ECHELLE, n_orders=3)
    for _ in range(draws):
        star = binary_trials.lone_star("other depths", rng) if kind == "mismatched" else STAR
        star = (lambda wave, rv: 1) if kind == "first" else star
        exposure = echelle.observe(rng, star, rng.uniform(-100, 100), 10 ** rng.uniform(1.3, 2.5))
        stars = fit_exposure(exposure, templates, request, PairPrior()).stars
        best = stars.companion.trial if stars.companion else stars.search.detection.best
        margins.append(best.presence.margin if best else 0.0)
    return np.array(margins)


LONE_FILES = (
    *("chiron/tchi*", "eso-phase3-harps/*", "espresso-*/*", "harps-e2ds/*_e2ds_*", "harps-s1d/*"),
    *("hires-makee/*_2_*", "hpf-*/*", "iraf-arces/*.fits", "iraf-tres/Gls*", "iraf-tres/Vega*"),
    *("iraf-ucles/*.fits", "plain-1d/*", "salt-hrs/*", "galah/*1.fits"),
    *("lamost-*/*", "sdss-spec/*", "elodie-s1d/*", "crires-plus/*"),
)
"""In ``formats``: stars with no second set of lines. GW Ori and CPD-57 1131 show one."""
LONE_SERIES = {
    "hd189733_harps": None,
    "lhs3154_hpf": None,
    "gj281_igrins": "07:39:23.04 +02:11:01.2",
    "alphadra_starex": star_trials.ALPHA_DRA_COORDS,
}
TEMPLATE_PAIRS = {
    "no -t": {},
    "sun": {"template": "sun"},
    "m-dwarf": {"template": "m-dwarf"},
    "sun and m-dwarf": {"template": "sun", "template2": "m-dwarf"},
    "A0V and K2V, --vsini auto": {"template": "A0V", "template2": "K2V", "vsini": "auto"},
    "a model": {"template": SYNTHETIC},
}


def lone_stars(every=1):
    """Each real single star: its files, and its position if they lack one."""
    for pattern in LONE_FILES:
        yield from (([path], None) for path in sorted(DATA.glob(f"formats/{pattern}")))
    for name, coords in LONE_SERIES.items():
        yield sorted((DATA / "series" / name).glob("*.fit*"))[::every], coords


def lone_star_rows(paths, coords, pair):
    return todcor_series(paths, coords=coords, **TEMPLATE_PAIRS[pair])
