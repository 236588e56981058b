"""A quick look at residuals for detail that a term has missed.

The criterion can have two optima: a smooth fit with much noise, and a detailed one with little. If
the rows were spread evenly, one cosine transform of the residuals would give the criterion at every
span. The scan pretends that they are, which is enough to start a search in the right valley.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from sbgam.smoothing.kernels import Kernel
from sbgam.terms.spectrum import halved, wave_penalty

_EVIDENCE = 6.0  # by axis, the fall in the criterion that shows detail; noise seldom gives it
# The widest spans with this share of the evidence are taken. With very many rows, the rest comes
# from the scan's own rough edges, and would make the first basis needlessly large.
_SHARE = 0.999
_WIDEST = 0.7  # of the spans that are tried
_HEAVY = 4  # a bin of more than this many average ones is damped: a spike shows in every wave
_MOST_CELLS = 2**16  # of the lattice on which the residuals are transformed


class Plan(NamedTuple):
    """What a scan tries, along each axis."""

    waves: int
    headroom: float  # how far they reach beyond the wave that the narrowest span halves
    spans: int
    orders: tuple[float, ...]


@cache
def _priors(kernel: Kernel, plan: Plan, axes: int) -> tuple[np.ndarray, ...]:
    """Trial spans, and by trial and wave the gain and the share of the log determinant."""
    ladder = np.geomspace(float(halved(kernel, plan.waves / plan.headroom)), _WIDEST, plan.spans)
    trials = np.array(np.meshgrid(*[ladder] * axes, plan.orders)).reshape(axes + 1, -1).T
    frequencies = np.pi * np.indices([plan.waves] * axes).reshape(axes, -1)
    penalty = np.exp(wave_penalty(kernel, trials[:, :axes], frequencies, trials[:, axes:]))
    return trials[:, :axes], 1 / (1 + penalty), np.log1p(1 / penalty)


def scan(
    kernel: Kernel,
    plan: Plan,
    positions: np.ndarray,
    mass: np.ndarray,
    scores: np.ndarray,
    holds: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray | None:
    """The spans that best explain the scores by bin, if any do so clearly.

    `positions` has t for each axis and bin, and the total of the scores has a variance of one.
    `holds` says which of some cosines, given by their half waves along each axis, the term has.
    """
    axes, shares = len(positions), mass.mean() / mass
    shape = (min(4 * plan.waves, round(_MOST_CELLS ** (1 / axes))),) * axes
    cells = np.ravel_multi_index(tuple((positions * shape[0]).astype(int)), shape, mode="clip")
    sums = np.bincount(
        cells, scores * np.sqrt(shares * np.minimum(_HEAVY * shares, 1)), shape[0] ** axes
    )
    transform = fft.dctn(sums.reshape(shape), norm="ortho")[(slice(plan.waves),) * axes]
    waves = np.indices(transform.shape).reshape(axes, -1)
    used = holds(waves) & (waves.sum(axis=0) > 1)  # the constant and the lines are fitted already
    spans, gains, log_determinants = _priors(kernel, plan, axes)
    evidence = gains @ (used * transform.ravel() ** 2 * len(sums)) - log_determinants @ used
    if not evidence.max() > _EVIDENCE * axes:
        return None
    close = spans[evidence >= _SHARE * evidence.max()]
    return close[np.argmax(close.prod(axis=1))]
