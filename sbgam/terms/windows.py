"""Whether a bandwidth gives every grid point enough data, and the least one that does."""

import numpy as np

from sbgam.smoothing.smoother import Smoother
from sbgam.terms.curve import Term


def least_span(term: Term, degree: int) -> float:
    """Above this span, every window holds the `degree` + 1 distinct values that its fit needs."""
    t, need = term.positions, degree + 1
    if term.periodic:
        t = np.concatenate([t[-need:] - 1, t, t[:need] + 1])
    if term.options.gridsize is not None:
        grid = np.linspace(0, 1, term.options.gridsize)
        near = np.searchsorted(t, grid)[:, None] + np.arange(need + need)
        distance = np.abs(np.pad(t, need, constant_values=np.inf)[near] - grid[:, None])
        return float(np.sort(distance, axis=1)[:, degree].max())
    inner = (t[need:] - t[:-need]).max() / 2
    return float(inner if term.periodic else max(inner, t[degree], 1 - t[-need]))


def _option(term: Term, span: float) -> str:
    """The option that gives just over `span`."""
    value = span * 1.0001 * (1 if term.options.adaptive else term.ruler.length)
    digit = 10.0 ** (np.floor(np.log10(value)) - 2)
    return f"{'span' if term.options.adaptive else 'bw'}={np.ceil(value / digit) * digit:.12g}"


def refuse_coarse_grid(term: Term, smoother: Smoother) -> None:
    if smoother.weights.sum(axis=0).min() > 0:
        return
    size = term.gridsize(smoother.span)
    raise ValueError(
        f"{term.label}: with gridsize={size}, some rows have no grid point in their window. Raise "
        f"gridsize, or the bandwidth: the smallest that works is "
        f"{_option(term, max(0.5 / (size - 1), least_span(term, smoother.degree)))}."
    )


def empty_windows(term: Term, smoother: Smoother) -> str | None:
    """A description of the windows that hold too few values, if any do."""
    sparse = np.flatnonzero(smoother.collect(1.0 * (smoother.weights > 0)) <= smoother.degree)
    if not len(sparse):
        return None
    what = "empty or hold a single value" if smoother.degree else "empty"
    return (
        f"{term.label}: {len(sparse)} of {len(smoother.grid)} windows are {what}, the first at "
        f"{location(term, smoother, sparse[0])}. The smallest bandwidth that works is "
        f"{_option(term, least_span(term, smoother.degree))}."
    )


def location(term: Term, smoother: Smoother, point: int) -> str:
    value = term.options.axis.decode(smoother.grid.points[point])[0]
    return f"{term.options.name} = {f'{value:.4g}' if isinstance(value, float) else value}"
