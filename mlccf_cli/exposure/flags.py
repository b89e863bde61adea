"""Turn a solution into a row: the velocity or the reason for none, with every doubt flagged."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc

from mlccf_cli.base.arrays import Bools, Floats, Ints
from mlccf_cli.base.doppler import error_to_kms, to_kms
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import FAILED, OK, STATUSES, WARNING, Flag, Note, verdict
from mlccf_cli.base.text import shortened
from mlccf_cli.core.detection import Detection, PeakCandidate
from mlccf_cli.core.peak import average_velocities
from mlccf_cli.core.presence import FALSE_ALARM, WEAK_MARGIN
from mlccf_cli.core.solution import Solution
from mlccf_cli.exposure.order_table import FileRows, tabulate_orders
from mlccf_cli.frames.correction import sunlight_doubts
from mlccf_cli.records.results import Exposure, Measurement, OrderVelocity

TOLERATED_SHARE = 0.1
"""Losing up to this share of the orders is reported, but is no cause for a warning."""
BRIGHT_MATCH = 0.8
"""Where the right template would reach this correlation, noise does not explain a poor one."""
POOR_MATCH = 0.5
"""A peak under this share of its expected height is from a template unlike the star."""
LOPSIDED = 0.07
"""Spots, granulation and a spectrograph's profile make a peak's sides differ by less than this."""

DISCORD_CHI2, DISCORD_WIDTHS = 25.0, 0.1
"""Orders disagree if they scatter by five errors and by this share of the peak's width. At high
S/N, any template's misfit passes the first alone."""


def failed_row(
    exposure: Exposure, method: str, error: MlccfError, doubts: Iterable[Note] = ()
) -> Measurement:
    """The row of an exposure that an error kept from being measured."""
    return _row(exposure, method, [Note(error.flag, str(error), "failed"), *doubts])


@dataclass(frozen=True)
class RowContext:
    """All that a row needs but the fit: of one exposure, or of a combination."""

    exposure: Exposure
    method: str
    rv_range: tuple[float, float]
    sources: Sequence[FileRows]
    n_pixels: Floats | Ints
    doubts: Sequence[Note]


def flag_result(
    context: RowContext, detection: Detection, solution: Solution | None
) -> Measurement:
    """The row: the solution's velocity or the reason for none, with every doubt flagged."""
    exposure, method, sources = context.exposure, context.method, context.sources
    star, peak = detection.star, solution.peak if solution else None
    refusal = _refusal(detection, solution, method, context.rv_range)
    orders = tabulate_orders(sources, context.n_pixels, None if refusal else solution)
    notes = [*context.doubts, *_dropped(orders, len(sources) > 1)]
    significance = detection.best.presence.significance if detection.best else None
    if refusal or star is None or solution is None or peak is None:
        row = _row(exposure, method, [*filter(None, [refusal]), *notes])
        return replace(row, significance=significance, orders=orders)
    notes = [
        *_peak_doubts(star, detection, solution),
        *_order_doubts(sources, solution, star),
        *_file_doubts(sources, solution),
        *sunlight_doubts(context.doubts, to_kms(peak.lag), error_to_kms(peak.lag, peak.error)),
        *notes,
    ]
    return replace(
        _row(exposure, method, notes),
        rv_kms=to_kms(peak.lag),
        rv_err_kms=error_to_kms(peak.lag, math.hypot(peak.error, solution.mismatch)),
        rv_noise_kms=error_to_kms(peak.lag, peak.error * math.sqrt(solution.noise_share)),
        peak=peak.height,
        significance=significance,
        n_orders=sum(order.status == "used" for order in orders),
        order_chi2=solution.chi2,
        orders=orders,
    )


def add_notes(row: Measurement, notes: Sequence[Note], *, to_ccfs: bool = False) -> Measurement:
    """The row with more notes, ahead of its own unless it failed; ``to_ccfs`` also saves them."""
    if not notes:
        return row
    if to_ccfs and (saved := row.correlations):
        row = replace(row, correlations=replace(saved, notes=(*saved.notes, *notes)))
    ahead = -1 if row.status == "failed" else 1
    flags = [[note.flag for note in notes], row.flags][::ahead]
    messages = [" ".join(note.message for note in notes), row.message][::ahead]
    return replace(
        row,
        status=max(row.status, *(note.status for note in notes), key=STATUSES.index),
        flags=tuple(dict.fromkeys([*flags[0], *flags[1]])),
        message=" ".join(messages).strip(),
    )


def with_error_added(row: Measurement, error_kms: float) -> Measurement:
    """In quadrature, to each of its velocities' errors."""
    names = ("rv_err_kms", "rv_noise_kms", "rv2_err_kms", "rv3_err_kms") if error_kms else ()
    errors: dict[str, Any] = {
        x: math.hypot(getattr(row, x), error_kms) for x in names if getattr(row, x)
    }
    return replace(row, **errors)


def _row(exposure: Exposure, method: str, notes: list[Note]) -> Measurement:
    return Measurement(**asdict(exposure), method=method, **verdict(notes))


def _refusal(
    detection: Detection, solution: Solution | None, method: str, rv_range: tuple[float, float]
) -> Note | None:
    """Why there is no velocity, if there is none."""
    span = f"{rv_range[0]:g} and {rv_range[1]:g} km/s"
    if solution is None:
        return _no_detection(detection, span)
    rejected, used = solution.rejected.sum(), solution.used
    if rejected >= max(1, (used & solution.own.measured).sum()) and 2 * rejected >= used.sum():
        return Flag.ORDERS_DISAGREE.note(
            "The orders peak at different velocities, and none has a clear majority.",
            "Check the wavelength solution, or choose sound orders with --orders.",
            status=FAILED,
        )
    if solution.peak is None and method == "va":
        return Flag.NO_PEAK.note("No order has a peak of its own to average.", "Use --method ml.")
    if solution.peak is None:
        return Flag.NO_PEAK.note(
            "The peak has no clear maximum.", "Give --vsini auto, or use another template."
        )
    if not rv_range[0] <= to_kms(solution.peak.lag) <= rv_range[1]:
        return Flag.NO_PEAK.note(
            f"No peak between {span}, but there is one just outside.", "Widen --rv-range."
        )
    return None


def _no_detection(detection: Detection, span: str) -> Note:
    best, rival = detection.best, detection.rival
    if rival is not None and not detection.inverted:
        return Flag.NO_PEAK.note(
            f"No peak between {span}, but there is one near {to_kms(rival.lag):+.0f} km/s.",
            "Widen --rv-range.",
        )
    if detection.inverted and best is not None and best.presence.margin >= 1:
        return Flag.NO_PEAK.note(
            "The spectrum anti-correlates with the template: one has emission where the other has "
            "absorption.",
            "Check the sign of the flux, or use another template.",
        )
    found = ""
    if best is not None and 0 < best.presence.margin < 1:
        reached, needed = best.presence.significance, best.presence.needed
        found = f" (the best reaches {reached:.1f} of {needed:.1f} needed)"
    return Flag.NO_PEAK.note(f"No significant peak between {span}{found}.")


def _peak_doubts(star: PeakCandidate, detection: Detection, solution: Solution) -> Iterable[Note]:
    rival = detection.rival
    # Before the fit, sky lines and spikes may have lowered it.
    match, presence = max(star.match, solution.peak.height if solution.peak else 0.0), star.presence
    if presence.margin < WEAK_MARGIN:
        yield Flag.WEAK_PEAK.note(
            f"The peak is barely significant ({presence.significance:.1f}, with "
            f"{presence.needed:.1f} needed)."
        )
    elif rival is None and detection.others:
        yield Flag.FEW_LINES.note(
            "The template fits well, but the spectrum has too few lines to show that they "
            "are the same ones."
        )
    if rival is not None:
        yield Flag.SECOND_PEAK.note(
            f"Another peak stands near {to_kms(rival.lag):+.0f} km/s, "
            f"{rival.height / star.height:.2f} times as high: a second star, "
            "moonlight or telluric lines."
        )
    if rival is None and star.asymmetry > LOPSIDED:
        yield Flag.DOUBLE_LINES.note(
            f"The peak's two sides differ by {star.asymmetry:.0%} of its height, as when a second "
            "star is blended with the first and pulls its velocity."
        )
    poor = match < POOR_MATCH * star.expected_match and star.expected_match > BRIGHT_MATCH
    if poor and rival is None and not solution.too_broad:
        yield Flag.POOR_MATCH.note(
            f"The template's lines are not this star's (correlation {match:.2f}), so "
            "the zero point may be off by more than the error."
        )
    if solution.too_broad:
        yield Flag.BROAD_LINES.note(
            "The star's lines are much wider than the template's, so the velocity is less "
            "precise than it could be and its error is rough."
        )


def _order_doubts(
    sources: Sequence[FileRows], solution: Solution, star: PeakCandidate
) -> Iterable[Note]:
    rejected, own = solution.rejected, solution.own
    if rejected.any():
        few = rejected.sum() <= TOLERATED_SHARE * len(rejected)
        yield Flag.ORDERS_REJECTED.note(
            f"Rejected for a velocity far from the rest: {shortened(_names(sources, rejected))}.",
            status=OK if few else WARNING,
        )
    measured = solution.used & own.measured
    if solution.chi2 is not None and solution.chi2 > DISCORD_CHI2:
        lags, weights = own.lags[measured], own.errors[measured] ** -2.0
        scatter = float(np.sqrt(np.cov(lags, aweights=weights, ddof=0)))
        if scatter > DISCORD_WIDTHS * star.width:
            yield Flag.ORDERS_DISAGREE.note(
                f"The orders' velocities scatter by {to_kms(scatter):.2f} km/s, far beyond "
                "their errors."
            )


def _file_doubts(sources: Sequence[FileRows], solution: Solution) -> Iterable[Note]:
    """Whether the files of a combination agree that the star has one velocity."""
    file = np.repeat(np.arange(len(sources)), [len(source.rows.order) for source in sources])
    rows = (solution.used | solution.rejected) & solution.own.measured
    rows &= solution.used | ~np.isin(file, file[solution.used])
    lags, errors, file = solution.own.lags[rows], solution.own.errors[rows], file[rows]
    if len(np.unique(file)) < 2:
        return
    means, sigmas = np.transpose(
        [average_velocities(lags[file == i], errors[file == i]) for i in np.unique(file)]
    )
    chi2 = np.sum(((means - average_velocities(means, sigmas)[0]) / sigmas) ** 2)
    # The errors are widened by a fifth, since a faint order's are rough.
    if chdtrc(len(means) - 1, chi2 / 1.2**2) < FALSE_ALARM:
        yield Flag.FILES_DISAGREE.note(
            f"The files' own velocities span {to_kms(np.ptp(means)):.3f} km/s, beyond their "
            "errors: the star moved, or the zero points differ."
        )


def _dropped(orders: Sequence[OrderVelocity], name_files: bool) -> Iterable[Note]:
    for status, flag, reason in (
        ("no_data", Flag.ORDERS_DROPPED, "too few good pixels"),
        ("no_overlap", Flag.PARTIAL_OVERLAP, "lying outside the template"),
    ):
        lost = [order for order in orders if order.status == status]
        if lost:
            numbers = _ranges(sorted({order.order for order in lost}))
            few = len(lost) <= TOLERATED_SHARE * len(orders)
            where = " of some files" if name_files else ""
            text = f"Left out for {reason}: order{'s' * (len(lost) > 1)} {numbers}{where}."
            yield flag.note(text, status=OK if few else flag.status)


def _names(sources: Sequence[FileRows], chosen: Bools) -> list[str]:
    names, start = [], 0
    for source in sources:
        rows = source.rows
        picked = np.flatnonzero(chosen[start : start + len(rows.order)])
        for i in picked[np.argsort(rows.order[picked], kind="stable")]:
            name = f"order {rows.order[i]}"
            if np.count_nonzero(rows.order == rows.order[i]) > 1:
                name += f" at {rows.wave_min_angstrom[i]:.0f}-{rows.wave_max_angstrom[i]:.0f} A"
            names.append(f"{name} of {source.file}" if len(sources) > 1 else name)
        start += len(rows.order)
    return names


def _ranges(numbers: list[int]) -> str:
    """[1, 2, 3, 7] as "1-3,7", the way --orders takes it."""
    starts = [n for n in numbers if n - 1 not in numbers]
    ends = [n for n in numbers if n + 1 not in numbers]
    return ",".join(f"{a}-{b}" if b > a else str(a) for a, b in zip(starts, ends, strict=True))
