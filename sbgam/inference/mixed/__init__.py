"""Inference on the variances of random terms, and what their uncertainty does to the rest."""
