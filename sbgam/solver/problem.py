"""Everything about a fit that does not depend on the bandwidths."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.families.quasilikelihood import Quasilikelihood, link_name
from sbgam.formula import Specification
from sbgam.passes.products import Products, products
from sbgam.passes.rows import Rows
from sbgam.passes.survey import Survey, covariate, describe_terms, row_weights, survey
from sbgam.smoothing.kernels import Kernel
from sbgam.solver.lines import (
    GLMFit,
    combination,
    constant_column,
    fit_glm,
    line_columns,
    refuse_collinear,
)
from sbgam.solver.matrices import Cholesky
from sbgam.terms.curve import Chunk, Predictor, Term

# A separated column gets a normal prior with this standard deviation, in the predictor's units,
# on its effect from one end of its range to the other.
_SEPARATION_PRIOR = 10.0


@dataclass(frozen=True)
class Design:
    """The linear columns, and how they share their constants with the curves.

    The *line columns* are the linear ones and then the straight line of each term in `lined`.
    Every curve is centred. Row j of `constants` gives, in line columns, the constant that curve j
    has given up. Where the formula has no such constant, as in `s(x, by=z)` without `z`, the term
    is in `carriers`: a linear column is added for it, and reported as part of the curve.
    """

    standardize: np.ndarray  # coefficients as the user sees them = standardize @ ours
    carriers: tuple[int, ...]
    lined: tuple[int, ...]
    constants: np.ndarray
    unity: np.ndarray  # the line coefficients that come nearest to the constant one
    owners: tuple[str, ...]  # the term of each line column
    has_constant: bool  # whether `unity` is exact

    @property
    def linear_count(self) -> int:
        return len(self.owners) - len(self.lined)


@dataclass(frozen=True)
class Problem:
    """The rows and terms of a model, with the scales that make tolerances free of units."""

    rows: Rows = field(repr=False)
    model: Quasilikelihood
    terms: tuple[Term, ...]
    degree: int
    design: Design
    totals: Survey
    null_level: float  # the predictor of the model with a constant alone
    null_loss: float  # that model's −Q per observation
    information: float  # its total working weight
    unit: float  # the spread of its working residuals: the natural size of the predictor
    constant_fit: np.ndarray  # that model, and the GLM, in line columns
    glm_fit: np.ndarray
    ridge: np.ndarray  # nonzero for the line columns of separated terms

    @property
    def nobs(self) -> float:
        return self.totals.nobs

    @property
    def binary(self) -> bool:
        return self.model.binomial and not self.totals.not_binary

    @property
    def observation(self) -> float:
        """The working weight of one average observation. A binomial trial counts as one."""
        count = max(self.nobs, self.totals.weight) if self.model.binomial else self.nobs
        return self.information / count

    @property
    def separated(self) -> list[str]:
        return list(dict.fromkeys(self.design.owners[k] for k in np.flatnonzero(self.ridge)))

    @cached_property
    def fixed_weights(self) -> Products | None:
        """The sums of the working weights, if those do not depend on the fit."""
        if not self.model.quadratic:
            return None
        return self.rows.total(_weight_sums, self.terms, self.nobs)

    def line_predictor(self, lines: np.ndarray) -> Predictor:
        count = self.design.linear_count
        rates = dict(zip(self.design.lined, lines[count:], strict=True))
        levels, slopes = [], []
        for j, term in enumerate(self.terms):
            rate = rates.get(j, 0.0)
            levels.append(rate * term.standardize(term.bins.values))
            slopes.append(np.full(len(term.bins), rate / term.ruler.length / np.sqrt(term.square)))
        return Predictor(lines[:count], levels, slopes)


def _weight_sums(chunk: Chunk, terms: Sequence[Term], nobs: float) -> Products:
    return products(chunk, terms, chunk.weight, nobs)


def prepare(
    samples: Rows, spec: Specification, model: Quasilikelihood, degree: int, kernel: Kernel
) -> Problem:
    """Check the rows, bin them, and fit the constant model and the GLM."""
    totals = survey(samples, spec.smooths)
    if fault := model.response_problem(float(totals.y_range.low), float(totals.y_range.high)):
        raise ValueError(f"The response {spec.response} {fault}.")
    size = max(-totals.y_range.low, totals.y_range.high)
    if size and not 1e-140 < size < 1e140:  # its squares must be representable
        raise ValueError(f"The response {spec.response} has values of size {size:g}. Rescale it.")
    terms = describe_terms(samples, spec.smooths, totals, kernel)

    low, high = totals.linear_range.low, totals.linear_range.high
    centre, spread = np.zeros(len(low)), np.maximum(np.abs(low), np.abs(high))
    constant = np.flatnonzero((low == high) & (spread > 0))
    if len(constant):
        centre = np.where(low == high, 0, totals.linear_sum / totals.weight)
        spread = np.where(low == high, spread, high - low)
    spread = np.where(spread > 0, spread, 1)
    standardize = np.diag(1 / spread)
    if len(constant):
        standardize[constant[0]] -= centre / spread / low[constant[0]]

    rows = samples.map(_encode, terms, centre, spread)
    design = _identify(rows, spec, terms, degree, standardize)
    if design.carriers:
        rows = rows.map(_add_carriers, terms, design.carriers)
    return _fit_lines(rows, model, terms, degree, design, totals)


def with_model(problem: Problem, model: Quasilikelihood) -> Problem:
    """The same rows and terms under another quasilikelihood."""
    return _fit_lines(
        problem.rows, model, problem.terms, problem.degree, problem.design, problem.totals
    )


def _encode(sample: Sample, terms: Sequence[Term], centre: np.ndarray, spread: np.ndarray) -> Chunk:
    x, codes, factors = [], [], []
    remainders: list[np.ndarray | None] = []
    for j, (term, by) in enumerate(zip(terms, sample.covariates.by, strict=True)):
        x.append(covariate(sample, j, term.options))
        code = term.bins.codes(x[j])
        codes.append(code if by is None else np.where(by != 0, code, len(term.bins)))
        factors.append(None if by is None or by.dtype == bool else by)
        if term.bins.exact:
            remainders.append(None)
        else:
            # A small part of one bin, for which single precision is plenty.
            remainder = (x[j] - term.bins.values.take(code)) / term.ruler.length
            remainders.append(remainder.astype(np.float32))
    weight = row_weights(sample)
    if weight is None:
        weight = np.ones(len(sample))
    linear = (sample.covariates.linear - centre) / spread
    return Chunk(sample, weight, linear, codes, x, remainders, factors)


def _multipliers(chunk: Chunk, terms: Sequence[Term], which: Sequence[int]) -> list[np.ndarray]:
    """What multiplies each of these curves, scaled to be of size one."""
    by = [np.ones(len(chunk)) if z is None else z for z in chunk.sample.covariates.by]
    return [by[j] / np.sqrt(terms[j].square) for j in which]


def _add_carriers(chunk: Chunk, terms: Sequence[Term], carriers: Sequence[int]) -> Chunk:
    return replace(
        chunk, linear=np.column_stack([chunk.linear, *_multipliers(chunk, terms, carriers)])
    )


def _gram(
    chunk: Chunk, terms: Sequence[Term], lined: Sequence[int], varying: Sequence[int]
) -> np.ndarray:
    extra = [np.ones(len(chunk)), *_multipliers(chunk, terms, varying)]
    columns = np.vstack([line_columns(chunk, terms, lined).T, *extra])
    return (columns * chunk.weight) @ columns.T


def _identify(
    rows: Rows, spec: Specification, terms: Sequence[Term], degree: int, standardize: np.ndarray
) -> Design:
    count = len(spec.linear_names)
    straight = [j for j, term in enumerate(terms) if not term.periodic]
    varying = [j for j, term in enumerate(terms) if term.options.by is not None]
    gram = rows.total(_gram, terms, straight, varying)
    one = count + len(straight)
    names = [*spec.linear_names, *(f"The straight line in {terms[j].label}" for j in straight)]
    refuse_collinear(gram[:one, :one], names)

    lined = straight if degree else []
    lines = list(range(count, count + len(lined)))
    linear, carriers = list(range(count)), []
    column = [one + 1 + varying.index(j) if j in varying else one for j in range(len(terms))]
    for j in range(len(terms)):
        if combination(gram, linear + lines, column[j]) is None:
            linear.append(column[j])
            carriers.append(j)
    basis = linear + lines
    solutions = Cholesky(gram[np.ix_(basis, basis)]).solve(gram[np.ix_(basis, [one, *column])]).T
    solutions[np.abs(solutions) < 1e-11] = 0
    sizes = np.sqrt([term.square for term in terms])
    owners = (*spec.linear_terms, *(terms[j].label for j in carriers + lined))
    constants = solutions[1:] * sizes[:, None]
    has_constant = combination(gram, basis, one) is not None
    return Design(
        standardize, tuple(carriers), tuple(lined), constants, solutions[0], owners, has_constant
    )


def _fit_constant(rows: Rows, model: Quasilikelihood, totals: Survey) -> tuple[GLMFit, float]:
    """The model with a constant alone, and the unit that it sets."""
    mean, offsets = totals.y_sum / totals.weight, totals.offset_range
    level = model.link(np.array([mean]))
    if link_name(model.link) == "Log" and mean > 0:
        level = np.log([mean])  # the link's own method stops at 2e-16
    if not (np.isfinite(level[0]) and np.isclose(model.mean(level)[0], mean, atol=0)):
        # A Gaussian response may have a mean that its link cannot reach.
        level = model.link(np.array([max(-totals.y_range.low, totals.y_range.high) / 10]))
    shifts = (totals.offset_sum / totals.weight, offsets.low, offsets.high)
    magnitude = abs(level[0]) + (model.radius or 0) + max(-offsets.low, offsets.high)
    starts = [level - shift for shift in shifts]
    fit = fit_glm(rows, model, constant_column, starts, tolerance=1e-11 * magnitude + 1e-300)
    information = fit.sums.information[0, 0]
    if not 0 < information < np.inf or not np.isfinite(fit.sums.pearson):
        raise ValueError(
            "The response or the offset is too large or too small to compute with. Rescale it."
        )
    return fit, max(np.sqrt(fit.sums.pearson / information), 1e-7 * magnitude) or 1.0


def _fit_lines(
    rows: Rows,
    model: Quasilikelihood,
    terms: tuple[Term, ...],
    degree: int,
    design: Design,
    totals: Survey,
) -> Problem:
    """Fit the constant model, and the GLM with a ridge on any term that is separated."""
    null, unit = _fit_constant(rows, model, totals)
    start = design.unity * null.beta[0]
    problem = Problem(
        rows,
        model,
        terms,
        degree,
        design,
        totals,
        null_level=float(null.beta[0]),
        null_loss=null.sums.loss / totals.nobs,
        information=float(null.sums.information[0, 0]),
        unit=unit,
        constant_fit=start,
        glm_fit=start,
        ridge=np.zeros(len(start)),
    )
    floor, ceiling = model.mean_range
    can_separate = model.radius is not None or model.binomial
    can_separate &= bool(totals.y_range.low <= floor or totals.y_range.high >= ceiling)
    dispersion = min(problem.observation * unit**2, 1.0 if model.known_scale else np.inf)
    owners = np.array(design.owners)
    while True:
        fit = fit_glm(
            rows,
            model,
            partial(line_columns, terms=terms, lined=design.lined),
            [start],
            tolerance=0.02 * min(unit, model.radius or unit),
            ridge=problem.ridge,
            negligible=1e-8 * dispersion if can_separate else 0.0,
        )
        if fit.runaway is None:
            return replace(problem, glm_fit=fit.beta)
        free = (problem.ridge == 0) & (owners != "Intercept")
        if not free.any():
            return problem
        culprit = owners == owners[free][np.argmax(np.abs(fit.runaway[free]))]
        problem = replace(
            problem, ridge=problem.ridge + culprit * dispersion / _SEPARATION_PRIOR**2
        )
