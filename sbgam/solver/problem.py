"""Everything about a fit that does not depend on the smoothing."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from sbgam.columns.arrays import Sample
from sbgam.families.loss import Loss
from sbgam.formula import SmoothTerm
from sbgam.passes.chunk import Chunk, Slots
from sbgam.passes.errors.serial import INDEPENDENT, Errors
from sbgam.passes.rows import Rows
from sbgam.passes.survey import Covariate, Survey, covariates_of, describe_terms, survey
from sbgam.smoothing.kernels import Kernel
from sbgam.smoothing.warp import Warp
from sbgam.solver.glm import GLMSums, fit_glm
from sbgam.solver.linear_block import (
    LinearBlock,
    Standardization,
    identify,
    refuse_collinear,
    with_block,
    with_lines,
)
from sbgam.solver.null_model import LIMITED_PRECISION, NullModel, fit_null
from sbgam.terms.margin import MAX_GRID_POINTS
from sbgam.terms.protocol import Calibration, Term

# Outside the largest grouping factor. A fit and its summary hold up to thirteen square matrices
# with this many columns, which is 3.7 GB.
MAX_COEFFICIENTS = 6000
# A separated column gets a normal prior with this standard deviation, in the predictor's units,
# on its effect from one end of its range to the other.
_SEPARATION_PRIOR = 10.0


@dataclass(frozen=True)
class Statement:
    """A model as it was stated, with its rows as they were read."""

    samples: Rows = field(repr=False)
    response: str
    linear_names: tuple[str, ...]
    linear_terms: tuple[str, ...]
    smooths: tuple[SmoothTerm, ...]
    levels: tuple[int, ...]  # by term, of its grouping factor; zero unless it is random
    model: Loss
    degree: int
    kernel: Kernel
    scale: float | None = None  # the dispersion, unless it is to be estimated
    stabilize: bool = True
    select: bool = False
    errors: Errors = INDEPENDENT  # with their parameter at its start, if that is estimated
    # By label and margin, scales t to keep, whatever the weights would make them.
    warps: Mapping[tuple[str, int], Warp] = field(default_factory=dict, repr=False)
    constraints: Literal["lifted", "imposed"] = "imposed"
    # For a family with several predictors: how many linear columns and terms each has, in order.
    counts: tuple[tuple[int, int], ...] = ()

    @property
    def predictors(self) -> list[np.ndarray]:
        """That of each linear column, and of each term. Terms past `counts` are in the first."""
        counts = self.counts or ((len(self.linear_names), len(self.smooths)),)
        columns, terms = (np.repeat(range(len(counts)), each) for each in zip(*counts, strict=True))
        return [columns, np.pad(terms, (0, len(self.smooths) - len(terms)))]


@dataclass(frozen=True)
class Problem:
    """The rows and terms of a model, with the scales that make tolerances free of units."""

    statement: Statement
    rows: Rows = field(repr=False)
    model: Loss
    slots: Slots
    block: LinearBlock
    totals: Survey
    null: NullModel
    constant_fit: np.ndarray  # that model, and the GLM, in the linear block
    glm_fit: np.ndarray
    ridge: np.ndarray  # the precisions of weak priors on columns of the linear block
    errors: Errors
    separated: tuple[str, ...] = ()  # the terms that have one because they separate the response
    glm_sound: bool = True  # a straight line through a long tail can give some rows absurd means
    # Sums that may serve the problems made from this one. Whoever reads them checks that they do.
    memory: dict[str, Any] = field(default_factory=dict, repr=False, compare=False)

    @property
    def information(self) -> float:
        """The total working weight of the first predictor, in the model with constants alone."""
        return float(self.null.information[0])

    @property
    def unit(self) -> float:
        """The spread of that model's working residuals: the natural size of the predictor."""
        return self.null.unit

    @property
    def units(self) -> np.ndarray:
        """That of each predictor."""
        return self.unit * self.null.relative**-0.5

    @property
    def first_lines(self) -> np.ndarray:
        """Where selection starts."""
        return self.glm_fit if self.glm_sound else self.constant_fit

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.slots.terms

    @property
    def nobs(self) -> float:
        return self.totals.nobs

    @property
    def binary(self) -> bool:
        return self.model.binomial and not self.totals.not_binary

    @property
    def observation(self) -> float:
        """The working weight of an average observation. With a known scale, a trial is one."""
        trials = self.model.binomial and self.statement.scale is not None
        return self.information / (max(self.nobs, self.totals.weight) if trials else self.nobs)

    @property
    def null_pearson(self) -> float:
        return self.information * self.unit**2

    @property
    def separation_ridge(self) -> float:
        """A weak prior precision if some responses are at the end of their range, or else zero."""
        model, responses = self.model, self.totals.y_range
        if not model.separable(float(responses.low), float(responses.high)):
            return 0.0
        if not model.has_dispersion:  # its predictor may be in the units of the response
            return self.observation / _SEPARATION_PRIOR**2
        known = model.known_scale and self.statement.scale is not None
        return min(self.observation * self.unit**2, 1.0 if known else np.inf) / _SEPARATION_PRIOR**2

    @cached_property
    def calibration(self) -> Calibration:
        statement = self.statement
        return Calibration(
            information=self.information / self.totals.weight,
            observation=self.observation,
            stabilizer=self.model.stabilizer,
            ridge=self.separation_ridge * statement.stabilize,
            most_points=max(MAX_GRID_POINTS // max(len(self.terms), 1), 41),
            stabilize=statement.stabilize,
            select=statement.select,
            most_coefficients=(MAX_COEFFICIENTS - self.block.size) // max(len(self.terms), 1),
        )


def prepare(statement: Statement, fine: Collection[int] = ()) -> Problem:
    """Check the rows, bin them, and fit the constant model and the GLM.

    The terms at the positions in `fine` get more bins than usual.
    """
    samples, smooths, model = statement.samples, statement.smooths, statement.model
    wanted = covariates_of(smooths, fine)
    totals = survey(samples, smooths, wanted)
    if fault := model.response_problem(float(totals.y_range.low), float(totals.y_range.high)):
        raise ValueError(f"The response {statement.response} {fault}.")
    size = max(-totals.y_range.low, totals.y_range.high)
    if size and not 1e-140 < size < 1e140:  # its squares must be representable
        raise ValueError(
            f"The response {statement.response} has values of size {size:g}. Rescale it."
        )
    null = fit_null(samples, model, totals)
    terms, columns = _terms(statement, wanted, totals, null), statement.predictors[0]
    slots = Slots(terms, _joined_terms(statement))
    scaling = Standardization.of(totals, columns, null.relative**-0.5)
    rows = samples.map(_encode, slots, scaling).kept()
    # Where every row has the same working weight, the GLM's first step needs no pass of its own.
    alike = model.has_dispersion and not (totals.offset_range.low or totals.offset_range.high)
    scores = partial(_constant_scores, model if alike else None, null.levels)
    names = statement.linear_names, statement.linear_terms, columns, model.count
    block, products = identify(rows, terms, *names, scaling, statement.select, scores)
    rows = rows.map(with_block, block).kept() if block.uncentred or model.count > 1 else rows
    start, ridge = null.levels @ block.intercepts, _constant_ridge(model, block, null)
    problem = Problem(
        statement, rows, model, slots, block, totals, null, start, start, ridge, statement.errors
    )
    if not (alike and block.has_constant):
        return _fit_lines(problem, None)
    information = problem.information / totals.weight * products[:, :-1]
    return _fit_lines(problem, GLMSums(null.loss, null.pearson, products[:, -1], information))


def _constant_ridge(model: Loss, block: LinearBlock, null: NullModel) -> np.ndarray:
    """Priors on the constants that the likelihood alone may not hold.

    One that may be infinite needs a proper prior where a marginal likelihood integrates over it.
    One that a partial likelihood does not depend on is held near zero.
    """
    ridge = np.zeros(block.size)
    precisions = dict.fromkeys(model.limited if model.holds_limits else (), LIMITED_PRECISION)
    for k, precision in (precisions if model.by_rows else {0: null.information[0]}).items():
        if (square := block.intercepts[k] @ block.intercepts[k]) > 0:
            ridge += (block.intercepts[k] != 0) * precision / square
    for k, precision in model.priors.items():  # on its effect across its range
        held = (block.predictors == k) & (block.intercepts[k] == 0)
        held[block.param_count :] = False
        ridge += held * precision / null.relative[k]
    return ridge


def _constant_scores(model: Loss | None, level: np.ndarray, chunk: Chunk) -> np.ndarray:
    return np.zeros(len(chunk)) if model is None else model.score(level, chunk.y)


def _terms(
    statement: Statement, wanted: list[Covariate], totals: Survey, null: NullModel
) -> tuple[Term, ...]:
    predictors = statement.predictors[1].tolist()
    options = statement.kernel, statement.degree, statement.warps, predictors, null.relative
    return describe_terms(
        statement.samples, statement.smooths, statement.levels, wanted, totals, *options
    )


def with_more_bins(problem: Problem, fine: Collection[int]) -> Problem:
    """The terms at these positions get more bins. The linear block and the GLM do not change."""
    statement = problem.statement
    wanted = covariates_of(statement.smooths, fine)
    totals = survey(statement.samples, statement.smooths, wanted)
    found = _terms(statement, wanted, totals, problem.null)
    terms = tuple(found[j] if j in fine else term for j, term in enumerate(problem.terms))
    slots = replace(problem.slots, terms=terms)
    return replace(problem, slots=slots, rows=problem.rows.map(Chunk.rebinned, slots, fine).kept())


def with_model(problem: Problem, model: Loss) -> Problem:
    """The same rows and terms at another value of the family's parameter.

    The GLM is only a start, so it is kept.
    """
    statement = replace(problem.statement, model=model)
    null = fit_null(statement.samples, model, problem.totals, problem.null.levels)
    start = null.levels @ problem.block.intercepts
    return replace(problem, statement=statement, model=model, null=null, constant_fit=start)


def _joined_terms(statement: Statement) -> tuple[int, ...]:
    """The random terms whose levels the weights join, so that their equations are not in blocks."""
    if not statement.model.by_rows:
        return tuple(j for j, levels in enumerate(statement.levels) if levels)
    errors = statement.errors
    return statement.samples.total(_joined, errors) if errors.correlated else ()


def _joined(sample: Sample, errors: Errors) -> tuple[int, ...]:
    levels = enumerate(sample.covariates.groups)
    return tuple(j for j, g in levels if g is not None and errors.cross(g))


def _encode(sample: Sample, slots: Slots, scaling: Standardization) -> Chunk:
    return with_lines(Chunk.of(sample, slots, scaling.apply(sample.covariates.linear)))


def encoded(sample: Sample, slots: Slots, block: LinearBlock) -> Chunk:
    """Rows ready for a pass, once the linear block is known."""
    return with_block(_encode(sample, slots, block.scaling), block)


def _fit_lines(problem: Problem, first: GLMSums | None) -> Problem:
    """Fit the GLM, with a ridge on any term that is separated. `first` are its starting sums."""
    model, block, start, unit = problem.model, problem.block, problem.constant_fit, problem.unit
    owners, ridge = np.array(block.owners), problem.separation_ridge
    # There may be more lines that can vanish than rows. Each adds an observation to their ridge; a
    # line's column has a mean square of about a twelfth.
    shrinking = np.zeros(len(start), dtype=bool)
    shrinking[list(block.shrinking_constants.values())] = True
    for term, lines in zip(problem.terms, block.lines, strict=True):
        shrinking[lines] = term.shrinks(problem.statement.select)
    held = shrinking * shrinking.sum() * problem.observation / 12
    limited = np.isin(block.predictors, model.limited)
    constant = np.array([name.endswith("Intercept") for name in block.owners], dtype=bool)
    while True:
        fit = fit_glm(
            problem.rows,
            model,
            [start],
            tolerance=0.02 * min(unit, model.radius or unit),
            ridge=problem.ridge + held,
            negligible=1e-6 * ridge * (1 if model.has_dispersion else unit**2),
            known=first,
            rough=model.radius is not None,
        )
        if fit.runaway is None:
            if not model.by_rows:  # a column may be constant in every risk set
                refuse_collinear(fit.sums.information + np.diag(problem.ridge + held), block.owners)
            exact = model.quadratic or not model.has_dispersion
            sound = exact or fit.sums.pearson < 2 * problem.null_pearson
            return replace(problem, glm_fit=fit.beta, glm_sound=bool(sound))
        free = (problem.ridge == 0) & (limited | ~constant) & ~shrinking
        if not free.any():
            return problem
        culprit = owners == (name := owners[free][np.argmax(np.abs(fit.runaway[free]))])
        named = () if constant[culprit].any() else (str(name),)  # a limit has its own warning
        ridges = problem.ridge + culprit * ridge
        problem = replace(problem, ridge=ridges, separated=(*problem.separated, *named))
