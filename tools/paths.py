"""Where the public spectra lie that the package's data are made from."""

from pathlib import Path

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SUN = DATA / "templates/observed/Sun_HARPS.fits"
SYNTHETIC = DATA / "templates/synthetic_hires/templateBF.fits"


def only(pattern: str) -> Path:
    """The one file under ``DATA`` that matches."""
    (path,) = DATA.glob(pattern)
    return path
