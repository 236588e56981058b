"""Passes over the rows of a Dask frame. Start at `partitions.py`."""
