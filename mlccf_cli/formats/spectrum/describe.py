"""Make a ``Spectrum`` of a file's arrays: its medium, frame, time and place, and their sources."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.formats.cards.observatory import read_site
from mlccf_cli.formats.cards.places import read_target
from mlccf_cli.formats.cards.times import mid_exposure
from mlccf_cli.formats.descriptions.instrument import Instrument, matches
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.layouts.found import FoundArrays, OrderArrays
from mlccf_cli.frames.earth import MJD_EPOCH
from mlccf_cli.records.pointing import Pointing
from mlccf_cli.records.spectrum import Provenance, Spectrum

_MEDIA = {"AIR": "air", "VAC": "vacuum", "VACUUM": "vacuum"}
_FRAMES = {
    "TOPOCENT": "observer",
    "BARYCENT": "barycentric",
    "HELIOCEN": "heliocentric",
    "SOURCE": "rest",
}
_SIGNS_OF_A_CORRECTION = ("*BERV*", "*BARY*", "*HELIO*", "*HEL_*", "*VHEL*", "BCV", "*VCOR*")
_INFRARED_ANGSTROM = 10_000.0
"""Beyond this, wavelengths are by custom in vacuum."""
MAX_DRIFT_KMS = 0.2
"""A stabilised spectrograph drifts by metres a second, so more is a placeholder or a fault."""
_PLACEHOLDER_KMS = 1e3
"""A card beyond this holds no correction. A smaller one that is impossible is reported."""
_FIELD_CENTRE = Flag.FIELD_POSITION.note(
    "The position is the field's centre; half a degree away, the correction is up to 260 m/s off."
)


def describe_spectrum(
    name: str, document: Document, instrument: Instrument, found: FoundArrays, orders: OrderArrays
) -> Spectrum:
    """The orders, with all that the header and the instrument say of them."""
    header = document.header
    parts = [*document.exposures] or [hdu.header for hdu in document.hdus[1:]]
    lookup = CardLookup(header, instrument.cards, parts, instrument.first_card_counts)
    sources = {"instrument": instrument.name, "layout": found.layout, "unit": orders.unit}
    sources |= found.origin
    medium, sources["medium"] = _medium(header, instrument, found)
    frame, sources["frame"], assumed = _frame(header, instrument, found)
    object_, sources["object"] = lookup.text("object")
    berv_kms, sources["berv"] = lookup.number("berv", -_PLACEHOLDER_KMS, _PLACEHOLDER_KMS)
    drift_kms, sources["drift"] = lookup.number("drift", -MAX_DRIFT_KMS, MAX_DRIFT_KMS)
    star_kms, sources["star"] = lookup.number("star_velocity", -_PLACEHOLDER_KMS, _PLACEHOLDER_KMS)
    target, sources["position"], position_of = read_target(lookup)
    time = mid_exposure(lookup, instrument, target)
    pointing = Pointing(time.mjd_utc, target, None, time.is_middle)
    place = read_site(lookup, instrument, pointing)
    sources |= {"time": time.source, "site": place.source}

    likely = None
    if instrument.name != "plain":
        infrared = np.any(orders.wave[len(orders.wave) // 2][::16] > _INFRARED_ANGSTROM)
        likely = "vacuum" if infrared else "air"
    notes = [*found.notes, *_cautions(document, instrument), *time.notes, *place.notes]
    provenance = Provenance(
        sources=sources,
        notes=(*notes, _FIELD_CENTRE) if position_of == "field" else (*notes,),
        likely_medium=likely,
        frame_assumed=assumed,
        precise_berv=instrument.precise_berv,
        drift_kms=drift_kms or 0.0,
        doppler_z=found.doppler_z if frame == "observer" else 0.0,
        moved=_moved(header, instrument, found),
        start_mjd_utc=time.start_mjd_utc,
        exposure_s=time.exposure_s,
        position_of=position_of,
        aliases=tuple(str(hit.value) for hit in lookup.hits("object"))[1:],
        star_kms=None if sources["star"] == sources["berv"] else star_kms,
        instrument=_label(header, instrument, time.mjd_utc),
        zero_point=instrument.zero_point,
        row=document.row,
    )
    return Spectrum(
        wave=_tidy(orders.wave),
        flux=_tidy(orders.flux),
        error=None if orders.error is None else _tidy(orders.error),
        blaze=None if orders.blaze is None else _tidy(orders.blaze),
        medium=medium,
        frame=frame,
        berv_kms=berv_kms,
        object=object_,
        name=name,
        pointing=replace(pointing, site=place.site),
        provenance=provenance,
    )


def _label(header: Header, instrument: Instrument, mjd: float | None) -> str:
    name = instrument.family if instrument.is_known else header.text("INSTRUME").strip().lower()
    if not instrument.jumps or mjd is None:
        return name
    dates = sorted(instrument.jumps)
    passed = [x for x in dates if x <= (MJD_EPOCH + timedelta(days=mjd)).date()]
    return f"{name}_post{passed[-1].year}" if passed else f"{name}_pre{dates[0].year}"


def _cautions(document: Document, instrument: Instrument) -> Iterator[Note]:
    for rule in instrument.caution:
        if matches(rule["match"], document):
            text = str(rule["message"])
            yield Note(str(rule["flag"]), document.header.fill(text) or text)


def _tidy(orders: list[Floats]) -> Floats | list[Floats]:
    """One array, where the orders allow it."""
    if len({len(order) for order in orders}) > 1:
        return orders
    return orders[0] if len(orders) == 1 else np.array(orders)


def _medium(header: Header, instrument: Instrument, found: FoundArrays) -> tuple[str | None, str]:
    # A file may hold both, so the name of the array that was taken comes first.
    if found.medium:
        return found.medium, "the name of the wavelengths"
    if stated := _choice(header, "AIRORVAC", _MEDIA):
        return stated, "AIRORVAC"
    if instrument.medium:
        return instrument.medium, f"that of {instrument.name}"
    if found.axis_medium:
        return found.axis_medium, "CTYPE1"
    if isinstance(flag := header.get("VACUUM"), bool):
        return "vacuum" if flag else "air", "VACUUM"
    return None, ""


def _moved(header: Header, instrument: Instrument, found: FoundArrays) -> bool:
    """Whether someone has shifted the wavelengths with IRAF's dopcor, for a purpose unknown."""
    return not instrument.dopcor_is_frame and bool(found.doppler_z or header.keys("DOPCOR*"))


def _frame(header: Header, instrument: Instrument, found: FoundArrays) -> tuple[str, str, bool]:
    """The frame, its source, and whether it is only assumed."""
    stated = _choice(header, "SPECSYS", _FRAMES)
    if stated and (stated != "observer" or math.isfinite(found.doppler_z)):
        return stated, "SPECSYS", False
    moved = _moved(header, instrument, found)
    undoable = bool(found.doppler_z) and math.isfinite(found.doppler_z)
    if moved and not (undoable and instrument.frame in ("observer", None)):
        return "unknown", "DOPCOR has moved the wavelengths", False
    if instrument.frame:
        return instrument.frame, f"that of {instrument.name}", False
    if instrument.frame_doubt:
        return "unknown", instrument.frame_doubt, False
    for key in (key for pattern in _SIGNS_OF_A_CORRECTION for key in header.keys(pattern)):
        if header.get(key) not in (0, None, "") and not undoable:
            return "unknown", f"{key} may or may not have been applied", False
    return "observer", "assumed, since no card speaks of a correction", True


def _choice(header: Header, key: str, meanings: dict[str, str]) -> str | None:
    value = header.text(key).upper()
    if key in header and header.damaged(key):
        raise UnreadableError(f"the card {key} is damaged. Correct it.")
    if value and value[:8] not in meanings:
        raise UnreadableError(f"{key} is {value!r}. Set it to one of {', '.join(meanings)}.")
    return meanings.get(value[:8])
