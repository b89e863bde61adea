"""What was understood of a file, and from where: the rows of ``mlccf info``."""

from dataclasses import dataclass

import numpy as np

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import OK, Flag
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.frames.correction import choose_correction, earth_motion
from mlccf_cli.frames.evidence import settle_frame
from mlccf_cli.frames.template_frame import settle_template
from mlccf_cli.prepare.pieces import cut_order
from mlccf_cli.prepare.selection import no_data_error
from mlccf_cli.records.spectrum import Spectrum


@dataclass(frozen=True, kw_only=True)
class Inspection:
    """A row of ``mlccf info``: each fact about a file, and its source."""

    file: str
    status: str
    flags: tuple[str, ...] = ()
    message: str = ""
    object: str = ""
    object_source: str = ""
    instrument: str = ""
    layout: str = ""
    n_orders: int = 0
    n_pixels: int = 0
    """Good ones."""
    flux_source: str = ""
    extras: str = ""
    wave_min_angstrom: float | None = None
    wave_max_angstrom: float | None = None
    wave_source: str = ""
    medium: str = ""
    medium_source: str = ""
    frame: str = ""
    frame_source: str = ""
    oxygen: str = ""
    mid_mjd_utc: float | None = None
    time_source: str = ""
    bjd_tdb: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    position_source: str = ""
    longitude_deg: float | None = None
    latitude_deg: float | None = None
    height_m: float | None = None
    site_source: str = ""
    berv_kms: float | None = None
    berv_source: str = ""
    header_berv_kms: float | None = None
    header_berv_source: str = ""
    computed_berv_kms: float | None = None


def failed_inspection(item: Input, error: MlccfError) -> Inspection:
    """The row of a file, or a star in it, that cannot be used."""
    return Inspection(
        file=item.path, object=item.star, status="failed", flags=(error.flag,), message=str(error)
    )


def inspect_spectrum(spectrum: Spectrum, bary: str) -> Inspection:
    """Raises ``MlccfError`` if the spectrum has nothing to measure."""
    pieces = [piece for order in spectrum.orders() for piece in cut_order(*order)]
    if not pieces:
        raise no_data_error()
    spectrum = settle_frame(spectrum)
    if spectrum.frame == "rest" or not spectrum.observed:
        spectrum = settle_template(spectrum, 0.0)
    correction, pointing = choose_correction(spectrum, bary), spectrum.pointing
    earth, target, site = earth_motion(pointing), pointing.target, pointing.site
    # That a model is at rest needs no remark beside its frame.
    notes = [x for x in correction.notes if (x.flag, x.status) != (Flag.REST_FRAME, OK)]
    origin = spectrum.provenance
    sources = origin.sources
    extras = (
        "error",
        "variance",
        "inverse_variance",
        "relative_error",
        "bad",
        "good",
        "blaze",
        "drift",
    )
    assumed = (
        f"taken as {origin.likely_medium}" if origin.likely_medium else "taken as the template's"
    )
    return Inspection(
        file=spectrum.name,
        status="warning" if any(note.status != "ok" for note in notes) else "ok",
        flags=tuple(note.flag for note in notes),
        message=" ".join(note.message for note in notes),
        object=spectrum.object,
        object_source=sources["object"],
        instrument=sources["instrument"],
        layout=sources["layout"],
        n_orders=spectrum.n_orders,
        n_pixels=sum(int(np.count_nonzero(piece.good)) for piece in pieces),
        flux_source=sources["flux"],
        extras="; ".join(
            f"{role.replace('_', ' ')}: {sources[role]}" for role in extras if sources.get(role)
        ),
        wave_min_angstrom=float(np.exp(min(piece.log_wave[0] for piece in pieces))),
        wave_max_angstrom=float(np.exp(max(piece.log_wave[-1] for piece in pieces))),
        wave_source=f"{sources['wave']}; in {sources['unit']}",
        medium=spectrum.medium or "unknown",
        medium_source=sources["medium"] or assumed,
        frame=spectrum.frame,
        frame_source=sources["frame"],
        oxygen=sources.get("oxygen", ""),
        mid_mjd_utc=pointing.mjd_utc,
        time_source=sources["time"],
        bjd_tdb=correction.bjd_tdb,
        ra_deg=target.ra_deg if target else None,
        dec_deg=target.dec_deg if target else None,
        position_source=sources["position"],
        longitude_deg=site[0] if site else None,
        latitude_deg=site[1] if site else None,
        height_m=site[2] if site else None,
        site_source=sources["site"],
        berv_kms=correction.berv_kms,
        berv_source=correction.source,
        header_berv_kms=spectrum.berv_kms,
        header_berv_source=sources["berv"],
        computed_berv_kms=earth.berv_kms if earth else None,
    )
