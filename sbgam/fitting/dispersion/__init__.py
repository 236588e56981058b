"""A model of a GLM's dispersion: the double GLM of Smyth (1989). Start at `fit.py`."""
