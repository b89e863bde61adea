"""Published velocities give their published orbits."""

import numpy as np
import pytest

from tests.support.published_orbits import SYSTEMS, fitted, is_true_companion

pytestmark = pytest.mark.usefixtures("data")

# These hold more than their published orbits: a drift, or a further period.
WARNED = {"upsand", "etacet", "wr140"}


@pytest.mark.parametrize("name", SYSTEMS)
def test_with_the_options_of_its_kind(name):
    """The published fits have other data, so the fit's own error counts too."""
    rows = fitted(name, **SYSTEMS[name].model)
    assert {row.status for row in rows} == {"warning" if name in WARNED else "ok"}
    for row, (period, period_error, k, k_error) in zip(rows, SYSTEMS[name].orbits, strict=True):
        margin = 3 * np.hypot(period_error or 0, row.period_err_d or 0)
        assert row.period_d == pytest.approx(period, abs=margin)
        if k:
            assert row.k_kms == pytest.approx(k, abs=2 * np.hypot(k_error or 0, row.k_err_kms))


@pytest.mark.parametrize("name", [name for name, system in SYSTEMS.items() if system.model])
def test_with_only_the_options_for_reading(name):
    (row,) = fitted(name)
    assert row.status != "ok" or is_true_companion(name, row)
