"""Sample weights, which scikit-learn does not mark as counts or as survey weights."""

import warnings
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from sbgam.columns.threads import FILTERS_LOCK

_WHOLE = 1e-4  # a weight this near a whole number is one: the rest is rounding error
# Whole weights may be counts or survey weights, and only their mean gives a hint. Resampling, and
# scikit-learn's own checks, give means up to 3. A survey's is the population over the sample.
_SURELY_COUNTS, _LIKELY_COUNTS = 3, 10


def are_counts(weights: np.ndarray) -> bool:
    """Whether positive weights count repeated rows. If not, their unit must not matter."""
    if (weights != np.round(weights)).any():
        return False
    mean = float(weights.mean())
    if mean > _SURELY_COUNTS:
        reading = (
            "counts of repeated rows. If they are survey weights, the curves are too rough"
            if mean <= _LIKELY_COUNTS
            else "relative, as survey weights are. If they count repeated rows, use sbgam.gam "
            "with freq_weights=. Otherwise, to silence this"
        )
        warnings.warn(
            f"sample_weight holds whole numbers with a mean of {mean:.3g}, which are taken as "
            f"{reading}: divide them by their mean.",
            stacklevel=4,
        )
    return mean <= _LIKELY_COUNTS


def read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    with FILTERS_LOCK:
        weights = check_array(
            sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
        )
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("sample_weight must not be negative, and not all weights may be zero.")
    gaps = np.abs(weights - np.round(weights))
    return np.round(weights) if max(gaps.max(), gaps.sum() / weights.sum()) <= _WHOLE else weights
