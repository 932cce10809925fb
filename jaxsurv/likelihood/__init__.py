"""Outcomes, and the log-likelihood of each row."""
