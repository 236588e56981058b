"""The restricted likelihood of the working model, which is the criterion itself for least squares.

Each term is a set of independent random coefficients, whose precisions P depend on its parameters.
With H = X′WX + P, twice the negative log restricted likelihood is, but for a constant,

    Q/φ + ν·log φ + log|H| − log|P|₊ + log|R|.

Q is the least penalised sum of squares, ν the number of observations less that of the coefficients
without a prior, and R the correlation matrix of the errors. The priors of the orders and of the
local bandwidths are added. The derivatives are exact in log P.
"""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy import sparse

from sbgam.columns.indicators import MANY_INDICATORS, Matrix, dense, scale_rows
from sbgam.passes.chunk import slices
from sbgam.solver.linearize import Linearization
from sbgam.solver.matrices.arrowhead import Elimination, Reordered
from sbgam.solver.matrices.stiff import eliminate_stiff
from sbgam.solver.problem import Problem

_STEP = 1e-3  # in a log parameter, for the differences that give the derivatives of log P
_ROUNDING = 1e-11  # of a sum of squares, below which Q is rounding error


def dispersion_range(problem: Problem) -> tuple[float, float]:
    """The least and the greatest φ to choose the smoothing with.

    It is estimated even for counts, so that overdispersion widens the windows. But single trials
    say nothing about it, and a random term is there to take the overdispersion.
    """
    if not problem.model.has_dispersion:
        return 1.0, 1.0
    scale, parameter = problem.statement.scale, problem.model.parameter
    if parameter is not None and not problem.errors.correlated:  # the likelihood has the say
        own = scale or parameter.dispersion(np.array(parameter.point))
        if np.isfinite(own):
            return own, own
    if problem.binary:
        return (problem.totals.weight / problem.nobs if scale is None else scale,) * 2
    if scale is not None and any(problem.statement.levels):
        return scale, scale
    return (scale or 0.0) * problem.model.known_scale, np.inf


@cache
def _stencil(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Steps from a point, and the weights that give first and second derivatives from them."""
    eye, pairs = np.eye(count), list(combinations(range(count), 2))
    steps = np.vstack([np.zeros(count), eye, -eye, *(eye[a] + eye[b] for a, b in pairs)])
    first, second = np.zeros((count, len(steps))), np.zeros((count, count, len(steps)))
    for a in range(count):
        first[a, [1 + a, 1 + count + a]] = 0.5, -0.5
        second[a, a, [0, 1 + a, 1 + count + a]] = -2, 1, 1
    for k, (a, b) in enumerate(pairs, 1 + 2 * count):
        second[a, b, [0, 1 + a, 1 + b, k]] = second[b, a, [0, 1 + a, 1 + b, k]] = 1, -1, -1, 1
    return np.exp(_STEP * steps), first / _STEP, second / _STEP**2


class Restricted:
    """The criterion as a function of all the terms' parameters, in one vector."""

    def __init__(self, state: Linearization, drift: np.ndarray | None = None) -> None:
        """`drift` is the gradient of log|H| in the coefficients, if the weights may follow them."""
        space, gram = state.space, state.weights.gram
        self.state, self.space, self.gram, problem = state, space, gram, space.problem
        self.parts = slices([len(smoothing) for smoothing in space.smoothing])
        self.base = state.unpenalized(space)
        own = state.vector - self.base
        self.drift, self.origin = drift, own
        self.right = state.score + gram @ own
        self.squares = state.pearson + own @ (state.score + self.right)
        self.least_squares = _ROUNDING * self.squares + 1e-24 * problem.null_pearson + 1e-300
        self.df = max(problem.nobs - np.count_nonzero(space.precision == 0), 1.0)
        self.dispersion_range = dispersion_range(problem)
        self._known: dict[int, tuple[bytes, np.ndarray]] = {}
        self._last: weakref.ref[Evaluation] | None = None
        self.constant = problem.errors.log_determinant + sum(c.cost for c in space.components)
        if "prior_precisions" not in space.memory:
            limits = (p for t in problem.terms for p in t.smoothing_parameters(problem.calibration))
            space.memory["prior_precisions"] = np.array([each.prior_sd**-2 for each in limits])
        self.prior_precisions = space.memory["prior_precisions"]  # of the log parameters

    def at(self, smoothing: np.ndarray) -> "Evaluation":
        """A search often starts where the last one ended, so that evaluation is kept."""
        last = None if self._last is None else self._last()
        if last is None or not np.array_equal(last.smoothing, smoothing):
            self._last = weakref.ref(last := Evaluation(self, smoothing))
        return last

    def logs(self, j: int, smoothing: np.ndarray) -> np.ndarray:
        """A term's log P at the points of its stencil. Many terms stay put from step to step."""
        key, known = smoothing.tobytes(), self._known.get(j)
        if known is None or known[0] != key:
            logs = self.space.log_precision(j, smoothing * _stencil(len(smoothing))[0])
            known = self._known[j] = key, logs
        return known[1]

    @cached_property
    def rate_cells(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pair of a term's coefficient and one of its parameters."""
        pairs = list(zip(self.space.owned, self.parts, strict=True))
        rows = [np.repeat(own, part.stop - part.start) for own, part in pairs]
        columns = [np.tile(np.arange(part.start, part.stop), own.size) for own, part in pairs]
        return np.concatenate(rows), np.concatenate(columns)

    def split(self, smoothing: np.ndarray) -> list[np.ndarray]:
        return [smoothing[part] for part in self.parts]


@dataclass(frozen=True)
class Evaluation:
    """The criterion at one point, with what else is known there."""

    criterion: Restricted
    smoothing: np.ndarray

    @cached_property
    def _logs(self) -> list[np.ndarray]:
        criterion = self.criterion
        return [criterion.logs(j, own) for j, own in enumerate(criterion.split(self.smoothing))]

    @cached_property
    def precision(self) -> np.ndarray:
        space = self.criterion.space
        precision = np.zeros(space.size)
        for positions, logs in zip(space.owned, self._logs, strict=True):
            precision[positions] = np.exp(logs[0])
        return precision

    @cached_property
    def elimination(self) -> Elimination | Reordered:
        space = self.criterion.space
        diagonal = self.precision + space.from_lines(space.problem.ridge)
        gram = self.criterion.gram
        quick = eliminate_stiff(gram, diagonal, space.design.parts)
        return quick or space.links.eliminate(gram, diagonal)

    @cached_property
    def coefficients(self) -> np.ndarray:
        """The posterior means, less `criterion.base`."""
        return self.elimination.solve(self.criterion.right)

    @property
    def vector(self) -> np.ndarray:
        return self.coefficients + self.criterion.base

    @cached_property
    def squares(self) -> float:
        criterion = self.criterion
        return max(criterion.squares - criterion.right @ self.coefficients, criterion.least_squares)

    @cached_property
    def dispersion(self) -> float:
        low, high = self.criterion.dispersion_range
        return min(max(self.squares / self.criterion.df, low), high)

    @property
    def estimates_dispersion(self) -> bool:
        return self.dispersion not in self.criterion.dispersion_range

    @cached_property
    def complexity(self) -> float:
        """All of the criterion that does not depend on the dispersion."""
        criterion, precision = self.criterion, self.precision
        logs = np.log(precision, out=np.zeros(len(precision)), where=precision > 0)
        volume = self.elimination.log_determinant - np.sum(criterion.space.links.ranks * logs)
        if criterion.drift is not None:
            volume += criterion.drift @ (self.coefficients - criterion.origin)
        prior = criterion.prior_precisions @ np.log(self.smoothing) ** 2
        return float(volume + prior + criterion.constant)

    @cached_property
    def value(self) -> float:
        fit = self.squares / self.dispersion + self.criterion.df * np.log(self.dispersion)
        return float(fit + self.complexity)

    @cached_property
    def shares(self) -> np.ndarray:
        """How much of each coefficient the data decide: its share of the degrees of freedom."""
        return self.criterion.space.links.shares(self.elimination, self.precision)

    def edf(self, j: int) -> float:
        space = self.criterion.space
        constant = self.shares[space.problem.block.own_constant(j)].sum()
        return self.shares[space.positions[j]].sum() + constant

    @cached_property
    def rates(self) -> Matrix:
        """The derivative of each coefficient's log P in each log parameter."""
        space = self.criterion.space
        shape = space.size, len(self.smoothing)
        blocks = [
            (positions, part, (_stencil(part.stop - part.start)[1] @ logs).T)
            for positions, part, logs in self._by_term
        ]
        if shape[1] < MANY_INDICATORS:
            rates = np.zeros(shape)
            for positions, part, own in blocks:
                rates[positions, part] = own
            return rates
        entries = np.concatenate([own[None].repeat(len(at), 0) for at, _, own in blocks], None)
        return sparse.csr_array((entries, self.criterion.rate_cells), shape=shape)

    @cached_property
    def _by_term(self) -> Sequence[tuple[np.ndarray, slice, np.ndarray]]:
        finite = [np.where(logs > -np.inf, logs, 0.0) for logs in self._logs]
        return list(zip(self.criterion.space.owned, self.criterion.parts, finite, strict=True))

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the Hessian in the log parameters."""
        rates, elimination, dispersion = self.rates, self.elimination, self.dispersion
        links = self.criterion.space.links
        pull = self.precision * links.times(self.coefficients)
        penalties = pull * self.coefficients / dispersion
        slopes = penalties - self.shares
        hessian = np.zeros((len(self.smoothing),) * 2)
        if self.criterion.drift is not None:
            push = self.precision * links.times(elimination.solve(self.criterion.drift))
            slopes -= push * self.coefficients
            moves = elimination.solve(dense(scale_rows(rates, pull)))
            hessian += dense(scale_rows(rates, push).T @ moves)
            hessian = hessian + hessian.T
        hessian += dense(rates.T @ scale_rows(rates, slopes + links.ranks))
        hessian -= 2 / dispersion * elimination.inverse_products(scale_rows(rates, pull))
        hessian -= elimination.inverse_squares(scale_rows(rates, self.precision))
        if self.estimates_dispersion:
            hessian -= np.outer(penalties @ rates, penalties @ rates) / self.criterion.df
        for positions, part, logs in self._by_term:
            bends = _stencil(part.stop - part.start)[2] @ logs
            hessian[part, part] += bends @ slopes[positions].sum(axis=0)
        prior = 2 * self.criterion.prior_precisions
        return slopes @ rates + prior * np.log(self.smoothing), hessian + np.diag(prior)

    def information(self) -> np.ndarray:
        """The expected information in the log parameters and, last, in log φ."""
        rates, count = dense(self.rates), len(self.smoothing)
        matrix = np.empty((count + 1, count + 1))
        matrix[:-1, :-1] = (rates.T * (2 * self.shares - self.criterion.space.links.ranks)) @ rates
        matrix[:-1, :-1] += self.elimination.inverse_squares(rates * self.precision[:, None])
        matrix[:-1, :-1] += np.diag(2 * self.criterion.prior_precisions)
        matrix[-1, :-1] = matrix[:-1, -1] = -self.shares @ rates
        matrix[-1, -1] = self.criterion.df
        return matrix / 2
