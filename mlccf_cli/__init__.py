"""Stellar radial velocities by maximum-likelihood cross-correlation (Zucker 2003).

The names in ``__all__`` are the whole public API. They load on first use, so that the command
line starts without numpy.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

__all__ = [
    "Measurement",
    "MlccfError",
    "OrderVelocity",
    "Spectrum",
    "Template",
    "combine",
    "measure",
    "read",
    "read_correlations",
    "todcor",
    "write_correlations",
]

if TYPE_CHECKING:
    from mlccf_cli.binary.measuring import todcor
    from mlccf_cli.combining import combine
    from mlccf_cli.errors import MlccfError
    from mlccf_cli.formats import read
    from mlccf_cli.formats.correlations import read_correlations, write_correlations
    from mlccf_cli.measuring import measure
    from mlccf_cli.results import Measurement, OrderVelocity
    from mlccf_cli.spectrum import Spectrum
    from mlccf_cli.templates.template import Template

_HOMES = {
    "Measurement": "results",
    "MlccfError": "errors",
    "OrderVelocity": "results",
    "Spectrum": "spectrum",
    "Template": "templates.template",
    "combine": "combining",
    "measure": "measuring",
    "read": "formats",
    "read_correlations": "formats.correlations",
    "todcor": "binary.measuring",
    "write_correlations": "formats.correlations",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
