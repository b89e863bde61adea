"""The observer's motion and light-travel time, from ERFA alone: no tables, no network.

UT1 is taken as UTC and polar motion as zero, which costs about 2 cm/s.
"""

import warnings
from dataclasses import dataclass

import erfa
import numpy as np

from mlccf_cli.doppler import C_KMS

MJD_ZERO = 2_400_000.5
_GM_SUN = 1.3271244e20
_GM_EARTH = 3.986004e14
_JUPITER_POTENTIAL = 1.2668653e17 / (5.2 * erfa.DAU)
"""At Jupiter's mean distance: the whole term is 0.5 mm/s."""


@dataclass(frozen=True)
class Barycentric:
    bjd_tdb: float
    berv_kms: float | None
    """None if the site is unknown: the Earth's spin alone is up to 465 m/s."""
    altitude_deg: float | None


def barycentric(
    mjd_utc: float, ra_dec_deg: tuple[float, float], site: tuple[float, float, float] | None
) -> Barycentric:
    """BJD(TDB), and c z_B such that 1 + z = (1 + z_measured)(1 + z_B) (Wright & Eastman 2014).

    Without a site the time is that at the Earth's centre, which is at most 21 ms off.
    """
    direction = erfa.s2c(*np.radians(ra_dec_deg))
    with warnings.catch_warnings():
        # ERFA doubts any year long after its last leap second. One missed costs 3 cm/s at most.
        warnings.simplefilter("ignore", erfa.ErfaWarning)
        tt = erfa.taitt(*erfa.utctai(MJD_ZERO, mjd_utc))
        tdb_minus_tt = erfa.dtdb(*tt, 0.0, 0.0, 0.0, 0.0)
        from_sun, earth = erfa.epv00(tt[0], tt[1] + tdb_minus_tt / erfa.DAYSEC)
    position, velocity = earth["p"] * erfa.DAU, earth["v"] * erfa.DAU / erfa.DAYSEC

    berv_kms = altitude_deg = None
    if site is not None:
        longitude, latitude = np.radians(site[:2])
        spin = erfa.era00(MJD_ZERO, mjd_utc)
        local = erfa.pvtob(longitude, latitude, site[2], 0.0, 0.0, 0.0, spin)
        to_celestial = erfa.c2i00b(*tt).T
        offset = to_celestial @ local["p"]
        position, velocity = position + offset, velocity + to_celestial @ local["v"]
        radius = np.linalg.norm(offset)
        potential = (
            _GM_SUN / (np.linalg.norm(from_sun["p"]) * erfa.DAU)
            + _GM_EARTH / radius
            + _JUPITER_POTENTIAL
        )
        beta = velocity / erfa.CMPS
        factor = (1 + beta @ direction) / np.sqrt(1 - beta @ beta) / (1 - potential / erfa.CMPS**2)
        berv_kms = float(C_KMS * (factor - 1))
        altitude_deg = float(np.degrees(np.arcsin(offset @ direction / radius)))

    delay = tdb_minus_tt + position @ direction / erfa.CMPS
    return Barycentric(float(tt[0] + (tt[1] + delay / erfa.DAYSEC)), berv_kms, altitude_deg)
