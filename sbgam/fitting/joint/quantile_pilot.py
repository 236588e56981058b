"""The pilot fit that calibrates a quantile's loss, as in Fasiolo and others (2021).

A robust model of the location and the scale, each with the formula's terms, gives every row its
spread. Its standardised residuals then say how dense the responses are near the quantile.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from sbgam.columns.arrays import Covariates, Sample
from sbgam.columns.indicators import Matrix, weighted_products
from sbgam.families.builtin.quantile import Pilot, Quantile
from sbgam.fitting.estimate import Settings
from sbgam.fitting.joint.responses import Thinned, started
from sbgam.fitting.run import run
from sbgam.formula import SmoothTerm
from sbgam.inference.layout import Layout
from sbgam.inference.noise import Covariance
from sbgam.passes.chunk import row_weights
from sbgam.passes.errors.serial import INDEPENDENT
from sbgam.solver.problem import Statement, prepare


def calibrated(statement: Statement, family: Quantile, settings: Settings) -> Statement:
    """The statement with the calibrated loss, and with each row's spread beside its response."""
    samples, kept = statement.samples, _beside_a_constant(statement)
    y, (total, squares) = samples.total(_responses).values, samples.total(_weight_sums)
    size = squares / total  # of a variance weight; only their ratios count

    pilot = Pilot(y)
    both = replace(_pilot_terms(statement, kept), model=started(pilot, y))
    both = replace(both, samples=samples.map(_twice, kept, size))
    plain = replace(settings, start="constant", bandwidth_method="reml", covariance=Covariance())
    analysis = run(prepare(both), plain).analysis(1.0, plain.covariance)
    edf = len(statement.linear_names) + analysis.edf[: len(statement.smooths)].sum()

    fit = kept, analysis.layout, analysis.estimate
    found = samples.total(_standardized, *fit)
    residuals, spreads = found.values.T
    # Where the responses are tied the pilot's spread is at its floor, and they have no density.
    weights = found.weights * pilot.untied(spreads)
    family = family._calibrated(residuals, weights, max(edf, 1) * size / total, size)
    return replace(statement, samples=samples.map(_with_spreads, *fit), model=started(family, y))


def _pilot_terms(statement: Statement, kept: np.ndarray) -> Statement:
    """An intercept, the `kept` linear columns and all the terms, for the location and the scale."""
    prefixes = "", "scale: "
    names, terms = (
        tuple(prefix + name for prefix in prefixes for name in ["Intercept", *each[kept]])
        for each in map(np.array, (statement.linear_names, statement.linear_terms))
    )
    return replace(
        statement,
        linear_names=names,
        linear_terms=terms,
        smooths=tuple(_free(term, prefix) for prefix in prefixes for term in statement.smooths),
        levels=statement.levels * 2,
        stabilize=True,
        errors=INDEPENDENT,
        counts=((len(kept) + 1, len(statement.smooths)),) * 2,
    )


def _responses(sample: Sample) -> Thinned:
    return Thinned.of(sample.y)


def _weight_sums(sample: Sample) -> np.ndarray:
    """Of the variance weights and of their squares, with each row as often as its frequency."""
    weights = row_weights(sample)
    weights = np.ones(len(sample)) if weights is None else weights
    squares = weights if sample.var_weights is None else weights * sample.var_weights
    return np.array([weights.sum(), squares.sum()])


def _free(term: SmoothTerm, prefix: str) -> SmoothTerm:
    """The term with its smoothing left to the data. The options are meant for the quantile."""
    margins = tuple(_free(margin, prefix) for margin in term.margins)
    term = replace(term, label=prefix + term.label, margins=margins, adaptive=True, shape=())
    return replace(term, bw=None, span=None, gridsize=None, df=None)


def _with_constant(linear: Matrix) -> Matrix:
    one = np.ones((linear.shape[0], 1))
    if sparse.issparse(linear):
        return sparse.csr_array(sparse.hstack([sparse.csr_array(one), linear], "csr"))
    return np.hstack([one, linear])


def _products(sample: Sample) -> np.ndarray:
    columns = _with_constant(sample.covariates.linear)
    return weighted_products(columns, np.ones(len(sample)), columns)


def _beside_a_constant(statement: Statement) -> np.ndarray:
    """The linear columns that are needed once there is an intercept, as the pilot must have."""
    names = np.array(statement.linear_names, dtype=str)
    if "Intercept" in names or not len(names):
        return np.flatnonzero(names != "Intercept")
    products = statement.samples.total(_products)
    sizes = np.sqrt(products.diagonal()) + 1e-150
    products = products / np.outer(sizes, sizes)
    fit = np.linalg.lstsq(products[1:, 1:], products[1:, 0], rcond=None)[0]
    spanned = fit @ products[1:, 0] > 1 - 1e-9
    return np.delete(np.arange(len(names)), [np.argmax(np.abs(fit))] * bool(spanned))


def _twice(sample: Sample, kept: np.ndarray, size: float = 1.0) -> Sample:
    """With the right-hand side once for the location and once for the scale."""
    own = sample.covariates
    linear = _with_constant(own.linear[:, kept])
    stack = sparse.hstack if sparse.issparse(linear) else np.hstack
    linear = stack([linear, linear])
    linear = sparse.csr_array(linear) if sparse.issparse(linear) else linear
    offset = None if own.offset is None else np.column_stack([own.offset, 0 * own.offset])
    covariates = Covariates(linear, own.x * 2, own.by * 2, offset, own.groups * 2)
    weights = None if sample.var_weights is None else sample.var_weights / size
    return replace(sample, covariates=covariates, var_weights=weights)


def _fitted(sample: Sample, kept: np.ndarray, layout: Layout, vector: np.ndarray) -> np.ndarray:
    """Each row's standardised residual and its spread."""
    location, scale = layout.predictor(vector, _twice(sample, kept).covariates)
    return np.column_stack([(sample.y - location) * np.exp(-scale), np.exp(scale)])


def _standardized(sample: Sample, *fit: Any) -> Thinned:
    return Thinned.of(_fitted(sample, *fit), row_weights(sample))


def _with_spreads(sample: Sample, *fit: Any) -> Sample:
    return replace(sample, y=np.column_stack([sample.y, _fitted(sample, *fit)[:, 1]]))
