"""The kinds of term, and the one protocol through which a fit sees them."""
