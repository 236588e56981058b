"""Correlated errors, as a whitening of the rows. Start at `serial.py`."""
