"""``mlccf ccf``."""

from typing import Any

import click

from mlccf_cli.commands import config, measure


@click.command(cls=config.Command, short_help="Measure one velocity for each exposure.")
@measure.first_template
@measure.the_rest
def ccf(**given: Any) -> None:
    """Measure one radial velocity for each exposure.

    A SPECTRUM is a file, a directory, a quoted glob, or @LIST with a path a line (@- is standard
    input).

    \b
    Examples:
      mlccf ccf star.fits
      mlccf ccf night/ -t self -o rv.csv
      mlccf ccf 'raw/*_e2ds_A.fits' -t sun.fits --orders 10-68
      mlccf ccf tonight/ -t star.fits -o rv.csv --resume --plot qc/
    """
    measure.run(given)
