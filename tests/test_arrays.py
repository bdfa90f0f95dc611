"""Helpers for arrays, against NumPy's own."""

import numpy as np
import pytest

from hyperftir._arrays import percentiles


@pytest.mark.parametrize("percents", [50, 0, 100, [1, 99.9], [90, 10]])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shape", [(1, 2), (30, 41)])
def test_percentiles_are_numpys(percents, axis, shape):
    values = np.random.default_rng(0).normal(size=shape)
    before = values.copy()
    np.testing.assert_allclose(percentiles(values, percents, axis), np.percentile(values, percents, axis), atol=1e-14)
    np.testing.assert_array_equal(values, before)
