"""Among spans that Mallows' Cp cannot tell apart, the widest local minimum is taken."""

import numpy as np
import pytest

from sbgam.selection.widening import _widest_minimum


@pytest.mark.parametrize(
    ("errors", "chosen"),
    [
        ([0, -3, -4, -3.5, 9], 2),
        ([0, 1, 2.4, 1.5, 0.7, 0.8], 4),
        ([0, 1, 4, 3, 2.5, 6], 0),
        ([0, -1, -2], 2),
        ([0, np.nan], 0),
    ],
)
def test_the_widest_minimum(errors, chosen):
    assert _widest_minimum(np.array(errors, dtype=float)) == chosen
