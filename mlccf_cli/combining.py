"""One velocity from the correlation functions of several exposures, arms or orders."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from mlccf_cli import verdict
from mlccf_cli.arrays import Floats
from mlccf_cli.binary.combining import combined_pair
from mlccf_cli.binary.pooled import Pooled
from mlccf_cli.core.detection import Candidate, detect
from mlccf_cli.core.functions import Functions, Local
from mlccf_cli.core.orders import strays
from mlccf_cli.core.peak import climb
from mlccf_cli.core.schemes import ML
from mlccf_cli.core.solution import Start, solve, template_width
from mlccf_cli.doppler import to_kms, to_lag
from mlccf_cli.errors import MlccfError
from mlccf_cli.order_table import Source
from mlccf_cli.results import Correlations, Exposure, Measurement, Note
from mlccf_cli.settings import DEFAULT_RV_RANGE, METHODS, check_choice, check_rv_range


def combine(
    correlations: Iterable[Correlations | Measurement],
    *,
    method: str = "ml",
    rv_range: tuple[float, float] = DEFAULT_RV_RANGE,
    orders: Collection[int] | None = None,
) -> Measurement:
    """Join every order of every exposure, as if they were the orders of one.

    Takes results of ``measure`` or ``todcor`` with ``keep_correlations=True``, or of
    ``read_correlations``. Each star is assumed to have the same velocity in all of them.
    """
    check_choice("method", method, METHODS)
    check_rv_range(rv_range)
    return combined([_functions_of(item) for item in correlations], method, rv_range, orders)[0]


def combined(
    parts: list[Correlations],
    method: str,
    rv_range: tuple[float, float],
    orders: Collection[int] | None,
) -> tuple[Measurement, Functions | Pooled | None]:
    """The row, and what a picture of it would show."""
    if not parts:
        raise MlccfError("There is nothing to combine. Give at least one exposure.")
    exposure = _together([part.exposure for part in parts])
    doubts = [*dict.fromkeys(note for part in parts for note in part.notes), *_mixtures(parts)]
    try:
        parts = _usable(parts, orders)
    except MlccfError as error:
        return verdict.failure(exposure, method, error, doubts), None
    row, functions, best = _one_star(parts, exposure, doubts, method, rv_range)
    if parts[0].pair is None:
        return row, functions
    return combined_pair(parts, exposure, doubts, rv_range, row, best)


def _one_star(
    parts: list[Correlations],
    exposure: Exposure,
    doubts: list[Note],
    method: str,
    rv_range: tuple[float, float],
) -> tuple[Measurement, Functions, Candidate | None]:
    ends = np.cumsum([len(part.rejected) for part in parts])

    def evaluate(lags: Floats) -> Local:
        return Local.join(
            [
                Local(*part.functions.derivatives(own), part.n_pixels, part.sharpness)
                for part, own in zip(parts, np.split(lags, ends[:-1]), strict=True)
            ]
        )

    functions = _on_one_grid([part.functions for part in parts])
    rejected = np.concatenate([part.rejected for part in parts])
    detection = detect(functions.select(~rejected), (to_lag(rv_range[0]), to_lag(rv_range[1])))
    solution = None
    if (star := detection.star) is not None:
        stray = rejected | strays(functions, star, detection.rival)
        lag, local = star.lag, evaluate(np.full(len(stray), star.lag))
        width = min(star.width, 3 * template_width(local.select(~stray)))
        if first := climb(ML, evaluate, ~stray, lag, local, width):
            lag, local = first.lag, evaluate(np.full(len(stray), first.lag))
        solution = solve(method, evaluate, functions, Start(lag, local, stray, width, star.width))
    else:
        doubts = [*doubts, *_short_window(functions, rv_range)]

    row = verdict.conclude(
        exposure,
        method,
        rv_range,
        detection,
        solution,
        sources=[Source(part.exposure.file, part.rows) for part in parts],
        n_pixels=np.concatenate([part.n_pixels for part in parts]),
        doubts=doubts,
    )
    return row, functions, detection.best


def _functions_of(item: Correlations | Measurement) -> Correlations:
    if isinstance(item, Correlations):
        return item
    if item.correlations is None:
        remedy = item.message if item.status == "failed" and not item.orders else ""
        raise MlccfError(
            f"{item.file or 'A result'} has no correlation functions. "
            + (remedy or "Measure it with keep_correlations=True.")
        )
    return item.correlations


def _usable(parts: list[Correlations], orders: Collection[int] | None) -> list[Correlations]:
    if len({part.exposure.frame for part in parts}) > 1:
        odd = next(part.exposure.file for part in parts if part.exposure.frame != "barycentric")
        raise MlccfError(
            f"Some of these are barycentric and some, such as {odd}, are not. Combine each kind "
            "apart, or measure them again with a correction.",
            "mixed_frames",
        )
    if len({part.pair is None for part in parts}) > 1:
        odd = next(part.exposure.file for part in parts if part.pair is None)
        raise MlccfError(
            f"Some of these are from todcor and some, such as {odd}, from ccf. Combine each kind "
            "apart.",
            "mixed_kinds",
        )
    if orders is not None:
        parts = [p.select(np.array([n in orders for n in p.rows.order.tolist()])) for p in parts]
    if all(part.rejected.all() for part in parts):
        raise MlccfError("--orders leaves no order that is in use. Loosen it.", "no_data")
    return [part for part in parts if len(part.rejected)]


def _on_one_grid(parts: Sequence[Functions]) -> Functions:
    """For detection only: the peak itself is found on each function's own grid."""
    if len(parts) == 1:
        return parts[0]
    step = min(part.step for part in parts)
    first = math.floor(min(part.start for part in parts) / step)
    last = math.ceil(max(part.lags[-1] for part in parts) / step)
    lags = step * np.arange(first, last + 1, dtype=float)
    values = np.concatenate([part.resampled(lags).astype(np.float32) for part in parts])
    return Functions(first * step, step, values, np.concatenate([p.expected for p in parts]))


def _together(exposures: Sequence[Exposure]) -> Exposure:
    def joined(names: Iterable[str]) -> str:
        return ";".join(filter(None, dict.fromkeys(names)))

    times = [e.bjd_tdb for e in exposures if e.bjd_tdb is not None]
    together = replace(
        exposures[0],
        file=joined(e.file for e in exposures),
        object=joined(e.object for e in exposures),
        template=joined(e.template for e in exposures),
        bjd_tdb=math.fsum(times) / len(times) if len(times) == len(exposures) else None,
    )
    if len({(e.berv_kms, e.berv_source) for e in exposures}) > 1:
        together = replace(together, berv_kms=None, berv_source="")
    return together


def _mixtures(parts: Sequence[Correlations]) -> Iterable[Note]:
    if (
        len(
            {
                (p.template_checksum, p.template_rv_kms, p.pair and p.pair.template2_checksum)
                for p in parts
            }
        )
        > 1
    ):
        yield Note(
            "mixed_templates",
            "These were measured against different templates, whose zero points may differ.",
        )
    names = {"".join(part.exposure.object.lower().split()) for part in parts} - {""}
    if len(names) > 1:
        yield Note(
            "mixed_objects",
            "These bear different object names. For one velocity a file, give --each.",
        )
    if len({part.functions.values.tobytes()[:65_536] for part in parts}) < len(parts):
        yield Note(
            "repeated_input",
            "The same functions were given more than once, so the error is too small. Give each "
            "exposure once.",
        )


def _short_window(functions: Functions, rv_range: tuple[float, float]) -> Iterable[Note]:
    low, high = to_kms(functions.lags[0]), to_kms(functions.lags[-1])
    if rv_range[0] < low or rv_range[1] > high:
        yield Note(
            "short_window",
            f"The functions reach only from {low:.0f} to {high:.0f} km/s. Save them again with "
            "this --rv-range.",
        )
