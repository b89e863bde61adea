"""The exposure SKY under changed cards, and what a run makes of it."""

from pathlib import Path

import pytest

from tests.support.files import SKY, SKY_BJD, SKY_SHIFT, plain_file, run
from tests.support.sky import base_flux

STAR_CARDS = SKY | {"OBJECT": "HD 1"}


def sky_file(changes=None, name="a.fits", shift=SKY_SHIFT, seed=0):
    Path(name).parent.mkdir(exist_ok=True)
    return plain_file(name, flux=base_flux(shift, seed=seed), cards=STAR_CARDS | (changes or {}))


def measured(*arguments):
    """The one row of ``ccf`` against the template of the fixture ``folder``."""
    result = run("ccf", *arguments, "-t", "t.fits")
    assert len(result.rows) == 1, result.stderr
    return result.rows[0] | {"stderr": result.stderr}


def assert_as_sky(row, status="ok"):
    """The noise of this draw is within 10 m/s."""
    assert float(row["rv_kms"]) == pytest.approx(20, abs=0.01), row["message"]
    assert float(row["bjd_tdb"]) == pytest.approx(SKY_BJD, abs=2 / 86400)
    assert row["status"] == status, row["message"]
