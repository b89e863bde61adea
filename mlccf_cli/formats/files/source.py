"""A file's bytes, unzipped and within the limits, and errors that name the file."""

import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mlccf_cli.base.errors import MlccfError, UnreadableError
from mlccf_cli.base.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES, check_limit

AGAIN = "Copy it again, or wait until it is fully written."
_CHUNK = 2**24
_FITS, _GZIP = b"SIMPLE", b"\x1f\x8b"


@contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the path in front of any ``MlccfError`` raised in the block."""
    try:
        yield
    except MlccfError as error:
        error.args = (f"{os.fspath(path)}: {error}",)
        raise


def load_bytes(path: str | os.PathLike[str]) -> bytes:
    """A file's content, unzipped. Raises ``MlccfError`` if it is missing, empty or too large."""
    try:
        with Path(path).open("rb") as stream:
            size = os.fstat(stream.fileno()).st_size
            _check_size(size, stream.peek(len(_FITS)), "")
            raw = stream.read(size) if size else _read_capped(stream)  # A pipe has no size.
    except FileNotFoundError as error:
        raise UnreadableError("no such file. Check the path.") from error
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).lower()
        raise UnreadableError(f"{cause}. Give a file that you may read.") from error
    if raw.startswith(_GZIP):
        raw = _unzipped(raw)
    if not raw:
        raise UnreadableError(f"the file is empty. {AGAIN}")
    return raw


def _check_size(size: int, start: bytes, remark: str) -> None:
    if start.startswith((_FITS, _GZIP)):
        check_limit(f"bytes{remark}", size, MAX_FILE_BYTES)
    else:
        check_limit(f"bytes{remark} that are not FITS", size, MAX_TEXT_BYTES)


def _unzipped(raw: bytes) -> bytes:
    try:
        # A first pass keeps nothing, since the length that a gzip file states may be false.
        if len(raw) * 1100 > MAX_TEXT_BYTES:  # Deflate gains at most 1032 to 1.
            with gzip.GzipFile(fileobj=io.BytesIO(raw)) as stream:
                size, start = 0, stream.peek(len(_FITS))
                while chunk := stream.read(_CHUNK):
                    size += len(chunk)
                    _check_size(size, start, " or more unzipped")
        return gzip.decompress(raw)
    except (OSError, EOFError, zlib.error) as error:
        raise UnreadableError(f"the gzip file is truncated or damaged. {AGAIN}") from error


def _read_capped(stream: io.BufferedIOBase) -> bytes:
    content = bytearray()
    while chunk := stream.read(_CHUNK):
        content += chunk
        _check_size(len(content), bytes(content[: len(_FITS)]), " or more")
    return bytes(content)
