"""``mlccf todcor``."""

from collections.abc import Callable
from typing import Any

import click

from mlccf_cli.base import settings
from mlccf_cli.base.parsing import number_within
from mlccf_cli.commands import config, measure, options
from mlccf_cli.commands.options import F


def further_stars(function: F) -> F:
    """The options for a second and a third star."""
    return options.together(
        click.option(
            "--stars",
            type=click.Choice(settings.STAR_COUNTS, case_sensitive=False),
            help="How many stars to fit. Default: 2, with a flag if a third shows.",
        ),
        *_template_options(2, "second", "-T"),
        *_template_options(3, "third"),
        click.option(
            "--ratio",
            type=number_within(*settings.RATIO_RANGE),
            metavar="A",
            help="Fix the light of the second star over the first's. Default: fitted, one for each "
            "object.",
        ),
        click.option(
            "--orbit",
            metavar="TABLE",
            help="As mlccf orbit writes it. It says where to look, and which star is which.",
        ),
    )(function)


def _template_options(k: int, which: str, *short: str) -> list[Callable[[F], F]]:
    return [
        click.option(
            *short,
            f"--template{k}",
            multiple=True,
            metavar="T",
            help=f"The {which} star's template, or a library of them. Default: like the first.",
        ),
        click.option(
            f"--template{k}-rv",
            type=measure.TEMPLATE_RV,
            default="0",
            metavar="KMS",
            help="That template's own barycentric velocity.",
        ),
        click.option(
            f"--template{k}-medium", type=options.MEDIUM, help="Default: as --template-medium."
        ),
        click.option(
            f"--vsini{k}",
            type=measure.vsini_value,
            metavar="KMS|auto",
            help=f"Broaden the {which} template. Default: auto if --vsini is.",
        ),
    ]


@click.command(cls=config.Command, short_help="Measure each star of a binary or a triple.")
@measure.first_template
@further_stars
@measure.the_rest
def todcor(**given: Any) -> None:
    """Measure the velocities of the stars in each exposure of a binary or a triple.

    If no second star is found, rv2_kms is empty and the row is that of the first star alone. A
    SPECTRUM is a file, a directory, a quoted glob, or @LIST.

    \b
    Examples:
      mlccf todcor binary/ -o rv.csv
      mlccf todcor triple/ --stars 3
      mlccf todcor binary/ -t model.fits --vsini auto --vsini2 auto -o rv.csv
      mlccf todcor giant/ -t self -T m-dwarf
    """
    measure.run(given)
