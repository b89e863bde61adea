"""One true time and site, written in random spellings and sets of cards."""

from datetime import UTC, datetime, timedelta, timezone
from pathlib import Path

import numpy as np
from astropy.time import Time

from mlccf_cli.formats.descriptions.instrument import recognise
from mlccf_cli.formats.files.document import Document
from mlccf_cli.formats.files.header import Header
from mlccf_cli.formats.layouts.found import FoundArrays, OrderArrays
from mlccf_cli.formats.spectrum.describe import describe_spectrum
from mlccf_cli.frames.correction import choose_correction
from mlccf_cli.frames.earth import compute_barycentric
from mlccf_cli.records.pointing import Target

SITES = {
    "La Silla": (-70.7345, -29.2584),
    "Kitt Peak National Observatory": (-111.6, 31.9633),
    "Siding Spring": (149.0612, -31.2734),
    "OHP": (5.7133, 43.9308),
}
FORMS = (
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M:%S.%f",
    "%Y/%m/%d %H:%M:%S",
    "%d-%b-%Y %H:%M:%S",
    "%B %d, %Y %I:%M:%S %p",
    "%a %b %d %H:%M:%S %Y",
    "%d.%m.%Y %H:%M:%S",
    "%Y%m%dT%H%M%SZ",
)
KEYS = {
    "start": (
        ["DATE-OBS", "DATE-BEG", "DATE_OBS"],
        ["MJD-OBS", "MJD-BEG"],
        ["JD-OBS"],
        ["TIME-OBS", "UTSTART", "UT"],
    ),
    "mid": (["DATE-AVG"], ["MJD-AVG", "MJD-MID"], ["JD-MID"], []),
    "end": (["DATE-END"], ["MJD-END"], ["JD-END"], ["UTEND", "TIME-END"]),
}


def described(cards):
    """The spectrum that a header makes of any arrays, and its correction."""
    document = Document(Path("a"), Header.of({"SPECSYS": "TOPOCENT", **cards}), [], [])
    orders = OrderArrays([np.linspace(5000, 5100, 99)], [np.ones(99)], None, None, "Angstrom")
    instrument = recognise(document).resolve(document)
    spectrum = describe_spectrum("a", document, instrument, FoundArrays("", {}), orders)
    return spectrum, choose_correction(spectrum, "auto")


def spelt(rng, moment, kind):
    if kind == 0 and rng.random() < 0.2:
        return moment.astimezone(timezone(timedelta(hours=rng.integers(-20, 20) / 2))).isoformat()
    if kind in (1, 2):
        return round(Time(moment).mjd + 2400000.5 * (kind == 2), rng.integers(5, 9))
    return moment.strftime("%H:%M:%S" if kind else rng.choice(FORMS))


def time_cards(rng, start, length, fault):
    """Each moment's cards. With a ``fault``, there are enough others to show it."""
    slots = [(role, kind) for role in KEYS for kind in range(4) if KEYS[role][kind]]
    while True:
        chosen = [slot for slot in slots if rng.random() < 0.35]
        roles, has_length = [role for role, _ in chosen], rng.random() < 0.8
        if not any(kind < 3 for _, kind in chosen):
            continue
        wrong = chosen[rng.integers(len(chosen))] if fault else None
        others = {role for role, kind in chosen if (role, kind) != wrong}
        dated = any(kind < 3 for role, kind in chosen if (role, kind) != wrong)
        # A start or an end that only lengthens the whole is what joined exposures look like.
        shown = wrong is None or (
            dated and (wrong[0] in others or ("mid" in roles and len(others) + has_length > 1))
        )
        if shown and ("mid" in roles or len(set(roles)) + has_length > 1):
            break
    cards = {rng.choice(["EXPTIME", "EXPOSURE", "ITIME"]): length} if has_length else {}
    for role, kind in chosen:
        slip = 0.0
        if (role, kind) == wrong:
            slip = rng.choice([-1, 1]) * rng.choice(
                [12, 37, 300, 3600, 5 * 3600, 40_000 if kind == 3 else 86_400]
            )
        moment = start + timedelta(seconds=length * list(KEYS).index(role) / 2 + float(slip))
        cards[rng.choice(KEYS[role][kind])] = spelt(rng, moment, kind)
    return cards


def site_cards(rng, name, fault):
    longitude, latitude = SITES[name]
    written = [longitude, longitude % 360, -longitude, -longitude % 360 / 15, longitude / 15][
        rng.integers(5)
    ]
    if fault:
        written, latitude = (
            (written + rng.uniform(2, 9), latitude) if rng.random() < 0.5 else (written, -latitude)
        )
    size = abs(written)
    text = f"{'-' * (written < 0)}{int(size)}:{int(size * 60 % 60):02d}:{size * 3600 % 60:05.2f}"
    keys = [("SITELONG", "SITELAT"), ("LONGITUD", "LATITUDE"), ("GEO_LONG", "GEO_LAT")][
        rng.integers(3)
    ]
    cards = dict(zip(keys, (text if rng.random() < 0.5 else written, latitude), strict=True))
    return cards | ({"OBSERVAT": name} if fault or rng.random() < 0.5 else {})


def header_trial(seed):
    """Which card was made wrong, whether the row is ``ok``, and its errors in s and m/s."""
    rng = np.random.default_rng(seed)
    fault = rng.choice(["none", "time", "time", "site"])
    start = datetime(2001, 1, 1, tzinfo=UTC) + timedelta(seconds=int(rng.integers(7e8)))
    length, name = float(rng.choice([30, 300, 1800, 3600])), rng.choice(list(SITES))
    middle = Time(start).mjd + length / 2 / 86400
    truth = None
    while truth is None or truth.altitude_deg < 25:
        target = Target(rng.uniform(0, 360), rng.uniform(-80, 80))
        truth = compute_barycentric(middle, target, (*SITES[name], 0.0))
    cards = time_cards(rng, start, length, fault == "time") | site_cards(rng, name, fault == "site")
    spectrum, correction = described(cards | {"RA": target.ra_deg, "DEC": target.dec_deg})
    is_ok = all(note.status == "ok" for note in correction.notes)
    if correction.berv_kms is None:
        return fault, is_ok, np.inf, np.inf, cards
    errors = (
        86400 * abs(spectrum.pointing.mjd_utc - middle),
        1e3 * abs(correction.berv_kms - truth.berv_kms),
    )
    return fault, is_ok, *errors, cards
