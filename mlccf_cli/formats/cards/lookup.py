"""Find a quantity in a header, by the cards that an instrument lists for it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from mlccf_cli.formats.descriptions.schema import Card
from mlccf_cli.formats.files.header import Header, Value, to_number

_AVERAGED = ("start", "mid", "berv")


@dataclass(frozen=True)
class CardValue:
    """A value that was found, with the card's name and its description."""

    key: str
    value: Value
    card: Card


@dataclass(frozen=True)
class CardLookup:
    """A header, with the cards that an instrument lists for each quantity."""

    header: Header
    cards: Mapping[str, tuple[Card, ...]]
    parts: Sequence[Header] = ()
    """The headers that describe the exposures of a co-add, among others."""
    first_counts: bool = False
    """Of a repeated card with different values. Otherwise none is believed."""

    def hits(self, role: str) -> Iterator[CardValue]:
        """Each listed card that has one clear value, scaled. Several times or BERVs give a mean."""
        for card in self.cards.get(role, ()):
            name, values = self._values(self.header, card, as_text=role == "object")
            numbers = [value for value in values if isinstance(value, float)]
            if role in _AVERAGED and numbers:
                yield CardValue(name, sum(numbers) / len(numbers), card)
            elif len(set(values)) == 1 or (values and role in _AVERAGED):
                yield CardValue(name, values[0], card)

    def every(self, role: str) -> list[CardValue]:
        """All values of the listed cards: in the parts, or if they have none, in the header."""
        for headers in (self.parts, [self.header]) if role in self.cards else ():
            found = [
                CardValue(card.card, value, card)
                for card in self.cards[role]
                for header in headers
                for value in self._values(header, card)[1]
            ]
            if found:
                return found
        return []

    def number(self, role: str, low: float, high: float) -> tuple[float | None, str]:
        """The first value within bounds, and its card. Placeholders like -9999 fall outside."""
        for hit in self.hits(role):
            if isinstance(hit.value, float) and low <= hit.value <= high:
                return hit.value, hit.key
        return None, ""

    def text(self, role: str) -> tuple[str, str]:
        """The first value as text, and its card."""
        return next(((str(hit.value).strip(), hit.key) for hit in self.hits(role)), ("", ""))

    def _values(
        self, header: Header, card: Card, *, as_text: bool = False
    ) -> tuple[str, list[Value]]:
        if "{" in card.card:
            return re.sub("[{}]", "", card.card), list(filter(None, [header.fill(card.card)]))
        keys = [
            key for key in header.keys(card.card) if self.first_counts or not header.ambiguous(key)
        ]
        values: list[Value] = [header.text(key) if as_text else header.get(key) for key in keys]
        if card.pattern:
            texts = (header.text(key) for key in keys)
            values = [m[m.lastindex or 0] for t in texts for m in re.finditer(card.pattern, t)]
        values = [value for value in values if value is not None and str(value).strip()]
        if not as_text:
            scale = card.scale * (header.number(card.times) or 1.0)
            numbers = zip(values, map(to_number, values), strict=True)
            values = [value if n is None else n * scale + card.offset for value, n in numbers]
            # Beside numbers, text is a placeholder.
            values = [value for value in values if isinstance(value, float)] or values
        return keys[0] if len(keys) == 1 else card.card, values
