"""Orbits as tables for a paper, in LaTeX that needs no package."""

import re
import textwrap
from collections.abc import Iterator, Sequence

from mlccf_cli.base.text import escape_controls
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.report.orbit_listing import (
    ListedElement,
    Rounded,
    by_object,
    own_elements,
    shared_elements,
)

_UNITS = {
    "km/s": r"km\,s$^{-1}$",
    "m/s": r"m\,s$^{-1}$",
    "km/s a day": r"km\,s$^{-1}$\,d$^{-1}$",
    "m/s a day": r"m\,s$^{-1}$\,d$^{-1}$",
    "Msun": r"$M_\odot$",
    "Rsun": r"$R_\odot$",
    "Earths": r"$M_\oplus$",
    "Jupiters": r"$M_\mathrm{Jup}$",
}
_SPELLED = {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
}


def latex_tables(rows: Sequence[OrbitFit]) -> str:
    """A table for each object. What is not ``ok`` is said in comments above it."""
    return "\n".join(line for some in by_object(rows) for line in (*_object(some), ""))


def _object(rows: Sequence[OrbitFit]) -> Iterator[str]:
    for row in (x for x in rows if x.message):
        who = f"{row.object or 'Unnamed object'}, companion {row.companion}"
        text = escape_controls(f"{who}: {row.status}. {row.message}")
        yield from textwrap.wrap(text, 100, initial_indent="% ", subsequent_indent="% ")
    if not (rows := [x for x in rows if x.period_d is not None]):
        return
    first, count = rows[0], len(rows)
    errors = r"Medians and 68\% intervals" if first.samples else r"Errors are $1\sigma$"
    limits = r"; upper limits hold at 95\%" * any(x.k_upper_kms is not None for x in rows)
    of = f" of {_escaped(first.object)}" if first.object else ""
    yield r"\begin{table}"
    yield r"\centering"
    yield rf"\caption{{Orbital elements{of}, from {first.n_epochs} epochs. {errors}{limits}.}}"
    yield rf"\begin{{tabular}}{{l{'c' * count}}}"
    yield r"\hline"
    titles = [f"Companion {x.companion}" for x in rows] if count > 1 else ["Value"]
    yield " & ".join(["Parameter", *titles]) + r" \\"
    for lines in (own_elements(rows), shared_elements(rows)):
        yield r"\hline"
        yield from (_line(x, count) for x in lines)
    yield r"\hline"
    yield r"\end{tabular}"
    yield r"\end{table}"


def _line(element: ListedElement, count: int) -> str:
    unit = f" ({_UNITS.get(element.unit, element.unit)})" if element.unit else ""
    cells = [_number(x) if x else r"\dots" for x in element.cells]
    if len(cells) < count:
        cells = [rf"\multicolumn{{{count}}}{{c}}{{{cells[0]}}}"]
    return " & ".join([element.symbol + unit, *cells]) + r" \\"


def _number(number: Rounded) -> str:
    text = re.sub(r"e([-+])0*(\d+)", r" \\times 10^{\1\2}", number.value)
    if len(number.errors) == 1:
        text += rf" \pm {number.errors[0]}"
    elif number.errors:
        text += "^{{+{}}}_{{-{}}}".format(*number.errors)
    if number.power:
        text = rf"({text}) \times 10^{{{number.power}}}"
    return {"held": f"${text}$ (fixed)", "limit": f"$< {text}$"}.get(number.kind, f"${text}$")


def _escaped(text: str) -> str:
    return re.sub(
        r"[\\^~<>|&%$#_{}]", lambda x: _SPELLED.get(x[0], "\\" + x[0]), escape_controls(text)
    )
