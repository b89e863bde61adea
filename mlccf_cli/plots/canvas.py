"""A figure the shape of a slide, drawn with no display."""

import io
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import write_whole
from mlccf_cli.base.text import escape_controls

# Under cron, a word about the font cache would be a mail.
logging.getLogger("matplotlib").setLevel(logging.ERROR)

FIRST, SECOND, DOUBT, GREY, INK = "#0072B2", "#D55E00", "#E69F00", "#8C8C8C", "#222222"
"""From the palette of Okabe and Ito, which the colour-blind can tell apart."""
AIR, SKY, THIRD = "#009E73", "#CC79A7", "#56B4E9"

VELOCITY = "velocity (km/s)"
_STYLE = {
    "font.size": 12,
    "axes.titlesize": 12.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-7, 8),
    "legend.frameon": False,
    "legend.fontsize": 11,
    "lines.linewidth": 1.4,
    "text.parse_math": False,
}


@contextmanager
def figure(path: Path, title: str, size: tuple[float, float] = (12.8, 7.2)) -> Iterator[Any]:
    """Yields a figure to draw in, and saves it as a PNG when the block ends."""
    import matplotlib
    from matplotlib.figure import Figure

    matplotlib.rcdefaults()
    matplotlib.rcParams.update(_STYLE)
    with warnings.catch_warnings(action="ignore"):
        drawing = Figure(figsize=size, dpi=125, layout="constrained")
        lines = (escape_controls(line) for line in title.split("\n"))
        text = "\n".join(line if len(line) < 110 else line[:108] + "…" for line in lines)
        drawing.suptitle(text, x=0.01, ha="left", size=14)
        yield drawing
        content = io.BytesIO()
        drawing.savefig(content, format="png", pil_kwargs={"compress_level": 3})
    write_whole(path, content.getvalue())


def say(axes: Any, text: str) -> None:
    """In place of a panel that has nothing to show."""
    axes.text(0.5, 0.5, text, ha="center", va="center", color=GREY, transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def unit_for(span_kms: float) -> tuple[float, str]:
    """The factor and name of the unit in which such a span of velocities reads best."""
    return (1000.0, "m/s") if span_kms < 1 else (1.0, "km/s")


def need_matplotlib() -> None:
    """Say so before any work is done."""
    if find_spec("matplotlib") is None:
        raise MlccfError("--plot needs matplotlib. Install it with: pip install matplotlib")
