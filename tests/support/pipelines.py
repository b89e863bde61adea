"""Files of instruments that have no real one at hand, built from their published layouts."""

import numpy as np

from mlccf_cli import Template
from mlccf_cli.frames.medium import to_vacuum
from tests.support.files import (
    BASE_SPECS,
    SKY,
    SKY_BERV,
    SKY_SHIFT,
    image,
    multispec_cards,
    table,
)
from tests.support.sky import BASE_WAVE, STAR, base_flux, spectrum

# The star's lines are given in air. Every file holds the same exposure, from the same place.
AIR, VAC = BASE_WAVE, to_vacuum(BASE_WAVE)
SEEN, CORRECTED, OTHER = base_flux(SKY_SHIFT), base_flux(20.0), base_flux(-90.0)
ERR, ONES = np.full(AIR.shape, 0.01), np.ones(AIR.shape)
TEMPLATE = Template(spectrum(STAR.spectrum().wave, STAR.spectrum().flux, medium="air"))
SITE = {key: SKY[key] for key in ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H")}
PLACE = SITE | {"RA": 82.5, "DEC": -0.5}
AXIS = {"CRVAL1": 5000.0, "CDELT1": 0.05, "CRPIX1": 1}
START_JD = 2458909.5 + 2 / 24


def geneva(prefix, instrument, drift_ms=0.0):
    terms = np.c_[AIR[:, 0], [0.05] * 5, [0] * 5].ravel()
    cards = {"CAL TH DEG LL": 2, "BERV": SKY_BERV, "DRIFT RV USED": drift_ms}
    cards |= {f"CAL TH COEFF LL{i}": term for i, term in enumerate(terms)}
    return {"INSTRUME": instrument} | {f"{prefix} DRS {key}": value for key, value in cards.items()}


S2D = [image("SCIDATA", CORRECTED), image("ERRDATA", ERR), image("WAVEDATA_VAC_BARY", VAC)]
LOG_AXIS = {"CRVAL1": np.log(5000), "CDELT1": 1e-5, "CTYPE1": "log(wavelength)"}
LONG_AIR = np.arange(5000, 5500, 0.05)
LONG_VAC, LONG_ERR = to_vacuum(LONG_AIR), np.full(len(LONG_AIR), 0.01)
LONG = STAR(LONG_AIR, 20.0) + np.random.default_rng(0).normal(0, 0.01, len(LONG_AIR))
HELIOCENTRIC = CORRECTED  # Within 18 m/s.
BLOCK = [AIR.ravel() / 10, HELIOCENTRIC.ravel(), ERR.ravel()]
DECOY = [AIR.ravel() / 10, OTHER.ravel(), ERR.ravel()]
LMJM = round((START_JD - 2400000.5 + 1 / 3) * 1440)
UNTRIED = {
    "aaomega": (
        SITE | AXIS | {"UTMJD": START_JD - 2400000.5, "EXPOSED": 1800.0, "SPECSYS": "TOPOCENT"},
        np.array([OTHER[0], SEEN[0]]),
        [
            image("VARIANCE", ERR[:2] ** 2),
            table(
                "FIBRES",
                NAME=["sky", "a"],
                TYPE=["S", "P"],
                RA=np.radians([80, 82.5]),
                DEC=np.radians([0, -0.5]),
            ),
        ],
    ),
    "espadons": (
        SKY | {"INSTRUME": "ESPaDOnS", "DATE-OBS": "2020-03-01", "UTC-OBS": "2:00:00.00"},
        np.array(BLOCK + 3 * DECOY),
        [],
    ),
    "kcwi": (
        SKY
        | {"INSTRUME": "KCWI", "VCORR": SKY_BERV, "VCORRTYP": "heliocentric", "CTYPE1": "WAVE"}
        | {"CRVAL1": VAC[0, 0], "CDELT1": np.diff(VAC[0]).mean(), "CRPIX1": 1},
        HELIOCENTRIC[0],
        [],
    ),
    "jwst": (
        {
            "TELESCOP": "JWST",
            "TARG_RA": 82.5,
            "TARG_DEC": -0.5,
            "EXPMID": 58909.09375,
            "EXPOSURE": 1,
        },
        None,
        [table("EXTRACT1D", {"WAVELENGTH": "um"}, WAVELENGTH=LONG_VAC / 1e4, FLUX=LONG)],
    ),
    "giano": (
        SKY | {"INSTRUME": "GIANO-B", "TNG DRS BERV": SKY_BERV},
        None,
        [
            table(
                ORDER=np.arange(5),
                WAVE=np.roll(VAC, 700, 1) / 10,
                FLUX=np.roll(SEEN, 700, 1),
                SNR=100 * ONES,
            )
        ],
    ),
    "lamost-dr9": (
        PLACE
        | {
            "TELESCOP": "LAMOST",
            "HELIO": True,
            "EXPTIME": 1200.0,
            "LMJMLIST": f"{LMJM}-{LMJM + 20}",
        },
        None,
        [
            table(
                "COADD",
                FLUX=[HELIOCENTRIC[0]],
                IVAR=[ONES[0]],
                WAVELENGTH=[VAC[0]],
                ANDMASK=[0 * ONES[0]],
            )
        ],
    ),
    "pepsi": (
        SITE
        | {
            "INSTRUME": "PEPSI",
            "JD-OBS": START_JD + 1 / 96,
            "EXPTIME": "00:30:00.0",
            "SSBVEL": 1e3 * SKY_BERV,
            "RA2000": "05:30:00",
            "DE2000": "-00:30:00",
        },
        None,
        [table(Arg=LONG_AIR, Fun=LONG, Var=LONG_ERR**2, Mask=LONG > 0)],
    ),
    "coralie": (SKY | geneva("ESO", "CORALIE"), SEEN, []),
    "harps-n": (
        SKY | geneva("TNG", "HARPN", 90.0) | {"MJD-OBS": 58909.58},
        base_flux(SKY_SHIFT + 0.09),
        [],
    ),
    "sophie": (
        PLACE
        | geneva("OHP", "SOPHIE")
        | {"OHP OBS DATE START": SKY["DATE-OBS"], "OHP CCD UIT": 1800.0},
        SEEN,
        [image("BLAZE_A", ONES)],
    ),
    "nirps": (SKY | {"INSTRUME": "NIRPS", "ESO QC BERV": SKY_BERV}, None, S2D),
    "mike": (
        PLACE
        | multispec_cards(BASE_SPECS)
        | {
            "INSTRUME": "MIKE-Red",
            "EXPTIME": 1800.0,
            "UT-DATE": "2020-03-01",
            "UT-START": "02:00:00",
            "UT-TIME": 7200,
            "EPOCH": 2020.16,
        },
        np.array([OTHER, SEEN, ERR, OTHER, OTHER, OTHER, OTHER]),
        [],
    ),
    "tautenburg": (
        PLACE
        | multispec_cards(BASE_SPECS)
        | {"RA": 5.5, "EQUINOX": 0, "EXP_TIME": 1800.0, "JD-START": START_JD},
        SEEN,
        [],
    ),
    "uves": (SKY | AXIS | {"INSTRUME": "UVES", "ESO QC VRAD BARYCOR": SKY_BERV}, SEEN[0], []),
    "x-shooter": (
        SKY | {"INSTRUME": "XSHOOTER", "CRVAL1": 500.0, "CDELT1": 0.005},
        1e-13 * SEEN[0],
        [image("ERRS", 1e-13 * ERR[0]), image("QUAL", np.zeros(2000, int))],
    ),
    "carmenes": (
        SKY
        | {
            "EXPTIME": 2000.0,
            "CARACAL BERV": SKY_BERV,
            "CARACAL TMEAN": 900.0,
            "CARACAL DRIFT FP RV": -80.0,
        },
        None,
        [
            image("SPEC", base_flux(SKY_SHIFT - 0.08)),
            image("CONT", ONES),
            image("SIG", ERR),
            image("WAVE", VAC),
        ],
    ),
    "neid": (
        SKY | {"INSTRUME": "NEID", "SSBRV100": SKY_BERV - 0.001, "SSBRV101": SKY_BERV + 0.001},
        None,
        [
            image("SKYFLUX", OTHER),
            image("SCIFLUX", SEEN),
            image("SCIVAR", ERR**2),
            image("SCIWAVE", VAC),
        ],
    ),
    "kpf": (
        SKY,
        None,
        [
            image(f"{chip}_SCI_{name}{k}", values[rows])
            for chip, rows in (("GREEN", slice(3)), ("RED", slice(3, 5)))
            for k in (1, 2, 3)
            for name, values in (
                ("FLUX", base_flux(SKY_SHIFT, seed=k)),
                ("WAVE", VAC),
                ("VAR", ERR**2),
            )
        ],
    ),
    "spirou": (
        SKY,
        None,
        [
            image("FluxAB", SEEN, {"BERV": SKY_BERV}),
            image("WaveAB", VAC / 10),
            image("BlazeAB", ONES),
        ],
    ),
    "ceres": (
        PLACE
        | {
            "DATE-OBS": SKY["DATE-OBS"],
            "TEXP (S)": 1800.0,
            "BARYCENTRIC CORRECTION (KM/S)": SKY_BERV,
        },
        np.array([VAC, CORRECTED, ONES, OTHER]),
        [],
    ),
    "nres": (
        SKY | {"SCIFIBER": 2, "BARYCORR": 1000 * SKY_BERV},
        None,
        [
            table(
                "SPECTRUM",
                fiber=[1] * 5 + [2] * 5,
                order=[*range(5)] * 2,
                wavelength=np.r_[VAC, VAC],
                flux=np.r_[OTHER, SEEN],
            )
        ],
    ),
    "hermes": (
        SKY | LOG_AXIS | {"INSTRUME": "HERMES", "BVCOR": SKY_BERV},
        STAR(5000 * np.exp(1e-5 * np.arange(9000)), 20.0),
        [],
    ),
    "eprv": (
        {
            "OBSLON": -70.7345,
            "OBSLAT": -29.2584,
            "OBSALT": 2400.0,
            "JD_UTC": START_JD,
            "EXPTIME": 1800.0,
        }
        | {"TRACE1": "CAL", "TRACE2": "SCI", "CRA1": "", "CRA2": SKY["RA"], "CDEC2": SKY["DEC"]},
        None,
        [
            image(f"TRACE{n}_{name}", values)
            for n, flux in ((1, OTHER), (2, SEEN))
            for name, values in (("FLUX", flux), ("WAVE", VAC))
        ],
    ),
}
