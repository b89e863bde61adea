import re
import shlex
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
from click.testing import CliRunner

from mlccf_cli.base.flags import Flag
from mlccf_cli.base.orbit_flags import OrbitFlag
from mlccf_cli.commands.main import main
from tests.support.batch import ROOT
from tests.support.files import run

PAGES = [Path(ROOT, "README.md"), *Path(ROOT, "docs").glob("*.md")]


@pytest.mark.parametrize(("name", "flags"), [("flags.md", Flag), ("orbits.md", OrbitFlag)])
def test_a_page_of_flags_equals_their_declaration(name, flags):
    page = Path(ROOT, "docs", name).read_text()
    rows = re.findall(r"^\| `(\w+)` \| (ok|warning|failed)\b.*\| ([^|]*?) ?\|$", page, re.MULTILINE)
    listed = {word: (status, remedy.replace("`", "")) for word, status, remedy in rows}
    assert listed == {flag.value: (flag.status, flag.remedy) for flag in flags}


def test_every_flag_that_an_instrument_raises_is_declared():
    files = Path(ROOT, "mlccf_cli/formats/instruments").glob("*.toml")
    words = {word for path in files for word in re.findall(r'flag = "(\w+)"', path.read_text())}
    assert words and words <= set(Flag)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(Path(ROOT, "sample_data"), tmp_path / "sample_data")
    monkeypatch.chdir(tmp_path)


def test_the_readme_runs_as_typed(clone):
    lines = re.findall(r"^    mlccf (.*)", Path(ROOT, "README.md").read_text(), re.MULTILINE)
    assert len(lines) > 10
    for line in lines:
        result = run(*shlex.split(line, comments=True))
        assert (result.exit_code, result.stderr) == (0, ""), line
        assert {row["status"] for row in result.rows} <= {"ok"}, line


def test_the_python_examples_run_as_typed(clone):
    for page in ("README.md", "docs/api.md"):
        blocks = re.findall(r"```python\n(.*?)```", Path(ROOT, page).read_text(), re.DOTALL)
        exec("\n".join(blocks), {})
    assert Path("series.png").stat().st_size > 5000


def test_no_class_name_is_used_twice():
    source = "".join(path.read_text() for path in Path(ROOT, "mlccf_cli").rglob("*.py"))
    names = Counter(re.findall(r"^class (\w+)", source, re.MULTILINE))
    assert len(names) > 100 and names.most_common(1)[0][1] == 1, names.most_common(3)


def test_every_option_of_the_measuring_commands_is_in_the_reference():
    reference = Path(ROOT, "docs/reference.md").read_text()
    for name in ("todcor", "combine"):
        options = {o for p in main.commands[name].params for o in p.opts if o.startswith("-")}
        assert {o for o in options - {"--quiet", "--verbose"} if o not in reference} == set()


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.is_file(), (page.name, target)
            if anchor:
                titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
                assert anchor in {
                    re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles
                }


def test_shell_completion():
    variables = {
        "_MLCCF_COMPLETE": "bash_complete",
        "COMP_WORDS": "mlccf todcor --rat",
        "COMP_CWORD": "2",
    }
    assert CliRunner().invoke(main, env=variables, prog_name="mlccf").output == "plain,--ratio\n"


def test_a_plain_measurement_loads_no_heavy_library():
    sample = ["sample_data/exposure_001.fits", "-t", "sample_data/template.fits"]
    command = [sys.executable, "-X", "importtime", "-m", "mlccf_cli", "ccf", *sample]
    log = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stderr
    assert "scipy.linalg" in log
    assert not re.findall(r" (astropy|rich|matplotlib|scipy\.optimize|scipy\.interpolate)\b", log)
