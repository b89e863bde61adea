"""A table as cells of text, whatever it was read from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class CellTable:
    """A table as text, before any column has a meaning."""

    titles: list[str]
    """Empty where the table has none."""
    rows: dict[str, list[str]]
    """By the place of each, like ``line 3``. All are equally long."""
    units: Mapping[int, str] = field(default_factory=dict)
    descriptions: Mapping[int, str] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    """The lines above the table."""

    @property
    def width(self) -> int:
        """The number of columns."""
        return len(self.titles or next(iter(self.rows.values()), ()))

    def column(self, place: int) -> list[str]:
        """The cells of one column."""
        return [cells[place] for cells in self.rows.values()]


def cells_of_records(records: Iterable[Mapping[str, Any]]) -> CellTable:
    """From a dictionary for each row."""
    records = list(records)
    titles = list(dict.fromkeys(title for record in records for title in record))
    rows = ([_text(record.get(title)) for title in titles] for record in records)
    return CellTable(titles, numbered(rows))


def cells_of_columns(columns: Mapping[str, Sequence[Any]], units: Sequence[str]) -> CellTable:
    """From equally long columns, with None for an empty cell."""
    rows = (list(map(_text, row)) for row in zip(*columns.values(), strict=True))
    return CellTable(list(columns), numbered(rows), dict(enumerate(units)))


def _text(value: Any) -> str:
    return (
        ""
        if value is None
        else (value.decode() if isinstance(value, bytes) else str(value)).strip()
    )


def numbered(rows: Iterable[list[str]]) -> dict[str, list[str]]:
    """Rows under their places."""
    return {f"row {i}": cells for i, cells in enumerate(rows, start=1)}
