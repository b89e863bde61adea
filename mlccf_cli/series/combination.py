"""One velocity from the CCFs of several exposures, arms or orders."""

import hashlib
import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from statistics import median

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_kms, to_lag
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Flag, Note
from mlccf_cli.core.ccf import Ccfs, LocalCcf
from mlccf_cli.core.detection import PeakCandidate, detect_peak
from mlccf_cli.core.orders import find_strays
from mlccf_cli.core.peak import information_shares, locate_peak
from mlccf_cli.core.presence import Presence
from mlccf_cli.core.schemes import ML
from mlccf_cli.core.solution import PeakStart, bending_width, solve_velocity, template_width
from mlccf_cli.core.todcor import Todcor
from mlccf_cli.exposure.flags import RowContext, failed_row, flag_result, with_error_added
from mlccf_cli.exposure.order_table import FileRows
from mlccf_cli.records.results import Correlations, Exposure, Measurement
from mlccf_cli.series.pair_combination import combine_pair_ccfs

_NEEDED_BY_PIXELS = 6.5
"""About the most that a file's own test of presence asks for, which the file does not hold."""


def combine_ccfs(
    parts: list[Correlations],
    method: str,
    rv_range: tuple[float, float],
    orders: Collection[int] | None,
) -> tuple[Measurement, Ccfs | Todcor | None]:
    """The row, and what a picture of it would show."""
    if not parts:
        raise MlccfError("There is nothing to combine. Give at least one exposure.")
    doubts = [*dict.fromkeys(note for part in parts for note in part.notes), *_mixtures(parts)]
    distinct = distinct_ccfs(parts)
    if len(distinct) < len(parts):
        doubts.append(Flag.REPEATED_INPUT.note("CCFs that were given twice count only once."))
    parts = distinct
    exposure = _together([part.exposure for part in parts])
    try:
        parts = _usable(parts, orders)
    except MlccfError as error:
        return failed_row(exposure, method, error, doubts), None
    sources = [FileRows(part.exposure.file, part.rows) for part in parts]
    counts = np.concatenate([part.n_pixels for part in parts])
    context = RowContext(exposure, method, rv_range, sources, counts, doubts)
    row, ccfs, best = _one_star(parts, context)
    row, detail = (
        (row, ccfs) if parts[0].pair is None else combine_pair_ccfs(parts, context, row, best)
    )
    added = math.hypot(*(part.findings.zero_point_error for part in parts)) / len(parts)
    corrections = tuple(dict.fromkeys(x for part in parts for x in part.corrections))
    return replace(with_error_added(row, to_kms(added)), corrections=corrections), detail


def distinct_ccfs(parts: Sequence[Correlations]) -> list[Correlations]:
    """Each exposure once."""
    firsts: dict[bytes, Correlations] = {}
    for part in parts:
        firsts.setdefault(hashlib.sha256(part.functions.values.tobytes()).digest(), part)
    return list(firsts.values())


def _one_star(
    parts: list[Correlations], context: RowContext
) -> tuple[Measurement, Ccfs, PeakCandidate | None]:
    method, rv_range = context.method, context.rv_range
    ends = np.cumsum([len(part.rejected) for part in parts])

    def evaluate(lags: Floats) -> LocalCcf:
        return LocalCcf.join(
            [
                LocalCcf(*part.functions.derivatives(own), part.n_pixels, part.sharpness)
                for part, own in zip(parts, np.split(lags, ends[:-1]), strict=True)
            ]
        )

    ccfs = _on_one_grid([part.functions for part in parts])
    rejected = np.concatenate([part.rejected for part in parts])
    detection = detect_peak(ccfs.select(~rejected), (to_lag(rv_range[0]), to_lag(rv_range[1])))
    if (best := detection.best) and not best.presence.is_clear:
        # With few lines, only the pixels give a fair sample of chance. A file's own test serves
        # if that file peaks at the same place.
        own = (x.findings.depth_significance for x in parts if _peaks_at(x, best))
        significance = max(own, default=0.0)
        if significance > best.presence.significance:
            presence = Presence(significance, min(best.presence.needed, _NEEDED_BY_PIXELS))
            detection = replace(detection, best=replace(best, presence=presence))
    solution = None
    if (star := detection.star) is not None:
        stray = rejected | find_strays(ccfs, star, detection.rival)
        lag, local = star.lag, evaluate(np.full(len(stray), star.lag))
        width = bending_width(star.width, template_width(local.select(~stray)))
        if first := locate_peak(ML, evaluate, ~stray, lag, local, width):
            lag, local = first.lag, evaluate(np.full(len(stray), first.lag))
        own_width = max(part.findings.own_width for part in parts)
        start = PeakStart(lag, local, stray, width, star.width, own_width)
        solution = solve_velocity(method, evaluate, ccfs, start)
        # A template's misfit is the same in each exposure, and does not average out.
        shares = [x.sum() for x in np.split(information_shares(local), ends[:-1])]
        mismatch, noise_share = shares @ np.array(
            [(part.findings.mismatch, part.findings.noise_share) for part in parts]
        )
        solution = replace(
            solution, mismatch=max(solution.mismatch, mismatch), noise_share=noise_share
        )
    else:
        context = replace(context, doubts=[*context.doubts, *_short_window(ccfs, rv_range)])
    return flag_result(context, detection, solution), ccfs, detection.best


def _peaks_at(part: Correlations, peak: PeakCandidate) -> bool:
    curve = np.nan_to_num(part.functions.pooled(part.n_pixels).values[0])
    return bool(abs(part.functions.lags[curve.argmax()] - peak.lag) < peak.width)


def _usable(parts: list[Correlations], orders: Collection[int] | None) -> list[Correlations]:
    if len({part.exposure.frame for part in parts}) > 1:
        odd = next(part.exposure.file for part in parts if part.exposure.frame != "barycentric")
        raise MlccfError(
            f"Some of these are barycentric and some, such as {odd}, are not. Combine each kind "
            "apart, or measure them again with a correction.",
            Flag.MIXED_FRAMES,
        )
    if len({part.pair is None for part in parts}) > 1:
        odd = next(part.exposure.file for part in parts if part.pair is None)
        raise MlccfError(
            f"Some of these are from todcor and some, such as {odd}, from ccf. Combine each kind "
            "apart.",
            Flag.MIXED_KINDS,
        )
    if orders is not None:
        parts = [p.select(np.array([n in orders for n in p.rows.order.tolist()])) for p in parts]
    if all(part.rejected.all() for part in parts):
        raise MlccfError("--orders leaves no order that is in use. Loosen it.", Flag.NO_DATA)
    return [part for part in parts if len(part.rejected)]


def _on_one_grid(parts: Sequence[Ccfs]) -> Ccfs:
    """For detection only: the peak itself is found on each CCF's own grid."""
    if len(parts) == 1:
        return parts[0]
    step = min(part.step for part in parts)
    first = math.floor(min(part.start for part in parts) / step)
    last = math.ceil(max(part.lags[-1] for part in parts) / step)
    lags = step * np.arange(first, last + 1, dtype=float)
    values = np.concatenate([part.resampled(lags).astype(np.float32) for part in parts])
    return Ccfs(first * step, step, values, np.concatenate([p.expected for p in parts]))


def _together(exposures: Sequence[Exposure]) -> Exposure:
    def joined(names: Iterable[str]) -> str:
        return ";".join(filter(None, dict.fromkeys(names)))

    times = [e.bjd_tdb for e in exposures if e.bjd_tdb is not None]
    together = replace(
        exposures[0],
        file=joined(e.file for e in exposures),
        object=joined(e.object for e in exposures),
        template=joined(e.template for e in exposures),
        instrument=joined(e.instrument for e in exposures),
        snr=median(snrs) if (snrs := [e.snr for e in exposures if e.snr]) else None,
        # The arms and orders of one exposure share its time.
        exptime_s=sum({e.bjd_tdb: e.exptime_s or 0 for e in exposures}.values()) or None,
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
        yield Flag.MIXED_TEMPLATES.note(
            "These were measured against different templates, whose zero points may differ."
        )
    if (
        len(
            {
                (frozenset(x.corrections) - {"sunlight", "drift"}, x.exposure.secular_epoch)
                for x in parts
            }
        )
        > 1
    ):
        yield Flag.MIXED_CORRECTIONS.note(
            "Sky, atmosphere, zero point or drift were corrected in some of these and not in "
            "others."
        )
    names = {"".join(part.exposure.object.lower().split()) for part in parts} - {""}
    if len(names) > 1:
        yield Flag.MIXED_OBJECTS.note("These bear different object names.")


def _short_window(ccfs: Ccfs, rv_range: tuple[float, float]) -> Iterable[Note]:
    low, high = to_kms(ccfs.lags[0]), to_kms(ccfs.lags[-1])
    if rv_range[0] < low or rv_range[1] > high:
        yield Flag.SHORT_WINDOW.note(f"The CCFs reach only from {low:.0f} to {high:.0f} km/s.")
