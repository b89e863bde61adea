"""``mlccf disentangle``."""

from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import click

from mlccf_cli.base import settings
from mlccf_cli.base.parsing import number_within, parse_interval
from mlccf_cli.commands import config, measure, options
from mlccf_cli.commands.todcor import further_stars


@click.command(cls=config.Command, short_help="Separate the spectra of a binary or a triple.")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="Write star1.fits, star2.fits, rv.ecsv and orbit.ecsv here.",
)
@click.option(
    "--period", type=number_within(*settings.PERIOD_RANGE), metavar="DAYS", help="Hold the period."
)
@click.option(
    "--period-range", type=parse_interval, metavar="MIN:MAX", help="Search these periods, in days."
)
@click.option("--circular", is_flag=True, help="Hold the eccentricity at zero.")
@measure.first_template
@further_stars
@measure.fitting
@options.per_order
@options.overwrite
@options.quiet
@options.verbose
@measure.workers
@config.option
def disentangle(spectra: tuple[str, ...], **given: Any) -> None:
    """Fit the series of one binary or triple as a whole: each star's own spectrum, its velocities,
    and the orbit.

    It needs no template and no starting values. Templates give only the start, the zero points and
    the light ratio.

    \b
    Examples:
      mlccf disentangle binary/ -o separated --plot figures/
      mlccf disentangle binary/ -o separated --period 1.1241452 --circular
    """
    from mlccf_cli.api.disentangle import run_disentangling
    from mlccf_cli.api.options import DISENTANGLE_OPTIONS, check_options
    from mlccf_cli.batch.executors import usable_cores
    from mlccf_cli.formats.files.outputs import check_free
    from mlccf_cli.report import columns, tables
    from mlccf_cli.report.ledger import LoggingLedger
    from mlccf_cli.report.output import Destination, announce, log
    from mlccf_cli.report.progress import progress
    from mlccf_cli.report.tally import tally

    for rivals in (("mask", "template"), ("coords", "targets")):
        config.settle(given, *rivals)
    shared = {name: value for name, value in given.items() if name in DISENTANGLE_OPTIONS}
    checked = check_options(DISENTANGLE_OPTIONS, shared | {"jobs": given["jobs"] or usable_cores()})
    if per_order := given["per_order"]:
        check_free(per_order, overwrite=given["overwrite"], inputs=spectra)
    recorded = options.recorded("spectra", "jobs", "scheduler", "config")
    shown, protected = (
        partial(progress, enabled=not given["quiet"]),
        filter(None, [given["config"]]),
    )
    found = run_disentangling(spectra, checked, recorded, LoggingLedger(shown), list(protected))
    if per_order:
        orders = (order for row in found.results for order in row.orders)
        writer = tables.WRITERS[tables.guess_format(per_order)]
        Destination(per_order, "").send(
            writer(columns.per_order(len(found.spectra)), orders, {"options": recorded})
        )

    for row in found.results:
        if row.status == "failed" or given["verbose"]:
            log(f"{row.file}: {row.message.removeprefix(f'{row.file}: ') or row.status}")
    orbit = found.orbit
    for line in found.assumptions[3:]:
        log(line)
    if orbit.status == "failed":
        log(f"No orbit: {orbit.message}")
    if not given["quiet"]:
        from mlccf_cli.report import separation_terminal, terminal

        terminal.show(partial(separation_terminal.summary, found))
        announce(tally(Counter(row.status for row in found.results), given["output"]))
    click.get_current_context().exit(int(any(row.status == "failed" for row in found.results)))
