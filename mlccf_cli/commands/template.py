"""``mlccf template``."""

import sys
from functools import partial
from pathlib import Path

import click

from mlccf_cli.commands import config, options
from mlccf_cli.errors import MlccfError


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
@options.selection
@options.wavelengths
@options.reading
@options.overwrite
@options.quiet
@options.verbose
@config.option
def template(
    spectra: tuple[str, ...],
    output: Path,
    rv_range: tuple[float, float],
    orders: frozenset[int] | None,
    exclude: tuple[tuple[float, float], ...],
    tellurics: str,
    bary: str,
    overwrite: bool,
    quiet: bool,
    verbose: bool,
    config: str | None,
    **reading: str | None,
) -> None:
    """Align and co-add the exposures of one star into a template.

    It is put at rest by a built-in template, if one matches the star. Exits 1 if an exposure had to
    be left out.

    \b
    Example:
      mlccf template season1/ -o star.fits
      mlccf ccf tonight/ -t star.fits
    """
    from mlccf_cli.batch.inputs import expand
    from mlccf_cli.batch.objects import Identity, Objects, information
    from mlccf_cli.batch.tasks import attempt, exposure_of
    from mlccf_cli.coadding import co_add
    from mlccf_cli.formats.coadded import write_template
    from mlccf_cli.formats.overrides import Reader
    from mlccf_cli.measuring import Request
    from mlccf_cli.prepare.tellurics import chosen
    from mlccf_cli.report.output import announce, check_free, is_template
    from mlccf_cli.report.progress import progress
    from mlccf_cli.report.tables import visible

    inputs = expand(spectra, leave_out=[output] if is_template(output) else [])
    reader, objects, problems = Reader.from_options(**reading), Objects(), []
    named = [*(item.path for item in inputs), tellurics, *filter(None, reading.values())]
    check_free(output, overwrite=overwrite, inputs=named)
    request = Request(
        rv_range=rv_range, orders=orders, exclude=exclude, bary=bary, tellurics=chosen(tellurics)
    )
    titles = {}
    with progress("Reading", len(inputs), enabled=not quiet) as advance:
        for item in inputs:
            outcome = attempt(item, partial(exposure_of, item, reader.spectrum), str)
            if isinstance(outcome, str):
                problems.append(outcome)
            elif outcome is not None:
                key = objects.add(Identity.of(outcome), outcome.name, information(outcome))
                titles[key] = outcome.object or "unnamed"
            advance(1)
    if len(titles) > 1:
        names = ", ".join(list(titles.values())[:5])
        raise MlccfError(f"These are of {len(titles)} objects ({names}). Give those of one.")
    if not titles:
        raise MlccfError(problems[0] if problems else "None of the files is an exposure.")

    with progress("Co-adding", 1, enabled=not quiet) as advance:
        sums = co_add(objects.best_first(*titles), reader.spectrum, request, advance)
    write_template(output, sums, options.recorded("spectra", "config"))
    problems += [f"{name}: left out. {row.message}" for name, row in sums.left_out.items()]
    for line in [*(f"{name}: used" for name in sums.members if verbose), *problems]:
        print(visible(line), file=sys.stderr)
    if not quiet:
        announce(f"Wrote {output}: {len(sums.members)} exposures, zero point {sums.zero_point}.")
        for note in sums.guide.label.notes:
            announce(note.message)
    click.get_current_context().exit(int(bool(problems)))
