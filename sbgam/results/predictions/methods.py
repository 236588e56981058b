"""The results' methods `predict` and `get_prediction`."""

from dataclasses import replace
from typing import Any

import numpy as np

from sbgam.columns.axis import Axis
from sbgam.columns.table import Table
from sbgam.formula import NewData, is_partitioned
from sbgam.inference.intervals.bands import BandOptions
from sbgam.results.joint.prediction import JointPrediction
from sbgam.results.joint.predictor import JointPredictor
from sbgam.results.predictions.intervals import Prediction
from sbgam.results.predictions.point import (
    KINDS,
    PointPredictor,
)
from sbgam.results.statistics import GLMStatistics


class PredictionMethods(GLMStatistics):
    """The results' methods that predict."""

    def _predictor_with(self, extrapolate: str, exclude: Any, unseen: str) -> PointPredictor:
        if unseen not in ("raise", "nan"):
            raise ValueError(f"unseen must be 'raise' or 'nan', not {unseen!r}.")
        terms = self._spec.excluded(exclude)
        return replace(self._predictor(extrapolate), exclude=terms, unseen=unseen)

    def _new_rows(
        self, predictor: PointPredictor, exog: Any, offset: Any, exposure: Any
    ) -> NewData:
        if exog is not None:
            return predictor.read(exog, offset, exposure)
        if offset is not None or exposure is not None:
            raise ValueError("offset and exposure apply to new data. Pass the data as well.")
        return predictor.within_range(predictor.without_excluded(self._training_rows()[1]))

    def predict(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        exclude: Any = None,
        unseen: str = "raise",
    ) -> Any:
        """Predict, with one row out per row in and the same index. Incomplete rows give NaN.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            New data; by default, the rows that were fitted. A Dask frame gives a lazy result.
        which : {"mean", "linear", "terms"}
            The mean, the linear predictor, or each term's share of that predictor less the offset.
        offset, exposure : array_like or str, optional
            Needed if the model's own did not come from a column that the new data have.
        extrapolate : {"constant", "linear", "nan", "raise"}
            What to do outside a curve's fitted range. The first three give one warning.
        exclude : str or list, optional
            Smooth terms to leave out. Their columns are not needed.
        unseen : {"raise", "nan"}
            What to do with a row at a level of a factor that was not fitted.

        Returns
        -------
        Series or DataFrame
            A DataFrame, with a column per term, for "terms"; and with one per level for the
            probabilities of an ordinal or multinomial fit.
        """
        if which not in KINDS:
            raise ValueError(f"which must be one of {', '.join(map(repr, KINDS))}, not {which!r}.")
        if exog is None and self._training is not None:
            exog = self._training.frame
        results = self._of_mean if which == "mean" else self
        predictor = results._predictor_with(extrapolate, exclude, unseen)
        if is_partitioned(exog):
            return predictor.predict_lazily(exog, which, offset, exposure)
        return predictor.predict(results._new_rows(predictor, exog, offset, exposure), which)

    def get_prediction(
        self,
        exog: Any = None,
        *,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
        extrapolate: str = "constant",
        exclude: Any = None,
        unseen: str = "raise",
        band: str = "bias-aware",
        simultaneous: bool = False,
        n_boot: int = 400,
        seed: int = 0,
        n_jobs: int | None = None,
        var_weights: Any = None,
    ) -> Prediction:
        """Predictions with their standard errors, confidence intervals and joint draws.

        Parameters
        ----------
        exog, offset, exposure, extrapolate, exclude, unseen
            As in `predict`.
        which : {"mean", "linear"}
            The scale: that of the response, or of the linear predictor.
        band, simultaneous, n_boot, seed, n_jobs
            As in `component`. A simultaneous band covers all the rows.
        var_weights : float, array_like or str, optional
            The variance weights or binomial trials of new responses, for ``obs=True``.

        Returns
        -------
        Prediction
            Call its ``summary_frame()`` for a table.
        """
        if which not in ("mean", "linear"):
            raise ValueError(f"which must be 'mean' or 'linear', not {which!r}.")
        options = BandOptions(band, 0.05, simultaneous, n_boot, seed, n_jobs, self._inference_df)
        if is_partitioned(exog):
            raise ValueError("get_prediction needs rows in memory. Call .compute() on the frame.")
        if var_weights is not None and self._fit.joint is not None:
            raise ValueError(
                f"The weights of the {type(self.family).__name__} family multiply its "
                "log-likelihood, so a new response has none. Leave out var_weights."
            )
        results = self._of_mean if which == "mean" else self
        predictor = results._predictor_with(extrapolate, exclude, unseen)
        new = results._new_rows(predictor, exog, offset, exposure)
        weights = self._new_weights(exog, var_weights, new)
        kind = JointPrediction if isinstance(predictor, JointPredictor) else Prediction
        return kind(results, predictor, new, options, weights, exog, which)

    def _new_weights(self, exog: Any, var_weights: Any, new: NewData) -> np.ndarray | None:
        """The variance weight of each complete row, if it is known."""
        training = self._training
        if exog is None and var_weights is None:
            own = (self._given_sample or self._training_rows()[0]).var_weights
            return None if own is None else own[new.complete]
        if var_weights is None:
            return None
        table = training.table if exog is None and training is not None else None
        if isinstance(var_weights, str):
            values = (table or Table.of(exog)).column(var_weights)
        else:
            values = (table or Table(None, {}, new.index)).align(var_weights, "var_weights")
        weights = Axis().encode(values, "var_weights")[new.complete]
        if not (np.isfinite(weights) & (weights > 0)).all():
            raise ValueError("var_weights must be positive and finite in every row.")
        return weights
