"""Measure mlccf_cli/exposure/iodine_lines.csv from a laboratory spectrum: ``make iodine-lines``."""

import sys

from mlccf_cli.formats.spectrum.cell_spectrum import read_cell
from tools.marker_lines import dips, strongest
from tools.paths import DATA

CREDIT = """\
# Vacuum wavelengths in Angstrom of iodine's deepest blends at R = 50,000, written by
# `make iodine-lines`. Measured from the Tautenburg cell's laboratory spectrum (A. Hatzes), which is
# distributed with viper (github.com/mzechmeister/viper, GPL-3.0)."""


def main():
    cell = read_cell(DATA / "cell/TLS_I2_FTS.fits")
    found = dips(1e8 / cell.axis[::-1], cell.flux[::-1], 5180, 6150, 50_000, 0.03)
    lines = (f"{wave:.3f}" for wave in strongest(*found, 1.0))
    sys.stdout.write("\n".join([CREDIT, *lines]) + "\n")


if __name__ == "__main__":
    main()
