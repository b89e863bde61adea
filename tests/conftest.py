import pytest
from hypothesis import settings

from tests.support.files import plain_file
from tests.support.sky import STAR
from tests.support.trials import DATA

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def template_file(tmp_path_factory):
    star = STAR.spectrum()
    path = tmp_path_factory.mktemp("template") / "template.fits"
    return plain_file(path, star.wave, star.flux, {"SPECSYS": "SOURCE"})


@pytest.fixture(scope="session")
def data():
    if not DATA.is_dir():
        pytest.skip("the real spectra are not beside this checkout, in ../shared/data")
    return DATA


@pytest.fixture
def folder(tmp_path, monkeypatch, template_file):
    """An empty working directory, but for the template as t.fits."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.fits").write_bytes(template_file.read_bytes())
