"""A row's bin is the one that it was tallied in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sbgam.smoothing.bins import Bins, EvenCells, tally


@pytest.mark.parametrize(("spread", "shift"), [(1, 0), (1e-300, 0), (1e200, 0), (1e-3, -1e4)])
def test_even_cells_are_those_of_their_cuts(spread, shift):
    x = shift + spread * np.random.default_rng(0).normal(size=5000)
    cells = EvenCells(x.min(), x.max(), 512)
    assert_array_equal(cells(x), np.searchsorted(cells.cuts, x, side="right"))


def test_empty_cells_get_no_bin():
    x = np.random.default_rng(0).lognormal(size=3000)
    cells = EvenCells(x.min(), x.max(), 512)
    bins = Bins.from_tally(tally(x, None, cells), cells)
    assert len(bins) < 512
    assert_array_equal(np.bincount(bins.codes(x)), bins.mass)
    assert_allclose(np.bincount(bins.codes(x), x) / bins.mass, bins.values)
