"""The choices and limits of a measurement. No heavy imports: the command line reads these."""

from mlccf_cli.base.errors import MlccfError

METHODS = ("ml", "sa", "dc", "va")
MEDIA = ("air", "vacuum")
FRAMES = ("observer", "barycentric", "heliocentric")
BARY_SOURCES = ("auto", "header", "compute", "none")
STANDARDS_OF_REST = ("geocentric", "lsrk", "lsrd", "galactocentric", "local-group", "cmb")
"""The other frames that a header can state."""
ZERO_POINTS = ("file", "tellurics")
STAR_COUNTS = ("2", "3", "auto")
TABLE_FORMATS = ("table", "csv", "tsv", "ecsv", "fits", "json", "rdb")

DEFAULT_RV_RANGE = (-500.0, 500.0)
"""It holds all but the fastest few stars of the Galaxy."""
HOT_PAIR_RV_RANGE = (-800.0, 800.0)
"""For hot or broad-lined pairs: it holds 400 km/s of orbit in the Magellanic Clouds."""
MAX_VELOCITY_KMS = 30_000.0
"""A tenth of the speed of light."""

INDICATORS = ("crx_kms", "dlw_km2s2", "halpha", "na_d", "ca_hk", "ca_irt")
SHAPE_INDICATORS = ("bis_kms", "fwhm_kms")

LIMB_DARKENING = 0.6
"""The customary linear coefficient for a solar-like star in the optical."""
MAX_VSINI_KMS = 600.0
"""About the fastest rotation known in a star on the main sequence."""
RESOLUTION_RANGE = (200.0, 1e7)
"""From lines 1500 km/s wide to no broadening to speak of."""
PERIOD_RANGE = (1e-3, 1e7)
"""In days: from two white dwarfs that touch to more than anyone has watched."""

RATIO_RANGE = (1e-4, 1e4)
"""Ten magnitudes either way, which is more than any spectrum can show."""


def check_choice(name: str, value: object, choices: tuple[object, ...]) -> None:
    """Raise ``MlccfError`` unless the value is one of the choices."""
    if value not in choices:
        raise MlccfError(f"{name} is {value!r}. Give one of {', '.join(map(repr, choices))}.")


def check_rv_range(rv_range: tuple[float, float]) -> None:
    """Raise ``MlccfError`` unless the range rises and can be searched."""
    low, high = rv_range
    if not -MAX_VELOCITY_KMS <= low < high <= MAX_VELOCITY_KMS:
        raise MlccfError(
            f"The search range {low:g}:{high:g} must rise, and stay within "
            f"{MAX_VELOCITY_KMS:g} km/s of zero."
        )


def check_broadening(vsini_kms: float | None, resolution: float | None, darkening: float) -> None:
    """Raise ``MlccfError`` for a rotation, resolution or limb darkening out of range."""
    for name, value, (low, high) in (
        ("vsini", vsini_kms, (0.0, MAX_VSINI_KMS)),
        ("The resolution", resolution, RESOLUTION_RANGE),
        ("Limb darkening", darkening, (0.0, 1.0)),
    ):
        if value is not None and not low <= value <= high:
            raise MlccfError(f"{name} is {value:g}. Give a number from {low:g} to {high:g}.")
