"""The files of ../shared/data/more-formats against their READMEs, and a real asteroid."""

import numpy as np
import pytest

from mlccf_cli import Spectrum, measure, read
from tests.support.files import run
from tests.support.sky import C
from tests.support.trials import only


@pytest.mark.parametrize(
    ("pattern", "options", "rv_kms", "within", "berv_kms", "status"),
    [
        ("muse/*.fits", [], 17.5, 5, None, "ok"),
        ("kast/*G233*", ["--site", "lick"], 54, 40, 5.18, "warning"),
        ("kast/*LP389*", ["--site", "lick"], -49, 40, -20.34, "warning"),
        ("spextool/J0727+0513.fits", [], 18.2, 6, -15.25, "ok"),
        ("spextool/J0727+0513_tc.fits", [], 18.2, 6, -15.25, "warning"),
        ("spextool/J0018*", [], 10.96, 6, 20.49, "ok"),
        ("spextool/J1056*", [], 19.32, 6, 17.60, "ok"),
    ],
)
def test_known_velocities(data, pattern, options, rv_kms, within, berv_kms, status):
    (row,) = run("ccf", only(f"more-formats/{pattern}"), *options).rows
    assert float(row["rv_kms"]) == pytest.approx(rv_kms, abs=within)
    assert (row["frame"], row["status"]) == ("barycentric", status)
    assert berv_kms is None or float(row["berv_kms"]) == pytest.approx(berv_kms, abs=0.01)


@pytest.mark.parametrize(("name", "n_orders"), [("combspec", 7), ("merged", 1)])
def test_both_forms_of_spextool_version_4(data, name, n_orders):
    spectrum = read(only(f"more-formats/spextool/{name}*"))
    assert (spectrum.n_orders, spectrum.medium, spectrum.frame) == (n_orders, "vacuum", "observer")
    ends = np.nanmin(spectrum.wave), np.nanmax(spectrum.wave)
    assert ends == pytest.approx((6898, 25_680), rel=0.001)
    assert spectrum.pointing.site[:2] == pytest.approx((-155.472, 19.826), abs=0.001)


def test_the_interstellar_lines_of_a_stis_file(data):
    spectrum = read(only("more-formats/hst-stis/*.fits"))
    assert spectrum.pointing.mjd_utc == pytest.approx(57894.09043, abs=1e-5)
    assert spectrum.pointing.target.ra_deg == pytest.approx(327.79573, abs=1e-5)
    wave = np.arange(1600, 2370, 0.01)
    offsets = C * (wave[:, None] / [1608.451, 1670.789, 1808.013, 2344.214] - 1)
    gas = Spectrum(
        wave, 1 - 0.5 * np.exp(-0.5 * (offsets / 8) ** 2).sum(1), medium="vacuum", frame="rest"
    )
    result = measure(spectrum, gas, rv_range=(-120, 120))
    assert (result.rv_kms, result.frame) == (pytest.approx(-14, abs=5), "barycentric")


def test_vesta_is_not_corrected_as_a_star(data):
    (row,) = run("ccf", only("formats/galah/2101150022*"), "--coords", "174.73879 10.36612").rows
    assert float(row["rv_kms"]) == pytest.approx(-21.4, abs=0.5)
    assert (row["frame"], row["flags"], row["status"]) == ("as-given", "solar_system", "warning")
