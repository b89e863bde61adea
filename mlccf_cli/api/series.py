"""Measure a series of exposures. ``mlccf ccf`` and ``todcor`` go through ``run_series`` too."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

from mlccf_cli.api.inputs import gather_inputs
from mlccf_cli.api.options import (
    CCF_OPTIONS,
    TODCOR_OPTIONS,
    check_options,
    files_named,
    make_reader,
    make_request,
)
from mlccf_cli.base.errors import MlccfError, no_such_object
from mlccf_cli.base.star_types import is_built_in
from mlccf_cli.batch.cluster import Cluster
from mlccf_cli.batch.executors import Workers
from mlccf_cli.batch.job import Job, Products
from mlccf_cli.batch.ledger import Ledger
from mlccf_cli.batch.resume import Task
from mlccf_cli.batch.run import Run
from mlccf_cli.formats.files.inputs import Input, is_word
from mlccf_cli.formats.files.outputs import check_free, make_folder
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.formats.tables.targets import name_key
from mlccf_cli.records.results import Measurement
from mlccf_cli.series.setup import SeriesSetup
from mlccf_cli.templates.loading import TemplateLike, TemplateOptions


def measure_series(
    spectra: Any, template: TemplateLike = None, **options: Any
) -> list[Measurement]:
    """What ``mlccf ccf`` does: a result for each exposure, in order, failures included.

    ``spectra`` are paths, directories, globs or spectra in memory. ``template`` is as for ``-t``,
    ``"self"`` included; a list is a library to choose from. The keywords are the command's options.
    """
    return _collect(spectra, check_options(CCF_OPTIONS, {"template": template, **options}))


def todcor_series(
    spectra: Any, template: TemplateLike = None, template2: TemplateLike = None, **options: Any
) -> list[Measurement]:
    """What ``mlccf todcor`` does: ``measure_series`` for both stars of a binary."""
    given = {"template": template, "template2": template2, **options}
    return _collect(spectra, check_options(TODCOR_OPTIONS, given))


def run_series(
    spectra: Any,
    options: Mapping[str, Any],
    ledger: Ledger,
    *,
    keep_orders: bool = True,
    protected: Sequence[str] = (),
) -> None:
    """Measure by checked ``options``, into the ledger. No output replaces a ``protected`` file."""
    job = _make_job(options, keep_orders=keep_orders, resuming=ledger.resuming)
    others = [
        x.label.name
        for library in job.planner.libraries
        for x in library.templates
        if not x.drawing
    ]
    others = [
        *filter(None, others),
        *_target_templates(job.reader),
        *files_named(options),
        *protected,
    ]
    inputs = gather_inputs(spectra, others, may_be_empty=ledger.resuming)
    tasks = ledger.open(job, inputs, others)
    check = _products_check(job.products, inputs, others, options["overwrite"], ledger.resuming)
    check(tasks)

    workers = Workers(job, options["jobs"])
    run = Run(job, ledger, workers.for_inputs, check)
    with ledger.recording(), closing(workers):
        if tasks:
            workers.executor = Cluster(job, options["scheduler"]) if options["scheduler"] else None
            run.work(tasks)
        if not ledger.resuming:
            _check_objects(options["object"], ledger)
    if job.products.plot is not None:
        from mlccf_cli.plots.series import draw_series

        draw_series(job.products.plot, ledger.rows(), ledger.changed, run.titles)


def _check_objects(wanted: Sequence[str], ledger: Ledger) -> None:
    if wanted and not ledger.changed:
        raise no_such_object(wanted)
    found = set(map(name_key, ledger.changed))
    if len(found) < len(set(map(name_key, wanted))):
        ledger.remark(str(no_such_object([x for x in wanted if name_key(x) not in found])))


def _collect(spectra: Any, options: Mapping[str, Any]) -> list[Measurement]:
    run_series(spectra, options, ledger := Ledger())
    if not (rows := list(ledger.rows())):
        raise MlccfError("None of the files is a spectrum. Give one by name to see what it is.")
    return rows


def _make_job(options: Mapping[str, Any], *, keep_orders: bool, resuming: bool) -> Job:
    products = Products(
        save_ccf=options["save_ccf"], orders=keep_orders, correlations=options["keep_correlations"]
    )
    if options["plot"]:
        from mlccf_cli.plots.canvas import need_matplotlib
        from mlccf_cli.plots.exposure import draw_exposure

        need_matplotlib()
        products = replace(products, plot=options["plot"], draw=draw_exposure)
    reader = make_reader(options)
    request = make_request(options, keep=bool(products.save_ccf or products.correlations))
    stars = tuple(
        TemplateOptions(
            sources=options[f"template{mark}"],
            mask=None if mark else options["mask"],
            rv_kms=options[f"template{mark}_rv"],
            medium=options[f"template{mark}_medium"],
            vsini=options[f"vsini{mark}"],
            resolution=options["resolution"],
            limb_darkening=options["limb_darkening"],
        )
        for mark in ("", "2")
        if f"template{mark}" in options
    )
    if resuming and (stars[0].is_self or reader.names_self):
        raise MlccfError(
            "-t self changes with every new exposure, so --resume would mix templates. Make one "
            "with mlccf template, and give that to -t."
        )
    for name in _target_templates(reader):
        if not (os.path.exists(name) or is_word(name, ["self"]) or is_built_in(name)):
            raise MlccfError(
                f"{options['targets']}: the template {name} does not exist. Check the path."
            )
    setup = SeriesSetup(stars, request, options.get("ratio"))
    base = os.getcwd() if options["scheduler"] else ""
    return Job(setup, reader, setup.make_planner(reader), products, base)


def _target_templates(reader: Reader) -> list[str]:
    return [name for x in reader.entries for name in (x.template, x.template2) if name]


def _products_check(
    products: Products,
    inputs: Sequence[Input],
    others: Sequence[str],
    overwrite: bool,
    resuming: bool,
) -> Callable[[Sequence[Task]], None]:
    """Make their folders. The function refuses any file of CCFs that must not be replaced."""
    for folder in filter(None, (products.save_ccf, products.plot)):
        make_folder(folder)
    if products.save_ccf is None:
        return lambda tasks: None
    from mlccf_cli.formats.saved.correlations import saved_version

    named = {os.path.realpath(x) for x in (*others, *(i.path for i in inputs if not i.found))}
    found = {os.path.realpath(item.path) for item in inputs if item.found}

    def check(tasks: Sequence[Task]) -> None:
        for path in filter(None, (products.ccf_path(task.stem) for task in tasks)):
            ours, real = saved_version(str(path)) is not None, os.path.realpath(path)
            is_input = [str(path)] if real in named or (real in found and not ours) else []
            check_free(path, overwrite=overwrite or (resuming and ours), inputs=is_input)

    return check
