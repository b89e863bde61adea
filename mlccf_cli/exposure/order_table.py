"""A solution's rows, gathered into the orders that the user knows."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

from mlccf_cli.base.arrays import Floats, Ints
from mlccf_cli.base.doppler import error_to_kms, to_kms
from mlccf_cli.core.peak import average_velocities
from mlccf_cli.core.solution import Solution
from mlccf_cli.records.results import OrderVelocity, RowLabels


@dataclass(frozen=True)
class FileRows:
    """The rows that one file gave to a solution."""

    file: str
    rows: RowLabels
    left_out: dict[int, str] = field(default_factory=dict)


def tabulate_orders(
    sources: Sequence[FileRows], n_pixels: Floats | Ints, solution: Solution | None
) -> tuple[OrderVelocity, ...]:
    """Each order of each file: its status, and its own velocity if it has one."""
    result, start = [], 0
    for source in sources:
        rows = source.rows
        found = [
            OrderVelocity(file=source.file, order=n, status=s) for n, s in source.left_out.items()
        ]
        members = defaultdict(list)
        for i, number in enumerate(rows.order.tolist()):
            members[number].append(i)
        lows, highs = rows.wave_min_angstrom.tolist(), rows.wave_max_angstrom.tolist()
        for number, own in members.items():
            count = sum(int(n_pixels[start + i]) for i in own)
            status, velocity = _outcome([start + i for i in own], count, solution)
            found.append(
                OrderVelocity(
                    file=source.file,
                    order=number,
                    wave_min_angstrom=min(lows[i] for i in own),
                    wave_max_angstrom=max(highs[i] for i in own),
                    n_pixels=count,
                    status=status,
                    **velocity,
                )
            )
        result += sorted(found, key=lambda order: order.order)
        start += len(rows.order)
    return tuple(result)


def _outcome(
    rows: list[int], count: int, solution: Solution | None
) -> tuple[str, dict[str, float]]:
    """An order's status, and the weighted mean of its rows' velocities, less any rejected."""
    if solution is None:
        return "unused", {}
    if used := [row for row in rows if solution.used[row]]:
        status, rows = "used", used
    elif any(solution.rejected[row] for row in rows):
        status = "rejected"
    else:
        status = "unused" if count else "no_overlap"
    own = solution.own
    if not (rows := [row for row in rows if math.isfinite(own.lags[row])]):
        return status, {}
    lag, error = float(own.lags[rows[0]]), float(own.errors[rows[0]])
    if len(rows) > 1:
        lag, error = average_velocities(own.lags[rows], own.errors[rows])
    peak = min(sum(float(own.heights[row]) for row in rows) / len(rows), 1.0)
    return status, {"rv_kms": to_kms(lag), "rv_err_kms": error_to_kms(lag, error), "peak": peak}
