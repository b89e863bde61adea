"""Separate the spectra of a binary or a triple. ``mlccf disentangle`` goes through here too."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from mlccf_cli.api.guiding_orbit import follow_orbit, orbit_of
from mlccf_cli.api.inputs import gather_inputs, survey_one_object
from mlccf_cli.api.options import DISENTANGLE_OPTIONS, check_options
from mlccf_cli.api.series import files_beside, make_job, products_check, remark_on_inputs
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag
from mlccf_cli.base.parsing import options_as_json
from mlccf_cli.base.text import as_file_name
from mlccf_cli.batch.attempts import read_exposure
from mlccf_cli.batch.cluster import Cluster
from mlccf_cli.batch.executors import Workers
from mlccf_cli.batch.job import Job
from mlccf_cli.batch.ledger import Ledger, Progress
from mlccf_cli.batch.run import Run
from mlccf_cli.exposure.preparation import frame_spectrum
from mlccf_cli.exposure.request import Request
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.records.separation import Disentangled
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.report.separation_files import FILES, check_folder, write_folder
from mlccf_cli.series.cache import SpectrumCache
from mlccf_cli.series.disentangling import Disentangling
from mlccf_cli.series.self_planner import SelfTemplatePlanner, SeparatedPlanner
from mlccf_cli.series.separated_file import (
    assumptions,
    header_cards,
    separated_stars,
)


def disentangle(spectra: Any, **options: Any) -> Disentangled:
    """Separate the spectra of the stars of a binary or a triple, as ``mlccf disentangle`` does.

    The series is fitted as a whole, for each star's spectrum and its velocity in each exposure.
    It needs no template and no starting values, but the stars must move against each other by
    more than their lines' width.

    Parameters
    ----------
    spectra : path-like, spectrum, or a list of them
        The exposures of one object, in any form that `measure_series` takes.
    **options
        Every keyword of `todcor_series`, with ``template`` and ``template2``, and those under
        Other Parameters. Templates give only the start, the zero points and the light ratio.

    Returns
    -------
    Disentangled
        A frozen record. ``spectra`` holds each star's `Spectrum` at rest, with errors; it serves
        as a template. ``results`` holds a `Measurement` for each exposure, against those spectra.
        ``orbit`` is the `OrbitFit` of the results, and ``assumptions`` says in words what the
        series could not give: the light ratio, the continua and the zero points.

    Other Parameters
    ----------------
    period : float, optional
        Hold the orbit's period at this value, in days. By default it is searched for.
    period_range : (float, float), optional
        The shortest and the longest period to search, in days.
    circular : bool, default False
        Hold the eccentricity at zero.
    output : path-like, optional
        A directory in which to write ``star1.fits``, ``star2.fits``, ``rv.ecsv`` and
        ``orbit.ecsv``. Existing ones are replaced only with ``overwrite``.

    Raises
    ------
    MlccfError
        If a keyword is unknown or invalid, there are under two exposures, they are of several
        objects, ``orbit`` is of another star, no second star shows, or a file cannot be written.

    Examples
    --------
    Make a binary from two shifted copies of a model spectrum, and separate it again:

    >>> import numpy as np
    >>> import mlccf_cli as mlccf
    >>> model = mlccf.read("sample_data/template.fits")
    >>> wave = np.arange(5020, 5080, 0.03)
    >>> def star(rv_kms):
    ...     return np.interp(wave / (1 + rv_kms / 299792.458), model.wave, model.flux)
    >>> rng = np.random.default_rng(1)
    >>> spectra = []
    >>> for rv in [-40, -30, -20, -10, 10, 20, 30, 40]:
    ...     flux = star(rv) + 0.5 * star(-1.5 * rv) + rng.normal(0, 0.01, wave.size)
    ...     spectra.append(mlccf.Spectrum(wave, flux, medium="vacuum", frame="barycentric"))
    >>> found = mlccf.disentangle(spectra, template=model)
    >>> last = found.results[-1]
    >>> print(len(found.spectra), f"stars, at {last.rv_kms:.0f} and {last.rv2_kms:.0f} km/s")
    2 stars, at 40 and -60 km/s
    """
    checked = check_options(DISENTANGLE_OPTIONS, options)
    named = {x: v for x, v in options.items() if isinstance(v, str | float | int | Path)}
    return run_disentangling(spectra, checked, options_as_json(named), Ledger())


def run_disentangling(
    spectra: Any,
    options: Mapping[str, Any],
    recorded: str,
    ledger: Ledger,
    protected: Sequence[str] = (),
) -> Disentangled:
    """By checked ``options``, which the headers hold as the text ``recorded``.

    The ledger must keep its rows in memory. Nothing is written until the stars are separated.
    """
    job, folder = make_job(options, keep_orders=True, resuming=False), options["output"]
    paths = [folder / name for name in FILES] if folder else []
    others = [*files_beside(job, options), *protected]
    inputs = gather_inputs(spectra, [*others, *map(str, paths)])
    check_folder(folder, options["overwrite"], [*others, *(x.path for x in inputs if not x.found)])

    job = replace(job, reader=job.reader.among(item.path for item in inputs))
    remark_on_inputs(job, ledger)

    found, request = _separated(job, inputs, options, ledger.progress)
    templates = found.templates()
    planner = SeparatedPlanner(
        job.planner.libraries[: len(found.zeros)], request, spectra=templates
    )
    job = replace(job, planner=planner)
    tasks = ledger.open(job, inputs, others)
    (check := products_check(job.products, inputs, others, options["overwrite"], False))(tasks)
    with closing(workers := Workers(job, options["jobs"])):
        workers.executor = Cluster(job, options["scheduler"]) if options["scheduler"] else None
        Run(job, ledger, workers.for_inputs, check).work(tasks)
    rows, stars = tuple(ledger.rows()), separated_stars(found, templates)
    orbit = orbit_of(list(rows), options, plot=options["plot"])

    title = found.read(found.names[0]).object
    own = tuple(x.spectrum(f"star{k}", title) for k, x in enumerate(stars, start=1))
    result = Disentangled(
        spectra=own, results=rows, orbit=orbit, assumptions=assumptions(found, stars, rows)
    )
    if folder:
        cards = header_cards(found, rows)
        write_folder(folder, stars, result, cards, recorded, indicators=options["indicators"])
    if options["plot"]:
        from mlccf_cli.plots.separated import draw_separated
        from mlccf_cli.plots.series import draw_series

        draw_separated(options["plot"] / f"{as_file_name(title)}_spectra.png", title, stars)
        draw_series(options["plot"], rows, ledger.changed, {})
    return result


def _separated(
    job: Job, inputs: Sequence[Input], options: Mapping[str, Any], progress: Progress
) -> tuple[Disentangling, Request]:
    """The fit of the series, along its orbit if it has one; and how to measure by it."""
    cache = SpectrumCache()

    def read(item: Input) -> Spectrum:
        return cache.get(item.name, partial(read_exposure, item, job.reader))

    with progress("Reading", len(inputs)) as advance:
        items, problems = survey_one_object(inputs, read, advance)
    if len(items) < 2:
        found_text = "there is one exposure" if items else "there are no exposures"
        text = f"Disentangling needs a series, but {found_text}. Give several of one binary."
        raise MlccfError(" ".join([*problems[:1], text]))
    best = read(next(iter(items.values())))
    own = job.planner_of(best.object)
    planner, request = (
        SelfTemplatePlanner(own.libraries, own.request, own.given, own.may_drop_third),
        own.request,
    )
    if request.orbit:
        request.orbit(best.object, frame_spectrum(best, None, request).correction.bjd_tdb)
    with progress("Separating", 1) as advance:
        found = planner.separated(list(items), lambda name: read(items[name]), advance)
    if not isinstance(found, Disentangling):
        raise MlccfError(
            f"No second star shows in these {len(items)} exposures: it is too faint, or there is "
            "too little motion between the stars. Add other phases, or give its template with -T.",
            Flag.LITTLE_MOTION,
        )
    return found, follow_orbit(found, request, options, progress)
