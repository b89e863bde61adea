"""The two-star figures of docs/validation.md. Run by ``make validate``."""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from tests.support import binary_trials as trials
from tests.support.binary_trials import SECOND, column
from tests.support.files import run
from tests.support.sky import STAR
from tests.support.trials import DATA, SUN, TRANSIT, rms


def limits(pool):
    print("ratio, km/s apart: over ideal, std of error / sigma, for both stars; share found")
    unlike = [(ratio, apart) for ratio in (0.02, 0.2, 1) for apart in (3, 10, 30, 200)]
    alike = [(ratio, apart) for ratio in (0.02, 0.2, 1) for apart in (10, 30, 200)]
    close, given = [(0.2, 3), (1, 3)], {"stars": (STAR, STAR), "given": True}
    for title, cases, options in (
        ("unlike stars, ratio fitted", unlike, {}),
        ("like stars, ratio fitted", alike, {"stars": (STAR, STAR)}),
        ("like stars, ratio given", close, given),
        ("the same, against an ideal that must fit the depths", close, given | {"depths": True}),
    ):
        print(title)
        trial = partial(trials.pair_limit, draws=500, **options)
        for case, (over, pulls, share) in zip(
            cases, pool.map(trial, *zip(*cases, strict=True)), strict=True
        ):
            print(
                "  {:4} {:3}  {:.3f} {:.3f}  {:.2f} {:.2f}  {:.3f}".format(
                    *case, *over, *pulls, share
                )
            )


def false_companions(pool):
    print("false companions in 200, with the same and with another second template")
    for kind in trials.MISMATCHES:
        print(
            f"  {kind:13}", *pool.map(partial(trials.false_companions, kind, 200), (STAR, SECOND))
        )


def giant(seed, merged=False):
    with tempfile.TemporaryDirectory() as folder:
        rows, truth = trials.giant_series(
            Path(folder), seed, merged=merged, snr=40 if merged else 120
        )
    errors = column(rows, "rv2_kms") - truth[:, 1]
    pulls = errors / column(rows, "rv2_err_kms")
    return (
        f"  {np.sum(np.abs(errors) < 2)} of 20; rms {np.sqrt(np.nanmean(errors**2)):.2f} km/s, "
        f"{np.sqrt(np.nanmean(pulls**2)):.2f} sigma; ratio {np.nanmax(column(rows, 'ratio')):.4f}"
    )


def awkward(seed):
    with tempfile.TemporaryDirectory() as folder:
        return trials.awkward_series(Path(folder), seed)


def awkward_series(pool):
    print(
        "200 short or bunched series, -t self: second velocities; off by 2 km/s; by 5 sigma; worst"
    )
    flags, errors, pulls = map(np.concatenate, zip(*pool.map(awkward, range(200)), strict=True))
    harmless = {"", "relative", "medium_assumed", "orders_rejected"}
    plain = np.array([set(text.split(";")) <= harmless for text in flags])
    still = np.array(["little_motion" in text for text in flags])
    for label, rows in (("no doubt", plain), ("little_motion", still), ("other", ~plain & ~still)):
        off, sigmas = (np.abs(x[rows & np.isfinite(errors)]) for x in (errors, pulls))
        print(f"  {label:14}", len(off), np.sum(off > 2), np.sum(sigmas > 5), f"{off.max():.2f}")


def real_stars():
    rows, errors = trials.real_binary("tres")
    fitted = ", ".join(f"{name} {rows[0][name]}" for name in ("ratio", "vsini_kms", "vsini2_kms"))
    print(
        f"TRES: both stars in {np.isfinite(errors[:, 1]).sum()}; rms {rms(errors[:, 0]):.2f} and "
        f"{rms(errors[:, 1]):.2f} km/s, means {errors.mean(axis=0).round(2)}; {fitted}"
    )
    errors = trials.real_binary("apogee")[1]
    errors = errors[np.isfinite(errors[:, 0])]
    print(
        f"APOGEE: {np.all(np.abs(errors) < 3, axis=1).sum()} of {len(errors)} within 3 km/s; rms "
        f"{rms(errors[:, 0]):.2f} and {rms(errors[:, 1]):.2f}"
    )
    for label, options in (("the Sun", ["-t", SUN]), ("no -t", []), ("self", ["-t", "self"])):
        rows = run("todcor", TRANSIT, *options).rows
        count, top = sum(bool(row["rv2_kms"]) for row in rows), column(rows, "significance2").max()
        print(f"HD 189733, {label}: a companion in {count} of {len(rows)}; highest {top:.1f}")


def main():
    sys.stdout.reconfigure(line_buffering=True)
    with ProcessPoolExecutor() as pool:
        limits(pool)
        false_companions(pool)
        print("a giant with a 1.5% companion, -t self; the last is merged, of 200,000 pixels")
        print(*pool.map(giant, range(6), [False] * 5 + [True]), sep="\n")
        awkward_series(pool)
        if DATA.is_dir():
            real_stars()


if __name__ == "__main__":
    main()
