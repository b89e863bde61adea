"""Select and fit the lines of the atmosphere: ``make atmosphere``."""

from dataclasses import fields, replace

import numpy as np
from astropy.io import fits
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.fit.atmosphere_removal import Air
from mlccf_cli.frames.medium import to_vacuum
from mlccf_cli.kernels.gaussians import LineList
from mlccf_cli.model.atmosphere import lines as air_lines
from mlccf_cli.model.atmosphere.absorber import depths_of, wavelength_errors
from mlccf_cli.model.atmosphere.lines import (
    INFRARED_ANGSTROM,
    SPAN_ANGSTROM,
    STEP,
    AirLines,
    optical_depths,
)
from mlccf_cli.prepare.pieces import cut_order
from tools.bundled_data import PACKAGE
from tools.paths import DATA, only

# Molecules a square centimetre, kelvin, atmospheres: 3 mm of water, on a mountain of 780 hPa.
COLUMNS = {
    "H2O": (1.0e22, 275.0, 0.65),
    "O2": (3.46e24, 250.0, 0.77),
    "CO2": (6.8e21, 250.0, 0.77),
    "CH4": (3.0e19, 250.0, 0.77),
}
SECOND_RADIATION_CONSTANT = 1.4387769  # cm K
LEAST_AREA = to_lag(0.004)
"""A weaker line is under a thousandth deep at R = 100,000."""

ATLAS_KMS = 0.15
"""The Kitt Peak atlas lies this far to the red."""

STEP_ANGSTROM = 18_330.0
"""The atlas's continuum steps down about here, where no light passes."""

ATLAS_COLUMNS = 1.14, 1.44
"""Its water and its dry air, in standard columns, by the lines from 1.6 to 1.77 micron."""

ATOMS = {
    4046.56: 0.1,
    4358.33: 0.3,
    5197.9: 0.05,
    5460.74: 0.3,
    5577.34: 1,
    5889.95: 0.3,
    5895.92: 0.2,
    6300.30: 0.7,
    6363.78: 0.25,
}
"""The brightest of the optical sky, in air: oxygen, nitrogen, sodium, and mercury from lamps."""


def joined(*parts: AirLines) -> AirLines:
    return AirLines(
        *(np.concatenate([getattr(p, x.name) for p in parts]) for x in fields(AirLines))
    )


def only_these(lines: AirLines, kept) -> AirLines:
    return AirLines(*(getattr(lines, x.name)[kept] for x in fields(AirLines)))


def from_hitran(path) -> AirLines:
    gas = path.stem.split("_")[1]
    (column, kelvin, pressure), table, sums = (
        COLUMNS[gas],
        fits.getdata(path, 1),
        fits.getdata(path, 2),
    )
    number = table["wave_number"].astype(float)
    partition = np.divide(*np.interp([296.0, kelvin], sums["Temperature"], sums["Qt"]))
    boltzmann = np.exp(-SECOND_RADIATION_CONSTANT * table["Epp"] * (1 / kelvin - 1 / 296))
    area = column * table["Intensity"].astype(float) * partition * boltzmann / number
    width = table["gamma_air"] * pressure * (296 / kelvin) ** table["N"] / number
    shift = table["delta"] * pressure * (1 if gas == "H2O" else 0.4)
    lines = AirLines(
        np.log(1e8 / (number + shift)), area, width, *[np.full(len(area), gas != "H2O")] * 2
    )
    return only_these(lines, (area > LEAST_AREA) & (width > 0))


def depth_of(lines: AirLines, grid: Floats) -> Floats:
    return 1 - lines.gaussians()[0].flux_by_steps(grid[0], STEP, len(grid))


def improved(lines: AirLines, grid: Floats, flux: Floats, model: Floats) -> AirLines:
    """One damped Gauss-Newton step in each line's area, place and width, by its core."""
    shapes, owner = lines.gaussians(1e-3)
    near = shapes.sigma < 4 * np.maximum(lines.half_width[owner], STEP)
    shapes, owner = shapes.select(near), owner[near]
    which, point, z = shapes.footprint(grid)
    bell, line = model[point] * shapes.depth[which] * np.exp(-0.5 * z**2), owner[which]
    slopes = np.r_[bell, bell * z * lines.half_width[line] / shapes.sigma[which], bell * (z**2 - 1)]
    places = np.tile(point, 3), np.r_[3 * line, 3 * line + 1, 3 * line + 2]
    design = sparse.csc_array((slopes, places), (len(grid), 3 * len(lines.area)))
    normal = design.T @ design
    normal += sparse.diags_array(0.1 * normal.diagonal() + 1e-4)
    steps = spsolve(normal.tocsc(), design.T @ (model - flux)).reshape(-1, 3).T.clip(-0.4, 0.4)
    width = np.clip(lines.half_width * np.exp(steps[2]), to_lag(0.4), to_lag(9.0))
    lines = AirLines(
        lines.log_wave + lines.half_width * steps[1],
        lines.area * np.exp(steps[0]),
        width,
        lines.is_dry,
        lines.is_layered,
    )
    return only_these(lines, np.argsort(lines.log_wave)[np.sort(lines.log_wave) > 0])


def fitted(wave: Floats, flux: Floats, low: float, high: float) -> AirLines:
    """Lorentzians that make up a transmission. They are all called water."""
    grid = np.arange(np.log(low), np.log(high), STEP)
    flux, size, first = np.interp(grid, np.log(wave), flux), round(to_lag(2500) / STEP), to_lag(2.0)
    continuum = np.full(len(grid), np.quantile(flux, 0.98))
    lines = AirLines(*np.empty((3, 0)), *np.empty((2, 0), bool))
    model = np.ones(len(grid))
    for _ in range(6):
        seen = flux / continuum
        lack = ndimage.gaussian_filter1d(np.log(model.clip(0.03) / seen.clip(0.03)), 1.5)
        sharp = lack - ndimage.grey_opening(lack, 61)
        new = (lack == ndimage.maximum_filter1d(lack, 9)) & (
            np.minimum(sharp, lack) * model > 0.008
        )
        count = np.count_nonzero(new)
        area = np.minimum(sharp, lack)[new] * np.pi * first
        lines = joined(
            lines, AirLines(grid[new], area, np.full(count, first), *np.zeros((2, count), bool))
        )
        for _ in range(6):
            lines = improved(lines, grid, seen, np.exp(-depth_of(lines, grid)))
        lines = only_these(lines, lines.area > 4 * LEAST_AREA)
        model = np.exp(-depth_of(lines, grid))
        weight = np.minimum(model, seen.clip(0)) ** 4
        smooth = [
            ndimage.gaussian_filter1d(x[::16], size / 64)
            for x in (weight * model * seen + 0.02, weight * model**2 + 0.02)
        ]
        continuum = continuum * np.interp(grid, grid[::16], smooth[0] / smooth[1])
    print(
        f"{low:.0f}-{high:.0f} A: {len(lines.area)} lines, rms misfit "
        f"{np.std(flux / continuum - model):.4f}",
        flush=True,
    )
    return lines


def with_species(lines: AirLines, others: AirLines) -> AirLines:
    """The atlas does not say which lines are water's. A hot star on a wetter night shows it."""
    with fits.open(only("formats/igrins/*spec_a0v*")) as hdus:
        waves, fluxes = 1e4 * hdus["WAVELENGTH"].data, hdus["A0V_SPEC"].data.astype(float)
    pieces = [
        x
        for w, f in zip(waves, fluxes, strict=True)
        for x in cut_order(0, w[100:-100], f[100:-100], None, None)
    ]
    wave, width = np.exp(lines.log_wave), lines.half_width * 1e8 / np.exp(lines.log_wave)
    # At first by the bands: carbon dioxide and methane, unless a line is as wide as water's.
    in_band = ((wave > 19_950) & (wave < 20_850)) | ((wave > 21_950) & (wave < 24_100))
    water = prior = np.where(
        in_band, np.where(width > 0.05, 0.2, 0.0), np.where(width > 0.03, 0.9, 0.5)
    )
    for _ in range(6):
        save(joined(others, parted(lines, water)))
        air = Air.fitted(pieces, lambda log_wave: log_wave).fit.fine()
        normal, pull = sparse.csc_array((len(water),) * 2), np.zeros(len(water))
        for row in air.rows:
            design, residual = _by_water_share(lines, water, row)
            normal, pull = normal + design.T @ design, pull + design.T @ residual
        held = sparse.eye_array(len(water)) / 0.4**2
        water = np.clip(
            pure(water) + spsolve((normal + held).tocsc(), pull + held @ (prior - pure(water))),
            0,
            1,
        )
        print("water and dry air on that night:", depths_of(air.shared).round(2), flush=True)
    return parted(lines, water)


def _by_water_share(lines: AirLines, water: Floats, row):
    """How a row's pixels change with each line's share of water, and their residuals; over the
    noise."""
    good, values = row.weight > 0, depths_of(row.values)
    x = (row.piece.log_wave - wavelength_errors(row.piece.log_wave, row.values))[good]
    grid = np.arange(x[0] - 200 * STEP, x[-1] + 200 * STEP, STEP)
    passed = np.exp(-values @ optical_depths(round(grid[0] / STEP), len(grid)))
    shapes, owner = lines.gaussians(2e-3)
    near = (shapes.sigma < 10 * lines.half_width[owner]) & (
        np.abs(shapes.log_wave - x.mean()) < np.ptp(x)
    )
    shapes, owner = shapes.select(near), owner[near]
    which, point, z = shapes.footprint(grid)
    change = (
        (values[1] / ATLAS_COLUMNS[1] - values[0] / ATLAS_COLUMNS[0])
        * passed[point]
        * shapes.depth[which]
        * np.exp(-0.5 * z**2)
    )
    fine = sparse.csc_array((change, (point, owner[which])), (len(grid), len(water)))
    sigma = np.exp(row.values["log_sigma"]) / C_KMS
    pixel, point, z = LineList(x, 0 * x, 0 * x + sigma, x).footprint(grid)
    blur = sparse.csr_array(
        (np.exp(-0.5 * z**2) * STEP / sigma / np.sqrt(2 * np.pi), (pixel, point)),
        (len(x), len(grid)),
    )
    residual = row.residual[good]
    return blur @ fine / 0.01, np.clip(residual, -0.3, 0.3) / 0.01


def pure(water: Floats) -> Floats:
    """A line is of one gas, unless it is plainly a blend."""
    return np.clip((water - 0.25) / 0.4, 0, 1)


def parted(lines: AirLines, water: Floats) -> AirLines:
    """Each line as one of water and one of dry air. Both keep the shape that was fitted."""
    water = pure(water)
    both = joined(
        replace(lines, area=lines.area * water / ATLAS_COLUMNS[0]),
        replace(lines, area=lines.area * (1 - water) / ATLAS_COLUMNS[1], is_dry=~lines.is_dry),
    )
    return only_these(both, both.area > LEAST_AREA)


def save(lines: AirLines) -> None:
    lines = only_these(lines, np.argsort(lines.log_wave))
    wave = np.exp(lines.log_wave)
    rows = np.c_[wave, C_KMS * lines.area, C_KMS * lines.half_width, lines.is_dry, lines.is_layered]
    header = (
        "Selected and fitted by `make atmosphere`. See DATA_CREDITS.md.\n"
        "vacuum wavelength in Angstrom,area in km/s,half-width in km/s,dry,layered"
    )
    for name, kept in (
        ("visible", wave < INFRARED_ANGSTROM),
        ("infrared", wave >= INFRARED_ANGSTROM),
    ):
        kept &= wave > SPAN_ANGSTROM[0]
        np.savetxt(
            PACKAGE / f"atmosphere/{name}.csv",
            rows[kept],
            ["%.4f", "%.3g", "%.3g", "%d", "%d"],
            delimiter=",",
            header=header,
        )
    air_lines._gaussians.cache_clear()
    air_lines._tile.cache_clear()


def airglow() -> None:
    wave, strength = np.loadtxt(only("library/oh_airglow/rousselot*"), unpack=True)
    # Those of the optical are faint beside the infrared's, but so is the sky between them.
    top = np.array([strength[np.abs(wave / x - 1) < 0.03].max() for x in wave])
    kept = (strength > 0.01 * top) & (wave < SPAN_ANGSTROM[1])
    rows = np.r_[
        np.c_[to_vacuum(np.array(list(ATOMS))), 100 * np.array(list(ATOMS.values()))],
        np.c_[wave, strength][kept],
    ]
    header = (
        "Selected by `make atmosphere` from Rousselot et al. 2000.\n"
        "vacuum wavelength in Angstrom,strength"
    )
    np.savetxt(
        PACKAGE / "atmosphere/airglow.csv",
        rows[np.argsort(rows[:, 0])],
        ["%.3f", "%.3g"],
        delimiter=",",
        header=header,
    )


def main() -> None:
    airglow()
    listed = joined(*map(from_hitran, sorted((DATA / "library/hitran_lines").glob("*.fits"))))
    listed = only_these(listed, listed.log_wave < np.log(18_000))
    # The standard atmosphere gives the water that the lists lack, scaled by the lines that they
    # have.
    model = fits.getdata(only("masks/telluric/stdatmos*"))
    wave, flux = model["wave"].astype(float), model["flux"].astype(float)
    red = fitted(wave, flux, 7990, 9400)
    areas = [
        x.area[(x.log_wave > np.log(9020)) & (x.log_wave < np.log(9250))].sum()
        for x in (listed, red)
    ]
    red = only_these(
        replace(red, area=red.area * areas[0] / areas[1]),
        (red.log_wave > np.log(8000)) & (red.log_wave < np.log(9001)),
    )

    wave, flux = np.loadtxt(only("library/kitt_peak_atlas/*gz"), delimiter=",", skiprows=1).T
    wave *= 1e4 / (1 + ATLAS_KMS / C_KMS)
    atlas = fitted(wave, flux / np.where(wave < STEP_ANGSTROM, 2.16, 1.09), 17_950, 25_000)
    atlas = only_these(atlas, atlas.log_wave > np.log(18_000))
    save(joined(listed, red, with_species(atlas, joined(listed, red))))


if __name__ == "__main__":
    main()
