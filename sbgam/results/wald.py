"""Tests of linear constraints on the coefficients, with statsmodels' arguments and answers."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy.linalg import lapack
from statsmodels.stats.contrast import ContrastResults, WaldTestResults
from statsmodels.tools.sm_exceptions import ValueWarning

from sbgam.columns.spelling import callers_level, listing
from sbgam.results.smooths.methods import ComponentMethods
from sbgam.results.statistics import standard_errors

_NULL_EIGENVALUE = 1e-12  # of a correlation matrix, as a share of the largest; rounding error
_CLEARLY_REGULAR = 1e-9  # a reciprocal condition number above which no eigenvalue is needed
_Row = tuple[float, float, float, float]  # a statistic, its p-value, and its two df


class WaldMethods(ComponentMethods):
    """The results' tests of coefficients."""

    def _parse(self, r_matrix: Any) -> Any:
        names = list(self._spec.linear_names)
        try:
            return patsy.DesignInfo(names).linear_constraint(r_matrix)
        except (patsy.PatsyError, ValueError, TypeError, AssertionError) as error:
            raise ValueError(
                f"Cannot read the constraints: {getattr(error, 'message', error)}. Give text such "
                f"as 'a = b, c = 0', or a matrix with a column for each of {listing(names)}. To "
                "test a smooth term, use test_significance."
            ) from None

    def _test_df(self, r_matrix: Any) -> float:
        """The denominator's degrees of freedom: the least that any constraint has."""
        return float(self._contrast_df(self._parse(r_matrix).coefs).min())

    def _constraints(self, r_matrix: Any, cov_p: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the hypothesis Rβ = q: the estimate of Rβ, q, and the estimate's covariance."""
        parsed, names = self._parse(r_matrix), self._spec.linear_names
        covariance = np.asarray(self.cov_params() if cov_p is None else cov_p, dtype=float)
        if covariance.shape != (len(names), len(names)):
            raise ValueError(f"cov_p must be {len(names)} by {len(names)}, not {covariance.shape}.")
        matrix = parsed.coefs
        effect = matrix @ self.params.to_numpy()
        return effect, parsed.constants.ravel(), matrix @ covariance @ matrix.T

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """Test each linear constraint on `params` by itself.

        Parameters
        ----------
        r_matrix : str, array_like or tuple
            Text such as ``"z = 1, g[T.b] = g[T.c]"``, a matrix R for Rβ = 0, or a pair (R, q).
        cov_p : array_like, optional
            A covariance to use in place of `cov_params()`.
        use_t : bool, optional
            Whether to use Student's t. By default, as the attribute `use_t` says.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        effect, null, covariance = self._constraints(r_matrix, cov_p)
        sd = standard_errors(np.diag(covariance))
        df = self._contrast_df(self._parse(r_matrix).coefs)
        common = {"effect": effect, "sd": sd, "df_denom": df if np.ptp(df) else float(df[0])}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=(effect - null) / sd, **common)
        return ContrastResults(statistic=(effect - null) / sd, distribution="norm", **common)

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test linear constraints on `params` jointly.

        Parameters
        ----------
        r_matrix, cov_p
            As in `t_test`.
        invcov : array_like, optional
            The inverse of the constraints' covariance, to use in place of the fit's own.
        use_f : bool, optional
            Whether the statistic is F rather than χ². By default, as `use_t` says.
        df_constraints : int, optional
            The number of constraints. By default, the rank of their covariance.
        scalar : bool
            With False, the statistic is a 1 by 1 array.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        effect, null, covariance = self._constraints(r_matrix, cov_p)
        distance = effect - null
        if invcov is None:
            statistic, rank = _quadratic_form(distance, covariance)
        else:
            statistic, rank = float(distance @ np.asarray(invcov) @ distance), len(distance)
        if rank < len(distance):
            warnings.warn(
                f"The covariance of the {len(distance)} constraints has rank {rank}, so only "
                f"{rank} are tested. Some repeat others, or there are too few clusters.",
                ValueWarning,
                stacklevel=callers_level(),
            )
        df = rank if df_constraints is None else df_constraints
        chi2 = statistic if scalar else np.array([[statistic]])
        return self._wald_result(chi2, df, self._test_df(r_matrix), use_f)

    def _wald_result(self, chi2: Any, df: float, df_denom: float, use_f: bool | None = None) -> Any:
        if self.use_t if use_f is None else use_f:
            return ContrastResults(F=chi2 / df, df_num=df, df_denom=df_denom)
        return ContrastResults(statistic=chi2, distribution="chi2", df_denom=df, dist_args=(df,))

    def f_test(self, r_matrix: Any, cov_p: Any = None, invcov: Any = None) -> Any:
        """Test linear constraints on `params` jointly, by an F statistic.

        Parameters
        ----------
        r_matrix, cov_p, invcov
            As in `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
        """
        return self.wald_test(r_matrix, cov_p, invcov, use_f=True)

    def _term_positions(self) -> dict[str, np.ndarray]:
        """For each linear term, the positions of its coefficients."""
        owners = np.array(self._spec.linear_terms)
        return {name: np.flatnonzero(owners == name) for name in dict.fromkeys(owners.tolist())}

    def _term_test(self, positions: np.ndarray) -> _Row:
        """As `_joint_test`, for the hypothesis that these coefficients are zero."""
        estimate, covariance = self._analysis.estimate, self._analysis.covariance
        places = self._analysis.layout.linear.start + positions
        form = _quadratic_form(estimate[places], covariance[np.ix_(places, places)])
        return self._outcome(*form, len(positions), self._params_df[positions].min())

    def _joint_test(self, r_matrix: Any) -> _Row:
        """The statistic and its p-value are NaN unless every constraint can be tested."""
        effect, null, covariance = self._constraints(r_matrix, None)
        statistic, rank = _quadratic_form(effect - null, covariance)
        needed = np.linalg.matrix_rank(self._constraints(r_matrix, np.eye(len(self.params)))[2])
        return self._outcome(statistic, rank, needed, self._test_df(r_matrix))

    def _outcome(self, statistic: float, rank: int, needed: int, df_denom: float) -> _Row:
        test = self._wald_result(statistic if rank >= needed else np.nan, needed, df_denom)
        return float(test.statistic), float(test.pvalue), int(needed), df_denom

    def _smooth_test(self, term: str | int) -> _Row:
        test, analysis, df = self.test_significance(term), self._analysis, self._inference_df
        if analysis.level_df is not None:
            by_term = analysis.level_df.by_term(analysis.data_share)
            df = min(df, by_term[list(self._spec.select(term))].sum())
        return test.statistic / test.df if self.use_t else test.statistic, test.pvalue, test.df, df

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> Any:
        """Test each term: all the coefficients of a linear one, or a smooth's `test_significance`.

        Parameters
        ----------
        skip_single : bool
            Leave out the linear terms that have one coefficient.
        extra_constraints : list of tuple, optional
            Pairs of a name and constraints, for more rows.
        combine_terms : list of str, optional
            For each text, a row that tests all the linear terms whose names contain it. A name such
            as ``"s(x):g"`` tests the curves of all the levels of g.
        scalar : bool
            Accepted as in statsmodels. The table always holds plain numbers.

        Returns
        -------
        statsmodels.stats.contrast.WaldTestResults
            Its `table` has a row for each term.
        """
        terms = self._term_positions()
        rows = [(k, self._term_test(r)) for k, r in terms.items() if len(r) > bool(skip_single)]
        for j, smooth in enumerate(self._spec.smooths):
            rows.append((smooth.label, self._smooth_test(j)))
        for text in [combine_terms] if isinstance(combine_terms, str) else combine_terms or ():
            if parts := [r for name, r in terms.items() if text in name]:
                rows.append((text, self._term_test(np.concatenate(parts))))
            elif any(smooth.label.startswith(f"{text}[") for smooth in self._spec.smooths):
                rows.append((text, self._smooth_test(text)))
            else:
                raise ValueError(
                    f"No linear term's name contains {text!r}. They are {listing(list(terms))}. "
                    "The curves of a by factor are named as in 's(x):g'."
                )
        rows += [(name, self._joint_test(r)) for name, r in extra_constraints or ()]
        table = pd.DataFrame(
            [values for _, values in rows],
            index=[name for name, _ in rows],
            columns=["statistic", "pvalue", "df_constraint", "df_denom"],
        )
        if not self.use_t:
            del table["df_denom"]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)


def _quadratic_form(distance: np.ndarray, covariance: np.ndarray) -> tuple[float, int]:
    """The χ² statistic and the covariance's rank, neither of which depends on the units."""
    sd = standard_errors(np.diag(covariance))
    if not np.isfinite(sd).all():
        return np.nan, len(sd)
    correlation = covariance / sd / sd[:, None]
    factor, failed = lapack.dpotrf(correlation.T, lower=True)
    norm = np.abs(correlation).sum(axis=0).max()
    if not failed and lapack.dpocon(factor, norm, uplo="L")[0] > _CLEARLY_REGULAR:
        z = lapack.dtrtrs(factor, distance / sd, lower=True)[0]
        return float(z @ z), len(sd)
    values, vectors = np.linalg.eigh(correlation)
    kept = values > _NULL_EIGENVALUE * values[-1]
    return float(((distance / sd) @ vectors[:, kept]) ** 2 @ (1 / values[kept])), int(kept.sum())
