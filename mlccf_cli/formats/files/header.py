"""Header cards, parsed only when asked for, so that a malformed one harms nothing else.

Astropy takes over 20 ms for the 2700 cards of a HARPS file and the 288 that are needed, which would
be a third of the whole measurement.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import date
from fnmatch import filter as matching
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

Value = str | float | bool | None

_STRING = re.compile(r"\s*'((?:[^']|'')*)'(.*)", re.DOTALL)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ED][+-]?\d+)?", re.IGNORECASE)
_FIELD = re.compile(r"\{([\w -]+)\}")
_FORTRAN = str.maketrans("Dd", "ee")


def to_number(value: Value) -> float | None:
    """A finite number, also from text."""
    if isinstance(value, str) and _NUMBER.fullmatch(value := value.strip()):
        value = float(value.translate(_FORTRAN))
    return value if isinstance(value, float) and math.isfinite(value) else None


@lru_cache(maxsize=16_384)
def _key(start: str) -> str | None:
    """From what precedes a card's equals sign. The files of a night all have the same ones."""
    if start.startswith(("CONTINUE", "COMMENT", "HISTORY", "        ")):
        return None
    return " ".join(start.upper().removeprefix("HIERARCH").split())


class Header:
    """Keys are upper case, without HIERARCH. Of repeated cards, the first counts."""

    def __init__(self, cards: Iterable[str] = ()) -> None:
        self._cards: dict[str, list[list[str]]] = {}
        last: list[str] = []
        for card in cards:
            start, equals, rest = card.partition("=")
            key = _key(start) if equals else None
            if key is not None:
                self._cards.setdefault(key, []).append(last := [rest])
            elif card.startswith("CONTINUE"):
                last.append(card[8:])
            else:
                last = []

    def __len__(self) -> int:
        return len(self._cards)

    def __contains__(self, key: str) -> bool:
        return key in self._cards

    @classmethod
    def of(cls, cards: Any) -> "Header":
        """From anything like a dictionary. Values that no card could hold are left out."""
        lines = []
        for key in cards:
            # Astropy may be unable to parse one card, which must harm no other.
            with suppress(Exception):
                lines += [f"{key}={text}" for text in _card_text(cards[key])]
        return cls(lines)

    def without(self, pattern: re.Pattern[str]) -> "Header":
        """Less the cards whose keys match."""
        result = Header()
        result._cards = {key: x for key, x in self._cards.items() if not pattern.fullmatch(key)}
        return result

    @classmethod
    def merged(cls, headers: Iterable["Header"]) -> "Header":
        """Each key from the first header that has it."""
        result = cls()
        for header in reversed(list(headers)):
            result._cards.update(header._cards)
        return result

    def keys(self, pattern: str) -> list[str]:
        """The keys that match a name, in which * and ? are wild."""
        if "*" in pattern or "?" in pattern:
            word = max(re.split(r"\[.*\]|[*?]", pattern), key=len)
            return matching([key for key in self._cards if word in key], pattern)
        return [pattern] if pattern in self._cards else []

    def get(self, key: str) -> Value:
        """None if the card is missing, empty or malformed."""
        return _parse(self._cards[key][0])[0] if key in self._cards else None

    def values(self, key: str) -> list[Value]:
        """The card's value, each time that it stands in the header."""
        return [_parse(card)[0] for card in self._cards.get(key, [])]

    def text(self, key: str) -> str:
        """A card's value as text; empty if there is none."""
        value = self.get(key)
        if isinstance(value, bool):
            return "T" if value else "F"
        if not isinstance(value, float):
            return (value or "").strip()
        word = self._cards[key][0][0].partition("/")[0].strip()
        # A catalogue's number may have more digits than a float keeps.
        return word if word.isdecimal() and word[0] != "0" else f"{value:.15g}"

    def fill(self, text: str) -> str:
        """The text with each ``{KEY}`` replaced by that card's value; empty if one is missing."""
        if not all(self.text(key.upper()) for key in _FIELD.findall(text)):
            return ""
        return _FIELD.sub(lambda match: self.text(match[1].upper()), text)

    def number(self, key: str) -> float | None:
        """A card's value as a finite number, also if it is quoted."""
        return to_number(self.get(key))

    def comment(self, key: str) -> str:
        """What follows a card's value."""
        return _parse(self._cards[key][0])[1] if key in self._cards else ""

    def damaged(self, key: str) -> bool:
        """Whether the card has something after its equals sign that is no value."""
        return self.get(key) is None and self._cards[key][0][0].lstrip()[:1] == "'"

    def ambiguous(self, key: str) -> bool:
        """Whether the card is there more than once, with different values."""
        return len(self._cards.get(key, ())) > 1 and len(set(self.values(key))) > 1


def _parse(parts: list[str]) -> tuple[Value, str]:
    if not parts[0].lstrip().startswith("'"):
        word, _, comment = (part.strip() for part in parts[0].partition("/"))
        number = to_number(word)
        return (
            {"T": True, "F": False}.get(word, word or None) if number is None else number
        ), comment
    value = comment = ""
    for part in parts:
        if not (match := _STRING.match(part)):
            return None, ""
        value = value.removesuffix("&") + match[1].replace("''", "'").rstrip(" ")
        comment = match[2].strip(" /")
        if not value.endswith("&"):
            break
    return value, comment


def _card_text(value: Any) -> list[str]:
    if hasattr(value, "isot"):  # A time of astropy.
        value = value.utc.isot + "Z"
    elif hasattr(value, "unit") and value.unit.physical_type in ("time", "angle"):
        value = value.to_value("s" if value.unit.physical_type == "time" else "deg")
    value = getattr(value, "value", value)
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool):
        return ["T" if value else "F"]
    if isinstance(value, Real):
        return [str(value) if isinstance(value, Integral) else repr(float(value))]
    if isinstance(value, bytes | date):
        value = value.decode("latin-1") if isinstance(value, bytes) else value.isoformat()
    return ["'{}'".format(value.replace("'", "''"))] if isinstance(value, str) else []
