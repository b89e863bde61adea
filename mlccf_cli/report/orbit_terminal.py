"""Orbits as a person sees them in a terminal."""

from collections.abc import Sequence

from rich.console import Group, RenderableType
from rich.text import Text

from mlccf_cli.base.text import escape_controls, with_error
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.report.terminal import STYLES, causes, last_line, plain_table

_ELEMENTS = {
    "period{}_d": ("period", "d"),
    "t_peri{}_bjd": ("periastron", "BJD"),
    "e{}": ("e", ""),
    "omega{}_deg": ("omega", "deg"),
    "k{}_kms": ("K", "km/s"),
    "k2{}_kms": ("K2", "km/s"),
    "gamma{}_kms": ("gamma", "km/s"),
    "trend{}_kms_d": ("trend", "km/s a day"),
    "mass_function{}_msun": ("mass function", "Msun"),
    "mass_ratio{}": ("M2 / M1", ""),
    "m1_sin3i{}_msun": ("M1 sin^3 i", "Msun"),
    "m2_sin3i{}_msun": ("M2 sin^3 i", "Msun"),
}


def orbits(rows: Sequence[OrbitFit], width: int) -> RenderableType:
    """Each object's elements, as a paper lists them."""
    parts: list[RenderableType] = []
    for row in (x for x in rows if x.period_d is not None):
        table = plain_table()
        table.add_column(Text(escape_controls(row.object or "unnamed")))
        table.add_column(f"{row.n_epochs} epochs", justify="right")
        table.add_column(Text(row.status, STYLES[row.status]))
        for name, (label, unit) in _ELEMENTS.items():
            if text := with_error(*(getattr(row, name.format(x)) for x in ("", "_err"))):
                table.add_row(label, text, unit)
        table.add_row("jitter; rms", f"{row.jitter_kms:.2g}; {row.rms_kms:.2g}", "km/s")
        table.add_row("false alarm", f"{row.fap:.1g}" if row.fap else "< 1e-300", "")
        parts += [Text("")] * bool(parts) + [table]
        if row.zero_points:
            parts.append(
                Text(escape_controls(f"Zero points, km/s: {', '.join(row.zero_points)}."), "dim")
            )
    names = [escape_controls(row.object) for row in rows]
    return Group(*parts, *causes(rows, names), last_line(rows, "fitted"))
