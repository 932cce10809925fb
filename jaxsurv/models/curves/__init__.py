"""Nonparametric estimates and tests: Kaplan–Meier, Nelson–Aalen, life tables, Turnbull and log-rank."""
