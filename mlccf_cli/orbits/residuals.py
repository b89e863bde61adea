"""Each epoch with its phases, its model and its residual."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.orbits.fit import SystemFit
from mlccf_cli.records.orbits import OrbitFit


def residual_columns(fit: SystemFit, rows: Sequence[OrbitFit]) -> dict[str, Any]:
    """In the sequence of time. The model includes the activity's most likely course."""
    points = fit.points
    bjd, activity = np.array([x.bjd for x in points.epochs]), fit.noise.activity(fit.residual)
    residual = fit.residual - activity

    def by_epoch(values: Floats, star: int) -> Floats:
        column = np.full(len(bjd), np.nan)
        column[points.epoch[points.star == star]] = values[points.star == star]
        return column

    columns: dict[str, Any] = {"bjd_tdb": bjd}
    for row in rows:
        assert row.period_d and row.t_peri_bjd is not None
        name = "phase" if row is rows[0] else f"phase{row.companion}"
        columns[name] = (bjd - row.t_peri_bjd) / row.period_d % 1
    for star, tag in enumerate(("", "2")[: points.n_stars]):
        each = {
            f"rv{tag}_kms": points.rv,
            f"rv{tag}_err_kms": points.error,
            f"model{tag}_kms": points.rv - residual,
            f"residual{tag}_kms": residual,
            **({f"activity{tag}_kms": activity} if fit.noise.process else {}),
        }
        columns |= {name: by_epoch(values, star) for name, values in each.items()}
    columns["instrument"] = np.array([x.instrument for x in points.epochs])
    columns["file"] = np.array([x.label * (x.label != f"{x.bjd:.5f}") for x in points.epochs])
    order = np.argsort(bjd, kind="stable")
    return {name: column[order] for name, column in columns.items()}
