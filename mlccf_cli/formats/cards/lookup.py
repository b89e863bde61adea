"""Find a quantity in a header, by the cards that an instrument lists for it."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from mlccf_cli.formats.descriptions.instrument import Instrument
from mlccf_cli.formats.descriptions.schema import Card
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.fitsfile import Hdu
from mlccf_cli.formats.files.header import Header, Value, to_number

_AVERAGED = ("start", "mid", "mid_bjd", "berv")
_WORDS = ("object", "spectrograph", "arm", "mode", "era")
_MOST_VALUES = 10_000
"""Of an array that stands for a card. It has one for each order."""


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
    hdus: Sequence[Hdu] = ()

    @classmethod
    def of(cls, document: Document, instrument: Instrument) -> "CardLookup":
        """For a whole file."""
        parts = [*document.exposures] or [hdu.header for hdu in document.hdus[1:]]
        first_counts = instrument.first_card_counts
        return cls(document.header, instrument.cards, parts, first_counts, document.hdus)

    def hits(self, role: str) -> Iterator[CardValue]:
        """Each listed card that has one clear value, scaled. Several times or BERVs give a mean."""
        for card in self.cards.get(role, ()):
            name, values = self._values(self.header, card, as_text=role in _WORDS)
            numbers = [value for value in values if isinstance(value, float)]
            if role in _AVERAGED and numbers:
                numbers = [x for x in numbers if x] or numbers  # An order without light has zero.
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

    def doubled(self, role: str) -> str:
        """A listed card that is there twice with different values, and so was not believed."""
        keys = (key for card in self.cards.get(role, ()) for key in self.header.keys(card.card))
        return "" if self.first_counts else next(filter(self.header.ambiguous, keys), "")

    def _array(self, card: Card) -> list[Value]:
        """The numbers of a table's column, or of an image, in the HDU that the card names."""
        for hdu in (hdu for hdu in self.hdus if hdu.name == card.hdu):
            if hdu.shape or card.card in hdu.columns:
                values = np.ravel(hdu.image() if hdu.shape else hdu.column(card.card))
                if values.dtype.kind in "fiu":
                    numbers = values[np.isfinite(values)].astype(float)
                    return [x * card.scale + card.offset for x in numbers[:_MOST_VALUES].tolist()]
        return []

    def _values(
        self, header: Header, card: Card, *, as_text: bool = False
    ) -> tuple[str, list[Value]]:
        if card.hdu:
            return card.card, self._array(card)
        if "{" in card.card:
            return re.sub("[{}]", "", card.card), list(filter(None, [header.fill(card.card)]))
        keys = [
            key for key in header.keys(card.card) if self.first_counts or not header.ambiguous(key)
        ]
        values: list[Value] = [header.text(key) if as_text else header.get(key) for key in keys]
        if not keys:
            return card.card, []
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
