"""Quasilikelihoods, and their extra parameters."""
