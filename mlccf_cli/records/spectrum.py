"""The frozen record of one exposure, as every reader delivers it."""

import hashlib
from collections.abc import Container, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlccf_cli.base.arrays import Floats
from mlccf_cli.base.errors import MlccfError
from mlccf_cli.base.flags import Note
from mlccf_cli.base.settings import FRAMES, MEDIA, STANDARDS_OF_REST, check_choice
from mlccf_cli.records.pointing import Pointing, RemoteTime, SecularDrift, SkyCards
from mlccf_cli.records.quantities import mask_of, plain_array, plain_number, unit_of
from mlccf_cli.records.zero_points import ZeroPointLabel, ZeroPointNames

OrderValues = ArrayLike | Sequence[ArrayLike]

MAX_BERV_KMS = 31.5
"""The Earth's orbit, spin and Moon together, with room to spare."""


@dataclass(frozen=True)
class Provenance:
    """How a reader came by a spectrum's facts, and how sure it is."""

    sources: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[Note, ...] = ()
    forced: frozenset[str] = frozenset()
    """The facts that the user gave, which no evidence overrules."""
    likely_medium: str | None = None
    """The convention at these wavelengths, for when the medium is unknown."""
    medium_hinted: bool = False
    """Whether ``likely_medium`` rests on a card, and not on the wavelengths alone."""
    unit_guessed: bool = False
    """Whether the unit of the wavelengths was judged by their size."""
    frame_assumed: bool = False
    precise_berv: bool = True
    berv_superseded: bool = False
    """Whether the header's correction rests on a time or a place that the user has replaced."""
    berv_secular: SecularDrift | None = None
    """The star's drift, where the header's correction takes that out too."""
    sky_cards: SkyCards = field(default_factory=SkyCards)
    remote_time: RemoteTime | None = None
    """The time as it was given, if the light's travel time was in it."""
    in_space: bool = False
    oxygen_kms: float | None = None
    """How far telluric oxygen was seen from its place in this medium."""
    drift_kms: float = 0.0
    """Of the instrument, to subtract."""
    moved: bool = False
    """By IRAF's dopcor."""
    doppler_z: float = 0.0
    """That shift, if it is known and can be undone."""
    start_mjd_utc: float | None = None
    exposure_s: float | None = None
    position_of: str = "star"
    """Or ``telescope``, or ``field``."""
    aliases: tuple[str, ...] = ()
    """Other names that the header has for the object."""
    star_kms: float | None = None
    """The star's own velocity, if the header gives one."""
    instrument: str = ""
    """The name of its zero point: spectrograph, arm, mode and era."""
    zero_points: ZeroPointNames | None = None
    former_zero_points: ZeroPointNames | None = None
    """The coarser names that release 0.2 and those before it gave."""
    remarks: tuple[str, ...] = ()
    """What a run says once, however many of its files it is true of."""
    zero_point: str = "file"
    """``tellurics`` if the instrument's wavelengths are known to wander."""
    sky: "Spectrum | None" = None
    """A sky fibre that the pipeline has not subtracted."""
    row: int | None = None
    """Its place, from 1, in a file of many stars."""

    def label(self, mjd: float | None) -> ZeroPointLabel | None:
        """The names of its zero point at this time, if a reader has found them."""
        if self.zero_points is None or self.former_zero_points is None:
            return None
        former = self.former_zero_points.at(mjd)
        return ZeroPointLabel(self.instrument, former, self.zero_points.era(mjd))

    def with_notes(self, *notes: Note) -> "Provenance":
        """With these notes added."""
        return replace(self, notes=(*self.notes, *notes))


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The spectrum of one exposure: one or more orders, with their medium and rest frame.

    `read` makes one from a file; make one yourself to measure arrays that you hold. Each of `wave`,
    `flux`, `error` and `blaze` is one order, an array shaped (orders, pixels), or a list of orders
    of any lengths. NaN in the flux marks a bad pixel, and so does a numpy or astropy mask on any
    of the arrays. The record is frozen, but its arrays are not copied.

    Parameters
    ----------
    wave : array-like or astropy.units.Quantity
        The wavelength of each pixel, in Angstrom. A quantity may be in any unit of length,
        frequency or energy.
    flux : array-like or astropy.units.Quantity
        The flux, in any linear unit; not in magnitudes. It need not be normalised.
    error : array-like or astropy.units.Quantity, optional
        The standard error of the flux, in the unit of the flux. It serves to give noisy pixels
        less weight; the level of the noise is fitted from the data.
    blaze : array-like, optional
        The blaze function that is still in the flux, on any scale.
    medium : {"air", "vacuum"}, optional
        The medium of the wavelengths. If it is not given, it is inferred from the lines or assumed.
    frame : {"observer", "barycentric", "heliocentric", "rest", "unknown"}, default "observer"
        The rest frame of the wavelengths. ``"rest"`` is the star's own. Neither that nor
        ``"unknown"`` gets a barycentric correction. `read` may also find one of the FITS standard's
        other frames, such as ``"lsrk"``.
    berv_kms : float or astropy.units.Quantity, optional
        The barycentric correction in km/s, in the sense that it is added to a measured velocity.
    object : str, optional
        The name of the star, by which a series is sorted into stars.
    name : str, optional
        A label for the exposure, which results give as ``file``.
    pointing : Pointing, optional
        The time, the site and the star's position, as `read` finds them. Not for use by callers.
    provenance : Provenance, optional
        Where `read` found each fact, and its doubts. Not for use by callers.

    Raises
    ------
    MlccfError
        If the arrays are not numbers, differ in shape or have unsuitable units, or if `medium` or
        `frame` is not one of its choices.

    Examples
    --------
    Measure arrays of your own, here with wavelengths in nanometres:

    >>> import astropy.units as u
    >>> import mlccf_cli as mlccf
    >>> data = mlccf.read("sample_data/exposure_001.fits")
    >>> own = mlccf.Spectrum(data.wave / 10 * u.nm, data.flux, medium="vacuum", berv_kms=-8.23)
    >>> result = mlccf.measure(own, "sample_data/template.fits")
    >>> print(f"{result.rv_kms:.1f} km/s from {own.n_orders} orders")
    12.2 km/s from 8 orders
    """

    wave: OrderValues
    flux: OrderValues
    error: OrderValues | None = None
    blaze: OrderValues | None = None
    medium: str | None = None
    """``air`` or ``vacuum``; None if unknown."""
    frame: str = "observer"
    """Or ``barycentric``, ``heliocentric``, ``rest``, or ``unknown``, which is never corrected."""
    berv_kms: float | None = None
    """The barycentric correction, in the sense that it is added."""
    object: str = ""
    name: str = ""
    pointing: Pointing = field(default=Pointing())
    provenance: Provenance = field(default=Provenance(), repr=False)

    def __post_init__(self) -> None:
        check_choice("medium", self.medium, (*MEDIA, None))
        check_choice("frame", self.frame, (*FRAMES, "rest", "unknown", *STANDARDS_OF_REST))
        if self.berv_kms is not None:
            object.__setattr__(self, "berv_kms", plain_number(self.berv_kms, "berv_kms", "km/s"))
        lengths = [len(order) for order in self._arrays("wave")]
        for label in ("flux", "error", "blaze"):
            given = label == "flux" or getattr(self, label) is not None
            if given and [len(order) for order in self._arrays(label)] != lengths:
                raise MlccfError(
                    f"The {label} and wave arrays differ in shape. Give one value for each pixel."
                )

    @property
    def observed(self) -> bool:
        """Whether it shows any sign of having been taken at a telescope."""
        return self.pointing.mjd_utc is not None or self.berv_kms is not None

    @property
    def n_orders(self) -> int:
        """How many orders it has."""
        return len(split_orders(self.wave))

    def orders(
        self, only: Container[int] | None = None
    ) -> Iterator[tuple[int, Floats, Floats, Floats | None, Floats | None]]:
        """Number (from 1), wave, flux, error and blaze of each order, in double precision."""
        waves, fluxes = self._arrays("wave"), self._arrays("flux")
        errors, blazes = (
            None if getattr(self, label) is None else self._arrays(label)
            for label in ("error", "blaze")
        )
        # An error or blaze that is mostly NaN is set aside, so its mask must pass to the flux.
        for values in (self.error, self.blaze):
            for i, order in enumerate(() if values is None else split_orders(values)):
                if (mask := mask_of(order)) is not None:
                    fluxes[i] = np.where(mask, np.nan, fluxes[i])
        for i, (wave, flux) in enumerate(zip(waves, fluxes, strict=True)):
            if only is None or i + 1 in only:
                error, blaze = (None if x is None else _double(x[i]) for x in (errors, blazes))
                yield i + 1, _double(wave), _double(flux), error, blaze

    def spans(self) -> list[tuple[float, float]]:
        """Each order's lowest and highest wavelength, roughly."""
        samples = (w[:: max(1, len(w) // 200)] for w in self._arrays("wave"))
        return [(np.fmin.reduce(w, initial=np.inf), np.fmax.reduce(w, initial=0)) for w in samples]

    def checksum(self) -> str:
        """SHA-256 of the wavelengths and fluxes, whatever file they came from."""
        digest = hashlib.sha256()
        for _, wave, flux, _, _ in self.orders():
            digest.update(wave.astype("<f8").tobytes() + flux.astype("<f8").tobytes())
        return digest.hexdigest()

    def _arrays(self, label: str) -> list[Floats]:
        """Plain numbers for each order: wavelengths in Angstrom, and errors in the flux's unit."""
        orders = split_orders(getattr(self, label))
        if orders and all(
            type(x) is np.ndarray and x.ndim == 1 and x.dtype.kind == "f" for x in orders
        ):
            return orders
        units: list[Any] = ["Angstrom" if label == "wave" else None] * len(orders)
        if label == "error" and len(fluxes := split_orders(self.flux)) == len(orders):
            units = [unit_of(order) for order in fluxes]
        arrays = [plain_array(x, label, unit) for x, unit in zip(orders, units, strict=True)]
        if not arrays or any(array.ndim != 1 for array in arrays):
            raise MlccfError(f"{label} must be numbers, shaped (pixels) or (orders, pixels).")
        return arrays


def _double(values: Floats) -> Floats:
    # Signalling NaNs, as some pipelines write them, warn when they are cast.
    with np.errstate(invalid="ignore"):
        return np.asarray(values, dtype=float)


def split_orders(values: Any) -> list[Any]:
    """Each order as it was given, with its unit and its mask."""
    if isinstance(values, list | tuple):
        nested = values and (isinstance(values[0], list | tuple) or np.ndim(values[0]) > 0)
        return list(values) if nested else [values]
    if getattr(values, "ndim", 1) != 2:
        return [values]
    if type(values) is np.ndarray or not isinstance(values, np.ndarray):
        return list(np.asarray(values))
    # One row of a table's column would come without its unit; a slice keeps it.
    return [values[i : i + 1].reshape(-1) for i in range(len(values))]
