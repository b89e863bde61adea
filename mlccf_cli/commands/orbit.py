"""``mlccf orbit``."""

from collections import Counter
from typing import Any

import click

from mlccf_cli.base import settings
from mlccf_cli.base.parsing import number_within, parse_interval
from mlccf_cli.commands import config, options


@click.command(cls=config.Command, short_help="Fit an orbit to each object's velocities.")
@click.argument("tables", nargs=-1, required=True, metavar="TABLE...")
@click.option(
    "--period", type=number_within(*settings.PERIOD_RANGE), metavar="DAYS", help="Hold the period."
)
@click.option(
    "--period-range",
    type=parse_interval,
    metavar="MIN:MAX",
    help="Search these periods, in days. Default: from 0.2 to three times the span.",
)
@click.option("--circular", is_flag=True, help="Hold the eccentricity at zero.")
@click.option("--trend", is_flag=True, help="Also fit a steady drift.")
@click.option("--one-star", is_flag=True, help="Take all rows as one star's, whatever their names.")
@options.object_
@options.plot
@options.table
@config.option
def orbit(tables: tuple[str, ...], **given: Any) -> None:
    """Search the period of each object, and fit a Keplerian orbit: to both stars, if it has two.

    A TABLE is one that mlccf wrote, or any with a time, a velocity and an error. Each instrument
    gets its own zero point.

    \b
    Examples:
      mlccf orbit rv.csv --plot figures/
      mlccf orbit tres.csv apogee.fits --one-star -o orbit.ecsv
    """
    from mlccf_cli.api.options import ORBIT_OPTIONS, check_options
    from mlccf_cli.api.orbits import run_orbits
    from mlccf_cli.formats.files.outputs import check_free
    from mlccf_cli.report import orbit_columns
    from mlccf_cli.report.output import Destination, announce, log, tally

    destination = Destination.choose(given["output"], given["format_"])
    if destination.path is not None and destination.is_file:
        check_free(destination.path, overwrite=given["overwrite"], inputs=tables)
    rows = run_orbits(tables, check_options(ORBIT_OPTIONS, {x: given[x] for x in ORBIT_OPTIONS}))

    def view(width: int) -> Any:
        from mlccf_cli.report import orbit_terminal

        return orbit_terminal.orbits(rows, width)

    destination.write(
        orbit_columns.ORBIT, rows, {"options": options.recorded("tables", "config")}, view
    )
    for row in rows if not destination.is_screen_table else ():
        if row.status == "failed":
            log(": ".join(filter(None, (row.object, row.message))))
    if not given["quiet"] and not destination.is_screen_table:
        announce(tally(Counter(row.status for row in rows), destination.path, "fitted"))
    click.get_current_context().exit(int(any(row.status == "failed" for row in rows)))
