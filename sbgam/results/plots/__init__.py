"""Figures of a fit. Nothing imports this package, and so matplotlib, until one is asked for."""
