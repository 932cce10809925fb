"""Fitting from frames, and the result objects."""
