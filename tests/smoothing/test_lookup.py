"""The table that stands in for a binary search."""

import numpy as np
import pytest

from sbgam.smoothing.lookup import Lookup


@pytest.mark.parametrize("count", [1, 2, 50, 700])
@pytest.mark.parametrize(("spread", "shift"), [(0.1, 0), (5, 0), (1, -1e12)])
def test_it_equals_a_binary_search(count, spread, shift):
    rng = np.random.default_rng(count)
    cuts = np.sort(rng.lognormal(0, spread, count)) + shift
    beside = [np.nextafter(cuts, end) for end in (-np.inf, np.inf)]
    x = np.concatenate([cuts, *beside, rng.lognormal(0, spread, 3000) + shift, [-1e300, 1e300]])
    assert np.array_equal(Lookup(cuts)(x), np.searchsorted(cuts, x, side="right"))
