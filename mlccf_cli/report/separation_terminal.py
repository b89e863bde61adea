"""What a person sees of a disentangled series: the orbit, the warnings, and what was assumed."""

from collections import Counter

from rich.console import Group, RenderableType
from rich.padding import Padding
from rich.text import Text

from mlccf_cli.base.text import escape_controls
from mlccf_cli.records.separation import Disentangled
from mlccf_cli.report import orbit_terminal


def summary(found: Disentangled, width: int) -> RenderableType:
    """For a terminal of this width."""
    parts = [orbit_terminal.orbits([found.orbit], width), Text("")] if found.orbit.period_d else []
    flags = Counter(x for row in found.results if row.status != "ok" for x in row.flags)
    if flags:
        counts = ", ".join(f"{flag} {count}" for flag, count in flags.most_common())
        parts.append(Text(f"Flags among {len(found.results)} exposures: {counts}.", "yellow"))
    lines = (
        Padding(Text(escape_controls(x)), (0, 0, 0, 2), expand=False) for x in found.assumptions
    )
    return Group(*parts, Text("Assumed, since the series cannot give them:"), *lines)
