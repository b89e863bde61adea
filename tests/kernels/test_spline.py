import numpy as np
import pytest
from scipy.interpolate import make_lsq_spline

from mlccf_cli.kernels.spline_fit import smooth


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 2e-5), (np.float32, 5e-4)])
def test_batched_spline_is_scipys(dtype, tolerance):
    rng, x = np.random.default_rng(0), np.arange(320) + 0.5
    values = np.sin(x / 50) + 0.1 * rng.standard_normal((3, 320))
    weight = rng.uniform(0.1, 2, values.shape)
    knots = np.r_[[0] * 3, np.linspace(0, 320, 6), [320] * 3]
    slow = [make_lsq_spline(x, v, knots, w=w**0.5)(x) for v, w in zip(values, weight, strict=True)]
    fast = smooth(values.astype(dtype), weight.astype(dtype), 5)
    np.testing.assert_allclose(fast, slow, atol=tolerance, rtol=0)


def test_a_gap_is_bridged_and_an_empty_row_does_no_harm():
    values = np.tile(np.linspace(1, 2, 640) ** 2, (2, 1))
    weight = np.ones_like(values)
    weight[0, 100:500], weight[1] = 0, 0
    fitted = smooth(values, weight, 10)
    np.testing.assert_allclose(fitted[0], values[0], rtol=1e-3)
    assert not fitted[1].any()
