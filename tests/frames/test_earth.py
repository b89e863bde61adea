import numpy as np
import pytest

from mlccf_cli.frames.medium import to_air, to_vacuum
from tests.support.oracle import against_astropy


@pytest.mark.parametrize("nearby", [False, True], ids=["distant stars", "nearby stars"])
def test_correction_and_time_agree_with_astropy(nearby):
    berv_ms, bjd_s = against_astropy(60, nearby)
    assert berv_ms < 0.05 and bjd_s < 1e-3


def test_air_and_vacuum_at_the_sodium_and_calcium_lines():
    vacuum, air = np.array([5891.583, 3934.777]), np.array([5889.950, 3933.663])
    assert to_air(vacuum) == pytest.approx(air, abs=1e-3)
    assert to_vacuum(to_air(vacuum)) == pytest.approx(vacuum, abs=1e-8)
