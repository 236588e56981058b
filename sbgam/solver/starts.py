"""Starting values for the outer iteration (Remarks 4 and 5)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sbgam.families.quasilikelihood import CanonicalVariance
from sbgam.smoothing.grid import Grid
from sbgam.smoothing.smoother import wrap
from sbgam.solver.newton import maximize
from sbgam.solver.space import Space
from sbgam.terms.curve import Chunk, Term

_INTEGRATION_POINTS = 64


@dataclass(frozen=True)
class EarlierFit:
    """Linear coefficients in this model's order, and each curve's grid, values and slopes."""

    params: np.ndarray
    curves: Mapping[str, tuple[Grid, np.ndarray, np.ndarray]]


def constant(space: Space) -> np.ndarray:
    return space.from_lines(space.problem.constant_fit)


def glm(space: Space) -> np.ndarray:
    return space.from_lines(space.problem.glm_fit)


def canonical(space: Space) -> np.ndarray:
    """The fit with the variance modelled as 1/g′, for which the problem is concave."""
    problem = space.problem
    model = CanonicalVariance(problem.model)
    information = problem.totals.weight * model.information(np.array([problem.null_level]))[0]
    other = replace(problem, model=model, information=information)
    concave = Space(other, space.smoothers)
    return maximize(concave, constant(concave), tol=1e-4, maxiter=30).vector


@dataclass(frozen=True)
class _Points:
    """Positions t of a few rows, with a row per term. Adding thins the two sets into one."""

    t: np.ndarray

    def thinned(self) -> "_Points":
        return _Points(self.t[:, :: -(-self.t.shape[1] // _INTEGRATION_POINTS)])

    def __add__(self, other: "_Points") -> "_Points":
        return _Points(np.hstack([self.t, other.t])).thinned()


def _positions(chunk: Chunk, terms: Mapping[int, Term]) -> np.ndarray:
    return np.array([term.positions.take(chunk.codes[j]) for j, term in terms.items()])


def _points(chunk: Chunk, terms: Mapping[int, Term]) -> _Points:
    return _Points(_positions(chunk, terms)).thinned()


def _regression_sums(
    chunk: Chunk,
    terms: Mapping[int, Term],
    spans: list[float],
    grids: list[np.ndarray],
    points: np.ndarray,
) -> list[np.ndarray]:
    """Kernel sums of 1 and y at each grid point of a term, with the others at each of `points`."""
    t, periodic = _positions(chunk, terms), [term.periodic for term in terms.values()]

    def exponent(k: int, at: np.ndarray) -> np.ndarray:
        # A Gaussian kernel of the same variance, since a window in d dimensions is often empty.
        gap = t[k][:, None] - at
        return -2.5 * ((wrap(gap, 1) if periodic[k] else gap) / spans[k]) ** 2

    total = sum(exponent(k, at) for k, at in enumerate(points))
    sums = []
    for k, grid in enumerate(grids):
        others = np.exp(total - exponent(k, points[k])) * chunk.weight[:, None]
        own = np.exp(exponent(k, grid)).T
        sums.append(np.array([own @ others, (own * chunk.y) @ others]))
    return sums


def marginal_integration(space: Space) -> np.ndarray:
    """Linton and Härdle's estimator: the link of a d-dimensional kernel regression, averaged
    over the other covariates. Linear terms and curves with `by` start at zero."""
    problem, vector = space.problem, constant(space)
    terms = {j: term for j, term in enumerate(problem.terms) if term.options.by is None}
    if not terms:
        return vector
    smoothers = [space.smoothers[j] for j in terms]
    points = problem.rows.total(_points, terms).t
    spans, grids = [s.span for s in smoothers], [s.positions for s in smoothers]
    sums = problem.rows.total(_regression_sums, terms, spans, grids, points)
    # Half an observation at the overall mean keeps every local mean inside the link's range.
    prior = problem.totals.weight / problem.nobs / 2
    mean = problem.totals.y_sum / problem.totals.weight
    for j, smoother, (weight, response) in zip(terms, smoothers, sums, strict=True):
        local = (response + prior * mean) / (weight + prior)
        values = problem.model.link(local.ravel()).reshape(local.shape).mean(axis=1)
        if np.isfinite(values).all():
            values -= values.mean()
            slopes = np.gradient(values, smoother.grid.points)
            vector[space.curves[j]] = smoother.curve(values, slopes).ravel()
    return vector


def earlier(space: Space, fit: EarlierFit) -> np.ndarray:
    vector = np.zeros(space.size)
    vector[: len(fit.params)] = np.linalg.solve(space.problem.design.standardize, fit.params)
    for term, smoother, part in zip(
        space.problem.terms, space.smoothers, space.curves, strict=True
    ):
        if term.label in fit.curves:
            grid, *curves = fit.curves[term.label]
            values, slopes = (grid.interpolate(curve, smoother.grid.points) for curve in curves)
            vector[part] = smoother.curve(values, slopes).ravel()
    return vector


STARTS = {
    "constant": constant,
    "glm": glm,
    "marginal-integration": marginal_integration,
    "canonical": canonical,
}
