"""The docstrings of the public API: their examples run, and they describe every parameter."""

import doctest
import inspect
import re
import shutil
from operator import attrgetter
from pathlib import Path

import pytest

import mlccf_cli
from mlccf_cli.api.options import CCF_OPTIONS, COADD_OPTIONS, TODCOR_OPTIONS
from mlccf_cli.api.orbit_options import ORBIT_OPTIONS
from tests.support.batch import ROOT

PUBLIC = [*mlccf_cli.__all__, "Template.built_in", "Template.from_mask", "Template.broadened"]

# Callers never construct these, and their fields are the columns of a table in the manual.
RECORDS = {
    "Measurement": ("docs/reference.md", "Result table"),
    "OrderVelocity": ("docs/reference.md", "Per-order table"),
    "OrbitFit": ("docs/orbits.md", "Columns"),
}


def public(name):
    return attrgetter(name)(mlccf_cli)


def docstring(name):
    # Not inspect.getdoc, which would fall back on the docstring of a base class.
    return inspect.cleandoc(public(name).__doc__)


def section(name, title):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring(name), flags=re.MULTILINE)
    return dict(zip(parts[::2], parts[1::2], strict=True)).get(title, "")


def entries(name, title):
    """The names in a section that have a description, and a type unless they are ``**name``."""
    found = re.findall(r"^(?:(\w+) : .+|\*\*(\w+))\n    \S", section(name, title), re.MULTILINE)
    return [plain or starred for plain, starred in found]


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run_as_typed(name, tmp_path, monkeypatch):
    shutil.copytree(Path(ROOT, "sample_data"), tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(section(name, "Examples"), {}, name, None, 0)
    assert test.examples, f"{name} has no example"
    report = []
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert not outcome.failed, "".join(report)


@pytest.mark.parametrize("name", [name for name in PUBLIC if name not in RECORDS])
def test_every_parameter_is_described(name):
    parameters = [x for x in inspect.signature(public(name)).parameters if x != "self"]
    assert entries(name, "Parameters") == parameters


@pytest.mark.parametrize("name", [name for name in PUBLIC if not inspect.isclass(public(name))])
def test_every_function_says_what_it_returns(name):
    assert section(name, "Returns").strip()


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("measure_series", set(CCF_OPTIONS)),
        ("todcor_series", set(TODCOR_OPTIONS) - set(CCF_OPTIONS)),
        ("fit_orbit", set(ORBIT_OPTIONS)),
    ],
)
def test_the_listed_keywords_are_those_accepted(name, keywords):
    in_signature = set(inspect.signature(public(name)).parameters)
    assert set(entries(name, "Other Parameters")) == keywords - in_signature


def test_coadd_names_the_keywords_that_it_shares():
    shared = set(re.findall(r"``(\w+)``", section("coadd", "Parameters")))
    assert shared <= set(CCF_OPTIONS)
    assert shared | set(entries("coadd", "Other Parameters")) == set(COADD_OPTIONS)


@pytest.mark.parametrize("name", RECORDS)
def test_a_record_points_to_its_table_of_columns(name):
    page, heading = RECORDS[name]
    assert f'"{heading}" in {page}' in " ".join(docstring(name).split())
    assert f"\n## {heading}\n" in Path(ROOT, page).read_text()
