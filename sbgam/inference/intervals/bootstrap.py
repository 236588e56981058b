"""The bootstrap of the paper's Remark 2, by random weights (Rubin, 1981).

Each replicate gives every observation, or every cluster, an independent exponential weight, and
refits at the same smoothing. That has the first two moments of resampling, and never empties a
window.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from tqdm import tqdm

from sbgam.inference.reporting import Reporter
from sbgam.passes.chunk import Chunk
from sbgam.passes.numerics import numerics
from sbgam.passes.rows import MemoryRows
from sbgam.solver.linearize import in_other_space, linearize
from sbgam.solver.maximum import Solver
from sbgam.solver.space import Space

_BATCH = 10
_QUIET_SECONDS = 3  # a run that ends sooner shows no progress bar


class Draws(NamedTuple):
    """A column per replicate that converged, in the layout."""

    estimates: np.ndarray
    pilots: np.ndarray
    failed: int


def _reweight(pair: tuple[Chunk, np.ndarray]) -> Chunk:
    return replace(pair[0], weight=pair[0].weight * pair[1])


def _multipliers(
    rows: MemoryRows, groups: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    if groups is not None:
        return rng.exponential(size=groups.max() + 1)[groups]
    samples = [chunk.sample for chunk in rows.chunks]
    counts = np.concatenate(
        [np.ones(len(s)) if s.freq_weights is None else s.freq_weights for s in samples]
    )
    return rng.gamma(counts) / counts


def _batch(
    solve: Solver,
    space: Space,
    vector: np.ndarray,
    pilot: Space,
    groups: np.ndarray | None,
    seeds: list[np.random.SeedSequence],
) -> list[np.ndarray | None]:
    rows = space.problem.rows
    assert isinstance(rows, MemoryRows)
    draws: list[np.ndarray | None] = []
    with numerics():
        for seed in seeds:
            weights = _multipliers(rows, groups, np.random.default_rng(seed))
            problem = replace(space.problem, rows=rows.beside(weights).map(_reweight))
            own = Space(problem, space.components)
            top = solve(own, vector, tol=1e-4, maxiter=50)
            if top.failure or top.runaway is not None:
                draws.append(None)
                continue
            state, other = linearize(own, top.vector), own.at(pilot.components)
            estimate = Reporter.of(own, state, top.norming).vector(top.vector)
            smooth = Reporter.of(other, state).vector(in_other_space(state, other).solve())
            draws.append(np.array([estimate, smooth]))
    return draws


def bootstrap(
    solve: Solver,
    space: Space,
    vector: np.ndarray,
    pilot: Space,
    groups: np.ndarray | None,
    count: int,
    seed: int,
    n_jobs: int | None,
) -> Draws:
    if not isinstance(space.problem.rows, MemoryRows):
        raise ValueError("The bootstrap needs data in memory. Use band='bias-aware' with Dask.")
    statement = space.problem.statement
    if statement.errors.correlated or any(statement.levels):
        raise ValueError(
            "The bootstrap reweights independent rows or clusters, so it cannot allow for random "
            "effects or correlated errors. Use band='bias-aware'."
        )
    seeds = np.random.SeedSequence(seed).spawn(count)
    batches = Parallel(n_jobs=n_jobs, return_as="generator")(
        delayed(_batch)(solve, space, vector, pilot, groups, seeds[k : k + _BATCH])
        for k in range(0, count, _BATCH)
    )
    draws = []
    with tqdm(total=count, desc="bootstrap", delay=_QUIET_SECONDS, leave=False) as bar:
        for batch in batches:
            draws += [draw for draw in batch if draw is not None]
            bar.update(len(batch))
    if len(draws) < count / 2:
        raise ValueError(
            f"Only {len(draws)} of {count} bootstrap fits converged. Use band='bias-aware'."
        )
    stacked = np.stack(draws, axis=2)
    return Draws(stacked[0], stacked[1], count - len(draws))
