"""Gas cells, line shapes and velocities by line: the figures of docs/validation.md."""

import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from astropy.io import fits

from tests.support import shape_trials as shapes
from tests.support.cell_trials import IODINE_LIKE, K_BAND, TLS, tautenburg
from tests.support.trials import DATA, rms


def made_up(folder, title, bench, template, seeds, count):
    rows, offsets, *rest = zip(
        *(bench.series(folder, x, count, template) for x in seeds), strict=True
    )
    errors, limits, lopsided = map(np.hstack, rest)
    apart = np.hstack([x - x.mean() for x in offsets]) * (count / (count - 1)) ** 0.5
    print(
        f"{title}, {template}: {1000 * rms(apart):.1f} m/s, {rms(apart) / rms(limits):.2f} times "
        f"the limit; errors over scatter {rms(errors) / rms(apart):.2f}; mean "
        f"{1000 * np.mean(offsets):+.1f} +- {1000 * rms(apart) / len(apart) ** 0.5:.1f} m/s; trend "
        f"with the profile {np.corrcoef(apart, lopsided)[0, 1] * len(apart) ** 0.5:+.1f} sigma; "
        f"{Counter((x.status, *x.flags) for own in rows for x in own)}",
        flush=True,
    )


def iodine(title, **options):
    start = time.process_time()
    rows, offsets = tautenburg(**options)
    print(
        f"HD 189733, {title}: {offsets.std(ddof=1):.1f} m/s, errors "
        f"{1000 * np.mean([x.rv_err_kms for x in rows]):.1f}; "
        f"{(time.process_time() - start) / len(rows):.1f} s each; "
        f"{Counter((x.status, *x.flags) for x in rows)}",
        flush=True,
    )


def without_word_of_the_cell(folder):
    for path in (TLS / "hd189733_tls").glob("*.fits"):
        with fits.open(path) as units:
            del units[0].header["IODINE"]
            units[0].header["OBJECT"] = "HD189733"
            units.writeto(folder / path.name, output_verify="ignore")
    return folder


def main(folder):
    for template, count in (("model", 24), ("observed", 24), ("self", 10)):
        made_up(folder, "like iodine", IODINE_LIKE, template, range(10, 14), count)
    for snr in (20, 200):
        print(f"S/N {snr}, shapes' errors over scatter: {shapes.shape_errors(snr, 200).round(2)}")
    moved = np.mean([shapes.shallow_lines_moved(x) for x in range(20)], axis=0)
    print("shallow lines: {:.1f} m/s; mean off by {:.2f}; error / sigma {:.2f}".format(*moved))
    if not DATA.is_dir():
        return
    made_up(folder, "K band", K_BAND, "model", range(10, 12), 12)
    cell = TLS / "TLS_I2_FTS.fits"
    iodine("the exposure without the cell", cell=cell)
    for template in (None, "self"):
        iodine(f"-t {template}", template=template, cell=cell)
    without_word_of_the_cell(folder)
    for template in (None, "self"):
        iodine(f"no word of the cell, -t {template}", template=template, folder=folder)
        for snr in (60, 1000):
            width = shapes.width_trend(shapes.m_dwarf_year(template, 12, snr))
            text = "FWHM, -t {}, S/N {}: scatter {:.1f} m/s, error {:.1f}, trend {:+.1f}"
            print(text.format(template, snr, *width), flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
