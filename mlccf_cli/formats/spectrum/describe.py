"""Make a ``Spectrum`` of a file's arrays: its medium, frame, time and place, and their sources."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.formats.cards.labels import former_zero_points, read_zero_points
from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.formats.cards.observatory import read_site
from mlccf_cli.formats.cards.places import read_sky_cards
from mlccf_cli.formats.cards.times import mid_exposure
from mlccf_cli.formats.descriptions.instrument import Instrument, matches
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.layouts.found import FoundArrays, OrderArrays
from mlccf_cli.formats.spectrum.wavelength_frame import is_moved, read_frame, read_medium
from mlccf_cli.frames.correction import drift_since_epoch, earth_motion
from mlccf_cli.frames.earth import secular_rate
from mlccf_cli.frames.equatorial import to_icrs
from mlccf_cli.frames.medium import customary_medium, is_always_vacuum
from mlccf_cli.frames.pointing_checks import settle_pointing
from mlccf_cli.records.pointing import Pointing, SecularDrift
from mlccf_cli.records.spectrum import Provenance, Spectrum

MAX_DRIFT_KMS = 0.2
"""A stabilised spectrograph drifts by metres a second, so more is a placeholder or a fault."""
_PLACEHOLDER_KMS = 1e3
"""A card beyond this holds no correction. A smaller one that is impossible is reported."""
_PLAIN_DRIFT_KMS = 0.01
"""A secular drift of this size shows in a correction, whichever small terms a pipeline omits."""
_FIELD_CENTRE = Flag.FIELD_POSITION.note(
    "The position is the field's centre; half a degree away, the correction is up to 260 m/s off."
)


def describe_spectrum(
    name: str, document: Document, instrument: Instrument, found: FoundArrays, orders: OrderArrays
) -> Spectrum:
    """The orders, with all that the header and the instrument say of them."""
    header, lookup = document.header, CardLookup.of(document, instrument)
    sources = {"instrument": instrument.name, "layout": found.layout, "unit": orders.unit}
    sources |= found.origin
    stated, span = read_medium(header, instrument, found), _span(orders.wave)
    medium, sources["medium"] = stated.medium, stated.source
    if medium is None and is_always_vacuum(span):
        medium, sources["medium"] = "vacuum", "the convention in the far ultraviolet"
    frame, sources["frame"], assumed = read_frame(header, instrument, found)
    object_, sources["object"] = lookup.text("object")
    berv_kms, sources["berv"] = lookup.number("berv", -_PLACEHOLDER_KMS, _PLACEHOLDER_KMS)
    if berv_kms == 0 and frame != "barycentric":  # A placeholder, unless it is what was applied.
        berv_kms, sources["berv"] = None, ""
    drift_kms, sources["drift"] = lookup.number("drift", -MAX_DRIFT_KMS, MAX_DRIFT_KMS)
    star_kms, sources["star"] = lookup.number("star_velocity", -_PLACEHOLDER_KMS, _PLACEHOLDER_KMS)

    sky_cards = read_sky_cards(lookup, instrument)
    place = next(iter(sky_cards.places), None)
    target = (to_icrs(place, None) or place.target) if place else None
    time = mid_exposure(lookup, instrument, target)
    pointing = Pointing(time.mjd_utc, target, None, time.is_middle)
    site = read_site(lookup, instrument, pointing)
    sources |= {"time": time.source, "site": site.source, "position": place.source if place else ""}

    notes = [*found.notes, *_cautions(document, instrument), *stated.notes]
    if instrument.is_known:  # Its description has settled how the axis is meant.
        notes = [note for note in notes if note.flag != Flag.AXIS_ASSUMED]
    notes += [*time.notes, *site.notes, *[_FIELD_CENTRE] * bool(place and place.of == "field")]
    likely = customary_medium(_span([orders.wave[len(orders.wave) // 2]]))
    provenance = Provenance(
        sources=sources,
        notes=(*notes,),
        remarks=found.remarks,
        likely_medium="vacuum"
        if found.axis_is_wave
        else likely
        if instrument.name != "plain"
        else None,
        medium_hinted=found.axis_is_wave,
        unit_guessed=orders.unit_guessed,
        frame_assumed=assumed,
        precise_berv=instrument.precise_berv,
        sky_cards=sky_cards,
        remote_time=time.remote,
        in_space=instrument.in_space,
        drift_kms=drift_kms or 0.0,
        doppler_z=found.doppler_z if frame == "observer" else 0.0,
        moved=is_moved(header, instrument, found),
        start_mjd_utc=time.start_mjd_utc,
        exposure_s=time.exposure_s,
        position_of=place.of if place else "star",
        aliases=tuple(str(hit.value) for hit in lookup.hits("object"))[1:],
        star_kms=None if sources["star"] == sources["berv"] else star_kms,
        zero_points=read_zero_points(lookup, instrument, span),
        former_zero_points=former_zero_points(lookup, instrument),
        zero_point=instrument.zero_point,
        row=document.row,
    )
    spectrum = Spectrum(
        wave=_tidy(orders.wave),
        flux=_tidy(orders.flux),
        error=None if orders.error is None else _tidy(orders.error),
        blaze=None if orders.blaze is None else _tidy(orders.blaze),
        medium=medium,
        frame=frame,
        berv_kms=berv_kms,
        object=object_,
        name=name,
        pointing=replace(pointing, site=site.site),
        provenance=provenance,
    )
    spectrum = settle_pointing(spectrum)
    return _with_secular(spectrum) if instrument.berv_has_secular else spectrum


def _with_secular(spectrum: Spectrum) -> Spectrum:
    """With the drift that its pipeline's correction takes out, unless that plainly does not."""
    target, earth = spectrum.pointing.target, earth_motion(spectrum.pointing)
    if not (target and (rate := secular_rate(target))) or spectrum.berv_kms is None:
        return spectrum
    secular = SecularDrift(rate, target.epoch)
    drift_kms = drift_since_epoch(secular, spectrum.pointing.mjd_utc)
    if earth and earth.berv_kms is not None and abs(drift_kms) > _PLAIN_DRIFT_KMS:
        lacking = earth.berv_kms - spectrum.berv_kms
        if abs(lacking) < abs(lacking - drift_kms):
            return spectrum
    return replace(spectrum, provenance=replace(spectrum.provenance, berv_secular=secular))


def _cautions(document: Document, instrument: Instrument) -> Iterator[Note]:
    for rule in instrument.caution:
        if matches(rule["match"], document):
            text = str(rule["message"])
            yield Note(str(rule["flag"]), document.header.fill(text) or text)


def _span(orders: list[Floats]) -> tuple[float, float]:
    """The lowest and highest wavelength, roughly."""
    sample = np.concatenate([order[:: max(1, len(order) // 64)] for order in orders])
    sample = sample[(sample > 0) & (sample < np.inf)]
    return (float(sample.min()), float(sample.max())) if len(sample) else (0.0, np.inf)


def _tidy(orders: list[Floats]) -> Floats | list[Floats]:
    """One array, where the orders allow it."""
    if len({len(order) for order in orders}) > 1:
        return orders
    return orders[0] if len(orders) == 1 else np.array(orders)
