"""The choice of bandwidths, variance components and a family's extra parameter."""
