from dataclasses import replace

import numpy as np
import pytest

from mlccf_cli import (
    MlccfError,
    Spectrum,
    Template,
    combine,
    measure,
    read_correlations,
    todcor,
    write_correlations,
)
from mlccf_cli.core.light_ratio import LightRatio, PairPrior
from mlccf_cli.exposure.measurement import measure_exposure
from mlccf_cli.exposure.request import Request
from mlccf_cli.frames.medium import to_air
from tests.support import binary_trials as trials
from tests.support.binary_trials import SECOND, observe
from tests.support.sky import ECHELLE, STAR, spectrum

BOTH = STAR.template, SECOND.template


def rng():
    return np.random.default_rng(0)


def near_truth(row, rv1, rv2, sigmas=4):
    return (
        abs(row.rv_kms - rv1) < sigmas * row.rv_err_kms
        and abs(row.rv2_kms - rv2) < sigmas * row.rv2_err_kms
    )


@pytest.mark.parametrize(("ratio", "separation"), [(0.02, 3), (1, 200)])
def test_both_stars_at_the_limit_with_honest_errors(ratio, separation):
    limits, pulls, share = trials.pair_limit(ratio, separation, 50)
    assert share == 1
    assert max(limits) < 1.1
    assert pulls == pytest.approx([1, 1], abs=0.25)


@pytest.mark.parametrize("kind", trials.MISMATCHES)
def test_a_single_star_gets_no_companion(kind):
    assert trials.false_companions(kind, 8) == 0


def test_with_no_second_star_the_row_is_that_of_ccf():
    exposure = ECHELLE.observe(rng(), STAR, 17.0, 100)
    row, single = todcor(exposure, *BOTH), measure(exposure, STAR.template)
    assert (row.rv_kms, row.rv_err_kms) == (single.rv_kms, single.rv_err_kms)
    assert (row.rv2_kms, row.ratio, row.status) == (None, None, "warning")
    assert row.flags == ("no_second_star",)


@pytest.mark.parametrize("rv", [None, 650.0, 2000.0])
def test_no_star_in_the_range_gives_no_velocity(rv):
    flux = 1e4 * ECHELLE.blaze if rv is None else trials.counts(rv, rv + 40, 0.5, 100)
    row = todcor(spectrum(ECHELLE.wave, ECHELLE.noisy(rng(), flux)), *BOTH)
    assert (row.status, row.rv_kms, row.rv2_kms) == ("failed", None, None)


@pytest.mark.parametrize("ratio", [3.0, 40.0])
def test_the_second_star_may_be_the_brighter(ratio):
    row = todcor(observe(rng(), 30.0, -45.0, ratio, 200), *BOTH)
    assert near_truth(row, 30, -45)
    assert row.ratio == pytest.approx(ratio, rel=0.1)
    assert row.significance2 > row.significance > 10


def test_with_one_template_the_brighter_star_is_first_and_twins_are_flagged():
    rows = [
        todcor(observe(rng(), 30.0, -45.0, a, 100, (STAR, STAR)), STAR.template) for a in (2, 1)
    ]
    assert near_truth(rows[0], -45, 30)
    assert (rows[0].ratio, rows[0].flags) == (pytest.approx(0.5, rel=0.02), ())
    assert rows[1].flags == ("swap_possible",)


def test_a_blend_that_rotation_could_mimic_needs_the_ratio():
    exposure = observe(rng(), 10.0, 13.0, 0.5, 60, (STAR, STAR))
    unsure, told = todcor(exposure, STAR.template), todcor(exposure, STAR.template, ratio=0.5)
    assert (unsure.rv2_kms, unsure.flags) == (None, ("no_second_star", "blended"))
    assert "blended" in told.flags
    assert near_truth(told, 10, 13) or "swap_possible" in told.flags
    assert (told.ratio, told.ratio_err) == (0.5, None)
    assert told.rv12_corr < -0.5


def test_a_wrong_ratio_is_flagged_and_invents_no_star():
    row = todcor(observe(rng(), 30.0, -45.0, 0.05, 200, (STAR, STAR)), STAR.template, ratio=0.3)
    assert row.rv2_kms == pytest.approx(-45, abs=0.5)
    assert "ratio_differs" in row.flags
    for templates in (BOTH, BOTH[:1]):
        assert todcor(ECHELLE.observe(rng(), STAR, 5.0, 100), *templates, ratio=0.3).rv2_kms is None
    with pytest.raises(MlccfError, match="not between"):
        todcor(ECHELLE.observe(rng(), STAR, 5.0, 100), *BOTH, ratio=-0.1)


def test_the_ratio_follows_wavelength():
    ratio = 0.2 * (ECHELLE.wave / 5200) ** 4
    row = todcor(observe(rng(), 30.0, -45.0, ratio, 300), *BOTH)
    assert row.ratio_slope == pytest.approx(4, abs=0.5)
    assert row.ratio == pytest.approx(0.2 * (row.ratio_wave_angstrom / 5200) ** 4, rel=0.02)


def test_a_third_star_and_moonlight_are_flagged():
    light = trials.counts(30.0, -45.0, 0.6, 100) + 0.3 * ECHELLE.counts(STAR, 120.0, 100)
    row = todcor(spectrum(ECHELLE.wave, ECHELLE.noisy(rng(), light)), *BOTH)
    assert "third_peak" in row.flags
    moon = observe(rng(), 60.0, 0.0, 0.03, 200, frame="observer", berv_kms=12.0)
    assert "sky_velocity" in todcor(moon, *BOTH).flags


def test_templates_in_different_media():
    one, two = STAR.spectrum(), SECOND.spectrum()
    in_air = Spectrum(to_air(two.wave), two.flux, frame="rest", medium="air")
    exposure = observe(rng(), 30.0, -45.0, 0.5, 200, medium="vacuum")
    row = todcor(exposure, Template(replace(one, medium="vacuum")), in_air)
    assert near_truth(row, 30, -45)
    assert row.flags == ()


def test_a_misplaced_order_is_rejected():
    exposure = observe(rng(), 30.0, -45.0, 0.4, 100)
    wave = exposure.wave * np.where(np.arange(6) == 2, 1 + 2e-5, 1)[:, None]
    row = todcor(replace(exposure, wave=wave), *BOTH)
    assert [order.status for order in row.orders].index("rejected") == 2
    assert near_truth(row, 30, -45)
    assert row.orders[0].rv2_kms == pytest.approx(-45, abs=0.3)


@pytest.mark.parametrize("method", ["ml", "sa", "dc", "va"])
@pytest.mark.parametrize(("rv2", "ratio"), [(-45.0, 0.3), (24.0, 0.05)])
def test_saved_sums_give_the_same_row(tmp_path, method, rv2, ratio):
    exposure = observe(rng(), 30.0, rv2, ratio, 150)
    direct = todcor(exposure, *BOTH, method=method, keep_correlations=True)
    write_correlations(direct.correlations, tmp_path / "c.fits")
    again = combine([read_correlations(tmp_path / "c.fits")], method=method)
    assert near_truth(direct, 30, rv2)
    assert near_truth(again, direct.rv_kms, direct.rv2_kms, sigmas=0.1)
    for name in ("rv_err_kms", "rv2_err_kms", "ratio"):
        assert getattr(again, name) == pytest.approx(getattr(direct, name), rel=0.02)
    assert (tmp_path / "c.fits").stat().st_size < 1_000_000  # The planes would take 90 MB.


def test_exposures_combine_to_show_a_companion_that_none_shows_alone():
    draws = rng()
    rows = [
        todcor(observe(draws, 30.0, -45.0, 0.02, 17), *BOTH, keep_correlations=True)
        for _ in range(10)
    ]
    assert sum(row.rv2_kms is not None for row in rows) <= 1
    assert near_truth(combine(rows), 30, -45)
    single = measure(observe(draws, 30.0, -45.0, 0.02, 17), STAR.template, keep_correlations=True)
    assert combine([*rows, single]).flags[0] == "mixed_kinds"


def test_errors_stay_honest_where_like_stars_coincide():
    draws, pulls, known = rng(), [], PairPrior(LightRatio(np.log(0.5)), seen=True)
    for rv2 in draws.uniform(-0.5, 0.5, 12):
        exposure = observe(draws, 0.0, rv2, 0.5, 100, (STAR, STAR))
        row, _ = measure_exposure(exposure, (STAR.template,) * 2, Request(tellurics=None), known)
        assert "blended" in row.flags
        if row.rv2_kms is not None and "swap_possible" not in row.flags:
            pulls.append((row.rv2_kms - rv2) / row.rv2_err_kms)
    assert 0 < np.abs(pulls).max() < 4


def test_without_noise_both_velocities_are_exact():
    row = todcor(spectrum(ECHELLE.wave, trials.counts(10.0, 43.0, 0.02, 100)), *BOTH)
    assert (row.rv_kms, row.rv2_kms) == pytest.approx((10, 43), abs=3e-4)
    assert row.ratio == pytest.approx(0.02, rel=1e-3)


@pytest.mark.parametrize(("ratio", "rv2", "given"), [(0.02, -30.0, None), (0.6, 3.5, 0.6)])
def test_saved_sums_of_like_stars_at_high_signal(ratio, rv2, given):
    exposure = observe(rng(), 0.0, rv2, ratio, 400, (STAR, STAR))
    direct = todcor(exposure, STAR.template, ratio=given, keep_correlations=True)
    assert near_truth(combine([direct]), direct.rv_kms, direct.rv2_kms, sigmas=0.05)


def test_a_slope_of_the_ratio_does_not_make_a_broad_star_a_pair():
    """The one star that a blend must beat needs the depths of both stars together."""
    draws, broad = rng(), replace(STAR, sigma=4.3)
    rows = [todcor(ECHELLE.observe(draws, broad, 5.0, 40), STAR.template) for _ in range(20)]
    assert max(row.significance2 for row in rows) < 3.6
