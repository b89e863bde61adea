"""The public spectra and lists from which the template library is fitted, in vacuum."""

import re
import zipfile
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage
from scipy.interpolate import CubicSpline, PchipInterpolator

from mlccf_cli import Template, read
from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.frames.medium import to_vacuum
from mlccf_cli.prepare.tellurics import built_in_tellurics
from mlccf_cli.templates.gridded import GriddedSpectrum
from tools.paths import DATA, only

FIRST_ANGSTROM, LAST_ANGSTROM = 3660.0, 24_300.0
"""The library's range, with room for a velocity."""

_SIGMA_KMS = {"PHOENIX": 12.7, "DESI": 18.0, "BT-Settl": 12.0}
"""The blur of the coarse sources: R = 10,000, R = 7,000, and steps of 0.5 Angstrom."""

_BARYCENTRIC_KMS = 30.0
"""The observed sources were moved to rest by an unknown amount, and their telluric lines too."""


@dataclass(frozen=True)
class Source:
    """A spectrum on a level continuum, with its credit and its blur in ln(lambda)."""

    credit: str
    star: GriddedSpectrum
    sigma: float = 0.0
    weight: Floats | float = 1.0
    """Of each point, where the source has fewer samples than points."""


def _gridded(
    wave: Floats, flux: Floats, step_kms: float, *, uneven: bool = False
) -> GriddedSpectrum:
    wave, first = np.unique(wave, return_index=True)
    low, high = max(wave[0], FIRST_ANGSTROM), min(wave[-1], LAST_ANGSTROM)
    grid = np.arange(np.log(low), np.log(high), step := to_lag(step_kms))
    values = (PchipInterpolator if uneven else CubicSpline)(np.log(wave), flux[first])(grid)
    return GriddedSpectrum(float(grid[0]), step, values, np.ones(len(grid), bool))


def _levelled(star: GriddedSpectrum, width_kms: float) -> GriddedSpectrum:
    """Divided by its top over this width."""
    x, size = np.linspace(-1, 1, len(star.flux)), round(to_lag(width_kms) / star.step)
    flux = star.flux / np.exp(np.polyval(np.polyfit(x, np.log(star.flux.clip(1e-30)), 5), x))
    top = ndimage.maximum_filter1d(ndimage.uniform_filter1d(flux, 5), size)
    return replace(
        star, flux=flux / ndimage.uniform_filter1d(ndimage.uniform_filter1d(top, size), size)
    )


def _text(credit: str, pattern: str, step_kms: float, *, air: bool = True) -> Source:
    wave, flux = np.loadtxt(only(pattern), unpack=True)
    return Source(credit, _gridded(to_vacuum(wave) if air else wave, flux, step_kms))


@cache
def minato(kilokelvin: str) -> Source:
    """A hot star from 3980 to 4600 Angstrom."""
    return _text("MINATO", f"library/hot_minato/T{kilokelvin}g*", 1.5)


@cache
def supergiant(kilokelvin: str) -> Source:
    """The same at a low gravity."""
    return _text("MINATO", f"multiples/supergiant_models/T{kilokelvin}g*", 1.5)


def vega() -> Source:
    """H-alpha of a model of Vega."""
    return _text("Pollux", "library/hot_halpha/*.spec", 2.0)


def h_band(kelvin: int) -> Source:
    """A model in the range of APOGEE."""
    return _text("PHOENIX H", f"templates/phoenix_hband/lte0{kelvin}*", 0.8)


@cache
def k_band() -> Source:
    """The CO bands of a cool dwarf."""
    return _text("IGRINS RV", "library/cool_kband/syn*", 0.6, air=False)


@cache
def phoenix(kelvin: int) -> Source:
    """A dwarf at R = 10,000, over the whole range."""
    flux, header = fits.getdata(only(f"*/phoenix_r10000/lte0{kelvin}*"), header=True)
    wave = np.exp(header["CRVAL1"] + header["CDELT1"] * np.arange(len(flux)))
    star = _levelled(_gridded(wave, flux.astype(float), 4.0), 20_000)
    return Source("PHOENIX", star, to_lag(_SIGMA_KMS["PHOENIX"]))


@cache
def bt_settl(name: str) -> Source:
    """A model that is sampled too coarsely to place its lines."""
    table = fits.getdata(DATA / f"library/btsettl_lowres/star_{name}.fits")
    table = table[table["wavelength"] > FIRST_ANGSTROM - 10]
    star = _gridded(to_vacuum(table["wavelength"].astype(float)), table["flux"].astype(float), 5.0)
    width_kms = 8_000 if name[0] in "baf" else 20_000
    return Source("BT-Settl", _levelled(star, width_kms), to_lag(_SIGMA_KMS["BT-Settl"]))


@cache
def desi(kind: str, bluest: float, broadest: float = 0.5) -> Source:
    """The mean of those A or B models at these quantiles of colour, and then of gravity."""
    with fits.open(only(f"library/hot_desi/*-{kind}-*")) as hdus:
        basis, models = (np.array(hdu.data, float) for hdu in hdus)
    wave = 3000 + 0.1 * np.arange(basis.shape[1])

    def band(low: float, high: float) -> Floats:
        return np.asarray(models @ basis[:, (wave > low) & (wave < high)].mean(axis=1))

    def around(key: Floats, share: float, reach: float) -> Floats:
        low, high = np.quantile(key, np.clip([share - reach, share + reach], 0, 1))
        return np.asarray(models[(key >= low) & (key <= high)])

    models = around(band(4180, 4250) / band(6800, 7000), bluest, 0.06)
    models = around(-band(4850, 4875) / band(4750, 4800), broadest, 0.2)
    flux = (models / band(5000, 5500)[:, None]).mean(axis=0) @ basis
    return Source("DESI", _levelled(_gridded(wave, flux, 5.0), 8_000), to_lag(_SIGMA_KMS["DESI"]))


@cache
def white_dwarf(kelvin: int) -> Source:
    """The DA model nearest to this temperature."""
    head, *parts = re.split(
        r"Effective temperature = *(\S+).*", only("library/white_dwarfs/800*").read_text()
    )
    nearest = int(np.argmin(np.abs(np.array(parts[::2], float) - kelvin)))
    number = r"\d+\.\d+(?:E[-+]\d+)?"
    wave, flux = (np.array(re.findall(number, x), float) for x in (head, parts[2 * nearest + 1]))
    seen = wave > FIRST_ANGSTROM - 100
    wave, flux = to_vacuum(wave[seen]), flux[seen]
    star = _levelled(_gridded(wave, flux, 6.0, uneven=True), 30_000)
    gaps = np.diff(np.log(wave))[np.log(wave).searchsorted(star.log_wave).clip(1) - 1]
    return Source("Warwick", star, weight=np.minimum(to_lag(20.0) / gaps, 1) ** 2 + 0.01)


def observed(credit: str, pattern: str, *, tellurics: bool = True) -> Source:
    """A spectrum at rest and in air, less what the atmosphere may have covered."""
    spectrum = replace(read(only(pattern)), medium="air", frame="rest")
    star = Template(spectrum, tellurics="none").star.converted("air", "vacuum")
    lines, known = built_in_tellurics(), star.known.copy()
    deep = lines.depth > 0.1
    for low, high in zip(lines.low[deep], lines.high[deep], strict=True) if tellurics else ():
        ends = np.log([low, high]) + np.array([-1, 1]) * _BARYCENTRIC_KMS / C_KMS
        known[slice(*np.clip((ends - star.start) / star.step, 0, None).astype(int))] = False
    return Source(credit, replace(star, known=known))


def barnard(pattern: str, reads_high_kms: float, blur_kms: float) -> Source:
    """Barnard's star beyond HARPS, with the atmosphere divided out."""
    template = Template(read(only(pattern)), rv_kms=-110.28 + reads_high_kms, tellurics="model")
    star = (
        template.star.converted("air", "vacuum")
        if template.label.medium == "air"
        else template.star
    )
    return Source("Barnard's star", star, to_lag(blur_kms))


def line_table(name: str) -> Table:
    """The centres, limits and depths of a cool star's lines."""
    with zipfile.ZipFile(DATA / f"library/arve_lines/{name}.csv.zip") as archive:
        table = Table.read(archive.read(archive.namelist()[0]).decode(), format="ascii.csv")
    return table[table["wave"] > FIRST_ANGSTROM]
