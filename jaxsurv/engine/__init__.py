"""Parametric likelihoods and predictions, computed over rows in blocks."""
