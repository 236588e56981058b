"""The prior of a term's waves, and its parameters: a span for each axis, and the order.

A wave is shrunk by the gain of `smoothing.gain`. With several axes a wave is a product, and under a
product kernel averaged local planes multiply it by

    gain(u₁)·gain(u₂) − K̂′(u₁)²K̂′(u₂)²/μ₂²,      uₖ = ωₖhₖ.

For a Gaussian kernel that is exactly a curve's gain at the radial frequency √(u₁² + u₂²), and for
the others nearly so. So every term has a curve's prior at its radial frequency.
"""

from collections.abc import Sequence

import numpy as np

from sbgam.smoothing.gain import ORDER, half_gain, log_penalty
from sbgam.smoothing.kernels import Kernel
from sbgam.terms.margin import Margin
from sbgam.terms.protocol import SmoothingParameter

# The order runs from a cubic spline's, for a rough function, up to that for a very smooth one.
_ORDERS, _ORDER_SD = (4.0, 9.0), 1.0
# Waves below this frequency are all shrunk alike, so that one bump does not have to imply a far
# larger bowl. As a prior, that makes a term a Matérn process whose range is about that of its data.
_SLOWEST = 1.5 * np.pi


def given_order(margins: Sequence[Margin]) -> float | None:
    """p, if `m=` gives the derivative to penalise."""
    given = [order for m in margins if (order := m.options.penalty_order)]
    return 2 * float(np.mean(given)) if given else None


def order_parameter(given: float | None, limited: bool = False) -> SmoothingParameter:
    """exp(p − `ORDER`), since smoothing parameters are positive and are searched in logs.

    A curve that is `limited` by a small `k=` may have a gain so steep that it truncates its basis.
    """
    if given is not None:
        return SmoothingParameter(*[np.exp(given - ORDER)] * 3)
    low, high = np.exp(np.multiply(_ORDERS, [1, 1 + limited]) - ORDER)
    return SmoothingParameter(1.0, low, high, prior_sd=_ORDER_SD)


def order_of(parameter: np.ndarray) -> np.ndarray:
    return ORDER + np.log(parameter)


def halved(kernel: Kernel, span: float | np.ndarray) -> np.ndarray:
    """The number of half waves over the range that a span halves, or the reverse."""
    return half_gain(kernel) / (np.pi * np.asarray(span))


def wave_penalty(
    kernel: Kernel, spans: np.ndarray, frequencies: np.ndarray, order: np.ndarray | float
) -> np.ndarray:
    """log(1/gain − 1), as (trial, wave), from spans (trial, axis) and frequencies (axis, wave)."""
    squares = spans * spans
    level = _SLOWEST**2 * len(frequencies) / (1 / squares).sum(axis=1, keepdims=True)
    return log_penalty(kernel, np.sqrt(squares @ frequencies**2 + level), order)
