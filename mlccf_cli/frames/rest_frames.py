"""The standards of rest that the FITS card SPECSYS can name, against the barycentre.

The velocities are those of Greisen et al. 2006 (A&A 446, 747), table 12.
"""

import erfa
import numpy as np

from mlccf_cli.base.arrays import Floats
from mlccf_cli.frames.earth import compute_barycentric
from mlccf_cli.frames.equatorial import direction_of
from mlccf_cli.records.pointing import Pointing, Target


def _galactic(kms: float, longitude_deg: float, latitude_deg: float) -> Floats:
    return np.asarray(kms * erfa.s2c(*erfa.g2icrs(*np.radians([longitude_deg, latitude_deg]))))


_DYNAMICAL = _galactic(16.553, 53.13, 25.02)
_SOLAR_MOTION_KMS = {
    "lsrk": 20.0 * direction_of(Target(270.95954, 30.00467)),  # 18h, +30 of 1900.
    "lsrd": _DYNAMICAL,
    "galactocentric": _DYNAMICAL + _galactic(220.0, 90.0, 0.0),
    "local-group": _galactic(300.0, 90.0, 0.0),
    "cmb": _galactic(368.0, 263.85, 48.25),
}
"""The barycentre's velocity in each frame, as an ICRS vector."""


def to_barycentre_kms(frame: str, pointing: Pointing) -> float | None:
    """What is added to a velocity in this frame to make it barycentric; None if it is not known.

    Like the barycentric correction, it holds the time dilation and the gravitational shift of an
    observer on the Earth, which a pipeline's classical correction has left in the wavelengths.
    """
    target, mjd = pointing.target, pointing.mjd_utc
    if frame == "barycentric":
        return 0.0
    if target is not None and frame in _SOLAR_MOTION_KMS:
        return -float(_SOLAR_MOTION_KMS[frame] @ direction_of(target))
    if target is None or mjd is None or frame not in ("heliocentric", "geocentric"):
        return None
    earth = compute_barycentric(mjd, target, pointing.site)
    return earth.over_heliocentric_kms if frame == "heliocentric" else earth.over_geocentric_kms
