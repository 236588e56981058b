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
