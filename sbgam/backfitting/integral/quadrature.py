"""Means under each row's product kernel, in time proportional to n·d.

Under row i's product kernel the predictor is u = base + Σⱼ Zⱼ, where the Zⱼ are independent:
Zⱼ is grid point g's local polynomial at the row's x, with probability K(x, g). So

1. `Spread` tabulates, by bin, the range and the cumulants of each Zⱼ about its mean;
2. a row's range and cumulants are sums of d table entries;
3. q₁(·, y) is interpolated at Chebyshev points over that range, and the polynomial with the
   moments gives the mean of every derivative of q₁;
4. those means are added up by bin;
5. dividing out Zⱼ's own moment series leaves the mean of q₁, and of −q₂, given Zⱼ.

The last Chebyshev coefficients measure the error. A row that misses the tolerance is done again
with more points. If it still misses, it is split on the term that spreads it most: one narrower
row per grid point of that term's window. Carried to the end, that is the literal product rule.
What error remains when splitting would cost too much is returned, so that the fit can say so.

Deviations of u are measured in `unit`s, which keeps their powers in range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sbgam.backfitting.integral import series
from sbgam.backfitting.local_polynomials import LocalPolynomials
from sbgam.families.loss import Loss
from sbgam.passes.operators import sums_by_code

# Past 16 points, step 5 loses more to rounding than the interpolation gains.
ORDERS = (4, 5, 6, 8, 10, 12, 16)
_BLOCK_ROWS = 2**16
_SPLIT_BUDGET = 1_000_000  # rows times terms that splitting may add to a chunk
# The sum of many bounded variables stays well inside its range: Hoeffding's bound, with the root
# of the sum of their squared reaches as its scale. Beyond this the polynomial extrapolates.
HOEFFDING = 2.2


class Spread:
    """How one term's Zⱼ varies about its mean, in each bin."""

    def __init__(self, smoother: LocalPolynomials, theta: np.ndarray, unit: float) -> None:
        self.weights = smoother.weights
        values = smoother.local_values(theta)
        self.mean = series.convolve_term(self.weights, values)
        self.deviations = np.where(self.weights > 0, values - self.mean, 0) / unit
        low, high = self.deviations.min(axis=0), self.deviations.max(axis=0)
        self.ranges = np.column_stack([(high + low) / 2, (high - low) / 2, np.maximum(-low, high)])
        self.ranges[:, 2] **= 2
        self._tables: dict[int, np.ndarray] = {}

    def table(self, order: int) -> np.ndarray:
        """By bin: the range's middle and half-width, the squared reach, then s·κₛ/s! from s = 2."""
        if order not in self._tables:
            moments = np.zeros((order + 1, len(self.mean)))
            power = self.weights * self.deviations
            moments[0], factorial = 1, 1.0
            for s in range(2, order + 1):
                power *= self.deviations
                factorial *= s
                moments[s] = power.sum(axis=0) / factorial
            rates = series.logarithm(moments)[1:]
            table = np.hstack([self.ranges, rates.T])
            self._tables[order] = np.vstack([table, np.zeros(order + 2)])  # for rows outside
        return self._tables[order]

    def condition(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From sums of the mean derivatives of q₁, banded sums of K·E[q₁ | g] and its slope."""
        order = len(sums)
        rates = np.zeros((order, sums.shape[1]))
        rates[1:] = -self.table(order)[:-1, 3:].T
        derivatives = series.shift(sums, series.exponential(rates[:-1]))
        coefficients = derivatives / np.cumprod([1.0, *range(1, order)])[:, None]
        value, slope = np.zeros((2, *self.deviations.shape))
        for coefficient in coefficients[::-1]:
            slope *= self.deviations
            slope += value
            value *= self.deviations
            value += coefficient
        return value * self.weights, slope * self.weights


class Points(NamedTuple):
    mean: np.ndarray
    y: np.ndarray
    weight: np.ndarray
    codes: list[np.ndarray]
    factors: list[np.ndarray | None]

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(
            self.mean[rows],
            self.y[rows],
            self.weight[rows],
            [codes[rows] for codes in self.codes],
            [None if factor is None else factor[rows] for factor in self.factors],
        )


@dataclass(frozen=True)
class ByBin:
    """One term's sums: mean derivatives of q₁ by order of rule, and what split rows gave."""

    derivatives: dict[int, np.ndarray]
    split: np.ndarray | float = 0.0  # (q₁ or its slope, window, bin)

    def __add__(self, other: "ByBin") -> "ByBin":
        a, b = self.derivatives, other.derivatives
        both = {order: a[order] + b[order] for order in a if order in b}
        return ByBin(a | b | both, self.split + other.split)


@dataclass(frozen=True)
class Section:
    """A loss along its first predictor. Its "response" has any other predictors as last columns."""

    model: Loss

    def pack(self, u: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first predictor, and that response."""
        return (u, y) if self.model.count == 1 else (u[0], np.column_stack([y, *u[1:]]))

    def _unpack(self, first: np.ndarray, packed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if (others := self.model.count - 1) == 0:
            return first, packed
        y = packed[:, 0] if packed.shape[1] == others + 1 else packed[:, :-others]
        return np.vstack([first, packed[:, -others:].T]), y

    def loss(self, first: np.ndarray, packed: np.ndarray) -> np.ndarray:
        return self.model.loss(*self._unpack(first, packed))

    def scores(self, points: np.ndarray, packed: np.ndarray) -> np.ndarray:
        """(predictor, point, row), at several values of the first predictor for each row."""
        if self.model.has_dispersion:  # a quasilikelihood takes them all at once
            return self.model.score(points, packed)[None]
        scores = [self.model.score(*self._unpack(first, packed)) for first in points]
        return np.stack([np.atleast_2d(each) for each in scores], axis=1)


@dataclass(frozen=True)
class Rule:
    model: Section
    spreads: Sequence[Spread]
    unit: float
    observation: float  # a typical −q₂
    order: int
    tolerance: float  # relative to a row's half-range


class Integrator:
    """Steps 2 to 4 for one chunk."""

    def __init__(self, rule: Rule) -> None:
        self.rule = rule
        self.sums = [ByBin({}) for _ in rule.spreads]
        self.error = 0.0
        self.budget = _SPLIT_BUDGET // max(len(rule.spreads), 1)

    def _gather(self, rows: Points, order: int) -> np.ndarray:
        total = np.zeros((len(rows.y), order + 2))
        for spread, codes, z in zip(self.rule.spreads, rows.codes, rows.factors, strict=True):
            entries = spread.table(order).take(codes, axis=0)
            if z is not None:
                entries *= np.vstack([z, np.abs(z), z * z, series.powers(z, order + 1)[2:]]).T
            total += entries
        return np.ascontiguousarray(total.T)

    def run_in_blocks(self, rows: Points) -> np.ndarray:
        """`run`, on as many rows at a time as stay in the cache."""
        blocks = (slice(first, first + _BLOCK_ROWS) for first in range(0, len(rows.y), _BLOCK_ROWS))
        return np.hstack([self.run(rows.take(block), self.rule.order) for block in blocks])

    def run(self, rows: Points, order: int) -> np.ndarray:
        """Each row's weight times its means of −Q, q₁, q₂·unit and any other predictors' scores."""
        rule, model = self.rule, self.rule.model
        gathered = self._gather(rows, order)
        middle, half = gathered[0], gathered[1]
        if len(rule.spreads) > HOEFFDING**2:
            bound = HOEFFDING * np.sqrt(gathered[2])
            low, high = np.maximum(middle - half, -bound), np.minimum(middle + half, bound)
            middle, half = (low + high) / 2, (high - low) / 2
        centre = rows.mean + rule.unit * middle
        gathered[2] = -middle
        moments = series.exponential(gathered[2:])

        # The range is never so narrow that rounding would spoil the polynomial's slope.
        half = np.maximum(half, 1e-6 + 1e-7 / rule.unit * np.abs(centre))
        nodes, to_chebyshev, to_derivatives = series.interpolation(order)
        points = np.multiply.outer(nodes * rule.unit, half)
        points += centre
        chebyshev, *_ = polynomials = to_chebyshev @ model.scores(points, rows.y)
        derivatives, *others = to_derivatives @ polynomials / series.powers(half, order)
        means = series.shift(derivatives, moments)
        loss = model.loss(centre, rows.y)
        loss -= rule.unit * series.convolve_term(derivatives, moments[1:])
        further = [series.convolve_term(each, moments[:order]) for each in others]
        result = np.array([loss, means[0], means[1], *further]) * rows.weight
        weight = rows.weight

        size = (np.abs(means[1]) + 0.01 * rule.observation * rule.unit) * half
        noise = 1e-14 * (np.abs(chebyshev[0]) + rule.observation * (1 + np.abs(centre)))
        last, second = (np.abs(chebyshev[k]) - noise for k in (-1, -2))
        # Coefficients fall geometrically, so the last two foretell the first one left out.
        allowed = rule.tolerance ** (np.array([order - 2, order - 3]) / (order - 1))
        missed = np.flatnonzero((last > allowed[0] * size) | (second > allowed[1] * size))
        if len(missed) and np.isfinite(result).all():
            if order < ORDERS[-1]:
                higher = next(p for p in ORDERS if p >= min(order + 3, ORDERS[-1]))
                result[:, missed] = self.run(rows.take(missed), higher)
            else:
                tail = _mean_tail(chebyshev[:, missed], moments[:, missed], half[missed])
                missed = self._split(rows, missed, tail * weight[missed], result)
            weight = weight.copy()
            weight[missed] = 0
            means[:, missed] = 0

        means *= weight
        by_row = np.ascontiguousarray(means.T)
        for j, (codes, z) in enumerate(zip(rows.codes, rows.factors, strict=True)):
            values = means if z is None else means * series.powers(z, order + 1)[1:]
            bins = len(rule.spreads[j].mean)
            sums = sums_by_code(
                codes, by_row if z is None else np.ascontiguousarray(values.T), bins + 1
            )[:-1].T
            self.sums[j] += ByBin({order: sums})
        return result

    def _split(
        self, rows: Points, missed: np.ndarray, errors: np.ndarray, result: np.ndarray
    ) -> np.ndarray:
        """Redo the worst of the rows `missed` by conditioning on a term, and say which they are."""
        spreads, order = self.rule.spreads, ORDERS[-1]
        if not spreads:
            return missed[:0]
        wide = rows.take(missed)
        reaches = np.array(
            [
                spread.table(order)[codes, 2] * (1 if z is None else z * z)
                for spread, codes, z in zip(spreads, wide.codes, wide.factors, strict=True)
            ]
        )
        widest = reaches.argmax(axis=0)
        cost = np.array([len(spread.weights) for spread in spreads])[widest]
        # Removing one of many equal terms would hardly narrow the row.
        ranked = np.argsort(-errors)
        ranked = ranked[(reaches.max(axis=0) > 0.2 * reaches.sum(axis=0))[ranked]]
        chosen = ranked[np.cumsum(cost[ranked]) <= self.budget // 2]
        self.budget -= cost[chosen].sum()
        self.error += np.delete(errors, chosen).sum()

        for j in np.unique(widest[chosen]):
            spread, these = spreads[j], chosen[widest[chosen] == j]
            place, parent = np.nonzero(spread.weights[:, wide.codes[j][these]])
            pieces = wide.take(these[parent])
            bins, z = pieces.codes[j], pieces.factors[j]
            factor = 1.0 if z is None else z
            pieces.codes[j] = np.full(len(bins), len(spread.mean))
            pieces.mean[:] += self.rule.unit * factor * spread.deviations[place, bins]
            pieces.weight[:] *= spread.weights[place, bins]
            values = self.run(pieces, order)
            result[:, missed[these]] = [np.bincount(parent, row, len(these)) for row in values]
            cells, shape = place * len(spread.mean) + bins, spread.weights.shape
            split = [
                np.bincount(cells, values[s] * factor**s, spread.weights.size).reshape(shape)
                for s in (1, 2)
            ]
            self.sums[j] += ByBin({}, np.array(split))
        return missed[chosen]


def _mean_tail(chebyshev: np.ndarray, moments: np.ndarray, half: np.ndarray) -> np.ndarray:
    """What the last two Chebyshev terms add to the mean of q₁: the error of stopping there."""
    order = len(chebyshev)
    means = series.interpolation(order)[2].T[-2:] @ (moments[:order] / series.powers(half, order))
    return np.abs(chebyshev[-2:] * means).sum(axis=0)
