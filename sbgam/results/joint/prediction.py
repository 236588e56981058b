"""Intervals and draws for a mean that depends on several predictors.

The interval is made for a first-order expansion of the mean, on a scale that keeps it in range: the
logit for a level's probability, and otherwise the link of the first predictor.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from sbgam.families.numerical import is_discrete
from sbgam.inference.intervals.bands import BandOptions, band, check_alpha
from sbgam.inference.intervals.posterior import draw_target
from sbgam.passes.numerics import numerics
from sbgam.results.joint.predictor import JointPredictor, slopes_of
from sbgam.results.predictions.intervals import COLUMNS, Prediction
from sbgam.results.predictions.point import spread_out

_MIXTURE = 50  # pairs of opposite draws of the predictors, over which a distribution is averaged
_HALVINGS = 30
_CELLS = 2**18  # draws times rows at a time


class JointPrediction(Prediction):
    _predictor: JointPredictor

    @property
    def _eta(self) -> np.ndarray:
        return self._predictor.linear(self._new.covariates)

    def _scale(self) -> tuple[Callable[[np.ndarray], np.ndarray], Callable[[Any], np.ndarray]]:
        """The means on the scale of their intervals, from the predictors; and the way back."""
        predictor = self._predictor

        def log_odds(eta: np.ndarray) -> np.ndarray:
            p = np.maximum(predictor.means(eta), 1e-300)
            return np.log(p) - np.log((1 - np.eye(len(p))) @ p)

        if predictor.spec.response_levels:
            return log_odds, special.expit
        link, means = predictor.model.link, predictor.means(self._eta)[0]
        if np.allclose(link.inverse(link(means)), means, atol=0, equal_nan=True):
            return lambda eta: link(predictor.means(eta)[0])[None], link.inverse
        return predictor.means, np.asarray

    @np.errstate(all="ignore")
    def _columns(self, options: BandOptions) -> np.ndarray:
        """By level: the mean, its standard error and its two limits."""
        predictor, eta, (scaled, back) = self._predictor, self._eta, self._scale()
        found, slopes = [], slopes_of(scaled, eta).swapaxes(0, 1)
        for mean, centre, own in zip(predictor.means(eta), scaled(eta), slopes, strict=True):
            target = predictor.combination(self._new.covariates, np.nan_to_num(own, posinf=0))
            target = replace(target, pieces=[p for p in target.pieces if np.any(p.factor)])
            u, se, *ends = band(self._results._analysis, target, options)
            se = se * np.abs(slopes_of(back, centre[None])[0, 0])
            ends = list(np.sort([back(centre + end - u) for end in ends], axis=0))
            found.append([mean, *np.where(np.isfinite(own).all(axis=0), [se, *ends], np.nan)])
        return np.array(found)

    def summary_frame(self, alpha: float = 0.05, *, obs: bool = False) -> pd.DataFrame:
        found = self._columns(replace(self._options, alpha=alpha))
        if levels := self._predictor.spec.response_levels:
            if obs:
                raise ValueError(
                    "A new response is one of the levels, so it has no interval. The means are "
                    "the levels' probabilities, and sample(obs=True) draws new responses."
                )
            names = pd.MultiIndex.from_product([COLUMNS["mean"], levels])
            rows = found.swapaxes(0, 1).reshape(len(names), -1)
            return spread_out(dict(enumerate(rows)), self._new).set_axis(names, axis=1)
        columns = dict(zip(COLUMNS["mean"], found[0], strict=True))
        if obs:
            columns["obs_ci_lower"], columns["obs_ci_upper"] = self._predictive_limits(alpha)
        return spread_out(columns, self._new)

    def _draw_predictors(self, uniforms: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Of shape (predictors, draws, rows)."""
        predictor, (count, n) = self._predictor, self._eta.shape
        rows, analysis = np.tile(np.arange(n), count), self._results._analysis
        target = predictor.combination(self._new.covariates[rows], np.eye(count).repeat(n, axis=1))
        labels = {j: codes[rows] for j, codes in self._new_levels.items()}
        with numerics():
            draws = draw_target(analysis, target, self._options, labels, uniforms, rng)
        offset = self._new.covariates.offset
        draws += 0 if offset is None else offset.T.ravel()
        return draws.reshape(len(uniforms), count, n).swapaxes(0, 1)

    def _predictive_limits(self, alpha: float) -> np.ndarray:
        """Quantiles of the family's distribution, averaged over the predictors' uncertainty."""
        check_alpha(alpha)
        rng, family = np.random.default_rng(0), self._results._family_with_distribution()
        draws = self._draw_predictors((np.arange(_MIXTURE) + 0.5) / _MIXTURE, rng)
        errors = draws - draws.mean(axis=1, keepdims=True)
        eta = self._eta[:, None] + np.concatenate([errors, -errors], axis=1)
        parts = np.array_split(eta, eta[0].size // _CELLS + 1, axis=2)
        return np.array(
            [
                np.concatenate([_mixture_quantile(family, part, q) for part in parts])
                for q in (alpha / 2, 1 - alpha / 2)
            ]
        )

    def _draws(self, uniforms: np.ndarray, obs: bool, rng: np.random.Generator) -> np.ndarray:
        eta, levels = self._draw_predictors(uniforms, rng), self._predictor.spec.response_levels
        flat, shape = eta.reshape(len(eta), -1), eta.shape[1:]
        if not obs:
            means = self._predictor.means(flat).T
            return means.reshape(*shape, len(levels)) if levels else means.reshape(shape)
        law = self._results._family_with_distribution().distribution(flat)
        responses = np.reshape(law.rvs(size=flat.shape[1], random_state=rng), shape)
        return pd.Index(levels).to_numpy()[responses.astype(int)] if levels else responses


@np.errstate(all="ignore")
def _mixture_quantile(family: Any, eta: np.ndarray, q: float) -> np.ndarray:
    """For each row, that of the mixture over the second axis of `eta`. It is found by bisection."""
    law, shape = family.distribution(eta.reshape(len(eta), -1)), eta.shape[1:]
    each, discrete = law.ppf(q).reshape(shape), is_discrete(law)

    def reaches(y: np.ndarray) -> np.ndarray:
        return law.cdf(np.tile(y, shape[0])).reshape(shape).mean(axis=0) >= q

    low, high = each.min(axis=0), each.max(axis=0)
    high = np.where(reaches(low), low, high)
    for _ in range(_HALVINGS):
        middle = np.ceil((low + high) / 2) if discrete else (low + high) / 2
        reached = reaches(middle)
        low, high = np.where(reached, low, middle), np.where(reached, middle, high)
    return high
