"""Measure one exposure, or join the CCFs of several."""

import os
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from mlccf_cli.api.options import check_options, make_request
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.files import is_path
from mlccf_cli.base.settings import DEFAULT_RV_RANGE
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.exposure.measurement import measure_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.formats.files.inputs import is_word
from mlccf_cli.formats.spectrum.foreign import SpectrumLike, as_spectrum
from mlccf_cli.formats.tables.line_lists import TelluricChoice
from mlccf_cli.records.results import Correlations, Measurement
from mlccf_cli.series.combination import combine_ccfs
from mlccf_cli.templates.loading import TemplateLike, load_template, template_source
from mlccf_cli.templates.template import Template


def measure(
    spectrum: SpectrumLike,
    template: TemplateLike,
    *,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
    exclude: Sequence[tuple[float, float]] = (),
    bary: str = "auto",
    tellurics: TelluricChoice = "auto",
    zero_point: str | None = None,
    remove_secular: bool = False,
    indicators: bool = False,
    keep_correlations: bool = False,
    cell: str | os.PathLike[str] | None = None,
    per_line: bool = False,
) -> Measurement:
    """Measure the radial velocity of a star in one exposure.

    Each order is cross-correlated with the template, and the orders' cross-correlation functions
    (CCFs) are combined into one velocity. The template is used as it is given. To have one chosen
    or broadened for you, as ``mlccf ccf`` does, call `measure_series`.

    Parameters
    ----------
    spectrum : Spectrum, path-like, or specutils Spectrum or SpectrumCollection
        The exposure, in memory or as a file that `read` can read.
    template : Template, str, path-like or spectrum
        A prepared `Template`, the name of a built-in one such as ``"sun"`` or ``"A0V"``, or
        anything that serves as `spectrum`. A `Template` saves preparing it again in each call.
    method : {"ml", "sa", "dc", "va"}, default "ml"
        How the orders are combined: by maximum likelihood, the simple average of their CCFs, the
        determination coefficient, or the weighted average of their velocities (Zucker 2003).
    rv_range : (float, float), default (-500, 500)
        Lowest and highest velocity to search, in km/s or as quantities, in the frame of the result.
        Both must be within 30,000 km/s of zero.
    orders : collection of int, or str, optional
        The orders to use, counted from 1 in the spectrum's own sequence, such as ``range(5, 41)``
        or ``"5-40,45"``. By default, all.
    exclude : sequence of (float, float), optional
        Wavelength ranges to leave out, in Angstrom or as quantities, in the medium and frame of
        the spectrum's own wavelengths.
    bary : {"auto", "header", "compute", "none"}, default "auto"
        The source of the barycentric correction. ``"auto"`` takes the header's value if the
        pipeline is known to give a precise one, and otherwise computes it; either falls back on
        the other.
    tellurics : {"auto", "model", "none"} or path-like, default "auto"
        How to treat telluric lines. ``"auto"`` masks them, or fits a model of the atmosphere if
        masking would cost much of the signal. ``"model"`` asks for that fit whatever the cost.
        ``"none"`` or None leaves them in. A file gives your own wavelength ranges to mask.
    zero_point : {"file", "tellurics"}, optional
        Whether to trust the spectrum's wavelengths, or to set their zero point by its telluric
        lines. By default ``"file"``, except for instruments whose wavelengths are known to drift.
    remove_secular : bool, default False
        Take out the secular acceleration, which refers the velocity to the year 2000. This needs
        the time, and the star's proper motion and parallax.
    indicators : bool, default False
        Also measure the activity indicators that docs/orbits.md defines.
    keep_correlations : bool, default False
        Keep the CCFs in the result's ``correlations``, for `combine` or `write_correlations`.
    cell : path-like, optional
        The laboratory spectrum of a gas cell through which the light passed. The cell then sets
        the wavelengths and the instrument's profile. A series has smaller errors from one call for
        all its exposures, which also corrects the template's wavelengths. See docs/cells.md.
    per_line : bool, default False
        Also measure the first star's velocity in each line, into the result's ``lines``.

    Returns
    -------
    Measurement
        The velocity ``rv_kms`` and its error ``rv_err_kms``, with diagnostics. A spectrum that
        cannot be measured raises nothing: its ``status`` is ``"failed"``, ``rv_kms`` is None, and
        ``message`` gives the cause.

    Raises
    ------
    MlccfError
        If an argument is invalid, a file cannot be read, or the template is unusable. The templates
        None and ``"self"`` are refused, since only `measure_series` can resolve them.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> result = mlccf.measure("sample_data/exposure_001.fits", "sample_data/template.fits")
    >>> print(f"{result.rv_kms:.1f} km/s", result.frame, result.status)
    12.2 km/s barycentric ok
    """
    given: dict[str, Any] = {
        "method": method,
        "rv_range": rv_range,
        "orders": orders,
        "exclude": exclude,
    }
    given |= {"bary": bary, "tellurics": tellurics, "zero_point": zero_point}
    given |= {"remove_secular": remove_secular, "indicators": indicators, "cell": cell}
    given["per_line"] = per_line
    options = check_options(list(given), given)
    request = make_request(options, keep=keep_correlations)
    return measure_exposure(as_spectrum(spectrum), [_load(template, request)], request)[0]


def todcor(
    spectrum: SpectrumLike,
    template: TemplateLike,
    template2: TemplateLike = None,
    *,
    ratio: float | None = None,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
    exclude: Sequence[tuple[float, float]] = (),
    bary: str = "auto",
    tellurics: TelluricChoice = "auto",
    zero_point: str | None = None,
    remove_secular: bool = False,
    indicators: bool = False,
    keep_correlations: bool = False,
    cell: str | os.PathLike[str] | None = None,
    per_line: bool = False,
) -> Measurement:
    """Measure both radial velocities of a double-lined binary in one exposure.

    Two templates are fitted at once, by two-dimensional correlation (TODCOR). They are used as
    they are given. To fit their rotation, or to share one light ratio among several exposures,
    call `todcor_series`.

    Parameters
    ----------
    spectrum : Spectrum, path-like, or specutils Spectrum or SpectrumCollection
        The exposure, in memory or as a file that `read` can read.
    template : Template, str, path-like or spectrum
        The first star's template, in any form that `measure` takes.
    template2 : Template, str, path-like or spectrum, optional
        The second star's template. By default `template` serves for both, and the first star is
        then the brighter, unless `ratio` is above 1.
    ratio : float, optional
        Fix the light ratio, second star over first, at this value for all wavelengths; from 1e-4
        to 1e4. By default it is fitted.
    method : {"ml", "sa", "dc", "va"}, default "ml"
        How the orders are combined. See `measure` for more on this and the following parameters.
    rv_range : (float, float), default (-500, 500)
        Lowest and highest velocity to search for either star, in km/s.
    orders : collection of int, or str, optional
        The orders to use, counted from 1. By default, all.
    exclude : sequence of (float, float), optional
        Wavelength ranges to leave out, in Angstrom.
    bary : {"auto", "header", "compute", "none"}, default "auto"
        The source of the barycentric correction.
    tellurics : {"auto", "model", "none"} or path-like, default "auto"
        How to treat telluric lines.
    zero_point : {"file", "tellurics"}, optional
        What sets the zero point of the wavelengths. The default depends on the instrument.
    remove_secular : bool, default False
        Take out the secular acceleration.
    indicators : bool, default False
        Also measure activity indicators. For two stars, these are the line indices of their joint
        light.
    keep_correlations : bool, default False
        Keep the cross-correlation functions, for `combine` or `write_correlations`.
    cell : path-like, optional
        The laboratory spectrum of a gas cell through which the light passed. The cell then sets
        the wavelengths and the instrument's profile. A series has smaller errors from one call for
        all its exposures, which also corrects the template's wavelengths. See docs/cells.md.
    per_line : bool, default False
        Also measure the first star's velocity in each line, into the result's ``lines``.

    Returns
    -------
    Measurement
        The velocities ``rv_kms`` and ``rv2_kms``, and the light ratio ``ratio``, with their errors.
        If no second star is found, ``rv2_kms`` is None and the result is that of the first template
        alone. A spectrum that cannot be measured has the ``status`` ``"failed"``.

    Raises
    ------
    MlccfError
        If an argument is invalid, a file cannot be read, or a template is unusable.

    Examples
    --------
    Make a binary from two shifted copies of a model spectrum, and recover their velocities:

    >>> import numpy as np
    >>> import mlccf_cli as mlccf
    >>> model = mlccf.read("sample_data/template.fits")
    >>> wave = np.arange(5020, 5120, 0.03)
    >>> def star(rv_kms):
    ...     return np.interp(wave / (1 + rv_kms / 299792.458), model.wave, model.flux)
    >>> rng = np.random.default_rng(1)
    >>> flux = star(30) + 0.4 * star(-45) + rng.normal(0, 0.01, wave.size)
    >>> binary = mlccf.Spectrum(wave, flux, medium="vacuum", frame="barycentric")
    >>> result = mlccf.todcor(binary, model)
    >>> print(f"{result.rv_kms:.0f} and {result.rv2_kms:.0f} km/s, ratio {result.ratio:.1f}")
    30 and -45 km/s, ratio 0.4
    """
    given: dict[str, Any] = {
        "method": method,
        "rv_range": rv_range,
        "orders": orders,
        "exclude": exclude,
    }
    given |= {"bary": bary, "tellurics": tellurics, "zero_point": zero_point, "ratio": ratio}
    given |= {"remove_secular": remove_secular, "indicators": indicators, "cell": cell}
    given["per_line"] = per_line
    options = check_options(list(given), given)
    request = make_request(options, keep=keep_correlations)
    exposure, one = as_spectrum(spectrum), _load(template, request)
    two = one if template2 is None else _load(template2, request)
    return measure_exposure(exposure, (one, two), request, PairPrior.given(options["ratio"]))[0]


def combine(
    correlations: Iterable[Correlations | Measurement | str | os.PathLike[str]],
    *,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
) -> Measurement:
    """Measure one radial velocity from the cross-correlation functions (CCFs) of several spectra.

    All their orders are combined as if they were those of one exposure, so a star that is too
    faint in each may show in the whole. The star is assumed to have the same velocity in all of
    them. They may come from different arms or instruments.

    Parameters
    ----------
    correlations : iterable of Measurement, Correlations or path-like
        Results that were measured with ``keep_correlations=True``, CCFs from `read_correlations`,
        or the files that `write_correlations` or ``--save-ccf`` wrote. CCFs from `todcor` give two
        velocities.
    method : {"ml", "sa", "dc", "va"}, default "ml"
        How the orders are combined, as in `measure`.
    rv_range : (float, float), default (-500, 500)
        Lowest and highest velocity to search, in km/s or as quantities.
    orders : collection of int, or str, optional
        The orders to use from each spectrum, counted from 1. By default, all. Orders that were
        rejected when the spectrum was measured stay out.

    Returns
    -------
    Measurement
        The joint velocity; ``bjd_tdb`` is the mean of the exposures' times. Its ``status`` is
        ``"failed"`` if no star is found, if only some of the CCFs are barycentric, or if only some
        are from `todcor`.

    Raises
    ------
    MlccfError
        If an argument is invalid, there is nothing to combine, a result did not keep its CCFs, or
        a file cannot be read.

    Examples
    --------
    Join the blue and red halves of an exposure, which were measured apart:

    >>> import mlccf_cli as mlccf
    >>> spectrum = mlccf.read("sample_data/exposure_001.fits")
    >>> template = mlccf.Template("sample_data/template.fits")
    >>> blue = mlccf.measure(spectrum, template, orders="1-4", keep_correlations=True)
    >>> red = mlccf.measure(spectrum, template, orders="5-8", keep_correlations=True)
    >>> result = mlccf.combine([blue, red])
    >>> print(f"{result.rv_kms:.1f} km/s from {result.n_orders} orders")
    12.2 km/s from 8 orders
    """
    given = {"method": method, "rv_range": rv_range, "orders": orders}
    options = check_options(list(given), given)
    if not isinstance(correlations, Iterable) or isinstance(correlations, str):
        raise MlccfError("combine takes several results. Give them in a list.")
    return combine_ccfs([_ccfs_of(item) for item in correlations], **options)[0]


def _load(template: TemplateLike, request: Request) -> Template:
    if template is None or (isinstance(template, str) and is_word(template, ["self"])):
        raise MlccfError(
            f"The template {template!r} is decided for a series. Call measure_series or "
            "todcor_series, or give a Template, a path or 'sun'."
        )
    return load_template(template_source(template), tellurics=request.tellurics)


def _ccfs_of(item: object) -> Correlations:
    if isinstance(item, Correlations):
        return item
    if is_path(item):
        from mlccf_cli.formats.saved.correlations import read_correlations

        return read_correlations(item)
    if not isinstance(item, Measurement):
        raise MlccfError(
            f"{type(item).__name__} holds no CCFs. Give results that kept their correlations, or "
            "the files of --save-ccf."
        )
    if item.correlations is None:
        remedy = item.message if item.status == "failed" and not item.orders else ""
        raise MlccfError(
            f"{item.file or 'A result'} has no CCFs. "
            + (remedy or "Measure it with keep_correlations=True.")
        )
    return item.correlations
