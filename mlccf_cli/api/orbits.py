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
    """What ``mlccf orbit`` does: an orbit for each object, failures included.

    It takes the results of ``measure_series`` or ``todcor_series``, an astropy table, a mapping of
    columns, the path of a table, or a list of those. The keywords are the command's options.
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
