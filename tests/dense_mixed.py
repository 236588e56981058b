"""Linear mixed models by dense matrices, from the textbook formulas. No code is sbgam's."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import linalg, optimize, signal


def panel(seed=0, subjects=15, visits=8, rho=0.0):
    """Subjects g in schools, crossed with items h. z is constant within a subject."""
    rng, n = np.random.default_rng(seed), subjects * visits
    g, t = np.divmod(np.arange(n), visits)
    x, h = rng.uniform(size=n), rng.integers(6, size=n)
    shocks = rng.normal(size=(subjects, visits))
    shocks[:, 1:] *= np.sqrt(1 - rho**2)
    effects = rng.normal(size=subjects)[g] + rng.normal(size=subjects)[g] * (2 * x - 1)
    effects += 0.6 * rng.normal(size=6)[h] + rng.normal(size=subjects)[g // 3]
    y = np.sin(5 * x) + effects + 0.5 * signal.lfilter([1], [1, -rho], shocks).ravel()
    columns = {"y": y, "x": x, "u": 2 * x - 1, "z": rng.normal(size=subjects)[g], "t": t}
    factors = {"g": g, "h": h, "school": g // 3, "seat": g % 3}
    data = pd.DataFrame(columns | {k: pd.Categorical(v) for k, v in factors.items()})
    return data.assign(w=rng.uniform(0.5, 2, n), count=rng.poisson(np.exp(1 + y / 3)))


def indicators(values):
    return pd.get_dummies(values).to_numpy(float)


def correlation(time, groups, rho):
    time, groups = np.asarray(time), np.asarray(groups)
    return rho ** np.abs(time[:, None] - time) * (groups[:, None] == groups)


@dataclass
class Mixed:
    """y = Xβ + ΣZb + e. The variances of b and the covariance of e are relative to φ."""

    y: np.ndarray
    fixed: np.ndarray
    random: list
    ratios: np.ndarray
    errors: np.ndarray
    penalty: np.ndarray = field(default=None)  # on β

    def __post_init__(self):
        self.design = np.hstack([self.fixed, *self.random])
        count = self.fixed.shape[1]
        own = np.zeros((count, count)) if self.penalty is None else self.penalty
        ridges = [np.eye(z.shape[1]) / r for z, r in zip(self.random, self.ratios, strict=True)]
        weighted = np.linalg.solve(self.errors, self.design)
        self.inverse = np.linalg.inv(self.design.T @ weighted + linalg.block_diag(own, *ridges))
        self.coefficients = self.inverse @ weighted.T @ self.y
        self.fitted = self.design @ self.coefficients


def restricted(y, fixed, covariance):
    """−2 times the restricted log-likelihood, with φ profiled out; and that φ."""
    weighted = np.linalg.solve(covariance, fixed)
    information = fixed.T @ weighted
    residuals = y - fixed @ np.linalg.solve(information, weighted.T @ y)
    df = len(y) - fixed.shape[1]
    scale = residuals @ np.linalg.solve(covariance, residuals) / df
    volume = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return df * np.log(scale) + volume, scale


def estimate(y, fixed, random, errors, known=0.0):
    """The least criterion, with the ratios, ρ and φ there. `errors` is a function of ρ."""

    def at(point):
        parts = sum(np.exp(v) * z @ z.T for v, z in zip(point[1:], random, strict=True))
        return restricted(y, fixed, errors(np.tanh(point[0])) + parts + known)

    start = np.append(0.3, np.zeros(len(random)))
    best = optimize.minimize(lambda p: at(p)[0], start, method="BFGS", jac="3-point")
    return best.fun, np.exp(best.x[1:]), np.tanh(best.x[0]), at(best.x)[1]
