"""The model: joins the formula, the solver, inference and the results."""

import numbers
import warnings
from collections.abc import Collection, Mapping
from copy import deepcopy
from typing import Any, Never

import numpy as np
from statsmodels.genmod import families
from statsmodels.tools.sm_exceptions import SpecificationWarning

from sbgam.backfitting.bandwidths import RULES
from sbgam.backfitting.starts import STARTS, EarlierFit
from sbgam.diagnostics import diagnose
from sbgam.families.glm.closed_forms import quasilikelihood
from sbgam.families.glm.parameters import with_free_parameter
from sbgam.families.glm.quasilikelihood import link_name
from sbgam.families.likelihood import Likelihood
from sbgam.families.loss import Loss
from sbgam.fitting.covariance_options import read_covariance
from sbgam.fitting.dispersion.fit import fit_dispersion
from sbgam.fitting.estimate import Settings
from sbgam.fitting.joint.family_needs import further_formulas, response_kind
from sbgam.fitting.joint.fit import fit_joint
from sbgam.fitting.part import Part, Trouble
from sbgam.fitting.progress import Progress
from sbgam.fitting.record import Fit, with_series
from sbgam.fitting.run import run
from sbgam.fitting.series.errors import AR1, ARMA, Series, column_names, read_errors
from sbgam.formula import Training, capture_environment, read_arrays, read_formula
from sbgam.formula.foreign_arguments import refuse_unknown
from sbgam.passes.errors.serial import INDEPENDENT
from sbgam.passes.numerics import numerics
from sbgam.passes.partitioned.partitions import PartitionedRows
from sbgam.passes.rows import MemoryRows, Rows, weighted_rows
from sbgam.results.results import SBGAMResults
from sbgam.smoothing.kernels import KERNELS
from sbgam.solver.problem import Statement, prepare


class SBGAM:
    """A generalized additive model, with penalised curves or by kernel smooth backfitting.

    Most users build one from a formula, with `sbgam.gam`. The constructor takes arrays.

    Parameters
    ----------
    endog : array_like
        The response. For the binomial family: 0/1, bool, two labels, proportions, or two columns
        of successes and failures. A censored one has the columns of ``Interval`` or ``Surv``.
    exog_smooth : array_like or DataFrame
        One column for each curve.
    exog : array_like or DataFrame, optional
        Columns that enter linearly. An intercept is added unless one of them is constant.
    family, degree, kernel, offset, exposure, freq_weights, var_weights, missing
        As in `from_formula`.
    bw, span, adaptive, support, gridsize, period, shape : optional
        The options of ``s()``: one value for every curve, or a sequence with one for each.
        A pair of shapes goes inside such a sequence.

    Examples
    --------
    >>> results = sbgam.SBGAM(y, X, family=sm.families.Binomial(), adaptive=False).fit()
    """

    def __init__(
        self,
        endog: Any,
        exog_smooth: Any,
        exog: Any = None,
        *,
        family: Any = None,
        degree: int = 1,
        kernel: str = "epanechnikov",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "drop",
        bw: Any = None,
        span: Any = None,
        adaptive: Any = None,
        support: Any = None,
        gridsize: Any = None,
        period: Any = None,
        shape: Any = None,
    ) -> None:
        self._configure(family, degree, kernel, exposure)
        training = read_arrays(
            endog,
            exog_smooth,
            exog,
            response=response_kind(self._loss),
            absorbs_constant=getattr(self.family, "_absorbs_constant", False),
            bw=bw,
            span=span,
            adaptive=adaptive,
            support=support,
            gridsize=gridsize,
            period=period,
            shape=shape,
            offset=offset,
            exposure=exposure,
            freq_weights=freq_weights,
            var_weights=var_weights,
            missing=missing,
        )
        self._training: Training = training

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        *,
        family: Any = None,
        degree: int = 1,
        kernel: str = "epanechnikov",
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        subset: Any = None,
        missing: str = "drop",
        eval_env: Any = None,
        errors: AR1 | ARMA | None = None,
        dispersion: str | None = None,
        parameters: Mapping[str, str] | None = None,
        adaptive: bool | None = None,
        knots: Mapping[str, Any] | None = None,
        **unknown: Never,
    ) -> "SBGAM":
        """Build a model from a formula such as ``"y ~ s(x) + s(w, bw=0.3) + z + C(g)"``.

        Parameters
        ----------
        formula : str
            A patsy formula with mgcv's smooth terms, such as ``s(x)``, ``s(x, by=g)``,
            ``te(x, z)`` and ``s(g, bs="re")``. Most formulas from R can be pasted in.
        data : DataFrame or dict
            A pandas, polars or Dask frame, or a dict of columns.
        family : optional
            A statsmodels family with any link, or one of `sbgam.families`. Gaussian by default.
        degree : {1, 0}
            Of the local polynomials: lines, or constants. With 0, every curve is fitted by smooth
            backfitting.
        kernel : {"epanechnikov", "biweight", "triweight", "triangular"}
            The shape of the windows, by which a penalised curve's span is also measured.
        offset, exposure, freq_weights, var_weights : str, array_like or Series, optional
            As in statsmodels' GLM. A string names a column, and a Series is aligned by index.
        subset : str or array_like, optional
            The rows to use: a mask, a boolean column's name, or index labels.
        missing : {"drop", "raise"}
            Whether rows with a missing value are left out or refused.
        eval_env : dict, int or patsy.EvalEnvironment, optional
            Where names that are not columns are looked up. By default, the caller's scope.
        errors : AR1 or ARMA, optional
            Such as ``sbgam.AR1(time)``, for errors that are correlated over time.
        dispersion : str, optional
            A formula such as ``"~ s(age) + sex"`` for the log of a GLM family's dispersion, which
            is the variance of a Gaussian response. ``results.dispersion`` then holds its fit.
        parameters : dict, optional
            A formula for each further predictor of the family that is not to be constant, as in
            ``{"scale": "~ s(age)"}``. ``results.parameters`` then holds their fits.
        adaptive : bool, optional
            False fits every curve and surface by the paper's estimator, smooth backfitting in
            windows of equal width, unless the term has ``adaptive=True`` or ``span=``.
        knots : dict, optional
            By covariate, the ends of its period or its support, as in ``{"day": [0, 365]}``.
        **unknown
            Refused. For one of mgcv's arguments, the error gives our spelling.

        Returns
        -------
        SBGAM
            The model, with its data read and checked. Call `fit` on it.

        Examples
        --------
        >>> model = sbgam.gam("sales ~ s(price) + shop", data, family=sm.families.Poisson())
        >>> print(model.fit().summary())
        """
        refuse_unknown(unknown, "gam", gam=cls.from_formula, fit=cls.fit)
        model = cls.__new__(cls)
        model._configure(family, degree, kernel, exposure)
        model._training = read_formula(
            formula,
            data,
            env=capture_environment(eval_env, 1),
            response=response_kind(model._loss),
            absorbs_constant=getattr(model.family, "_absorbs_constant", False),
            offset=offset,
            exposure=exposure,
            freq_weights=freq_weights,
            var_weights=var_weights,
            subset=subset,
            missing=missing,
            also=column_names(errors, data),
            parameters=further_formulas(model.family, parameters, dispersion),
            adaptive=adaptive,
            knots=knots,
            degree=model._degree,
        )
        if errors is not None:
            model._series = read_errors(errors, model._training)
            model._errors = model._series.errors
        return model

    def _configure(self, family: Any, degree: int, kernel: str, exposure: Any) -> None:
        if isinstance(family, Likelihood):
            self._loss: Loss = deepcopy(family)._loss()
            link = next(iter(family.predictors.values()))
        else:
            self._loss = quasilikelihood(families.Gaussian() if family is None else family)
            link = self.family.link
        self._errors = INDEPENDENT
        self._series: Series | None = None
        self._degree = int(_one_of("degree", degree, (0, 1)))
        self._kernel = _one_of("kernel", kernel, KERNELS)
        if exposure is not None and link_name(link) != "Log":
            raise ValueError(
                f"exposure needs the log link, not {type(link).__name__}. "
                "Use offset= to add a known term to the predictor."
            )

    @property
    def family(self) -> Any:
        """The model's own copy of the family."""
        return self._loss.family

    @property
    def formula(self) -> str:
        """The formula as it was given, or for arrays the one that they stand for."""
        return self._training.spec.formula

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._training.spec.response

    @property
    def exog_names(self) -> list[str]:
        """The names of the linear columns, which are the index of the results' `params`."""
        return list(self._training.spec.linear_names)

    def __repr__(self) -> str:
        return f"<SBGAM {self.formula!r}, {type(self.family).__name__}>"

    def fit(
        self,
        *,
        scale: float | str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        stabilize: bool = True,
        start: str | SBGAMResults = "constant",
        tol: float = 1e-8,
        maxiter: int = 100,
        bandwidth_method: str = "reml",
        estimate_alpha: bool = False,
        estimate_power: bool = False,
        progress: bool | None = None,
        select: bool = False,
        use_t: bool | None = None,
        **unknown: Never,
    ) -> SBGAMResults:
        """Fit the model. The model itself is left as it was.

        Parameters
        ----------
        scale : {"X2", "dev"} or float, optional
            The dispersion: "X2" (Pearson), "dev" or a number. By default 1 for the binomial,
            Poisson, negative binomial and beta families, and "X2" for the others. With
            `estimate_power` the default is the estimate from the likelihood.
        cov_type, cov_kwds : str and dict
            "nonrobust", "HC0", "HC1", "HC3", "cluster" with ``cov_kwds={"groups": ...}``, or "HAC"
            with ``cov_kwds={"maxlags": ...}`` for rows in order of time.
        stabilize : bool
            Add a penalty worth about one observation, so that a fit always exists. With False,
            the result is the exact maximiser, or an error that says why there is none.
        start : str or SBGAMResults
            "constant", "glm", "marginal-integration", "canonical" (the fit under V = 1/g′), or
            earlier results.
        tol, maxiter : float and int
            The outer iteration stops when the distance left, relative to the spread of the working
            response, is below `tol`, or after `maxiter` steps.
        bandwidth_method : {"reml", "plugin", "pls"}
            How open bandwidths are chosen: by the restricted likelihood, from the paper's bias and
            variance, or by penalised least squares on the deviance.
        estimate_alpha : bool
            Estimate the negative binomial's alpha, which ``results.family.alpha`` then holds.
        estimate_power : bool
            Estimate Tweedie's power, which ``results.family.var_power`` then holds.
        progress : bool, optional
            Show each stage as it runs. By default that begins once a fit has taken three seconds.
        select : bool
            Let every smooth shrink to nothing, by the criterion that chooses the smoothing.
        use_t : bool, optional
            Test coefficients by Student's t, on `df_resid` or one less than the clusters. With
            random terms it is the default, on Satterthwaite's degrees of freedom.
        **unknown
            Refused. For one of mgcv's arguments, the error gives our spelling.

        Returns
        -------
        SBGAMResults
            The fit. Whatever it warns of is also in its summary.
        """
        refuse_unknown(unknown, "fit", gam=self.from_formula, fit=self.fit)
        asked, scale = scale, self._read_scale(scale)
        covariance = read_covariance(cov_type, cov_kwds, use_t, self._training, self._errors)
        rule = _one_of("bandwidth_method", bandwidth_method, ("reml", *RULES))
        if not isinstance(tol, numbers.Real) or not 0 < tol < 1:
            raise ValueError(f"tol must lie between 0 and 1, not {tol!r}.")
        if not isinstance(maxiter, numbers.Integral) or maxiter < 1:
            raise ValueError(f"maxiter must be a positive integer, not {maxiter!r}.")
        given = None if isinstance(scale, str) else scale
        model = with_free_parameter(self._loss, estimate_alpha, estimate_power, given)

        with Progress(progress) as report, numerics():
            settings = Settings(self._read_start(start), tol, maxiter, report, covariance, rule)
            report("reading the rows")
            statement = self._statement(
                model, scale, bool(stabilize), bool(select), covariance.kind
            )
            if isinstance(self.family, Likelihood):
                part = fit_joint(statement, settings, self._training)
            elif not self._training.parameters:
                fit = run(prepare(statement), settings)
                own = estimate_power and asked is None and not self._errors.correlated
                analysis = fit.analysis("likelihood" if own else scale, covariance)
                part = Part(fit, analysis, self._training)
            else:
                part = fit_dispersion(statement, settings, self._training, asked)
            doubts = [Trouble(text, SpecificationWarning) for text in self._training.doubts]
            part = diagnose(part._replace(troubles=[*part.troubles, *doubts]), settings)

        for trouble in part.troubles:
            if trouble.category is not None:
                warnings.warn(trouble.message, trouble.category, stacklevel=2)
        return SBGAMResults(with_series(Fit.of(part, settings), self._series, self._training), self)

    def _statement(
        self,
        model: Loss,
        scale: float | str,
        stabilize: bool,
        select: bool,
        cov_type: str,
    ) -> Statement:
        training, spec = self._training, self._training.spec
        rows: Rows
        if training.sample is None:
            if not model.by_rows:
                raise ValueError(
                    f"The {type(self.family).__name__} likelihood is no sum over rows, so it "
                    "needs them in memory. Call .compute() on the Dask frame."
                )
            rows = PartitionedRows(training.partitions or []).kept()
        elif model.by_rows and not self._errors.correlated and cov_type != "HAC":
            rows = MemoryRows.of(training.sample)
        else:  # a series is one chunk
            rows = MemoryRows([weighted_rows(training.sample)])
        return Statement(
            rows,
            spec.response,
            spec.linear_names,
            spec.linear_terms,
            spec.smooths,
            tuple(len(spec.levels_of(j)) for j in range(len(spec.smooths))),
            model,
            self._degree,
            KERNELS[self._kernel],
            None if isinstance(scale, str) else scale,
            stabilize,
            select,
            self._errors,
        )

    def _read_scale(self, scale: float | str | None) -> float | str:
        if scale is not None and not self._loss.has_dispersion:
            raise ValueError(
                f"The {type(self.family).__name__} family has no dispersion for scale= to set. "
                "If the model may be wrong, fit with cov_type='HC0'."
            )
        if scale is None:
            return 1.0 if self._loss.known_scale else "X2"
        if isinstance(scale, str) and scale.lower() in ("x2", "dev"):
            return "X2" if scale.lower() == "x2" else "dev"
        if isinstance(scale, numbers.Real) and 0 < float(scale) < np.inf:
            return float(scale)
        raise ValueError(f"scale must be 'X2', 'dev', a positive number or None, not {scale!r}.")

    def _read_start(self, start: str | SBGAMResults) -> str | EarlierFit:
        if not isinstance(start, SBGAMResults):
            return _one_of("start", start, STARTS)
        params = start.params.reindex(self._training.spec.linear_names, fill_value=0.0)
        return EarlierFit(params.to_numpy(), start._reported_terms())


def _one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not isinstance(value, str | numbers.Real) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


gam = SBGAM.from_formula
