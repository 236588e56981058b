"""Intervals for variance components, and the test that a random term is not needed."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sbgam.inference.hypotheses import Outcome
from sbgam.selection.descent import Bounds, minimize
from sbgam.selection.restricted import Restricted
from sbgam.solver.linearize import Linearization

# Information is taken no nearer to a zero variance than where it still has this many degrees of
# freedom a level, since it would be lost in rounding. It hardly changes over what is left.
_LEAST_SHARE = 1e-3


class VarianceComponent(NamedTuple):
    """A variance, with what its interval needs.

    The variance of a level's own mean is `variance + noise`. Its estimate is nearly a multiple of
    χ², which gives an interval that can reach zero and is still finite there.
    """

    term: int
    name: str  # which of the term's variances it is, if there are several
    variance: float
    noise: float
    df: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """For the standard deviation."""
        ends = self.df / special.chdtri(self.df, [alpha / 2, 1 - alpha / 2])
        low, high = np.sqrt(np.maximum((self.variance + self.noise) * ends - self.noise, 0))
        return float(low), float(high)


def _setting(state: Linearization) -> tuple[Restricted, Bounds, np.ndarray]:
    problem = state.space.problem
    bounds = Bounds.of(
        [each for term in problem.terms for each in term.amounts(problem.calibration)]
    )
    amounts = np.clip(np.concatenate(state.space.amounts), bounds.low, bounds.high)
    return Restricted(state), bounds, amounts


def variance_components(state: Linearization, scale: float) -> list[VarianceComponent]:
    """`state` has every term as a prior."""
    (criterion, bounds, amounts), space = _setting(state), state.space
    wanted = [
        (j, name, criterion.parts[j].start + k, ratio)
        for j, component in enumerate(space.components)
        for name, k, ratio in component.variances()
    ]
    which, near = [k for _, _, k, _ in wanted], amounts.copy()
    point = criterion.at(amounts)
    levels = np.array([space.problem.terms[j].levels for j, *_ in wanted])
    shares = np.abs(point.shares @ point.rates)[which] / bounds.power[which] / levels
    near[which] *= np.clip(shares / _LEAST_SHARE, 1e-12, 1) ** (1 / bounds.power[which])
    moved = criterion.at(near) if (near != amounts).any() else point
    used = which + [len(amounts)] * point.estimates_dispersion
    information = moved.information()[np.ix_(used, used)]
    size = np.sqrt(np.abs(information.diagonal())) + 1e-300
    covariance = np.linalg.inv(information / size / size[:, None] + 1e-9 * np.eye(len(size)))
    covariance /= size * size[:, None]

    found = []
    for place, (j, name, k, ratio) in enumerate(wanted):
        power, gradient = bounds.power[k], np.zeros(len(used))
        gradient[place], gradient[len(wanted) :] = -power, 1
        there = scale * ratio * (amounts[k] / near[k]) ** power
        # The share of a level's own mean that is signal, where the data have a say at all.
        own = moved.shares * np.abs(moved.rates[:, k])
        share = np.clip(own @ moved.shares / max(own.sum(), 1e-300), 1e-12, 1)
        df = 2 / (share**2 * gradient @ covariance @ gradient)
        variance = 0.0 if amounts[k] >= bounds.high[k] else scale * ratio
        found.append(VarianceComponent(j, name, variance, there * (1 / share - 1), max(df, 0.5)))
    return found


def test_random_terms(state: Linearization) -> dict[int, Outcome]:
    """Restricted likelihood ratio tests, against the mixture of χ² that holds on a boundary."""
    (criterion, bounds, amounts), outcomes = _setting(state), {}
    held = bounds.holding(bounds.power > 1, amounts)._replace(high=bounds.high)
    point = minimize(criterion, amounts, bounds.holding(bounds.power > 1, amounts))
    for j, term in enumerate(state.space.problem.terms):
        if term.levels:
            part, start = criterion.parts[j], point.amounts.copy()
            start[part] = bounds.high[part]
            null = minimize(criterion, start, held.holding(part, start), 0.1)
            count = int(np.count_nonzero((bounds.low < bounds.high)[part]))
            statistic, df = max(null.value - point.value, 0.0), np.arange(1, count + 1)
            tail = stats.binom.pmf(df, count, 0.5) @ special.chdtrc(df, statistic)
            outcomes[j] = Outcome(statistic, count, float(tail) if statistic > 1e-6 else 1.0)
    return outcomes
