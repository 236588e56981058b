"""Kernels, grids, and each covariate value's window of weights."""
