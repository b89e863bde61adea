"""``mlccf ccf``."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from mlccf_cli import settings
from mlccf_cli.commands import options

if TYPE_CHECKING:
    from mlccf_cli.formats.overrides import Reader
    from mlccf_cli.templates.template import Template


@click.command(short_help="Measure one velocity for each exposure.")
@click.argument("spectra", nargs=-1, required=True, metavar="SPECTRUM...")
@click.option("-t", "--template", required=True, metavar="FILE", help="The spectrum to match.")
@click.option(
    "--template-rv",
    type=options.number(-settings.MAX_VELOCITY_KMS, settings.MAX_VELOCITY_KMS),
    default="0",
    metavar="KMS",
    help="The template's own barycentric velocity. Default 0.",
)
@options.combination
@click.option(
    "--exclude",
    type=options.interval,
    multiple=True,
    metavar="LO:HI",
    help="Angstrom range to leave out, as the file gives wavelengths. Repeatable.",
)
@click.option("--template-medium", type=options.MEDIUM, help="Override what the template says.")
@options.reading
@click.option(
    "--save-ccf",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Save each exposure's correlation functions here, for combine.",
)
@options.results
def ccf(
    spectra: tuple[str, ...],
    template: str,
    template_rv: float,
    method: str,
    rv_range: tuple[float, float],
    orders: frozenset[int] | None,
    exclude: tuple[tuple[float, float], ...],
    template_medium: str | None,
    bary: str,
    save_ccf: Path | None,
    per_order: Path | None,
    output: Path | None,
    format_: str | None,
    overwrite: bool,
    quiet: bool,
    verbose: bool,
    **reading: str | None,
) -> None:
    """Measure one radial velocity for each exposure.

    A SPECTRUM is a file, a directory, a quoted glob, or @LIST with a path a line (@- is standard
    input).

    \b
    Examples:
      mlccf ccf night/ -t sun.fits
      mlccf ccf 'raw/*_e2ds_A.fits' -t sun.fits --orders 10-68 -o rv.csv
    """
    from mlccf_cli.batch.inputs import expand
    from mlccf_cli.batch.tasks import MeasureTask, ccf_paths
    from mlccf_cli.formats.overrides import Reader
    from mlccf_cli.report.output import Destination, Report, check_free, make_folder
    from mlccf_cli.report.terminal import progress

    reader = Reader.from_options(**reading)
    inputs = expand(spectra, leave_out=[template])
    report = Report(Destination.choose(output, format_), per_order, quiet, verbose)
    report.check(
        overwrite=overwrite, inputs=inputs, others=[template, *filter(None, reading.values())]
    )
    task = MeasureTask(
        template=load_template(template, template_rv, template_medium, reader),
        method=method,
        rv_range=rv_range,
        orders=orders,
        exclude=exclude,
        bary=bary,
        reader=reader,
    )
    saved: list[Path | None] = [None] * len(inputs)
    if save_ccf is not None:
        make_folder(save_ccf)
        saved = list(ccf_paths(save_ccf, inputs))
        for path in filter(None, saved):
            check_free(path, overwrite=overwrite, inputs=[template])

    meta = {"options": options.recorded("spectra"), "template_checksum": task.template.checksum}
    with report.writing(meta), progress("Measuring", len(inputs), enabled=not quiet) as advance:
        for item, save_as in zip(inputs, saved, strict=True):
            report.add(item, task(item, save_as))
            advance(1)
    click.get_current_context().exit(report.exit_code)


def load_template(
    path: str, rv_kms: float = 0.0, medium: str | None = None, reader: "Reader | None" = None
) -> "Template":
    from mlccf_cli.formats.overrides import Reader
    from mlccf_cli.formats.source import naming
    from mlccf_cli.templates.template import Template

    spectrum = (reader or Reader()).template(path, medium)
    with naming(path):
        return Template(spectrum, rv_kms=rv_kms)
