"""Measure mlccf_cli/frames/marker_lines.csv from public spectra: ``make marker-lines``."""

import sys

import numpy as np
from astropy.io import fits
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks

from mlccf_cli import read
from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.frames.medium import to_vacuum
from tools.paths import DATA, SYNTHETIC

CREDIT = """\
# Vacuum wavelengths in Angstrom, written by `make marker-lines`.
# O2: measured from the standard-atmosphere transmission distributed with SERVAL
#   (github.com/mzechmeister/serval, MIT licence).
# star: measured from templateBF.fits of BF-rvplotter (github.com/mrawls/BF-rvplotter, MIT licence)
#   and, in the H band, from a PHOENIX ACES model at 5700 K
#   (github.com/savvytruffle/cauldron, MIT licence).
set,wave_angstrom"""
OXYGEN = {"O2 B": (6868, 6930, 0.1), "O2 A": (7635, 7690, 0.1), "O2 gamma": (6278, 6312, 0.04)}
STEP_KMS = 0.5


def dips(wave, flux, low, high, resolution, least):
    """Wavelengths and depths of the minima, as a spectrograph of this resolution sees them."""
    log_wave = np.arange(np.log(low), np.log(high), STEP_KMS / C_KMS)
    seen = gaussian_filter1d(
        np.interp(log_wave, np.log(wave), flux), C_KMS / resolution / 2.355 / STEP_KMS
    )
    places, facts = find_peaks(-seen, prominence=least, wlen=round(120 / STEP_KMS))
    return np.exp(log_wave[places]), facts["prominences"]


def strongest(wave, depth, window):
    groups = (wave // window).astype(int)
    return [wave[groups == g][depth[groups == g].argmax()] for g in np.unique(groups)]


def main():
    rows = []
    air = fits.getdata(DATA / "masks/telluric/stdatmos_vis30a090rh0780p000t.fits")
    for name, (low, high, least) in OXYGEN.items():
        wave, _ = dips(air["wave"].astype(float), air["flux"], low, high, 50_000, least)
        rows += [(name, w) for w in wave]
    infrared = next((DATA / "templates/phoenix_hband").glob("lte05700*"))
    for path, window in ((SYNTHETIC, 12.0), (infrared, 40.0)):
        star = read(path)
        wave = to_vacuum(star.wave)
        found = dips(wave, star.flux, wave[0] + 5, wave[-1] - 5, 30_000, 0.12)
        rows += [("star", w) for w in strongest(*found, window)]
    sys.stdout.write("\n".join([CREDIT, *(f"{name},{wave:.3f}" for name, wave in rows)]) + "\n")


if __name__ == "__main__":
    main()
