"""Turn a solution into a row: the velocity or the reason for none, with every doubt flagged."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace

import numpy as np
from scipy.special import chdtrc

from mlccf_cli.arrays import Bools, Floats, Ints
from mlccf_cli.core.detection import POOR_MATCH, Candidate, Detection
from mlccf_cli.core.peak import average_velocities
from mlccf_cli.core.solution import Solution
from mlccf_cli.doppler import error_to_kms, to_kms
from mlccf_cli.errors import MlccfError
from mlccf_cli.order_table import Source, order_table
from mlccf_cli.results import Exposure, Measurement, Note, OrderVelocity

_SEVERITY = ("ok", "warning", "failed")
TOLERATED_SHARE = 0.1
"""Losing up to this share of the orders is reported, but is no cause for a warning."""
WEAK_MARGIN = 1.25
BRIGHT_MATCH = 0.8
"""Where the right template would reach this correlation, noise does not explain a poor one."""
DISCORD_CHI2 = 25.0
DISCORD_WIDTHS = 0.1


def failure(
    exposure: Exposure, method: str, error: MlccfError, doubts: Iterable[Note] = ()
) -> Measurement:
    return _row(exposure, method, [Note(error.flag, str(error), "failed"), *doubts])


def conclude(
    exposure: Exposure,
    method: str,
    rv_range: tuple[float, float],
    detection: Detection,
    solution: Solution | None,
    *,
    sources: Sequence[Source],
    n_pixels: Floats | Ints,
    doubts: Iterable[Note],
) -> Measurement:
    star, peak = detection.star, solution.peak if solution else None
    refusal = _refusal(detection, solution, method, rv_range)
    orders = order_table(sources, n_pixels, None if refusal else solution)
    notes = [*doubts, *_dropped(orders, len(sources) > 1)]
    significance = detection.best.significance if detection.best else None
    if refusal or star is None or solution is None or peak is None:
        row = _row(exposure, method, [*filter(None, [refusal]), *notes])
        return replace(row, significance=significance, orders=orders)
    notes = [
        *_peak_doubts(star, detection.rival, solution),
        *_order_doubts(sources, solution, star),
        *_file_doubts(sources, solution),
        *notes,
    ]
    return replace(
        _row(exposure, method, notes),
        rv_kms=to_kms(peak.lag),
        rv_err_kms=error_to_kms(peak.lag, peak.error),
        peak=peak.height,
        significance=significance,
        n_orders=sum(order.status == "used" for order in orders),
        order_chi2=solution.chi2,
        orders=orders,
    )


def noted(row: Measurement, notes: Sequence[Note]) -> Measurement:
    """The row with more notes, ahead of its own unless it failed."""
    if not notes:
        return row
    ahead = -1 if row.status == "failed" else 1
    flags = [[note.flag for note in notes], row.flags][::ahead]
    messages = [" ".join(note.message for note in notes), row.message][::ahead]
    return replace(
        row,
        status=max(row.status, *(note.status for note in notes), key=_SEVERITY.index),
        flags=tuple(dict.fromkeys([*flags[0], *flags[1]])),
        message=" ".join(messages).strip(),
    )


def _row(exposure: Exposure, method: str, notes: list[Note]) -> Measurement:
    notes = sorted(notes, key=lambda note: -_SEVERITY.index(note.status))
    return Measurement(
        **asdict(exposure),
        method=method,
        status=notes[0].status if notes else "ok",
        flags=tuple(dict.fromkeys(note.flag for note in notes)),
        message=" ".join(note.message for note in notes),
    )


def _refusal(
    detection: Detection, solution: Solution | None, method: str, rv_range: tuple[float, float]
) -> Note | None:
    """Why there is no velocity, if there is none."""
    span = f"{rv_range[0]:g} and {rv_range[1]:g} km/s"
    best, rival = detection.best, detection.rival
    if solution is None:
        if rival is not None and not detection.inverted:
            text = (
                f"No peak between {span}, but there is one near {to_kms(rival.lag):+.0f} km/s. "
                "Widen --rv-range."
            )
        elif detection.inverted and best is not None and best.significant:
            text = (
                "The spectrum anti-correlates with the template: one has emission where the "
                "other has absorption. Check the sign of the flux, or use another template."
            )
        else:
            found = ""
            if best is not None and not best.significant and np.isfinite(best.needed):
                found = f" (the best reaches {best.significance:.1f} of {best.needed:.1f} needed)"
            text = (
                f"No significant peak between {span}{found}. Try a closer template or a wider "
                "--rv-range, or join faint exposures with --save-ccf and mlccf combine."
            )
    elif solution.rejected.sum() >= max(1, (solution.used & solution.own.measured).sum()) and (
        2 * solution.rejected.sum() >= solution.used.sum()
    ):
        text = (
            "The orders peak at different velocities, and none has a clear majority. Check the "
            "wavelength solution, or choose sound orders with --orders."
        )
        return Note("orders_disagree", text, "failed")
    elif solution.peak is None and method == "va":
        text = "No order has a peak of its own to average. Use --method ml."
    elif solution.peak is None:
        text = "The peak has no clear summit. Give --vsini auto, or use another template."
    elif not rv_range[0] <= to_kms(solution.peak.lag) <= rv_range[1]:
        text = f"No peak between {span}, but there is one just outside. Widen --rv-range."
    else:
        return None
    return Note("no_peak", text, "failed")


def _peak_doubts(star: Candidate, rival: Candidate | None, solution: Solution) -> Iterable[Note]:
    if star.significance < star.needed:
        yield Note(
            "few_lines",
            "The template fits well, but the spectrum has too few lines to show that they are the "
            "same ones. Check that the velocity is plausible.",
        )
    elif star.significance < WEAK_MARGIN * star.needed and not star.explains:
        yield Note(
            "weak_peak",
            f"The peak is barely significant ({star.significance:.1f}, with {star.needed:.1f} "
            "needed). Confirm it with another exposure.",
        )
    if rival is not None:
        yield Note(
            "second_peak",
            f"Another peak stands near {to_kms(rival.lag):+.0f} km/s, "
            f"{rival.significance / star.significance:.2f} times as high: a second star, moonlight "
            "or telluric lines. --rv-range chooses between them; a binary is better served by a "
            "two-template fit (todcor).",
        )
    poor = star.match < POOR_MATCH * star.expected_match and star.expected_match > BRIGHT_MATCH
    if poor and rival is None and not solution.too_broad:
        yield Note(
            "poor_match",
            f"The template's lines are not this star's (correlation {star.match:.2f}), so the zero "
            "point may be off by more than the error. Use a closer template, or -t self.",
        )
    if solution.too_broad:
        yield Note(
            "broad_lines",
            "The star's lines are much wider than the template's, so the velocity is less precise "
            "than it could be and its error is rough. Give --vsini auto.",
        )


def _order_doubts(sources: Sequence[Source], solution: Solution, star: Candidate) -> Iterable[Note]:
    rejected, own = solution.rejected, solution.own
    if rejected.any():
        few = rejected.sum() <= TOLERATED_SHARE * len(rejected)
        yield Note(
            "orders_rejected",
            f"Rejected for a velocity far from the rest: {_shortened(_names(sources, rejected))}.",
            "ok" if few else "warning",
        )
    measured = solution.used & own.measured
    if solution.chi2 is not None and solution.chi2 > DISCORD_CHI2:
        lags, weights = own.lags[measured], own.errors[measured] ** -2.0
        scatter = float(np.sqrt(np.cov(lags, aweights=weights, ddof=0)))
        if scatter > DISCORD_WIDTHS * star.width:
            yield Note(
                "orders_disagree",
                f"The orders' velocities scatter by {to_kms(scatter):.2f} km/s, far beyond their "
                "errors. See --per-order, and check the wavelength solution and the template.",
            )


def _file_doubts(sources: Sequence[Source], solution: Solution) -> Iterable[Note]:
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
    if chdtrc(len(means) - 1, chi2 / 1.2**2) < 1e-4:  # The errors of faint orders are rough.
        yield Note(
            "files_disagree",
            f"The files' own velocities span {to_kms(np.ptp(means)):.3f} km/s, beyond their "
            "errors: the star moved, or the zero points differ. This is their mean; see --each.",
        )


def _dropped(orders: Sequence[OrderVelocity], name_files: bool) -> Iterable[Note]:
    for status, flag, reason, matters in (
        ("no_data", "orders_dropped", "too few good pixels", True),
        ("no_overlap", "partial_overlap", "lying outside the template", False),
    ):
        lost = [order for order in orders if order.status == status]
        if lost:
            numbers = _ranges(sorted({order.order for order in lost}))
            many = matters and len(lost) > TOLERATED_SHARE * len(orders)
            where = " of some files" if name_files else ""
            text = f"Left out for {reason}: order{'s' * (len(lost) > 1)} {numbers}{where}."
            yield Note(flag, text, "warning" if many else "ok")


def _names(sources: Sequence[Source], chosen: Bools) -> list[str]:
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


def _shortened(names: list[str], most: int = 8) -> str:
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def _ranges(numbers: list[int]) -> str:
    """[1, 2, 3, 7] as "1-3,7", the way --orders takes it."""
    starts = [n for n in numbers if n - 1 not in numbers]
    ends = [n for n in numbers if n + 1 not in numbers]
    return ",".join(f"{a}-{b}" if b > a else str(a) for a, b in zip(starts, ends, strict=True))
