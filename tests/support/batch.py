"""Nights of small exposures, and the command as a process of its own."""

import csv
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from tests.support.files import SKY, SKY_SHIFT, plain_file
from tests.support.sky import base_flux

COMMAND = [sys.executable, "-m", "mlccf_cli"]
ROOT = str(Path(__file__).resolve().parents[2])


def write_night(folder, count, first=0, **cards):
    folder.mkdir(exist_ok=True)
    flux = base_flux(SKY_SHIFT, snr=np.inf)
    for i in range(first, first + count):
        noise = np.random.default_rng(i).standard_normal(flux.shape) / 100
        plain_file(folder / f"{i:04d}.fits", flux=flux + noise, cards=SKY | cards)
    return folder


def started(*arguments, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env={**os.environ, "PYTHONPATH": ROOT},
        **options,
    )


def rows_in(path):
    """Of a table in any format, as text."""
    if path.suffix == ".csv":
        return list(csv.DictReader(path.read_text().splitlines()))
    if path.suffix == ".json":
        return json.loads(path.read_text())
    from astropy.table import Table

    table = Table.read(path, format="ascii.rdb" if path.suffix == ".rdb" else None)
    return [{name: str(row[name]) for name in table.colnames} for row in table]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.002)
    return result


def size_of(path):
    return path.stat().st_size if path.exists() else 0


def killed_and_resumed(folder, template, suffix, kills, longest_s=0.35):
    """SIGKILL a run again and again. Returns the table, that of an undisturbed run, and the number
    of rows that could be read after each kill."""
    rng, night = (
        np.random.default_rng(0),
        write_night(folder / "night", round(70 * longest_s * kills)),
    )
    table, state = folder / f"rv{suffix}", folder / f".rv{suffix}.resume"
    arguments, counts = ["ccf", night, "-t", template], []
    for _ in range(kills):
        before = size_of(state)
        process = started(*arguments, "-o", table, "--resume", "-j", rng.integers(1, 3))
        # Moments count from the first sign of work; earlier ones would all fall in the start-up.
        wait_until(lambda: size_of(state) != before or process.poll() is not None)  # noqa: B023
        time.sleep(rng.uniform(0, longest_s))
        process.kill()
        process.communicate()
        counts.append(len(rows_in(table)) if table.exists() else 0)
    for path in (table, plain := folder / f"undisturbed{suffix}"):
        process = started(*arguments, "-o", path, "--resume")
        assert (*process.communicate(), process.returncode) == ("", "", 0)
    return rows_in(table), rows_in(plain), counts
