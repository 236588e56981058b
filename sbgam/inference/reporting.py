"""From the solver's coefficients to the reported ones, in which every fixed term is centred.

A curve and the intercept share a constant. It is settled by giving each curve a weighted mean of
zero, and moving that mean into the linear coefficients.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from statsmodels.genmod.families import links

from sbgam.columns.indicators import Matrix, compressed, dense
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.families.loss import Loss
from sbgam.inference.layout import Layout, RandomPart
from sbgam.inference.reduction import Reduced
from sbgam.passes.chunk import Chunk, Predictor
from sbgam.passes.design import DesignMatrix, Gram
from sbgam.solver.linearize import Linearization, cross_sums
from sbgam.solver.matrices.low_rank import Symmetric
from sbgam.solver.maximum import Norming
from sbgam.solver.space import Space
from sbgam.terms.protocol import Component


def layout_of(space: Space) -> Layout:
    bases = tuple(component.basis for component in space.components)
    problem, shapes = space.problem, tuple(term.options.shape for term in space.problem.terms)
    dropped = tuple(j for j, component in enumerate(space.components) if component.dropped)
    count, levels = problem.block.param_count, problem.statement.levels
    return Layout(
        count, bases, levels, shapes, dropped, problem.statement.counts, problem.block.uncentred
    )


def data_share(component: Component) -> np.ndarray:
    """The share of a term's rows that lies nearest to each point of its grid, if it has one."""
    term, grid = component.term, component.basis.grid
    if grid is None:
        return np.empty(0)
    return np.bincount(grid.nearest(term.points), term.mass, len(grid)) / term.mass.sum()


def _has_finite_edge(model: Loss) -> bool:
    """Whether a finite predictor can take the mean to an end of its range, as the identity can.

    The variance may fall to zero there, which gives a few rows nearly all the working weight.
    """
    if not isinstance(model, Quasilikelihood):
        return False
    power = isinstance(model.link, links.Power) and model.link.power > 0
    logarithm = model.binomial and isinstance(model.link, links.Log | links.LogC)
    return (power or logarithm) and not model.quadratic


def weighted_terms(space: Space) -> list[int]:
    """The terms that are centred with the working weights, as in the paper's norming (10).

    The levels of a `by` factor are instead centred alike, over all the rows, so that the factor's
    coefficients are mean differences. Only the paper's exact estimator leaves them apart. Where
    the working weights have no bound, a penalised term is centred with the rows' own weights.
    """
    unbounded = _has_finite_edge(space.problem.model)
    exact = not space.problem.statement.stabilize
    return [
        j
        for j, term in enumerate(space.problem.terms)
        if not term.levels and (term.everywhere is None or (exact and term.options.bw is not None))
        if not (term.options.centred or (unbounded and term.options.adaptive and term.degree))
    ]


@dataclass(frozen=True)
class Reporter:
    """The linear map from the solver's coefficients to those of the `Layout`."""

    space: Space
    means: np.ndarray  # (term, fixed coefficient): each term's mean, which centring takes out
    # The derivative of each mean in the coefficients, through the working weights alone.
    drift: np.ndarray | float = 0.0

    @classmethod
    def of(
        cls, space: Space, state: Linearization, norming: Mapping[int, Norming] | None = None
    ) -> "Reporter":
        """Terms are centred with the working weights of `state`, or with those in `norming`."""
        means = np.zeros((len(space.components), space.design.fixed_count))
        weighted = weighted_terms(space)
        for j, component in enumerate(space.components):
            if (term := component.term).levels or term.options.centred:
                continue
            if j in weighted or (bins := term.everywhere) is None:
                weights = state.weights.by_bin[j] if j in weighted else term.mass
                given = (norming or {}).get(j) if j in weighted else None
                weights, own = given or (weights, weights @ component.basis_matrix)
                lines = [weights @ line for line in term.lines(term.points)[: term.line_count]]
                means[j, space.positions[j][0]] = np.append(lines, own) / weights.sum()
            else:
                mean = bins.mass @ component.basis.matrix(bins.points, 0, False) / bins.mass.sum()
                means[j, space.positions[j][0]] = mean @ component.to_basis[:, 1:]
        return cls(space, means)

    @cached_property
    def layout(self) -> Layout:
        return layout_of(self.space)

    @cached_property
    def _levels(self) -> Matrix:
        """The constants c_j of (10). One term's constant may be another's straight line."""
        constants = self.space.problem.block.constants
        coupling = np.eye(len(constants)) - self.means[:, : constants.shape[1]] @ constants.T
        return compressed(np.linalg.inv(coupling)) @ compressed(self.means + self.drift)

    def fixed(self, values: np.ndarray) -> np.ndarray:
        """The fixed part of the layout. A matrix is converted a column at a time."""
        space, block = self.space, self.space.problem.block
        levels = self._levels @ values
        linear = values[space.linear] + compressed(block.constants.T) @ levels
        result = np.empty((self.layout.fixed_count, *values.shape[1:]))
        result[self.layout.linear] = block.to_params @ linear[: block.param_count]
        for j, component in enumerate(space.components):
            if not component.term.levels:
                own = linear[block.own_constant(j)].sum(axis=0) / np.sqrt(component.term.square)
                parts = [own - levels[j]], linear[block.lines[j]], values[space.design.parts[j]]
                result[self.layout.part(j)] = component.to_basis @ np.concatenate(parts)
        return result

    def vector(self, vector: np.ndarray) -> np.ndarray:
        random = [
            (vector[own] @ component.to_basis[:, 1:].T).ravel()
            for component, own in zip(self.space.components, self.space.positions, strict=True)
            if component.term.levels
        ]
        return np.concatenate([self.fixed(vector[: self.space.design.fixed_count]), *random])

    @cached_property
    def _matrix(self) -> sparse.csr_array:
        """The map of `fixed`, as a sparse matrix."""
        space, block = self.space, self.space.problem.block
        whole = sparse.csr_array(sparse.identity(space.design.fixed_count, format="csr"))
        levels = sparse.csr_array(self._levels)
        linear = whole[space.linear] + sparse.csr_array(block.constants.T) @ levels
        # Each term reads three runs of these rows: its level, its lines and its own coefficients.
        picks, count = np.zeros((len(space.components), block.size)), block.size + levels.shape[0]
        for j, term in enumerate(space.problem.terms):
            picks[j, block.own_constant(j)] = term.square**-0.5
        rows = sparse.vstack([linear, sparse.csr_array(picks) @ linear - levels, whole], "csr")
        order, maps = [np.arange(block.param_count)], [block.to_params]
        for j, component in enumerate(space.components):
            lines, own = block.lines[j], space.design.own[j][0]
            order += [np.arange(block.size + j, block.size + j + 1), np.r_[lines], count + own]
            maps.append(component.to_basis)
        return sparse.csr_array(sparse.block_diag(maps, "csr") @ rows[np.concatenate(order)])

    def covariance(self, own: Symmetric) -> Symmetric:
        if not isinstance(own, np.ndarray):
            return own.mapped(self._matrix)
        covariance = self.fixed(np.ascontiguousarray(self.fixed(own).T))
        covariance += covariance.T
        covariance /= 2
        return covariance

    def drifting(self, reduced: Reduced, fit: Linearization) -> "Reporter":
        """The map for errors, which allows for the centring weights being estimated too.

        The working weights depend on the predictor, and so a weighted mean responds to an error in
        any term. This adds that derivative, as the delta method asks.
        """
        problem, weighted = self.space.problem, weighted_terms(self.space)
        if problem.model.quadratic or not weighted:
            return self
        own = Reporter.of(fit.space, fit)
        curves = {j: own.by_bin(j, fit.vector) for j in weighted}
        arguments = self.space.design, fit.space.predictor(fit.vector), curves, problem.units
        sums = problem.rows.total(_drift, problem.model, *arguments)
        totals = np.array([fit.weights.by_bin[j].sum() for j in weighted])
        drift = np.zeros_like(self.means)
        drift[weighted] = (reduced.reduce(sums) / totals).T
        return replace(self, drift=drift)

    def by_bin(self, j: int, vector: np.ndarray) -> np.ndarray:
        """A fixed term's centred mean over the windows of each of its bins."""
        component, own = self.space.components[j], vector[self.space.positions[j][0]]
        term, count = component.term, component.term.line_count
        values = (
            component.basis_matrix @ own[count:] - self.means[j] @ vector[: self.means.shape[1]]
        )
        return values + sum(
            a * b for a, b in zip(own[:count], term.lines(term.points), strict=False)
        )

    def random_part(self, reduced: Reduced, scale: float) -> RandomPart | None:
        """The posterior of the random effects, in the reported coefficients."""
        space, problem, layout = self.space, self.space.problem, self.layout
        if layout.size == layout.fixed_count:
            return None
        # The reported coefficients have more columns than the solver's, but give no more fits.
        tables = [
            c.basis_matrix if c.term.levels else dense(c.basis.matrix(c.term.points, 0, False))
            for c in space.components
        ]
        reported, block = replace(space.design, basis_matrices=tables), problem.block
        border = cross_products(reduced.state, reported).border
        assert border is not None
        params = np.linalg.solve(dense(block.to_params).T, border[:, : block.param_count].T).T
        loading = -reduced.levels.solve(np.hstack([params, border[:, block.size :]]))

        roots, loadings = [], []
        to_variables = np.zeros(len(loading), dtype=np.intp)
        for j, (component, own) in enumerate(zip(space.components, space.positions, strict=True)):
            roots.append(np.zeros((component.basis.size * bool(component.term.levels),) * 2))
            if component.term.levels:
                matrix, part = component.to_basis[:, 1:], layout.part(j)
                roots[j][:, : own.shape[1]] = matrix * np.sqrt(scale / component.precision)
                loadings.append(
                    (matrix @ loading[own - reduced.count]).reshape(part.stop - part.start, -1)
                )
                places = np.arange(part.start, part.stop).reshape(len(own), -1)
                to_variables[own - reduced.count] = places[:, : own.shape[1]] - layout.fixed_count
        spread, count = space.precision[reduced.count :] ** -0.5, layout.size - layout.fixed_count
        cells = to_variables, np.arange(len(spread))
        scaling = sparse.csr_array((spread, cells), shape=(count, len(spread)))
        gram = reduced.state.weights.gram.without_first(reduced.count).as_sparse()
        information = sparse.csr_array(scaling @ gram @ scaling.T)
        blocked, structures = tuple(space.design.blocked), [t.structure for t in problem.terms]
        loading = np.vstack(loadings)
        return RandomPart(loading, roots, layout.levels, information, blocked, tuple(structures))


def _drift(
    chunk: Chunk,
    model: Loss,
    design: DesignMatrix,
    at: Predictor,
    curves: Mapping[int, np.ndarray],
    units: np.ndarray,
) -> np.ndarray:
    slope = chunk.weight * model.information_slope(at.at(chunk), chunk.y, units)
    sums = np.empty((*slope.shape[:-3], len(chunk), len(curves)))
    for column, (j, values) in zip(np.moveaxis(sums, -1, 0), curves.items(), strict=True):
        curve, k = chunk.squared(j, values), chunk.slots.terms[j].predictor
        np.multiply(curve, slope if model.count == 1 else slope[:, k, k], out=column)
    return design.project(chunk, sums)


def cross_products(state: Linearization, other: DesignMatrix) -> Gram:
    """X′W times the fixed columns of another design."""
    space, problem = state.space, state.space.problem
    if state.weights.marginals is not None:
        return state.weights.marginals.gram(space.design, other)
    at = space.predictor(state.vector)
    return problem.rows.total(cross_sums, problem.model, at, problem.errors, space.design, other)
