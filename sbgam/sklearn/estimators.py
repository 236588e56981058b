"""The regressor and the classifier."""

import warnings
from collections.abc import Collection
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from statsmodels.genmod import families

from sbgam.columns.spelling import listing
from sbgam.columns.threads import FILTERS_LOCK, one_at_a_time
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.formula import MAX_LINEAR_COLUMNS, Axis
from sbgam.model import SBGAM
from sbgam.results.results import SBGAMResults
from sbgam.sklearn.features import (
    Feature,
    as_floats,
    independent_features,
    positions_of,
    typed_columns,
)
from sbgam.sklearn.monotone import SHAPE_OF, read_directions, with_signed_slopes
from sbgam.sklearn.weights import are_counts, read_weights

_MIN_DISTINCT = 5  # values of a feature that is smoothed
_MAX_CURVES = 50
_ROWS_PER_CURVE = 10
_ROWS_PER_FEATURE = 2


class _Estimator(BaseEstimator):
    def __init__(
        self,
        *,
        linear: Any = None,
        span: float | None = None,
        degree: int = 1,
        kernel: str = "epanechnikov",
        bandwidth_method: str = "reml",
        monotonic_cst: Any = None,
    ) -> None:
        self.linear = linear
        self.span = span
        self.degree = degree
        self.kernel = kernel
        self.bandwidth_method = bandwidth_method
        self.monotonic_cst = monotonic_cst

    def _names(self) -> list[str]:
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        return [str(name) for name in getattr(self, "feature_names_in_", numbered)]

    def _read(self, X: Any, y: Any, **checks: Any) -> tuple[np.ndarray, np.ndarray]:
        """The training data as floats, once it is settled what kind each feature is."""
        with FILTERS_LOCK:
            columns = typed_columns(X)
            features = [Feature.of(column) for column in columns]
            X, y = validate_data(
                self,
                as_floats(X, columns, features),
                y,
                dtype=float,
                ensure_min_samples=2,
                **checks,
            )
        self._features = features or [Feature(Axis())] * X.shape[1]
        return X, y

    def _fit(self, X: np.ndarray, y: np.ndarray, weights: np.ndarray, family: Any) -> Self:
        names = self._names()
        straight = positions_of(self.linear, names)
        X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
        counts = are_counts(weights)
        weights = weights if counts else weights / weights.mean()
        rows = round(weights.sum())

        most = min(max(rows // _ROWS_PER_FEATURE, 1), MAX_LINEAR_COLUMNS - 1)
        kept, self._codes = self._select(X, y, weights, most)
        numeric = [j for j in kept if j not in straight and j not in self._codes]
        curved = [j for j in numeric if len(np.unique(X[:, j])) >= _MIN_DISTINCT]
        curved = sorted(curved[: min(rows // _ROWS_PER_CURVE, _MAX_CURVES)])
        frame = self._frame(X)
        response = "y"
        while response in names:
            response += "_"
        # The constraints are on the prediction, which some links turn round.
        turn = 1 if family is None else quasilikelihood(family).direction
        signs = turn * np.array(read_directions(self.monotonic_cst, names, self._features))

        def fit_without(flat: Collection[int]) -> SBGAMResults:
            return SBGAM(
                pd.Series(y, name=response, dtype=float),
                frame.iloc[:, curved],
                frame.iloc[:, sorted(set(kept) - {*curved, *flat})],
                family=family,
                span=self.span,
                shape=[SHAPE_OF[signs[j]] for j in curved],
                degree=self.degree,
                kernel=self.kernel,
                freq_weights=weights if counts else None,
                var_weights=None if counts else weights,
            ).fit(bandwidth_method=self.bandwidth_method)

        lines = {j: (names[j], signs[j]) for j in kept if signs[j] and j not in curved}
        self.results_ = with_signed_slopes(fit_without, lines)
        is_curved = np.isin(np.arange(len(names)), curved)
        self._limits = np.where(is_curved, [X.min(axis=0), X.max(axis=0)], [[-np.inf], [np.inf]])
        terms = self.results_.predict(frame, which="terms") if self._codes else {}
        self._averages = {j: np.average(terms[names[j]], weights=weights) for j in self._codes}
        return self

    def _select(
        self, X: np.ndarray, y: np.ndarray, weights: np.ndarray, most: int
    ) -> tuple[list[int], dict[int, dict[int, int]]]:
        """The features to keep, best first, and what each level of those that are factors becomes.

        A factor competes as its indicators. To leave one out is to merge its level with the first.
        """
        candidates: list[tuple[int, int | None]] = []
        seen = {}
        for j, (name, feature) in enumerate(zip(self._names(), self._features, strict=True)):
            if feature.levels is None:
                candidates.append((j, None))
                continue
            seen[j] = np.unique(X[:, j]).astype(int).tolist()
            if len(seen[j]) - 1 <= most:
                candidates += [(j, code) for code in seen[j][1:]]
            else:
                warnings.warn(
                    f"{name} is left out: it has {len(seen[j]):,} levels, and there is room for "
                    f"{most + 1:,}. Merge rare levels, or convert it if it holds numbers or dates.",
                    stacklevel=4,
                )
        design = np.empty((len(X), len(candidates)))
        for k, (j, code) in enumerate(candidates):
            design[:, k] = X[:, j] if code is None else X[:, j] == code
        chosen = dict.fromkeys(
            candidates[k] for k in independent_features(design, y, weights, most)
        )
        kept = list(dict.fromkeys(j for j, _ in chosen))
        return kept, {
            j: {code: code if (j, code) in chosen else codes[0] for code in codes}
            for j, codes in seen.items()
            if j in kept
        }

    @one_at_a_time
    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        """The features as the fit takes them. A level that it has not seen becomes the first."""
        columns = list(X.T)
        for j, codes in self._codes.items():
            columns[j] = pd.Series(X[:, j]).map(codes).fillna(min(codes)).to_numpy()
        parts = zip(self._names(), self._features, columns, strict=True)
        return pd.DataFrame({name: feature.decode(values) for name, feature, values in parts})

    def _predict(self, X: Any, which: str) -> np.ndarray:
        check_is_fitted(self)
        typed = any(each.levels is not None or each.axis != Axis() for each in self._features)
        with FILTERS_LOCK:
            columns = typed_columns(X, always=typed)
            if columns:  # their names and number are checked before their values
                validate_data(self, X, reset=False, skip_check_array=True)
                X = check_array(as_floats(X, columns, self._features), input_name="X")
            else:
                X = validate_data(self, X, dtype=float, reset=False)
        shift = np.zeros(len(X))
        for j, codes in self._codes.items():
            if (unseen := ~np.isin(X[:, j], list(codes))).any():
                shift += unseen * self._averages[j]
                warnings.warn(
                    f"{self._names()[j]} has levels that were not in the training data: "
                    f"{listing(columns[j][unseen].unique().tolist())}. They get the average "
                    "effect of its levels.",
                    stacklevel=3,
                )
        # Curves are constant past their ends. Clipping spares a warning in every fold.
        frame = self._frame(np.clip(X, *self._limits))
        return self.results_.predict(frame, which=which, offset=shift).to_numpy(copy=True)


class SBGAMRegressor(RegressorMixin, _Estimator):
    """An additive model with a curve for each numeric feature.

    It decides some things that a formula would refuse or leave to you.

    - A frame's dates and durations are read as such, in any unit. Its text and categorical columns
      are factors, with their levels sorted unless they are ordered. A level that was not in the
      training data gets the average effect, on the link's scale, with a warning.
    - A feature enters linearly if it has fewer than five distinct values, and is left out if it is
      constant or a linear function of others.
    - There is at most one feature for every two rows and one curve for every ten, up to 50 curves;
      linear forward selection decides which features get them. Each level of a factor but the
      first counts as a feature, and one that is dropped is merged with the first. A factor with
      too many levels to fit, such as an identifier, is left out with a warning.
    - Past the range of the training data, curves are constant, with no warning.
    - Sample weights count repeated rows if they are all whole numbers, to within 0.0001, and
      average at most 10. Any others are relative, as survey weights are. Whole numbers that average
      over 3 could be either, so a warning says how they were read. Divide survey weights by their
      mean; for large counts, use `sbgam.gam` with ``freq_weights=``.

    Parameters
    ----------
    family : statsmodels family, optional
        With any link. Gaussian by default.
    linear : list of str or int, optional
        Names or positions of features that enter linearly whatever their values.
    span : float, optional
        The amount of smoothing of every curve, as in ``s(x, span=0.2)``. By default it is chosen
        from the data, for each curve.
    degree : {1, 0}
        As in `sbgam.gam`.
    kernel : str
        As in `sbgam.gam`.
    bandwidth_method : {"reml", "plugin", "pls"}
        As in `SBGAM.fit`.
    monotonic_cst : array_like or dict, optional
        For each feature, 1 if the prediction may only rise with it, -1 if it may only fall, and 0
        if it is free. A dict goes by name.

    Attributes
    ----------
    results_ : SBGAMResults
        The fit. Features without names are called x0, x1 and so on.
    n_features_in_ : int
        The number of features in the training data.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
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
        monotonic_cst: Any = None,
    ) -> None:
        super().__init__(
            linear=linear,
            span=span,
            degree=degree,
            kernel=kernel,
            bandwidth_method=bandwidth_method,
            monotonic_cst=monotonic_cst,
        )
        self.family = family

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the curves, and choose their smoothing.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
            The features, without missing values.
        y : array_like of shape (n_samples,)
            The response.
        sample_weight : array_like of shape (n_samples,), optional
            Counts of repeated rows, or relative weights.

        Returns
        -------
        self
            The fitted estimator.
        """
        X, y = self._read(X, y, y_numeric=True)
        return self._fit(X, y.astype(float), read_weights(sample_weight, len(y)), self.family)

    def predict(self, X: Any) -> np.ndarray:
        """Predict the mean of the response.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
            The features, without missing values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The means.
        """
        return self._predict(X, "mean")


class SBGAMClassifier(ClassifierMixin, _Estimator):
    """An additive logistic model for two classes. `classes_[1]` is success.

    Features and weights are treated as in `SBGAMRegressor`.

    Parameters
    ----------
    linear, span, degree, kernel, bandwidth_method, monotonic_cst
        As in `SBGAMRegressor`.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels, in order.
    results_, n_features_in_, feature_names_in_
        As in `SBGAMRegressor`.
    """

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the curves, and choose their smoothing.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
            The features, without missing values.
        y : array_like of shape (n_samples,)
            The labels, of two classes.
        sample_weight : array_like of shape (n_samples,), optional
            Counts of repeated rows, or relative weights.

        Returns
        -------
        self
            The fitted estimator.
        """
        X, y = self._read(X, y)
        with FILTERS_LOCK:
            check_classification_targets(y)
        weights = read_weights(sample_weight, len(y))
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
        """Give the additive predictor.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
            The features, without missing values.

        Returns
        -------
        ndarray of shape (n_samples,)
            The log odds of ``classes_[1]``.
        """
        return self._predict(X, "linear")

    def predict_proba(self, X: Any) -> np.ndarray:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
            The features, without missing values.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            A column for each of `classes_`.
        """
        success = self._predict(X, "mean")
        return np.column_stack([1 - success, success])

    def predict(self, X: Any) -> np.ndarray:
        """Predict the more probable class.

        Parameters
        ----------
        X : array_like or DataFrame of shape (n_samples, n_features)
            The features, without missing values.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from `classes_`.
        """
        success = self.decision_function(X) > 0
        return self.classes_[success.astype(int)]
