import numpy as np
import pytest

from tecvar_frames.core.arrays import bin_of


@pytest.mark.parametrize("edges", [1, 2, 3, 100, 5_000])
@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_lookup_table_agrees_with_a_binary_search(edges, offset):
    rng = np.random.default_rng(edges)
    values = offset + rng.standard_cauchy(30_000).round(3)
    cuts = np.unique(rng.choice(values, edges))
    expected = np.maximum(np.searchsorted(cuts, values, side="right") - 1, 0)
    np.testing.assert_array_equal(bin_of(values, cuts), expected)
