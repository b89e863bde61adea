"""The frozen record of one exposure, as every reader delivers it."""

import hashlib
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from mlccf_cli.arrays import Floats
from mlccf_cli.errors import MlccfError
from mlccf_cli.frames.earth import Site, Target
from mlccf_cli.results import Note
from mlccf_cli.settings import FRAMES, MEDIA, check_choice

Orders = ArrayLike | Sequence[ArrayLike]

MAX_BERV_KMS = 31.5
"""The Earth's orbit, spin and Moon together, with room to spare."""


@dataclass(frozen=True)
class Pointing:
    """What a barycentric correction is computed from. Each part may be unknown."""

    mjd_utc: float | None = None
    target: Target | None = None
    site: Site | None = None
    is_middle: bool = True
    """False if the time is only the exposure's start."""


@dataclass(frozen=True)
class Provenance:
    """How a reader came by a spectrum's facts, and how sure it is."""

    sources: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    forced: frozenset[str] = frozenset()
    """The facts that the user gave, which no evidence overrules."""
    likely_medium: str | None = None
    """The convention at these wavelengths, for when the medium is unknown."""
    frame_assumed: bool = False
    precise_berv: bool = True
    oxygen_kms: float | None = None
    """How far telluric oxygen was seen from its place in this medium."""
    drift_kms: float = 0.0
    """Of the instrument, to subtract."""
    moved: bool = False
    """By IRAF's dopcor."""
    doppler_z: float = 0.0
    """That shift, if it is known and can be undone."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """One exposure.

    ``wave`` (Angstrom), ``flux``, ``error`` and ``blaze`` are each one order, an (orders, pixels)
    array, or a list of orders of any lengths. NaN marks a bad pixel. The arrays are not copied.
    """

    wave: Orders
    flux: Orders
    error: Orders | None = None
    blaze: Orders | None = None
    medium: str | None = None
    """``air`` or ``vacuum``; None if unknown."""
    frame: str = "observer"
    """Or ``barycentric``, ``heliocentric``, ``rest``, or ``unknown``, which is never corrected."""
    berv_kms: float | None = None
    """The barycentric correction, in the sense that it is added."""
    object: str = ""
    name: str = ""
    pointing: Pointing = Pointing()
    provenance: Provenance = field(default=Provenance(), repr=False)

    def __post_init__(self) -> None:
        check_choice("medium", self.medium, (*MEDIA, None))
        check_choice("frame", self.frame, (*FRAMES, "rest", "unknown"))
        lengths = [len(order) for order in _as_orders(self.wave, "wave")]
        for label in ("flux", "error", "blaze"):
            values = getattr(self, label)
            if values is not None and [len(o) for o in _as_orders(values, label)] != lengths:
                raise MlccfError(
                    f"The {label} and wave arrays differ in shape. Give one value for each pixel."
                )

    @property
    def observed(self) -> bool:
        """Whether it shows any sign of having been taken at a telescope."""
        return self.pointing.mjd_utc is not None or self.berv_kms is not None

    @property
    def n_orders(self) -> int:
        return len(_as_orders(self.wave, "wave"))

    def orders(
        self, only: Container[int] | None = None
    ) -> Iterator[tuple[int, Floats, Floats, Floats | None, Floats | None]]:
        """Number (from 1), wave, flux, error and blaze of each order, in double precision."""
        waves, fluxes = _as_orders(self.wave, "wave"), _as_orders(self.flux, "flux")
        errors, blazes = (
            None if values is None else _as_orders(values, "")
            for values in (self.error, self.blaze)
        )
        for i, (wave, flux) in enumerate(zip(waves, fluxes, strict=True)):
            if only is not None and i + 1 not in only:
                continue
            yield (
                i + 1,
                _double(wave),
                _double(flux),
                None if errors is None else _double(errors[i]),
                None if blazes is None else _double(blazes[i]),
            )

    def spans(self) -> list[tuple[float, float]]:
        """Each order's lowest and highest wavelength, roughly."""
        samples = (w[:: max(1, len(w) // 200)] for w in _as_orders(self.wave, "wave"))
        return [(np.fmin.reduce(w, initial=1e9), np.fmax.reduce(w, initial=0)) for w in samples]

    def checksum(self) -> str:
        """SHA-256 of the wavelengths and fluxes, whatever file they came from."""
        digest = hashlib.sha256()
        for _, wave, flux, _, _ in self.orders():
            digest.update(wave.astype("<f8").tobytes() + flux.astype("<f8").tobytes())
        return digest.hexdigest()


def _double(values: Floats) -> Floats:
    # Signalling NaNs, as some pipelines write them, warn when they are cast.
    with np.errstate(invalid="ignore"):
        return np.asarray(values, dtype=float)


def _as_orders(values: Orders, label: str) -> list[Floats]:
    if isinstance(values, list | tuple) and len(values) and np.ndim(values[0]) > 0:
        orders = [_plain(order, label) for order in values]
    else:
        array = _plain(values, label)
        orders = list(array) if array.ndim == 2 else [array]
    if not orders or any(order.ndim != 1 or order.dtype.kind not in "fiu" for order in orders):
        raise MlccfError(f"{label} must be numbers, shaped (pixels) or (orders, pixels).")
    return orders


def _plain(values: Orders, label: str) -> Floats:
    unit = getattr(values, "unit", None)
    if label == "wave" and unit is not None and str(unit) != "Angstrom":
        raise MlccfError(f"wave is in {unit}. Convert it to Angstrom.")
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return np.asarray(values)
