"""One working model at many values of ρ, most of them without a pass over the rows.

Its sums are linear in the weights of AR(1) errors, and those depend on ρ through two numbers for
each length of gap. So with equal gaps the sums at three values of ρ give those at every other.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from sbgam.passes.errors.serial import Autoregression
from sbgam.solver.linearize import Linearization, Weights, linearize
from sbgam.solver.matrices.arrowhead import Arrowhead
from sbgam.solver.space import Space

_EXACT = 1e-13  # the relative error in the weights that is rounding
_MOST_CANCELLATION = 100.0  # the sum of the sizes of the shares, which loses two digits
_MOST_KEPT = 5  # which is enough for two lengths of gap


class SerialSums:
    def __init__(self, state: Linearization) -> None:
        errors = state.space.problem.errors
        assert isinstance(errors, Autoregression)
        lags = errors.lags
        self.state, self.gaps = state, np.unique(lags.gaps[np.isfinite(lags.gaps)])
        self.known: list[tuple[np.ndarray, Linearization]] = []

    def at(self, coordinate: float) -> Linearization:
        state, c = self.state, np.tanh(coordinate) ** self.gaps
        problem = state.space.problem
        space = Space(
            replace(problem, errors=problem.errors.at(coordinate)), state.space.components
        )
        numbers = np.concatenate([[1], c / (1 - c * c), c * c / (1 - c * c)])
        if self.known:
            basis = np.column_stack([own for own, _ in self.known])
            shares = np.linalg.lstsq(basis, numbers, rcond=None)[0]
            exact = np.abs(basis @ shares - numbers).max() < _EXACT * np.abs(numbers).max()
            if exact and np.abs(shares).sum() < _MOST_CANCELLATION:
                return self._combined(space, shares)
        found = linearize(space, state.vector)
        self.known = [*self.known[1 - _MOST_KEPT :], (numbers, found)]
        return found

    def _combined(self, space: Space, shares: np.ndarray) -> Linearization:
        states = [state for _, state in self.known]

        def total(values: list[Any]) -> Any:
            return sum(share * each for share, each in zip(shares, values, strict=True))

        grams = [state.weights.gram for state in states]
        gram = Arrowhead(
            total([each.core for each in grams]),
            total([each.border for each in grams]),
            total([each.blocks for each in grams]),
        )
        return replace(
            states[0],
            space=space,
            pearson=total([state.pearson for state in states]),
            score=total([state.score for state in states]),
            weights=Weights(gram, states[0].weights.by_bin),
        )
