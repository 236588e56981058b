"""Sums over the rows, in memory or on Dask."""
