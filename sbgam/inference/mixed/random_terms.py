"""Intervals for variance components, and the test that a random term is not needed.

Both come from the restricted likelihood of the working model at the fit. The test is a likelihood
ratio, referred to the mixture of χ² that holds on a boundary (Self and Liang, 1987). It keeps the
fixed terms' smoothing as it is, but estimates ρ afresh, which can stand in for a random term.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from sbgam.inference.hypotheses import Outcome
from sbgam.inference.working import WorkingModels
from sbgam.passes.errors.serial import Errors
from sbgam.selection.descent import Bounds, minimize
from sbgam.selection.error_parameters import descend
from sbgam.selection.restricted import Evaluation, Restricted
from sbgam.solver.linearize import Linearization, in_other_space
from sbgam.solver.space import Space

# Information is taken no nearer to a zero variance than where it still has this many degrees of
# freedom a level, since it would be lost in rounding. It hardly changes over what is left.
_LEAST_SHARE = 1e-3
_STEP = 1e-4  # in a log parameter, for derivatives
_GONE = 1e9  # a parameter at which nothing is left of what it smooths
_VAGUEST_RHO = 4.0  # the variance of arctanh ρ where the likelihood is flat in it


class VarianceComponent(NamedTuple):
    """An estimated variance, with what its interval needs.

    The average of a level's rows has the variance `variance + noise`, whose estimate is nearly a
    multiple of χ² with `df` degrees of freedom. The interval is that sum's, less `noise`, so it can
    reach zero and is still finite there.
    """

    term: int
    name: str  # of a part of the term's variance; empty for the whole
    variance: float
    noise: float
    df: float

    def interval(self, alpha: float) -> tuple[float, float]:
        """For the standard deviation."""
        ends = self.df / special.chdtri(self.df, [alpha / 2, 1 - alpha / 2])
        low, high = np.sqrt(np.maximum((self.variance + self.noise) * ends - self.noise, 0))
        return float(low), float(high)


@dataclass(frozen=True)
class RandomTerms:
    models: WorkingModels

    @property
    def _space(self) -> Space:
        return self.models.priors.space

    @cached_property
    def _limits(self) -> Bounds:
        problem = self._space.problem
        return Bounds.of(
            [a for term in problem.terms for a in term.smoothing_parameters(problem.calibration)]
        )

    @cached_property
    def _point(self) -> Evaluation:
        smoothing = np.clip(
            np.concatenate(self._space.smoothing), self._limits.low, self._limits.high
        )
        return Restricted(self.models.priors).at(smoothing)

    @cached_property
    def _random(self) -> np.ndarray:
        """Which parameters are those of random terms."""
        components = self._space.components
        return np.concatenate([[c.term.levels > 0] * len(c.smoothing) for c in components])

    def _state_at(self, errors: Errors) -> Linearization:
        space = Space(replace(self._space.problem, errors=errors), self._space.components)
        return in_other_space(self.models.state, space)

    def _ratios(self, smoothing: np.ndarray) -> np.ndarray:
        """Each variance over the dispersion."""
        pairs = zip(self._space.components, self._point.criterion.split(smoothing), strict=True)
        return np.array(
            [v for c, own in pairs for v in replace(c, smoothing=own).variances().values()]
        )

    def _through_errors(self, scale: float) -> np.ndarray | float:
        """What estimating the errors' correlation adds to the squared error of each variance."""
        point, problem, errors = self._point, self._space.problem, self._space.problem.errors
        if not errors.estimated:
            return 0.0
        z, (low, high) = errors.coordinates, errors.bounds
        sizes = np.minimum(np.cosh(z) / np.sqrt(problem.nobs), 0.5)  # about their standard errors
        centre, steps = np.clip(z, low + sizes, high - sizes), np.diag(sizes)
        bounds = self._limits.holding(~self._random, point.smoothing)

        def profile(shift: np.ndarray | float) -> Evaluation:
            criterion = Restricted(self._state_at(errors.at(centre + shift)))
            return minimize(criterion, point.smoothing, bounds)

        middle, sides = profile(0.0), [(profile(-step), profile(step)) for step in steps]
        curvature = np.diag(
            [below.value - 2 * middle.value + above.value for below, above in sides]
        )
        for a, b in combinations(range(len(z)), 2):
            both = sum(
                profile(sign * (steps[a] + steps[b])).value - middle.value for sign in (-1, 1)
            )
            curvature[a, b] = curvature[b, a] = (both - curvature[a, a] - curvature[b, b]) / 2
        variances = np.array([[self._ratios(p.smoothing) * p.dispersion for p in s] for s in sides])
        slopes = (variances[:, 1] - variances[:, 0]).T / (2 * sizes) * scale / middle.dispersion
        values, vectors = np.linalg.eigh(curvature / np.outer(sizes, sizes))
        return (slopes @ vectors) ** 2 @ (1 / np.maximum(values / 2, 1 / _VAGUEST_RHO))

    def variance_components(self, scale: float) -> list[VarianceComponent]:
        point, limits, components = self._point, self._limits, self._space.components
        which, near = np.flatnonzero(self._random), point.smoothing.copy()
        power = limits.power[which]
        levels = np.concatenate([[c.term.levels] * len(c.smoothing) for c in components])[which]
        shares = np.abs(point.shares @ point.rates)[which] / power / levels
        near[which] *= np.clip(shares / _LEAST_SHARE, 1e-12, 1) ** (1 / power)
        moved = point.criterion.at(near) if (near != point.smoothing).any() else point

        # By variance and log parameter; and last by log φ, which scales them all.
        there, steps = self._ratios(near), np.exp(_STEP * np.eye(len(near))[which])
        slopes = np.column_stack([self._ratios(near * step) - there for step in steps]) / _STEP
        gradients = scale * np.column_stack([slopes, there])
        chosen = np.append((limits.low < limits.high)[which], point.estimates_dispersion)
        # A curve of the levels' own covariate competes with their variance, so its span counts too.
        inner = (limits.low < point.smoothing) & (point.smoothing < limits.high) & ~self._random
        used = np.append(np.append(which, len(near))[chosen], np.flatnonzero(inner))
        information, count = moved.information(), np.count_nonzero(chosen)
        covariance = _inverse(information[np.ix_(used, used)])[:count, :count]
        errors = np.einsum("vi,vi->v", gradients[:, chosen] @ covariance, gradients[:, chosen])
        errors = errors + self._through_errors(scale)
        # Turning a covariance's axes adds errors, taken to be those of a Wishart matrix.
        spreads = np.abs(gradients[:, chosen]) * np.sqrt(np.abs(covariance.diagonal()))
        turns = [bool(c.term.options.columns) for c in components for _ in c.smoothing]
        spreads *= np.append(np.array(turns)[which], False)[chosen]
        errors = errors + spreads.sum(axis=1) ** 2 - (spreads**2).sum(axis=1)

        # The share of a level's own mean that is signal, where the data have a say at all.
        weights = np.maximum(moved.shares @ moved.rates[:, which] ** 2, 1e-300)
        signal = np.clip(2 * information.diagonal()[which] / weights, 1e-12, 1)
        noises = scale * np.abs(slopes) / power @ (1 / signal - 1)
        with np.errstate(divide="ignore", invalid="ignore"):
            dfs = np.clip(2 * (scale * there + noises) ** 2 / errors, 0.5, 1e12)
        alive = ((point.smoothing < limits.high) | (limits.low == limits.high))[which]
        variances = scale * self._ratios(point.smoothing) * (slopes[:, alive] != 0).any(axis=1)
        names = [(j, name) for j, each in enumerate(components) for name in each.variances()]
        numbers = np.column_stack([variances, noises, np.nan_to_num(dfs, nan=0.5)]).tolist()
        return [VarianceComponent(*name, *own) for name, own in zip(names, numbers, strict=True)]

    def tests(self) -> dict[int, Outcome]:
        """Restricted likelihood ratio tests, against the mixture of χ² that holds on a boundary."""
        criterion, smoothing, outcomes = self._point.criterion, self._point.smoothing, {}
        bounds = self._limits.holding(~self._random | (self._limits.power > 1), smoothing)
        # Effects that are fitted without shrinking are tested as if they were random.
        free = self._random & (bounds.power == 1) & (bounds.low == bounds.high) & (smoothing < 1e-6)
        bounds.high[free] = _GONE
        point = minimize(criterion, smoothing, bounds)
        for j, term in enumerate(self._space.problem.terms):
            if term.levels:
                part, start = criterion.parts[j], point.smoothing.copy()
                start[part] = _GONE
                statistic = max(self._least(start, bounds.holding(part, start)) - point.value, 0.0)
                count = part.stop - part.start
                count += math.comb(len(term.options.columns), 2)  # its correlations
                df = np.arange(1, count + 1)
                tail = stats.binom.pmf(df, count, 0.5) @ special.chdtrc(df, statistic)
                outcomes[j] = Outcome(statistic, count, float(tail) if statistic > 1e-5 else 1.0)
        return outcomes

    def _least(self, start: np.ndarray, bounds: Bounds) -> float:
        """The criterion's least value, over the errors' correlation too if that is estimated."""
        held = minimize(self._point.criterion, start, bounds, 0.01)
        if not (errors := self._space.problem.errors).estimated:
            return held.value

        def profile(state: Linearization) -> Evaluation:
            return minimize(Restricted(state), held.smoothing, bounds, 0.01)

        return min(held.value, descend(self._state_at, profile, errors))


def _inverse(information: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.abs(information.diagonal())) + 1e-100
    sizes = np.outer(size, size)
    return np.linalg.inv(information / sizes + 1e-9 * np.eye(len(size))) / sizes
