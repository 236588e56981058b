"""A covariance that is held in parts is saved in parts."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

from sbgam.solver.matrices.low_rank import SparsePlusLowRank
from sbgam.storage import matrix_state

SIZE = 40


def in_parts(rank):
    rng = np.random.default_rng(0)
    own = sparse.csr_array(np.kron(np.diag(rng.uniform(size=SIZE // 2)), [[2, 1], [1, 2]]))
    return SparsePlusLowRank(own, rng.normal(size=(SIZE, rank)), np.eye(rank))


def load(header, arrays):
    return matrix_state.load(header, lambda name, *shape: arrays[name].reshape(shape), "V", SIZE)


@pytest.mark.parametrize(("rank", "members"), [(0, 3), (3, 3), (30, 1)])
def test_the_smaller_form_is_saved(rank, members):
    header, arrays = matrix_state.dump("V", in_parts(rank))
    assert len(arrays) == members
    assert_array_equal(load(header, arrays)[:, :].round(12), in_parts(rank).toarray().round(12))


@pytest.mark.parametrize("sizes", [{"rank": 10**9}, {"pairs": 10**12}, {"rank": -1}, {"rank": 3.0}])
def test_impossible_sizes_are_refused_before_reading(sizes):
    header, _ = matrix_state.dump("V", in_parts(3))
    with pytest.raises(ValueError, match="impossible parts"):
        load({"V": header["V"] | sizes}, {})


@pytest.mark.parametrize("place", [-1, SIZE, 0.5, np.nan])
def test_entries_outside_the_matrix_are_refused(place):
    header, arrays = matrix_state.dump("V", in_parts(3))
    arrays["V/own"][1, 0] = place
    with pytest.raises(ValueError, match="does not exist"):
        load(header, arrays)
