"""Test spectra in closed form. Nothing here comes from the product's simulator or engine."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlccf_cli import Spectrum, Template

C = 299_792.458


@dataclass(frozen=True)
class Lines:
    """Gaussian absorption lines at random places; ``sigma`` in km/s."""

    seed: int = 1
    low: float = 4960.0
    high: float = 5540.0
    per_angstrom: float = 1.0
    sigma: float = 4.0
    depth: tuple = (0.1, 0.6)

    @cached_property
    def table(self):
        rng = np.random.default_rng(self.seed)
        count = round((self.high - self.low) * self.per_angstrom)
        return np.sort(rng.uniform(self.low, self.high, count)), rng.uniform(*self.depth, count)

    def __call__(self, wave, rv=0.0):
        rest = np.atleast_2d(wave) / (1 + rv / C)
        flux = np.ones(rest.shape)
        centres, depths = self.table
        reach = 8 * self.sigma / C
        for row, out in zip(rest, flux, strict=True):
            starts, stops = np.searchsorted(row, [centres * (1 - reach), centres * (1 + reach)])
            sizes = np.maximum(stops - starts, 0)
            pixel = np.arange(sizes.sum()) + np.repeat(starts + sizes - np.cumsum(sizes), sizes)
            offset = C * (row[pixel] / np.repeat(centres, sizes) - 1) / self.sigma
            np.multiply.at(out, pixel, 1 - np.repeat(depths, sizes) * np.exp(-0.5 * offset**2))
        return flux.reshape(np.shape(wave))

    def spectrum(self, step=0.02):
        wave = np.arange(self.low, self.high, step)
        return Spectrum(wave, self(wave), frame="rest")

    @cached_property
    def template(self):
        return Template(self.spectrum())


STAR = Lines()
BASE_WAVE = 5000 + 100 * np.arange(5)[:, None] + 0.05 * np.arange(2000)


def spectrum(wave, flux, **fields):
    return Spectrum(wave, flux, **{"frame": "barycentric", **fields})


def base_flux(rv=20.0, snr=100.0, seed=0, star=STAR):
    """Five flat orders of 2000 pixels with white noise."""
    noise = np.random.default_rng(seed).standard_normal(BASE_WAVE.shape) / snr
    return star(BASE_WAVE, rv) + noise


def base(rv=20.0, snr=100.0, seed=0, star=STAR, **fields):
    return spectrum(BASE_WAVE, base_flux(rv, snr, seed, star), **fields)


@dataclass(frozen=True)
class Spectrograph:
    """Uneven pixels, a blaze, photon noise and read noise."""

    n_orders: int = 6
    n_pixels: int = 2048
    pixel_kms: float = 1.7
    read_noise: float = 3.0
    start: float = 5030.0

    @cached_property
    def wave(self):
        x = np.linspace(0, 1, self.n_pixels)
        length = self.n_pixels * self.pixel_kms / C
        starts = self.start * np.exp(0.93 * length * np.arange(self.n_orders))
        return starts[:, None] * (1 + length * (1.14 * x - 0.12 * x**2 - 0.02 * x**3))

    @cached_property
    def blaze(self):
        x = np.linspace(-0.62, 0.55, self.n_pixels)
        return np.linspace(0.4, 1, self.n_orders)[:, None] * np.sinc(x) ** 2

    def counts(self, star, rv, snr):
        return snr**2 * self.blaze * star(self.wave, rv)

    def noisy(self, rng, counts):
        return rng.poisson(counts) + self.read_noise * rng.standard_normal(counts.shape)

    def observe(self, rng, star, rv, snr, **fields):
        return spectrum(self.wave, self.noisy(rng, self.counts(star, rv, snr)), **fields)

    def ideal_error(self, flux, star, rv, snr):
        """What the best unbiased estimator, which knows blaze and noise, errs by on this draw."""
        mean = self.counts(star, rv, snr)
        slope = (self.counts(star, rv + 0.01, snr) - self.counts(star, rv - 0.01, snr)) / 0.02
        weight = slope / (mean + self.read_noise**2)
        return np.sum(weight * (flux - mean)) / np.sum(weight * slope)


ECHELLE = Spectrograph()
ONE_ORDER = replace(ECHELLE, n_orders=1)
