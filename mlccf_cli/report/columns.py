"""The columns of each table. Scripts depend on these names: add to them, never rename."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Column:
    name: str
    kind: type[str] | type[int] | type[float] = str
    decimals: int = 0
    unit: str | None = None

    def value(self, record: object) -> str | int | float | None:
        value: str | int | float | tuple[str, ...] | None = getattr(record, self.name)
        return ";".join(value) if isinstance(value, tuple) else value

    def text(self, record: object) -> str:
        value = self.value(record)
        if value is None:
            return ""
        if isinstance(value, float) and self.name.endswith("_err_kms"):
            value = max(value, 10.0**-self.decimals)  # An error must never read as zero.
        return f"{value:.{self.decimals}f}" if self.kind is float else str(value)


_RV = Column("rv_kms", float, 7, "km/s")
_RV_ERROR = Column("rv_err_kms", float, 7, "km/s")
_PEAK = Column("peak", float, 6)

RESULT = (
    Column("file"),
    Column("object"),
    Column("bjd_tdb", float, 8, "d"),
    _RV,
    _RV_ERROR,
    Column("frame"),
    Column("berv_kms", float, 7, "km/s"),
    Column("berv_source"),
    _PEAK,
    Column("significance", float, 2),
    Column("n_orders", int),
    Column("order_chi2", float, 3),
    Column("method"),
    Column("template"),
    Column("status"),
    Column("flags"),
    Column("message"),
)

PER_ORDER = (
    Column("file"),
    Column("order", int),
    Column("wave_min_angstrom", float, 3, "Angstrom"),
    Column("wave_max_angstrom", float, 3, "Angstrom"),
    Column("n_pixels", int),
    _RV,
    _RV_ERROR,
    _PEAK,
    Column("status"),
)

PAPER = (
    Column("experiment"),
    Column("quantity"),
    Column("measured", float, 4),
    Column("paper", float, 4),
)
