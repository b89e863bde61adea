"""What a person sees: tables that fit 80 columns, messages, and a progress bar."""

import codecs
import io
import os
import re
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console, Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from mlccf_cli.base.text import escape_controls, listed, shortened
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.records.results import Measurement
from mlccf_cli.report.tally import tally
from mlccf_cli.templates.catalogue import StarType

if TYPE_CHECKING:
    from mlccf_cli.simulation.paper import PaperFigure

View = Callable[[int], RenderableType]
"""Something to show, given the width of the screen."""
STYLES = {"ok": "green", "warning": "yellow", "failed": "red"}


def show(view: View) -> None:
    """Print a view at the terminal's width."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        codecs.register_error("mlccf", _one_letter_each)
        sys.stdout.reconfigure(errors="mlccf")
    console = Console(highlight=False)
    console.print(view(console.width))


def _one_letter_each(error: UnicodeError) -> tuple[str, int]:
    """For letters that the terminal lacks. The columns stay in line."""
    assert isinstance(error, UnicodeEncodeError)
    lacking = error.object[error.start : error.end]
    return "".join("~" if letter == "…" else "?" for letter in lacking), error.end


def as_text(view: View) -> bytes:
    """A view at 80 columns and without colour, for a file."""
    content = io.StringIO()
    Console(file=content, width=80, highlight=False, color_system=None).print(view(80))
    return content.getvalue().encode()


def results(rows: Sequence[Measurement], width: int) -> RenderableType:
    """The table, and under it each distinct message once."""
    cells = {"BJD (TDB)": [_number(row.bjd_tdb, 5) for row in rows]}
    first = _velocities([(row.rv_kms, row.rv_err_kms) for row in rows])
    if any(row.rv3_kms is not None for row in rows):
        for k in (1, 2, 3):
            mark = "" if k == 1 else k
            own = [(getattr(x, f"rv{mark}_kms"), getattr(x, f"rv{mark}_err_kms")) for x in rows]
            cells[f"RV{k} km/s"], cells[f"err{k}"] = _velocities(own)
        if width < 100:
            del cells["BJD (TDB)"]
    elif any(row.rv2_kms is not None for row in rows):
        second = _velocities([(row.rv2_kms, row.rv2_err_kms) for row in rows])
        cells |= {"RV1 km/s": first[0], "err1": first[1], "RV2 km/s": second[0], "err2": second[1]}
        cells["sig2"] = [_number(row.significance2, 1) for row in rows]
        if width < 90:
            cells["BJD (TDB)"] = [_number(row.bjd_tdb, 3) for row in rows]
    else:
        cells |= {"RV km/s": first[0], "error": first[1]}
        cells["signif"] = [_number(row.significance, 1) for row in rows]
        cells["ord"] = [str(row.n_orders or "") for row in rows]
    cells = {title: column for title, column in cells.items() if any(column)}
    statuses = [Text(row.status, STYLES[row.status]) for row in rows]
    taken = sum(2 + max(map(len, [title, *column])) for title, column in cells.items())
    room = width - taken - 2 - max([len("status"), *(len(row.status) for row in rows)])
    # The stars of one file go by their own names.
    objects = Counter(file for file, _ in {(row.file, row.object) for row in rows})
    files = _short_names([row.file for row in rows], max(room, 8))
    stars = _short_names([row.object.replace(os.sep, " ") for row in rows], max(room, 8))
    names = [(stars if objects[row.file] > 1 else files)[i] for i, row in enumerate(rows)]

    table = plain_table()
    table.add_column("file" if max(objects.values()) == 1 else "star", no_wrap=True)
    for title in cells:
        table.add_column(title, justify="right", no_wrap=True)
    table.add_column("status", no_wrap=True)
    for name, status, *numbers in zip(names, statuses, *cells.values(), strict=True):
        table.add_row(Text(name), *numbers, status)
    return Group(table, *_footnotes(rows), *causes(rows, names), last_line(rows, "measured"))


def _velocities(values: Sequence[tuple[float | None, float | None]]) -> list[list[str]]:
    """Velocities and errors, to two digits of the smallest error."""
    least = min((error for _, error in values if error is not None), default=1.0)
    decimals = next((n for n in range(2, 6) if least >= 10.0 ** (1 - n)), 6)
    return [[_number(pair[k], decimals) for pair in values] for k in range(2)]


def _footnotes(rows: Sequence[Measurement]) -> Iterator[RenderableType]:
    frames = sorted({row.frame for row in rows if row.rv_kms is not None})
    if frames:
        yield Text(f"Frame: {' and '.join(frames)}. Method: {rows[0].method}.", "dim")
    chosen = Counter(_template(row) for row in rows if row.rv_kms is not None and row.template)
    if chosen:
        names = [x + (f" ({n})" if len(chosen) > 1 else "") for x, n in chosen.most_common()]
        yield Text(escape_controls(f"Template: {shortened(names, 4)}."), "dim")
    pairs = {(r.ratio, r.vsini_kms, r.vsini2_kms): r for r in rows if r.ratio is not None}
    if len(pairs) == 1:
        (row,) = pairs.values()
        error = f" +- {row.ratio_err:.2g}" if row.ratio_err else ""
        spins = listed(
            "-" if v is None else f"{v:.1f}"
            for v in (row.vsini_kms, row.vsini2_kms, row.vsini3_kms)[: 2 + bool(row.ratio3)]
        )
        error += f"; third {row.ratio3:.3g}" if row.ratio3 else ""
        spun = "" if row.vsini_kms is row.vsini2_kms is None else f" vsini: {spins} km/s."
        yield Text(f"Light ratio: {row.ratio:.3g}{error}.{spun}", "dim")


def _template(row: Measurement) -> str:
    name = listed(os.path.basename(x) for x in (row.template, row.template2, row.template3) if x)
    widths = [f"vsini {row.vsini_kms:.3g} km/s"] if row.vsini_kms and not row.template2 else []
    widths += [f"R {row.resolution:,.0f}"] if row.resolution else []
    return f"{name} at {' and '.join(widths)}" if widths else name


def causes(
    rows: Sequence[Measurement | OrbitFit], names: Sequence[str]
) -> Iterator[RenderableType]:
    """Messages that differ only in their numbers have one cause, and the first speaks for all."""
    sharing: dict[tuple[Any, ...], list[tuple[str, str]]] = defaultdict(list)
    for row, name in zip(rows, names, strict=True):
        if message := row.message.removeprefix(f"{getattr(row, 'file', '')}: "):
            cause = re.sub(r"[-+]?\d[-\d.,:%]*", "", message) if row.status == "failed" else ""
            sharing[row.status, row.flags, cause].append((name, message))
    for (status, flags, _), (first, *others) in sharing.items():
        who = first[0] + (f" and {len(others)} more" if others else "")
        is_same = all(message == first[1] for _, message in others)
        who = f"All {len(rows)}" if is_same and others and len(others) + 1 == len(rows) else who
        yield Text.assemble("\n", f"{who}: " if who else "", (", ".join(flags), STYLES[status]))
        yield Padding(Text(escape_controls(first[1])), (0, 0, 0, 2), expand=False)


def last_line(rows: Sequence[Measurement | OrbitFit], done: str) -> Text:
    """The count of the rows by status."""
    gap = "\n" if any(row.message for row in rows) else ""
    return Text(gap + tally(Counter(row.status for row in rows), done=done))


def figures(rows: Sequence["PaperFigure"], width: int) -> RenderableType:
    """The results of the paper's experiments, beside the paper's own."""
    table = plain_table()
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


def built_in_types(types: Sequence[StarType], width: int) -> RenderableType:
    """The template library."""
    table = plain_table()
    for title in ("name", "type", "Angstrom", "zero point", "fitted to"):
        table.add_column(title, justify="right" if title == "zero point" else "left")
    for kind in types:
        span = "{:.0f}-{:.0f}".format(*kind.span)
        table.add_row(kind.name, kind.type, span, f"{kind.zero_point_kms:g} km/s", kind.source)
    note = "-t takes any spectral type, and gives the nearest. DATA_CREDITS.md has the sources."
    return Group(table, Text(note, "dim"))


def plain_table() -> Table:
    """A table with a rule under its titles, and no frame."""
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
    names = [escape_controls(path[folder:]) for path in paths]
    same = _shared_start(names) if len(names) > 1 else 0
    short = []
    for name in names:
        skip = min(same, len(name) - room + 1) if len(name) > room else 0
        name = "…" + name[skip:] if skip > 1 else name
        short.append(name if len(name) <= room else name[: room - 1] + "…")
    return short
