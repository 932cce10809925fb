"""Reads the text of a formula, and evaluates its expressions."""
