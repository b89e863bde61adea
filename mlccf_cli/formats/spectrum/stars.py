"""Files that hold many stars, a row each. One star is cut out as a document of its own."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.formats.cards.lookup import CardLookup
from mlccf_cli.formats.descriptions.instrument import Instrument, matches
from mlccf_cli.formats.descriptions.schema import Card
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import DecodedHdu, Hdu
from mlccf_cli.formats.files.header import Header, to_number
from mlccf_cli.formats.layouts import multispec

STAR_NAME, STAR_RA, STAR_DEC = "MLCCF NAME", "MLCCF RA", "MLCCF DEC"
"""The cards in which an aperture's own name and position are handed on."""
_OF_ROWS = re.compile(r"(APID|APNUM|SLFIB)\d+|WAT2.*")
_PLACE = re.compile(r"\(?\s*(\d\d?:\d\d:\d\d\.?\d*)[\s,]+([+-]?\d\d?:\d\d:\d\d\.?\d*)\s*\)?")
_NO_STAR = re.compile(
    r"(random|blank)?[ _-]?sky(?![a-z]).*|unused|parked|not? ?assigned|comp", re.I
)
_STAR_BEAM, _BEAMS = 1, {-1, 0, 1, 2}
"""IRAF's fibre tasks give these beam numbers: unassigned, sky, star and lamp."""
_SHARED_RANGE = 0.8
"""Rows that all have this share of their range in common are fibres. Orders never do."""


@dataclass(frozen=True)
class StarRows:
    """A file of many stars, with what they share decoded once."""

    document: Document
    cards: dict[int, dict[str, Any]]
    """Those of each star, by its row from 1. Sky fibres are left out."""
    n_rows: int
    table: Hdu | None = None
    exposures: dict[int, list[Header]] = field(default_factory=dict)

    def names(self, instrument: Instrument) -> dict[int, str]:
        """Each star's, by its row."""
        cards = for_one_star(instrument).cards
        return {row: CardLookup(self._own(row), cards).text("object")[0] for row in self.cards}

    def star(self, row: int) -> Document:
        """As if the file held only this row."""
        if row not in self.cards:
            raise UnreadableError(f"it has no star in row {row}. Was it changed during the run?")
        header = Header.merged([self._own(row), self._header])
        hdus = [self._cut(hdu, row - 1) for hdu in self.document.hdus]
        exposures = tuple(self.exposures.get(row, ()))
        return replace(self.document, header=header, hdus=hdus, row=row, exposures=exposures)

    def _own(self, row: int) -> Header:
        return Header.of({"MLCCF ROW": row} | self.cards[row])

    @cached_property
    def _header(self) -> Header:
        return self.document.header.without(_OF_ROWS)

    @cached_property
    def _arrays(self) -> dict[int, Any]:
        """Of the HDUs that have a row for each star."""
        arrays: dict[int, Any] = {}
        for hdu in self.document.hdus:
            if hdu is self.table:
                cells = {name: hdu.column(name) for name in hdu.columns}
                arrays[hdu.index] = {k: x for k, x in cells.items() if np.ndim(x[0]) == 1}
            elif len(hdu.shape) > 1 and hdu.shape[-2] == self.n_rows:
                arrays[hdu.index] = hdu.image()
        return arrays

    def _cut(self, hdu: Hdu, index: int) -> Hdu:
        if (whole := self._arrays.get(hdu.index)) is None:
            return hdu
        if isinstance(whole, dict):
            return DecodedHdu(
                hdu.index, Header(), [], hdu.data, None, {k: x[index] for k, x in whole.items()}
            )
        pixels = whole[index] if whole.ndim == 2 else whole[..., index : index + 1, :]
        return DecodedHdu(hdu.index, hdu.header, [], hdu.data, pixels)


def find_stars(document: Document, instrument: Instrument) -> StarRows | None:
    """None for a file of one star."""
    return _by_table(document, instrument) if instrument.stars else _iraf_fibres(document)


def _by_table(document: Document, instrument: Instrument) -> StarRows:
    stars = instrument.stars
    if (table := _table(document, stars.get("table", 1))) is None:
        raise UnreadableError(f"it has no table {stars.get('table')} of its stars. Copy it again.")
    rows = dict(enumerate(_rows(table), start=1))
    cards = {
        row: x
        for row, x in rows.items()
        if matches(stars.get("keep", {}), replace(document, header=Header.of(x)))
    }
    key, exposures = stars.get("key", "").upper(), defaultdict(list)
    for exposure in _rows(other) if (other := _table(document, stars.get("exposures"))) else ():
        exposures[exposure.get(key)].append(Header.of(exposure))
    of_rows = {row: exposures[x.get(key)] for row, x in cards.items()}
    return StarRows(document, cards, len(rows), table, of_rows)


def _table(document: Document, name: object) -> Hdu | None:
    tables = [hdu for hdu in document.hdus if hdu.is_table]
    named = (hdu for hdu in tables if str(name).upper() in (hdu.name, str(hdu.index), "*"))
    return next(named, None)


def _rows(table: Hdu) -> Iterator[dict[str, Any]]:
    columns = {name: table.column(name) for name in table.columns}
    plain = {name: x.tolist() for name, x in columns.items() if x.ndim == 1 and x.dtype != object}
    return (dict(zip(plain, row, strict=True)) for row in zip(*plain.values(), strict=True))


def _iraf_fibres(document: Document) -> StarRows | None:
    hdu = next((hdu for hdu in document.hdus if hdu.shape), None)
    if hdu is None or len(hdu.shape) < 2 or (count := hdu.shape[-2]) < 2:
        return None
    header = hdu.header
    if multispec.applies(header):
        fields = [text.split() for _, text in sorted(multispec.read_specs(header).items())]
        if len(fields) != count or not _share_wavelengths(fields):
            return None
    elif "CRVAL1" in header and (
        "equispec" in header.text("WAT0_001") or "APNUM2" in header or "APID1" in header
    ):
        fields = [header.text(f"APNUM{row}").split() for row in range(1, count + 1)]
    else:
        return None
    beams = [to_number(words[1]) if words[1:] else None for words in fields]
    by_beam = _STAR_BEAM in beams and set(beams) <= _BEAMS
    cards = {}
    for row, (words, beam) in enumerate(zip(fields, beams, strict=True), start=1):
        aperture = words[0] if words else str(row)
        title = header.text(f"APID{row}") or " ".join(header.text(f"SLFIB{aperture}").split()[2:])
        place = _PLACE.search(title)
        name = re.sub(r"\s*\(\d+\)$", "", " ".join(_PLACE.sub(" ", title).split()))
        if not _NO_STAR.fullmatch(name) and (beam == _STAR_BEAM or not by_beam):
            name = name or f"{header.text('OBJECT')} aperture {aperture}".strip()
            cards[row] = {
                STAR_NAME: name,
                STAR_RA: place and place[1],
                STAR_DEC: place and place[2],
            }
    return StarRows(document, cards, count)


def _share_wavelengths(specs: list[list[str]]) -> bool:
    """By the first wavelength, the mean step and the pixel count that each solution states."""
    try:
        first, step, count = np.array([fields[3:6] for fields in specs], float).T
    except ValueError:
        return False
    with np.errstate(all="ignore"):
        low, high = np.sort([first, first + step * (count - 1)], axis=0)
        return bool(
            high.min() - low.max() > _SHARED_RANGE * np.median(high - low) and low.min() > 1
        )


def for_one_star(instrument: Instrument) -> Instrument:
    """With the cards of an IRAF aperture in front. The header's position is then the field's."""
    cards = dict(instrument.cards)
    if not instrument.stars:
        cards["object"] = (Card(STAR_NAME),)
        cards["ra"] = (Card(STAR_RA), *(replace(card, of="field") for card in cards["ra"]))
        cards["dec"] = (Card(STAR_DEC), *cards["dec"])
        cards["star_velocity"] = ()
    else:
        cards["object"] = (*cards["object"], Card("row {MLCCF ROW}"))
    return replace(instrument, cards=cards)
