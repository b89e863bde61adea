"""One object's rows, from its velocities: an orbit for each companion, or the reason for none."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.flags import FAILED, OK, WARNING, Flag, Note, verdict
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.base.orbit_settings import OrbitOptions
from mlccf_cli.base.text import shortened
from mlccf_cli.orbits import elements
from mlccf_cli.orbits.activity import MAX_POINTS
from mlccf_cli.orbits.fit import SystemFit, with_unbiased_noise
from mlccf_cli.orbits.input_checks import input_notes
from mlccf_cli.orbits.keplerian import K1, Keplerian
from mlccf_cli.orbits.orbit_checks import orbit_notes
from mlccf_cli.orbits.periodogram import Periodogram
from mlccf_cli.orbits.points import Points
from mlccf_cli.orbits.posterior import CHAIN_LENGTH, Chain, Progress, sample_posterior
from mlccf_cli.orbits.residual_checks import baseline_notes, residual_notes
from mlccf_cli.orbits.residuals import residual_columns
from mlccf_cli.orbits.significance import p_constant, upper_limit
from mlccf_cli.orbits.spot_check import spot_suspects
from mlccf_cli.orbits.system import (
    Finding,
    OrbitSystem,
    bare_model,
    fit_system,
    times_needed,
    wanted_companions,
)
from mlccf_cli.records.orbits import Epoch, OrbitFit

MAX_OUTLIER_SHARE = 0.15
"""More outliers than this are no accidents: the model lacks something."""


@dataclass(frozen=True)
class OrbitDetail:
    """What lies behind an object's rows, for its picture."""

    fit: SystemFit
    companions: Sequence[Keplerian]
    """Those of the rows that have elements, in their sequence."""
    periodograms: Sequence[Periodogram]
    """Of each of them, beside the others; if there is none, of the search that failed."""


def orbit_row(
    name: str, n_epochs: int, notes: Sequence[Note], fields: Mapping[str, Any] | None = None
) -> OrbitFit:
    """With the status, flags and message of these notes."""
    return OrbitFit(object=name, n_epochs=n_epochs, **(fields or {}), **verdict(notes))


def solve_orbit(
    name: str,
    epochs: Sequence[Epoch],
    options: OrbitOptions,
    notes: Sequence[Note] = (),
    progress: Progress = lambda share: None,
) -> tuple[list[OrbitFit], OrbitDetail | None]:
    """A row for each companion, and the fit behind them if one was made."""
    notes = [*input_notes(epochs, options), *notes]
    if any(note.status == FAILED for note in notes):
        return [orbit_row(name, len(epochs), notes)], None
    if not any(x.rv_kms is not None for x in epochs):
        none = OrbitFlag.TOO_FEW_POINTS.note("It has no usable row.", "See why they failed.")
        return [orbit_row(name, len(epochs), [none, *notes])], None

    points = Points.of(epochs)
    has_errors = all(note.flag != OrbitFlag.NO_ERRORS for note in notes)
    shared = {"p_constant": p_constant(points) if has_errors else None}
    companions, lack = _affordable(points, options)
    outcomes, detail = list[Outcome](), None
    if companions:
        system = fit_system(points, options, companions)
        outcomes, detail = _found(system, options, progress)
        outcomes += [_rejected(system, *x) for x in system.rejected]
    outcomes += [(lack, {})] * options.n_companions if lack else []

    count = max(options.n_companions, len(detail.companions)) if detail else 1
    rows = [
        orbit_row(name, len(points.epochs), [*own, *notes], {**shared, **fields, "companion": i})
        for i, (own, fields) in enumerate(outcomes[:count], start=1)
    ]
    if detail and (found := rows[: len(detail.companions)]):
        residuals = residual_columns(detail.fit, found)
        rows[: len(found)] = [replace(row, residuals=residuals) for row in found]
    return rows, detail


Outcome = tuple[list[Note], dict[str, Any]]
"""The notes and the fields of one row."""


def _affordable(points: Points, options: OrbitOptions) -> tuple[list[Keplerian], list[Note]]:
    """The companions for which there are enough points, and why there can be no more."""
    if options.noise == "activity" and len(points) > MAX_POINTS:
        cause = f"--noise activity takes up to {MAX_POINTS} velocities, and it has {len(points)}."
        return [], [Flag.TOO_LARGE.note(cause, "Average each night, or fit a season at a time.")]
    model, times = bare_model(points, options), len(np.unique(points.time))
    for companion in wanted_companions(points, options):
        if times < (needed := times_needed(model.plus(companion))):
            cause = f"This fit needs usable rows at {needed} different times, and has {times}."
            return list(model.companions), [OrbitFlag.TOO_FEW_POINTS.note(cause)]
        model = model.plus(companion)
    return list(model.companions), []


def _rejected(system: OrbitSystem, companion: Keplerian, finding: Finding) -> Outcome:
    fit, period = system.fit, finding.search.fits[0].period(companion)
    further = " further" * bool(fit.model.companions)
    cause = (
        f"The best{further} orbit ({period:.5g} days) has false-alarm odds of {finding.fap:.2g}."
    )
    if fit.noise.is_nightly.any():
        cause += " The exposures of a night may share an error, unless you give --noise white."
    notes = [OrbitFlag.NO_ORBIT.note(cause, "Give fewer --companions." if further else None)]
    notes += [] if further else list(baseline_notes(fit))
    return notes, {"fap": finding.fap, "rms_kms": float(np.std(fit.residual[fit.points.star == 0]))}


def _found(
    system: OrbitSystem, options: OrbitOptions, progress: Progress
) -> tuple[list[Outcome], OrbitDetail]:
    """The known companions first, and then the largest amplitude."""
    if not system.fit.model.companions:
        return [], OrbitDetail(system.fit, [], [system.rejected[0][1].search.periodogram])
    fit = with_unbiased_noise(system.fit)
    companions = sorted(
        fit.model.companions,
        key=lambda x: (np.inf if x.rank is None else x.rank, -abs(fit.slots(x)[K1])),
    )
    notes, chain = list(residual_notes(system.fit, options)), None
    shared = elements.noise_fields(fit, fit.values, fit.noise.levels) | elements.fitted_rotation(
        fit
    )
    if options.posterior:
        chain = sample_posterior(fit, options.seed, options.max_steps, progress)
        shared |= elements.noise_fields(
            fit, *(np.median(x, axis=0) for x in (chain.values, chain.levels))
        )
        notes += _on_chain(chain)
    notes += _on_repairs(shared, len(fit.points.epochs))

    outcomes, suspects = [], spot_suspects(system.fit)
    for companion in companions:
        finding = system.findings[companion]
        fields = shared | {"fap": finding.fap} | _elements(fit, companion, options, chain)
        if companion in system.undetected:
            own = [_limited(fit, companion, options, fields)]
        else:
            own = list(orbit_notes(fit, companion, finding))
        if companion in suspects:
            remedy = None if fit.noise.process else "Try --noise activity."
            own.append(OrbitFlag.ACTIVITY.note("Spots on a turning star could give it.", remedy))
        if not system.is_firm(companion):
            own.insert(0, OrbitFlag.MARGINAL.note(f"Its false-alarm odds are {finding.fap:.2g}."))
        outcomes.append(([*own, *notes], fields))
    periodograms = [system.findings[x].search.periodogram for x in companions]
    return outcomes, OrbitDetail(fit, companions, periodograms)


def _elements(
    fit: SystemFit, companion: Keplerian, options: OrbitOptions, chain: Chain | None
) -> dict[str, Any]:
    if chain is None:
        return elements.fitted_elements(fit, companion, options.star_mass)
    masses = None
    if options.star_mass:
        # The same draws for every companion, so that their samples belong together.
        rng = np.random.default_rng(options.seed)
        masses = np.abs(rng.normal(*options.star_mass, len(chain.values)))
    samples = elements.elements_at(fit, companion, chain.values, masses)
    if fit.noise.process:
        samples["rotation{}_d"] = np.exp(chain.levels[:, -3])
    fields = elements.sampled_elements(fit, samples)
    fields["samples"] |= dict(_noise_samples(fit, chain))
    return fields


def _noise_samples(fit: SystemFit, chain: Chain) -> Iterator[tuple[str, Floats]]:
    """The noise, and with several instruments the zero point and the noise of each."""
    noise, points, first = fit.noise, fit.points, fit.points.star == 0
    kinds = [("jitter", 0), *[("nightly", noise.n_groups)] * bool(noise.is_nightly.any())]
    share = np.bincount(noise.group[first], minlength=noise.n_groups) / first.sum()
    for kind, start in kinds:
        yield f"{kind}_kms", np.sqrt(chain.levels[:, start : start + noise.n_groups] @ share)
    if noise.process:
        yield "activity_kms", np.sqrt(chain.levels[:, -4])
    for k, name in enumerate(points.instruments if len(points.instruments) > 1 else ()):
        group = noise.group[points.instrument == k][0]
        yield f"gamma_kms_{name}", chain.values[:, k]
        yield from ((f"{x}_kms_{name}", np.sqrt(chain.levels[:, i + group])) for x, i in kinds)


def _limited(
    fit: SystemFit, companion: Keplerian, options: OrbitOptions, fields: dict[str, Any]
) -> Note:
    """Adds the upper limits to the fields."""
    if "samples" in fields:
        limit = float(np.percentile(fields["samples"]["k_kms"], 95))
    else:
        limit = (
            upper_limit(fit, companion)
            if companion.known.get("k_kms", (0, 1))[1]
            else fields["k_kms"]
        )
    fields["k_upper_kms"] = limit
    if options.star_mass:
        orbit = fields["period_d"], fields["e"], options.star_mass.value
        fields["m_sini_upper_mearth"] = elements.mass_at(limit, *orbit)
    shape = ", for a circular orbit" * companion.is_circular
    cause = f"The velocities do not show this companion: K is under {limit:.3g} km/s (95%{shape})."
    return OrbitFlag.NOT_DETECTED.note(cause)


def _on_chain(chain: Chain) -> Iterator[Note]:
    if chain.length < CHAIN_LENGTH:
        yield OrbitFlag.SHORT_CHAIN.note(
            f"The chain's {chain.steps} steps are only {chain.length:.0f} autocorrelation times, "
            f"not {CHAIN_LENGTH}, so the intervals are rough."
        )


def _on_repairs(fields: Mapping[str, Any], n_epochs: int) -> Iterator[Note]:
    if swapped := fields["swapped"]:
        yield OrbitFlag.STARS_SWAPPED.note(f"The two stars were exchanged in {shortened(swapped)}.")
    if outliers := fields["outliers"]:
        status = WARNING if len(outliers) > max(MAX_OUTLIER_SHARE * n_epochs, 2) else OK
        yield OrbitFlag.OUTLIERS.note(
            f"Weighted down for lying far from the curve: {shortened(outliers)}.", status=status
        )
