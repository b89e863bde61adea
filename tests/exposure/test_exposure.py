"""Inputs on which velocity tools go wrong, through the Python API."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mlccf_cli import MlccfError, Spectrum, Template, measure
from mlccf_cli.frames.medium import to_air
from tests.support.sky import BASE_WAVE, STAR, Lines, base, base_flux, spectrum

TWENTY = pytest.approx(20.0, abs=0.02)


def on_base(flux, template=None, **options):
    return measure(spectrum(BASE_WAVE, flux), template or STAR.template, **options)


def test_a_clean_spectrum_has_a_clean_frozen_result():
    result = on_base(base_flux())
    assert (result.rv_kms, result.status, result.flags, result.n_orders) == (TWENTY, "ok", (), 5)
    assert type(result.rv_kms) is type(result.rv_err_kms) is float
    with pytest.raises(FrozenInstanceError):
        result.rv_kms = 0


def test_each_order_has_an_honest_velocity_of_its_own():
    results = [on_base(base_flux(snr=15, seed=seed)) for seed in range(80)]
    pulls = [(order.rv_kms - 20) / order.rv_err_kms for r in results for order in r.orders]
    assert np.std(pulls) == pytest.approx(1, abs=0.1)
    assert np.mean([result.order_chi2 for result in results]) == pytest.approx(1, abs=0.2)


def test_reversed_pixels_and_orders():
    result = measure(spectrum(BASE_WAVE[::-1, ::-1], base_flux()[::-1, ::-1]), STAR.template)
    assert result.rv_kms == pytest.approx(on_base(base_flux()).rv_kms, abs=1e-5)
    assert result.orders[0].wave_min_angstrom == pytest.approx(5400)


def test_orders_of_unlike_length_step_and_noise():
    rng = np.random.default_rng(0)
    waves = [np.arange(5000, 5020, 0.01), np.arange(5100, 5250, 0.08), np.arange(5300, 5310, 0.03)]
    fluxes = [
        STAR(wave, 20) + noise * rng.standard_normal(len(wave))
        for wave, noise in zip(waves, (0.2, 0.002, 0.05), strict=True)
    ]
    result = measure(spectrum(waves, fluxes), STAR.template)
    assert (result.rv_kms, result.n_orders) == (TWENTY, 3)
    assert result.rv_err_kms == pytest.approx(min(x.rv_err_kms for x in result.orders), rel=0.02)


def test_one_long_order_loses_only_its_bad_stretch():
    wave = np.arange(5000, 5500, 0.01)
    flux = np.where((wave > 5252) & (wave < 5310), STAR(wave, -30), STAR(wave, 20))
    flux = flux + np.random.default_rng(0).standard_normal(len(wave)) / 100
    result = measure(spectrum(wave, flux), STAR.template)
    assert (result.rv_kms, result.n_orders, len(result.orders)) == (TWENTY, 1, 1)
    assert "order 1 at 5250-5312 A" in result.message


def test_orders_laid_end_to_end_in_one_array():
    wave = np.concatenate([np.arange(start, start + 110, 0.05) for start in (5000, 5100, 5300)])
    assert measure(spectrum(wave, STAR(wave, 20)), STAR.template).rv_kms == TWENTY


def test_missing_data_is_dropped_and_reported():
    flux = base_flux()
    flux[0, 500:700], flux[1], flux[2] = np.nan, np.nan, 0
    result = on_base(flux)
    assert (result.rv_kms, result.n_orders, result.status) == (TWENTY, 3, "warning")
    assert result.rv_err_kms > 1.2 * on_base(base_flux()).rv_err_kms
    assert result.flags == ("orders_dropped",) and "orders 2-3" in result.message


def test_a_masked_array_and_a_constant_order():
    flux = np.ma.masked_array(base_flux(), mask=False)
    flux[3] = 1.0
    flux[0, :1000] = STAR(BASE_WAVE[0, :1000], 21)
    flux[0, :1000] = np.ma.masked
    result = on_base(flux)
    assert (result.rv_kms, result.n_orders) == (TWENTY, 4)
    assert (result.orders[0].n_pixels, result.orders[3].status) == (1000, "no_data")


def cut_template(low, high):
    wave = np.arange(low, high, 0.02)
    return Template(spectrum(wave, Lines(high=6200)(wave) if low > 5600 else STAR(wave)))


def test_partial_overlap():
    result = on_base(base_flux(), cut_template(5050, 5250))
    assert (result.rv_kms, result.n_orders) == (TWENTY, 3)
    assert [order.status for order in result.orders][3:] == ["no_overlap"] * 2


def test_no_overlap_shows_both_ranges():
    result = on_base(base_flux(), cut_template(6000, 6100))
    assert (result.rv_kms, result.flags) == (None, ("no_overlap",))
    assert "5000-5500" in result.message and "6000-6100" in result.message


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_gaps_in_the_template(filler):
    star = STAR.spectrum()
    flux = np.where(star.wave % 37 < 9, filler, star.flux)
    result = on_base(STAR(BASE_WAVE, 20), Template(replace(star, flux=flux)))
    assert result.rv_kms == pytest.approx(20, abs=2e-4)


@pytest.mark.parametrize("excess", [50, 1e21, -50, np.inf])
def test_a_spike_beside_a_deep_line(excess):
    flux = base_flux()
    flux[2, flux[2].argmin() + 2 :][:3] += excess
    assert on_base(flux).rv_kms == pytest.approx(on_base(base_flux()).rv_kms, abs=0.002)


def test_an_order_ruled_by_tellurics_is_rejected():
    sky = Lines(seed=9, low=5400, high=5500, per_angstrom=0.6, depth=(0.6, 0.95))
    star = STAR.spectrum()
    template = Template(replace(star, flux=star.flux * sky(star.wave)))
    result = on_base(base_flux() * sky(BASE_WAVE), template)
    assert (result.rv_kms, result.n_orders, result.flags) == (TWENTY, 4, ("orders_rejected",))
    assert "order 5" in result.message
    assert result.orders[4].rv_kms == pytest.approx(0, abs=1)


def test_an_order_with_a_bad_wavelength_scale_is_rejected():
    flux = base_flux()
    flux[1] = base_flux(rv=20.6)[1]
    result = on_base(flux)
    assert (result.rv_kms, result.orders[1].status) == (TWENTY, "rejected")


def test_orders_split_evenly_give_no_number():
    flux = np.vstack([base_flux()[:2], base_flux(rv=-60)[2:]])
    result = on_base(flux, orders=[1, 2, 3, 4])
    assert (result.rv_kms, result.flags[0]) == (None, "orders_disagree")


def test_a_second_star_is_flagged_and_can_be_chosen():
    flux = (base_flux() + 0.5 * base_flux(rv=90, seed=1)) / 1.5
    first, second = on_base(flux), on_base(flux, rv_range=(60, 120))
    assert (first.rv_kms, second.rv_kms) == pytest.approx((20, 90), abs=0.5)
    assert first.flags == second.flags == ("second_peak",)


@pytest.mark.parametrize(
    ("flux", "rv_range", "cause"),
    [
        (np.random.default_rng(0).standard_normal((5, 2000)), (-500, 500), "No significant"),
        (2 - base_flux(), (-500, 500), "peak"),
        (-base_flux(), (-500, 500), "peak"),
        (base_flux(rv=-269), (-100, 100), "near -269"),
        (base_flux(), (-100, 19.9), "just outside"),
    ],
    ids=["noise", "upside down", "negative", "out of range", "just out of range"],
)
def test_false_peaks_give_no_number(flux, rv_range, cause):
    result = on_base(flux, rv_range=rv_range)
    assert (result.status, result.flags) == ("failed", ("no_peak",))
    assert result.rv_kms is result.rv_err_kms is None
    assert cause in result.message or "anti-correlates" in result.message


def test_a_template_of_mostly_other_lines_is_flagged():
    star, others = STAR.spectrum(), Lines(seed=9, per_angstrom=6)
    result = on_base(base_flux(), Template(replace(star, flux=star.flux * others(star.wave))))
    assert (result.rv_kms, result.flags) == (pytest.approx(20, abs=1), ("poor_match",))


def test_shallow_lines_on_a_high_continuum():
    assert on_base(100 + 10 * (base_flux() - 1)).rv_kms == TWENTY


def test_orders_and_exclude_choose_the_pixels():
    flux = base_flux()
    flux[1, :1000] = base_flux(rv=21)[1, :1000]
    result = on_base(flux, orders={2}, exclude=[(5090, 5150)])
    assert result.rv_kms == pytest.approx(20, abs=0.05)
    assert [(order.order, order.n_pixels) for order in result.orders] == [(2, 999)]
    assert on_base(flux, orders={9}).flags == ("no_data",)


def test_the_templates_own_velocity():
    star = STAR.spectrum()
    moved = replace(star, flux=STAR(star.wave, 5))
    assert on_base(base_flux(), Template(moved)).rv_kms == pytest.approx(15, abs=0.02)
    assert on_base(base_flux(), Template(moved, rv_kms=5)).rv_kms == TWENTY


def test_an_observed_template_is_moved_by_its_own_correction():
    star = STAR.spectrum()
    observed = Spectrum(star.wave, STAR(star.wave, -12), berv_kms=12.0)
    assert on_base(base_flux(), Template(observed)).rv_kms == TWENTY


def test_the_correction_keeps_its_cross_term_and_the_range_is_barycentric():
    exposure = Spectrum(BASE_WAVE, STAR(BASE_WAVE, 127.2018), berv_kms=-27.1902)
    result = measure(exposure, STAR.template, rv_range=(95, 105))
    assert (result.rv_kms, result.frame) == (pytest.approx(100, abs=3e-4), "barycentric")


def test_air_meets_vacuum_either_way_round():
    star = STAR.spectrum()
    in_air = spectrum(to_air(BASE_WAVE), base_flux(), medium="air")
    assert measure(in_air, replace(star, medium="vacuum")).rv_kms == TWENTY
    air_template = replace(star, wave=to_air(star.wave), medium="air")
    assert measure(base(medium="vacuum"), air_template).rv_kms == TWENTY


def test_a_medium_that_had_to_be_assumed_is_flagged():
    assert measure(base(medium="air"), STAR.template).flags == ("medium_assumed",)


@pytest.mark.parametrize(
    "call",
    [
        lambda: Spectrum(BASE_WAVE, base_flux()[:, 1:]),
        lambda: Spectrum(np.ones((2, 2, 2)), np.ones((2, 2, 2))),
        lambda: base(medium="water"),
        lambda: measure(base(), STAR.template, method="best"),
        lambda: measure(base(), STAR.template, rv_range=(5, -5)),
        lambda: Template(spectrum(BASE_WAVE, np.ones_like(BASE_WAVE))),
        lambda: Template(spectrum(BASE_WAVE, np.nan * BASE_WAVE)),
    ],
)
def test_wrong_calls_raise(call):
    with pytest.raises(MlccfError):
        call()


DAMAGE = st.tuples(
    st.sampled_from(["flux", "wave", "error"]),
    st.integers(0, 4),
    st.integers(0, 1999),
    st.sampled_from([1, 2, 5, 60, 700, 1960, 2000]),
    st.sampled_from([np.nan, np.inf, -np.inf, 0.0, -1.0, 1.0, 7.0, 3e38, -1e300, 1e-300]),
)


@given(st.lists(DAMAGE, max_size=6))
def test_damaged_arrays_give_the_right_velocity_or_none(damages):
    arrays = {"wave": BASE_WAVE.copy(), "flux": base_flux(), "error": np.full((5, 2000), 0.01)}
    for name, order, start, length, value in damages:
        arrays[name][order, min(start, 2000 - length) :][:length] = value
    result = measure(Spectrum(**arrays, frame="barycentric"), STAR.template)
    if result.status == "failed":
        assert result.rv_kms is None and result.message
    else:
        assert abs(result.rv_kms - 20) < 5 * result.rv_err_kms
