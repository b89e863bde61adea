"""Made-up exposures through a gas cell, blurred by direct convolution with a lopsided profile."""

import csv
import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import signal

from mlccf_cli import Spectrum, measure_series
from tests.support.air_trials import infrared_sky
from tests.support.sky import C, Lines
from tests.support.star_trials import log_grid
from tests.support.trials import DATA

TLS = DATA / "cell"
STEP_KMS = 0.15


@dataclass(frozen=True)
class Bench:
    """A star, a cell and a spectrograph, in vacuum."""

    star: Lines
    gas: Lines
    n_orders: int = 4
    sigma_kms: float = 1.9
    wave_error_kms: float = 0.3
    band: str = ""
    """Of the infrared sky that lies over it, if any."""

    @cached_property
    def fine(self):
        return log_grid(self.gas.low, self.gas.high, STEP_KMS)

    @cached_property
    def passed(self):
        return self.gas(self.fine)

    @cached_property
    def pixels(self):
        edges = np.geomspace(self.gas.low * 1.003, self.gas.high / 1.003, self.n_orders + 1)
        return np.array([np.geomspace(a, b, 2048) for a, b in itertools.pairwise(edges)])

    def write_cell(self, path):
        """As a laboratory has it: wavenumbers, and counts under a sloping lamp."""
        lamp = 3e4 * np.linspace(1, 0.6, len(self.fine))
        np.savetxt(path, np.c_[1e8 / self.fine, lamp * self.passed][::-1], "%.6f")
        return path

    def model(self):
        wave = self.fine[::4]
        return Spectrum(wave, self.star(wave), medium="vacuum", frame="rest")

    def blurred(self, light, sigma, lopsided):
        """Two half-Gaussians of unlike widths, with faint wings, through a pixel's width."""
        v = STEP_KMS * np.arange(-200, 201)
        core = np.exp(-0.5 * (v / (sigma * (1 + lopsided * np.sign(v)))) ** 2)
        pixel = C * np.log(self.pixels[0, 1] / self.pixels[0, 0])
        kernel = np.convolve(core + 0.01 / (1 + (v / 5) ** 4), np.abs(v) < pixel / 2, "same")
        return signal.fftconvolve(np.pad(light, 200, "edge"), kernel / kernel.sum(), "valid")

    def observe(self, rng, rv, berv, snr, *, cell=True, steady=False):
        """An exposure, its photon limit with each order's shift unknown, and its lopsidedness."""
        sigma, lopsided = self.sigma_kms * rng.uniform(0.92, 1.08), rng.uniform(0, 0.25)
        absorbers = self.passed ** rng.uniform(0.97, 1.03) if cell else 1.0
        if self.band:
            wave, water, dry = infrared_sky(self.band)
            depth = rng.uniform(1, 1.4) * (dry + water * 3 ** rng.uniform(-0.75, 0.25))
            absorbers = absorbers * np.exp(-np.interp(self.fine, wave, depth))
        along = np.linspace(-1, 1, 2048)
        shift, tilt, bend = self.wave_error_kms * rng.normal(0, [1, 0.3, 0.1]) * (not steady)
        own = 0.1 * self.wave_error_kms * rng.normal(size=(self.n_orders, 1)) * (not steady)
        true = self.pixels * (1 + (shift + own + tilt * along + bend * along**2) / C)
        blaze, seen = snr**2 * np.sinc(along / 2) ** 2, (rv - berv) / (1 + berv / C)
        lights = [
            self.blurred(self.star(self.fine, seen + x) * absorbers, sigma, lopsided)
            for x in (0, 0.05)
        ]
        mean, by_star, by_all = (
            blaze * np.interp(true / (1 + x / C), self.fine, light) + 1
            for light, x in ((lights[0], 0), (lights[1], 0), (lights[0], 0.05))
        )
        a, b = (by_star - mean) / 0.05, (by_all - mean) / 0.05
        aa, ab, bb = (np.sum(x * y / mean, axis=1) for x, y in ((a, a), (a, b), (b, b)))
        limit = (np.sum(aa - cell * ab**2 / bb) + 1e-9) ** -0.5
        flux = rng.poisson(mean).astype(float)
        return (
            Spectrum(self.pixels, flux, medium="vacuum", berv_kms=berv, object="a"),
            limit,
            lopsided,
        )

    def series(self, folder, seed, count, template="model", snr=150.0, bervs=25.0):
        """The rows; and their offsets from the truth, errors, limits and lopsidedness."""
        rng = np.random.default_rng(seed)
        if template == "observed":
            template = self.observe(rng, 0.0, 8.0, 4 * snr, cell=False, steady=True)[0]
        truths = 0.1 * rng.normal(size=count) + 12
        seasons = bervs * np.sin(2 * np.pi * (np.arange(count) + rng.random()) / count)
        made = [self.observe(rng, *x, snr) for x in zip(truths, seasons, strict=True)]
        rows = measure_series(
            [x[0] for x in made],
            self.model() if template == "model" else template,
            cell=self.write_cell(folder / "cell.txt"),
            tellurics="auto" if self.band else "none",
        )
        found, errors = np.array([(row.rv_kms, row.rv_err_kms) for row in rows], float).T
        return rows, found - truths, errors, *np.transpose([x[1:] for x in made])


IODINE_LIKE = Bench(
    Lines(3, 5080, 5420, 1.5, 2.6, (0.05, 0.65)), Lines(4, 5080, 5420, 9.0, 0.55, (0.05, 0.6))
)
K_BAND = Bench(
    Lines(11, 21_000, 23_900, 0.35, 2.5, (0.05, 0.4)),
    Lines(5, 21_000, 23_900, 0.04, 0.8, (0.6, 0.95)),
    n_orders=10,
    sigma_kms=2.6,
    wave_error_kms=1.0,
    band="K",
)


def tautenburg(
    template=TLS / "HD189733_no_cell.fits", folder=TLS / "hd189733_tls", count=12, **options
):
    """The rows of HD 189733, and their offsets from its orbit in m/s, less the mean."""
    with (TLS / "hd189733_tls/truth.csv").open() as table:
        truth = {
            row["file"]: float(row["orbit_rel_kms"])
            for row in list(csv.DictReader(table))[:: 12 // count]
        }
    rows = measure_series([folder / name for name in truth], template, **options)
    offsets = 1000 * (np.array([row.rv_kms for row in rows], float) - list(truth.values()))
    return rows, offsets - offsets.mean()
