"""The kinds of term, and the one protocol through which a fit sees them."""

# Each of these registers its kinds, or how they are written.
from sbgam.terms import curve, curve_spelling  # noqa: F401
from sbgam.terms.random import by_level, correlated, departures, effects, markov_field  # noqa: F401
from sbgam.terms.surfaces import averaged, spelling  # noqa: F401
