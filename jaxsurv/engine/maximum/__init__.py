"""Finds the maximum of a parametric likelihood: its starts, its rival peaks and the edges of its support."""
