"""Options that several commands share, and the parsers of their values."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from mlccf_cli.base import settings
from mlccf_cli.base.parsing import (
    options_as_json,
    parse_columns,
    parse_interval,
    parse_orders,
    parse_rv_range,
)

F = TypeVar("F", bound=Callable[..., Any])


def together(*decorators: Callable[[F], F]) -> Callable[[F], F]:
    """One decorator that applies these, so that their options are listed in this sequence."""

    def decorate(function: F) -> F:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return decorate


def combination(function: F) -> F:
    """``--method``, with the options of ``selection``."""
    return together(
        click.option(
            "--method",
            type=click.Choice(settings.METHODS, case_sensitive=False),
            default="ml",
            show_default=True,
            help="How to combine the orders: maximum likelihood, simple average, determination "
            "coefficient, or velocity average.",
        ),
        selection,
    )(function)


def selection(function: F) -> F:
    """``--rv-range`` and ``--orders``."""
    return together(
        click.option(
            "--rv-range",
            type=parse_rv_range,
            default="{:g}:{:g}".format(*settings.DEFAULT_RV_RANGE),
            show_default=True,
            metavar="MIN:MAX",
            help="Search range in km/s, in the frame of the result.",
        ),
        click.option(
            "--orders",
            type=parse_orders,
            metavar="LIST",
            help="Orders to use, counted from 1 in the file's sequence, like 5-40,45.",
        ),
    )(function)


def wavelengths(function: F) -> F:
    """``--include``, ``--exclude``, ``--tellurics``, ``--zero-point`` and ``--cell``."""
    return together(
        click.option(
            "--include",
            type=parse_interval,
            multiple=True,
            metavar="LO:HI",
            help="Use only this Angstrom range, as the file gives wavelengths. Repeatable.",
        ),
        click.option(
            "--exclude",
            type=parse_interval,
            multiple=True,
            metavar="LO:HI",
            help="Angstrom range to leave out, as the file gives wavelengths. Repeatable.",
        ),
        click.option(
            "--tellurics",
            default="auto",
            show_default=True,
            metavar="auto|model|none|FILE",
            help="The atmosphere's lines: leave them out, or fit them where that would cost much; "
            "always fit them; ignore them; or leave out your own ranges.",
        ),
        click.option(
            "--zero-point",
            type=click.Choice(settings.ZERO_POINTS, case_sensitive=False),
            help="Trust the file's wavelengths, or set them by the atmosphere's lines. Default: "
            "file, but for infrared slit spectrographs.",
        ),
        click.option(
            "--cell",
            metavar="FILE",
            help="The light passed through a gas cell, and this is its laboratory spectrum.",
        ),
    )(function)


MEDIUM = click.Choice(settings.MEDIA, case_sensitive=False)
object_ = click.option(
    "--object",
    multiple=True,
    metavar="NAME",
    help="Only this star, of a batch or of a file with many. Repeatable.",
)


def reading(function: F) -> F:
    """``--bary``, and the keywords of ``Reader.from_options``."""
    return together(
        click.option("--medium", type=MEDIUM, help="Override what the spectra say."),
        click.option(
            "--frame",
            type=click.Choice(settings.FRAMES, case_sensitive=False),
            help="Override the frame of the spectra's wavelengths.",
        ),
        click.option(
            "--bary",
            type=click.Choice(settings.BARY_SOURCES, case_sensitive=False),
            default="auto",
            show_default=True,
            help="Source of the barycentric correction.",
        ),
        click.option(
            "--site",
            metavar="NAME|LON,LAT,HEIGHT",
            help="The observatory. Longitude is east-positive; height is in metres.",
        ),
        click.option(
            "--coords",
            metavar='"RA DEC"',
            help="ICRS, in degrees or sexagesimal. Proper motions (mas/yr) and parallax (mas) may "
            "follow.",
        ),
        click.option(
            "--targets",
            metavar="TABLE",
            help="A line for each object: its ra, dec, pmra, pmdec, parallax, template, rv_range.",
        ),
        click.option(
            "--observing-log",
            metavar="TABLE",
            help="A line for each file: its date_obs (UTC, start), exptime, ra, dec, object.",
        ),
        object_,
        click.option(
            "--columns",
            type=parse_columns,
            metavar="wave=NAME,flux=NAME",
            help="A table's columns, by name or by number from 1. error=NAME may follow.",
        ),
        click.option(
            "--instrument",
            metavar="NAME|FILE.toml",
            help="Force a reader, or describe an unknown instrument.",
        ),
    )(function)


remove_secular = click.option(
    "--remove-secular",
    is_flag=True,
    help="Take out the drift that a nearby star's proper motion causes. Needs its parallax.",
)
overwrite = click.option("--overwrite", is_flag=True, help="Replace existing output files.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Show no progress and no summary.")
verbose = click.option("-v", "--verbose", is_flag=True, help="Log each input to standard error.")
plot = click.option(
    "--plot",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Draw pictures here. Needs matplotlib.",
)
seed = click.option(
    "--seed",
    type=click.IntRange(min=0),
    default=0,
    show_default=True,
    help="The same seed gives the same numbers.",
)


def table(function: F) -> F:
    """Where a table goes, and in what format."""
    return together(
        click.option(
            "-o",
            "--output",
            type=click.Path(path_type=Path),
            metavar="FILE",
            help="Write the table here. The format follows the extension.",
        ),
        click.option(
            "--format",
            "format_",
            type=click.Choice(settings.TABLE_FORMATS, case_sensitive=False),
            metavar="NAME",
            help="table, csv, tsv, ecsv, fits, json or rdb. Default: csv; on a terminal, table.",
        ),
        overwrite,
        quiet,
    )(function)


per_order = click.option(
    "--per-order",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write a second table, with a row for each order.",
)


def results(function: F) -> F:
    """The options of ``table``, with ``--per-order`` and ``-v``."""
    return together(per_order, table, verbose)(function)


def recorded(*leave_out: str) -> str:
    """The running command's options as JSON, for the header of a table."""
    given = click.get_current_context().params
    return options_as_json({key: value for key, value in given.items() if key not in leave_out})
