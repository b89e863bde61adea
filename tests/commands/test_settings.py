from dataclasses import replace
from pathlib import Path

import pytest

from tests.support.batch import SKY, rows_in, write_night
from tests.support.files import SKY_SHIFT, plain_file, run
from tests.support.sky import BASE_WAVE, STAR, base_flux


@pytest.fixture
def night(tmp_path, monkeypatch, template_file):
    monkeypatch.chdir(tmp_path)
    Path("my setup").mkdir()
    Path("my setup/t.fits").write_bytes(template_file.read_bytes())
    return write_night(Path("night"), 1)


def configured(text, *more, command="ccf"):
    Path("my setup/c.toml").write_text(text)
    return run(command, "night", "--config", "my setup/c.toml", *more)


def test_the_command_line_beats_the_variables_which_beat_the_file(night, monkeypatch):
    text = 'template = "t.fits"\nmethod = "sa"\norders = [1, 2]\n[ccf]\nmethod = "dc"\n'
    (row,) = configured(text).rows
    assert (row["method"], row["n_orders"], row["template"]) == ("dc", "2", "my setup/t.fits")
    assert configured(text, command="todcor").rows[0]["method"] == "sa"
    monkeypatch.setenv("MLCCF_METHOD", "va")
    assert configured(text).rows[0]["method"] == "va"
    assert configured(text, "--method", "ml").rows[0]["method"] == "ml"


def test_every_kind_of_value_means_what_it_would_typed(night, monkeypatch):
    typed = "--rv-range", "-50:50.5", "--exclude", "5000:5020", "--exclude", "5100:5150"
    expected = run("ccf", night, "-t", "my setup/t.fits", *typed, "--vsini", 3).rows
    for ranges in (
        'rv_range = [-50, 50.5]\nexclude = [[5000, 5020], "5100:5150"]',
        'rv-range = "-50:50.5"\nexclude = ["5000:5020", "5100:5150"]',
    ):
        text = f'template = ["t.fits"]\n{ranges}\nvsini = 3\noutput = "rv.csv"\nresume = true'
        assert configured(text, "--overwrite").exit_code == 0
        assert rows_in(Path("my setup/rv.csv")) == expected
    variables = {"TEMPLATE": "my setup/t.fits", "EXCLUDE": "5000:5020 5100:5150", "VSINI": "3"}
    for name, value in variables.items():
        monkeypatch.setenv(f"MLCCF_{name}", value)
    assert run("ccf", night).rows == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('templat = "t.fits"', "Did you mean template?"),
        ("template = t.fits", "not TOML"),
        ("[cff]\nmethod = 'ml'", "Did you mean ccf?"),
        ("[ccf]\nratio = 1", "no option of ccf"),
        ("method = 'best'", "method: 'best' is not one of"),
        ("resume = 'no'", "true or false"),
        ("vsini = [1, 2]", "one value"),
        ("rv-range = '1:2'\nrv_range = '3:4'", "set twice"),
    ],
)
def test_a_faulty_file_is_named_with_its_fault(night, text, cause):
    result = configured(text)
    assert (result.exit_code, result.stdout) == (2, "")
    assert "c.toml: " in result.stderr
    assert cause in result.stderr


def test_targets_give_each_object_its_template_and_range(night):
    other = replace(STAR, seed=4)
    plain_file(
        Path("my setup/o.fits"), other.spectrum().wave, other.spectrum().flux, {"SPECSYS": "SOURCE"}
    )
    flux = base_flux(SKY_SHIFT + 700, star=other)
    plain_file(night / "fast.fits", BASE_WAVE, flux, SKY | {"OBJECT": "Fast 1"})
    table = Path("my setup/targets.csv")
    table.write_text(f"object,template,rv_range\nfast_1,o.fits,600:800\n{SKY['OBJECT']},,\n")
    call = "ccf", night, "-t", "my setup/t.fits", "--targets", table, "-o", "rv.csv", "--resume"
    assert run(*call).exit_code == 0
    rows = rows_in(Path("rv.csv"))
    assert [row["template"][-6:] for row in rows] == ["t.fits", "o.fits"]
    assert [float(row["rv_kms"]) for row in rows] == pytest.approx([20, 720], abs=0.1)

    table.write_text(table.read_text() + "newcomer,sun,\n")
    assert run(*call).exit_code == 0
    table.write_text(table.read_text().replace("o.fits", "t.fits"))
    assert "another line in --targets for Fast 1" in run(*call).stderr
    table.write_text("object,template\nx,missing.fits\n")
    assert "missing.fits does not exist" in run(*call).stderr
