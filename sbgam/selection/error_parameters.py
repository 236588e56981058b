"""The search over the parameters of correlated errors, in one working model.

The smoothing parameters are profiled out. A curve and its errors can stand in for each other, so
there may be a second minimum, with a straight line and slow errors. The search over ρ takes short
steps, and does not leap to it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy import optimize

from sbgam.passes.errors.serial import Autoregression, Errors
from sbgam.selection.restricted import Evaluation, Restricted
from sbgam.selection.serial_sums import SerialSums
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.space import Space

# In arctanh ρ: a stride, a distance from the minimum that needs none, and one too small to matter.
_STRIDE, _NEAR, _SAME = 0.3, 0.02, 2e-5
_MAX_STEPS = 20
_DIFFERENCE = 1e-6  # in a coordinate, for the gradient
_FLAT, _NO_FALL = 2e-3, 1e-5  # a gradient of the criterion, and a fall in it, at which to stop


def best_correlation(
    state: Linearization, start: np.ndarray, best: Callable[[Linearization, np.ndarray], Evaluation]
) -> Evaluation:
    """The nearest minimum. `best` gives that over the smoothing parameters, from a start."""
    errors, found = state.space.problem.errors, list[Evaluation]()

    def profile(other: Linearization) -> Evaluation:
        point = best(other, found[0].smoothing if found else start)
        if not found or point.value < found[0].value:
            found[:] = [point]
        return point

    if isinstance(errors, Autoregression):
        return _along_line(cache(SerialSums(state).at), profile, errors)
    for each in errors.starts:
        descend(partial(_with_errors, state), profile, each)
    return found[0]


def _with_errors(state: Linearization, errors: Errors) -> Linearization:
    space = Space(replace(state.space.problem, errors=errors), state.space.components)
    return linearize(space, state.vector)


def _along_line(
    state_at: Callable[[float], Linearization],
    profile: Callable[[Linearization], Evaluation],
    errors: Errors,
) -> Evaluation:
    """Short strides until the minimum is enclosed, and then secant steps on the profile's slope.

    That is the slope that the criterion has while the smoothing parameters are held.
    """
    z, (low, high) = errors.coordinates.item(), errors.bounds
    at = cache(lambda z: profile(state_at(z)))

    def around(z: float) -> tuple[float, float]:
        # Rounding lets a step back find the value that is already known.
        return max(round(z - _STRIDE, 9), low), min(round(z + _STRIDE, 9), high)

    @cache
    def slope(z: float) -> float:
        ahead = Restricted(state_at(z + _DIFFERENCE)).at(at(z).smoothing)
        return (ahead.value - at(z).value) / _DIFFERENCE

    for each in around(z):  # the sums at values far apart give those between them
        state_at(each)
    curvature = 2 * at(z).criterion.space.problem.nobs / np.cosh(z) ** 2
    if not z or abs(slope(z)) > curvature * _NEAR:
        while (lower := min((z, *around(z)), key=lambda z: at(z).value)) != z:
            z = lower
    low, high = around(z)
    for _ in range(_MAX_STEPS):
        low, high = (z, high) if slope(z) < 0 else (low, z)
        ahead = z - slope(z) / curvature if curvature > 0 else np.inf
        if abs(ahead - z) < _SAME or high - low < _SAME:
            break
        ahead = ahead if low < ahead < high else (low + high) / 2
        z, curvature = ahead, (slope(ahead) - slope(z)) / (ahead - z)
    return at(z)


def descend(
    state_at: Callable[[Errors], Linearization],
    profile: Callable[[Linearization], Evaluation],
    errors: Errors,
) -> float:
    """The criterion's nearest minimum over the coordinates of the errors, by L-BFGS.

    A profile has the gradient that the criterion has while the smoothing parameters are held.
    """
    first = profile(state_at(errors))
    # The curvature is then about one, as the first step takes it to be.
    unit, start = 2 * first.criterion.space.problem.nobs, errors.coordinates

    def value_and_gradient(z: np.ndarray) -> tuple[float, np.ndarray]:
        here = errors.at(z)
        around = [errors.at(own) for own in z + _DIFFERENCE * np.eye(len(z))]
        if not all(each.log_determinant < np.inf for each in (here, *around)):
            return 1.0, np.zeros(len(z))
        point = first if np.array_equal(z, start) else profile(state_at(here))
        values = np.array([Restricted(state_at(each)).at(point.smoothing).value for each in around])
        return (point.value - first.value) / unit, (values - point.value) / _DIFFERENCE / unit

    found = optimize.minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=[errors.bounds] * len(start),
        options={"gtol": _FLAT / unit, "ftol": _NO_FALL / unit, "maxls": 6},
    )
    return first.value + unit * min(float(found.fun), 0.0)
