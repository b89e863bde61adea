import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from mlccf_cli import combine, measure_series, read
from mlccf_cli.formats.spectrum.overrides import Reader
from mlccf_cli.series import cache, coaddition, leave_one_out
from mlccf_cli.series.coaddition import coadd_exposures
from tests.support.files import plain_file, run
from tests.support.series_trials import REQUEST, against_self, recovered_amplitude, velocities
from tests.support.sky import BASE_WAVE, STAR, C, Lines, base, base_flux, spectrum


@pytest.mark.parametrize(("count", "series"), [(5, 6), (50, 1)])
def test_a_small_orbit_is_not_shrunk(count, series):
    ours, best, pulls = zip(*(recovered_amplitude(count, s) for s in range(series)), strict=True)
    assert np.mean(ours) == pytest.approx(np.mean(best), abs=0.06)
    assert np.std(np.concatenate(pulls)) == pytest.approx(1, abs=0.3)


def test_an_order_with_no_light_gives_its_exposure_no_greater_share():
    spectra = [base(20.0, seed=seed) for seed in range(5)]
    dark = -1 + 1e-3 * np.random.default_rng(0).standard_normal(BASE_WAVE.shape[1])
    spectra[2] = replace(spectra[2], flux=[*spectra[2].flux[:-1], dark])
    sigma = velocities(against_self(spectra))[1]
    assert sigma[2] > 0.9 * np.median(sigma)


def test_two_exposures_keep_their_difference():
    rv, sigma = velocities(against_self([base(20.0, seed=1), base(20.5, seed=2)]))
    assert rv[1] - rv[0] == pytest.approx(0.5, abs=4 * sigma[0])


@pytest.mark.parametrize("snr", [30, 150])
def test_one_broad_line_with_large_shifts(snr):
    rng, wave, true = np.random.default_rng(0), np.arange(6463, 6700, 0.031), 100 * np.sin(range(8))
    spectra = []
    for rv in true:
        v = C * (wave / 6562.8 / (1 + rv / C) - 1)
        line = 1 - 0.4 / (1 + (v / 500) ** 2) - 0.25 * np.exp(-0.5 * (v / 60) ** 2)
        flux = line * (1 + rng.normal(0, 0.001) * (wave - 6580)) + rng.normal(0, 1 / snr, len(wave))
        spectra.append(spectrum(wave, flux, medium="air"))
    results = against_self(spectra)
    rv, sigma = velocities(results)
    assert np.std(rv - true) < 2 * sigma.mean() < 120 / snr
    assert np.mean(rv - true) == pytest.approx(0, abs=3), "H-alpha sets the zero point"


def test_memory_does_not_grow_with_the_exposures_past_its_room(monkeypatch):
    monkeypatch.setattr(leave_one_out, "LAYER_BYTES", 6 * BASE_WAVE.nbytes)

    def peak(count):
        tracemalloc.start()
        coadd_exposures(list(map(str, range(count))), lambda n: base(seed=int(n), name=n), REQUEST)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(2)
    assert peak(24)[0] - peak(3)[0] < 21 * BASE_WAVE.nbytes


@pytest.fixture
def night(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "night").mkdir()
    for i in range(5):
        flux = base_flux(20 + 3 * i, snr=30, seed=i)
        flux[i, 300 + 50 * i :][:2] += 3
        plain_file(
            tmp_path / f"night/{i}.fits", flux=flux, cards={"OBJECT": "A", "SPECSYS": "BARYCENT"}
        )
    return tmp_path / "night"


def test_the_template_file_is_clean_and_says_what_went_in(night):
    plain_file(
        night / "noise.fits",
        flux=np.random.default_rng(0).normal(1, 1, (5, 2000)),
        cards={"OBJECT": "a"},
    )
    made = run("template", "night", "-o", "night/star.fits")
    assert made.exit_code == 1 and "noise.fits: left out" in made.stderr
    used = fits.getdata("night/star.fits", "EXPOSURES")
    assert (used["USED"].sum(), fits.getval("night/star.fits", "ZEROPT")) == (5, "relative")
    star = read("night/star.fits")
    inside = (star.wave > 5010) & (star.wave < 5490) & np.isfinite(star.flux)
    misfit = (star.flux - STAR(star.wave, 26.0))[inside]
    assert np.std(np.diff(misfit[::8])) / np.sqrt(2) < 1 / 30 / 2 and np.abs(misfit).max() < 0.2

    rows = run("ccf", "night/?.fits", "-t", "night/star.fits").rows
    assert [float(row["rv_kms"]) for row in rows] == pytest.approx([-6, -3, 0, 3, 6], abs=0.08)
    assert {row["flags"] for row in rows} == {"relative"}
    assert run("template", "night", "-o", "night/star.fits").exit_code == 2
    assert run("template", "night", "-o", "night/0.fits", "--overwrite").exit_code == 2


def test_self_works_on_each_object_apart(night):
    other = replace(STAR, seed=7)
    for name, rv, object_ in (("0b", 50, "B"), ("2b", 54, "b"), ("3c", 0, "C")):
        flux = base_flux(rv, seed=rv, star=other if object_ != "C" else Lines(seed=8))
        plain_file(
            night / f"{name}.fits", flux=flux, cards={"OBJECT": object_, "SPECSYS": "BARYCENT"}
        )
    result = run("ccf", "night", "-t", "self")
    found = {row["file"][6:-5]: row for row in result.rows}
    assert list(found) == ["0", "0b", "1", "2", "2b", "3", "3c", "4"]
    assert [float(found[k]["rv_kms"]) for k in ("0", "4", "0b", "2b")] == pytest.approx(
        [-6, 6, -2, 2], abs=0.08
    )
    assert (result.exit_code, found["3c"]["flags"]) == (1, "no_template")
    assert "3 objects" in run("template", "night", "-o", "star.fits").stderr
    assert run("ccf", "night", "-t", "self", "--vsini", 5).exit_code == 2


def precise_series(count):
    """Good to a metre a second, so that most exposures are aligned quickly and only once."""
    return [base(20 + np.sin(i), snr=500, seed=i) for i in range(count)]


@pytest.mark.parametrize("count", [14, 20])
def test_the_short_way_through_a_precise_series_changes_no_velocity(count, monkeypatch):
    monkeypatch.setattr(coaddition, "GUIDE_EXPOSURES", 16)
    fits, real = [], leave_one_out.measure_exposure
    monkeypatch.setattr(leave_one_out, "measure_exposure", lambda *x: fits.append(1) or real(*x))
    short = velocities(measure_series(precise_series(count), "self"))
    assert len(fits) < 2 * count
    whole = velocities(against_self(precise_series(count)))
    assert np.abs(short[0] - whole[0] - np.mean(short[0] - whole[0])).max() < 0.1 * whole[1].min()
    assert short[1] == pytest.approx(whole[1], rel=0.01)


def test_each_file_is_read_once_and_no_result_depends_on_the_room_in_memory(night, monkeypatch):
    names, real = [], Reader.spectrum
    monkeypatch.setattr(
        Reader, "spectrum", lambda self, path, row: names.append(path) or real(self, path, row)
    )
    roomy = measure_series(night, "self")
    assert len(names) == 5
    for room in (0, 3 * BASE_WAVE.nbytes, 12 * BASE_WAVE.nbytes):
        monkeypatch.setattr(cache, "CACHE_BYTES", room)
        monkeypatch.setattr(leave_one_out, "LAYER_BYTES", 3 * room)
        assert measure_series(night, "self") == roomy
    assert len(names) > 30


def test_the_orders_and_the_saved_ccfs_agree_with_the_row():
    """Against the others alone, an offset from the mean looks half as large again."""
    spectra = [base(20.0 + 0.01 * i, snr=20, seed=i) for i in range(3)]
    sums = coadd_exposures(["0", "1", "2"], lambda n: replace(spectra[int(n)], name=n), REQUEST)
    moved = base(20.5, snr=20, seed=0, name="0")
    row = sums.measure(moved, replace(REQUEST, keep=True))[0]
    rv, sigma = velocities(row.orders)
    again = combine([row])
    assert np.average(rv, weights=sigma**-2) == pytest.approx(row.rv_kms, abs=0.1 * row.rv_err_kms)
    assert np.sum(sigma**-2) ** -0.5 == pytest.approx(row.rv_err_kms, rel=0.02)
    assert again.rv_kms == pytest.approx(row.rv_kms, abs=0.02 * row.rv_err_kms)
    assert again.rv_err_kms == pytest.approx(row.rv_err_kms, rel=0.01)
