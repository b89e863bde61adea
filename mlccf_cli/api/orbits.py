"""Fit orbits to tables of velocities. ``mlccf orbit`` goes through ``run_orbits`` too."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.api.orbit_options import check_orbit_options
from mlccf_cli.base.errors import MlccfError, no_such_object
from mlccf_cli.base.files import is_path
from mlccf_cli.base.flags import FAILED, Flag, Note
from mlccf_cli.base.orbit_settings import OrbitOptions, TableOptions
from mlccf_cli.base.text import as_file_names
from mlccf_cli.formats.files.outputs import check_free, make_folder
from mlccf_cli.formats.tables.cell_table import CellTable, cells_of_columns, cells_of_records
from mlccf_cli.formats.tables.velocity_tables import VelocityTable, read_velocities, velocities_in
from mlccf_cli.orbits.judgement import OrbitDetail, orbit_row, solve_orbit
from mlccf_cli.orbits.objects import StarVelocities, sort_into_objects
from mlccf_cli.orbits.posterior import Progress, need_emcee
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.records.results import Measurement
from mlccf_cli.report import orbit_files
from mlccf_cli.report.columns import INDICATOR, PAIR_RESULT
from mlccf_cli.report.progress import progress


def fit_orbit(table_or_results: Any, **options: Any) -> list[OrbitFit]:
    """Fit Keplerian orbits to each star's radial velocities, as ``mlccf orbit`` does.

    The period is searched for, and no starting values are needed. Both stars of a binary are
    fitted if there is a column ``rv2_kms``. Each instrument and each template gets its own zero
    point and jitter.

    Parameters
    ----------
    table_or_results : list of Measurement, astropy.table.Table, dict, path-like, or a list of them
        The results of `measure_series` or `todcor_series`, or a table, a dictionary of columns or
        a file with a time, a velocity and an error: ``bjd_tdb`` in days, and ``rv_kms`` and
        ``rv_err_kms`` in km/s. Other usual names and units are understood; see
        docs/velocity-tables.md. Failed rows are skipped.
    **options
        The keywords under Other Parameters. Each takes the text of the command's option, and a
        number may be an astropy quantity.

    Returns
    -------
    list of OrbitFit
        An orbit for each companion of each object: the known ones first, then by falling amplitude.
        One with too few velocities or no significant orbit has the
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
    companions : int or "auto", optional
        The number of orbits, the known ones included; or as many as are significant. By default
        one, or the known ones.
    known : dict, str, or a list of them, optional
        What is known of a companion, by its columns' names: a number is held, and
        ``(value, error)`` is a Gaussian prior. A list has an entry for each companion.
    noise : {"auto", "white", "activity"}, default "auto"
        ``"auto"`` lets the exposures of a night share an error, and ``"white"`` does not.
        ``"activity"`` adds a quasi-periodic Gaussian process to ``"auto"``.
    rotation : float or (float, float), optional
        The period of that process in days, held or with its error.
    star_mass : float or (float, float), optional
        The star's mass in solar masses, and its error. It gives ``m_sini_mearth``, ``m_sini_mjup``
        and ``a_au``.
    gamma2 : bool, default False
        Give the second star a systemic velocity of its own.
    posterior : bool or path-like, default False
        Sample the posterior with emcee, and report medians and 68% intervals. The samples are in
        `OrbitFit.samples`, and are written to the path if one is given.
    seed : int, default 0
        Of the sampler. The same seed gives the same samples.
    max_steps : int, default 20000
        The sampler stops here if its chain has not converged.
    residuals : path-like, optional
        Write each epoch with its phase, model and residual. `OrbitFit.residuals` always has them.
    columns : dict or str, optional
        The columns, by name or by number from 1: ``{"time": "t", "rv": 3}``. The other roles are
        ``error``, ``rv2``, ``error2``, ``instrument``, ``object`` and ``component``.
    unit : {"km/s", "m/s"}, optional
        The velocities' unit, in those tables that do not state one.
    time_unit : {"day", "year"}, optional
        The same for the times.
    time_zero : float, optional
        The Julian date from which the times count, in those tables that do not state one.
    second : table or list of tables, optional
        The second star's velocities, where they are in a table of their own.
    one_star : bool, default False
        Take all rows as one star's, whatever their names and positions.
    object : str or list of str, optional
        Fit only the stars of these names. By default, all.
    plot : path-like, optional
        A directory in which to draw ``OBJECT_orbit.png``, and with `posterior`
        ``OBJECT_corner.png``. This needs matplotlib.
    overwrite : bool, default False
        Replace the files of `posterior` and `residuals` if they exist.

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

    A transiting planet of known ephemeris, beside a companion that is still to be found:

    >>> table["rv_kms"] = rv - 2 * np.sin(2 * np.pi * (time - 2460001.2) / 3.1)
    >>> transit = {"period_d": 3.1, "t_conj_bjd": (2460001.2, 0.01), "e": 0}
    >>> orbits = mlccf.fit_orbit(table, known=transit, companions=2)
    >>> [(round(orbit.period_d, 1), round(orbit.k_kms)) for orbit in orbits]
    [(3.1, 2), (12.3, 20)]
    """
    options = check_orbit_options(options)
    orbits = run_orbits(table_or_results, options, strict=True)
    write_side_tables(orbits, options)
    return orbits


def run_orbits(
    given: Any, options: Mapping[str, Any], *, strict: bool = False, quiet: bool = False
) -> list[OrbitFit]:
    """By checked ``options``. A table that cannot be read gets a failed row, unless ``strict``."""
    firsts, seconds = _sources(given), _sources(options["second"])
    _check_outputs(options, [str(x) for x in (*firsts, *seconds) if is_path(x)])
    reading, failed = TableOptions(**_picked(TableOptions, options)), []

    def read(sources: Sequence[Any], kind: str) -> Iterable[VelocityTable]:
        for number, source in enumerate(sources, start=1):
            try:
                yield _table(source, f"{kind} {number}", reading)
            except MlccfError as error:
                if strict:
                    raise
                failed.append(orbit_row("", 0, [Note(error.flag, str(error), FAILED)]))

    tables, others = list(read(firsts, "table")), list(read(seconds, "second table"))
    stars = sort_into_objects(
        tables, options["object"], one_star=options["one_star"], seconds=others if tables else ()
    )
    if not (stars or failed):
        raise (
            no_such_object(options["object"])
            if options["object"]
            else MlccfError("The tables have no rows. Give some velocities.")
        )
    how = OrbitOptions(
        **_picked(OrbitOptions, {**options, "posterior": bool(options["posterior"])})
    )
    rows, stems = [], as_file_names(star.name for star in stars)
    is_long = how.posterior or len(stars) > 1
    with progress(
        "Sampling" if how.posterior else "Fitting", 1, enabled=is_long and not quiet
    ) as bar:
        for star in stars:
            share = _Share(bar, 1 / len(stars))
            own, detail = _solved(star, how, share.reach)
            if options["plot"] and detail:
                _draw(options["plot"], stems[star.name], own, detail)
            share.reach(1.0)
            rows += own
    return rows + failed


def write_side_tables(orbits: Sequence[OrbitFit], options: Mapping[str, Any]) -> None:
    """The files of ``residuals`` and ``posterior``, where those are paths."""
    if isinstance(options["residuals"], Path):
        orbit_files.write_residuals(options["residuals"], orbits)
    if isinstance(options["posterior"], Path):
        orbit_files.write_samples(options["posterior"], orbits)


class _Share:
    """One object's part of a progress bar, which never runs backwards."""

    def __init__(self, advance: Callable[[float], None], size: float) -> None:
        self.advance, self.size, self.done = advance, size, 0.0

    def reach(self, done: float) -> None:
        self.advance(max(done - self.done, 0) * self.size)
        self.done = max(done, self.done)


def _picked(record: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    return {x.name: options[x.name] for x in fields(record)}


def _check_outputs(options: Mapping[str, Any], inputs: Sequence[str]) -> None:
    paths = [x for name in ("residuals", "posterior") if isinstance(x := options[name], Path)]
    if len({x.resolve() for x in paths}) < len(paths):
        raise MlccfError("--residuals and --posterior name the same file. Give each its own.")
    if options["posterior"]:
        need_emcee()
    for path in paths:
        check_free(path, overwrite=options["overwrite"], inputs=inputs)
    if options["plot"]:
        from mlccf_cli.plots.canvas import need_matplotlib

        need_matplotlib()
        make_folder(options["plot"])


def _solved(
    star: StarVelocities, how: OrbitOptions, report: Progress
) -> tuple[list[OrbitFit], OrbitDetail | None]:
    """Velocities on which the arithmetic breaks down must not stop the other objects."""
    epochs, notes = star.epochs()
    try:
        return solve_orbit(star.name, epochs, how, notes, report)
    except np.linalg.LinAlgError as error:
        note = Flag.INTERNAL_ERROR.note(f"The fit broke down ({error}).")
        return [orbit_row(star.name, len(epochs), [note, *notes])], None


def _draw(folder: Path, name: str, rows: Sequence[OrbitFit], detail: OrbitDetail) -> None:
    from mlccf_cli.plots.corner import draw_corner
    from mlccf_cli.plots.orbit import draw_orbit

    draw_orbit(folder / f"{name}_orbit.png", rows, detail)
    if rows[0].intervals:
        draw_corner(folder / f"{name}_corner.png", [x for x in rows if x.samples])


def _sources(given: Any) -> list[Any]:
    if isinstance(given, list | tuple) and not (given and isinstance(given[0], Measurement)):
        return list(given)
    return [given]


def _table(source: Any, name: str, options: TableOptions) -> VelocityTable:
    if is_path(source):
        return read_velocities(source, options)
    return velocities_in(name, _cells(source), options)


def _cells(source: Any) -> CellTable:
    if isinstance(source, list | tuple) and all(isinstance(x, Measurement) for x in source):
        layout, third = PAIR_RESULT + INDICATOR, ("rv3_kms", "rv3_err_kms")
        return cells_of_records(
            {x.name: x.value(row) for x in layout} | {x: getattr(row, x, None) for x in third}
            for row in source
        )
    if not hasattr(source, "keys"):
        raise MlccfError(
            f"{type(source).__name__} is no table of velocities. Give results, a table or a path."
        )
    columns, units = {}, []
    for title in source.keys():  # noqa: SIM118
        is_time = hasattr(source[title], "tdb")
        values = source[title].tdb.jd if is_time else source[title]
        units.append("d" if is_time else str(getattr(values, "unit", None) or ""))
        mask = getattr(values, "mask", False)
        plain = np.asarray(getattr(values, "unmasked", values))
        masked = np.ma.array(plain, mask=False if callable(mask) else mask)
        columns[str(title)] = np.atleast_1d(masked).tolist()
    if len({len(x) for x in columns.values()}) > 1:
        raise MlccfError("The columns differ in length. Give one value of each for each exposure.")
    return cells_of_columns(columns, units)
