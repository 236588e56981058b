"""The bias and variance of Theorems 2 and 6, at this n and h.

Both theorems are stated for interior points, where the kernel enters through ∫K² and ∫t²K. Here
those constants come from the equivalent kernel ℓ of each grid point: the weights that a local
polynomial gives to evenly spread data under the boundary-corrected kernel (2). So they are the
paper's inside, and the right ones near the edges. With f the information n·p(x)·E[w | x], and b the
same for the variance of the score (Remark 1), (19) is ∫ℓ²·b/f².
"""

from dataclasses import replace

import numpy as np

from sbgam.families.quasilikelihood import Quasilikelihood
from sbgam.inference.covariance import grid_tables
from sbgam.inference.layout import Layout, read_out
from sbgam.inference.noise import Noise
from sbgam.smoothing.grid import Grid
from sbgam.smoothing.smoother import Smoother
from sbgam.solver.linearize import Linearization, linearize
from sbgam.solver.matrices import Cholesky
from sbgam.solver.newton import maximize
from sbgam.solver.space import Space
from sbgam.terms.curve import Chunk, Predictor, Term

_NODES = 1024


def _evenly_spread(smoother: Smoother) -> tuple[Smoother, np.ndarray, np.ndarray]:
    """The smoother on data spread evenly over its scale t, their x, and the weight of each."""
    count = max(_NODES, 4 * len(smoother.grid))
    x = smoother.windows.ruler.value((np.arange(count) + 0.5) / count)
    even = smoother.at(x)
    return even, x, even.weights / count


def _carry(values: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    return np.interp(target.points, source.points, values, period=source.period)


def variance(space: Space, state: Linearization, noise: Noise) -> np.ndarray:
    """(19) for every curve's values and slopes, in the layout. Infinite in an empty window."""
    pieces = [np.zeros(Layout.of(space).linear_count)]
    for j, smoother in enumerate(space.smoothers):
        even, x, weights = _evenly_spread(smoother)
        kernels = even.table @ Cholesky(even.blocks(weights)).solve(smoother.readout.T)
        roughness = np.einsum("vg,vg->g", kernels, kernels) / len(x)
        information, spread = (
            smoother.collect(smoother.weights * by_bin) / even.collect(weights)
            for by_bin in (state.products.own[j], noise.by_bin(j))
        )
        ratio = np.where(information > 0, spread / information / information, np.inf)
        ratio = 1 / _carry(1 / ratio, smoother.grid, smoother.curve_grid)
        pieces.append(np.where(roughness > 0, roughness * np.tile(ratio, 2), 0))
    return np.concatenate(pieces)


def bias(space: Space, pilot: Space, pilot_vector: np.ndarray) -> np.ndarray:
    """The bias of the linear coefficients and of each local fit at its centre, in the layout."""
    if space.problem.degree == 0 and space.smoothers:
        return _local_constant_bias(space, pilot, pilot_vector)
    layout = Layout.of(space)
    result = np.zeros(layout.size)
    for j, theta in enumerate(pilot.thetas(pilot_vector)):
        even, _, weights = _evenly_spread(space.smoothers[j])
        m0, m1, m2, m3 = (even.collect(weights * even.basis[1] ** k) for k in range(4))
        moment = (m2 * m2 - m1 * m3) / (m0 * m2 - m1 * m1)  # ∫ℓφ², which is ∫t²K·h² inside
        quadratic, length = pilot.smoothers[j], even.windows.ruler.length
        bend = theta[:, 2] * (length / quadratic.width) ** 2
        curvature = _carry(bend, quadratic.grid, even.curve_grid)
        reach = _carry(moment * (even.width / length) ** 2, even.grid, even.curve_grid)
        result[layout.part(j)] = reach * curvature
    return result


def resmoothing_bias(
    space: Space, vector: np.ndarray, inverse: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """What the estimator would change in its own curves, were they the truth, in the layout.

    An averaged curve has no bias of order h², so this stands in for the theorems. It runs a little
    small, because the estimate is smoother than the truth.
    """
    return read_out(space, inverse @ (scores @ _grid_values(space, vector)) - vector)


def _grid_values(space: Space, vector: np.ndarray) -> np.ndarray:
    """The linear coefficients, and then each curve's values."""
    pairs = zip(space.smoothers, space.curves, strict=True)
    values = [s.readout[: len(s.curve_grid)] @ vector[part] for s, part in pairs]
    return space.join(vector[space.linear], values)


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
    problem, vector = space.problem, _grid_values(pilot, pilot_vector)
    values, tables = [vector[part] for part in space.curves], grid_tables(space)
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
