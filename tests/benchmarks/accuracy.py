"""The figures of docs/validation.md, in full. Run by ``make validate``."""

import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from astropy.io import fits

from mlccf_cli import read
from mlccf_cli.exposure.inspection import inspect_spectrum
from tests.support import series_trials, trials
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


def paper():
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
        alone = series_trials.with_no_template(case)[0] - case.rv_kms
        print(f"  {case.name:32}{case.template:22}{difference:+.3f}  with no -t {alone:+.3f}")
    print("header's correction less ours, m/s; header's BJD less ours, s")
    for name, patterns, card in (
        ("HARPS", ["series/hd*/*.fits", "formats/harps-e2ds/*e2ds*"], "ESO DRS BJD"),
        ("ESPRESSO", ["formats/espresso-s2d/*"], "ESO QC BJD"),
        ("TRES", ["series/*tres*/*.fits", "formats/iraf-tres/[1GV]*"], "WS_BJD"),
    ):
        paths = [path for pattern in patterns for path in trials.DATA.glob(pattern)]
        rows = [inspect_spectrum(read(path), "auto") for path in paths]
        berv = [1000 * (row.header_berv_kms - row.computed_berv_kms) for row in rows]
        bjd = [86_400 * (fits.getval(row.file, card) - row.bjd_tdb) for row in rows]
        print(
            f"  {name:9}{len(rows):3} files  {min(berv):+.1f} to {max(berv):+.1f}  "
            f"{min(bjd):+.0f} to {max(bjd):+.0f}"
        )


def own_templates(pool):
    print(
        "K = 5 m/s against -t self: fitted over true K; the ideal estimator's; std of error / sigma"
    )
    for count, series in ((5, 60), (50, 6)):
        runs = list(pool.map(series_trials.recovered_amplitude, [count] * series, range(series)))
        ours, best, pulls = zip(*runs, strict=True)
        spread = np.std(np.subtract(ours, best)) / np.sqrt(series)
        print(
            f"  {count:2} exposures, {series} series  {np.mean(ours):.3f}  {np.mean(best):.3f}  "
            f"(difference good to {spread:.3f})  {trials.rms(np.concatenate(pulls)):.2f}"
        )
    print("--vsini auto: largest relative error; std of velocity error / sigma in 200 draws")
    speeds = (5, 12, 30, 60, 100)
    fits_ = pool.map(series_trials.fitted_rotation, speeds, [200] * len(speeds))
    for vsini, (miss, pull) in zip(speeds, fits_, strict=True):
        print(f"  {vsini:3} km/s  {miss:.1%}  {pull:.2f}")
    for skew in (2.0, -1.0):
        result, span = series_trials.skewed_profile(skew)
        print(f"bisector span, km/s: {result.bis_kms:+.3f} for a true {span:+.3f}")


def real_templates(pool):
    sky = series_trials.real_sky()
    years = list(pool.map(series_trials.constant_star_over_a_year, range(60), [sky] * 60))
    over_ideal, pull, slope, error = series_trials.summary_of_years(years)
    print(
        f"constant M dwarf, 60 years of 10, -t self: {over_ideal:.3f} of the limit; std of "
        f"error / sigma {pull:.2f}; trend {25e3 * slope:+.2f} +- {25e3 * error:.2f} m/s per 25 km/s"
    )
    print("HD 189733, m/s: mean and rms less the pipeline; about the orbit; median error")
    truth = trials.transit_truth()
    for label, options in (
        ("-t self", ["-t", "self"]),
        ("the Sun", ["-t", trials.SUN]),
        ("no -t", []),
    ):
        rows, rv = series_trials.command_velocities(trials.TRANSIT, *options)
        less, about = (1000 * (rv - truth[key]) for key in ("rv_kms", "orbit_rel_kms"))
        error = 1000 * np.median([float(row["rv_err_kms"]) for row in rows])
        outside = truth["in_transit"] == 0
        print(
            f"  {label:8} {less.mean():+.1f}  {less.std():.2f}  {about[outside].std():.2f}  "
            f"{error:.1f}  (anomaly {np.ptp(about[~outside]):.0f} peak to peak)"
        )
    rv_kms, fwhm, contrast = series_trials.mask_on_phase_3()
    print(
        f"G2 mask on the Phase 3 file: {rv_kms:.4f} km/s, FWHM {fwhm:.3f}, contrast {contrast:.3f}"
    )


def main():
    sys.stdout.reconfigure(line_buffering=True)
    with ProcessPoolExecutor() as pool:
        for part in (precision, false_peaks, combination, own_templates):
            part(pool)
        corrections()
        if trials.DATA.is_dir():
            real_templates(pool)
            real_files()
            paper()
        else:
            print("Skipped the real stars: there is no ../shared/data beside this checkout.")


if __name__ == "__main__":
    main()
