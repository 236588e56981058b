"""Confidence limits that are tightened by a shape. A row holds the limits along one curve.

An increasing curve is no lower than its lower limit anywhere to the left, and no higher than its
upper limit anywhere to the right. A convex one lies under every chord of its upper limit; nothing
follows for its lower limit.
"""

import numpy as np


def tighten(
    x: np.ndarray, lower: np.ndarray, upper: np.ndarray, slope: int, bend: int
) -> tuple[np.ndarray, np.ndarray]:
    """`slope` and `bend` are the signs of the first two derivatives, or zero if they are free."""
    if slope:
        lower = np.maximum.accumulate(lower[:, ::slope], axis=1)[:, ::slope]
        upper = np.minimum.accumulate(upper[:, ::-slope], axis=1)[:, ::-slope]
    if bend > 0:
        upper = _convex_minorant(x, upper)
    elif bend < 0:
        lower = -_convex_minorant(x, -lower)
    return lower, upper


def _convex_minorant(x: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The greatest convex function below each row. From each point it takes the lowest chord."""
    result = values.copy()
    for g in range(len(x) - 2):
        chords = (values[:, g + 2 :] - result[:, g, None]) / (x[g + 2 :] - x[g])
        reached = result[:, g] + chords.min(axis=1) * (x[g + 1] - x[g])
        result[:, g + 1] = np.minimum(values[:, g + 1], reached)
    return result
