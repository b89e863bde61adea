"""The frozen records that a measurement returns."""

from dataclasses import dataclass, field, replace

from mlccf_cli.base.arrays import Bools, Floats, Ints
from mlccf_cli.base.flags import Note
from mlccf_cli.core.ccf import Ccfs
from mlccf_cli.core.light_ratio import PairPrior
from mlccf_cli.core.pair_sums import PairSums


@dataclass(frozen=True, kw_only=True)
class OrderVelocity:
    """The radial velocity of one spectral order of one exposure.

    The ``orders`` of a `Measurement` are these frozen records. There is an attribute for each
    column under "Per-order table" in docs/reference.md, and a name ends in its unit. An order that
    is too faint to be measured alone has None for ``rv_kms``, though it may still count towards
    the exposure's velocity.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> result = mlccf.measure("sample_data/exposure_001.fits", "sample_data/template.fits")
    >>> first = result.orders[0]
    >>> print(first.order, f"{first.rv_kms:.0f} km/s", first.status)
    1 12 km/s used
    """

    file: str = ""
    order: int
    wave_min_angstrom: float | None = None
    wave_max_angstrom: float | None = None
    n_pixels: int = 0
    rv_kms: float | None = None
    rv_err_kms: float | None = None
    peak: float | None = None
    status: str
    """``used``, ``unused``, ``rejected``, ``no_overlap``, ``no_data``, ``tellurics`` or
    ``no_cell``."""
    rv2_kms: float | None = None
    rv2_err_kms: float | None = None
    rv3_kms: float | None = None
    rv3_err_kms: float | None = None


@dataclass(frozen=True, slots=True)
class LineVelocity:
    """The radial velocity of one line of one exposure: a row of the per-line table."""

    file: str
    wave_angstrom: float
    """Of its core in the template."""
    depth: float
    rv_kms: float
    rv_err_kms: float
    status: str
    """``used``, ``partial`` or ``rejected``."""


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
    instrument: str = ""
    snr: float | None = None
    exptime_s: float | None = None
    ra_deg: float | None = None
    dec_deg: float | None = None
    secular_kms_yr: float | None = None
    secular_epoch: float | None = None


@dataclass(frozen=True, eq=False)
class RowLabels:
    """Which order each row of a set of CCFs belongs to. A long order has several rows."""

    order: Ints
    wave_min_angstrom: Floats
    wave_max_angstrom: Floats

    def select(self, rows: Bools) -> "RowLabels":
        """Only these rows."""
        return RowLabels(
            self.order[rows], self.wave_min_angstrom[rows], self.wave_max_angstrom[rows]
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedPair:
    """What ``todcor`` keeps of an exposure, so that ``combine`` can find both stars."""

    sums: PairSums
    prior: PairPrior
    template2: str
    template2_checksum: str
    vsini_kms: tuple[float | None, float | None]
    alike: bool
    """The two templates are one."""
    blend_significance: float
    """Of two stars over one with other line shapes. Only the pixels can give it."""
    excess: float = 1.0
    """The factor by which template mismatch raises the fainter star's error."""


@dataclass(frozen=True)
class PixelFindings:
    """What only an exposure's pixels can tell. Files of the first release have the defaults."""

    depth_significance: float = 0.0
    """The star's significance, if the exposure showed one by itself."""
    own_width: float = 0.0
    mismatch: float = 0.0
    noise_share: float = 1.0
    zero_point_error: float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlations:
    """An exposure's CCFs, with all that ``combine`` needs."""

    exposure: Exposure
    notes: tuple[Note, ...]
    """Doubts about the frame and medium, which pass on to any velocity made from these."""
    template_checksum: str
    template_rv_kms: float
    rows: RowLabels
    functions: Ccfs
    n_pixels: Floats
    sharpness: Floats
    rejected: Bools
    corrections: tuple[str, ...] = ()
    findings: PixelFindings = field(default_factory=PixelFindings)
    pair: SavedPair | None = None
    """What ``todcor`` adds. The other fields then describe the first template alone."""

    def moved(self, shift: float, variance: float) -> "Correlations":
        """With the first star's lags shifted, and the variance of a lone one multiplied."""
        pair, ccfs = self.pair, replace(self.functions, start=self.functions.start + shift)
        if pair is not None:
            one, two = pair.sums.stars
            stars = replace(one, anchor=one.anchor + shift), two
            pair = replace(pair, sums=replace(pair.sums, stars=stars))
        return replace(self, functions=ccfs, n_pixels=self.n_pixels / variance, pair=pair)

    def select(self, rows: Bools) -> "Correlations":
        """Only these rows."""
        return replace(
            self,
            rows=self.rows.select(rows),
            functions=self.functions.select(rows),
            n_pixels=self.n_pixels[rows],
            sharpness=self.sharpness[rows],
            rejected=self.rejected[rows],
            pair=self.pair and replace(self.pair, sums=self.pair.sums.select(rows)),
        )


@dataclass(frozen=True, kw_only=True)
class Measurement(Exposure):
    """The radial velocity of one exposure, with its error and diagnostics.

    `measure`, `todcor`, `combine`, `measure_series` and `todcor_series` return these frozen
    records. There is an attribute for each column under "Result table" in docs/reference.md, and
    for each activity indicator in docs/orbits.md. A name ends in its unit, as in ``rv_kms``. A
    missing number is None, and ``flags`` and ``corrections`` are tuples of str. ``rv_kms`` is None
    if and only if ``status`` is ``"failed"``; ``message`` then gives the cause.

    Attributes
    ----------
    orders : tuple of OrderVelocity
        The velocities of the single orders.
    lines : tuple
        With ``per_line``, a record for each line, with the columns of the per-line table.
    correlations : Correlations or None
        The cross-correlation functions, if ``keep_correlations=True`` was given.

    Examples
    --------
    >>> import mlccf_cli as mlccf
    >>> result = mlccf.measure("sample_data/exposure_001.fits", "sample_data/template.fits")
    >>> print(f"{result.rv_kms:.1f} km/s at BJD {result.bjd_tdb:.3f}")
    12.2 km/s at BJD 2460370.494
    >>> result.status, result.flags, result.rv2_kms
    ('ok', (), None)
    """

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
    rv2_kms: float | None = None
    rv2_err_kms: float | None = None
    rv12_corr: float | None = None
    ratio: float | None = None
    ratio_err: float | None = None
    significance2: float | None = None
    vsini2_kms: float | None = None
    template2: str = ""
    ratio_wave_angstrom: float | None = None
    ratio_slope: float | None = None
    rv_noise_kms: float | None = None
    resolution: float | None = None
    telluric_kms: float | None = None
    telluric_err_kms: float | None = None
    corrections: tuple[str, ...] = ()
    crx_kms: float | None = None
    crx_err_kms: float | None = None
    dlw_km2s2: float | None = None
    dlw_err_km2s2: float | None = None
    halpha: float | None = None
    halpha_err: float | None = None
    na_d: float | None = None
    na_d_err: float | None = None
    ca_hk: float | None = None
    ca_hk_err: float | None = None
    ca_irt: float | None = None
    ca_irt_err: float | None = None
    rv3_kms: float | None = None
    rv3_err_kms: float | None = None
    ratio3: float | None = None
    ratio3_err: float | None = None
    significance3: float | None = None
    vsini3_kms: float | None = None
    template3: str = ""
    fwhm_err_kms: float | None = None
    contrast_err: float | None = None
    bis_err_kms: float | None = None
    lines: tuple[LineVelocity, ...] = field(default=(), repr=False)
    orders: tuple[OrderVelocity, ...] = field(default=(), repr=False)
    correlations: Correlations | None = field(default=None, repr=False, compare=False)
