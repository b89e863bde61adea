"""Measure the telluric list and the built-in templates: ``make bundled-data``."""

from dataclasses import replace
from pathlib import Path

import numpy as np

import mlccf_cli
from mlccf_cli import Template, read
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.formats.tables.line_lists import read_tellurics
from mlccf_cli.frames.medium import convert_medium
from mlccf_cli.model.atmosphere.lines import SPAN_ANGSTROM, STEP, optical_depths
from mlccf_cli.prepare import tellurics
from tools.decompose import decompose
from tools.paths import DATA, SUN, only

PACKAGE = Path(mlccf_cli.__file__).parent
BARNARD_KMS = -110.28
MADE = "Written by `make bundled-data`. Wavelengths are in vacuum, in Angstrom."
CREDITS = {
    "tellurics": "Measured from the transmission and the near-infrared mask distributed with "
    "SERVAL\n(github.com/mzechmeister/serval, MIT licence); beyond those, from atmosphere/.",
    "sun": "Measured from a HARPS spectrum of Ganymede (ESO), as distributed with FASMA\n"
    "(github.com/MariaTsantaki/FASMA-synthesis, MIT licence).",
    "m-dwarf": "Measured from spectra of Barnard's star: HARPS (ESO), as distributed with the KPF\n"
    "pipeline (github.com/Keck-DataReductionPipelines/KPF-Pipeline, whose licence is\n"
    "Caltech's, for non-commercial use), and HPF (github.com/gummiks/hpfspec, MIT).",
}


def save(path, name, columns, rows, formats):
    header = f"{MADE}\n{CREDITS[name]}\n{columns}"
    np.savetxt(PACKAGE / path, rows, formats, delimiter=",", header=header)
    print(f"{path}: {len(rows)} rows")


def telluric_list():
    parts = [read_tellurics(path) for path in sorted((DATA / "masks/telluric").iterdir())]
    grid = np.arange(
        *(np.log([tellurics.FIRST_LIST_ANGSTROM, SPAN_ANGSTROM[1]]) // STEP), dtype=int
    )
    passed = np.exp(-optical_depths(grid[0], len(grid)).sum(axis=0))
    parts.append(tellurics.from_curve(np.exp(STEP * grid), passed, "vacuum"))
    low, high, depth = (
        np.concatenate([vars(p)[k] for p in parts]) for k in ("low", "high", "depth")
    )
    joined = tellurics.from_ranges(low, high, depth, "vacuum")
    rows = np.c_[joined.low, joined.high, joined.depth]
    save("prepare/tellurics.csv", "tellurics", "first,last,depth", rows, ["%.3f", "%.3f", "%.2f"])


def star(name, *sources):
    lines, spans = [], []
    for template, least_depth in sources:
        found = decompose(template.star, least_depth)
        wave, ends = (
            convert_medium(np.exp(x), template.label.medium, "vacuum")
            for x in (found.log_wave, found.spans)
        )
        lines.append(np.c_[wave, found.depth, C_KMS * found.sigma])
        spans.append(ends[ends[:, 1] > ends[:, 0] * (1 + 10 / C_KMS)])
    folder = "templates/data"
    save(
        f"{folder}/{name}.csv",
        name,
        "wave,depth,sigma_kms",
        np.vstack(lines),
        ["%.4f", "%.3f", "%.2f"],
    )
    save(f"{folder}/{name}.spans.csv", name, "first,last", np.vstack(spans), "%.3f")


def barnard(pattern):
    """Several exposures serve as the overlapping orders of one."""
    spectra = [read(path) for path in sorted(DATA.glob(pattern))]
    shifts = [
        (1 + (s.berv_kms or 0) / C_KMS) / (1 + (spectra[0].berv_kms or 0) / C_KMS) for s in spectra
    ]
    wave = np.vstack([s.wave * shift for s, shift in zip(spectra, shifts, strict=True)])
    both = replace(spectra[0], wave=wave, flux=np.vstack([s.flux for s in spectra]), error=None)
    return Template(both, rv_kms=BARNARD_KMS)


def main():
    telluric_list()
    star("sun", (Template(read(SUN)), 0.02))
    infrared = Template(read(only("formats/hpf-psu/*")), rv_kms=BARNARD_KMS)
    star("m-dwarf", (barnard("formats/harps-e2ds/*2007*"), 0.06), (infrared, 0.015))


if __name__ == "__main__":
    main()
