"""Leverage, studentised residuals and Cook's distance, in memory that is linear in the rows."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from sbgam.columns.indicators import dense
from sbgam.passes.chunk import row_weights
from sbgam.results.predictor import predictor_target
from sbgam.results.statistics import GLMStatistics

_STEP = 1e-5  # of a central difference; near the cube root of the rounding error


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """How much each fitted row matters, under the names of statsmodels' `GLMInfluence`.

    Each array has an entry per row. Changes are one-step approximations to the fit less that
    without the row, at the same smoothing.
    """

    hat_matrix_diag: np.ndarray
    resid_studentized: np.ndarray
    cooks_distance: tuple[np.ndarray, np.ndarray]  # the distances, and their tails under F
    d_fittedvalues_scaled: np.ndarray
    dfbetas: np.ndarray | None  # None if the model has smooth terms
    _index: pd.Index
    _names: tuple[str, ...]

    def summary_frame(self) -> pd.DataFrame:
        """`cooks_d`, `standard_resid`, `hat_diag` and `dffits_internal`, after any `dfb_`."""
        columns = {}
        if self.dfbetas is not None:
            columns = {f"dfb_{k}": v for k, v in zip(self._names, self.dfbetas.T, strict=True)}
        columns |= {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.d_fittedvalues_scaled,
        }
        return pd.DataFrame(columns, index=self._index)


class InfluenceMethods(GLMStatistics):
    def _working_weights(self, observed: bool) -> np.ndarray:
        """Each row's observed or expected information about its predictor, at a scale of one."""
        sample, model = self._training_rows()[0], self._quasilikelihood
        u = self._predictor().linear(sample.covariates)
        with np.errstate(all="ignore"):
            weights = model.information(u)
            if observed and not model.quadratic:
                # A link with a bounded domain has no unit but the predictor's own size.
                step = _STEP * (1.0 if model.radius else np.where(u == 0, 1.0, np.abs(u)))
                fall = model.score(u - step, sample.y) - model.score(u + step, sample.y)
                weights = fall / (2 * step)
        for given in (sample.var_weights, sample.freq_weights):
            if given is not None:
                weights = np.where(given > 0, weights * given, 0.0)
        return weights

    def _linear_responses(self, weights: np.ndarray) -> np.ndarray:
        """For a GLM, X(X′WX)⁻¹: how the coefficients respond to each row's score."""
        design = dense(self._training_rows()[0].covariates.linear)
        # In an orthonormal basis, columns that are nearly collinear lose no accuracy.
        inverse = np.linalg.inv(np.linalg.qr(np.sqrt(np.abs(weights))[:, None] * design, mode="r"))
        basis = design @ inverse
        return basis @ np.linalg.solve(basis.T @ (weights[:, None] * basis), inverse.T)

    def _leverage(self, observed: bool = True) -> np.ndarray:
        """The diagonal of the hat matrix, whatever `cov_type` is."""
        covariates = self._training_rows()[0].covariates
        if self._record.rho is not None:
            raise ValueError(
                "Leverage and influence measure one row at a time, but with AR(1) errors a row "
                "acts together with its neighbours. Look for outliers in resid_whitened."
            )
        if not self._spec.smooths:
            weights = self._working_weights(observed)
            return weights * np.einsum(
                "ij,ij->i", self._linear_responses(weights), dense(covariates.linear)
            )
        given = row_weights(self._training_rows()[0])
        leverage = np.zeros(len(covariates))
        leverage[slice(None) if given is None else given > 0] = self._analysis.leverage
        return leverage

    def get_hat_matrix_diag(self, observed: bool = True) -> np.ndarray:
        """Each fitted row's leverage. `observed` is as in `get_influence`."""
        return self._leverage(observed)

    def get_influence(self, observed: bool = True) -> Influence:
        """Leverage, studentised residuals and Cook's distance: call ``summary_frame()`` on it.

        `observed` chooses the observed information rather than the expected, as in statsmodels.
        A model with smooth terms always uses the expected.
        """
        (sample, rows), smooth = self._training_rows(), bool(self._spec.smooths)
        leverage, dispersion = self._leverage(observed), self._dispersion(rows)
        weights = self._working_weights(observed and not smooth)
        count = self._analysis.nobs - self.df_resid
        se = self._standard_error(predictor_target(self._analysis.layout, sample.covariates))
        with np.errstate(all="ignore"):
            studentized = self.resid_pearson.to_numpy() / np.sqrt(dispersion * (1 - leverage))
            cooks = studentized**2 * leverage / (1 - leverage) / count
            # The row's working residual, had the fit been made without it.
            deleted = np.where(
                weights == 0, 0.0, studentized * np.sqrt(dispersion / weights / (1 - leverage))
            )
            dfbetas = None
            if not smooth:
                scores = self._quasilikelihood.direction * weights * deleted
                dfbetas = self._linear_responses(weights) * scores[:, None] / self.bse.to_numpy()
            return Influence(
                leverage,
                studentized,
                (cooks, special.fdtrc(count, self.df_resid, cooks)),
                leverage * deleted / se,
                dfbetas,
                rows.index,
                self._spec.linear_names,
            )
