"""The terminal view of ``mlccf info``: for each file, each fact beside its source."""

from collections.abc import Iterator, Sequence
from datetime import timedelta

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from mlccf_cli.base.text import escape_controls
from mlccf_cli.exposure.inspection import Inspection
from mlccf_cli.frames.earth import MJD_EPOCH
from mlccf_cli.report.terminal import STYLES


def details(rows: Sequence[Inspection], width: int) -> RenderableType:
    """For each file, a table of its facts and their sources, and any message."""
    parts: list[RenderableType] = []
    for row in rows:
        parts.append(
            Text(("\n" if parts else "") + escape_controls(row.file), "bold", overflow="fold")
        )
        table = Table.grid(padding=(0, 2))
        table.add_column(no_wrap=True)
        table.add_column(max_width=28, overflow="fold")
        table.add_column(style="dim", overflow="fold")
        for fact in _facts(row) if row.status != "failed" else ():
            table.add_row(*(Text(escape_controls(cell)) for cell in fact))
        parts += [Padding(table, (0, 0, 0, 2), expand=False)] if table.rows else []
        if row.message:
            message = escape_controls(row.message.removeprefix(f"{row.file}: "))
            note = Text.assemble((", ".join(row.flags), STYLES[row.status]), ": ", message)
            parts.append(Padding(note, (0, 0, 0, 2), expand=False))
    return Group(*parts)


def _facts(row: Inspection) -> Iterator[tuple[str, str, str]]:
    yield "instrument", row.instrument, row.layout
    yield "object", row.object or "unknown", row.object_source
    yield "orders", f"{row.n_orders}, {row.n_pixels:,} good pixels", row.flux_source
    yield "range", f"{row.wave_min_angstrom:.2f} to {row.wave_max_angstrom:.2f} A", row.wave_source
    if row.extras:
        yield "also used", "", row.extras
    yield "medium", row.medium, row.medium_source
    yield "frame", row.frame, row.frame_source
    if row.oxygen:
        yield "check", "", row.oxygen
    time = "unknown"
    if row.mid_mjd_utc is not None:
        middle = MJD_EPOCH + timedelta(seconds=round(row.mid_mjd_utc * 86_400))
        time = f"{middle:%Y-%m-%d %H:%M:%S} UTC"
    yield "time", time, row.time_source
    known = row.ra_deg is not None
    yield (
        "position",
        f"{row.ra_deg:.5f} {row.dec_deg:+.5f}" if known else "unknown",
        row.position_source,
    )
    site = "unknown"
    if row.height_m is not None:
        site = f"{row.longitude_deg:+.4f} {row.latitude_deg:+.4f} {row.height_m:.0f} m"
    yield "site", site, row.site_source
    if row.bjd_tdb is not None:
        yield "BJD (TDB)", f"{row.bjd_tdb:.6f}", "computed"
    for value, kind, source in (
        (row.header_berv_kms, "header", f"header, {row.header_berv_source}"),
        (row.computed_berv_kms, "computed", "computed"),
    ):
        if value is not None:
            yield "BERV", f"{value:+.5f} km/s", source + " (in use)" * (kind == row.berv_source)
