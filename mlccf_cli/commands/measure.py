"""What ``ccf`` and ``todcor`` share: their options, and the way from those to a run."""

import gc
import os
from contextlib import suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, Literal

import click

from mlccf_cli.base import settings
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.parsing import number_within
from mlccf_cli.commands import config, options
from mlccf_cli.commands.options import F

TEMPLATE_RV = number_within(-settings.MAX_VELOCITY_KMS, settings.MAX_VELOCITY_KMS)


def vsini_value(value: str) -> float | Literal["auto"]:
    """A rotation in km/s, or ``auto``."""
    return "auto" if value.lower() == "auto" else number_within(0, settings.MAX_VSINI_KMS)(value)


def first_template(function: F) -> F:
    """The spectra, and the options that name the first star's template."""
    return options.together(
        click.argument("spectra", nargs=-1, required=True, metavar="SPECTRUM..."),
        click.option(
            "-t",
            "--template",
            multiple=True,
            metavar="T",
            help="A spectrum; a type such as A0V, sun or m-dwarf; or self, the sum of an object's "
            "other exposures. Repeat it, or give a directory, for a library to choose from. "
            "Default: the likeliest built-in one, broadened to fit.",
        ),
        click.option("--mask", metavar="FILE", help="A line mask in place of a template."),
        click.option(
            "--template-rv",
            type=TEMPLATE_RV,
            default="0",
            metavar="KMS",
            help="The template's own barycentric velocity. Default 0.",
        ),
        click.option(
            "--template-medium", type=options.MEDIUM, help="Override what the template says."
        ),
        click.option(
            "--vsini",
            type=vsini_value,
            metavar="KMS|auto",
            help="Broaden the template by rotation.",
        ),
    )(function)


def fitting(function: F) -> F:
    """The options that say what is read, and how it is fitted."""
    return options.together(
        click.option(
            "--limb-darkening",
            type=number_within(0, 1),
            default=str(settings.LIMB_DARKENING),
            show_default=True,
            metavar="E",
            help="The linear coefficient, for --vsini.",
        ),
        click.option(
            "--resolution",
            type=number_within(*settings.RESOLUTION_RANGE),
            metavar="R",
            help="Broaden templates by a Gaussian of FWHM c/R.",
        ),
        options.combination,
        click.option(
            "--lines",
            multiple=True,
            metavar="SET,...",
            help="Use only windows around these lines: balmer, he1, he2, ca-triplet, metals, or a "
            "file of rest wavelengths.",
        ),
        options.wavelengths,
        options.reading,
        options.remove_secular,
        click.option(
            "--indicators",
            is_flag=True,
            help="Add the chromatic index, the differential line width, and four line indices.",
        ),
        click.option(
            "--save-ccf",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Save each exposure's CCFs here, for combine.",
        ),
        click.option(
            "--save-profile",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Save each exposure's broadening function here.",
        ),
        options.plot,
    )(function)


def workers(function: F) -> F:
    """``-j`` and ``--scheduler``."""
    return options.together(
        click.option(
            "-j",
            "--jobs",
            type=click.IntRange(min=1),
            metavar="N",
            help="Processes to use. Default: one for each core.",
        ),
        click.option(
            "--scheduler",
            metavar="ADDRESS",
            help="Work on a dask cluster, whose workers see the same files.",
        ),
    )(function)


def the_rest(function: F) -> F:
    """All the other options that ``ccf`` and ``todcor`` share."""
    return options.together(
        fitting,
        click.option(
            "--per-line",
            type=click.Path(path_type=Path),
            metavar="FILE",
            help="Write a table with a velocity for each line of each exposure.",
        ),
        options.results,
        click.option(
            "--resume",
            is_flag=True,
            help="Go on with the table of -o: measure only what is new, changed or failed.",
        ),
        workers,
        config.option,
    )(function)


def run(given: dict[str, Any]) -> None:
    """Measure as ``measure_series`` and ``todcor_series`` do, but into the command's tables."""
    _load_engine()
    from mlccf_cli.api.options import CCF_OPTIONS, TODCOR_OPTIONS, check_options
    from mlccf_cli.api.series import run_series
    from mlccf_cli.batch.executors import usable_cores
    from mlccf_cli.report.ledger import TableLedger
    from mlccf_cli.report.results import Report

    for rivals in (("mask", "template"), ("coords", "targets"), ("resume", "overwrite")):
        config.settle(given, *rivals)
    if given["resume"] and given["overwrite"]:
        raise MlccfError("--resume keeps the table and --overwrite replaces it. Give one of them.")
    allowed = TODCOR_OPTIONS if "template2" in given else CCF_OPTIONS
    shared = {name: value for name, value in given.items() if name in allowed}
    checked = check_options(allowed, shared | {"jobs": given["jobs"] or usable_cores()})
    recorded = options.recorded("spectra", "resume", "jobs", "scheduler", "config")
    tables = given["output"], given["format_"], given["per_order"]
    _keep_memory()
    with Report.opened(
        *tables, **{x: given[x] for x in ("quiet", "verbose", "per_line")}
    ) as report:
        ledger = TableLedger(report, given, recorded)
        run_series(
            given["spectra"],
            checked,
            ledger,
            keep_orders=given["per_order"] is not None,
            protected=[given["config"]] if given["config"] else [],
        )
    click.get_current_context().exit(ledger.exit_code())


@cache
def _load_engine() -> None:
    """Imports make many objects that live to the end. Keeping the garbage collector off them
    shortens start and exit, and spares forked workers from copying their pages."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        import_module("mlccf_cli.api.series")
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


def _keep_memory() -> None:
    """Tell glibc's allocator to keep, rather than return and fault in again, the memory that each
    exposure needs."""
    import ctypes

    trim_threshold, mmap_threshold = -1, -3
    with suppress(OSError, AttributeError, ValueError):
        if os.confstr("CS_GNU_LIBC_VERSION"):
            ctypes.CDLL(None).mallopt(mmap_threshold, 32 * 2**20)
            ctypes.CDLL(None).mallopt(trim_threshold, 256 * 2**20)
