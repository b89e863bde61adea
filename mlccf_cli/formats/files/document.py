"""An opened file, FITS or text, as recognition and the layouts see it."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.formats.files import fitsfile
from mlccf_cli.formats.files.encoding import decode_lines
from mlccf_cli.formats.files.fitsfile import Hdu
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.files.rich_tables import is_votable, read_ecsv, read_votable, table_as_lines
from mlccf_cli.formats.files.source import AGAIN, load_bytes

_CARD_LINE = re.compile(r"[#\\!%;\s\"{-]*([A-Za-z][\w -]{1,40}?)\s*[=:]\s*(.*?)[\s,;\"}]*")
_HEADER_LINES = 5000
"""In text, cards are sought this far down: past the longest FITS header written out."""


@dataclass(frozen=True)
class Document:
    """An opened file: its cards, and its HDUs or its lines."""

    path: Path
    header: Header
    """The cards of all units, the primary's first. In text, lines like ``KEY = value``."""
    hdus: list[Hdu]
    lines: list[str]
    is_fits: bool = False
    row: int | None = None
    """For one star of a file with many: its place, from 1."""
    exposures: tuple[Header, ...] = ()
    """For such a star: the cards of each exposure that went into it."""
    grid: str = ""
    """Once the wavelengths are read: their count, and the first and last in Angstrom."""

    @classmethod
    def open(cls, path: str | os.PathLike[str]) -> "Document":
        """Raises ``MlccfError`` if the file is neither FITS nor text."""
        return cls.parse(load_bytes(path), path)

    @classmethod
    def parse(cls, raw: bytes, path: str | os.PathLike[str]) -> "Document":
        """From the bytes of a file of this name."""
        if fitsfile.is_fits(raw):
            hdus = fitsfile.parse(raw)
            return cls(Path(path), Header.merged(hdu.header for hdu in hdus), hdus, [], True)
        if raw[257:262] == b"ustar" or raw.startswith(b"PK\x03\x04"):
            raise UnreadableError("an archive, not a spectrum. Unpack it first.")
        if not any(raw[:80]):
            raise UnreadableError(f"it begins with zeros. {AGAIN}")
        if is_votable(raw):
            table = read_votable(raw)
            return cls(Path(path), table.header, [table], [])
        lines = decode_lines(raw)
        found = (_CARD_LINE.fullmatch(line[:200]) for line in lines[:_HEADER_LINES])
        header = Header(f"{m[1]}={_as_card(m[2])}" for m in found if m)
        if ecsv := read_ecsv(lines):
            return cls(Path(path), Header.merged([ecsv.header, header]), [ecsv], [])
        return cls(Path(path), header, [], lines)

    def table_lines(self) -> list[str]:
        """Its lines of text, or its first table as such."""
        if not self.hdus:
            return self.lines
        if (table := next((hdu for hdu in self.hdus if hdu.is_table), None)) is None:
            raise UnreadableError("it has no table. Give a table or a text file.")
        return table_as_lines(table)

    def facts(self, key: str) -> list[str]:
        """What a recognition rule can test: a card, or one of the lower-case properties."""
        match key:
            case "file":
                return [self.path.name]
            case "first_line":
                return [line.strip() for line in self.lines[:1]]
            case "extension":
                return [hdu.name for hdu in self.hdus]
            case "image":
                return [hdu.name for hdu in self.hdus if hdu.shape]
            case "image_count":
                return [str(sum(bool(hdu.shape) for hdu in self.hdus))]
            case "column":
                return [name for hdu in self.hdus for name in hdu.columns]
            case "grid":
                return [self.grid]
            case "dimensions":
                return [str(len(hdu.shape)) for hdu in self.hdus[:1]]
        return [self.header.text(name) for name in self.header.keys(key.upper())]


def _as_card(value: str) -> str:
    """In text a value may have a decimal comma, or be a date whose slashes begin no comment."""
    value = value.lstrip('"')
    if re.fullmatch(r"[+-]?\d+,\d+", value):
        return value.replace(",", ".")
    return re.sub(r"^\d+/\w+/\d[^/']*", lambda date: f"'{date[0]}'", value)
