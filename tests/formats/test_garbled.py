"""Drop, double and garble cards and columns: no traceback, and nothing ``ok`` that is contradicted.

Every fact but the axis's zero is stated at least twice, so one fault leaves a true witness.
"""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from mlccf_cli import MlccfError
from mlccf_cli.base.doppler import to_kms
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.frames.correction import choose_correction
from tests.support.files import SKY_BERV, SKY_BJD

pytestmark = pytest.mark.usefixtures("folder")
CARDS = {
    "OBJECT": ("HD 1", "HD 1"),
    "DATE-OBS": ("2020-03-01T02:00:00", "2020-03-01T05:00:00"),
    "MJD-OBS": (58909.0833333, 58909.1),
    "DATE-END": ("2020-03-01T02:30:00", "2020-03-01T02:10:00"),
    "UT": ("02:00:00", "23:00:00"),
    "EXPTIME": (1800.0, 3000.0),
    "TIMESYS": ("UTC", "TT"),
    "RA": (82.5, 5.5),
    "DEC": (-0.5, 0.5),
    "OBJCTRA": ("05 30 00", "05 45 00"),
    "OBJCTDEC": ("-00 30 00", "-10 30 00"),
    "RADESYS": ("FK5", "FK4"),
    "EQUINOX": (2000.0, 1950.0),
    "RA_ICRS": (82.5, 90.0),
    "DEC_ICRS": (-0.5, 20.0),
    "AIRMASS": (1.42, 2.5),
    "HA": ("02:25:00", "-01:00:00"),
    "OBSERVAT": ("La Silla", "Kitt Peak"),
    "OBSGEO-L": (-70.7345, 20.0),
    "OBSGEO-B": (-29.2584, 29.2584),
    "SPECSYS": ("TOPOCENT", "BARYCENT"),
    "SPECSYS1": ("TOPOCENT", "LSRK"),
    "CTYPE1": ("AWAV", "AWAV"),
    "AIRORVAC": ("air", "vac"),
    "CRVAL1": (5000.0, 5000.0),
    "CRPIX1": (1.0, 1.0),
    "CDELT1": (0.05, 0.0501),
    "CD1_1": (0.05, 0.0499),
}
COLUMNS = {
    "file": ("a.fits", "b.fits"),
    "date_obs": ("2020-03-01T02:00:00", "2020-03-01T03:00:00"),
    "UT (end)": ("02:30:00", "02:10:00"),
    "bjd": ("2458909.595596", "2458909.62"),
    "mjd": ("58909.09375", "58908.09375"),
    "exptime": ("1800", "3600"),
    "ra (deg)": ("82.5", "5.5"),
    "dec": ("-00:30:00", "00:30:00"),
    "equinox": ("J2000", "B1950"),
}
"""The true value, and one that is plausible but wrong."""
JUNK = ("", "-999", "NaN", "?", "1e308", "0", "12:99:99", "N/A", "-", "T", "'", "9" * 30)


def with_faults(rng, truths, count):
    """Names and values, some dropped, doubled or garbled. At most one is made plausibly wrong."""
    pairs = [(name, true) for name, (true, _) in truths.items()]
    for n, place in enumerate(sorted(rng.choice(len(pairs), count, replace=False), reverse=True)):
        name, true = pairs[place]
        junk, wrong = str(rng.choice(JUNK)), truths[name][1] if count == 1 else true
        if name in ("CRVAL1", "CRPIX1"):  # No other card could contradict another number here.
            junk = "?"
        letter = rng.integers(len(name))
        pairs[place : place + 1] = [
            [],
            [(name, junk)],
            [(name, wrong)],
            [(name, true), (name, wrong)],
            [(name, wrong), (name, true)],
            [(name, junk), (name, true)],
            [(f"{name[:letter]}Q{name[letter + 1 :]}", true)],
        ][rng.integers(7) if n or count == 1 else 0]
    return pairs


def trial(seed):
    """The inputs, and how a reading that is ``ok`` errs in km/s and seconds; None if it is not."""
    rng, in_log = np.random.default_rng(seed), seed % 3 == 0
    count = rng.choice([1, 1, 2, 3])
    cards = with_faults(rng, CARDS, 0 if in_log else count)
    hdu = fits.PrimaryHDU(np.ones(200))
    hdu.header.extend(cards)
    hdu.writeto("a.fits", overwrite=True)
    columns = with_faults(rng, COLUMNS, count) if in_log else []
    Path("log.csv").write_text("\n".join(map(",".join, zip(*columns, strict=True))))
    try:
        spectrum = Reader.from_options(observing_log="log.csv" * in_log).spectrum("a.fits")
    except MlccfError:
        return (cards, columns), None
    correction = choose_correction(spectrum, "auto")
    if any(note.status != "ok" for note in correction.notes):
        return (cards, columns), None
    axis_kms = to_kms(np.log(spectrum.wave[-1] / 5009.95)) + 83 * (spectrum.medium == "vacuum")
    errors = to_kms(correction.lag) + axis_kms - SKY_BERV, 86400 * (correction.bjd_tdb - SKY_BJD)
    return (cards, columns), np.abs(errors)


def test_nothing_is_ok_that_a_remaining_card_contradicts():
    outcomes = [trial(seed) for seed in range(600)]
    wrong = [
        (x, errors) for x, errors in outcomes if errors is not None and any(errors > (0.01, 2))
    ]
    assert wrong == []
    assert 200 < sum(errors is not None for _, errors in outcomes) < 550
