"""Factorising the matrices of the equations."""
