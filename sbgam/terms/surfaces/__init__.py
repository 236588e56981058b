"""Smooths of two covariates: `s(x, z)`, `te(x, z)` and `ti(x, z)`."""
