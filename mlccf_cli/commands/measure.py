"""What ``ccf`` and ``todcor`` share: their options, and the way from those to a run."""

import gc
import os
from contextlib import closing
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import click

from mlccf_cli import settings
from mlccf_cli.commands import config, options
from mlccf_cli.commands.options import F
from mlccf_cli.errors import MlccfError

if TYPE_CHECKING:
    from mlccf_cli.batch.job import Job
    from mlccf_cli.report.results import Report

TEMPLATE_RV = options.number(-settings.MAX_VELOCITY_KMS, settings.MAX_VELOCITY_KMS)
_READING = ("instrument", "medium", "frame", "site", "coords", "targets")


def vsini_value(value: str) -> float | Literal["auto"]:
    return "auto" if value.lower() == "auto" else options.number(0, settings.MAX_VSINI_KMS)(value)


def first_template(function: F) -> F:
    return options.together(
        click.argument("spectra", nargs=-1, required=True, metavar="SPECTRUM..."),
        click.option(
            "-t",
            "--template",
            multiple=True,
            metavar="T",
            help="A spectrum; sun or m-dwarf; or self, the sum of an object's other exposures. "
            "Repeat it, or give a directory, for a bank. Default: the better built-in one, "
            "broadened to fit.",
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


def the_rest(function: F) -> F:
    return options.together(
        click.option(
            "--limb-darkening",
            type=options.number(0, 1),
            default=str(settings.LIMB_DARKENING),
            show_default=True,
            metavar="E",
            help="The linear coefficient, for --vsini.",
        ),
        click.option(
            "--resolution",
            type=options.number(*settings.RESOLUTION_RANGE),
            metavar="R",
            help="Broaden templates by a Gaussian of FWHM c/R.",
        ),
        options.combination,
        options.wavelengths,
        options.reading,
        click.option(
            "--save-ccf",
            type=click.Path(path_type=Path),
            metavar="DIR",
            help="Save each exposure's correlation functions here, for combine.",
        ),
        options.plot,
        options.results,
        click.option(
            "--resume",
            is_flag=True,
            help="Go on with the table of -o: measure only what is new, changed or failed.",
        ),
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
        config.option,
    )(function)


def run(given: dict[str, Any]) -> None:
    _load_engine()
    from mlccf_cli.report.results import Report

    for rivals in (("mask", "template"), ("coords", "targets"), ("resume", "overwrite")):
        config.settle(given, *rivals)
    if given["resume"] and given["overwrite"]:
        raise MlccfError("--resume keeps the table and --overwrite replaces it. Give one of them.")
    if given["plot"]:
        options.need_matplotlib()
    with Report.opened(
        given["output"],
        given["format_"],
        given["per_order"],
        quiet=given["quiet"],
        verbose=given["verbose"],
    ) as report:
        code = _work(given, _job(given), report)
    click.get_current_context().exit(code)


def _job(given: dict[str, Any]) -> "Job":
    from mlccf_cli.batch.job import Job
    from mlccf_cli.batch.planners import Setup
    from mlccf_cli.batch.templates import Star, is_word
    from mlccf_cli.formats.overrides import Reader
    from mlccf_cli.measuring import request_of

    reader = Reader.from_options(**{name: given[name] for name in _READING})
    chosen = ("method", "rv_range", "orders", "exclude", "bary", "tellurics")
    request = request_of(**{name: given[name] for name in chosen}, keep=bool(given["save_ccf"]))
    stars = tuple(
        Star(
            names=given[f"template{mark}"],
            mask=None if mark else given["mask"],
            rv_kms=given[f"template{mark}_rv"],
            medium=given[f"template{mark}_medium"],
            vsini=given[f"vsini{mark}"],
            resolution=given["resolution"],
            limb_darkening=given["limb_darkening"],
        )
        for mark in ("", "2")
        if f"template{mark}" in given
    )
    entries = (reader.targets or {}).values()
    names = [name for entry in entries for name in (entry.template, entry.template2) if name]
    if given["resume"] and (stars[0].is_self or any(is_word(name, ["self"]) for name in names)):
        raise MlccfError(
            "-t self changes with every new exposure, so --resume would mix templates. Make one "
            "with mlccf template, and give that to -t."
        )
    for name in names:
        if not (os.path.exists(name) or is_word(name, [*settings.BUILT_IN_TEMPLATES, "self"])):
            raise MlccfError(
                f"{given['targets']}: the template {name} does not exist. Check the path."
            )
    setup = Setup(stars, request, given.get("ratio"))
    return Job(
        setup,
        reader,
        setup.planner(reader),
        save_ccf=given["save_ccf"],
        plot=given["plot"],
        keep_orders=given["per_order"] is not None,
        base=os.getcwd() if given["scheduler"] else "",
    )


def _work(given: dict[str, Any], job: "Job", report: "Report") -> int:
    from mlccf_cli.batch import executors, resume
    from mlccf_cli.batch.cluster import Cluster
    from mlccf_cli.batch.inputs import expand
    from mlccf_cli.batch.job import ccf_path
    from mlccf_cli.batch.run import Run
    from mlccf_cli.report.output import check_free, make_folder

    others = [template.label.name for bank in job.planner.banks for template in bank.templates]
    others += [name for entry in job.entries for name in (entry.template, entry.template2) if name]
    others += filter(None, (given[name] for name in ("tellurics", "config", *_READING)))
    resuming, replacing = given["resume"], given["resume"] or given["overwrite"]
    inputs = expand(given["spectra"], leave_out=others, may_be_empty=resuming)
    report.check(
        overwrite=replacing,
        inputs=inputs,
        others=others,
        otherwise=", or --resume to go on with it",
    )
    own = {os.path.realpath(path) for path in report.paths}
    names = {os.path.basename(path) for path in own}
    inputs = [
        x
        for x in inputs
        if not (os.path.basename(x.path) in names and os.path.realpath(x.path) in own)
    ]

    settings_, table = resume.settings_of(job, given), report.destination.path
    report.keep_state(settings_, resume=resuming)
    if report.journal.path is not None:
        resume.check_same(report.journal, job, settings_, table)
    tasks, report.order = resume.tasks_for(inputs, table, report.journal)
    made = "".join(
        k for k, name in zip("ocp", ("per_order", "save_ccf", "plot"), strict=True) if given[name]
    )
    left = [task for task in tasks if not resume.is_done(task, report.journal, made)]
    for folder in filter(None, (job.save_ccf, job.plot)):
        make_folder(folder)
    if job.save_ccf is not None:
        from mlccf_cli.formats.correlations import saved_version

        named = {os.path.realpath(x) for x in (*others, *(i.path for i in inputs if not i.found))}
        found = {os.path.realpath(item.path) for item in inputs if item.found}
        for path in (ccf_path(job.save_ccf, task.stem) for task in left):
            ours, real = saved_version(str(path)) is not None, os.path.realpath(path)
            is_input = [str(path)] if real in named or (real in found and not ours) else []
            check_free(path, overwrite=given["overwrite"] or (resuming and ours), inputs=is_input)

    report.two_stars = len(job.setup.stars) > 1
    report.meta["options"] = options.recorded("spectra", "resume", "jobs", "scheduler", "config")
    run_ = Run(job, report, made)
    _keep_memory()
    with report.writing(may_be_empty=resuming):
        if left:
            address = given["scheduler"]
            executor = (
                Cluster(job, address) if address else executors.local(job, given["jobs"], len(left))
            )
            with closing(executor):
                run_.work(left, executor)
    if job.plot is not None:
        from mlccf_cli.plots.series import draw_series

        draw_series(job.plot, report.rows(), report.changed)
    return report.exit_code(task.key for task in tasks)


@cache
def _load_engine() -> None:
    """Imports make many objects that live to the end. Keeping the garbage collector off them
    shortens start and exit, and spares forked workers from copying their pages."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        import_module("mlccf_cli.batch.run")
        gc.freeze()
    finally:
        if was_enabled:
            gc.enable()


def _keep_memory() -> None:
    """Freeing one large block tells glibc's allocator to keep, rather than return and fault in
    again, the memory that each exposure needs."""
    import numpy as np

    np.empty(31 * 2**20, np.uint8)
