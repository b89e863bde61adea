"""The frozen records that a measurement returns."""

from dataclasses import dataclass, field, replace

from mlccf_cli.arrays import Bools, Floats, Ints
from mlccf_cli.core.functions import Functions


@dataclass(frozen=True)
class Note:
    """A flag with its sentence, and the status that it calls for."""

    flag: str
    message: str
    status: str = "warning"


@dataclass(frozen=True, kw_only=True)
class OrderVelocity:
    """One order of one exposure. It has no velocity if it is too faint to be measured alone."""

    file: str = ""
    order: int
    wave_min_angstrom: float | None = None
    wave_max_angstrom: float | None = None
    n_pixels: int = 0
    rv_kms: float | None = None
    rv_err_kms: float | None = None
    peak: float | None = None
    status: str
    """``used``, ``unused``, ``rejected``, ``no_overlap``, ``no_data`` or ``tellurics``."""


@dataclass(frozen=True, kw_only=True)
class Exposure:
    """What is known of an exposure before it is measured."""

    file: str = ""
    object: str = ""
    bjd_tdb: float | None = None
    frame: str = ""
    berv_kms: float | None = None
    berv_source: str = ""
    template: str = ""


@dataclass(frozen=True, eq=False)
class Rows:
    """Which order each row of a set of functions belongs to. A long order has several rows."""

    order: Ints
    wave_min_angstrom: Floats
    wave_max_angstrom: Floats

    def select(self, rows: Bools) -> "Rows":
        return Rows(self.order[rows], self.wave_min_angstrom[rows], self.wave_max_angstrom[rows])


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlations:
    """An exposure's correlation functions, with all that ``combine`` needs."""

    exposure: Exposure
    notes: tuple[Note, ...]
    """Doubts about the frame and medium, which pass on to any velocity made from these."""
    template_checksum: str
    template_rv_kms: float
    rows: Rows
    functions: Functions
    n_pixels: Floats
    sharpness: Floats
    rejected: Bools

    def select(self, rows: Bools) -> "Correlations":
        return replace(
            self,
            rows=self.rows.select(rows),
            functions=self.functions.select(rows),
            n_pixels=self.n_pixels[rows],
            sharpness=self.sharpness[rows],
            rejected=self.rejected[rows],
        )


@dataclass(frozen=True, kw_only=True)
class Measurement(Exposure):
    """A row of the result table. ``rv_kms`` is None if and only if ``status`` is ``failed``."""

    rv_kms: float | None = None
    rv_err_kms: float | None = None
    peak: float | None = None
    significance: float | None = None
    n_orders: int = 0
    order_chi2: float | None = None
    method: str = ""
    status: str
    flags: tuple[str, ...] = ()
    message: str = ""
    fwhm_kms: float | None = None
    contrast: float | None = None
    bis_kms: float | None = None
    vsini_kms: float | None = None
    orders: tuple[OrderVelocity, ...] = field(default=(), repr=False)
    correlations: Correlations | None = field(default=None, repr=False, compare=False)
