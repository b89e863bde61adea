"""Arrays in image HDUs: by name or position, as planes of a cube, or an HDU an order."""

import re

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError, UnreadableError
from mlccf_cli.formats.descriptions.instrument import matches
from mlccf_cli.formats.descriptions.schema import ROLES, Table
from mlccf_cli.formats.descriptions.units import medium_in
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import Hdu
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.layouts import axis, multispec, polynomial
from mlccf_cli.formats.layouts.found import FoundArrays, alternatives, as_orders, usual_name

_SELECTOR = re.compile(r"(.*?)\s*(?:\[\s*(\.\.\.\s*,)?\s*(\d+)\s*(,\s*:\s*)?\])?")


def read(document: Document, data: Table) -> FoundArrays | None:
    """None if no image has a wavelength scale."""
    if "parts" in data:
        return _joined(document, data)
    images = {hdu.name: hdu for hdu in reversed(document.hdus) if hdu.shape}
    # Where an instrument names the flux, it names all that belongs to it.
    roles = () if "flux" in data else ROLES
    named = {role: name for role in roles if (name := usual_name(role, images)) is not None}
    if "wave" not in named and document.hdus[0].shape and "CRVAL1" in document.hdus[0].header:
        named.pop("flux", None)  # The primary image is the spectrum, or its first order.
    wanted: Table = named | {role: data[role] for role in ROLES if role in data}
    picked = {role: _pick(document, entry) for role, entry in wanted.items()}
    for role in ("wave", "flux"):
        if role in data and picked[role] is None:
            if data.get("layout", "auto") == "auto":
                return None
            raise UnreadableError(
                f"it has no {role} in {data[role]!r}. Copy it again, or check --instrument."
            )
    chosen = {role: found for role, found in picked.items() if found is not None}
    if "flux" not in chosen:
        first = next((h for h in document.hdus if h.shape and h.name not in named.values()), None)
        if first is None and "wave" in chosen:
            raise UnreadableError("it has wavelengths but no FLUX. Add it, or copy the file again.")
        if first is None:
            return None
        chosen["flux"] = first, first.image()
    hdu, flux = chosen.pop("flux")
    others = {role: as_orders(array, role) for role, (_, array) in chosen.items()}
    origin = {role: found[0].label for role, found in chosen.items()} | {"flux": hdu.label}

    if "wave" in chosen:
        source = chosen["wave"][0]
        unit, arrays = source.header.text("BUNIT"), others | {"flux": as_orders(flux, "the flux")}
        unit = unit if source.name == "WAVE" else axis.unit_in(unit)
        return FoundArrays("images", arrays, unit, medium=medium_in(source.name), origin=origin)
    found = _from_header(document, data, hdu, flux)
    if found is None:
        return None
    shapes = [order.shape for order in found.arrays["flux"]]
    others = {role: rows for role, rows in others.items() if [r.shape for r in rows] == shapes}
    found.arrays.update(others)
    found.origin.update({role: origin[role] for role in others})
    found.origin.setdefault("flux", hdu.label)
    return found


def _from_header(document: Document, data: Table, hdu: Hdu, flux: Floats) -> FoundArrays | None:
    """For a flux whose wavelengths are no array of this file."""
    if "wave_file" in data and "CRVAL1" not in hdu.header:
        wave, name = _sibling(document, data["wave_file"])
        arrays = {"wave": as_orders(wave, name), "flux": as_orders(flux, "the flux")}
        return FoundArrays("image with a wavelength file", arrays, origin={"wave": name})
    if multispec.applies(hdu.header):
        return multispec.read(hdu.header, flux, document.row)
    if (found := polynomial.read(document.header, data, flux)) is not None:
        return found
    return axis.read(document, hdu, flux)


def _sibling(document: Document, name: str) -> tuple[Floats, str]:
    """The file of that name beside this one, or up to two folders above, as libraries keep it."""
    for folder in document.path.resolve().parents[:3]:
        for path in (folder / name, folder / f"{name}.gz"):
            if path.is_file():
                with naming_file(path):
                    hdus = Document.open(path).hdus
                    if not hdus:
                        raise UnreadableError("not a FITS file. Copy it again.")
                    return hdus[0].image(), path.name
    raise UnreadableError(f"its wavelengths are in a separate file. Put {name} beside it.")


def _pick(document: Document, entry: object) -> tuple[Hdu, Floats] | None:
    """The first that exists of selectors like ``1``, ``"FLUX"``, ``"0[2]"`` or ``"0[...,1,:]"``."""
    for selector in alternatives(entry):
        match = _SELECTOR.fullmatch(str(selector).upper())
        name, from_end, plane, is_row = match.groups() if match else ("", None, None, None)
        along = 0 if not from_end else -2 if is_row else -1
        for hdu in document.hdus:
            if hdu.shape and name in (hdu.name, str(hdu.index)):
                if plane is None:
                    return hdu, hdu.image()
                if len(hdu.shape) > 1 and int(plane) < hdu.shape[along]:
                    return hdu, np.moveaxis(hdu.image(), along, 0)[int(plane)]
    return None


def _joined(document: Document, data: Table) -> FoundArrays:
    """Chips or slices that each have their own HDUs, whose names differ in {0}, {1} and so on."""
    parts: list[FoundArrays] = []
    for part in data["parts"]:
        filled: Table = {"layout": "images"}
        words = str(part).split()
        try:
            for role in (role for role in ROLES if role in data):
                filled[role] = [str(x).format(*words) for x in alternatives(data[role])]
            rules = [
                {key.format(*words).upper(): str(x) for key, x in rule.items()}
                for rule in alternatives(data.get("parts_where", {}))
            ]
        except (LookupError, ValueError) as error:
            raise MlccfError(f"a name in [data] does not fit the part {part!r}.") from error
        if matches(rules, document) and "flux" in filled and _pick(document, filled["flux"]):
            parts += filter(None, [read(document, filled)])
    if not parts:
        raise UnreadableError(f"it has no star in {data.get('flux')!r}. Check --instrument.")
    roles = [role for role in parts[0].arrays if all(role in part.arrays for part in parts)]
    arrays = {role: [order for part in parts for order in part.arrays[role]] for role in roles}
    origin = {role: f"{parts[0].origin[role]} and {len(parts) - 1} more" for role in roles}
    return FoundArrays("images", arrays, parts[0].unit, origin=origin)
