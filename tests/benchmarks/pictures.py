"""The manual's pictures, drawn from the real series. Run by ``make pictures``."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from mlccf_cli import measure_series
from tests.support.batch import ROOT
from tests.support.cell_trials import IODINE_LIKE
from tests.support.files import run
from tests.support.multiple_trials import write_hot_pair
from tests.support.trials import DATA, SYNTHETIC, TRANSIT

BINARY = DATA / "series/kic6778289_tres_sb2"


def keep(source, name, box=None):
    image = Image.open(source).convert("RGB").crop(box)
    image.quantize(128).save(Path(ROOT, "docs/images", name), optimize=True)


def hot_pair(folder):
    """Made up, since the spectra of VFTS 352 come with no licence."""
    widest = np.ptp(write_hot_pair(folder / "hot", 0), axis=1).argmax()
    run("disentangle", folder / "hot", "-o", folder / "separated", "--plot", folder)
    keep(folder / "made-up_spectra.png", "separated.png")
    keep(folder / f"made-up_{widest:03d}.png", "hot_pair.png")


def cell(folder):
    rng, model = np.random.default_rng(0), IODINE_LIKE.model()
    made = replace(IODINE_LIKE.observe(rng, 12.0, 5.0, 100.0)[0], name="made-up", object="")
    lab = IODINE_LIKE.write_cell(folder / "cell.txt")
    measure_series([made], model, cell=lab, tellurics="none", plot=folder / "cell")
    keep(next(x for x in (folder / "cell").iterdir() if "series" not in x.name), "cell.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        hot_pair(folder := Path(name))
        cell(folder)
        run("ccf", TRANSIT, "-t", "self", "--plot", folder)
        keep(folder / "HD189733_series.png", "hd189733.png")
        rotations = "--vsini", "auto", "--vsini2", "auto"
        print(
            run(
                "todcor", BINARY, "-t", SYNTHETIC, *rotations, "--plot", folder, "--format", "table"
            ).stdout
        )
        keep(folder / "TRES_Background_series.png", "binary_series.png")
        keep(min(folder.glob("K*.png")), "binary_ccf.png", box=(0, 33, 800, 900))
        run("todcor", BINARY, DATA / "series/kic6778289_apogee_sb2", "-o", folder / "kic.csv")
        print(run("orbit", folder / "kic.csv", "--plot", folder, "--format", "table").stdout)
        keep(min(folder.glob("*_orbit.png")), "orbit.png")
        planets = sorted((DATA / "velocities/upsand").iterdir())
        run("orbit", *planets, "--unit", "m/s", "--companions", 3, "--plot", folder / "planets")
        keep(folder / "planets/9826_orbit.png", "orbit_system.png")
