"""The figures of docs/validation.md on hot pairs, triples and disentangling."""

import resource
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

from mlccf_cli import disentangle, measure_series
from tests.support import multiple_trials as trials
from tests.support.batch import COMMAND
from tests.support.binary_trials import SECOND
from tests.support.sky import STAR
from tests.support.trials import DATA

PAIR, TRIPLE = ("rv_kms", "rv2_kms"), ("rv_kms", "rv2_kms", "rv3_kms")


def in_folder(trial, *arguments, **options):
    with tempfile.TemporaryDirectory() as name:
        return trial(Path(name, "series"), *arguments, **options)


def n_ok(rows):
    return sum(row.status == "ok" for row in rows)


def hot_pairs():
    vfts = DATA / "multiples/vfts352_giraffe"
    orbits = {
        "todcor": trials.vfts_orbit(),
        "--lines he1,he2": trials.vfts_orbit(lines="he1,he2"),
        "disentangle": disentangle(vfts, period=trials.VFTS_PERIOD, circular=True).orbit,
    }
    for label, orbit in orbits.items():
        print(
            f"VFTS 352, {label}: K {orbit.k_kms:.1f} and {orbit.k2_kms:.1f}, over the published",
            trials.vfts_amplitudes(orbit).round(3),
            orbit.status,
        )
    for name, columns, apart, tolerance in (
        ("vfts352_giraffe", trials.VFTS_COLUMNS, 300, 60),
        ("bloem8-057_giraffe", ("rv_low_kms", "rv_high_kms"), 110, 25),
    ):
        rows, truth = trials.real(name, columns)
        share, far = trials.where_apart(rows, truth, apart, tolerance)
        print(
            f"{name}: {share:.0%} within {tolerance} km/s; {n_ok(rows)} ok, {far} of them far off"
        )
    five = sorted((DATA / "multiples/bloem8-057_giraffe").glob("*_0[3-7]_*"))
    for label, rows in (
        ("together", measure_series(five)),
        ("one by one", [measure_series(x)[0] for x in five]),
    ):
        print(
            f"BLOeM 8-057, ccf {label}: double_lines in",
            sum("double_lines" in x.flags for x in rows),
        )
    rows, _ = trials.real("deltacep_lhires", ("rv_kms",), coords=trials.DELTA_CEP)
    alone = measure_series(DATA / "multiples/deltacep_lhires", coords=trials.DELTA_CEP)
    print(
        "delta Cep: a second star in",
        sum(x.rv2_kms is not None for x in rows),
        "and double_lines in",
        sum("double_lines" in x.flags for x in alone),
    )
    rows, truth = trials.real("kic5285607_apogee", PAIR)
    print(f"KIC 5285607: at most {np.abs(trials.velocities(rows) - truth).max():.2f} km/s off")


def real_triple():
    rows, truth = trials.real("kic6131659_apogee", TRIPLE, stars=3)
    apart = np.diff(np.sort(truth)).min(axis=1) > 20
    off = np.abs(trials.velocities(rows, 3) - truth)[apart].max(axis=1)
    two = np.array(trials.real("kic6131659_apogee", TRIPLE)[0])[apart]
    print(
        f"KIC 6131659: {np.sum(off < 4)} of {len(off)} within 4 km/s, worst {off.max():.1f}; with "
        f"two stars {n_ok(two)} ok"
    )


def made_up_triples(pool):
    for label, stars in (("like", (STAR,) * 3), ("unlike", (STAR, SECOND, trials.THIRD))):
        for options in ({"stars": 3}, {"stars": "auto"}, {}):
            found = list(pool.map(partial(_triple, stars, options), range(6)))
            rows, errors, apart = map(np.concatenate, zip(*found, strict=True))
            off = np.abs(errors[apart]).max(axis=1)
            print(
                f"{label} triples, {options}: of {apart.sum()} apart, {np.sum(off < 1)} within 1 "
                f"km/s, {n_ok(rows[apart])} ok"
            )


def _triple(stars, options, seed):
    return in_folder(trials.triple, seed, stars, **options)


def bright_companions(pool):
    cases = [(seed, ratio) for ratio in (0.3, 0.6, 0.8, 0.95) for seed in range(4)]
    found = np.array(
        list(pool.map(partial(in_folder, trials.bright_companion), *zip(*cases, strict=True)))
    )
    for label, own in zip(("no template", "-t self"), found.swapaxes(0, 1), strict=True):
        print(
            f"ratios 0.3 to 0.95, {label}: {own[:, 0].sum():.0f} of {10 * len(cases)} ok, least "
            f"{own[:, 0].min():.0f} of 10; worst {own[:, 1].max():.3f} km/s"
        )


def separations(pool):
    for options in ({}, {"period": trials.PERIOD}):
        found = list(pool.map(partial(_separated, options), range(5)))
        likeness, pulls, amplitudes = np.swapaxes(found, 0, 1)
        print(
            f"made-up pair, {options}: least correlation {likeness.min():.4f}; misfit over error "
            f"{pulls.min():.2f} to {pulls.max():.2f}; amplitudes within "
            f"{np.abs(amplitudes - 1).max():.3%}"
        )


def _separated(options, seed):
    return in_folder(trials.separated, seed, **options)[1:]


def twins(folder):
    rows, truth = trials.twins(folder, 0, 20, save_profile=folder / "profiles")
    errors, apart = np.abs(trials.velocities(rows) - truth), np.ptp(truth, axis=1) > 40
    paths = np.array(sorted((folder / "profiles").iterdir()))
    peaks = [trials.profile_peaks(*x) for x in zip(paths[apart], truth[apart], strict=True)]
    centres, areas = np.swapaxes(peaks, 0, 1)
    print(
        f"twins under --orbit: {np.isfinite(errors[:, 1]).sum()} of 20, worst "
        f"{np.nanmax(errors):.3f} km/s; peaks within {np.abs(centres - truth[apart]).max():.3f} "
        f"km/s, areas within {np.abs(areas[:, 1] / areas[:, 0] - 1).max():.1%}"
    )


def cost(folder):
    """The TRES series, and ten copies of it, each with a little noise of its own."""
    folder.mkdir()
    files, rng = (
        sorted((DATA / "series/kic6778289_tres_sb2").glob("*.fits")),
        np.random.default_rng(0),
    )
    for copy in range(10):
        for path in files:
            with fits.open(path) as hdus:
                hdus[0].data += rng.normal(0, 2, hdus[0].data.shape).astype("f4")
                hdus.writeto(folder / f"{copy}_{path.name}", output_verify="ignore")
    for inputs in (files, [folder]):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        options = ["-o", folder.with_name("out"), "--overwrite", "-q", "-j", 1]
        subprocess.run([*COMMAND, "disentangle", *map(str, [*inputs, *options])], check=True)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        seconds = sum(after[:2]) - sum(before[:2])
        print(
            f"disentangle, TRES x {1 if inputs is files else 10}: {seconds:.0f} s of CPU, "
            f"{after.ru_maxrss / 1024:.0f} MB"
        )


def main():
    sys.stdout.reconfigure(line_buffering=True)
    if DATA.is_dir():
        in_folder(cost)
        hot_pairs()
        real_triple()
    in_folder(twins)
    with ProcessPoolExecutor() as pool:
        made_up_triples(pool)
        bright_companions(pool)
        separations(pool)


if __name__ == "__main__":
    main()
