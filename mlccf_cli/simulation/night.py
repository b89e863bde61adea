"""A series of simulated exposures, written with its template and its truth table."""

import csv
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from mlccf_cli.base.doppler import C_KMS
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import write_whole
from mlccf_cli.formats.saved import plain
from mlccf_cli.frames.earth import MJD_EPOCH, MJD_ZERO, compute_barycentric
from mlccf_cli.records.pointing import Target
from mlccf_cli.simulation.echelle import Echelle, add_detector_noise, peak_counts
from mlccf_cli.simulation.orbit import Orbit
from mlccf_cli.simulation.star import SimulatedStar, sample_star

LA_SILLA = (-70.7345, -29.2584, 2400.0)
RA_DEC_DEG = (130.0, -20.0)
FIRST_TRANSIT_MJD = 60_370.114
"""2024-03-01 02:44 UTC, when that star crosses that meridian."""
SIDEREAL_DAY = 0.99726957
VISIBLE_DAYS = 0.25
EXPOSURE_S = 600.0
TEMPLATE_MARGIN_KMS = 1000.0


@dataclass(frozen=True, kw_only=True)
class NightPlan:
    """The exposures to simulate, their noise, and the star's orbit."""

    n_exposures: int
    span_days: float
    snr: float
    read_noise: float
    cosmics: float
    rv_kms: float
    k_kms: float
    k2_kms: float
    period_days: float
    eccentricity: float
    omega_deg: float
    ratio: float
    """The second star's light over the first's."""


def file_names(plan: NightPlan) -> list[str]:
    """All that will be written, the exposures first."""
    digits = max(3, len(str(plan.n_exposures)))
    exposures = [f"exposure_{i + 1:0{digits}d}.fits" for i in range(plan.n_exposures)]
    return [*exposures, "template.fits", *(["template2.fits"] if plan.ratio else []), "truth.csv"]


def check_no_leftovers(folder: Path, plan: NightPlan) -> None:
    """Files of an earlier simulation that this one would not replace would pass for its own."""
    earlier = {
        path.name for path in (*folder.glob("exposure_*.fits"), *folder.glob("template2.fits"))
    }
    if leftovers := sorted(earlier - set(file_names(plan))):
        raise MlccfError(
            f"{folder / leftovers[0]} is from another simulation, and would be left among these "
            "files. Remove it, or choose an empty directory."
        )


def place_echelle(echelle: Echelle, stars: Sequence[SimulatedStar], movable: bool) -> Echelle:
    """The spectrograph, moved if it may be and must be to where the stars have spectra."""
    low = max(star.span_angstrom[0] for star in stars)
    high = min(star.span_angstrom[1] for star in stars)
    start, stretch = echelle.start_angstrom, echelle.wave.max() / echelle.start_angstrom
    if movable:
        margin = min(1 + TEMPLATE_MARGIN_KMS / C_KMS, max(high / low / stretch, 1) ** 0.5)
        start = max(min(start, high / stretch / margin), low * margin)
    if start < low or start * stretch > high:
        raise MlccfError(
            f"The orders would run from {start:.0f} to {start * stretch:.0f} A, but the star "
            f"covers {low:.0f} to {high:.0f} A. Change --start, --n-orders or --pixels."
        )
    return replace(echelle, start_angstrom=start)


def write_night(
    folder: Path,
    plan: NightPlan,
    echelle: Echelle,
    stars: tuple[SimulatedStar, SimulatedStar],
    rng: np.random.Generator,
) -> Iterator[Path]:
    """Yields each exposure's path once it is written."""
    wave, blaze = echelle.wave, echelle.blaze
    shining = stars if plan.ratio else stars[:1]
    margin = 1 + (TEMPLATE_MARGIN_KMS + abs(plan.rv_kms)) / C_KMS
    for star, name in zip(shining, ("template.fits", "template2.fits"), strict=False):
        cards = {"OBJECT": "template", "SPECSYS": "SOURCE", **_medium_card(star)}
        write_whole(
            folder / name,
            plain.encode(*sample_star(star, wave.min() / margin, wave.max() * margin), cards),
        )

    times = _mid_times(plan)
    orbit = Orbit(plan.period_days, FIRST_TRANSIT_MJD + MJD_ZERO, plan.eccentricity, plan.omega_deg)
    truth = []
    for name, mjd in zip(file_names(plan), times, strict=False):
        earth = compute_barycentric(mjd, Target(*RA_DEC_DEG), LA_SILLA)
        berv_kms, swing = earth.berv_kms or 0.0, orbit.shape(earth.bjd_tdb)
        velocities = plan.rv_kms + plan.k_kms * swing, plan.rv_kms - plan.k2_kms * swing
        light = np.zeros(wave.shape)
        for star, rv_kms, share in zip(shining, velocities, (1, plan.ratio), strict=False):
            rest = wave * (1 + berv_kms / C_KMS) / (1 + rv_kms / C_KMS)
            light += share / (1 + plan.ratio) * np.array([star.flux(order) for order in rest])
        counts = peak_counts(plan.snr, plan.read_noise) * blaze * light
        flux = add_detector_noise(rng, counts, plan.read_noise, plan.cosmics)
        write_whole(
            folder / name, plain.encode(wave, flux, _cards(mjd, berv_kms) | _medium_card(stars[0]))
        )
        row = {
            "file": name,
            "bjd_tdb": f"{earth.bjd_tdb:.8f}",
            "berv_kms": f"{berv_kms:.7f}",
            "rv_kms": f"{velocities[0]:.7f}",
        }
        if plan.ratio:
            row |= {"rv2_kms": f"{velocities[1]:.7f}", "ratio": f"{plan.ratio:g}"}
        truth.append(row)
        yield folder / name

    table = io.StringIO()
    writer = csv.DictWriter(table, list(truth[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(truth)
    write_whole(folder / "truth.csv", table.getvalue().encode())


def _mid_times(plan: NightPlan) -> list[float]:
    """Evenly spread, then moved to the nearest hours in which the star is high. Whole seconds."""
    offsets = (
        np.linspace(0, plan.span_days, plan.n_exposures) - min(plan.span_days, VISIBLE_DAYS) / 2
    )
    transits = SIDEREAL_DAY * np.round(offsets / SIDEREAL_DAY)
    hours = offsets - transits
    if plan.span_days > VISIBLE_DAYS:
        hours *= VISIBLE_DAYS / SIDEREAL_DAY
    return [round(float(t) * 86_400) / 86_400 for t in FIRST_TRANSIT_MJD + transits + hours]


def _cards(mid_mjd: float, berv_kms: float) -> dict[str, object]:
    start = MJD_EPOCH + timedelta(seconds=round(mid_mjd * 86_400) - EXPOSURE_S / 2)
    return {
        "OBJECT": "simulated",
        "SPECSYS": "TOPOCENT",
        "DATE-OBS": (start.strftime("%Y-%m-%dT%H:%M:%S"), "UTC, start"),
        "EXPTIME": (EXPOSURE_S, "[s]"),
        "RA": (RA_DEC_DEG[0], "[deg] ICRS"),
        "DEC": (RA_DEC_DEG[1], "[deg] ICRS"),
        "OBSGEO-L": (LA_SILLA[0], "[deg] east"),
        "OBSGEO-B": (LA_SILLA[1], "[deg]"),
        "OBSGEO-H": (LA_SILLA[2], "[m]"),
        "BERV": (berv_kms, "[km/s] to add; not applied"),
    }


def _medium_card(star: SimulatedStar) -> dict[str, object]:
    return {"AIRORVAC": star.medium[:3]} if star.medium else {}
