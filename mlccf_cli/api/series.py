"""Measure a series of exposures. ``mlccf ccf`` and ``todcor`` go through ``run_series`` too."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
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
from mlccf_cli.base.files import write_whole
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
    """Measure the radial velocity in each exposure of a series, as ``mlccf ccf`` does.

    The exposures may be of several stars. A template is chosen and broadened once for each star,
    so that its velocities share a zero point.

    Parameters
    ----------
    spectra : path-like, spectrum, or a list of them
        Files, directories, glob patterns, ``"@LIST"`` for a text file with a path on each line, or
        spectra in memory: a `Spectrum`, or a Spectrum or SpectrumCollection of specutils.
    template : Template, str, path-like, spectrum, or a list of them, optional
        A `Template`, a spectrum or its file, or a built-in type such as ``"sun"`` or ``"A0V"``.
        From a list or a directory, the likeliest is chosen. ``"self"`` measures each exposure
        against the sum of the star's others. By default, the likeliest built-in template.
    **options
        The keywords under Other Parameters. They are the command's options with ``_`` for ``-``,
        and those that take a value also take it as you would type it, except `jobs`. A velocity or
        a wavelength may be an astropy quantity.

    Returns
    -------
    list of Measurement
        A result for each exposure, or for each star in a file of many, in the order of the input.
        One that cannot be read or measured has the ``status`` ``"failed"``, with the cause in
        ``message``. `to_table` makes a table of them.

    Other Parameters
    ----------------
    mask : path-like, optional
        A line mask to use in place of `template`.
    template_rv : float, default 0
        The template's own barycentric velocity, in km/s. Not for a built-in type or a `Template`.
    template_medium : {"air", "vacuum"}, optional
        The medium of the template's or mask's wavelengths, overriding its file. Not for a built-in
        type or a `Template`.
    vsini : float or "auto", optional
        Rotational broadening to add to the template, from 0 to 600 km/s; ``"auto"`` fits it. By
        default it is fitted if no `template` is given, and otherwise none is added.
    limb_darkening : float, default 0.6
        The linear limb-darkening coefficient of the rotation profile, from 0 to 1.
    resolution : float, optional
        Broaden the template by a Gaussian of FWHM c / `resolution`; from 200 to 1e7.
    method : {"ml", "sa", "dc", "va"}, default "ml"
        How the orders are combined. See `measure` for more on this and the next eleven.
    rv_range : (float, float), default (-500, 500)
        Lowest and highest velocity to search, in km/s.
    orders : collection of int, or str, optional
        The orders to use, counted from 1. By default, all.
    include : sequence of (float, float), optional
        Use only these wavelength ranges, in Angstrom.
    exclude : sequence of (float, float), optional
        Wavelength ranges to leave out, in Angstrom.
    lines : str, path-like, or a list of them, optional
        Use only windows around these lines, wherever the star has moved them: ``"balmer"``,
        ``"he1"``, ``"he2"``, ``"ca-triplet"``, ``"metals"``, or a file of rest wavelengths.
    bary : {"auto", "header", "compute", "none"}, default "auto"
        The source of the barycentric correction.
    tellurics : {"auto", "model", "none"} or path-like, default "auto"
        How to treat telluric lines.
    zero_point : {"file", "tellurics"}, optional
        What sets the zero point of the wavelengths. The default depends on the instrument.
    cell : path-like, optional
        The laboratory spectrum of a gas cell through which the light passed. See docs/cells.md.
    remove_secular : bool, default False
        Take out the secular acceleration.
    indicators : bool, default False
        Also measure the activity indicators.
    per_line : bool or path-like, default False
        Also measure a velocity for each line, into each result's ``lines``. A path gets them as a
        table too.
    instrument : str or path-like, optional
        The name of a built-in instrument, or a TOML file that describes one. By default it is
        recognised from each file.
    columns : str or dict, optional
        Which columns of a table hold the spectrum, as in `read`.
    medium : {"air", "vacuum"}, optional
        The medium of the spectra's wavelengths, overriding their headers.
    frame : {"observer", "barycentric", "heliocentric"}, optional
        The rest frame of the spectra's wavelengths, overriding their headers.
    site : str, tuple or astropy.coordinates.EarthLocation, optional
        The observatory, overriding the headers: a name such as ``"lasilla"``, or east longitude and
        latitude in degrees and height in metres.
    coords : str, tuple or astropy.coordinates.SkyCoord, optional
        The star's ICRS position, overriding the headers. A tuple is ``(ra, dec)`` in degrees, which
        the two proper motions in mas/yr and the parallax in mas may follow.
    targets : path-like, optional
        A table of positions, templates and search ranges by object name; not with `coords`. See
        docs/frames.md and docs/batch.md.
    observing_log : path-like, optional
        A table of times, positions and names by file, overriding the headers. See docs/inputs.md.
    object : str or list of str, optional
        Measure only the stars of these names. By default, all.
    keep_correlations : bool, default False
        Keep each exposure's cross-correlation functions (CCFs) in its result, for `combine`.
    save_ccf : path-like, optional
        A directory in which to write each exposure's CCFs, as ``NAME_ccf.fits``.
    save_profile : path-like, optional
        A directory in which to write each exposure's broadening function, as ``NAME_profile.fits``.
    overwrite : bool, default False
        Replace existing files of CCFs and profiles. An input is never replaced.
    plot : path-like, optional
        A directory in which to draw diagnostic plots. This needs matplotlib.
    jobs : int, default 1
        The number of processes.
    scheduler : str, optional
        The address of a dask scheduler, to measure on its cluster.

    Raises
    ------
    MlccfError
        If a keyword is unknown or invalid, a template is unusable, the inputs hold no spectrum or
        none of `object`, or a file of CCFs exists and may not be replaced.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> results = mlccf.measure_series(
    ...     "sample_data/exposure_00[15].fits", "sample_data/template.fits", rv_range=(-100, 100)
    ... )
    >>> for result in results:
    ...     print(f"{result.bjd_tdb:.3f} {result.rv_kms:.1f} {result.status}")
    2460370.494 12.2 ok
    2460370.637 12.0 ok
    """
    return _collect(spectra, check_options(CCF_OPTIONS, {"template": template, **options}))


def todcor_series(
    spectra: Any, template: TemplateLike = None, template2: TemplateLike = None, **options: Any
) -> list[Measurement]:
    """Measure both radial velocities of a binary in each exposure, as ``mlccf todcor`` does.

    Give the whole series at once: the light ratio and any fitted rotation are then taken from
    exposures in which the two stars' lines stand apart, and held in those where they blend.

    Parameters
    ----------
    spectra : path-like, spectrum, or a list of them
        The exposures, in any form that `measure_series` takes.
    template : Template, str, path-like, spectrum, or a list of them, optional
        The first star's template, as in `measure_series`. By default, the likeliest built-in one.
    template2 : Template, str, path-like, spectrum, or a list of them, optional
        The second star's template, which cannot be ``"self"``. By default it is taken from
        `template`, or from the built-in ones if that is ``"self"``.
    **options
        Every keyword of `measure_series`, and those under Other Parameters. ``vsini`` and
        ``template_rv`` describe the first star; ``resolution`` and ``limb_darkening`` apply to
        both stars.

    Returns
    -------
    list of Measurement
        A result for each exposure, in the order of the input, failures included. The first star's
        velocity is ``rv_kms``; the second's is ``rv2_kms``, or None where it was not found; a
        third's is ``rv3_kms``.

    Other Parameters
    ----------------
    ratio : float, optional
        Fix the light ratio, second star over first, at this value for all wavelengths; from 1e-4
        to 1e4. By default it is fitted.
    vsini2 : float or "auto", optional
        Rotational broadening to add to the second template, from 0 to 600 km/s. By default it is
        fitted if ``vsini`` is ``"auto"`` or if `template2` is left out and `template` is
        None or ``"self"``; otherwise none is added.
    template2_rv : float, default 0
        The second template's own barycentric velocity, in km/s. If the stars share a template,
        ``template_rv`` serves for both.
    template2_medium : {"air", "vacuum"}, optional
        The medium of the second template's wavelengths. By default, ``template_medium``.
    stars : {2, 3, "auto"}, default 2
        How many stars to fit. ``"auto"`` fits a third if the series shows one. It is 3 if
        `template3` or `vsini3` is given.
    orbit : path-like, OrbitFit or list of OrbitFit, optional
        A table that ``mlccf orbit`` wrote, or what `fit_orbit` returned. It says where to look for
        each star, and which is which. The velocities are still measured.
    template3 : Template, str, path-like, spectrum, or a list of them, optional
        The third star's template, with the same default as `template2`.
    vsini3 : float or "auto", optional
        As `vsini2`, for the third star, in km/s.
    template3_rv : float, default 0
        As `template2_rv`, for the third star, in km/s.
    template3_medium : {"air", "vacuum"}, optional
        As `template2_medium`, for the third star.

    Raises
    ------
    MlccfError
        In the same cases as `measure_series`.

    Examples
    --------
    Make two exposures of a binary from shifted copies of a model spectrum, and measure them:

    >>> import numpy as np
    >>> import mlccf_cli as mlccf
    >>> model = mlccf.read("sample_data/template.fits")
    >>> wave = np.arange(5020, 5120, 0.03)
    >>> def star(rv_kms):
    ...     return np.interp(wave / (1 + rv_kms / 299792.458), model.wave, model.flux)
    >>> rng = np.random.default_rng(1)
    >>> spectra = []
    >>> for rv1, rv2 in [(30, -45), (-20, 30)]:
    ...     flux = star(rv1) + 0.4 * star(rv2) + rng.normal(0, 0.01, wave.size)
    ...     spectra.append(mlccf.Spectrum(wave, flux, medium="vacuum", frame="barycentric"))
    >>> for result in mlccf.todcor_series(spectra, model):
    ...     print(f"{result.rv_kms:.0f} and {result.rv2_kms:.0f} km/s, ratio {result.ratio:.1f}")
    30 and -45 km/s, ratio 0.4
    -20 and 30 km/s, ratio 0.4
    """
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
    job = make_job(options, keep_orders=keep_orders, resuming=ledger.resuming)
    others = [*files_beside(job, options), *protected]
    inputs = gather_inputs(spectra, others, may_be_empty=ledger.resuming)
    job = replace(job, reader=job.reader.among(item.path for item in inputs))
    tasks = ledger.open(job, inputs, others)
    if tasks:
        remark_on_inputs(job, ledger)
    check = products_check(job.products, inputs, others, options["overwrite"], ledger.resuming)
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


def files_beside(job: Job, options: Mapping[str, Any]) -> list[str]:
    """The files that a run reads beside its exposures: templates, and what the options name."""
    own = (x for library in job.planner.libraries for x in library.templates if not x.drawing)
    names = filter(None, (x.label.name for x in own))
    return [*names, *_target_templates(job.reader), *files_named(options)]


def remark_on_inputs(job: Job, ledger: Ledger) -> None:
    """Tell the ledger what was not read of logs, lists and masks."""
    labels = [x.label for library in job.planner.libraries for x in library.templates]
    for line in (*job.reader.remarks, *(line for label in labels for line in label.remarks)):
        ledger.remark_once(line)


def _check_objects(wanted: Sequence[str], ledger: Ledger) -> None:
    if wanted and not ledger.changed:
        raise no_such_object(wanted)
    found = set(map(name_key, ledger.changed))
    if len(found) < len(set(map(name_key, wanted))):
        ledger.remark(str(no_such_object([x for x in wanted if name_key(x) not in found])))


def _collect(spectra: Any, options: Mapping[str, Any]) -> list[Measurement]:
    table = options["per_line"] if isinstance(options["per_line"], Path) else None
    if table:
        check_free(table, overwrite=options["overwrite"])
    run_series(spectra, options, ledger := Ledger())
    if not (rows := list(ledger.rows())):
        raise MlccfError("None of the files is a spectrum. Give one by name to see what it is.")
    if table:
        from mlccf_cli.report import columns, tables

        check_free(table, overwrite=True, inputs=[row.file for row in rows])
        writer, lines = (
            tables.WRITERS[tables.guess_format(table)],
            (x for row in rows for x in row.lines),
        )
        write_whole(table, b"".join(writer(columns.PER_LINE, lines, {})))
    return rows


def make_job(options: Mapping[str, Any], *, keep_orders: bool, resuming: bool) -> Job:
    """From checked options, with the templates loaded."""
    products = Products(
        save_ccf=options["save_ccf"],
        save_profile=options["save_profile"],
        orders=keep_orders,
        correlations=options["keep_correlations"],
    )
    if options["plot"]:
        from mlccf_cli.plots.canvas import need_matplotlib
        from mlccf_cli.plots.exposure import draw_exposure

        need_matplotlib()
        products = replace(
            products,
            plot=options["plot"],
            draw=partial(draw_exposure, profile=bool(products.save_profile)),
        )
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
        for mark in ("", "2", "3")[: _count_stars(options)]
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
    setup = SeriesSetup(stars, request, options.get("ratio"), options.get("stars") == "auto")
    base = os.getcwd() if options["scheduler"] else ""
    return Job(setup, reader, setup.make_planner(reader), products, base)


def _count_stars(options: Mapping[str, Any]) -> int:
    """The most stars that may be fitted. An option for the third asks for it."""
    if "template2" not in options:
        return 1
    has_third = bool(options["template3"]) or options["vsini3"] is not None
    if has_third and options["stars"] == "2":
        raise MlccfError("--template3 and --vsini3 are for a third star. Give --stars 3 or auto.")
    return 3 if has_third or options["stars"] in ("3", "auto") else 2


def _target_templates(reader: Reader) -> list[str]:
    return [name for x in reader.entries for name in (x.template, x.template2) if name]


def products_check(
    products: Products,
    inputs: Sequence[Input],
    others: Sequence[str],
    overwrite: bool,
    resuming: bool,
) -> Callable[[Sequence[Task]], None]:
    """Make their folders. The function refuses any saved file that must not be replaced."""
    for folder in filter(None, (products.save_ccf, products.save_profile, products.plot)):
        make_folder(folder)
    if products.save_ccf is None and products.save_profile is None:
        return lambda tasks: None
    from mlccf_cli.formats.saved.correlations import saved_version
    from mlccf_cli.formats.saved.profiles import is_profile

    named = {os.path.realpath(x) for x in (*others, *(i.path for i in inputs if not i.found))}
    found = {os.path.realpath(item.path) for item in inputs if item.found}

    def check(tasks: Sequence[Task]) -> None:
        kinds = products.ccf_path, products.profile_path
        for path in filter(None, (path_of(task.stem) for task in tasks for path_of in kinds)):
            ours = saved_version(str(path)) is not None or is_profile(str(path))
            real = os.path.realpath(path)
            is_input = [str(path)] if real in named or (real in found and not ours) else []
            check_free(path, overwrite=overwrite or (resuming and ours), inputs=is_input)

    return check
