"""Bias, variance, bands and tests for a fitted model."""
