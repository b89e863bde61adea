"""Stellar radial velocities by maximum-likelihood cross-correlation (Zucker 2003).

The names in ``__all__`` are the whole public API. They load on first use, so that the command
line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from mlccf_cli.base.version import __version__ as __version__

__all__ = [
    "Measurement",
    "MlccfError",
    "OrbitFit",
    "OrderVelocity",
    "Spectrum",
    "Template",
    "coadd",
    "combine",
    "disentangle",
    "fit_orbit",
    "measure",
    "measure_series",
    "read",
    "read_correlations",
    "to_latex",
    "to_table",
    "todcor",
    "todcor_series",
    "write_correlations",
]

if TYPE_CHECKING:
    from mlccf_cli.api.disentangle import disentangle
    from mlccf_cli.api.exposures import combine, measure, todcor
    from mlccf_cli.api.orbits import fit_orbit
    from mlccf_cli.api.series import measure_series, todcor_series
    from mlccf_cli.api.tables import to_latex, to_table
    from mlccf_cli.api.templates import coadd
    from mlccf_cli.base.errors import MlccfError
    from mlccf_cli.formats.saved.correlations import read_correlations, write_correlations
    from mlccf_cli.formats.spectrum.reading import read
    from mlccf_cli.records.orbits import OrbitFit
    from mlccf_cli.records.results import Measurement, OrderVelocity
    from mlccf_cli.records.spectrum import Spectrum
    from mlccf_cli.templates.template import Template

_HOMES = {
    "Measurement": "records.results",
    "MlccfError": "base.errors",
    "OrbitFit": "records.orbits",
    "OrderVelocity": "records.results",
    "Spectrum": "records.spectrum",
    "Template": "templates.template",
    "coadd": "api.templates",
    "combine": "api.exposures",
    "disentangle": "api.disentangle",
    "fit_orbit": "api.orbits",
    "measure": "api.exposures",
    "measure_series": "api.series",
    "read": "formats.spectrum.reading",
    "read_correlations": "formats.saved.correlations",
    "to_latex": "api.tables",
    "to_table": "api.tables",
    "todcor": "api.exposures",
    "todcor_series": "api.series",
    "write_correlations": "formats.saved.correlations",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
