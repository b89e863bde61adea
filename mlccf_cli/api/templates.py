"""Co-add the exposures of one star. ``mlccf template`` goes through ``run_coadd`` too."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from mlccf_cli.api.inputs import gather_inputs, survey_one_object
from mlccf_cli.api.options import (
    COADD_OPTIONS,
    check_options,
    files_named,
    make_reader,
    make_request,
)
from mlccf_cli.base.errors import MlccfError, no_such_object
from mlccf_cli.base.files import write_whole
from mlccf_cli.base.parsing import options_as_json
from mlccf_cli.batch.attempts import read_exposure
from mlccf_cli.batch.ledger import Progress, no_progress
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.inputs import Input
from mlccf_cli.formats.files.outputs import check_free
from mlccf_cli.formats.spectrum.reading import SpectrumFile
from mlccf_cli.prepare.tellurics import Tellurics
from mlccf_cli.records.spectrum import Spectrum
from mlccf_cli.series.cache import SpectrumCache
from mlccf_cli.series.coaddition import coadd_exposures
from mlccf_cli.series.leave_one_out import LeaveOneOutTemplates
from mlccf_cli.series.template_file import encode_template, is_template
from mlccf_cli.templates.loading import load_template
from mlccf_cli.templates.template import Template


@dataclass(frozen=True)
class Coaddition:
    """The outcome of co-adding."""

    sums: LeaveOneOutTemplates
    content: bytes
    """The template's file."""
    problems: list[str]
    """A line for each input that is not in it."""
    remarks: tuple[str, ...] = ()


def coadd(spectra: Any, **options: Any) -> Template:
    """Co-add the exposures of one star into a template, as ``mlccf template`` does.

    The exposures are aligned, cleared of telluric lines and cosmic rays, and added with
    inverse-variance weights. The likeliest built-in template sets the zero point. If none matches,
    velocities measured against the sum are relative to the exposures' mean, and are flagged
    ``relative``.

    Parameters
    ----------
    spectra : path-like, spectrum, or a list of them
        The exposures, in any form that `measure_series` takes.
    **options
        The keywords under Other Parameters, and these of `measure_series`, with the same units and
        defaults: ``rv_range``, ``orders``, ``include``, ``exclude``, ``bary``, ``tellurics``,
        ``zero_point``, ``cell``, ``remove_secular``, ``instrument``, ``columns``, ``medium``,
        ``frame``, ``site``, ``coords``, ``targets``, ``observing_log`` and ``object``.

    Returns
    -------
    Template
        The co-added spectrum, ready to measure other exposures against.

    Other Parameters
    ----------------
    output : path-like, optional
        Also write the template to this FITS file.
    overwrite : bool, default False
        Replace `output` if it exists. An input is never replaced.

    Raises
    ------
    MlccfError
        If a keyword is unknown or invalid, the exposures are of several stars or none of them
        is usable, or `output` cannot be written or may not be replaced.

    Warns
    -----
    UserWarning
        For each exposure that is left out, with the reason.

    Notes
    -----
    An exposure that is part of the sum also correlates with its own noise there. To measure the
    very exposures that make the template, call ``measure_series(spectra, "self")``.

    Examples
    --------
    Co-add three exposures, and measure the change in velocity between two others:

    >>> import mlccf_cli as mlccf
    >>> template = mlccf.coadd("sample_data/exposure_00[2-4].fits", output="star.fits")
    >>> first = mlccf.measure("sample_data/exposure_001.fits", template)
    >>> later = mlccf.measure("sample_data/exposure_005.fits", template)
    >>> print(f"{later.rv_kms - first.rv_kms:.1f} km/s")
    -0.2 km/s
    """
    options = check_options(COADD_OPTIONS, options)
    named = {name: value for name, value in options.items() if not isinstance(value, Tellurics)}
    result = run_coadd(spectra, options, options_as_json(named))
    for problem in (*result.remarks, *result.problems):
        warnings.warn(problem, stacklevel=2)
    # By way of the file's bytes, so that it is the very template that -t would make of the file.
    name = str(options["output"] or "co-added")
    spectrum = SpectrumFile.of(Document.parse(result.content, name)).spectrum(name)
    return load_template(spectrum, tellurics=options["tellurics"])


def run_coadd(
    spectra: Any, options: Mapping[str, Any], recorded: str, progress: Progress = no_progress
) -> Coaddition:
    """Co-add by checked ``options``, which the file's header holds as the text ``recorded``."""
    output = options["output"]
    inputs = gather_inputs(spectra, [output] if output and is_template(output) else [])
    reader = make_reader(options).among(item.path for item in inputs)
    if output:
        named = [*(item.path for item in inputs), *files_named(options)]
        check_free(output, overwrite=options["overwrite"], inputs=named)
    request, cache = make_request(options), SpectrumCache()

    def read(item: Input) -> Spectrum:
        return cache.get(item.name, partial(read_exposure, item, reader))

    with progress("Reading", len(inputs)) as advance:
        items, problems = survey_one_object(inputs, read, advance)
    if not items:
        nothing = no_such_object(options["object"]) if options["object"] else None
        raise nothing or MlccfError(
            problems[0] if problems else "None of the files is an exposure."
        )
    with progress("Co-adding", 1) as advance:
        sums = coadd_exposures(list(items), lambda name: read(items[name]), request, advance)
    content = encode_template(sums, recorded)
    if output:
        write_whole(output, content)
    problems += [f"{name}: left out. {row.message}" for name, row in sums.left_out.items()]
    return Coaddition(sums, content, problems, reader.remarks)
