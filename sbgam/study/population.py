"""The population of section 5, and expectations over it by quadrature.

The predictor is η(x) = f₁(x₁) + f₂(x₂) + 0.1 (x₃ + … + x_d), with f₁(x) = sin(πx) and
f₂(x) = (x + sin(πx)) / 2. The pair (X₁, X₂) is standard bivariate normal, truncated to [−1, 1]²;
the other covariates are uniform on [−1, 1] and independent of everything else. They reach η only
through their sum, so no integral here has more than three dimensions, whatever d is.

Covariates are numbered from zero: ``index`` 0 is x₁.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

SUPPORT = (-1.0, 1.0)
EXTRA_SLOPE = 0.1
# The integrands are analytic: doubling the number of nodes moves no constant by 1e-9.
NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(32)
# Simpson's rule for a uniform variable. Its nodes are equally spaced, so sums stay on a lattice.
_UNIFORM_MASS = np.array([1, 4, 2, 4, 2, 4, 2, 4, 2, 4, 1]) / 30


def curve(index: int, x: Array) -> Array:
    """Return one component before any centring."""
    if index == 0:
        return np.sin(np.pi * x)
    if index == 1:
        return 0.5 * (x + np.sin(np.pi * x))
    return EXTRA_SLOPE * x


def curvature(index: int, x: Array) -> Array:
    """Return the second derivative of one component."""
    amplitude = (1.0, 0.5)[index] if index < 2 else 0.0
    return -amplitude * np.pi**2 * np.sin(np.pi * x)


def draw_covariates(rng: np.random.Generator, n: int, d: int, correlation: float) -> Array:
    """Return a (d, n) array of covariates, the first two drawn by rejection."""
    covariates = np.empty((d, n))
    filled = 0
    while filled < n:
        first, noise = rng.standard_normal((2, n))
        pair = np.array([first, correlation * first + np.sqrt(1 - correlation**2) * noise])
        accepted = pair[:, (np.abs(pair) <= 1).all(axis=0)][:, : n - filled]
        covariates[:2, filled : filled + accepted.shape[1]] = accepted
        filled += accepted.shape[1]
    covariates[2:] = rng.uniform(*SUPPORT, size=(d - 2, n))
    return covariates


def marginal(
    function: Callable[[Array], Array], index: int, x: Array, d: int, correlation: float
) -> Array:
    """Return E[function(η(X)) | X_j = x] p_j(x) at each point of the vector ``x``."""
    if index < 2:
        others = curve(1 - index, NODES)
        mass = _pair_density(x[:, None], NODES, correlation) * NODE_WEIGHTS
        extra, extra_mass = _uniform_sum(d - 2)
    else:
        others = np.add.outer(curve(0, NODES), curve(1, NODES)).ravel()
        pair = _pair_density(NODES[:, None], NODES, correlation)
        pair_mass = pair * np.outer(NODE_WEIGHTS, NODE_WEIGHTS)
        mass = np.tile(pair_mass.ravel() / 2, (len(x), 1))
        extra, extra_mass = _uniform_sum(d - 3)
    rest = np.add.outer(others, extra)
    return np.array(
        [
            row @ function(value + rest) @ extra_mass
            for value, row in zip(curve(index, x), mass, strict=True)
        ]
    )


def _pair_density(first: Array, second: Array, correlation: float) -> Array:
    def unscaled(u: Array, v: Array) -> Array:
        return np.exp(-(u**2 - 2 * correlation * u * v + v**2) / (2 * (1 - correlation**2)))

    total = NODE_WEIGHTS @ unscaled(NODES[:, None], NODES) @ NODE_WEIGHTS
    return unscaled(first, second) / total


def _uniform_sum(count: int) -> tuple[Array, Array]:
    """Return the values and probabilities of the joint effect of ``count`` uniform covariates."""
    mass = np.ones(1)
    for _ in range(count):
        mass = np.convolve(mass, _UNIFORM_MASS)
    return EXTRA_SLOPE * np.linspace(-count, count, len(mass)), mass
