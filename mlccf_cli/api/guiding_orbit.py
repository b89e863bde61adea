"""Fit an orbit to a disentangled series, and fit the series again along it."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from mlccf_cli.api.orbits import fit_orbit
from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.doppler import to_kms
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import FAILED, Flag
from mlccf_cli.batch.ledger import Progress
from mlccf_cli.core.light_ratio import OrbitPrior
from mlccf_cli.exposure.preparation import frame_spectrum
from mlccf_cli.exposure.request import Request
from mlccf_cli.orbits.guidance import Guidance
from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.series.disentangling import Disentangling

_OF_THE_ORBIT = ("period", "period_range", "circular")


def follow_orbit(
    found: Disentangling, request: Request, options: Mapping[str, Any], progress: Progress
) -> Request:
    """If the lags have an orbit, tie and guide the fit by it. Returns how to measure afterwards."""
    lags = found.lags
    times = {
        name: frame_spectrum(found.read(name), None, request).correction.bjd_tdb for name in lags
    }
    if request.orbit:
        _check_orbit(request, found.read(found.names[0]).object, times, lags)
    if (guide := _guidance(found, times, options)) is None:
        return request
    gammas = found.tie(guide.gammas)
    with progress("Following the orbit", 1) as advance:
        found.follow(
            dict(zip(lags, guide.lags + gammas - guide.gammas, strict=True)), guide.sigmas, advance
        )
    return replace(request, orbit=request.orbit or guide.ephemeris(float(gammas.mean())))


def _check_orbit(
    request: Request, title: str, times: Mapping[str, float | None], lags: Mapping[str, Floats]
) -> None:
    """Raises ``MlccfError`` if the first star is far from ``--orbit`` in most exposures."""
    places = ((request.orbit and request.orbit(title, times[x]), lags[x][0]) for x in lags)
    off = [abs(lag - x.lags[0]) > x.leeway for x, lag in places if isinstance(x, OrbitPrior)]
    if 2 * sum(off) > len(off):
        raise MlccfError(
            f"The stars are far from --orbit in {sum(off)} of {len(off)} exposures, so it is of "
            "another star. Give this one's, or drop it.",
            Flag.OFF_ORBIT,
        )


def _guidance(
    found: Disentangling, times: Mapping[str, float | None], options: Mapping[str, Any]
) -> Guidance | None:
    if len(known := [x for x in times.values() if x is not None]) < len(times):
        return None
    lags, errors = (
        np.array(list(found.lags.values()))[:, :2],
        np.median(found.fit.lag_errors, axis=0),
    )
    table: dict[str, Any] = {"bjd_tdb": known}
    # Stars on zero points of their own have no one systemic velocity. Nor are they ever swapped.
    for k, mark in enumerate(("", "2")[: 1 + found.is_tied]):
        table[f"rv{mark}_kms"] = [to_kms(x) for x in lags[:, k]]
        table[f"rv{mark}_err_kms"] = [to_kms(errors[k])] * len(known)
    orbit = orbit_of(table, options)
    if orbit.status == FAILED:
        return None
    return Guidance.of(orbit, known, lags, may_swap=found.is_tied)


def orbit_of(velocities: Any, options: Mapping[str, Any], plot: Path | None = None) -> OrbitFit:
    """The orbit of one object's velocities, or a failed row that says why there is none."""
    given = {name: options[name] for name in _OF_THE_ORBIT}
    try:
        return fit_orbit(velocities, one_star=True, plot=plot, **given)[0]
    except MlccfError as error:
        return OrbitFit(status=FAILED, flags=(str(error.flag),), message=str(error))
