"""Fit orbits to tables of velocities. ``mlccf orbit`` goes through ``run_orbits`` too."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from mlccf_cli.api.options import ORBIT_OPTIONS, check_options
from mlccf_cli.base.errors import MlccfError, no_such_object
from mlccf_cli.base.files import is_path
from mlccf_cli.base.flags import FAILED, Note
from mlccf_cli.base.text import as_file_name
from mlccf_cli.formats.files.outputs import make_folder
from mlccf_cli.formats.files.source import naming_file
from mlccf_cli.formats.tables.velocity_tables import VelocityTable, read_velocities, velocities_in
from mlccf_cli.orbits.judgement import OrbitOptions, orbit_row, solve_orbit
from mlccf_cli.orbits.objects import sort_into_objects
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.records.results import Measurement
from mlccf_cli.report.columns import INDICATOR, PAIR_RESULT


def fit_orbit(table_or_results: Any, **options: Any) -> list[OrbitFit]:
    """Fit a Keplerian orbit to each star's radial velocities, as ``mlccf orbit`` does.

    The period is searched for, and no starting values are needed. Both stars of a binary are
    fitted if there is a column ``rv2_kms``. Each instrument and each template gets its own zero
    point.

    Parameters
    ----------
    table_or_results : list of Measurement, astropy.table.Table, dict, path-like, or a list of them
        The results of `measure_series` or `todcor_series`, or a table, a dictionary of columns or
        a file with a time, a velocity and an error: ``bjd_tdb`` in days, and ``rv_kms`` and
        ``rv_err_kms`` in km/s. Other usual names and units are understood; see docs/orbits.md.
        Failed rows are skipped.
    **options
        The keywords under Other Parameters. A period may be an astropy quantity.

    Returns
    -------
    list of OrbitFit
        An orbit for each object. One with too few velocities or no significant orbit has the
        ``status`` ``"failed"``, with the cause in ``message``.

    Other Parameters
    ----------------
    period : float, optional
        Hold the period at this value, in days. Not with `period_range`.
    period_range : (float, float), optional
        Shortest and longest period to search, in days. By default, from 0.2 days to three times
        the span of the observations.
    circular : bool, default False
        Hold the eccentricity at zero. ``t_peri_bjd`` is then a time of conjunction.
    trend : bool, default False
        Also fit a linear drift in velocity.
    one_star : bool, default False
        Take all rows as one star's, whatever their names and positions.
    object : str or list of str, optional
        Fit only the stars of these names. By default, all.
    plot : path-like, optional
        A directory in which to draw ``OBJECT_orbit.png``. This needs matplotlib.

    Raises
    ------
    MlccfError
        If a keyword is unknown or invalid, a table cannot be read or lacks a needed column, or
        there are no rows, or none of `object`.

    Examples
    --------
    >>> import numpy as np
    >>> import mlccf_cli as mlccf
    >>> rng = np.random.default_rng(1)
    >>> time = 2460000 + np.sort(rng.uniform(0, 100, 30))
    >>> rv = 5 + 20 * np.sin(2 * np.pi * time / 12.3) + rng.normal(0, 0.1, 30)
    >>> table = {"bjd_tdb": time, "rv_kms": rv, "rv_err_kms": np.full(30, 0.1)}
    >>> (orbit,) = mlccf.fit_orbit(table, period_range=(2, 50))
    >>> print(f"P = {orbit.period_d:.1f} d, K = {orbit.k_kms:.0f} km/s, e = {orbit.e:.1f}")
    P = 12.3 d, K = 20 km/s, e = 0.0
    """
    return run_orbits(table_or_results, check_options(ORBIT_OPTIONS, options), strict=True)


def run_orbits(given: Any, options: Mapping[str, Any], *, strict: bool = False) -> list[OrbitFit]:
    """By checked ``options``. A table that cannot be read gets a failed row, unless ``strict``."""
    if options["period"] and options["period_range"]:
        raise MlccfError("--period holds the period, and --period-range searches it. Give one.")
    if options["plot"]:
        from mlccf_cli.plots.canvas import need_matplotlib

        need_matplotlib()
        make_folder(options["plot"])
    tables, failed = [], []
    for number, source in enumerate(_sources(given), start=1):
        try:
            tables.append(_table(source, f"table {number}"))
        except MlccfError as error:
            if strict:
                raise
            failed.append(orbit_row("", 0, [Note(error.flag, str(error), FAILED)]))

    stars = sort_into_objects(tables, options["object"], one_star=options["one_star"])
    if not (stars or failed):
        raise (
            no_such_object(options["object"])
            if options["object"]
            else MlccfError("The tables have no rows. Give some velocities.")
        )
    how, rows = OrbitOptions(**{x.name: options[x.name] for x in fields(OrbitOptions)}), []
    for star in stars:
        row, detail = solve_orbit(star.name, star.epochs, how, list(star.notes))
        if options["plot"] and detail:
            from mlccf_cli.plots.orbit import draw_orbit

            draw_orbit(options["plot"] / f"{as_file_name(star.name)}_orbit.png", row, detail)
        rows.append(row)
    return rows + failed


def _sources(given: Any) -> list[Any]:
    if isinstance(given, list | tuple) and not (given and isinstance(given[0], Measurement)):
        return list(given)
    return [given]


def _table(source: Any, name: str) -> VelocityTable:
    if is_path(source):
        return read_velocities(source)
    if isinstance(source, list | tuple) and all(isinstance(x, Measurement) for x in source):
        return velocities_in(
            name, ({x.name: x.value(row) for x in PAIR_RESULT + INDICATOR} for row in source)
        )
    if not hasattr(source, "keys"):
        raise MlccfError(
            f"{type(source).__name__} is no table of velocities. Give results, a table or a path."
        )
    columns, units = {}, {}
    for title in source.keys():  # noqa: SIM118
        values = source[title].tdb.jd if hasattr(source[title], "tdb") else source[title]
        units[str(title)] = str(getattr(values, "unit", None) or "")
        plain = np.ma.array(
            np.asarray(getattr(values, "unmasked", values)),
            mask=getattr(values, "mask", False)
            if not callable(getattr(values, "mask", None))
            else False,
        )
        columns[str(title)] = [
            x.decode() if isinstance(x, bytes) else x for x in np.atleast_1d(plain).tolist()
        ]
    if len({len(x) for x in columns.values()}) > 1:
        raise MlccfError("The columns differ in length. Give one value of each for each exposure.")
    with naming_file(name):
        return velocities_in(
            name,
            (dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)),
            units,
        )
