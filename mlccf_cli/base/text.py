"""Text that is safe to show."""

import hashlib
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

_LONGEST_NAME_BYTES = 100


def escape_controls(value: str) -> str:
    """Text with escapes in place of control codes, so that a header cannot steer a terminal."""
    if value.isprintable():
        return value
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in value)


def as_file_name(name: str) -> str:
    """An object's name in the letters of its own script, and signs that any file system takes."""
    letters = unicodedata.normalize("NFC", name)
    kept = "".join(c if c in "+.-" or unicodedata.category(c)[0] in "LMN" else " " for c in letters)
    plain = re.sub(" +", "_", kept).strip("._").encode()[:_LONGEST_NAME_BYTES]
    return plain.decode(errors="ignore") or "unnamed"


def as_file_names(names: Iterable[str]) -> dict[str, str]:
    """A file name for each object. Those that would share one get a mark of their whole name."""
    plain = {name: as_file_name(name) for name in names}
    counts = Counter(x.casefold() for x in plain.values())
    return {
        name: f"{x}_{hashlib.sha256(ascii(name).encode()).hexdigest()[:8]}"
        if counts[x.casefold()] > 1
        else x
        for name, x in plain.items()
    }


def listed(items: Iterable[str]) -> str:
    """As in a sentence: ``a, b and c``."""
    *first, last = list(items) or [""]
    return f"{', '.join(first)} and {last}" if first else last


def shortened(names: Sequence[str], most: int = 8) -> str:
    """The first few, and the number of the rest."""
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def with_error(value: float | None, error: float | None) -> str:
    """A number to two digits of its error; to six of its own if it has none."""
    if value is None or not error or not math.isfinite(error):
        return "" if value is None else f"{value:.6g}" if abs(value) < 1e6 else f"{value:.5f}"
    decimals = min(max(1 - math.floor(math.log10(error)), 0), 12)
    return f"{value:.{decimals}f} +- {error:.{decimals}f}"
