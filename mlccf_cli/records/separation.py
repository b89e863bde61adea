"""The frozen record that disentangling returns."""

from dataclasses import dataclass

from mlccf_cli.records.orbits import OrbitFit
from mlccf_cli.records.results import Measurement
from mlccf_cli.records.spectrum import Spectrum


@dataclass(frozen=True, kw_only=True)
class Disentangled:
    """Each star's own spectrum, with the velocities and the orbit that go with them."""

    spectra: tuple[Spectrum, ...]
    results: tuple[Measurement, ...]
    orbit: OrbitFit
    assumptions: tuple[str, ...]
    """In words: what the series could not give, and what was taken in its place."""
