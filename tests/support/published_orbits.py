"""The systems of ../shared/data/velocities, with the orbits that its README gives them.

Where it gives no published K, that of its refit stands in. A value without an error gets half its
last digit.
"""

from typing import NamedTuple

from mlccf_cli import fit_orbit
from tests.support.trials import DATA

FOLDER = DATA / "velocities"
K2_24 = [
    "period_d=20.885258,t_conj_bjd=2072.79438,e=0",
    "period_d=42.363011,t_conj_bjd=2082.62516,e=0",
]
K2_131 = "period_d=0.3693038,t_conj_bjd=2457582.9360+-0.0011,e=0"


class Published(NamedTuple):
    reading: dict
    model: dict
    orbits: list
    """P in days and K in km/s, each with its error or None. A K of None is not published."""


SYSTEMS = {
    "hd106252": Published({"unit": "m/s"}, {}, [(1531.0, 4.7, 0.1388, 0.002)]),
    "kepler16": Published({}, {}, [(41, 0.5, 13.6, 0.05)]),
    "hd164922": Published(
        {},
        {"companions": 2},
        [(1198.5, 3.1, 0.00698, 0.00021), (75.765, 0.058, 0.00231, 0.00018)],
    ),
    "hd134987": Published(
        {}, {"companions": 2}, [(258.25, 0.04, 0.0502, 0.0004), (5955, 160, 0.0100, 0.0006)]
    ),
    "upsand": Published(
        {"unit": "m/s"},
        {"companions": 3},
        [
            (4.61712, None, 0.0694, 0.0006),
            (1282.4, 0.9, 0.0675, 0.0009),
            (241.22, 0.04, 0.0561, 0.0008),
        ],
    ),
    "etacet": Published(
        {"unit": "m/s"}, {"companions": 2}, [(740, 5, None, None), (407, 3, None, None)]
    ),
    "k2-24": Published(
        {"unit": "m/s"},
        {"known": K2_24, "star_mass": 1.07},
        [(20.885258, 1e-6, 0.0049, 0.0010), (42.363011, 1e-6, 0.0050, 0.0011)],
    ),
    "k2-131": Published(
        {},
        {"known": K2_131, "noise": "activity", "rotation": "9.64+-0.12", "star_mass": 0.84},
        [(0.3693038, 1e-7, 0.00655, 0.0016)],
    ),
    "41dra": Published({"unit": "km/s"}, {}, [(3.413 * 365.25, 0.18, 44.62, None)]),
    "wr140": Published(
        {"unit": "km/s", "second": FOLDER / "wr140/secondary_vels.txt"},
        {},
        [(2895, 0.5, 29.0, None)],
    ),
}


def fitted(name, **model):
    files = sorted((FOLDER / name).iterdir())[: 1 if name == "wr140" else None]
    return fit_orbit(files, one_star=True, **SYSTEMS[name].reading, **model)


def is_true_companion(name, row):
    return any(abs(row.period_d / period - 1) < 0.01 for period, *_ in SYSTEMS[name].orbits)
