"""A solution's rows, gathered into the orders that the user knows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mlccf_cli.arrays import Floats, Ints
from mlccf_cli.core.peak import average_velocities
from mlccf_cli.core.solution import Solution
from mlccf_cli.doppler import error_to_kms, to_kms
from mlccf_cli.results import OrderVelocity, Rows


@dataclass(frozen=True)
class Source:
    """The rows that one file gave to a solution."""

    file: str
    rows: Rows
    left_out: dict[int, str] = field(default_factory=dict)


def order_table(
    sources: Sequence[Source], n_pixels: Floats | Ints, solution: Solution | None
) -> tuple[OrderVelocity, ...]:
    result, start = [], 0
    for source in sources:
        rows = source.rows
        found = [
            OrderVelocity(file=source.file, order=n, status=s) for n, s in source.left_out.items()
        ]
        for number in np.unique(rows.order).tolist():
            own = np.flatnonzero(rows.order == number)
            order = OrderVelocity(
                file=source.file,
                order=number,
                wave_min_angstrom=float(rows.wave_min_angstrom[own].min()),
                wave_max_angstrom=float(rows.wave_max_angstrom[own].max()),
                n_pixels=int(n_pixels[start + own].sum()),
                status="unused",
            )
            found.append(_with_velocity(order, start + own, solution) if solution else order)
        result += sorted(found, key=lambda order: order.order)
        start += len(rows.order)
    return tuple(result)


def _with_velocity(order: OrderVelocity, rows: Ints, solution: Solution) -> OrderVelocity:
    """An order's own velocity: the weighted mean over its rows, without any that were rejected."""
    if solution.used[rows].any():
        status, rows = "used", rows[solution.used[rows]]
    elif solution.rejected[rows].any():
        status = "rejected"
    else:
        status = "unused" if order.n_pixels else "no_overlap"
    own = solution.own
    rows = rows[np.isfinite(own.lags[rows])]
    if not len(rows):
        return replace(order, status=status)
    lag, error = average_velocities(own.lags[rows], own.errors[rows])
    return replace(
        order,
        rv_kms=to_kms(lag),
        rv_err_kms=error_to_kms(lag, error),
        peak=min(float(own.heights[rows].mean()), 1.0),
        status=status,
    )
