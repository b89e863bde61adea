"""Fit the built-in template library: ``make library``."""

import hashlib
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar

from mlccf_cli.base.doppler import C_KMS, to_lag
from mlccf_cli.kernels.gaussians import LineList
from mlccf_cli.templates.catalogue import first_edition_lines
from tools import sources
from tools.bundled_data import PACKAGE
from tools.line_fits import (
    HELIUM_I,
    HELIUM_II,
    borrowed,
    first_of,
    helium,
    hot_star,
    hydrogen,
    listed_lines,
    moved,
    narrow_lines,
    with_bands,
)
from tools.sources import FIRST_ANGSTROM, LAST_ANGSTROM, bt_settl, desi, minato, phoenix

FOLDER = PACKAGE / "templates/data/types"
WHOLE = np.log([[FIRST_ANGSTROM, LAST_ANGSTROM]])


def cut(lines: LineList, low: float, high: float) -> LineList:
    """Only between these wavelengths."""
    spans = np.clip(lines.spans, np.log(low), np.log(high))
    lines = replace(lines, spans=spans[spans[:, 1] > spans[:, 0]])
    return lines.select(lines.covers(lines.log_wave))


def tied(lines: LineList, anchor: str) -> LineList:
    """Moved so that its lines lie where those of an observed star do."""
    known = first_edition_lines(anchor)
    grid = np.arange(np.log(4400), np.log(6800), to_lag(1.0))
    slopes = np.gradient(known.flux(grid)) * known.covers(grid)
    best = minimize_scalar(
        lambda kms: -slopes @ np.gradient(moved(lines, to_lag(kms)).flux(grid)), bounds=(-3, 3)
    )
    return moved(lines, to_lag(best.x))


@cache
def listed(name: str) -> LineList:
    """A cool star's listed lines, on the zero point of the nearer observed star."""
    return tied(listed_lines(sources.line_table(name)), "m-dwarf" if name > "M" else "sun")


@cache
def carbon_monoxide(share: float) -> LineList:
    """The K band of a cool dwarf, with this share of its depth."""
    lines = narrow_lines(sources.k_band(), 0.02).blurred(to_lag(1.5) ** 2)
    return replace(lines, depth=share * lines.depth)


def coarse(kelvin: int) -> LineList:
    """The lines that R = 10,000 shows."""
    return tied(narrow_lines(phoenix(kelvin), 0.008), "sun")


def sun() -> LineList:
    model = sources.observed("BF-rvplotter", "templates/synthetic_hires/*", tellurics=False)
    infrared = narrow_lines(sources.h_band(5700), 0.015)
    parts = tied(narrow_lines(model, 0.02), "sun"), infrared, carbon_monoxide(0.35), listed("G2")
    return with_bands(first_of(first_edition_lines("sun"), *parts), phoenix(5800), 150)


def m_dwarf() -> LineList:
    red = cut(
        narrow_lines(sources.barnard("formats/iraf-tres/Gls699.fits", 0.09, 2.5), 0.03), 6880, 8100
    )
    infrared = narrow_lines(sources.barnard("formats/hpf-psu/*", 0, 0), 0.015)
    lines = first_of(
        cut(first_edition_lines("m-dwarf"), 0.1, 7000),
        infrared,
        red,
        carbon_monoxide(1),
        listed("M2"),
    )
    return with_bands(lines, bt_settl("m0v"), 150)


def f_dwarf() -> LineList:
    procyon = narrow_lines(sources.observed("FASMA", "templates/observed/*Procyon*"), 0.012)
    lines = first_of(procyon, narrow_lines(sources.h_band(6800), 0.012), coarse(6400))
    return with_bands(lines, phoenix(6400), 100)


def cool_dwarf(name: str, co_share: float, bands: sources.Source) -> LineList:
    return with_bands(first_of(carbon_monoxide(co_share), listed(name)), bands, 70)


def k_giant() -> LineList:
    aldebaran = narrow_lines(sources.observed("FASMA", "templates/observed/*alfTau*"), 0.02)
    lines = first_of(aldebaran, carbon_monoxide(1), listed("K5"))
    return with_bands(lines, bt_settl("m0iii"), 100)


def metal_poor(name: str) -> LineList:
    source = sources.observed("SMHR", f"library/metal_poor/{name}.fits")
    lines = cut(narrow_lines(source, 0.03), FIRST_ANGSTROM, 8900)
    whole = replace(source, star=source.star.filled())
    lines = replace(lines, spans=lines.spans.ravel()[None, [0, -1]])
    return tied(with_bands(lines, whole, 100), "sun")


def hot(*parts: sources.Source, has_helium: bool = False) -> LineList:
    """The sources in turn; and beyond them all, hydrogen and helium like the lines within."""
    fits = [hot_star(part, 0.005 if part.sigma else 0.012, has_helium=has_helium) for part in parts]
    lines = first_of(*fits)
    if lines.covers(np.array([hydrogen(3, 7)]))[0]:
        for upper in range(5, 22):
            copies = [(hydrogen(4, upper + 1), 0.85), (hydrogen(3, upper), 1)]
            lines = borrowed(lines, hydrogen(3, max(upper, 7)), copies)
    else:
        copies = [(hydrogen(2, n), min(1, (6 / n) ** 1.5) - 0.15 * (n == 3)) for n in range(3, 15)]
        copies += [(hydrogen(k, n), min(0.5, 35 / n**2)) for k in (3, 4) for n in range(5, 16)]
        lines = borrowed(lines, hydrogen(2, 5), copies)
    for model, table in ((4471.50, HELIUM_I), (4541.59, HELIUM_II)) if has_helium else ():
        lines = borrowed(lines, helium(model), [(helium(x), table[x]) for x in table])
    return replace(lines, spans=WHOLE)


def supergiant(kilokelvin: str) -> LineList:
    return hot(sources.supergiant(kilokelvin), has_helium=kilokelvin != "10")


def white_dwarf(kelvin: int) -> LineList:
    lines = hot_star(sources.white_dwarf(kelvin), 1.0, has_helium=False, widest_kms=4000)
    return cut(lines, FIRST_ANGSTROM, 13_500)


@dataclass(frozen=True)
class Recipe:
    """One type: the fields of ``StarType``, and how its lines are made."""

    name: str
    type: str
    group: str
    is_scout: bool
    zero_point_kms: float
    source: str
    make: Callable[[], LineList]


RECIPES = [
    Recipe("O7V", "O7V", "OB", True, 8, "MINATO", lambda: hot(minato("375"), has_helium=True)),
    Recipe(
        "B0V",
        "B0V",
        "OB",
        False,
        5,
        "MINATO, BT-Settl",
        lambda: hot(minato("30"), bt_settl("b0v"), has_helium=True),
    ),
    Recipe(
        "B1V",
        "B1V",
        "OB",
        False,
        5,
        "MINATO, DESI",
        lambda: hot(minato("26"), desi("B", 0.97), has_helium=True),
    ),
    Recipe(
        "B2V",
        "B2V",
        "OB",
        True,
        3,
        "MINATO, DESI",
        lambda: hot(minato("20"), desi("B", 0.95), has_helium=True),
    ),
    Recipe(
        "B5V",
        "B5V",
        "OB",
        False,
        3,
        "MINATO, DESI",
        lambda: hot(minato("16"), desi("B", 0.7), has_helium=True),
    ),
    Recipe(
        "B7III",
        "B7III",
        "BA",
        True,
        2,
        "MINATO, DESI",
        lambda: hot(minato("13"), desi("B", 0.5, 0.1), has_helium=True),
    ),
    Recipe("B9V", "B9V", "BA", False, 2, "DESI", lambda: hot(desi("B", 0.3, 0.7), has_helium=True)),
    Recipe(
        "A0III",
        "A0III",
        "BA",
        False,
        2,
        "MINATO, DESI",
        lambda: hot(minato("10"), desi("B", 0.05, 0.3)),
    ),
    Recipe(
        "A0V",
        "A0V",
        "BA",
        True,
        2,
        "Pollux, DESI",
        lambda: hot(sources.vega(), desi("A", 0.9, 0.7)),
    ),
    *(
        Recipe(name, name, "I", name == "B3I", error, "MINATO", partial(supergiant, kilokelvin))
        for name, kilokelvin, error in (
            ("O8I", "325", 10),
            ("B1I", "22", 8),
            ("B3I", "16", 5),
            ("A0I", "10", 5),
        )
    ),
    Recipe("A3V", "A3V", "AF", False, 2, "DESI", lambda: hot(desi("A", 0.45, 0.7))),
    Recipe("A7V", "A7V", "AF", True, 2, "DESI", lambda: hot(desi("A", 0.05))),
    Recipe("F5V", "F5V", "AF", True, 1, "Procyon, PHOENIX", f_dwarf),
    Recipe("sun", "G2V", "GK", True, 0.3, "the Sun, PHOENIX, others", sun),
    Recipe(
        "K2V",
        "K2V",
        "GK",
        False,
        0.5,
        "ARVE, PHOENIX",
        lambda: cool_dwarf("K0", 0.7, phoenix(5000)),
    ),
    Recipe("K5III", "K5III", "KM", True, 0.5, "Aldebaran, ARVE, BT-Settl", k_giant),
    Recipe(
        "K7V",
        "K7V",
        "KM",
        False,
        0.5,
        "ARVE, BT-Settl",
        lambda: cool_dwarf("M0", 1, bt_settl("m0v")),
    ),
    Recipe(
        "M1V",
        "M1V",
        "KM",
        False,
        0.5,
        "ARVE, BT-Settl",
        lambda: cool_dwarf("M2", 1, bt_settl("m0v")),
    ),
    Recipe("m-dwarf", "M4V", "KM", True, 0.3, "Barnard's star, ARVE, others", m_dwarf),
    Recipe(
        "M2III",
        "M2III",
        "KM",
        False,
        1,
        "ARVE, BT-Settl",
        lambda: cool_dwarf("M5", 1, bt_settl("m0iii")),
    ),
    Recipe("metal-poor", "", "poor", True, 1, "HD 140283", lambda: metal_poor("hd140283")),
    Recipe("metal-poor-giant", "", "poor", False, 1, "HD 122563", lambda: metal_poor("hd122563")),
    *(
        Recipe(
            f"DA{n}", f"DA{n}", "DA", n == 3, 10, "Warwick", lambda n=n: white_dwarf(50_400 // n)
        )
        for n in (1, 2, 3, 4, 5, 7)
    ),
]


def save(recipe: Recipe) -> dict[str, object]:
    """Write a type's lines, and return its entry in the catalogue."""
    lines = recipe.make()
    lines = lines.select(np.argsort(lines.log_wave, kind="stable"))
    rows = np.c_[np.exp(lines.log_wave), lines.depth, C_KMS * lines.sigma]
    header = (
        f"Fitted by `make library` to: {recipe.source}. See DATA_CREDITS.md.\n"
        "vacuum wavelength in Angstrom,depth,sigma in km/s"
    )
    path = FOLDER / f"{recipe.name}.csv"
    np.savetxt(path, rows, ["%.4f", "%.3g", "%.4g"], delimiter=",", header=header)
    print(f"{recipe.name}: {len(rows)} lines", flush=True)
    entry = {name: value for name, value in vars(recipe).items() if name != "make"}
    ends = np.exp(lines.spans.ravel()[[0, -1]]).round().tolist()
    return entry | {"span": ends, "checksum": hashlib.sha256(path.read_bytes()).hexdigest()}


def main(names: list[str]) -> None:
    """Fit these types again, or all."""
    path = FOLDER / "catalogue.json"
    FOLDER.mkdir(exist_ok=True)
    old = {x["name"]: x for x in json.loads(path.read_text())} if names else {}
    entries = [save(x) if x.name in names or not names else old[x.name] for x in RECIPES]
    path.write_text("[\n" + ",\n".join(map(json.dumps, entries)) + "\n]\n")


if __name__ == "__main__":
    main(sys.argv[1:])
