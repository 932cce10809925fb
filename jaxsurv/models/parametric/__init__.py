"""Parametric regression: the fit, its predictions and its diagnostics."""
