"""The inner iteration: smooth backfitting, (11) and (18), accelerated by conjugate gradients.

The equations of an outer step are Hξ = F. Backfitting solves each term's own block of H in turn,
with the other terms held fixed. One *sweep* here goes through the terms forwards and then back,
which makes it symmetric, and conjugate gradients choose how to combine successive sweeps. The
rate stays geometric, and no longer collapses when covariates are strongly correlated.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbgam.solver.matrices import Cholesky, IndefiniteError

_MAX_SWEEPS = 500


class Solution(NamedTuple):
    step: np.ndarray
    residuals: list[float]  # after each sweep, relative to the first


class Backfitter:
    """Raises `IndefiniteError` on meeting a direction in which the matrix is not positive."""

    def __init__(self, matrix: np.ndarray, blocks: Sequence[slice], max_jitter: float) -> None:
        self.matrix = matrix
        self.blocks = [(block, Cholesky(matrix[block, block], max_jitter)) for block in blocks]

    def sweep(self, residual: np.ndarray) -> np.ndarray:
        matrix, step = self.matrix, np.zeros(len(residual))
        for block, own in self.blocks:
            done = slice(0, block.start)
            step[block] = own.solve(residual[block] - matrix[block, done] @ step[done])
        for block, own in self.blocks[-2::-1]:
            later = slice(block.stop, None)
            step[block] -= own.solve(matrix[block, later] @ step[later])
        return step

    def solve(self, right: np.ndarray, tolerance: float) -> Solution:
        step, residual = np.zeros(len(right)), right.copy()
        direction = self.sweep(residual)
        first = size = residual @ direction
        residuals: list[float] = []
        while size > tolerance**2 * first and len(residuals) < _MAX_SWEEPS:
            image = self.matrix @ direction
            curvature = direction @ image
            if not curvature > 0:
                raise IndefiniteError("The backfitting equations are not positive definite.")
            step += size / curvature * direction
            residual -= size / curvature * image
            update = self.sweep(residual)
            previous, size = size, residual @ update
            direction = update + size / previous * direction
            residuals.append(float(np.sqrt(max(size, 0) / first)))
        return Solution(step, residuals)
