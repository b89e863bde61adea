"""A FITS file as a list of units whose sizes are checked before any of them is decoded.

Plain images are viewed in place. Astropy decodes tables and tile-compressed images.
"""

import io
import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.base.limits import MAX_CARDS, MAX_FILE_BYTES, MAX_HDUS, check_limit
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.files.source import AGAIN

KIND_CARD = "MLCCFTYP"
"""In the primary header of the files that mlccf writes and that are not spectra."""
VERSION_CARD = "MLCCFFMT"

BLOCK = 2880
_NAME = re.compile(r"\.(fits?|fts)(\.gz|\.fz)?$", re.IGNORECASE)
_TYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNSIGNED_ZEROS = (2.0**15, 2.0**31)
"""The BZERO by which FITS keeps unsigned integers."""
_END = re.compile(rb"END {8}")
_PRIMARY_CARDS = {"SIMPLE": "T", "BITPIX": "8", "NAXIS": "0", "EXTEND": "T"}
_EMPTY_PRIMARY = (
    ("".join(f"{key:8}= {value:>20}".ljust(80) for key, value in _PRIMARY_CARDS.items()) + "END")
    .ljust(BLOCK)
    .encode()
)
_STRUCTURE = re.compile(
    r"XTENSION|BITPIX|NAXIS|[PG]COUNT|TFIELDS|THEAP|T(TYPE|FORM|SCAL|ZERO|DIM|BCOL)\d|"
    r"Z(IMAGE|BITPIX|NAXIS|TILE|CMPTYPE|NAME\d|VAL\d|QUANTIZ|DITHER0|BLANK|SCALE|ZERO *=)|"
    r"BSCALE|BZERO|BLANK"
)


@dataclass(frozen=True, eq=False)
class Hdu:
    """One unit of a FITS file, with its data not yet decoded."""

    index: int
    header: Header
    cards: list[str]
    data: memoryview

    @property
    def name(self) -> str:
        """EXTNAME, in upper case."""
        return self.header.text("EXTNAME").upper()

    @property
    def label(self) -> str:
        """Its number and name, for messages."""
        return f"HDU {self.index}" + (f" ({self.name})" if self.name else "")

    @property
    def compressed(self) -> bool:
        """Whether it is a tile-compressed image."""
        return self.header.get("ZIMAGE") is True

    @property
    def is_table(self) -> bool:
        """Whether it is a table, and not an image stored as one."""
        return self.header.text("XTENSION").endswith("TABLE") and not self.compressed

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of an image, in numpy's order. Empty for anything else."""
        shape = (
            () if self.is_table else _shape(self.header, "ZNAXIS" if self.compressed else "NAXIS")
        )
        return shape if all(shape) else ()

    @cached_property
    def columns(self) -> dict[str, int]:
        """A table's column names in upper case, and their numbers."""
        count = _whole(self.header, "TFIELDS", 999) if self.is_table else 0
        return {self.header.text(f"TTYPE{n}").upper(): n for n in range(count, 0, -1)}

    def image(self) -> Floats:
        """Its pixels, scaled, with NaN for BLANK."""
        if not self.shape:
            raise UnreadableError(f"{self.label} holds no image. Check the file's layout.")
        check_limit("values in one image", math.prod(self.shape), MAX_FILE_BYTES // 8)
        if self.compressed:
            return np.asarray(self._decoded(lambda data: data))
        stored, scale = self._stored(), self.header.number("BSCALE") or 1.0
        zero = 0.0 if self.has_stale_zero else self.header.number("BZERO") or 0.0
        blank = self.header.number("BLANK") if stored.dtype.kind != "f" else None
        if blank is None and (scale, zero) == (1, 0):
            return stored
        return np.where(stored == blank, np.nan, stored.astype(float) * scale + zero)

    @cached_property
    def has_stale_zero(self) -> bool:
        """Whether it is of floats, and keeps the BZERO of the integers that it was made from.

        Floats from which that zero was really subtracted are mostly far below nought.
        """
        zero, bits = self.header.number("BZERO"), self.header.number("BITPIX")
        if zero not in _UNSIGNED_ZEROS or not self.shape or self.compressed or (bits or 0) > 0:
            return False
        with np.errstate(invalid="ignore"):
            return bool(np.mean(self._stored() < -zero / 10) < 1 / 10)

    def _stored(self) -> Floats:
        kind = _TYPES[int(self.header.number("BITPIX") or 0)]
        return np.frombuffer(self.data, kind, math.prod(self.shape)).reshape(self.shape)

    def column(self, name: str) -> Any:
        """A table's column, by its name in upper case."""
        return self._decoded(lambda data: np.asarray(data.field(self.columns[name] - 1)))

    @cached_property
    def _astropy_data(self) -> Any:
        # Astropy sees only the cards that it needs, so a malformed one elsewhere cannot stop it.
        cards = [card for card in self.cards if _STRUCTURE.match(card)]
        header = "".join([*cards, "END".ljust(80)]).encode("ascii", "replace")
        parts = _EMPTY_PRIMARY, header, b" " * (-len(header) % BLOCK), self.data
        padding = bytes(-len(self.data) % BLOCK)
        from astropy.io import fits  # It takes as long to load as all the rest.

        return fits.open(io.BytesIO(b"".join([*parts, padding])), memmap=False)[1].data

    def _decoded(self, pick: Callable[[Any], Any]) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return pick(self._astropy_data)
        except Exception as error:  # Astropy answers damage with many kinds of exception.
            detail = " ".join(str(error).split())[:100].rstrip(". ")
            raise UnreadableError(f"{self.label} is damaged ({detail}). {AGAIN}") from error


@dataclass(frozen=True, eq=False)
class DecodedHdu(Hdu):
    """A unit whose data are in memory: one star's row of an image, or a table that is not FITS."""

    pixels: Floats | None = None
    arrays: Mapping[str, Any] = field(default_factory=dict)
    """A table's columns, by their names in upper case."""

    @property
    def is_table(self) -> bool:
        """Whether it has columns."""
        return self.pixels is None

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Of an image. Empty for a table."""
        return () if self.pixels is None else self.pixels.shape

    @cached_property
    def columns(self) -> dict[str, int]:
        """The columns' names and numbers."""
        return {name: number for number, name in enumerate(self.arrays, start=1)}

    @cached_property
    def has_stale_zero(self) -> bool:
        """Never: its pixels are scaled already."""
        return False

    def image(self) -> Floats:
        """Its pixels."""
        return super().image() if self.pixels is None else self.pixels

    def column(self, name: str) -> Any:
        """A table's column, by its name in upper case."""
        return self.arrays[name]


def refuse_fits_name(name: str) -> None:
    """For a file that is not FITS. A failed download must not be passed over like a log file."""
    if _NAME.search(name):
        raise UnreadableError(f"named like FITS, but it is none. {AGAIN}")


def is_fits(raw: bytes) -> bool:
    """Whether these bytes begin as FITS does, and not as a header saved as text."""
    return raw.startswith(b"SIMPLE") and b"\n" not in raw[:160]


def parse(raw: bytes) -> list[Hdu]:
    """The units of a FITS file. Raises ``MlccfError`` if it is truncated or too large."""
    if not is_fits(raw):
        raise UnreadableError("not a FITS file. Check the path.")
    hdus = list(_walk(raw))
    first = hdus[0]
    if len(hdus) > 1 and hdus[1].compressed and not first.shape:
        # fpack moves a primary image into the first extension. Move it back.
        moved, header = hdus[1], Header.merged([hdus[1].header, first.header])
        nameless = moved.name in ("", "COMPRESSED_IMAGE") and len(first.header) <= 8
        if nameless or "ZSIMPLE" in moved.header:
            hdus = [Hdu(0, header, moved.cards, moved.data), *hdus[2:]]
    return [Hdu(i, hdu.header, hdu.cards, hdu.data) for i, hdu in enumerate(hdus)]


def _walk(raw: bytes) -> Iterator[Hdu]:
    start = index = 0
    while start < len(raw):
        if index and not b"XTENSION".startswith(raw[start : start + 8]):
            return  # The standard allows other records after the last unit.
        check_limit("HDUs", index + 1, MAX_HDUS)
        ends = (m.start() for m in _END.finditer(raw, start, start + 80 * MAX_CARDS))
        end = next((place for place in ends if place % 80 == 0), None)
        if end is None:
            raise UnreadableError(f"truncated or damaged: header {index} has no end. {AGAIN}")
        block = raw[start:end].decode("latin-1")
        cards = [block[i : i + 80] for i in range(0, len(block), 80)]
        header = Header(cards)
        start = end + 80 + -(end + 80) % BLOCK
        size = _data_size(header)
        check_limit("bytes in one HDU", size, MAX_FILE_BYTES)
        if size and start + size > len(raw):
            raise UnreadableError(
                f"truncated: it has {len(raw):,} of at least {start + size:,} bytes. {AGAIN}"
            )
        yield Hdu(index, header, cards, memoryview(raw)[start : start + size])
        start, index = start + size + -size % BLOCK, index + 1


def _data_size(header: Header) -> int:
    shape, bits = _shape(header, "NAXIS"), header.number("BITPIX")
    if not shape:
        return 0
    if bits not in _TYPES:
        raise UnreadableError(f"the card BITPIX is damaged. {AGAIN}")
    heap = _whole(header, "PCOUNT", 2**62) if header.text("XTENSION") == "BINTABLE" else 0
    return abs(int(bits or 0)) // 8 * (math.prod(shape) + heap)


def _shape(header: Header, key: str) -> tuple[int, ...]:
    return tuple(_whole(header, f"{key}{n}", 2**62) for n in range(_whole(header, key, 9), 0, -1))


def _whole(header: Header, key: str, most: int) -> int:
    value = header.number(key)
    if value is None or not value.is_integer() or not 0 <= value <= most:
        raise UnreadableError(f"the card {key} is missing or damaged. {AGAIN}")
    return int(value)


def printable(value: str) -> str:
    """Text as FITS can hold it: printable ASCII, with escapes for the rest."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in value)


def escape_text(value: str) -> str:
    """Any text as ASCII, for a card or a cell, so that ``unescaped`` gives it back."""
    return value.encode("unicode_escape").decode("ascii")


def unescape_text(value: str | bytes) -> str:
    """The text that ``escape_text`` was given."""
    raw = value.encode("ascii") if isinstance(value, str) else value
    return raw.rstrip().decode("unicode_escape")
