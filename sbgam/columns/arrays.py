"""The clean arrays that the formula layer hands to everything below it."""

from dataclasses import dataclass

import numpy as np

from sbgam.columns.indicators import Matrix


@dataclass(frozen=True)
class Covariates:
    """The right-hand side for n rows. Every number is a finite float64.

    `x` and `by` have an entry per curve. A curve enters the predictor as `by * f(x)`: `by` is
    None for a plain smooth, a boolean mask for a level of a factor, and numbers for a varying
    coefficient. `offset` includes the logarithm of the exposure.

    A term that is summed over the L columns of matrices has an `x` of (n, L, axes + 1), whose last
    layer is its numeric `by`, or ones. Its entry in `by` is then None or a level's mask.

    `x` is (n, axes) for a surface, and ones for a random intercept. `groups` also has an entry per
    term: None, or for a random term each row's level as a code, with -1 for a level not fitted.
    """

    linear: Matrix  # (n, q)
    x: tuple[np.ndarray, ...]
    by: tuple[np.ndarray | None, ...]
    offset: np.ndarray | None
    groups: tuple[np.ndarray | None, ...] = ()

    def __post_init__(self) -> None:
        if not self.groups:
            object.__setattr__(self, "groups", (None,) * len(self.x))

    def __len__(self) -> int:
        return self.linear.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> "Covariates":
        return Covariates(
            self.linear[rows],
            tuple(x[rows] for x in self.x),
            tuple(None if by is None else by[rows] for by in self.by),
            None if self.offset is None else self.offset[rows],
            tuple(None if codes is None else codes[rows] for codes in self.groups),
        )


@dataclass(frozen=True)
class Sample:
    """Complete rows to fit. A binomial `y` is a proportion, with its trials in `var_weights`.

    Categories are coded from 0. A censored response has several columns: see `formula.censoring`.
    """

    covariates: Covariates
    y: np.ndarray
    var_weights: np.ndarray | None
    freq_weights: np.ndarray | None
    parameters: tuple[Covariates, ...] = ()  # the right-hand sides of further predictors

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | np.ndarray) -> "Sample":
        return Sample(
            self.covariates[rows],
            self.y[rows],
            None if self.var_weights is None else self.var_weights[rows],
            None if self.freq_weights is None else self.freq_weights[rows],
            tuple(covariates[rows] for covariates in self.parameters),
        )
