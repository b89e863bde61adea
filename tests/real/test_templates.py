"""Built-in templates, masks and tellurics on real data."""

import numpy as np
import pytest

from tests.support import series_trials
from tests.support.files import run
from tests.support.trials import KNOWN_VELOCITIES, SUN, TRANSIT, only


@pytest.mark.parametrize("case", KNOWN_VELOCITIES, ids=lambda case: case.name)
def test_known_velocities_with_no_template(data, case):
    rv_kms, template = series_trials.with_no_template(case)
    assert rv_kms == pytest.approx(case.rv_kms, abs=max(0.7, case.tolerance_kms))
    assert template == ("sun" if case.template in ("Sun", "Aldebaran") else "m-dwarf")


def test_the_g2_mask_gives_the_pipelines_velocity_and_width(data):
    rv_kms, fwhm_kms, contrast = series_trials.mask_on_phase_3()
    assert rv_kms == pytest.approx(-30.4037, abs=0.03)
    assert (fwhm_kms, contrast) == pytest.approx((8.038, 0.622), rel=0.05)


def test_a_fits_mask(data):
    mask = only("masks/espresso_fits/*G2*")
    _, rv = series_trials.command_velocities(only("formats/espresso-s2d/*"), "--mask", mask)
    assert rv[0] == pytest.approx(3.390, abs=0.2)


def test_the_oxygen_order_of_an_observed_template_is_no_longer_a_stray(data):
    first = min(TRANSIT.glob("*.fits"))
    assert "order 72" in run("ccf", first, "-t", SUN, "--tellurics", "none").rows[0]["message"]
    assert run("ccf", first, "-t", SUN).rows[0]["flags"] == ""


def test_a_constant_m_dwarf_over_a_year_of_real_tellurics(data):
    sky = series_trials.real_sky()
    years = [series_trials.constant_star_over_a_year(seed, sky) for seed in range(8)]
    over_ideal, pull, slope, slope_error = series_trials.summary_of_years(years)
    # 80 exposures fix the first two to about 7%. `make validate` holds the bar of 1.15 with 600.
    assert over_ideal < 1.3 and pull == pytest.approx(1, abs=0.2)
    assert np.abs(slope) < 3 * slope_error
