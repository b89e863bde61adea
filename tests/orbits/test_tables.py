"""Anyone's table gives the plain table's orbit, or a message that names the option."""

from functools import cache

import numpy as np
import pytest

from mlccf_cli import MlccfError, fit_orbit
from tests.support.files import run
from tests.support.orbit_trials import keplerian, table
from tests.support.table_layouts import (
    BJD,
    ERROR,
    KMS,
    LAYOUTS,
    MS,
    PLAIN,
    RV,
    RV2,
    SHIFTED,
    SITE,
    text,
    written,
)

QUICK = {"period_range": (5, 30)}


@cache
def plain(kind):
    return fit_orbit(PLAIN[kind], **QUICK)[0]


def assert_same_orbit(row, kind):
    for name in ("period{}_d", "k{}_kms", "t_peri{}_bjd", *["k2{}_kms"] * (kind == "pair")):
        value, error = (getattr(plain(kind), name.format(x)) for x in ("", "_err"))
        assert getattr(row, name.format("")) == pytest.approx(value, abs=error / 50), name
        assert getattr(row, name.format("_err")) == pytest.approx(error, rel=0.02), name


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_gives_the_plain_result(tmp_path, layout):
    content, options, kind = LAYOUTS[layout]
    (row,) = fit_orbit(written(tmp_path, content), **options, **QUICK)
    assert row.status == "ok", row.message
    assert_same_orbit(row, kind)


@pytest.mark.parametrize("layout", [name for name, (_, options, _) in LAYOUTS.items() if options])
def test_an_ambiguous_layout_names_its_option(tmp_path, layout):
    content, options, _ = LAYOUTS[layout]
    *given, (needed, _) = options.items()
    words = [x for name, value in given for x in (f"--{name}", value)]
    rows = run("orbit", written(tmp_path, content), *words).rows
    assert rows[0]["status"] != "ok" and f"--{needed.replace('_', '-')}" in rows[0]["message"]


def test_a_stated_unit_is_not_overruled(tmp_path):
    (row,) = fit_orbit(written(tmp_path, text(["bjd rv_kms err"], KMS)), unit="m/s", **QUICK)
    assert_same_orbit(row, "one")


def test_an_amount_in_a_remark_is_no_unit(tmp_path):
    content = text(["# The RV amplitude is 80 m/s", "bjd rv err"], KMS)
    (row,) = fit_orbit(written(tmp_path, content), **QUICK)
    assert (row.status, row.flags) == ("warning", ("unit_assumed",))
    assert_same_orbit(row, "one")


def test_a_width_in_another_unit_does_not_decide(tmp_path):
    content = text(["rjd vrad svrad fwhm"], (*MS, np.full(30, 7.0)))
    assert fit_orbit(written(tmp_path, content), **QUICK)[0].status == "warning"


def test_an_empty_cell_between_blanks_is_found_by_its_place(tmp_path):
    lines = text(["bjd rv_kms err rv2_kms err2"], (*KMS, RV2, ERROR)).splitlines()
    lines[5] = lines[5][:14] + " " * 15 + lines[5][29:]
    (row,) = fit_orbit(written(tmp_path, "\n".join(lines)), **QUICK)
    assert np.isnan(row.residuals["rv_kms"][4]) and row.residuals["rv2_kms"][4] == RV2[4]


def test_the_second_star_may_have_its_own_table_and_times():
    first, second = table(BJD[:22], RV[:22], ERROR[:22]), table(BJD[8:], RV2[8:], ERROR[8:])
    (row,) = fit_orbit(first, second=second, **QUICK)
    assert (row.status, row.n_epochs, row.zero_points) == ("ok", 30, ())
    assert row.k2_kms == pytest.approx(0.12, abs=3 * row.k2_err_kms)


@pytest.mark.parametrize("third", [0, 1, 2])
def test_the_inner_pair_of_a_triple_is_fitted(third):
    stars = [RV, RV2]
    stars.insert(third, 5.02 + keplerian(BJD, 900, 0.03, 0, 0, 0))
    more = {"rv2_kms": stars[1], "rv3_kms": stars[2], "rv2_err_kms": ERROR, "rv3_err_kms": ERROR}
    (row,) = fit_orbit(table(BJD, stars[0], ERROR, **more), **QUICK)
    assert (row.status, row.flags) == ("ok", ("inner_pair",))
    assert_same_orbit(row, "pair")


def test_a_label_that_may_be_an_instrument_is_named():
    given = table(BJD, SHIFTED, ERROR, campaign=SITE)
    assert "Not used: campaign" in fit_orbit(given, **QUICK)[0].message
    assert_same_orbit(fit_orbit(given, columns={"instrument": "campaign"}, **QUICK)[0], "sites")


def test_a_catalogue_of_stars_is_split_but_names_of_files_are_not():
    both = {key: np.r_[x, x + 0.1] for key, x in PLAIN["one"].items()}
    rows = fit_orbit(both | {"Name": np.repeat(["HD 1", "HD 2"], 30)}, **QUICK)
    assert [(x.object, x.n_epochs) for x in rows] == [("HD 1", 30), ("HD 2", 30)]
    (row,) = fit_orbit(PLAIN["one"] | {"name": [f"{i}.fits" for i in range(30)]}, **QUICK)
    assert row.n_epochs == 30


def test_a_table_without_errors_is_fitted_on_request():
    with pytest.raises(MlccfError, match="--columns"):
        fit_orbit({"bjd": BJD, "rv_kms": RV})
    (row,) = fit_orbit({"bjd": BJD, "rv_kms": RV}, columns="time=bjd,rv=rv_kms", **QUICK)
    assert (row.flags, row.p_constant) == (("no_errors",), None)
    assert row.k_err_kms == pytest.approx(plain("one").k_err_kms, rel=0.3)


def test_rows_that_failed_dace_s_check_are_left_out():
    (row,) = fit_orbit(PLAIN["one"] | {"drs_qc": np.arange(30) != 3}, **QUICK)
    assert (row.n_epochs, row.flags) == (29, ("rows_rejected",))


def test_tables_whose_zeros_may_differ_are_flagged():
    halves = [
        {"time": BJD[k::2] - zero, "rv_kms": RV[k::2], "err": ERROR[k::2]}
        for k, zero in enumerate((2450000, 2454833))
    ]
    assert "time_assumed" in fit_orbit(halves, **QUICK)[0].flags


def test_the_warnings_of_rows_are_carried_over():
    def fitted(flags):
        status = np.where(np.arange(30) < 2, "warning", "ok")
        rows = PLAIN["one"] | {"status": status, "flags": np.where(status == "ok", "", flags)}
        return fit_orbit(rows, **QUICK)[0]

    row = fitted("rough_time;joined_exposures")
    assert (row.status, row.flags) == ("warning", ("rough_time",)) and "2 of the 30" in row.message
    assert fitted("swap_possible").status == "ok"
