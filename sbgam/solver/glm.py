"""The model with every curve a straight line: a GLM, which the full model contains.

No penalty touches a straight line, so whatever leaves this GLM without a finite fit does the same
to the full model. That makes it the place to find separation.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sbgam.columns.indicators import Matrix, weighted_products
from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.passes.chunk import Chunk
from sbgam.passes.rows import Rows
from sbgam.solver.matrices.arrowhead import factorize

Columns = Callable[[Chunk], Matrix]

_MAX_STEPS = 100


def linear_columns(chunk: Chunk) -> Matrix:
    return chunk.linear


def constant_column(chunk: Chunk) -> np.ndarray:
    return np.ones((len(chunk), 1))


class GLMSums(NamedTuple):
    loss: float
    pearson: float
    score: np.ndarray
    information: np.ndarray


def pearson_sum(weight: np.ndarray, score: np.ndarray, information: np.ndarray) -> float:
    return float(weight @ (score**2 / np.maximum(information, 1e-300)))


def _sums(chunk: Chunk, model: Quasilikelihood, columns: Columns, beta: np.ndarray) -> GLMSums:
    design, offset = columns(chunk), chunk.sample.covariates.offset
    u = design @ beta if offset is None else design @ beta + offset
    if model.canonical and u[0] == u[-1] and not np.ptp(u):
        u = u[:1]  # the link is then evaluated only once
    loss, score, information = model.working(u, chunk.y)
    return GLMSums(
        chunk.weight @ loss,
        pearson_sum(chunk.weight, score, information),
        (chunk.weight * score) @ design,
        weighted_products(design, chunk.weight * information, design),
    )


class GLMFit(NamedTuple):
    beta: np.ndarray
    sums: GLMSums
    runaway: np.ndarray | None  # the direction in which the fit leaves for infinity, if it does


def fit_glm(
    rows: Rows,
    model: Quasilikelihood,
    columns: Columns,
    starts: Sequence[np.ndarray],
    *,
    tolerance: float,
    ridge: np.ndarray | None = None,
    negligible: float = 0.0,
    known: GLMSums | None = None,
) -> GLMFit:
    """Fisher scoring from the first of `starts` that is inside the link's domain.

    Columns are of size one, so `tolerance` bounds the last change in the predictor. A step that
    is larger, yet gains less than `negligible`, marks a fit with no finite maximum. `known` are the
    sums at the first start. Those that are returned may be from before a last, small step.
    """
    for beta in starts:
        sums, known = known or rows.total(_sums, model, columns, beta), None
        if _finite(sums):
            break
    else:
        raise ValueError(
            f"No starting values lie inside the domain of the {type(model.link).__name__} link. "
            "Check the response and the offset, or use another link."
        )
    ridge = np.zeros(len(beta)) if ridge is None else ridge
    previous, rough = np.inf, columns is linear_columns and model.radius is not None
    for _ in range(_MAX_STEPS):
        gradient = sums.score - ridge * beta
        step = factorize(sums.information, ridge).solve(gradient)
        if model.quadratic and np.abs(step).max(initial=0) > tolerance:
            # A pass is needed only if most of the sum of squares would cancel.
            fall = step @ (2 * sums.score - sums.information @ step)
            if not fall < 0.99 * sums.pearson:
                return GLMFit(beta + step, rows.total(_sums, model, columns, beta + step), None)
            score = sums.score - sums.information @ step
            moved = GLMSums(sums.loss - fall / 2, sums.pearson - fall, score, sums.information)
            return GLMFit(beta + step, moved, None)
        if (length := np.abs(step).max(initial=0)) <= tolerance:
            break
        # Steps towards a finite maximum shrink fast; those of a runaway keep their length.
        if gradient @ step < negligible and length > previous / 2:
            return GLMFit(beta, sums, step)
        if rough and 4 * length < previous < np.inf and length**2 < tolerance * previous:
            return GLMFit(beta + step, sums, None)  # the next would be within the tolerance
        previous = length
        before = sums.loss + ridge @ beta**2 / 2
        for size in 0.5 ** np.arange(20):
            trial = beta + size * step
            after = rows.total(_sums, model, columns, trial)
            if _finite(after) and after.loss + ridge @ trial**2 / 2 <= before + 1e-14 * abs(before):
                beta, sums = trial, after
                break
        else:
            break
    return GLMFit(beta, sums, None)


def _finite(sums: GLMSums) -> bool:
    return bool(np.isfinite(sums.loss + sums.score.sum() + sums.information.sum()))
