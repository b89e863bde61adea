"""Orbits as a person sees them in a terminal."""

from collections import Counter
from collections.abc import Iterator, Sequence

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.text import Text

from mlccf_cli.base.text import escape_controls
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.report.orbit_listing import (
    ListedElement,
    Rounded,
    by_object,
    own_elements,
    shared_elements,
)
from mlccf_cli.report.terminal import STYLES, causes, last_line, plain_table

_LABEL_AND_UNIT = 26
"""The columns that are not left for the companions."""


def orbits(rows: Sequence[OrbitFit], width: int) -> RenderableType:
    """Each object's elements, as a paper lists them; then the objects that have none."""
    parts: list[RenderableType] = []
    names, bare = [], []
    for some in by_object(rows):
        name = escape_controls(some[0].object)
        names += [
            f"{name} companion {x.companion}".strip() if len(some) > 1 else name for x in some
        ]
        if found := [x for x in some if x.period_d is not None]:
            parts += [Text("")] * bool(parts) + list(_object(found, width))
        elif some[0].p_constant is not None:
            bare.append(some[0])
    if bare:
        table = plain_table()
        table.add_column("without an orbit")
        table.add_column("epochs", justify="right")
        table.add_column("p_constant", justify="right")
        for row in bare:
            table.add_row(_name(row), str(row.n_epochs), _odds(row.p_constant, 2))
        parts += [Text("")] * bool(parts) + [table]
    return Group(*parts, *_messages(rows, names), last_line(rows, "fitted"))


def _messages(rows: Sequence[OrbitFit], names: Sequence[str]) -> Iterator[RenderableType]:
    """Each orbit has its own, since they name periods. Failures of one kind are said once."""
    sharing = Counter((row.object, row.message) for row in rows)
    for row, name in zip(rows, names, strict=True):
        if (
            row.period_d is not None
            and row.message
            and (count := sharing.pop((row.object, row.message), 0))
        ):
            who = name + (f" and {count - 1} more" if count > 1 else "")
            yield Text.assemble(
                "\n", f"{who}: " if who else "", (", ".join(row.flags), STYLES[row.status])
            )
            yield Padding(Text(escape_controls(row.message)), (0, 0, 0, 2), expand=False)
    failed = [i for i, row in enumerate(rows) if row.period_d is None]
    yield from causes([rows[i] for i in failed], [names[i] for i in failed])


def _object(rows: Sequence[OrbitFit], width: int) -> Iterator[RenderableType]:
    """As many companions side by side as there is room for."""
    lines, first = own_elements(rows), rows[0]
    lines.append(ListedElement("false alarm", "", "", [Rounded(_odds(x.fap, 1)) for x in rows]))
    widest = max(len(_number(x)) for line in lines for x in line.cells)
    room = max((width - _LABEL_AND_UNIT) // (widest + 2), 1)
    for start in range(0, len(rows), room):
        some, table = rows[start : start + room], plain_table()
        table.add_column(_name(first), overflow="fold")
        for row in some:
            title = f"companion {row.companion}" if len(rows) > 1 else f"{row.n_epochs} epochs"
            table.add_column(title, justify="right", no_wrap=True)
        table.add_column("", no_wrap=True)
        table.add_row("status", *(Text(x.status, STYLES[x.status]) for x in some))
        for line in lines:
            table.add_row(line.label, *map(_number, line.cells[start : start + room]), line.unit)
        if start + room >= len(rows):
            if len(rows) > 1:
                table.add_section()
                table.add_row("epochs", str(first.n_epochs))
            for line in shared_elements(rows):
                table.add_row(
                    line.label, _number(line.cells[0]), *[""] * (len(some) - 1), line.unit
                )
        yield from [Text("")] * bool(start) + [table]
    if first.zero_points:
        yield Text(escape_controls(f"Zero points, km/s: {', '.join(first.zero_points)}."), "dim")
    if first.samples:
        yield Text(f"Medians and 68% intervals of {len(first.samples['k_kms'])} samples.", "dim")


def _name(row: OrbitFit) -> Text:
    return Text(escape_controls(row.object or "unnamed"))


def _odds(value: float | None, digits: int) -> str:
    return f"{value:.{digits}g}" if value and value > 1e-99 else "< 1e-99"


def _number(number: Rounded | None) -> str:
    if number is None:
        return ""
    signs = ("+- ",) if len(number.errors) == 1 else ("+", "-")
    text = " ".join([number.value, *(x + y for x, y in zip(signs, number.errors, strict=False))])
    text = f"({text})e{number.power}" if number.power else text
    return {"held": f"{text} (held)", "limit": f"< {text}"}.get(number.kind, text)
