"""``mlccf combine``."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import click

from mlccf_cli.base.errors import no_such_object
from mlccf_cli.commands import config, options


@click.command(cls=config.Command, short_help="Join saved CCFs into one velocity.")
@click.argument("files", nargs=-1, required=True, metavar="CCF_FILE...")
@click.option("--each", is_flag=True, help="Give a row for each file instead of one for all.")
@options.combination
@options.object_
@options.plot
@options.results
@config.option
def combine(
    files: tuple[str, ...],
    each: bool,
    method: str,
    rv_range: tuple[float, float],
    orders: frozenset[int] | None,
    object: tuple[str, ...],
    plot: Path | None,
    per_order: Path | None,
    output: Path | None,
    format_: str | None,
    overwrite: bool,
    quiet: bool,
    verbose: bool,
    config: str | None,
) -> None:
    """Measure one velocity from the CCFs of all the files.

    They may be exposures too faint to measure alone, the arms of a spectrograph, or one file an
    order. A CCF_FILE is a file that --save-ccf wrote, a directory, a quoted glob, or @LIST.
    Files from todcor give two velocities.

    \b
    Example:
      mlccf ccf faint/ -t sun.fits --save-ccf ccfs/
      mlccf combine ccfs/
    """
    from mlccf_cli.batch.attempts import attempt_row, output_stems, save_beside
    from mlccf_cli.formats.files.inputs import Input, expand_inputs
    from mlccf_cli.formats.files.outputs import make_folder
    from mlccf_cli.formats.saved.correlations import TWO_STARS, read_correlations, saved_version
    from mlccf_cli.formats.tables.targets import name_key
    from mlccf_cli.records.results import Correlations, Exposure, Measurement
    from mlccf_cli.report.progress import progress
    from mlccf_cli.report.results import Report
    from mlccf_cli.series.combination import combine_ccfs, distinct_ccfs

    def row_of(parts: list[Correlations], stem: str) -> Measurement:
        row, detail = combine_ccfs(parts, method, rv_range, orders)
        if plot is not None and detail is not None:
            from mlccf_cli.plots.exposure import draw_combination

            draw = partial(
                draw_combination, plot / f"{stem}.png", row, detail, distinct_ccfs(parts), rv_range
            )
            row = save_beside(row, draw)
        return row

    def add(item: Input, parts: list[Correlations], stem: str) -> None:
        report.add(
            item, attempt_row(item, Exposure(file=item.path), method, partial(row_of, parts, stem))
        )

    inputs = expand_inputs(files)
    if plot is not None:
        from mlccf_cli.plots.canvas import need_matplotlib

        need_matplotlib()
        make_folder(plot)
    parts, problems, checksums, wanted = [], [], {}, set(map(name_key, object))
    with Report.opened(output, format_, per_order, quiet=quiet, verbose=verbose) as report:
        report.check(overwrite=overwrite, inputs=inputs)
        report.meta["options"] = options.recorded("files", "config")
        report.n_stars = 1 + any(saved_version(item.path) == TWO_STARS for item in inputs)
        with report.writing(), progress("Reading", len(inputs), enabled=not quiet) as advance:
            for item, stem in zip(
                inputs, output_stems([item.path for item in inputs]), strict=True
            ):
                read = partial(read_correlations, item.path)
                part = attempt_row(item, Exposure(file=item.path), method, read)
                advance(1)
                if isinstance(part, Correlations):
                    if wanted and name_key(part.exposure.object) not in wanted:
                        continue
                    part = replace(part, exposure=replace(part.exposure, file=item.path))
                    checksums[part.template_checksum] = True
                    checksums |= {part.pair.template2_checksum: True} if part.pair else {}
                    report.meta["template_checksum"] = ";".join(checksums)
                    if each:
                        add(item, [part], stem)
                    else:
                        parts.append(part)
                elif each:
                    report.add(item, part)
                else:
                    problems.append((item, part))
            if wanted and not checksums:
                raise no_such_object(object)
            # The joint row comes first, where a script that expects one row will look.
            if parts:
                add(Input(";".join(part.exposure.file for part in parts)), parts, "combined")
            for item, row in problems:
                report.add(item, row)
    click.get_current_context().exit(report.exit_code())
