"""The figures of docs/validation.md on effects in combination, and on the test of presence."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from tests.support import model_trials as trials
from tests.support.sky import STAR
from tests.support.trials import DATA


def effects():
    print("largest error in km/s of 5 draws, on one star and on two; rows that are ok")
    for kind in ("made-up", "solar"):
        for effect in trials.EFFECTS:
            found = [[trials.with_effects(effect, n, kind, x) for x in range(5)] for n in (1, 2)]
            worst = (f"{max(np.abs(errors).max() for _, errors in x):.3f}" for x in found)
            ok = sum(row.status == "ok" for x in found for row, _ in x)
            print(f"  {kind:8} {effect:17}", *worst, ok)
    for apart in (2, 3, 4, 5):
        row, errors = trials.with_effects("25% of moonlight", 1, "solar", apart=apart)
        print(f"  25% at {apart} km/s from a Sun: {errors[0]:+.3f}", row.status, *row.corrections)


def presence(pool):
    print(f"white dwarfs found: {trials.white_dwarfs_found(24)} of 24")
    ratios = np.geomspace(0.004, 0.8, 24)
    for options in ({}, {"apart": 15.0}, {"apart": 25.0, "stars": (STAR, STAR)}):
        found = trials.rising_companion(ratios, **options)
        steps = found[1:] / found[:-1]
        print(
            f"significance2 from {found[0]:.1f} to {found[-1]:.0f}, "
            f"in steps of {steps.min():.2f} to {steps.max():.2f}"
        )
    kinds = "first", "second", "mismatched"
    for kind, x in zip(kinds, pool.map(trials.chance_margins, kinds, [300] * 3), strict=True):
        print(f"{kind} light absent: highest of 300 has {x.max():.2f} of the significance needed")


def lone_star(star, pair):
    rows = trials.lone_star_rows(*star, pair)
    return [(row.rv2_kms is not None, row.significance2 or 0.0) for row in rows if row.rv_kms]


def lone_stars(pool):
    stars = list(trials.lone_stars(every=6))
    print(f"{len(stars)} single stars: rows with a velocity; with two; highest significance2")
    for pair in trials.TEMPLATE_PAIRS:
        rows = np.array(
            [x for star in pool.map(partial(lone_star, pair=pair), stars) for x in star]
        )
        print(f"  {pair:26} {len(rows)} {rows[:, 0].sum():.0f} {rows[:, 1].max():.1f}")


def main():
    sys.stdout.reconfigure(line_buffering=True)
    with ProcessPoolExecutor() as pool:
        presence(pool)
        if DATA.is_dir():
            effects()
            lone_stars(pool)


if __name__ == "__main__":
    main()
