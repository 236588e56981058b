"""Newton's method for the restricted likelihood, within bounds on the parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sbgam.selection.restricted import Evaluation, Restricted
from sbgam.terms.protocol import SmoothingParameter

# Steps are measured in the log of the penalty that a parameter controls.
_LONGEST_STEP = 3.0
_VANISHED = 0.03  # the degrees of freedom below which what still shrinks is taken to be gone
# Below so many degrees of freedom, the criterion is nearly quadratic in a variance, not in its log.
_NEARLY_GONE = 0.5
_SLIGHT = 0.1  # a step that moves fewer degrees of freedom than this times the tolerance is small
_MAX_STEPS, _MAX_HALVINGS = 60, 8


class Bounds(NamedTuple):
    low: np.ndarray
    high: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, smoothing: Sequence[SmoothingParameter]) -> "Bounds":
        return cls(*np.array([each[1:4] for each in smoothing], dtype=float).reshape(-1, 3).T)

    def holding(self, which: np.ndarray | slice, smoothing: np.ndarray) -> "Bounds":
        """These bounds, with some parameters held where they are."""
        low, high = self.low.copy(), self.high.copy()
        low[which] = high[which] = smoothing[which]
        return Bounds(low, high, self.power)

    def within(self, radius: float, smoothing: np.ndarray) -> "Bounds":
        """The part of these bounds in which no log penalty moves by more than `radius`."""
        factor = np.exp(radius / self.power)
        ends = np.clip([smoothing / factor, smoothing * factor], self.low, self.high)
        return Bounds(ends[0], ends[1], self.power)


def minimize(
    criterion: Restricted,
    start: np.ndarray,
    bounds: Bounds,
    tolerance: float = 0.02,
    steps: int = _MAX_STEPS,
) -> Evaluation:
    """The nearest minimum. A step below `tolerance` is the last, and leaves about its square."""
    point = criterion.at(np.clip(start, bounds.low, bounds.high))
    if (bounds.low == bounds.high).all():
        return point
    for _ in range(steps):
        step, vanishing, stakes = _newton_step(point, bounds)
        length = np.minimum(np.abs(step), stakes / _SLIGHT).max()
        slack = 1e-12 * (abs(point.value) + criterion.squares / point.dispersion)
        for halving in range(_MAX_HALVINGS):
            smoothing = point.smoothing * np.exp(step / bounds.power / 2**halving)
            if halving < _MAX_HALVINGS // 2:
                smoothing[vanishing] = np.inf
            trial = criterion.at(np.clip(smoothing, bounds.low, bounds.high))
            if length < tolerance and not vanishing.any():
                return trial
            if trial.value <= point.value + slack:
                break
        else:
            break
        point = trial
    return point


def _newton_step(point: Evaluation, bounds: Bounds) -> tuple[np.ndarray, ...]:
    """The step, which parameters should go straight to their upper bound, and the edf at stake."""
    gradient, hessian = point.derivatives()
    gradient, hessian = gradient / bounds.power, hessian / np.outer(bounds.power, bounds.power)
    # The degrees of freedom that each parameter controls set the size of its derivatives.
    sizes = np.abs(point.shares @ point.rates) / bounds.power + point.criterion.prior_precisions
    movable = np.where(gradient < 0, point.smoothing < bounds.high, point.smoothing > bounds.low)
    # For one wave with the share s, the best share is zero if the gradient is below −s².
    vanishing = movable & (sizes < _VANISHED) & (gradient < -3 * sizes**2)
    free = movable & ~vanishing & (sizes > 1e-11)
    # A variance that rises from next to nothing ends with about this many degrees of freedom.
    step, awaited = np.zeros(len(gradient)), np.maximum(gradient, 0) / np.maximum(sizes, 1e-11)
    if free.any():
        gradient, scale = gradient[free], np.sqrt(sizes[free])
        linear = (gradient < 0) | (
            sizes[free] < _NEARLY_GONE
        )  # so it is if the variance is falling
        hessian = hessian[np.ix_(free, free)] + np.diag(gradient * linear)
        values, vectors = np.linalg.eigh(hessian / np.outer(scale, scale))
        values = np.maximum(np.abs(values), 1e-3)
        move = -vectors @ (gradient / scale @ vectors / values) / scale
        logs = -np.log1p(-np.minimum(move, -np.expm1(-_LONGEST_STEP)))
        rising = linear & (gradient > 0)
        move = np.where((move > 0) | rising, logs, np.maximum(move, -_LONGEST_STEP))
        step[free] = move if move @ gradient < 0 else -np.clip(gradient / scale**2, -1, 1)
    return step, vanishing, np.abs(np.expm1(-step)) * sizes + awaited
