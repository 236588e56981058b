"""Marginal effects: the rows they are taken at, their computation, and their table."""
