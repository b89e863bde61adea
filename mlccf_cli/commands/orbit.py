"""``mlccf orbit``."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from mlccf_cli.base import orbit_settings, settings
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.parsing import number_within, parse_interval
from mlccf_cli.commands import config, options

_FILE = click.Path(path_type=Path)


def _as_typed(parse: Callable[[str], object]) -> Callable[[str], str]:
    """Checks a value, but keeps its text for the table's header."""

    def text(value: str) -> str:
        parse(value)
        return value

    return text


def _choice(choices: tuple[str, ...]) -> Any:
    return click.Choice(choices, case_sensitive=False)


_model = options.together(
    click.option(
        "--period",
        type=number_within(*settings.PERIOD_RANGE),
        metavar="DAYS",
        help="Hold the period.",
    ),
    click.option(
        "--period-range",
        type=parse_interval,
        metavar="MIN:MAX",
        help="Search these periods, in days. Default: from 0.2 to three times the span.",
    ),
    click.option("--circular", is_flag=True, help="Hold the eccentricity at zero."),
    click.option("--trend", is_flag=True, help="Also fit a steady drift."),
    click.option(
        "--companions",
        type=orbit_settings.parse_companions,
        metavar="N|auto",
        help="Fit so many orbits together, the known ones included; or all that are significant.",
    ),
    click.option(
        "--known",
        type=_as_typed(orbit_settings.parse_known),
        multiple=True,
        metavar="NAME=VALUE,...",
        help="What is known of one companion, by its columns' names: held, or with +-ERR a prior. "
        "Repeatable.",
    ),
    click.option(
        "--noise",
        type=_choice(orbit_settings.NOISE_MODELS),
        metavar="auto|white|activity",
        help="auto, the default, lets a night's exposures share an error. activity adds a "
        "quasi-periodic Gaussian process.",
    ),
    click.option(
        "--rotation",
        type=_as_typed(orbit_settings.parse_estimate),
        metavar="DAYS[+-ERR]",
        help="The period of that process.",
    ),
    click.option("--gamma2", is_flag=True, help="Give the second star its own systemic velocity."),
    click.option(
        "--star-mass",
        type=_as_typed(orbit_settings.parse_estimate),
        metavar="MSUN[+-ERR]",
        help="Adds each companion's minimum mass and semi-major axis.",
    ),
)

_reading = options.together(
    click.option(
        "--columns",
        metavar="time=NAME,rv=NAME",
        help="By name or by number from 1. error, rv2, error2, instrument, object and component "
        "may follow.",
    ),
    click.option(
        "--unit",
        type=_choice(orbit_settings.VELOCITY_UNITS),
        metavar="km/s|m/s",
        help="The velocities' unit, in the tables that do not say.",
    ),
    click.option(
        "--time-unit",
        type=_choice(orbit_settings.TIME_UNITS),
        metavar="day|year",
        help="The same for the times.",
    ),
    click.option(
        "--time-zero",
        metavar="JD",
        help="The date from which the times count, in the tables that do not say.",
    ),
    click.option(
        "--second",
        multiple=True,
        metavar="TABLE",
        help="The second star's velocities, if they have a table of their own. Repeatable.",
    ),
    click.option(
        "--one-star", is_flag=True, help="Take all rows as one star's, whatever their names."
    ),
    options.object_,
)

_writing = options.together(
    click.option(
        "--posterior",
        type=_FILE,
        metavar="FILE",
        help="Sample the posterior, write the samples here, and report medians. Needs emcee.",
    ),
    options.seed,
    click.option(
        "--max-steps",
        type=click.IntRange(min=10),
        default=orbit_settings.DEFAULT_MAX_STEPS,
        show_default=True,
        metavar="N",
        help="Stop the sampler here if it has not converged.",
    ),
    click.option(
        "--residuals",
        type=_FILE,
        metavar="FILE",
        help="Write each epoch's phase, model and residual.",
    ),
    options.plot,
    click.option(
        "-o",
        "--output",
        type=_FILE,
        metavar="FILE",
        help="Write the table here. The format follows the extension.",
    ),
    click.option(
        "--format",
        "format_",
        type=_choice((*settings.TABLE_FORMATS, "latex")),
        metavar="NAME",
        help="table, csv, tsv, ecsv, fits, json, rdb or latex. Default: csv; on a terminal, table.",
    ),
    options.overwrite,
    options.quiet,
)


@click.command(cls=config.Command, short_help="Fit orbits to each object's velocities.")
@click.argument("tables", nargs=-1, required=True, metavar="TABLE...")
@_model
@_reading
@_writing
@config.option
def orbit(tables: tuple[str, ...], **given: Any) -> None:
    """Search the periods of each object, and fit Keplerian orbits: to both stars, if it has two.

    A TABLE is one that mlccf wrote, or any with a time, a velocity and an error. Each instrument
    gets its own zero point and jitter.

    \b
    Examples:
      mlccf orbit rv.csv --plot figures/
      mlccf orbit tres.csv apogee.fits --one-star -o orbit.ecsv
      mlccf orbit harps.rdb --companions auto --star-mass 0.9+-0.05
      mlccf orbit rv.csv --known period_d=3.52,t_conj_bjd=2459001.3,e=0 \\
          --posterior samples.ecsv --format latex
    """
    from mlccf_cli.api.orbit_options import ORBIT_OPTIONS, check_orbit_options
    from mlccf_cli.api.orbits import run_orbits, write_side_tables
    from mlccf_cli.formats.files.outputs import check_free
    from mlccf_cli.report.orbit_columns import orbit_layout
    from mlccf_cli.report.orbit_latex import latex_tables
    from mlccf_cli.report.output import Destination, announce, log
    from mlccf_cli.report.tally import tally

    context, output = click.get_current_context(), given["output"]
    is_typed = context.get_parameter_source("columns") == ParameterSource.COMMANDLINE
    if not is_typed and any(x in (given["columns"] or "") for x in ("wave", "flux")):
        given["columns"] = None  # A setting that is meant for the spectra.
    is_tex = output is not None and output.suffix.lower() == ".tex"
    destination = Destination.choose(output, given["format_"] or ("latex" if is_tex else None))
    if destination.path is not None and destination.is_file:
        check_free(
            destination.path, overwrite=given["overwrite"], inputs=(*tables, *given["second"])
        )
        for name in ("residuals", "posterior"):
            if given[name] and given[name].resolve() == destination.path.resolve():
                raise MlccfError(f"-o and --{name} name the same file. Give each its own.")
    checked = check_orbit_options({x: given[x] for x in ORBIT_OPTIONS})
    rows = run_orbits(tables, checked, quiet=given["quiet"])

    def view(width: int) -> Any:
        from mlccf_cli.report import orbit_terminal

        return orbit_terminal.orbits(rows, width)

    if destination.format == "latex":
        destination.send([latex_tables(rows).encode()])
    else:
        meta = {"options": options.recorded("tables", "config")}
        destination.write(orbit_layout(rows), rows, meta, view)
    write_side_tables(rows, checked)
    for row in rows if not destination.is_screen_table else ():
        if row.status == "failed":
            log(": ".join(filter(None, (row.object, row.message))))
    if not given["quiet"] and not destination.is_screen_table:
        announce(tally(Counter(row.status for row in rows), destination.path, "fitted"))
    context.exit(int(any(row.status == "failed" for row in rows)))
