"""One description of a model, from which sbgam and each peer build their own."""

from dataclasses import dataclass
from typing import Any

import pandas as pd
from statsmodels.genmod import families

import sbgam
from harness import converged

# Keyed by R's names. Gamma has the log link.
FAMILIES = {
    "gaussian": families.Gaussian(),
    "binomial": families.Binomial(),
    "poisson": families.Poisson(),
    "quasipoisson": families.Poisson(),
    "Gamma": families.Gamma(families.links.Log()),
}


@dataclass(frozen=True)
class Specification:
    """An additive model for the column ``y`` of an all-numeric frame."""

    family_name: str
    smooth: tuple[str, ...]
    linear: tuple[str, ...] = ()
    cov_type: str = "nonrobust"

    @property
    def family(self) -> families.Family:
        return FAMILIES[self.family_name]

    @property
    def columns(self) -> list[str]:
        return [*self.smooth, *self.linear]

    @property
    def formula(self) -> str:
        return "y ~ " + " + ".join([*(f"s({name})" for name in self.smooth), *self.linear])

    def fit(self, data: pd.DataFrame) -> Any:
        """Fit with sbgam's default smoothing. Raise a ValueError unless the fit converges."""
        model = sbgam.gam(self.formula, data, family=self.family)
        scale = "X2" if self.family_name == "quasipoisson" else None
        return converged(model.fit(scale=scale, cov_type=self.cov_type))
