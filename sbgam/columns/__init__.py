"""A user's frame as typed columns, and the clean arrays that a fit reads."""
