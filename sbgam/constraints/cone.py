"""The quadratic programme of a constrained step: the nearest point of a cone.

A quadratic with matrix H and free maximum θ̂ has its maximum over Rθ ≥ 0 at θ̂ + H⁻¹R′λ, and the
multipliers λ solve a non-negative least squares problem. Only the block of H⁻¹ that belongs to the
constrained coefficients enters that, and only the rows that become active.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

_ROUNDING = 1e-13  # a row may fall short by this share of the sizes that are summed in it
_INDEPENDENT = 1e-12  # the share of a row's length that the active ones must leave
_MOST_CHANGES = 200  # of the active rows, per coefficient; a guard against cycles


class Projection(NamedTuple):
    vector: np.ndarray
    force: np.ndarray  # R′λ, which balances the gradient at a constrained maximum
    active: list[int]  # the rows that hold as equalities


@dataclass(frozen=True)
class Cone:
    """The vectors whose elements at `columns` make every one of `rows` non-negative."""

    columns: np.ndarray
    rows: sparse.csr_array

    @cached_property
    def _sizes(self) -> sparse.csr_array:
        return abs(self.rows)

    def holds(self, vector: np.ndarray) -> bool:
        own = vector[self.columns]
        return bool((self.rows @ own >= -_ROUNDING * (self._sizes @ np.abs(own))).all())

    def project(self, vector: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]) -> Projection:
        """The nearest point to `vector` in the metric of H. `solve` multiplies by H⁻¹."""
        force = np.zeros(len(vector))
        if self.holds(vector):
            return Projection(vector, force, [])
        picks = np.zeros((len(vector), len(self.columns)))
        picks[self.columns, np.arange(len(self.columns))] = 1
        response = solve(picks)
        own, force[self.columns], active = self.nearest(
            vector[self.columns], response[self.columns]
        )
        moved = vector + response @ force[self.columns]
        moved[self.columns] = own
        return Projection(moved, force, active)

    def nearest(self, free: np.ndarray, covariance: np.ndarray) -> Projection:
        """As `project`, for the constrained elements alone, whose block of H⁻¹ is given."""
        root, lengths = _root(covariance), self._sizes @ np.sqrt(np.abs(covariance.diagonal()))
        face = _Face(linalg.solve_triangular(root, free, lower=True))
        allowance, own = _ROUNDING * (self._sizes @ np.abs(free)), free
        implied: list[int] = []  # by the active rows, so that they fall short only by rounding
        for _ in range(_MOST_CHANGES * len(free)):
            slack = (self.rows @ own + allowance) / (lengths + 1e-300)
            slack[face.active + implied] = 0
            if slack[worst := int(np.argmin(slack))] >= 0:
                return Projection(own, face.multipliers @ self.rows[face.active], face.active)
            part = slice(*self.rows.indptr[worst : worst + 2])
            added = face.add(worst, self.rows.data[part] @ root[self.rows.indices[part]])
            own, implied = root @ face.point, [] if added else [*implied, worst]
        raise ValueError("No fit with the stated shape was found. Give a larger span= or bw=.")

    def tangent(self, active: Sequence[int], covariance: np.ndarray) -> np.ndarray:
        """The derivative of a projection at which these rows are active, given all of H⁻¹."""
        root = _root(covariance[np.ix_(self.columns, self.columns)])
        basis = np.linalg.qr((self.rows[list(active)] @ root).T)[0]
        held = linalg.solve_triangular(root.T, basis)
        derivative = np.eye(len(covariance))
        derivative[:, self.columns] -= covariance[:, self.columns] @ held @ held.T
        return derivative


class _Face:
    """The active rows in Lawson and Hanson's method, in coordinates where H is the identity.

    SciPy's `nnls` is that method, but it goes wrong in silence on rows that depend on each other.
    """

    def __init__(self, free: np.ndarray) -> None:
        self.free, self.multipliers = free, np.empty(0)
        self.active: list[int] = []
        self.q, self.r = np.eye(len(free)), np.empty((len(free), 0))  # of the rows, as columns

    @property
    def point(self) -> np.ndarray:
        """The nearest at which the active rows are zero."""
        rest = self.q[:, len(self.active) :]
        return rest @ (self.free @ rest)

    def add(self, index: int, row: np.ndarray) -> bool:
        """Make a row active, and release those that then pull. False if it changes nothing."""
        count = len(self.active)
        new = row @ self.q[:, count:]
        if new @ new <= _INDEPENDENT**2 * (row @ row) or row @ self.point >= 0:
            return False
        self.q, self.r = linalg.qr_insert(self.q, self.r, row, count, "col", check_finite=False)
        self.active.append(index)
        current = np.append(self.multipliers, 0)
        while len(pulling := np.flatnonzero((wanted := self._balance()) < 0)):
            shares = current[pulling] / (current - wanted)[pulling]
            first = int(pulling[np.argmin(shares)])
            current = np.delete(np.maximum(current + shares.min() * (wanted - current), 0), first)
            self.q, self.r = linalg.qr_delete(self.q, self.r, first, 1, "col", check_finite=False)
            del self.active[first]
        self.multipliers = wanted
        return index in self.active

    def _balance(self) -> np.ndarray:
        """The multipliers that take the free point to `point`."""
        if not (count := len(self.active)):
            return np.empty(0)
        right = -self.free @ self.q[:, :count]
        return linalg.solve_triangular(self.r[:count], right, check_finite=False)


def _root(covariance: np.ndarray) -> np.ndarray:
    """A lower triangular root, also of a matrix that is singular or that rounding has spoilt."""
    sizes = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(covariance / sizes / sizes[:, None])
    factor = vectors * np.sqrt(np.maximum(values, 1e-15 * values[-1]))
    return sizes[:, None] * linalg.qr(factor.T, mode="r")[0].T
