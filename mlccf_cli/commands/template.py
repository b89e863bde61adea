"""``mlccf template``."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from mlccf_cli.commands import config, options


def _list_types(context: click.Context, option: click.Parameter, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        from mlccf_cli.report import terminal
        from mlccf_cli.templates.catalogue import star_types

        terminal.show(partial(terminal.built_in_types, list(star_types().values())))
        context.exit()


@click.command(cls=config.Command, short_help="Co-add exposures into a template.")
@click.argument("spectra", nargs=-1, required=True, metavar="SPECTRUM...")
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    required=True,
    metavar="FILE",
    help="Write the template here, as FITS.",
)
@click.option(
    "--list",
    is_flag=True,
    is_eager=True,
    expose_value=False,
    callback=_list_types,
    help="Show the built-in templates, and exit.",
)
@options.selection
@options.wavelengths
@options.reading
@options.remove_secular
@options.overwrite
@options.quiet
@options.verbose
@config.option
def template(spectra: tuple[str, ...], **given: Any) -> None:
    """Align and co-add the exposures of one star into a template.

    It is put at rest by a built-in template, if one matches the star. Exits 1 if an exposure had to
    be left out.

    \b
    Example:
      mlccf template season1/ -o star.fits
      mlccf ccf tonight/ -t star.fits
    """
    from mlccf_cli.api.options import COADD_OPTIONS, check_options
    from mlccf_cli.api.templates import run_coadd
    from mlccf_cli.report.output import announce, log
    from mlccf_cli.report.progress import progress

    checked = check_options(COADD_OPTIONS, {name: given[name] for name in COADD_OPTIONS})
    shown = partial(progress, enabled=not given["quiet"])
    result = run_coadd(spectra, checked, options.recorded("spectra", "config"), shown)
    sums = result.sums
    used = (f"{name}: used" for name in sums.members if given["verbose"])
    for line in [*used, *result.remarks, *result.problems]:
        log(line)
    if not given["quiet"]:
        count = len(sums.members)
        announce(f"Wrote {given['output']}: {count} exposures, zero point {sums.zero_point}.")
        for note in sums.guide.label.notes:
            announce(note.message)
    click.get_current_context().exit(int(bool(result.problems)))
