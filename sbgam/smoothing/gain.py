"""What averaged local lines do to a wave, and the prior that this amounts to.

Fit a line in each window of half-width h, and read the curve at t as the kernel-weighted mean of
all the lines that reach t. On evenly spread data that multiplies a wave of frequency ω by

    gain(u) = K̂(u)² + K̂′(u)²/μ₂,      u = ωh,

where K̂ is the kernel's Fourier transform and μ₂ its variance. The first part comes from the lines'
levels and the second from their slopes. Their terms in u² cancel, so the bias is of order h⁴.

Shrinking a coefficient by that factor is ridge regression with a penalty of 1/gain − 1 times the
information in the data. This is the penalty P = M − A′WA of smooth backfitting, the variance of the
local lines within a row's window, taken one wave at a time.
"""

from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from sbgam.smoothing.kernels import Kernel, quadrature, second_moment

# Below this gain come the kernel's side lobes, which would only put ripples on a curve. From there
# the penalty grows as a power of u instead: the sixth, as the squared coefficients of a smooth
# curve with free ends fall.
_SIDE_LOBES, _TAIL_POWER = 0.05, 6.0
_LOG_STEP = 0.1  # between the values of u that are tabulated
_LOG_RANGE = (-12.0, 24.0)


def transform(kernel: Kernel, u: np.ndarray) -> np.ndarray:
    """K̂(u), which is the gain of a local fit that is read at its own centre."""
    t, weights = quadrature(kernel)
    return np.cos(np.multiply.outer(u, t)) @ weights


def gain(kernel: Kernel, u: np.ndarray) -> np.ndarray:
    t, weights = quadrature(kernel)
    derivative = np.sin(np.multiply.outer(u, t)) @ (weights * t)
    return transform(kernel, u) ** 2 + derivative**2 / second_moment(kernel)


@cache
def log_penalty(kernel: Kernel) -> CubicSpline:
    """log(1/gain − 1), as a function of log u."""
    log_u = np.arange(-2, 3, _LOG_STEP)  # below this, 1 − gain is its leading term in u⁴
    gains = gain(kernel, np.exp(log_u))
    lobe = slice(np.argmax(gains < _SIDE_LOBES) + 1)
    log_u, values = log_u[lobe], np.log(1 / gains[lobe] - 1)
    before = np.arange(_LOG_RANGE[0] - log_u[0], -_LOG_STEP / 2, _LOG_STEP)
    after = np.arange(_LOG_STEP, _LOG_RANGE[1] - log_u[-1], _LOG_STEP)
    return CubicSpline(
        np.concatenate([log_u[0] + before, log_u, log_u[-1] + after]),
        np.concatenate([values[0] + 4 * before, values, values[-1] + _TAIL_POWER * after]),
    )


@cache
def half_gain(kernel: Kernel) -> float:
    """The u at which a wave is halved. A curve has about this over πh degrees of freedom."""
    return float(np.exp(log_penalty(kernel).roots(extrapolate=False)[0]))
