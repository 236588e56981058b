"""`monotonic_cst`, as scikit-learn's own estimators take it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from sbgam.columns.spelling import listing
from sbgam.results.results import SBGAMResults
from sbgam.sklearn.features import Feature

SHAPE_OF = {1: "increasing", 0: None, -1: "decreasing"}


def read_directions(given: Any, names: list[str], features: Sequence[Feature]) -> list[int]:
    """For each feature, 1 if the prediction may only rise with it, −1 if only fall, or else 0."""
    if given is None:
        return [0] * len(names)
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"monotonic_cst names {listing(unknown)}, but X has no such feature.")
        given = [given.get(name, 0) for name in names]
    if np.shape(given) != (len(names),):
        raise ValueError(
            f"monotonic_cst has shape {np.shape(given)}, but X has {len(names)} features. Give a "
            "value for each, or a dict by name."
        )
    for name, feature, value in zip(names, features, given, strict=True):
        if value not in SHAPE_OF:
            raise ValueError(f"monotonic_cst must be -1, 0 or 1, but for {name} it is {value!r}.")
        if value and feature.levels is not None:
            raise ValueError(f"{name} is categorical, so it cannot have a monotonic constraint.")
    return [int(value) for value in given]


def with_signed_slopes(
    fit_without: Callable[[Collection[int]], SBGAMResults], lines: Mapping[int, tuple[str, int]]
) -> SBGAMResults:
    """The fit in which each of `lines`, a name and a sign, has a slope of that sign or none.

    The feature that is most clearly wrong is held flat, in turn. One whose slope would by then be
    right is let back in, once.
    """

    def wrong(results: SBGAMResults, flat: Collection[int]) -> list[int]:
        slopes = {j: s * results.params[name] for j, (name, s) in lines.items() if j not in flat}
        found = [j for j, slope in slopes.items() if slope < 0]
        return sorted(found, key=lambda j: -abs(results.tvalues[lines[j][0]]))

    flat: list[int] = []
    while found := wrong(results := fit_without(flat), flat):
        flat.append(found[0])
    for j in flat[:-1]:
        others = [k for k in flat if k != j]
        if not wrong(trial := fit_without(others), others):
            results, flat = trial, others
    return results
