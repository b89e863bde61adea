"""The figures of docs/validation.md, in full. Run by ``make validate``."""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from astropy.io import fits

from mlccf_cli import read
from mlccf_cli.inspection import inspect
from tests.support import trials
from tests.support.oracle import against_astropy
from tests.support.sky import ECHELLE, ONE_ORDER

METHODS = ("ml", "sa", "dc", "va")
FALSE_KINDS = ("noise", "inverted", "outside", "far outside")


def precision(pool):
    print("rms error over the ideal estimator's, and std of error / sigma")
    cases = [(snr, 4000, "ml") for snr in (5, 10, 30, 100, 500)]
    cases += [(snr, 2000, method) for method in METHODS[1:] for snr in (5, 500)]
    results = pool.map(trials.photon_limit, *zip(*cases, strict=True))
    for (snr, draws, method), (over_ideal, pull) in zip(cases, results, strict=True):
        print(f"  {method}  S/N {snr:3}  {draws} draws  {over_ideal:.3f}  {pull:.3f}")
    print("largest noise-free bias, m/s")
    for method in METHODS:
        print(f"  {method}  {trials.noise_free_bias_ms(20, method):.3f}")


def false_peaks(pool):
    print("false velocities in 2000: six orders, one order")
    for kind in FALSE_KINDS:
        counts = pool.map(trials.false_velocities, [kind] * 2, [2000] * 2, [ECHELLE, ONE_ORDER])
        print(f"  {kind:12}", *counts)


def combination(pool):
    worst = np.max([trials.combine_against_ccf(s, 10, m) for s in (5, 50, 500) for m in METHODS], 0)
    print(f"combine against ccf: at most {worst[0]:.3f} sigma; errors within {worst[1]:.1%}")
    alone, together = zip(*pool.map(trials.faint_series, range(200)), strict=True)
    found = [result for result in together if result.rv_kms is not None]
    pulls = [(result.rv_kms - 42) / result.rv_err_kms for result in found]
    print(
        f"30 faint exposures, 200 series: {np.mean(alone):.1f} of 30 measurable alone; "
        f"{len(found)} found together; rms {trials.rms([r.rv_kms - 42 for r in found]):.2f} km/s; "
        f"std of error / sigma {np.std(pulls):.2f}, largest {np.max(np.abs(pulls)):.1f}"
    )


def real_stars():
    results, truth = trials.transit_series()
    ours = 1000 * np.array([result.rv_kms for result in results])
    differences, outside = ours - 1000 * truth["rv_kms"], truth["in_transit"] == 0
    about_orbit = ours - 1000 * truth["orbit_rel_kms"]
    print("HD 189733 against the HARPS Sun, m/s")
    print(f"  less the pipeline: mean {differences.mean():+.1f}, rms {differences.std():.2f}")
    print(f"  about the orbit out of transit: {about_orbit[outside].std():.2f}")
    print(f"  transit anomaly, peak to peak: {np.ptp(about_orbit[~outside]):.0f}")
    print(f"  median reported error: {1000 * np.median([r.rv_err_kms for r in results]):.1f}")
    command = ["simulate", "paper", "-t", trials.SYNTHETIC, "--format", "table"]
    subprocess.run([sys.executable, "-m", "mlccf_cli", *command], check=True)


def corrections():
    for nearby in (False, True):
        berv_ms, bjd_s = against_astropy(2000, nearby)
        kind = "nearby" if nearby else "distant"
        print(f"against astropy, 2000 {kind} stars: {100 * berv_ms:.1f} cm/s, {1e3 * bjd_s:.2f} ms")


def real_files():
    print("known velocities: ours less the known one, km/s")
    for case in trials.KNOWN_VELOCITIES:
        difference = trials.known_velocity(case).rv_kms - case.rv_kms
        print(f"  {case.name:32}{case.template:22}{difference:+.3f}")
    print("header's correction less ours, m/s; header's BJD less ours, s")
    for name, patterns, card in (
        ("HARPS", ["series/hd*/*.fits", "formats/harps-e2ds/*e2ds*"], "ESO DRS BJD"),
        ("ESPRESSO", ["formats/espresso-s2d/*"], "ESO QC BJD"),
        ("TRES", ["series/*tres*/*.fits", "formats/iraf-tres/[1GV]*"], "WS_BJD"),
    ):
        paths = [path for pattern in patterns for path in trials.DATA.glob(pattern)]
        rows = [inspect(read(path), "auto") for path in paths]
        berv = [1000 * (row.header_berv_kms - row.computed_berv_kms) for row in rows]
        bjd = [86_400 * (fits.getval(row.file, card) - row.bjd_tdb) for row in rows]
        print(
            f"  {name:9}{len(rows):3} files  {min(berv):+.1f} to {max(berv):+.1f}  "
            f"{min(bjd):+.0f} to {max(bjd):+.0f}"
        )


def main():
    sys.stdout.reconfigure(line_buffering=True)
    with ProcessPoolExecutor() as pool:
        for part in (precision, false_peaks, combination):
            part(pool)
    corrections()
    if trials.DATA.is_dir():
        real_files()
        real_stars()
    else:
        print("Skipped the real stars: there is no ../shared/data beside this checkout.")


if __name__ == "__main__":
    main()
