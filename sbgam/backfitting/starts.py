"""Starting values for the outer iteration (Remarks 4 and 5)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sbgam.backfitting.outer import solve
from sbgam.backfitting.term import LocalFit
from sbgam.backfitting.windows import wrap
from sbgam.columns.indicators import dense
from sbgam.families.glm.canonical import CanonicalVariance
from sbgam.families.glm.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk
from sbgam.passes.errors.serial import INDEPENDENT
from sbgam.solver.space import Space
from sbgam.terms.basis import Basis
from sbgam.terms.margin import Margin

_INTEGRATION_POINTS = 64
_GRID = np.linspace(0, 1, 41)  # on which marginal integration gives each curve


@dataclass(frozen=True)
class EarlierFit:
    """Linear coefficients in this model's order, and by label each fixed term as reported."""

    params: np.ndarray
    terms: Mapping[str, tuple[Basis, np.ndarray]]


def constant(space: Space) -> np.ndarray:
    return space.from_lines(space.problem.constant_fit)


def glm(space: Space) -> np.ndarray:
    return space.from_lines(space.problem.glm_fit)


def _quasilikelihood(space: Space) -> Quasilikelihood:
    if not isinstance(model := space.problem.model, Quasilikelihood):
        raise ValueError(
            f"That start needs a mean and a link, which the {type(model.family).__name__} family "
            "is not given by. Use start='constant' or 'glm'."
        )
    return model


def canonical(space: Space) -> np.ndarray:
    """The fit with the variance modelled as 1/g′, for which the problem is concave."""
    problem = space.problem
    model = CanonicalVariance(_quasilikelihood(space))
    information = problem.totals.weight * model.information(problem.null.levels)
    other = replace(
        problem,
        model=model,
        null=problem.null._replace(information=information),
        errors=INDEPENDENT,
    )
    concave = Space(other, space.components)
    return solve(concave, constant(concave), tol=1e-4, maxiter=30).vector


@dataclass(frozen=True)
class _Points:
    """Positions t of a few rows, with a row per term. Adding thins the two sets into one."""

    t: np.ndarray

    def thinned(self) -> "_Points":
        return _Points(self.t[:, :: -(-self.t.shape[1] // _INTEGRATION_POINTS)])

    def __add__(self, other: "_Points") -> "_Points":
        return _Points(np.hstack([self.t, other.t])).thinned()


def _positions(chunk: Chunk, margins: Mapping[int, Margin]) -> np.ndarray:
    return np.array([each.positions.take(chunk.within(j).codes) for j, each in margins.items()])


def _points(chunk: Chunk, margins: Mapping[int, Margin]) -> _Points:
    return _Points(_positions(chunk, margins)).thinned()


def _regression_sums(
    chunk: Chunk, margins: Mapping[int, Margin], spans: list[float], points: np.ndarray
) -> list[np.ndarray]:
    """Kernel sums of 1 and y at each grid point of a term, with the others at each of `points`."""
    t, periodic = _positions(chunk, margins), [margin.periodic for margin in margins.values()]

    def exponent(k: int, at: np.ndarray) -> np.ndarray:
        # A Gaussian kernel of the same variance, since a window in d dimensions is often empty.
        gap = t[k][:, None] - at
        return -2.5 * ((wrap(gap, 1) if periodic[k] else gap) / spans[k]) ** 2

    total = sum(exponent(k, at) for k, at in enumerate(points))
    sums = []
    for k in range(len(points)):
        others = np.exp(total - exponent(k, points[k])) * chunk.weight[:, None]
        own = np.exp(exponent(k, _GRID)).T
        sums.append(np.array([own @ others, (own * chunk.y) @ others]))
    return sums


def marginal_integration(space: Space) -> np.ndarray:
    """Linton and Härdle's estimator: the link of a d-dimensional kernel regression, averaged
    over the other covariates. Only curves without `by` start from it; the rest start at zero."""
    problem, vector, link = space.problem, constant(space), _quasilikelihood(space).link
    margins = {
        j: term.margins[0]
        for j, term in enumerate(problem.terms)
        if term.is_plain_curve and term.options.by is None
    }
    if not margins:
        return vector
    points, spans = problem.rows.total(_points, margins).t, [space.smoothing[j][0] for j in margins]
    sums = problem.rows.total(_regression_sums, margins, spans, points)
    # Half an observation at the overall mean keeps every local mean inside the link's range.
    prior = problem.totals.weight / problem.nobs / 2
    mean = problem.totals.y_sum / problem.totals.weight
    for (j, margin), (weight, response) in zip(margins.items(), sums, strict=True):
        local = (response + prior * mean) / (weight + prior)
        values = link(local.ravel()).reshape(local.shape).mean(axis=1)
        if np.isfinite(values).all():
            _add_term(space, vector, j, np.interp(margin.positions, _GRID, values - values.mean()))
    return vector


def _add_term(space: Space, vector: np.ndarray, j: int, values: np.ndarray) -> None:
    """Add to a vector in which term j is zero so that it has nearly these values by bin."""
    term, block = space.problem.terms[j], space.problem.block
    lines = np.column_stack([np.ones(len(values)), *term.lines(term.points)[: term.line_count]])
    root = np.sqrt(term.mass)
    level, *slopes = fit = np.linalg.lstsq(lines * root[:, None], values * root, rcond=None)[0]
    vector[space.linear] += level * block.constants[j]
    vector[block.lines[j]] += slopes
    vector[space.design.parts[j]] = space.components[j].approximate(values - lines @ fit)


def earlier(space: Space, fit: EarlierFit) -> np.ndarray:
    """Any further predictors start from their constants."""
    block, vector = space.problem.block, constant(space)
    vector[np.flatnonzero(block.predictors == 0)] = 0
    columns = np.flatnonzero(block.predictors[: block.param_count] == 0)
    params = np.append(np.zeros(len(columns) - len(fit.params)), fit.params)  # after a hidden one
    vector[columns] = np.linalg.solve(dense(block.to_params)[np.ix_(columns, columns)], params)
    for j, term in enumerate(space.problem.terms):
        if term.label in fit.terms and not term.levels:
            (basis, coefficients), own = fit.terms[term.label], space.components[j].basis
            same = type(own) is type(basis) and own.size == basis.size
            if (
                same
                and isinstance(space.components[j], LocalFit)
                and np.array_equal(own.grid.points, basis.grid.points)
            ):
                _add_reported(space, vector, j, coefficients)
            else:
                _add_term(space, vector, j, basis.evaluate(coefficients, term.points))
    return vector


def _add_reported(space: Space, vector: np.ndarray, j: int, coefficients: np.ndarray) -> None:
    """As `_add_term`, from local polynomials on the same grid. Their slopes are kept too."""
    component, block = space.components[j], space.problem.block
    assert component.block_penalty is not None
    # The constant and the lines may be anywhere, so they go where the penalty is least.
    shared = 1 + component.term.line_count
    own = np.linalg.lstsq(
        component.to_basis[:, shared:],
        np.column_stack([component.to_basis[:, :shared], coefficients]),
        rcond=None,
    )[0]
    products = own.T @ component.block_penalty @ own
    level, *slopes = moved = np.linalg.solve(products[:-1, :-1], products[:-1, -1])
    vector[space.linear] += level * block.constants[j]
    vector[block.lines[j]] += slopes
    vector[space.design.parts[j]] = own[:, -1] - own[:, :-1] @ moved


STARTS = {
    "constant": constant,
    "glm": glm,
    "marginal-integration": marginal_integration,
    "canonical": canonical,
}
