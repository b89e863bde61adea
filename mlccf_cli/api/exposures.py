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
) -> Measurement:
    """The velocity of one exposure. One that cannot be measured gives a ``failed`` result.

    ``orders`` count from 1; ``exclude`` holds Angstrom ranges as the spectrum gives them. With
    ``keep_correlations`` the result carries the CCFs that ``combine`` takes.
    """
    given: dict[str, Any] = {
        "method": method,
        "rv_range": rv_range,
        "orders": orders,
        "exclude": exclude,
    }
    given |= {"bary": bary, "tellurics": tellurics, "zero_point": zero_point}
    given |= {"remove_secular": remove_secular, "indicators": indicators}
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
) -> Measurement:
    """The two velocities of one exposure of a binary. The keywords are those of ``measure``.

    ``ratio`` fixes the light of the second star over the first's. If no second star is found,
    ``rv2_kms`` is None and the result is that of the first star alone.
    """
    given: dict[str, Any] = {
        "method": method,
        "rv_range": rv_range,
        "orders": orders,
        "exclude": exclude,
    }
    given |= {"bary": bary, "tellurics": tellurics, "zero_point": zero_point, "ratio": ratio}
    given |= {"remove_secular": remove_secular, "indicators": indicators}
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
    """Join every order of every exposure, as if they were the orders of one.

    Takes results of ``measure`` or ``todcor`` with ``keep_correlations=True``, or of
    ``read_correlations``. Each star is assumed to have the same velocity in all of them.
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
