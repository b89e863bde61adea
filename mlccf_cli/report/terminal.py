"""What a person sees: tables that fit 80 columns, messages, and a progress bar."""

import io
import os
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import groupby
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console, Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from mlccf_cli.report.tables import visible
from mlccf_cli.results import Measurement

if TYPE_CHECKING:
    from mlccf_cli.simulation.paper import Figure

STYLES = {"ok": "green", "warning": "yellow", "failed": "red"}
View = Callable[[int], RenderableType]
"""Something to show, given the width of the screen."""


def show(view: View) -> None:
    console = Console(highlight=False)
    console.print(view(console.width))


def as_text(view: View) -> bytes:
    content = io.StringIO()
    Console(file=content, width=80, highlight=False, color_system=None).print(view(80))
    return content.getvalue().encode()


def results(rows: Sequence[Measurement], width: int) -> RenderableType:
    """The table, and under it each distinct message once."""
    errors = [row.rv_err_kms for row in rows if row.rv_err_kms is not None]
    least = min(errors, default=1.0)
    decimals = next((n for n in range(2, 6) if least >= 10.0 ** (1 - n)), 6)
    cells = {
        "BJD (TDB)": [_number(row.bjd_tdb, 5) for row in rows],
        "RV km/s": [_number(row.rv_kms, decimals) for row in rows],
        "error": [_number(row.rv_err_kms, decimals) for row in rows],
        "signif": [_number(row.significance, 1) for row in rows],
        "ord": [str(row.n_orders or "") for row in rows],
    }
    cells = {title: column for title, column in cells.items() if any(column)}
    statuses = [Text(row.status, STYLES[row.status]) for row in rows]
    taken = sum(2 + max(map(len, [title, *column])) for title, column in cells.items())
    room = width - taken - 2 - max([len("status"), *(len(row.status) for row in rows)])
    names = _short_names([row.file for row in rows], max(room, 12))

    table = _table()
    table.add_column("file", no_wrap=True)
    for title in cells:
        table.add_column(title, justify="right", no_wrap=True)
    table.add_column("status", no_wrap=True)
    for name, status, *numbers in zip(names, statuses, *cells.values(), strict=True):
        table.add_row(Text(name), *numbers, status)
    return Group(table, *_footnotes(rows, names))


def _footnotes(rows: Sequence[Measurement], names: Sequence[str]) -> Iterator[RenderableType]:
    frames = sorted({row.frame for row in rows if row.rv_kms is not None})
    if frames:
        yield Text(f"Frame: {' and '.join(frames)}. Method: {rows[0].method}.", "dim")
    sharing = defaultdict(list)
    for row, name in zip(rows, names, strict=True):
        if row.message:
            sharing[row.status, row.flags, row.message.removeprefix(f"{row.file}: ")].append(name)
    for (status, flags, message), files in sharing.items():
        who = files[0] + (f" and {len(files) - 1} more" if len(files) > 1 else "")
        who = "All files" if len(files) == len(rows) > 1 else who
        yield Text.assemble("\n", f"{who}: ", (", ".join(flags), STYLES[status]))
        yield Padding(Text(visible(message)), (0, 0, 0, 2), expand=False)


def figures(rows: Sequence["Figure"], width: int) -> RenderableType:
    table = _table()
    table.add_column("Zucker (2003)")
    table.add_column("mlccf", justify="right")
    table.add_column("paper", justify="right")
    for experiment, group in groupby(rows, lambda figure: figure.experiment):
        table.add_row(Text(experiment, "bold"))
        for figure in group:
            decimals = 1 if (figure.paper or 0) > 5 else 3
            numbers = (_number(x, decimals) or "-" for x in (figure.measured, figure.paper))
            table.add_row(Text("  " + figure.quantity), *numbers)
    note = "For error / sigma, the paper's figure is the unit Gaussian that it draws."
    return Group(table, Text(note, "dim"))


@contextmanager
def progress(title: str, total: float, *, enabled: bool) -> Iterator[Callable[[float], None]]:
    """Yields a function that advances the bar. There is a bar only on a terminal."""
    if not (enabled and sys.stderr.isatty()):
        yield lambda amount: None
        return
    from rich import progress as bars

    with bars.Progress(
        bars.TextColumn(title),
        bars.BarColumn(),
        bars.MofNCompleteColumn() if total > 1 else bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left"),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(title, total=total)
        yield lambda amount: bar.advance(task, amount)


def _table() -> Table:
    return Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)


def _number(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{value:z.{decimals}f}"


def _shared_start(words: Sequence[str]) -> int:
    first, last = min(words), max(words)
    return next((i for i, letter in enumerate(first) if letter != last[i]), len(first))


def _short_names(paths: Sequence[str], room: int) -> list[str]:
    """Drop the common folder. If names are still too long, keep the part in which they differ."""
    paths = [
        f"{os.path.basename(path.split(';')[0])} +{path.count(';')}" if ";" in path else path
        for path in paths
    ]
    trimmed = [path.rstrip(os.sep) for path in paths]
    folder = trimmed[0].rfind(os.sep, 0, _shared_start(trimmed)) + 1
    names = [visible(path[folder:]) for path in paths]
    same = _shared_start(names) if len(names) > 1 else 0
    short = []
    for name in names:
        skip = min(same, len(name) - room + 1) if len(name) > room else 0
        name = "…" + name[skip:] if skip > 1 else name
        short.append(name if len(name) <= room else name[: room - 1] + "…")
    return short
