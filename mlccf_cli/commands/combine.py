"""``mlccf combine``."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from mlccf_cli.commands import options


@click.command(short_help="Join saved correlation functions into one velocity.")
@click.argument("files", nargs=-1, required=True, metavar="CCF_FILE...")
@click.option("--each", is_flag=True, help="Give a row for each file instead of one for all.")
@options.combination
@options.results
def combine(
    files: tuple[str, ...],
    each: bool,
    method: str,
    rv_range: tuple[float, float],
    orders: frozenset[int] | None,
    per_order: Path | None,
    output: Path | None,
    format_: str | None,
    overwrite: bool,
    quiet: bool,
    verbose: bool,
) -> None:
    """Measure one velocity from the correlation functions of all the files.

    They may be exposures too faint to measure alone, the arms of a spectrograph, or one file an
    order. A CCF_FILE is a file that ccf --save-ccf wrote, a directory, a quoted glob, or @LIST.

    \b
    Example:
      mlccf ccf faint/ -t sun.fits --save-ccf ccfs/
      mlccf combine ccfs/
    """
    from mlccf_cli import combining
    from mlccf_cli.batch.inputs import Input, expand
    from mlccf_cli.batch.tasks import guarded
    from mlccf_cli.formats.correlations import read_correlations
    from mlccf_cli.report.output import Destination, Report
    from mlccf_cli.report.terminal import progress
    from mlccf_cli.results import Correlations, Exposure

    inputs = expand(files)
    report = Report(Destination.choose(output, format_), per_order, quiet, verbose)
    report.check(overwrite=overwrite, inputs=inputs)

    def add(item: Input, parts: list[Correlations]) -> None:
        work = partial(combining.combine, parts, method=method, rv_range=rv_range, orders=orders)
        report.add(item, guarded(item, Exposure(file=item.path), method, work))

    meta = {"options": options.recorded("files")}
    parts, problems, checksums = [], [], {}
    with report.writing(meta), progress("Reading", len(inputs), enabled=not quiet) as advance:
        for item in inputs:
            read = partial(read_correlations, item.path)
            part = guarded(item, Exposure(file=item.path), method, read)
            if isinstance(part, Correlations):
                part = replace(part, exposure=replace(part.exposure, file=item.path))
                checksums[part.template_checksum] = True
                meta["template_checksum"] = ";".join(checksums)
                if each:
                    add(item, [part])
                else:
                    parts.append(part)
            elif each:
                report.add(item, part)
            else:
                problems.append((item, part))
            advance(1)
        # The joint row comes first, where a script that expects one row will look.
        if parts:
            add(Input(";".join(part.exposure.file for part in parts)), parts)
        for item, row in problems:
            report.add(item, row)
    click.get_current_context().exit(report.exit_code)
