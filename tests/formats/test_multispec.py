"""IRAF dispersion functions, against scipy's and numpy's own forms of them."""

import numpy as np
import pytest
from scipy.interpolate import BSpline
from scipy.special import eval_chebyt, eval_legendre

from mlccf_cli import MlccfError, measure, read
from tests.support.files import BASE_SPECS, image_file, multispec_cards
from tests.support.sky import BASE_WAVE, STAR, base_flux

P = np.arange(1.0, 201)
X = (P - 100.5) / 99.5
TERMS = [5005.0, 5.0, -0.1, 0.003]
KNOTTED = np.array([833.0, 833.4, 833.9, 834.3, 834.9, 835.2])


def spec(tail, kind=2, first=5000, step=0.05, z=0):
    return f"1 1 {kind} {first} {step} 200 {z} 0. 0. {tail}"


def words(values):
    return " ".join(map(repr, np.asarray(values, float).tolist()))


def wavelengths(tmp_path, *specs, shape=None, **cards):
    flux = np.ones(shape or (len(specs), 200), np.float32)
    return read(image_file(tmp_path / "a.fits", flux, multispec_cards(specs) | cards)).wave


CHEBYSHEV = sum(c * eval_chebyt(n, X) for n, c in enumerate(TERMS))
LEGENDRE = sum(c * eval_legendre(n, X) for n, c in enumerate(TERMS))
CASES = {
    "linear": (spec("", kind=0), 5000 + 0.05 * (P - 1)),
    "log": (spec("", kind=1, first=3.7, step=4e-6), 10 ** (3.7 + 4e-6 * (P - 1))),
    "log by its ends": (spec("", kind=1), np.geomspace(5000, 5000 + 0.05 * 199, 200)),
    "Doppler factor": (spec("", kind=0, z="1.0D-4"), (5000 + 0.05 * (P - 1)) / 1.0001),
    "Chebyshev": (spec(f"1. 0. 1 4 1. 200. {words(TERMS)}"), CHEBYSHEV),
    "Legendre": (spec(f"1. 0. 2 4 1. 200. {words(TERMS)}"), LEGENDRE),
    "cubic spline": (
        spec(f"1. 0. 3 3 1. 200. {words(KNOTTED)}"),
        6 * BSpline(np.arange(-3.0, 7), KNOTTED, 3)(3 * (P - 1) / 199),
    ),
    "linear spline": (
        spec("1. 0. 4 2 1. 200. 5000 5004 5010"),
        np.interp(P, [1, 100.5, 200], [5000, 5004, 5010]),
    ),
    "pixel table": (spec(f"1. 0. 5 200 {words(LEGENDRE)}"), LEGENDRE),
    "sampled, counting pairs": (
        spec("1. 0. 6 3 0 1 5000 50 5003 200 5010"),
        np.interp(P, [1, 50, 200], [5000, 5003, 5010]),
    ),
    "sampled, counting numbers": (
        spec("1. 0. 6 6 0 1 5000 50 5003 200 5010"),
        np.interp(P, [1, 50, 200], [5000, 5003, 5010]),
    ),
    "sum of two": (
        spec(f"0.3 0.2 1 4 1. 200. {words(TERMS)} 0.7 0. 2 4 1. 200. {words(TERMS)}"),
        0.3 * (CHEBYSHEV + 0.2) + 0.7 * LEGENDRE,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_every_function(tmp_path, name):
    text, expected = CASES[name]
    np.testing.assert_allclose(wavelengths(tmp_path, text), expected, rtol=1e-14)


@pytest.mark.parametrize("pad", range(8))
def test_a_blank_at_a_cards_end_still_parts_two_numbers(tmp_path, pad):
    text = " " * pad + spec(f"1. 0. 5 200 {words(np.round(LEGENDRE, 2))}")
    np.testing.assert_allclose(wavelengths(tmp_path, text), np.round(LEGENDRE, 2))


def test_a_binned_section_of_an_image(tmp_path):
    specs = [spec("", kind=0, first=first) for first in (5000, 5100, 5200)]
    wave = wavelengths(tmp_path, *specs, shape=(2, 80), LTV1=-9.75, LTM1_1=0.5, LTV2=-1)
    parent = 5100 + 0.05 * np.arange(20, 180)
    np.testing.assert_allclose(wave, parent.reshape(-1, 2).mean(axis=1) + np.c_[[0, 100]])


@pytest.mark.parametrize(
    ("titles", "star"),
    [
        (("spectrum - background fit, weights variance", "background - fit", "sigma - fit"), 0),
        (("sky spectrum", "object spectrum", "noise spectrum"), 1),
        (("", "", ""), 0),
    ],
)
def test_the_stars_band(tmp_path, titles, star):
    cube = np.array([base_flux(-50.0), base_flux(-50.0), np.full((5, 2000), 0.01)])
    cube[star] = base_flux()
    cards = multispec_cards(BASE_SPECS) | {f"BANDID{i + 1}": t for i, t in enumerate(titles)}
    spectrum = read(image_file(tmp_path / "a.fits", cube, cards))
    np.testing.assert_allclose(spectrum.wave, BASE_WAVE)
    assert measure(spectrum, STAR.template).rv_kms == pytest.approx(20, abs=0.02)
    assert (spectrum.error is not None) == bool(titles[2])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (spec("1. 0. 1 9 1. 200. 5000 5"), "too few"),
        (spec("1. 0. 7 1 1. 200. 5000"), "unknown function"),
        (spec("", kind=-1), "not calibrated"),
        (spec("", kind=0, first="5O00"), "no number"),
        (spec("", kind=0, first=1, step=1), "pixels, not wavelengths"),
    ],
)
def test_a_damaged_solution_is_refused(tmp_path, text, cause):
    with pytest.raises(MlccfError, match=cause):
        wavelengths(tmp_path, text)
