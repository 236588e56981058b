"""Inference for terms that are held to a shape, or that selection has dropped."""
