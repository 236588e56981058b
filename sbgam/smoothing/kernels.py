"""The base kernels K⁰: symmetric densities on [−1, 1], so a bandwidth is a half-width."""

from collections.abc import Callable

import numpy as np

Kernel = Callable[[np.ndarray], np.ndarray]


def epanechnikov(u: np.ndarray) -> np.ndarray:
    return 0.75 * np.maximum(1 - u * u, 0)


def biweight(u: np.ndarray) -> np.ndarray:
    return 15 / 16 * np.maximum(1 - u * u, 0) ** 2


def triweight(u: np.ndarray) -> np.ndarray:
    return 35 / 32 * np.maximum(1 - u * u, 0) ** 3


def triangular(u: np.ndarray) -> np.ndarray:
    return np.maximum(1 - np.abs(u), 0)


KERNELS: dict[str, Kernel] = {
    kernel.__name__: kernel for kernel in (epanechnikov, biweight, triweight, triangular)
}


# Gauss–Legendre points on [0, 1], where every kernel is smooth. The weights count both sides.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NODES = (_NODES + 1) / 2


def quadrature(kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
    """Points and weights that give the mean of an even function under the kernel."""
    return _NODES, _WEIGHTS * kernel(_NODES)


def second_moment(kernel: Kernel) -> float:
    t, weights = quadrature(kernel)
    return float(weights @ t**2)
