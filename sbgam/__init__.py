"""Generalized additive models by kernel smooth backfitting."""
