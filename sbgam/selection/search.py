"""The search for everything that the criterion of `selection.laplace` chooses.

In each round the working model proposes spans, orders, variances and ρ. The step is taken if it
improves the criterion itself; otherwise the next proposal must stay within a smaller region. A term
whose span has fallen is given more waves, and a family's own parameter is brought up to date. Once
the rounds settle, the residuals are scanned for detail that belongs to another optimum, and each
curve proposes local bandwidths. Those steps are judged in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgam.selection.covariances import best_covariance, with_covariance
from sbgam.selection.degrees import Degrees, constrained
from sbgam.selection.descent import Bounds, minimize
from sbgam.selection.dropping import trial_smoothing, worth_dropping, worth_recalling
from sbgam.selection.error_parameters import best_correlation
from sbgam.selection.family_parameter import update_parameter
from sbgam.selection.laplace import TOLERANCE, advance, at_mode, expansion, improvement, relinearize
from sbgam.selection.local_bandwidths import localized
from sbgam.selection.residuals import (
    BinnedResiduals,
    binned_residuals,
    line_predictor,
    line_residuals,
)
from sbgam.selection.restricted import Evaluation, Restricted, dispersion_range
from sbgam.selection.start import first_state, widened
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.problem import Problem
from sbgam.solver.reuse import inherit
from sbgam.solver.space import Space
from sbgam.terms.protocol import DROPPED, Component

MAX_ROUNDS = 60
# Rounds stop when the fit moves by this share of its standard error, and the family's parameter,
# which the smoothing hardly feels, by that share of its own.
_SETTLED, _PARAMETER_SETTLED = 0.02, 0.5
_COVARIANCE_SETTLED = _SETTLED**2  # the same, as a fall in the criterion
WORTHWHILE = 0.1  # the fall in the criterion for which local bandwidths get another round
_FIRST_RADIUS = 3.0  # in the log penalties, of the region after a step has been refused
_SCREENING_STEPS = 5  # of Newton's method; each changes a penalty by up to twenty times
_FIRST_SPAN = 0.075  # the narrowest to start from: what a line leaves is no guide to fine detail
_FINER = 0.7  # a scan's span is tried if it is below this share of the chosen one


class Selection(NamedTuple):
    """The priors at the chosen parameters, a fit that is near theirs, and the values to report."""

    space: Space
    vector: np.ndarray
    smoothing: list[np.ndarray]
    edf: list[float]
    residuals: BinnedResiduals
    failure: str | None


class _Search:
    def __init__(
        self, problem: Problem, degrees: Mapping[int, Degrees], report: Callable[[str], None]
    ) -> None:
        self.problem, self.degrees, self.report = problem, degrees, report
        by_term = [term.smoothing_parameters(problem.calibration) for term in problem.terms]
        self.limits = [each for own in by_term for each in own]
        self.counts = np.cumsum([len(own) for own in by_term], dtype=int)
        self.orders = np.array([each.prior_sd < np.inf for each in self.limits], dtype=bool)
        self.starts = np.array([each.start for each in self.limits])
        self.bounds = self.whole = Bounds.of(self.limits)
        self.rounds, self.converged = 0, True
        select = problem.statement.select
        self.shrinking = [j for j, term in enumerate(problem.terms) if term.shrinks(select)]
        self.stated, self.dropped, self.recalled = degrees, list[int](), list[int]()

    def drop(self, terms: Sequence[int]) -> None:
        """Hold these terms, and those dropped before, where nothing is left of them."""
        self.dropped += terms
        self.degrees = {j: d for j, d in self.stated.items() if j not in self.dropped}
        owners = np.searchsorted(self.counts, np.arange(len(self.limits)), side="right")
        gone = np.where(self.orders, self.starts, self.whole.high)
        self.bounds = self.whole.holding(np.isin(owners, self.dropped), gone)

    def weak(self, point: Evaluation) -> list[int]:
        kept = [j for j in self.shrinking if j not in self.dropped]
        found = worth_dropping(point, kept, len(self.shrinking))
        return [j for j in found if j not in self.recalled]

    def pruned(self, point: Evaluation) -> Evaluation:
        """The minimum with just the terms that are worth keeping."""
        while self.shrinking:
            smoothing, parts = point.smoothing.copy(), point.criterion.parts
            trials = {j: trial_smoothing(self.limits[parts[j]]) for j in self.dropped}
            if weak := self.weak(point):
                self.drop(weak)
            elif trials and (found := worth_recalling(point, trials, len(self.shrinking))):
                j, smoothing[parts[found[0]]] = found
                self.dropped.remove(j)
                self.recalled.append(j)
                self.drop([])
            else:
                break
            space = self.priors(np.clip(smoothing, *self.bounds[:2]), point.criterion.space)
            # A step is forced, since under separation the weights are too small to call for one.
            point = self.settle(self.step(_moved(point, space, to_mode=False)))
        return point

    def priors(self, smoothing: np.ndarray, earlier: Space) -> Space:
        problem, parts = earlier.problem, np.split(smoothing, self.counts)
        triples = zip(problem.terms, parts, earlier.components, strict=False)
        return earlier.at([term.prior(own, problem.calibration, old) for term, own, old in triples])

    def finer(
        self, smoothing: np.ndarray, residuals: BinnedResiduals, least: float = 0.0
    ) -> np.ndarray:
        """`smoothing`, lowered where the residuals about a fit show more detail."""
        problem, smoothing = self.problem, smoothing.copy()
        pearson, scores, weights, *_ = residuals
        dispersion = np.clip(pearson / problem.nobs, *dispersion_range(problem))
        if pearson < 1e-20 * problem.null_pearson:  # the residuals are rounding error
            return smoothing
        for j, own in enumerate(np.split(smoothing, self.counts)[:-1]):
            spans = problem.terms[j].finer_start(scores[j], dispersion * weights[j].sum())
            if spans is not None:
                spans = np.maximum(spans, 1 / self.degrees[j].edf if j in self.degrees else least)
                own[: len(spans)] = np.where(
                    spans < _FINER * own[: len(spans)], spans, own[: len(spans)]
                )
        return np.clip(smoothing, self.bounds.low, self.bounds.high)

    def propose(self, here: Evaluation, radius: float = np.inf) -> Evaluation:
        """The minimum of the working model within `radius`, as far as its bases can tell."""
        state = here.criterion.state
        least = np.concatenate([[], *(each.least_smoothing for each in state.space.components)])
        bounds = self.bounds._replace(low=np.clip(least, self.bounds.low, self.bounds.high))
        bounds = bounds.within(radius, here.smoothing)
        if not state.space.problem.errors.estimated:
            return constrained(here.criterion, here.smoothing, bounds, self.degrees)

        def best(other: Linearization, start: np.ndarray) -> Evaluation:
            # What has vanished at one ρ has next to no gradient to bring it back at another.
            start = np.where(start < self.bounds.high, start, self.starts)
            return constrained(Restricted(other), start, bounds, self.degrees)

        return best_correlation(state, here.smoothing, best)

    def step(self, proposal: Evaluation, share: float = 1.0) -> Evaluation:
        """The criterion itself at a proposal."""
        state = proposal.criterion.state
        space = self.priors(proposal.smoothing, state.space)
        target = state.vector + share * (proposal.vector - state.vector)
        return expansion(at_mode(advance(state, space, target), proposal.dispersion))

    def settle(self, here: Evaluation) -> Evaluation:
        """The nearest optimum of the spans, orders, variances, ρ and family's parameter."""
        model, errors = self.problem.model, self.problem.errors
        correlated = [j for j, term in enumerate(self.problem.terms) if term.options.columns[1:]]
        radius, share, last = np.inf, 1.0, np.inf
        moved = model.parameter is not None or bool(correlated)
        for _ in range(MAX_ROUNDS):
            self.rounds += 1
            self.report(f"smoothing, round {self.rounds}")
            proposal, state = self.propose(here, radius), here.criterion.state
            grown = self.priors(proposal.smoothing, state.space).memory is not state.space.memory
            move = proposal.vector - (state.vector if errors.correlated else here.vector)
            square = move @ (state.weights.gram @ move) / proposal.dispersion
            settled = model.quadratic or square <= _SETTLED**2 * proposal.shares.sum()
            if settled and not (grown or moved):
                return proposal
            if errors.correlated and square >= last and not model.quadratic:
                share /= 2  # there is no criterion, and moves that do not shrink are alternating
            trial, last = self.step(proposal, share), square
            # A step that promises nothing is made to meet `df=`, or for more waves.
            promising = here.value - proposal.value > 0 and not settled and not errors.correlated
            if promising and not improvement(here, trial) > 0:
                length = np.abs(np.log(proposal.smoothing / here.smoothing)) * self.bounds.power
                radius = min(length.max(initial=0) / 3, _FIRST_RADIUS)
                continue
            here, radius, moved = trial, 2 * radius, False
            if model.parameter is not None:
                here, moved = self.with_parameter(here)
            for j in correlated:
                here, fall = _turned(here, j)
                moved |= fall > _COVARIANCE_SETTLED
        self.converged = False
        return here

    def with_parameter(self, here: Evaluation) -> tuple[Evaluation, bool]:
        """At the family's best parameter, and whether that has moved far."""
        space, problem = here.criterion.space, here.criterion.space.problem
        edf = [here.edf(j) for j in range(len(problem.terms))]
        update = update_parameter(problem, space.predictor(here.criterion.state.vector), edf)
        self.problem = update.problem
        other = self.priors(here.smoothing, Space(self.problem, space.components))
        return _moved(here, other), update.errors > _PARAMETER_SETTLED

    def begin(self, start: np.ndarray | None, near: Selection | None) -> Evaluation:
        problem = self.problem
        if problem.model.parameter is not None and near is None:
            lines = line_predictor(problem, problem.first_lines)
            update = update_parameter(problem, lines, np.zeros(len(problem.terms)))
            problem = self.problem = update.problem
        scanned = False
        if start is None:
            start = self.starts
            # Until they are fitted, correlated errors and the effects of groups look like detail.
            if not (problem.errors.correlated or any(problem.statement.levels)):
                start, scanned = self.finer(start, line_residuals(problem), _FIRST_SPAN), True
        start = np.clip(start, self.bounds.low, self.bounds.high)
        parts, components = np.split(start, self.counts), []
        for j, term in enumerate(problem.terms):
            # Only local bandwidths are taken over, since the earlier basis may be far too large.
            earlier = near.space.components[j] if near and near.space.components[j].cost else None
            components.append(term.prior(parts[j], problem.calibration, earlier))
        space, state = Space(problem, tuple(components)), None
        if scanned and (wider := widened(space)) is not None:
            start = np.clip(np.concatenate(wider), self.bounds.low, self.bounds.high)
            space = self.priors(start, space)
        if near and len(near.smoothing) == len(components):
            state = linearize(space, space.carry(near.space, near.vector))
        state = state if state and state.finite else first_state(space)
        if len(self.shrinking) > 1 and space.design.fixed_count > problem.nobs:
            # With more coefficients than rows, the way to the minimum leads towards interpolation.
            rough = minimize(Restricted(state), start, self.bounds, steps=_SCREENING_STEPS)
            self.drop(self.weak(rough))
            state = replace(state, space=self.priors(np.clip(start, *self.bounds[:2]), space))
        dispersion = np.clip(state.pearson / problem.nobs, *dispersion_range(problem))
        return expansion(at_mode(state, dispersion))

    def rescanned(self, point: Evaluation, residuals: BinnedResiduals) -> Evaluation:
        """Another optimum with more detail, if the residuals or a term suggest a better one."""
        space = point.criterion.space
        starts = [each.second_start for each in self.priors(point.smoothing, space).components]
        finer = self.finer(np.concatenate([[], *starts]), residuals)
        if not (finer < point.smoothing).any():
            return point
        if space.problem.errors.estimated:  # ρ may have taken the detail
            errors = space.problem.errors.at(0.0)
            space = Space(replace(space.problem, errors=errors), space.components)
        start = _moved(point, self.priors(finer, space), to_mode=False)
        proposal = self.propose(start)
        trial = proposal if space.problem.errors.correlated else self.step(proposal)
        if not improvement(point, trial) > WORTHWHILE:
            return point
        return self.pruned(self.settle(trial))

    def binds(self, point: Evaluation, j: int) -> bool:
        return j in self.degrees and self.degrees[j].binds(1.01 * point.edf(j))

    def with_local_bandwidths(self, point: Evaluation) -> Evaluation:
        """A curve that is held to a number of degrees of freedom keeps those that it has."""
        for _ in range(MAX_ROUNDS):
            space = self.priors(point.smoothing, point.criterion.space)
            found: dict[int, tuple[float, Component]] = {}
            for j in range(len(space.components)):
                if not self.binds(point, j) and (own := localized(point, j)) and own[0] > TOLERANCE:
                    found[j] = own
            if not found or not (trial := self.with_components(point, space, found)):
                return point
            point = self.settle(trial)
            same = point.criterion.space.size == space.size
            if same and max(fall for fall, _ in found.values()) < WORTHWHILE:
                return point
        self.converged = False
        return point

    def with_components(
        self, point: Evaluation, space: Space, found: Mapping[int, tuple[float, Component]]
    ) -> Evaluation | None:
        """With all these terms replaced, or else the most promising, if the criterion agrees."""
        components = [found[j][1] if j in found else c for j, c in enumerate(space.components)]
        if improvement(point, trial := _moved(point, space.at(components))) > 0:
            return trial
        best = max(found, key=lambda j: found[j][0])
        return self.with_components(point, space, {best: found[best]}) if len(found) > 1 else None

    def rounded(self, point: Evaluation) -> Evaluation:
        """Spans to three digits, so that they can be typed in, and the variances at those spans."""
        bounds, smoothing, spans = self.bounds, point.smoothing.copy(), self.bounds.power > 1
        free = spans & (bounds.low < bounds.high)
        for j in self.degrees:
            free[point.criterion.parts[j]] &= not self.binds(point, j)
        smoothing[free] = np.maximum(
            [float(f"{span:.3g}") for span in smoothing[free]], bounds.low[free]
        )
        held = bounds.holding(spans | self.orders, smoothing)
        return minimize(point.criterion, smoothing, held, 1e-4)


def _moved(point: Evaluation, space: Space, to_mode: bool = True) -> Evaluation:
    """The criterion in another space of the same terms, starting from the same predictor."""
    earlier = point.criterion.state
    inherit(earlier.space, space)
    state = relinearize(space, space.carry(earlier.space, earlier.vector))
    state = state if state.finite else first_state(space)
    return expansion(at_mode(state, point.dispersion) if to_mode else state)


def _turned(point: Evaluation, j: int) -> tuple[Evaluation, float]:
    """With a better covariance for term j's effects, and the fall that this promised."""
    space = point.criterion.space
    (fall, covariance), components = best_covariance(point, j), list(space.components)
    for share in (1, 1 / 2, 1 / 4) if fall > 0 else ():
        between = share * covariance + (1 - share) * np.diag(1 / space.components[j].precision)
        components[j] = with_covariance(space.components[j], between)
        trial = _moved(point, space.at(components))
        if fall < TOLERANCE or improvement(point, trial) > 0:
            return trial, fall
    return point, 0.0


def _residuals(point: Evaluation) -> BinnedResiduals:
    space = point.criterion.space
    return binned_residuals(space.problem, space.predictor(point.vector))


def search(
    problem: Problem,
    degrees: Mapping[int, Degrees],
    report: Callable[[str], None] = lambda stage: None,
    near: Selection | None = None,
    *,
    keep_kernels: bool = False,
) -> Selection:
    """Choose what the formula leaves open. The problem of the space that is returned holds ρ.

    `near` is a choice for the same terms, and perhaps further ones, to start from. With
    `keep_kernels` its orders and local bandwidths are kept.
    """
    seeker, start = _Search(problem, degrees, report), None
    if near is not None:
        start = np.concatenate([[], *near.space.smoothing[: len(problem.terms)]])
        seeker.whole = seeker.whole.holding(seeker.orders & keep_kernels, start)
        seeker.drop([j for j in seeker.shrinking if near.space.components[j].dropped])
    point = seeker.pruned(seeker.settle(seeker.begin(start, near)))
    scanned, residuals = point, _residuals(point)
    point = seeker.rescanned(point, residuals)
    if not keep_kernels:
        point = seeker.with_local_bandwidths(point)
    residuals = residuals if point is scanned else _residuals(point)

    point = seeker.rounded(point)
    space, smoothing = point.criterion.space, point.smoothing.copy()
    for k, each in enumerate(seeker.limits):
        if each.limit is not None and each.low < each.high <= smoothing[k]:
            smoothing[k] = each.limit
    smoothing[seeker.counts[seeker.dropped] - 1] = DROPPED
    squares = point.coefficients**2 + point.dispersion * point.elimination.inverse_diagonal
    noise = point.dispersion / problem.calibration.information
    priors = seeker.priors(smoothing, space)
    reported = [
        term.settle(prior, squares[own[0]], noise / term.weight)
        if prior.size == own.shape[1]
        else prior.smoothing
        for term, prior, own in zip(problem.terms, priors.components, space.design.own, strict=True)
    ]
    edf = [point.edf(j) for j in range(len(problem.terms))]
    failure = None if seeker.converged else "the search for the smoothing did not settle"
    return Selection(priors, priors.carry(space, point.vector), reported, edf, residuals, failure)
