"""Results as an astropy table, and orbits as a table for a paper."""

from collections.abc import Iterable
from typing import Any

from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.settings import INDICATORS
from mlccf_cli.base.version import __version__
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.records.results import LineVelocity, Measurement, OrderVelocity
from mlccf_cli.report import columns, orbit_columns
from mlccf_cli.report.orbit_latex import latex_tables
from mlccf_cli.report.tables import FORMAT_VERSION, Columns, build_table


def to_table(
    results: Measurement | Iterable[Measurement] | Iterable[OrderVelocity] | Iterable[OrbitFit],
) -> Any:
    """Convert measured velocities or fitted orbits to an astropy table.

    Parameters
    ----------
    results : Measurement, OrderVelocity or OrbitFit, or an iterable of one of these kinds
        Measurements give the result table, and the ``orders`` of one give the per-order table;
        docs/reference.md lists the columns of both. Orbits give the table of docs/orbits.md.

    Returns
    -------
    astropy.table.Table
        A row for each result, with units, and with a mask where a number is missing. The columns
        of a second star or of the activity indicators appear only if some result has them.

    Raises
    ------
    MlccfError
        If the items are not results, or are of mixed kinds.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> results = mlccf.measure_series("sample_data/exposure_*.fits", "sample_data/template.fits")
    >>> table = mlccf.to_table(results)
    >>> print(len(table), table["rv_kms"].unit)
    8 km / s
    >>> table.write("rv.ecsv")
    """
    rows: list[Any] = list(results) if isinstance(results, Iterable) else [results]
    layout: Columns
    if all(isinstance(row, Measurement) for row in rows):
        two_stars = any(row.template2 or row.significance2 is not None for row in rows)
        indicators = any(getattr(row, x) is not None for row in rows for x in INDICATORS)
        layout = columns.result(
            stars=1 + two_stars + any(row.template3 for row in rows), indicators=indicators
        )
    elif all(isinstance(row, OrbitFit) for row in rows):
        layout = orbit_columns.orbit_layout(rows)
    elif all(isinstance(row, LineVelocity) for row in rows):
        layout = columns.PER_LINE
    elif all(isinstance(row, OrderVelocity) for row in rows):
        two_stars = any(row.rv2_kms is not None for row in rows)
        layout = columns.per_order(1 + two_stars + any(row.rv3_kms is not None for row in rows))
    else:
        raise MlccfError(
            "to_table takes results. Give what measure, measure_series or their like return."
        )
    table = build_table(layout, rows, str)
    table.meta.update(format_version=FORMAT_VERSION, version=__version__)
    return table


def to_latex(orbits: OrbitFit | Iterable[OrbitFit]) -> str:
    r"""Write fitted orbits as LaTeX, as ``mlccf orbit --format latex`` does.

    Parameters
    ----------
    orbits : OrbitFit, or an iterable of them
        What `fit_orbit` returns.

    Returns
    -------
    str
        A ``table`` for each object, with a row for each element and a column for each companion.
        It needs no package. Warnings and failures stand above it as comments.

    Raises
    ------
    MlccfError
        If the items are not orbits.

    Examples
    --------
    >>> import numpy as np
    >>> import mlccf_cli as mlccf
    >>> rng = np.random.default_rng(1)
    >>> time = 2460000 + np.sort(rng.uniform(0, 100, 30))
    >>> rv = 5 + 20 * np.sin(2 * np.pi * time / 12.3) + rng.normal(0, 0.1, 30)
    >>> table = {"bjd_tdb": time, "rv_kms": rv, "rv_err_kms": np.full(30, 0.1)}
    >>> text = mlccf.to_latex(mlccf.fit_orbit(table, period=12.3))
    >>> print(next(line for line in text.splitlines() if line.startswith("$P$")))
    $P$ (d) & $12.3$ (fixed) \\
    """
    rows = list(orbits) if isinstance(orbits, Iterable) else [orbits]
    if not all(isinstance(row, OrbitFit) for row in rows):
        raise MlccfError("to_latex takes orbits. Give what fit_orbit returns.")
    return latex_tables(rows)
