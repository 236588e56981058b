"""scikit-learn estimators. They need the extra: ``pip install "sbgam[sklearn]"``."""

from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from sbgam.formula import MAX_LINEAR_COLUMNS
from sbgam.model import SBGAM

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        'sbgam.sklearn needs scikit-learn 1.6 or later. Run: pip install "sbgam[sklearn]"'
    ) from error

__all__ = ["SBGAMClassifier", "SBGAMRegressor"]

_MIN_DISTINCT = 5  # values of a feature that is smoothed
_MAX_CURVES = 50
_ROWS_PER_CURVE = 10
_ROWS_PER_FEATURE = 2
_COLLINEAR = 1e-8  # the share of a feature's variance that the others must leave


class _Estimator(BaseEstimator):
    def __init__(
        self,
        *,
        linear: Any = None,
        span: float | None = None,
        degree: int = 1,
        kernel: str = "epanechnikov",
        bandwidth_method: str = "reml",
    ) -> None:
        self.linear = linear
        self.span = span
        self.degree = degree
        self.kernel = kernel
        self.bandwidth_method = bandwidth_method

    def _names(self) -> list[str]:
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        return [str(name) for name in getattr(self, "feature_names_in_", numbered)]

    def _fit(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray, family: Any) -> Self:
        names = self._names()
        straight = _positions(self.linear, names)
        X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        # Whole numbers count repeated rows. Others are relative, so their unit must not matter.
        counts = bool((weights == np.round(weights)).all())
        weights = weights if counts else weights / weights.mean()
        rows = round(weights.sum())

        most = min(max(rows // _ROWS_PER_FEATURE, 1), MAX_LINEAR_COLUMNS - 1)
        kept = _independent_features(X, y, weights, most)
        curved = [j for j in kept if j not in straight and len(np.unique(X[:, j])) >= _MIN_DISTINCT]
        curved = sorted(curved[: min(rows // _ROWS_PER_CURVE, _MAX_CURVES)])
        frame = pd.DataFrame(X, columns=names)
        response = "y"
        while response in names:
            response += "_"
        self.results_ = SBGAM(
            pd.Series(y, name=response, dtype=float),
            frame.iloc[:, curved],
            frame.iloc[:, sorted(set(kept) - set(curved))],
            family=family,
            span=self.span,
            degree=self.degree,
            kernel=self.kernel,
            freq_weights=weights if counts else None,
            var_weights=None if counts else weights,
        ).fit(bandwidth_method=self.bandwidth_method)
        is_curved = np.isin(np.arange(len(names)), curved)
        self._limits = np.where(is_curved, [X.min(axis=0), X.max(axis=0)], [[-np.inf], [np.inf]])
        return self

    def _predict(self, X: Any, which: str) -> np.ndarray:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        # Curves are constant past their ends. Clipping spares a warning in every fold.
        frame = pd.DataFrame(np.clip(X, *self._limits), columns=self._names())
        return self.results_.predict(frame, which=which).to_numpy(copy=True)


class SBGAMRegressor(RegressorMixin, _Estimator):
    """An additive model with a curve for each numeric feature.

    A feature enters linearly if it has fewer than five distinct values, and is left out if it is
    constant or a linear function of others. There is at most one feature for every two rows and
    one curve for every ten, up to 50 curves; forward selection decides which features get them.
    Past the range of the training data, curves are constant.

    Sample weights that are all whole numbers count repeated rows. Any others are relative.

    Parameters
    ----------
    family
        A statsmodels family. Gaussian by default.
    linear
        Names or positions of features that enter linearly whatever their values.
    span
        The amount of smoothing of every curve, as in ``s(x, span=0.2)``. By default it is chosen
        from the data, for each curve.
    degree, kernel
        As in `sbgam.gam`.
    bandwidth_method
        "reml" or "plugin", as in `SBGAM.fit`.

    Attributes
    ----------
    results_ : SBGAMResults
        The fit. Features without names are called x0, x1 and so on.
    """

    def __init__(
        self,
        *,
        family: Any = None,
        linear: Any = None,
        span: float | None = None,
        degree: int = 1,
        kernel: str = "epanechnikov",
        bandwidth_method: str = "reml",
    ) -> None:
        super().__init__(
            linear=linear,
            span=span,
            degree=degree,
            kernel=kernel,
            bandwidth_method=bandwidth_method,
        )
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, y_numeric=True, ensure_min_samples=2)
        return self._fit(X, y.astype(float), _read_weights(sample_weight, len(y)), self.family)

    def predict(self, X: Any) -> np.ndarray:
        return self._predict(X, "mean")


class SBGAMClassifier(ClassifierMixin, _Estimator):
    """An additive logistic model for two classes. `classes_[1]` is success.

    Features, weights, parameters and `results_` are as in `SBGAMRegressor`, without `family`.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, dtype=np.float64, ensure_min_samples=2)
        check_classification_targets(y)
        weights = _read_weights(sample_weight, len(y))
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) > 2:
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} classes: wrap "
                "the estimator in sklearn.multiclass.OneVsRestClassifier."
            )
        if np.ptp(codes[weights > 0]) == 0:
            raise ValueError("The rows with positive weight hold one class, but two are needed.")
        self.classes_ = classes
        return self._fit(X, codes.astype(float), weights, families.Binomial())

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of `classes_[1]`."""
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> np.ndarray:
        success = self._predict(X, "mean")
        return np.column_stack([1 - success, success])

    def predict(self, X: Any) -> np.ndarray:
        success = self.decision_function(X) > 0
        return self.classes_[success.astype(int)]


def _read_weights(sample_weight: Any, rows: int) -> np.ndarray:
    if sample_weight is None:
        return np.ones(rows)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows.")
    if weights.min() < 0 or weights.max() == 0:
        raise ValueError("sample_weight must not be negative, and not all weights may be zero.")
    return weights


def _positions(features: Any, names: list[str]) -> set[int]:
    if features is None:
        return set()
    positions = set()
    listed: Iterable[Any] = [features] if np.isscalar(features) else features
    for feature in listed:
        if isinstance(feature, str) and feature in names:
            positions.add(names.index(feature))
        elif np.issubdtype(type(feature), np.integer) and -len(names) <= feature < len(names):
            positions.add(int(feature) % len(names))
        else:
            raise ValueError(
                f"linear holds {feature!r}, which is neither the name nor the position of one of "
                f"the {len(names)} features."
            )
    return positions


def _independent_features(
    X: np.ndarray, y: np.ndarray, weights: np.ndarray, most: int
) -> list[int]:
    """Up to `most` features that are not collinear, in the order of linear forward selection."""
    columns = np.column_stack([X, y])
    spread = np.ptp(columns, axis=0)
    varies = spread > 1e-13 * np.abs(columns).max(axis=0)
    columns = (columns - np.average(columns, axis=0, weights=weights)) * varies
    columns *= np.sqrt(weights)[:, None] / np.where(varies, spread, 1)
    columns /= np.where(varies, np.linalg.norm(columns, axis=0), 1)

    # A pivoted Cholesky factorisation of the correlations, with y in the last place.
    left, cross = 1.0 * varies[:-1], columns[:, -1] @ columns[:, :-1]
    factor = np.zeros((min(most, len(left)), columns.shape[1]))
    chosen: list[int] = []
    while len(chosen) < len(factor) and (left > _COLLINEAR).any():
        gain = np.where(left > _COLLINEAR, cross**2 / np.maximum(left, _COLLINEAR), -1)
        j = int(np.argmax(gain > gain.max() - 1e-9))  # the first of those that tie
        row = (columns[:, j] @ columns - factor[:, j] @ factor) / np.sqrt(left[j])
        factor[len(chosen)] = row
        left, cross = left - row[:-1] ** 2, cross - row[:-1] * row[-1]
        chosen.append(j)
    return chosen
