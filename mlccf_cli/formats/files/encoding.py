"""Decode a text file as people save it."""

import codecs
import re

from mlccf_cli.base.errors import UnreadableError
from mlccf_cli.base.limits import MAX_LINE_BYTES, MAX_TEXT_LINES, check_limit

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
"""For the bytes that are not UTF-8."""
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
_UTF16_ZEROS = 0.6
"""In UTF-16 that is mostly Latin letters, over this share of every other byte is zero."""


def decode(raw: bytes) -> str:
    """By the byte-order mark; else UTF-16 if every other byte is zero; else UTF-8 or Windows'."""
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    head = raw[:400]
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if zeros.count(0) > _UTF16_ZEROS * len(zeros):
            return raw.decode(encoding, "replace")
    text = raw.decode("utf-8", "surrogateescape")
    return text if text.isascii() else text.translate(_WINDOWS)


def decode_lines(raw: bytes) -> list[str]:
    """The lines of a text file, whatever its encoding and line ends."""
    if _CONTROL.search(decode(raw[:100_000]).rstrip("\0\x1a")):
        raise UnreadableError("neither FITS nor text. Convert it to one of them.")
    end = max(b"\n", b"\r", key=raw.count)
    check_limit("lines", raw.count(end), MAX_TEXT_LINES)
    # Only a line that holds a whole block can be too long.
    for block in range(0, len(raw), MAX_LINE_BYTES // 2):
        stop = raw.find(end, block)
        length = (len(raw) if stop < 0 else stop) - raw.rfind(end, 0, block) - 1
        check_limit("bytes in one line", length, MAX_LINE_BYTES)
    text = decode(raw).rstrip("\0\x1a")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").split("\n")
