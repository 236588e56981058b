"""Bands and draws for any linear function of a fit. Start at `bands.py`."""
