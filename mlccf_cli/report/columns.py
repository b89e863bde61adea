"""The columns of each table. Scripts depend on these names: add to them, never rename."""

from dataclasses import dataclass

from mlccf_cli.base.settings import INDICATORS

SIGNIFICANT = -1
"""In place of decimals: six digits, for a number of any size."""


@dataclass(frozen=True)
class Column:
    """A column's name, type, printed decimals and unit."""

    name: str
    kind: type[str] | type[int] | type[float] = str
    decimals: int = 0
    unit: str | None = None

    def value(self, record: object) -> str | int | float | None:
        """This column of a record, with a tuple of words joined by ``;``."""
        value: str | int | float | tuple[str, ...] | None = getattr(record, self.name)
        return ";".join(value) if isinstance(value, tuple) else value

    def text(self, record: object) -> str:
        """That value as a text table has it."""
        value = self.value(record)
        if value is None:
            return ""
        if self.decimals == SIGNIFICANT:
            return f"{value:.6g}"
        if isinstance(value, float) and self.name.endswith(("_err_kms", "_noise_kms")):
            value = max(value, 10.0**-self.decimals)  # An error must never read as zero.
        return f"{value:.{self.decimals}f}" if self.kind is float else str(value)


_RV = Column("rv_kms", float, 7, "km/s")
_RV_ERROR = Column("rv_err_kms", float, 7, "km/s")
_PEAK = Column("peak", float, 6)
_SPAN = [Column(f"wave_{end}_angstrom", float, 4, "Angstrom") for end in ("min", "max")]

_ONE_STAR = (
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
    Column("fwhm_kms", float, 5, "km/s"),
    Column("contrast", float, 5),
    Column("bis_kms", float, 5, "km/s"),
    Column("vsini_kms", float, 2, "km/s"),
)

_OF_ANY_ROW = (
    Column("rv_noise_kms", float, 7, "km/s"),
    Column("resolution", float, 0),
    Column("telluric_kms", float, 4, "km/s"),
    Column("telluric_err_kms", float, 4, "km/s"),
    Column("corrections"),
    Column("instrument"),
    Column("snr", float, 1),
    Column("exptime_s", float, 2, "s"),
    Column("ra_deg", float, 6, "deg"),
    Column("dec_deg", float, 6, "deg"),
    Column("secular_kms_yr", float, 8, "km / (s yr)"),
    Column("secular_epoch", float, 1),
)
"""They come last, so that the first release's columns keep their places in both tables."""

RESULT = (*_ONE_STAR, *_OF_ANY_ROW)

_SECOND = Column("rv2_kms", float, 7, "km/s"), Column("rv2_err_kms", float, 7, "km/s")
PAIR_RESULT = (
    *_ONE_STAR,
    *_SECOND,
    Column("rv12_corr", float, 4),
    Column("ratio", float, 6),
    Column("ratio_err", float, 6),
    Column("significance2", float, 2),
    Column("vsini2_kms", float, 2, "km/s"),
    Column("template2"),
    Column("ratio_wave_angstrom", float, 1, "Angstrom"),
    Column("ratio_slope", float, 3),
    *_OF_ANY_ROW,
)


def _with_errors(*columns: tuple[str, int, str | None]) -> tuple[Column, ...]:
    """Each name has ``{}`` where its error's has ``_err``."""
    return tuple(
        Column(x.format(word), float, n, unit) for x, n, unit in columns for word in ("", "_err")
    )


INDICATOR = _with_errors(
    ("crx{}_kms", 6, "km/s"),
    ("dlw{}_km2s2", 6, "km2 / s2"),
    *((f"{name}{{}}", 6, None) for name in INDICATORS[2:]),
)


_THIRD = Column("rv3_kms", float, 7, "km/s"), Column("rv3_err_kms", float, 7, "km/s")
_TRIPLE = (
    *_THIRD,
    *_with_errors(("ratio3{}", 6, None)),
    Column("significance3", float, 2),
    Column("vsini3_kms", float, 2, "km/s"),
    Column("template3"),
)


_SHAPE_ERRORS = (
    Column("fwhm_err_kms", float, 5, "km/s"),
    Column("bis_err_kms", float, 5, "km/s"),
    Column("contrast_err", float, 6),
)


def result(*, stars: int, indicators: bool) -> tuple[Column, ...]:
    """Those of a result table for so many stars."""
    return (
        *(PAIR_RESULT if stars > 1 else RESULT),
        *_TRIPLE * (stars > 2),
        *INDICATOR * indicators,
        *_SHAPE_ERRORS,
    )


PER_LINE = (
    Column("file"),
    Column("wave_angstrom", float, 4, "Angstrom"),
    Column("depth", float, 4),
    _RV,
    _RV_ERROR,
    Column("status"),
)


PER_ORDER = (
    Column("file"),
    Column("order", int),
    *_SPAN,
    Column("n_pixels", int),
    _RV,
    _RV_ERROR,
    _PEAK,
    Column("status"),
)


def per_order(stars: int) -> tuple[Column, ...]:
    """Those of a per-order table for so many stars."""
    return (*PER_ORDER, *_SECOND * (stars > 1), *_THIRD * (stars > 2))


INFO = (
    *map(Column, ("file", "status", "flags", "message", "object", "object_source")),
    *map(Column, ("instrument", "layout")),
    Column("n_orders", int),
    Column("n_pixels", int),
    *map(Column, ("flux_source", "extras")),
    *_SPAN,
    *map(Column, ("wave_source", "medium", "medium_source", "frame", "frame_source", "oxygen")),
    Column("mid_mjd_utc", float, 8, "d"),
    Column("time_source"),
    Column("bjd_tdb", float, 8, "d"),
    Column("ra_deg", float, 6, "deg"),
    Column("dec_deg", float, 6, "deg"),
    Column("position_source"),
    Column("longitude_deg", float, 5, "deg"),
    Column("latitude_deg", float, 5, "deg"),
    Column("height_m", float, 0, "m"),
    Column("site_source"),
    Column("berv_kms", float, 7, "km/s"),
    Column("berv_source"),
    Column("header_berv_kms", float, 7, "km/s"),
    Column("header_berv_source"),
    Column("computed_berv_kms", float, 7, "km/s"),
)

PAPER = (
    Column("experiment"),
    Column("quantity"),
    Column("measured", float, 4),
    Column("paper", float, 4),
)
