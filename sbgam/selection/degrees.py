"""Smoothing that is held to a number of degrees of freedom, as by `df=` and `k=`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sbgam.selection.descent import Bounds, minimize
from sbgam.selection.restricted import Evaluation, Restricted
from sbgam.solver.linearize import Linearization
from sbgam.terms.protocol import Term

_TOLERANCE = 1e-4  # of the degrees of freedom, as a share of their target
_MAX_ROUNDS, _MAX_STEPS = 4, 40


class Degrees(NamedTuple):
    edf: float
    exact: bool  # otherwise it is only a limit

    def binds(self, edf: float) -> bool:
        return self.exact or edf > self.edf

    def reached(self, edf: float) -> bool:
        """Whether a term that it binds is near enough. A limit may not be passed."""
        return -_TOLERANCE < edf / self.edf - 1 < _TOLERANCE * self.exact + 1e-12


def stated_degrees(terms: Sequence[Term]) -> dict[int, Degrees]:
    """By position, what the formula says. For factor curves it speaks of one level's curve."""
    found = {}
    for j, term in enumerate(terms):
        df = term.options.df or term.options.max_df
        if df is not None:
            edf = (df + 1) * term.levels if term.levels else df
            found[j] = Degrees(edf, term.options.df is not None)
    return found


def constrained(
    criterion: Restricted,
    start: np.ndarray,
    bounds: Bounds,
    degrees: Mapping[int, Degrees],
    tolerance: float = 0.02,
) -> Evaluation:
    """The minimum, once each term in `degrees` has had its own parameters scaled to obey them."""
    point, binding = minimize(criterion, start, bounds, tolerance), dict[int, float]()
    for _ in range(_MAX_ROUNDS):
        binding |= {j: each.edf for j, each in degrees.items() if each.binds(point.edf(j))}
        if all(abs(point.edf(j) / edf - 1) < _TOLERANCE for j, edf in binding.items()):
            break
        point, held = _match(point, bounds, binding)
        point = minimize(
            criterion, point.smoothing, bounds.holding(held, point.smoothing), tolerance
        )
    return point


def corrected(
    working: Linearization, edf: np.ndarray, degrees: Mapping[int, Degrees]
) -> list[np.ndarray]:
    """Spans at which a fit whose terms have these `edf` would have those in `degrees`.

    A finished fit differs from its `working` model if it has the paper's curves or a binding shape.
    So that model is asked to change by the factor that the fit needs, of at most two.
    """
    criterion, space = Restricted(working), working.space
    point = criterion.at(np.concatenate(space.smoothing))
    terms, calibration = space.problem.terms, space.problem.calibration
    bounds = Bounds.of([each for term in terms for each in term.smoothing_parameters(calibration)])
    bounds = bounds.holding((bounds.power == 1) | (point.smoothing >= bounds.high), point.smoothing)
    targets = {
        j: point.edf(j) * np.clip(each.edf / max(edf[j], 1e-12), 0.5, 2)
        for j, each in degrees.items()
    }
    return criterion.split(_match(point, bounds, targets)[0].smoothing)


def _match(
    point: Evaluation, bounds: Bounds, targets: Mapping[int, float]
) -> tuple[Evaluation, np.ndarray]:
    """Newton's method on the log degrees of freedom. It also says which parameters to hold."""
    criterion = point.criterion
    directions = np.zeros((len(point.smoothing), len(targets)))
    orders, held = criterion.prior_precisions > 0, np.zeros(len(directions), dtype=bool)
    for k, j in enumerate(targets):
        part = criterion.parts[j]
        held[part] = orders[part]
        directions[part, k] = ((bounds.low < bounds.high) & ~orders)[part] / bounds.power[part]
        if criterion.space.problem.terms[j].levels:  # its variances are not a matter of smoothness
            directions[part, k] *= bounds.power[part] > 1
    if (loose := held & (point.smoothing < bounds.high)).any():
        # With too few degrees of freedom, the steepest gain spends them on the slowest waves.
        point = criterion.at(np.where(loose, bounds.high, point.smoothing))
    for _ in range(_MAX_STEPS):
        edf = np.maximum([point.edf(j) for j in targets], 1e-12)
        # Aim just below, so that a limit holds and one degree of freedom is the line itself.
        misses = np.log(edf / list(targets.values())) + _TOLERANCE / 10
        rates = point.shares * (1 - point.shares) @ point.rates @ directions / edf
        steps = np.clip(misses / np.maximum(rates, 1e-12), -3, 3)
        smoothing = np.clip(point.smoothing * np.exp(directions @ steps), bounds.low, bounds.high)
        if np.abs(misses).max() < _TOLERANCE / 100 or (smoothing == point.smoothing).all():
            break
        point = criterion.at(smoothing)
    return point, held | (directions.sum(axis=1) > 0)
