"""The families that statsmodels lacks. Inside: quasilikelihoods, and their extra parameters."""

from sbgam.families.beta import Beta

__all__ = ["Beta"]
