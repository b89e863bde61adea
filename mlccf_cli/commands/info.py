"""``mlccf info``."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from mlccf_cli.base.errors import MlccfError, no_such_object
from mlccf_cli.commands import config, options


@click.command(cls=config.Command, short_help="Show what the reader understands of a file.")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@options.reading
@options.table
@config.option
def info(
    files: tuple[str, ...],
    bary: str,
    output: Path | None,
    format_: str | None,
    overwrite: bool,
    quiet: bool,
    config: str | None,
    **reading: Any,
) -> None:
    """Show the format, orders, range, medium, frame, time and site of each FILE, and the card that
    each came from. Exits 1 if a file cannot be used.

    \b
    Examples:
      mlccf info star.fits
      mlccf info night/ --instrument mine.toml -o files.csv
    """
    from mlccf_cli.batch.attempts import attempt_each_star
    from mlccf_cli.exposure.inspection import Inspection, failed_inspection, inspect_spectrum
    from mlccf_cli.formats.files.inputs import Input, expand_inputs
    from mlccf_cli.formats.files.source import naming_file
    from mlccf_cli.formats.spectrum.overrides import Reader
    from mlccf_cli.report import columns, details
    from mlccf_cli.report.output import Destination, check_output, log
    from mlccf_cli.report.progress import progress

    inputs = expand_inputs(files)
    reader = Reader.from_options(**reading).among(item.path for item in inputs)
    remarks = dict.fromkeys(reader.remarks)
    destination = Destination.choose(output, format_)
    if destination.path is not None:
        others = [name for name in reading.values() if isinstance(name, str)]
        check_output(destination.path, overwrite=overwrite, inputs=inputs, others=others)

    def look_at(item: Input) -> Inspection:
        spectrum = reader.spectrum(item.path, item.row)
        remarks.update(dict.fromkeys(spectrum.provenance.remarks))
        with naming_file(item.path):
            return inspect_spectrum(spectrum, bary)

    rows = []
    with progress("Reading", len(inputs), enabled=not quiet) as advance:
        for item in inputs:
            rows += [row for _, row in attempt_each_star(item, look_at, failed_inspection)]
            advance(1)
    if not rows and reading["object"]:
        raise no_such_object(reading["object"])
    if not rows:
        raise MlccfError("None of the files is a spectrum. Give one by name to see what it is.")
    meta = {"options": options.recorded("files", "config")}
    destination.write(columns.INFO, rows, meta, partial(details.details, rows))
    for line in remarks:
        log(line)
    failed = [row for row in rows if row.status == "failed"]
    if not destination.is_screen_table:
        for row in failed:
            log(row.message)
    click.get_current_context().exit(int(bool(failed)))
