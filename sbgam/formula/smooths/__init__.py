"""Smooth terms: their options, their descriptions, and the names that users give them."""

from sbgam.formula.smooths.description import SmoothTerm
from sbgam.formula.smooths.naming import select

__all__ = ["SmoothTerm", "select"]
