"""Eliminations against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from sbgam.passes.design import Gram
from sbgam.solver.matrices.arrowhead import Arrowhead, Elimination, Reordered, factorize
from sbgam.solver.matrices.stiff import eliminate_stiff


def shuffled(rng, sizes, hubs):
    """A positive definite matrix of blocks and a few full columns, in no order."""
    blocks = linalg.block_diag(*(rng.normal(size=(size + 2, size)) for size in sizes))
    rows = np.hstack([blocks, rng.normal(size=(len(blocks), hubs))])
    rows = rows[:, rng.permutation(rows.shape[1])]
    return rows.T @ rows


def assert_solves(elimination, matrix, rng):
    inverse = np.linalg.inv(matrix)
    columns = rng.normal(size=(len(matrix), 4)) * (rng.uniform(size=(len(matrix), 4)) < 0.1)
    columns[:, 0] = 1
    assert_allclose(elimination.solve(columns), inverse @ columns, atol=1e-9)
    assert_allclose(elimination.inverse(), inverse, atol=1e-9)
    assert_allclose(elimination.inverse_diagonal, inverse.diagonal())
    assert elimination.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    for held in columns, sparse.csr_array(columns):
        assert_allclose(elimination.inverse_products(held), columns.T @ inverse @ columns)
        assert_allclose(elimination.inverse_squares(held), columns.T @ inverse**2 @ columns)


@pytest.mark.parametrize(
    ("sizes", "hubs"), [([1] * 200, 5), ([3, 5, 4] * 20, 0), ([4] * 50 + [40], 3)]
)
def test_blocks_are_found_in_any_order(sizes, hubs):
    rng = np.random.default_rng(0)
    matrix = shuffled(rng, sizes, hubs)
    diagonal = rng.uniform(size=len(matrix))
    elimination = factorize(matrix, diagonal)
    assert isinstance(elimination, Reordered)
    assert_solves(elimination, matrix + np.diag(diagonal), rng)


def test_singular_blocks_go_to_the_dense_factorisation():
    matrix = np.kron(np.eye(100), np.ones((2, 2)))
    assert_allclose(matrix @ factorize(matrix).solve(np.ones(200)), 1, rtol=1e-6)


@pytest.mark.parametrize("size", [1, 2])
def test_a_border_that_is_mostly_zeros(size):
    rng = np.random.default_rng(0)
    border = rng.normal(size=(80 * size, 60)) * (rng.uniform(size=(80 * size, 60)) < 0.03)
    blocks = np.eye(size) * rng.uniform(6, 8, (80, 1, 1)) + 1
    matrix = Arrowhead(9 * np.eye(60) + 1, border, blocks)
    assert_solves(Elimination(matrix), matrix.as_sparse().toarray(), rng)


def test_stiff_coefficients_cost_the_sixth_digit():
    """The columns of different terms are strongly correlated, which is the worst case."""
    rng, terms = np.random.default_rng(0), [slice(k, k + 12) for k in range(10, 610, 12)]
    shared = np.hstack([np.zeros((900, 10)), np.tile(rng.normal(size=(900, 12)), 50)])
    rows = rng.normal(size=(900, 610)) + shared
    gram, right = rows.T @ rows, rows.T @ rng.normal(size=900)
    odds = (np.arange(1, 13) / rng.uniform(0.3, 3, (50, 1))) ** 6
    precision = np.append(np.zeros(10), odds) * gram.diagonal()
    quick = eliminate_stiff(Arrowhead.of(Gram(gram), (0, 0)), precision, terms)
    matrix = gram + np.diag(precision)
    assert len(quick.inner.schur) < 305
    assert quick.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-4)
    assert_allclose(rows @ quick.solve(right), rows @ np.linalg.solve(matrix, right), atol=1e-4)
    assert_allclose(quick.inverse_diagonal, np.linalg.inv(matrix).diagonal(), rtol=1e-5)
