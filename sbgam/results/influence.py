"""Leverage, studentised residuals and Cook's distance, in memory that is linear in the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from sbgam.columns.indicators import Matrix, dense
from sbgam.inference.reduction import Reduced
from sbgam.inference.robust.leverage import leverages, leverages_and_residuals
from sbgam.passes.chunk import row_weights
from sbgam.passes.numerics import numerics
from sbgam.results.predictions.point import predictor_target
from sbgam.results.residuals import ResidualMethods


@dataclass(frozen=True, eq=False)
class _Deletions:
    """What gives the change in a GLM's coefficients when a row is left out (Pregibon, 1981)."""

    design: Matrix
    scores: np.ndarray  # of each row, at the fit without it
    responses: np.ndarray  # (X′WX)⁻¹, with each column divided by its standard error
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Influence:
    """How much each fitted row matters, under the names of statsmodels' `GLMInfluence`.

    Changes are one-step approximations to the fit less that without the row, at the same smoothing.
    With a `Likelihood` they are summed over its predictors, and the residual is the first
    predictor's standardised score.

    Attributes
    ----------
    hat_matrix_diag : ndarray
        Each row's leverage: the derivative of its fitted value in its response.
    resid_studentized : ndarray
        Pearson residuals over √(scale × (1 − leverage)).
    cooks_distance : tuple of ndarray
        Cook's distances, and their upper tails under F.
    d_fittedvalues_scaled : ndarray
        How far each row moves its own fitted value, in standard errors.
    """

    hat_matrix_diag: np.ndarray
    resid_studentized: np.ndarray
    cooks_distance: tuple[np.ndarray, np.ndarray]
    d_fittedvalues_scaled: np.ndarray
    _index: pd.Index
    _deletions: _Deletions | None

    @cached_property
    def dfbetas(self) -> np.ndarray | None:
        """How far each row moves each coefficient, in standard errors; None but for a GLM.

        It has a column for each coefficient, so it is computed only when it is asked for.
        """
        if (own := self._deletions) is None:
            return None
        changes = own.design @ own.responses
        changes *= own.scores[:, None]
        return changes

    def summary_frame(self, *, dfbetas: bool = True) -> pd.DataFrame:
        """The measures of influence as a table.

        Parameters
        ----------
        dfbetas : bool
            Whether a model without smooth terms starts with a column `dfb_` for each coefficient.
            With a large factor, leaving them out saves much memory.

        Returns
        -------
        DataFrame
            The columns `cooks_d`, `standard_resid`, `hat_diag` and `dffits_internal`, with the
            index of the fitted rows.
        """
        columns = {}
        if dfbetas and self._deletions is not None and self.dfbetas is not None:
            pairs = zip(self._deletions.names, self.dfbetas.T, strict=True)
            columns = {f"dfb_{name}": values for name, values in pairs}
        columns |= {
            "cooks_d": self.cooks_distance[0],
            "standard_resid": self.resid_studentized,
            "hat_diag": self.hat_matrix_diag,
            "dffits_internal": self.d_fittedvalues_scaled,
        }
        return pd.DataFrame(columns, index=self._index)


class InfluenceMethods(ResidualMethods):
    """The results' methods that measure single rows."""

    def _uses_observed(self, observed: bool) -> bool:
        """With a canonical link the observed information is the expected."""
        plain = not self._spec.smooths and self._fit.joint is None
        return observed and plain and not self._quasilikelihood.canonical

    def _working_model(self, observed: bool) -> Reduced:
        models = self._analysis.models
        return models.observed if self._uses_observed(observed) else models.reduced

    def _working_weights(self, observed: bool) -> np.ndarray:
        """Each row's observed or expected information about its predictor, at a scale of one."""
        sample, model = self._training_rows()[0], self._quasilikelihood
        u, given = self._predictor().linear(sample.covariates), row_weights(sample)
        with np.errstate(all="ignore"):
            if self._uses_observed(observed):
                weights = model.curvature(u, sample.y)
            else:
                weights = model.information(u)
            return weights if given is None else np.where(given > 0, weights * given, 0.0)

    def get_hat_matrix_diag(self, observed: bool = True) -> np.ndarray:
        """Each fitted row's leverage: the derivative of its fitted value in its response.

        The smoothing, and any shape constraints that bind, are held as they are. The leverages add
        up to the fit's degrees of freedom, whatever `cov_type` is.

        Parameters
        ----------
        observed : bool
            Use the observed information rather than the expected, as statsmodels does. A model
            with smooth terms always uses the expected.

        Returns
        -------
        ndarray
            The diagonal of the hat matrix.
        """
        sample = self._training_rows()[0]
        if self._record.rho is not None:
            raise ValueError(
                "Leverage and influence measure one row at a time, but with correlated errors a "
                "row acts together with its neighbours. Look for outliers in resid_whitened."
            )
        given, leverage = row_weights(sample), np.zeros(len(sample))
        with numerics():
            own = leverages(self._working_model(observed), self._analysis.noise.row_model)
        leverage[slice(None) if given is None else given > 0] = own
        if self._uses_observed(observed):
            expected = self._working_weights(False)
            leverage *= self._working_weights(True) / np.where(expected > 0, expected, np.inf)
        return leverage

    def get_influence(self, observed: bool = True) -> Influence:
        """Leverage, studentised residuals and Cook's distance for each fitted row.

        Parameters
        ----------
        observed : bool
            As in `get_hat_matrix_diag`.

        Returns
        -------
        Influence
            Call its ``summary_frame()`` for a table.
        """
        (sample, rows), leverage = self._training_rows(), self.get_hat_matrix_diag(observed)
        if self._fit.joint is not None:
            return self._joint_influence(leverage)
        weights, dispersion = self._working_weights(observed), self._dispersion(rows)
        count = self._analysis.nobs - self.df_resid
        se = self._standard_error(predictor_target(self._analysis.layout, sample.covariates))
        with np.errstate(all="ignore"):
            studentized = self.resid_pearson.to_numpy() / np.sqrt(dispersion * (1 - leverage))
            cooks = studentized**2 * leverage / (1 - leverage) / count
            # The row's working residual, had the fit been made without it.
            deleted = np.where(
                weights == 0, 0.0, studentized * np.sqrt(dispersion / weights / (1 - leverage))
            )
            return Influence(
                leverage,
                studentized,
                (cooks, special.fdtrc(count, self.df_resid, cooks)),
                leverage * deleted / se,
                rows.index,
                None if self._spec.smooths else self._deletions(weights * deleted, observed),
            )

    def _joint_influence(self, leverage: np.ndarray) -> Influence:
        """A row acts as one independent row for each predictor, whose distances add up."""
        (sample, new), analysis = self._training_rows(), self._analysis
        with numerics(), np.errstate(all="ignore"):
            hats, residuals = leverages_and_residuals(
                analysis.models.reduced, analysis.noise.row_model
            )
            own = residuals / np.sqrt(1 - hats)
            squares = (own**2 * hats / (1 - hats)).sum(axis=1)
        given, found = row_weights(sample), np.zeros((2, len(sample)))
        found[:, slice(None) if given is None else given > 0] = own[:, 0], squares
        count = analysis.nobs - self.df_resid
        cooks = found[1] / count, special.fdtrc(count, self.df_resid, found[1] / count)
        change = np.sign(found[0]) * np.sqrt(found[1])
        return Influence(leverage, found[0], cooks, change, new.index, None)

    def _deletions(self, scores: np.ndarray, observed: bool) -> _Deletions:
        to_params = self._analysis.problem.block.to_params
        inverse = to_params @ dense(self._working_model(observed).inverse) @ to_params.T
        return _Deletions(
            self._training_rows()[0].covariates.linear,
            self._quasilikelihood.direction * scores,
            inverse / self.bse.to_numpy(),
            self._spec.linear_names,
        )
