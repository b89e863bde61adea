"""An unknown instrument in a known layout needs no options."""

import gzip

import numpy as np
import pytest
from astropy.io import fits

from mlccf_cli import MlccfError, measure, read
from tests.support.files import (
    BASE_SPECS,
    SKY,
    SKY_BJD,
    SKY_SHIFT,
    fits_file,
    image,
    multispec_cards,
    table,
)
from tests.support.sky import BASE_WAVE, STAR, base_flux

W, F = BASE_WAVE, base_flux(SKY_SHIFT)
E = np.full(W.shape, 0.01)


def axis(i):
    return {"CRVAL1": W[i, 0], "CDELT1": 0.05, "CRPIX1": 1}


def ragged():
    columns = [
        fits.Column(name, "PD()", array=[row[: 2000 - 9 * i] for i, row in enumerate(values)])
        for name, values in (("WAVE", W), ("FLUX", F))
    ]
    return fits.BinTableHDU.from_columns(columns)


POLYNOMIAL = {"XYZ DRS CAL TH DEG LL": 1} | {
    f"XYZ DRS CAL TH COEFF LL{i}": c for i, c in enumerate(np.c_[W[:, 0], [0.05] * 5].ravel())
}
LAYOUTS = {
    "named images": ({}, None, [image("SIG", E), image("SPEC", F), image("WAVELENGTH", W / 10)]),
    "flux in the primary": ({}, F, [image("WAVE", W)]),
    "unnamed images": ({}, F, [image(None, E), image(None, W)]),
    "cube, planes first": ({}, np.array([W, F, E]), []),
    "cube, planes last": ({}, np.dstack([W, F]), []),
    "multispec": (multispec_cards(BASE_SPECS), F, []),
    "header polynomial": (POLYNOMIAL, F, []),
    "an HDU an order": (
        axis(0),
        F[0],
        [image("SCI", F[i, : 2000 - i], axis(i)) for i in range(1, 5)],
    ),
    "a row an order": ({}, None, [table(wavelength=W, flux=F, ivar=E**-2)]),
    "a row a pixel": (
        {},
        None,
        [table(wave=W.ravel(), flux=F.ravel(), order=np.repeat(range(5), 2000))],
    ),
    "a table an order": (
        {},
        None,
        [table(f"O{i}", {"WL": "um"}, WL=W[i] / 1e4, FLUX=F[i]) for i in range(5)],
    ),
    "cells of any length": ({}, None, [ragged()]),
    "log column": ({}, None, [table(LOGLAM=np.log10(W).astype("f4"), FLUX=F)]),
    "fpack": (
        {},
        None,
        [fits.CompImageHDU(F.astype("f4"), fits.Header(multispec_cards(BASE_SPECS)))],
    ),
}


@pytest.mark.parametrize("zipped", [False, True], ids=["", "gzip"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_layout(tmp_path, name, zipped):
    cards, data, hdus = LAYOUTS[name]
    path = fits_file(tmp_path / "a.fits", SKY | cards, *hdus, data=data)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    result = measure(read(path), STAR.template)
    assert (result.rv_kms, result.n_orders) == (pytest.approx(20, abs=0.02), 5)
    assert result.bjd_tdb == pytest.approx(SKY_BJD, abs=1e-6)
    assert result.flags == ("frame_assumed", "medium_assumed")


def test_scaled_integers_with_blanks(tmp_path):
    hdu = fits.PrimaryHDU(F[0].copy())
    hdu.scale("int16", bscale=1e-4, bzero=1)
    hdu.data[7] = -32768
    hdu.header.update(axis(0) | {"BLANK": -32768})
    hdu.writeto(tmp_path / "a.fits")
    expected = np.where(np.arange(2000) == 7, np.nan, F[0])
    np.testing.assert_allclose(read(tmp_path / "a.fits").flux, expected, atol=1e-4)


def test_single_precision_wavelengths_are_restored(tmp_path):
    path = fits_file(tmp_path / "a.fits", {}, table(WAVE=W.astype("f4"), FLUX=F))
    assert (
        np.abs(read(path).wave / W - 1).max() * 3e8 < 1 < np.abs(W.astype("f4") / W - 1).max() * 3e7
    )


def test_a_quality_mask_and_a_medium_in_a_name(tmp_path):
    quality = np.where(W % 10 < 1, 4096, 0)
    columns = {"wavelength": W + 1, "wavelength_air": W, "flux": F, "quality": quality}
    spectrum = read(fits_file(tmp_path / "a.fits", {}, table(**columns)))
    assert np.array_equal(np.isnan(spectrum.flux), quality > 0)
    assert (spectrum.medium, spectrum.wave[0, 0]) == ("air", 5000)


def test_a_malformed_card_that_is_not_needed_stops_nothing(tmp_path):
    path = fits_file(tmp_path / "a.fits", {"A": 1, "B": 2}, table(WAVE=W, FLUX=F, X=F))
    raw = path.read_bytes()
    for card, junk in (
        (b"A       =", b"P.I.\xe9   = 'no end"),
        (b"B       =", b"NOISE   = nan 7\0"),
    ):
        at = raw.index(card)
        raw = raw[:at] + junk.ljust(80) + raw[at + 80 :]
    path.write_bytes(raw.rstrip(b"\0"))  # Nor does missing padding.
    assert read(path).n_orders == 5


@pytest.mark.parametrize(
    ("cards", "data", "hdus", "cause"),
    [
        (
            {},
            None,
            [table("A", WAVE=W[0], FLUX=F[0]), table("B", WAVE=W[0], FLUX=F[1])],
            "same wavelengths",
        ),
        ({}, None, [table(f"SPAT0{i}", WAVE=W[i], FLUX=F[i]) for i in (1, 2)], "several objects"),
        (axis(0), F, [], "no wavelength scale"),
        (axis(0) | {"CTYPE1": "FREQ"}, F[0], [], "FREQ"),
        (axis(0) | {"CRPIX1": "one"}, F[0], [], "CRPIX1"),
        (POLYNOMIAL, F[:4], [], "does not fit 4 orders"),
        ({"IMAGETYP": "FLAT"} | axis(0), F[0], [], "blaze or flat"),
    ],
)
def test_what_is_ambiguous_is_refused(tmp_path, cards, data, hdus, cause):
    with pytest.raises(MlccfError, match=cause):
        read(fits_file(tmp_path / "a.fits", cards, *hdus, data=data))
