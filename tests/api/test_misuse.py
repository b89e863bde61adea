"""Calls of the public functions that must be refused."""

import numpy as np
import pytest

from mlccf_cli import MlccfError, Template, write_correlations


def test_a_mask_in_an_unknown_medium_is_refused(tmp_path):
    np.savetxt(tmp_path / "mask.txt", np.c_[np.linspace(5000, 5100, 50), np.ones(50)])
    with pytest.raises(MlccfError, match="medium"):
        Template.from_mask(tmp_path / "mask.txt", medium="Vacuum")


def test_ccfs_that_were_not_kept_cannot_be_written(tmp_path):
    with pytest.raises(MlccfError, match="keep_correlations"):
        write_correlations(None, tmp_path / "ccf.fits")
