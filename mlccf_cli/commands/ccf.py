"""``mlccf ccf``."""

import sys
from pathlib import Path
from typing import Literal

import click

from mlccf_cli import settings
from mlccf_cli.commands import options
from mlccf_cli.errors import MlccfError


def vsini_value(value: str) -> float | Literal["auto"]:
    return "auto" if value.lower() == "auto" else options.number(0, settings.MAX_VSINI_KMS)(value)


@click.command(short_help="Measure one velocity for each exposure.")
@click.argument("spectra", nargs=-1, required=True, metavar="SPECTRUM...")
@click.option(
    "-t",
    "--template",
    multiple=True,
    metavar="T",
    help="A spectrum; sun or m-dwarf; or self, the sum of an object's other exposures. Repeat it, "
    "or give a directory, for a bank. Default: the better built-in one, broadened to fit.",
)
@click.option("--mask", metavar="FILE", help="A line mask in place of a template.")
@click.option(
    "--template-rv",
    type=options.number(-settings.MAX_VELOCITY_KMS, settings.MAX_VELOCITY_KMS),
    default="0",
    metavar="KMS",
    help="The template's own barycentric velocity. Default 0.",
)
@click.option("--template-medium", type=options.MEDIUM, help="Override what the template says.")
@click.option(
    "--vsini", type=vsini_value, metavar="KMS|auto", help="Broaden the template by rotation."
)
@click.option(
    "--limb-darkening",
    type=options.number(0, 1),
    default=str(settings.LIMB_DARKENING),
    show_default=True,
    metavar="E",
    help="The linear coefficient, for --vsini.",
)
@click.option(
    "--resolution",
    type=options.number(*settings.RESOLUTION_RANGE),
    metavar="R",
    help="Broaden the template by a Gaussian of FWHM c/R.",
)
@options.combination
@options.wavelengths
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
    template: tuple[str, ...],
    mask: str | None,
    template_rv: float,
    template_medium: str | None,
    vsini: float | Literal["auto"] | None,
    limb_darkening: float,
    resolution: float | None,
    method: str,
    rv_range: tuple[float, float],
    orders: frozenset[int] | None,
    exclude: tuple[tuple[float, float], ...],
    tellurics: str,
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
      mlccf ccf star.fits
      mlccf ccf night/ -t self -o rv.csv
      mlccf ccf 'raw/*_e2ds_A.fits' -t sun.fits --orders 10-68
    """
    from mlccf_cli.batch.bank import is_word, load_bank
    from mlccf_cli.batch.inputs import expand
    from mlccf_cli.batch.series import Bank, Selves
    from mlccf_cli.batch.tasks import MeasureTask, ccf_paths
    from mlccf_cli.formats.overrides import Reader
    from mlccf_cli.measuring import Request
    from mlccf_cli.prepare.tellurics import chosen
    from mlccf_cli.report.output import Destination, Report, check_free, make_folder
    from mlccf_cli.report.tables import visible
    from mlccf_cli.report.terminal import progress
    from mlccf_cli.templates.template import Template

    def log(line: str) -> None:
        if verbose:
            print(visible(line), file=sys.stderr)

    reader = Reader.from_options(**reading)
    request = Request(
        method=method,
        rv_range=rv_range,
        orders=orders,
        exclude=exclude,
        bary=bary,
        tellurics=chosen(tellurics),
        keep=save_ccf is not None,
    )
    series: Bank | Selves
    bank: list[Template] = []
    if mask and (template or template_rv):
        raise MlccfError("--mask takes the place of -t and --template-rv. Give one or the other.")
    if any(is_word(name, ["self"]) for name in template):
        if len(template) > 1 or template_rv or template_medium or resolution or vsini is not None:
            raise MlccfError("-t self is made from the exposures. Drop the other template options.")
        series = Selves(request, reader.spectrum, log)
    else:
        if mask:
            bank = [Template.from_mask(mask, medium=template_medium)]
        else:
            bank = load_bank(
                template or settings.BUILT_IN_TEMPLATES,
                rv_kms=template_rv,
                medium=template_medium,
                reader=reader,
                tellurics=request.tellurics,
            )
        vsini = "auto" if vsini is None and not template else vsini
        fixed = None if vsini == "auto" else vsini
        bank = [
            one.broadened(vsini_kms=fixed, resolution=resolution, limb_darkening=limb_darkening)
            for one in bank
        ]
        series = Bank(bank, request, vsini, limb_darkening, reader.spectrum, log)

    others = [*(one.label.name for one in bank), tellurics, *filter(None, reading.values())]
    inputs = expand(spectra, leave_out=others)
    report = Report(Destination.choose(output, format_), per_order, quiet, verbose)
    report.check(overwrite=overwrite, inputs=inputs, others=others)
    saved: list[Path | None] = [None] * len(inputs)
    if save_ccf is not None:
        make_folder(save_ccf)
        saved = list(ccf_paths(save_ccf, inputs))
        for path in filter(None, saved):
            check_free(path, overwrite=overwrite, inputs=others)

    task = MeasureTask(series, reader, method)
    with progress("Reading", len(inputs), enabled=not quiet and series.needs_survey) as advance:
        for item in inputs if series.needs_survey else ():
            task.survey(item)
            advance(1)
    meta = {"options": options.recorded("spectra")}
    with report.writing(meta), progress("Measuring", len(inputs), enabled=not quiet) as advance:
        for item, save_as in zip(inputs, saved, strict=True):
            report.add(item, task(item, save_as))
            meta["template_checksum"] = ";".join(series.checksums)
            advance(1)
    click.get_current_context().exit(report.exit_code)
