"""Files with a star in each row."""

from pathlib import Path

import numpy as np
import pytest

from mlccf_cli import MlccfError, measure_series, read
from mlccf_cli.formats.files import document
from mlccf_cli.frames.medium import to_vacuum
from tests.support.batch import rows_in
from tests.support.files import SKY, SKY_BJD, SKY_SHIFT, desi_file, fits_file, multispec_cards, run
from tests.support.sky import BASE_WAVE, STAR

VELOCITIES = {"a": 20.0, "b": 27.0, "c": 130.0}
RV = pytest.approx(list(VELOCITIES.values()), abs=0.06)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, template_file):
    monkeypatch.chdir(tmp_path)
    Path("t.fits").write_bytes(template_file.read_bytes())


def fibres(path, form, titles, seed=0):
    """The stars in rows 1, 3 and 4, and the sky in row 2."""
    flux = [STAR(BASE_WAVE[0], v - 20 + SKY_SHIFT) for v in (20, -200, 27, 130)]
    beams = (1, 0, 1, 1)
    if form == "multispec":
        cards = multispec_cards(
            [f"{i + 1} {b} 0 5000 0.05 2000 0. 0. 0." for i, b in enumerate(beams)]
        )
    else:
        cards = {"WAT0_001": "system=equispec", "CRVAL1": 5000.0, "CD1_1": 0.05}
        cards |= {f"APNUM{i + 1}": f"{i + 1} {b}" for i, b in enumerate(beams)}
    cards |= {f"APID{i + 1}": title for i, title in enumerate(titles)} | {"SPECSYS": "TOPOCENT"}
    noise = np.random.default_rng(seed).normal(0, 0.01, (4, 2000))
    return fits_file(Path(path), SKY | cards | {"OBJECT": "field"}, data=flux + noise)


def velocities(rows):
    return [float(row["rv_kms"]) for row in rows]


@pytest.mark.parametrize("form", ["multispec", "equispec"])
def test_iraf_fibres(form):
    place = " (05:30:00.0 -00:30:00) (7)"
    rows = run(
        "ccf", fibres("f.fits", form, ["a" + place, "Sky", "b" + place, "c"]), "-t", "t.fits"
    ).rows
    assert [(row["file"], row["object"]) for row in rows] == [("f.fits", name) for name in "abc"]
    assert velocities(rows) == RV
    assert ["field_position" in row["flags"] for row in rows] == [False, False, True]
    rows = run("ccf", fibres("g.fits", form, []), "-t", "t.fits").rows
    assert [row["object"] for row in rows] == [f"field aperture {n}" for n in (1, 3, 4)]


def test_desi_has_each_stars_name_place_and_time():
    rows = run("info", desi_file(Path("d.fits"), [20, None, 27])).rows
    assert [row["object"] for row in rows] == ["39633300968442591", "39633300968442593"]
    assert [float(row["ra_deg"]) for row in rows] == [82.5, 82.52]
    assert float(rows[0]["bjd_tdb"]) == pytest.approx(SKY_BJD, abs=2e-5)
    np.testing.assert_array_equal(
        read("d.fits", object=39633300968442593).wave, to_vacuum(BASE_WAVE[:3])
    )
    with pytest.raises(MlccfError, match=r"2 stars.*object="):
        read("d.fits")


def test_object_picks_from_a_file_and_filters_a_batch():
    fibres("f.fits", "equispec", ["a", "sky", "b", "c"])
    desi_file(Path("d.fits"), [1, 2])
    for command in (["ccf", "-t", "t.fits"], ["info"]):
        rows = run(*command, "d.fits", "f.fits", "t.fits", "--object", "C", "--object", "a").rows
        assert [row["object"] for row in rows] == ["a", "c"]
        result = run(*command, "f.fits", "--object", "z")
        assert result.exit_code == 2 and "No input is of z" in result.stderr
    assert [row.object for row in measure_series("f.fits", "t.fits", object="b")] == ["b"]


def test_resume_saved_ccfs_and_plots_keep_the_stars_apart():
    fibres("f.fits", "equispec", ["a", "sky", "b", "c"])
    call = ["ccf", "f*.fits", "-t", "t.fits", "-o", "rv.csv", "--resume", "--save-ccf", "ccf"]
    call += ["--per-order", "orders.csv"]
    run(*call, "--object", "b")
    run(*call)
    fibres("f2.fits", "equispec", ["a", "sky", "b", "c"], seed=1)
    assert run(*call, "--object", "a").exit_code == run(*call).exit_code == 0
    assert [row["object"] for row in rows_in(Path("rv.csv"))] == list("abcabc")
    assert len({row["file"] for row in rows_in(Path("orders.csv"))}) == 6
    assert [velocities(run("combine", "ccf", "--object", name).rows)[0] for name in "abc"] == RV
    run("ccf", "f*.fits", "-t", "t.fits", "--plot", "qc", "--object", "a", "--object", "b")
    names = {path.stem for path in Path("qc").iterdir()}
    assert names == {"a_series", "b_series", "f_1_a", "f_3_b", "f2_1_a", "f2_3_b"}


def test_each_star_is_its_own_series():
    for seed in range(2):
        fibres(f"f{seed}.fits", "multispec", ["a", "sky", "b", "c"], seed)
    assert velocities(run("ccf", "f0.fits", "f1.fits", "-t", "self").rows) == pytest.approx(
        [0] * 6, abs=0.06
    )
    assert run("template", "f0.fits", "f1.fits", "--object", "b", "-o", "b.fits").exit_code == 0


def test_the_file_is_opened_once_and_workers_give_the_same_rows(monkeypatch):
    path, opened, load = desi_file(Path("d.fits"), range(8)), [], document.load_bytes
    monkeypatch.setattr(document, "load_bytes", lambda name: opened.append(name) or load(name))
    alone = run("ccf", path, "-t", "t.fits", "--vsini", "auto", "-j", 1)
    assert opened.count("d.fits") == 1
    assert np.diff(velocities(alone.rows)) == pytest.approx([1] * 7, abs=0.06)
    assert run("ccf", path, "-t", "t.fits", "--vsini", "auto", "-j", 2).stdout == alone.stdout


def test_the_terminal_names_the_stars():
    output = run(
        "ccf", desi_file(Path("d.fits"), [1, 2]), "-t", "t.fits", "--format", "table"
    ).stdout
    assert "39633300968442591" in output and "39633300968442592" in output
