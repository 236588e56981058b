"""The quadratic programme, against its conditions of optimality."""

import numpy as np
import pytest
from scipy import sparse

from sbgam.constraints.cone import Cone
from sbgam.constraints.limits import tighten


def problem(seed):
    """Rows that repeat and depend on each other, on five of eight elements."""
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(9, 5)) + 1
    rows = np.vstack([rows, rows[:3], rows[:4] + rows[4:8], np.zeros(5)])
    root = rng.normal(size=(8, 12))
    return (
        Cone(np.array([6, 1, 2, 3, 4]), sparse.csr_array(rows)),
        root @ root.T,
        rng.normal(size=8),
    )


@pytest.mark.parametrize("seed", range(20))
def test_a_projection_meets_the_kuhn_tucker_conditions(seed):
    cone, matrix, free = problem(seed)
    vector, force, active = cone.project(free, lambda right: np.linalg.solve(matrix, right))
    rows = np.zeros((cone.rows.shape[0], 8))
    rows[:, cone.columns] = cone.rows.toarray()
    assert (rows @ vector).min() > -1e-12
    np.testing.assert_allclose(matrix @ (vector - free), force, atol=1e-10)
    multipliers = np.linalg.lstsq(rows[active].T, force, rcond=None)[0]
    np.testing.assert_allclose(multipliers @ rows[active], force, atol=1e-10)
    assert (multipliers >= 0).all()
    np.testing.assert_allclose(rows[active] @ vector, 0, atol=1e-12)


def test_the_tangent_is_the_derivative_of_the_projection():
    cone, matrix, free = problem(1)
    inverse = np.linalg.inv(matrix)
    nearest = cone.project(free, inverse.__matmul__)
    assert nearest.active
    moved = [cone.project(free + 1e-6 * step, inverse.__matmul__).vector for step in np.eye(8)]
    differences = (np.array(moved) - nearest.vector).T / 1e-6
    np.testing.assert_allclose(cone.tangent(nearest.active, inverse), differences, atol=1e-7)


def test_limits_borrow_from_their_neighbours():
    x, lower = np.array([0.0, 1, 2, 4]), np.array([[0.0, 2, 1, 3]])
    upper = np.array([[5.0, 4, 7, 7]])
    np.testing.assert_equal(tighten(x, lower, upper, 1, 0), [[[0, 2, 2, 3]], [[4, 4, 7, 7]]])
    np.testing.assert_equal(tighten(x, lower, upper, -1, 0), [[[3, 3, 3, 3]], [[5, 4, 4, 4]]])
    np.testing.assert_equal(tighten(x, lower, upper, 0, 1), [lower, [[5, 4, 5, 7]]])
    np.testing.assert_allclose(tighten(x, lower, upper, 0, -1), [[[0, 2, 7 / 3, 3]], upper])
