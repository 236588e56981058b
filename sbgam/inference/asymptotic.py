"""The bias and variance of Theorems 2 and 6, at this n and h.

Both theorems are stated for interior points, where the kernel enters through ∫K² and ∫t²K. Here
those constants come from the equivalent kernel ℓ of each grid point: the weights that a local
polynomial gives to evenly spread data under the boundary-corrected kernel (2). So they are the
paper's inside, and the right ones near the edges. With f the information n·p(x)·E[w | x], and b the
same for the variance of the score (Remark 1), (19) is ∫ℓ²·b/f².
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sbgam.inference.covariance import grid_tables
from sbgam.inference.layout import Layout, read_out
from sbgam.inference.noise import Noise
from sbgam.smoothing.smoother import Smoother, wrap
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.newton import maximize
from sbgam.solver.quasilikelihood import Quasilikelihood
from sbgam.solver.space import Space
from sbgam.solver.terms import Chunk, Predictor, Term

_NODES = 128


def _corrected_kernel(term: Term, span: float, centres: np.ndarray, t: np.ndarray) -> np.ndarray:
    """(2) on the scale t, up to a constant factor."""
    gap = t - centres[:, None]
    if term.periodic:
        return term.kernel(wrap(gap, 1) / span)
    edges = np.linspace(-1, 1, 513) * min(1, 1 / span)
    cumulative = np.concatenate([[0], np.cumsum(term.kernel((edges[1:] + edges[:-1]) / 2))])
    inside = np.interp((1 - t) / span, edges, cumulative) - np.interp(-t / span, edges, cumulative)
    return term.kernel(gap / span) / inside


class Constants(NamedTuple):
    """By grid point."""

    roughness: np.ndarray  # ∫ℓ² on the scale t, for the value and for the slope
    second_moment: np.ndarray  # ∫ℓ·(x − g)², which is h²∫t²K inside
    mass: np.ndarray  # the kernel's own integral


def constants(term: Term, smoother: Smoother) -> Constants:
    g, span = smoother.positions, smoother.span
    if term.periodic:
        low, high = g - min(span, 0.5), g + min(span, 0.5)
    else:
        low, high = np.maximum(g - span, 0), np.minimum(g + span, 1)
    step = (high - low)[:, None] / _NODES
    t = low[:, None] + step * (np.arange(_NODES) + 0.5)
    x = t * term.ruler.length if term.periodic else term.ruler.value(t)
    distance = x - smoother.grid.points[:, None]
    kernel = _corrected_kernel(term, span, g, t) * step
    mass = kernel.sum(axis=1, keepdims=True)
    level = kernel / mass
    slope = np.zeros_like(level)
    if smoother.degree:
        mean = (level * distance).sum(axis=1, keepdims=True)
        slope = level * (distance - mean)
        slope /= (slope * (distance - mean)).sum(axis=1, keepdims=True)
        level = level - mean * slope
    roughness = np.array([(level**2 / step).sum(axis=1), (slope**2 / step).sum(axis=1)])
    return Constants(roughness, (level * distance**2).sum(axis=1), mass[:, 0])


def variance(space: Space, state: Linearization, noise: Noise) -> np.ndarray:
    """(19) for every curve's values and slopes, in the layout. Infinite in an empty window."""
    layout = Layout.of(space)
    result = np.zeros(layout.size)
    for j, (term, smoother) in enumerate(zip(space.problem.terms, space.smoothers, strict=True)):
        own = constants(term, smoother)
        kernel = _corrected_kernel(term, smoother.span, smoother.positions, term.positions)
        information = kernel @ state.products.own[j] / own.mass
        ratio = np.where(
            information > 0, kernel @ noise.by_bin(j) / own.mass / information / information, np.inf
        )
        for deriv in range(smoother.degree + 1):
            result[layout.part(j, deriv)] = own.roughness[deriv] * ratio
    return result


def bias(space: Space, pilot: Space, pilot_vector: np.ndarray) -> np.ndarray:
    """The bias of the linear coefficients and of every curve's values, in the layout."""
    if space.problem.degree == 0 and space.smoothers:
        return _local_constant_bias(space, pilot, pilot_vector)
    layout = Layout.of(space)
    result = np.zeros(layout.size)
    for j, theta in enumerate(pilot.thetas(pilot_vector)):
        moment = constants(space.problem.terms[j], space.smoothers[j]).second_moment
        result[layout.part(j)] = moment * pilot.smoothers[j].derivative(theta, 2) / 2
    return result


def _without_noise(
    chunk: Chunk, model: Quasilikelihood, terms: tuple[Term, ...], truth: Predictor
) -> Chunk:
    mean = np.clip(model.mean(truth.at(chunk, terms)), *model.mean_range)
    return replace(chunk, sample=replace(chunk.sample, y=mean))


def _local_constant_bias(space: Space, pilot: Space, pilot_vector: np.ndarray) -> np.ndarray:
    """The estimator applied to the pilot's own means, less the pilot.

    From the pilot, the first Newton step is the weighted projection of β(x) in (20), with the
    derivative of the density left implicit. Running the iteration adds what the estimated norming
    weights move between the curves and the intercept, which (21) leaves out.
    """
    problem = space.problem
    values = [theta[:, 0] for theta in pilot.thetas(pilot_vector)]
    vector = space.join(pilot_vector[pilot.linear], values)
    tables = grid_tables(space)
    levels = [table @ curve for table, curve in zip(tables, values, strict=True)]
    truth = Predictor(vector[space.linear], levels, [0 * level for level in levels])
    rows = problem.rows.map(_without_noise, problem.model, problem.terms, truth)
    exact = Space(replace(problem, rows=rows), space.smoothers, space.stabilize)
    state = linearize(exact.problem, truth)
    if not state.finite:  # the pilot has left the link's domain
        return np.full(Layout.of(space).size, np.nan)
    norming = np.zeros((len(values), space.size))
    for j, own in enumerate(state.products.own):
        norming[j, space.curves[j]] = own @ tables[j] / own.sum()
    vector = space.recentre(vector, norming)
    return read_out(space, maximize(exact, vector, tol=1e-6, maxiter=20).vector - vector)
